//! Builds the page workloads against the released quarry-mm, taken from the project's history.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

const COMMIT: &str = "5305f12";

pub const NAME: &str = "release 5305f12";

/// Today's files that the program is made of. Between them they import nothing else of ours.
const MODULES: [(&str, &str); 5] = [
    ("cpus", "cpus.rs"),
    ("exclusion", "exclusion.rs"),
    ("machine", "machine.rs"),
    ("random", "random.rs"),
    ("rows", "pages/rows.rs"),
];

/// The workspace's part is what the release's quarry-mm inherits.
const MANIFEST: &str = r#"
[package]
name = "released-pages"
edition = "2024"

[dependencies]
anyhow = "1"
core_affinity = "0.8"
memmap2 = "0.9"
quarry-mm = { path = "kernel/mm" }

[workspace]
lints = {}
package = { version = "0.1.0", edition = "2024", rust-version = "1.95", license = "MIT OR Apache-2.0" }
"#;

/// The program, or `None` if this checkout lacks the release.
pub fn build() -> Result<Option<PathBuf>> {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let checkout = package.join("../../..");
    let mut git = Command::new("git");
    git.current_dir(&checkout).args(["archive", COMMIT, "kernel/mm"]);
    let Some(archive) = git.output().ok().filter(|output| output.status.success()) else {
        eprintln!("Skipped {NAME}: it needs git, and a clone with the whole history.");
        return Ok(None);
    };

    // The files keep their commit's time, so cargo compiles them only once.
    let folder = env::current_exe()?.with_file_name("released-pages");
    fs::create_dir_all(folder.join("src"))?;
    fs::write(folder.join("release.tar"), archive.stdout)?;
    run(Command::new("tar").current_dir(&folder).args(["-xf", "release.tar"]))?;

    let declare =
        |(name, file)| format!("#[path = {:?}] mod {name};\n", package.join("src").join(file));
    let main =
        MODULES.map(declare).concat() + "fn main() -> anyhow::Result<()> { rows::serve() }\n";
    for (file, text) in [("Cargo.toml", MANIFEST), ("src/main.rs", &main)] {
        if !fs::read_to_string(folder.join(file)).is_ok_and(|old| old == text) {
            fs::write(folder.join(file), text)?;
        }
    }
    // So both sides use the same versions of other crates, and none is downloaded.
    fs::copy(checkout.join("Cargo.lock"), folder.join("Cargo.lock"))?;

    eprintln!("Building {NAME}");
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    run(cargo.current_dir(&folder).args(["build", "--release", "--target-dir", "target"]))?;
    Ok(Some(folder.join("target/release/released-pages")))
}

fn run(command: &mut Command) -> Result<()> {
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {:?}", command.get_program()))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "cannot build {NAME}: {errors}");
    Ok(())
}
