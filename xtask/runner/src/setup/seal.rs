//! Keeping the user's own cargo settings out of our bare-metal builds: the loader's and Quarry's.
//!
//! Those settings are meant for programs that run on the host. `target-cpu=native` puts AVX in a
//! boot sector, and a linker, a profile or a wrapper does other harm. No list of harmful
//! settings would be complete, so we list the harmless ones: cargo gets a home folder of ours
//! that holds only those, and looks for no configuration above the project.

use std::env;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::Cache;
use crate::base::process::{capture, remove_variables};

/// Settings that say how to reach the registry or how to talk to the user, and shape no code.
const HARMLESS: [&str; 10] = [
    "alias.",
    "build.jobs",
    "credential-alias.",
    "http.",
    "net.",
    "registries.",
    "registry.",
    "source.",
    "term.",
    "doc.browser",
];

/// What our home folder shares with the user's: downloads, their locks and the means to make them.
const SHARED: [&str; 5] =
    ["registry", "git", ".package-cache", ".package-cache-mutate", "credentials.toml"];

/// Runs `program`, a cargo, on the configuration in `project` and the user's harmless settings.
pub fn cargo(program: &Path, project: &Path) -> Result<Command> {
    // Cargo compares it with its working folder, whose path has no symbolic links.
    let project = &project.canonicalize()?;
    let mut cargo = Command::new(program);
    remove_variables(&mut cargo, is_harmful);
    cargo.env("CARGO_HOME", home(program, project)?);
    // Cargo has no official way to end its search of parent folders. This one is made for its
    // own tests; our cargo is pinned, and `tests/setup.rs` checks that it works.
    cargo.env("__CARGO_TEST_ROOT", project);
    // It would take whatever this home has never used for rubbish.
    cargo.env("CARGO_CACHE_AUTO_CLEAN_FREQUENCY", "never");
    Ok(cargo)
}

fn is_harmful(variable: &str) -> bool {
    let Some(setting) = variable.strip_prefix("CARGO_") else {
        let compilers = ["CARGO", "RUSTFLAGS", "RUSTDOC", "LD_LIBRARY_PATH"].contains(&variable);
        return compilers || variable.starts_with("RUSTC") || variable.starts_with("__CARGO");
    };
    let spelled = |key: &str| key.to_uppercase().replace(['.', '-'], "_");
    let harmless = HARMLESS.iter().any(|key| setting.starts_with(&spelled(key)));
    !(harmless || setting == "TARGET_DIR" || setting.ends_with("_RUNNER"))
}

fn home(program: &Path, project: &Path) -> Result<PathBuf> {
    let users = env::var_os("CARGO_HOME").map(PathBuf::from);
    let users = users.or_else(|| Some(env::home_dir()?.join(".cargo")));
    let users = users.context("there is no home folder; set CARGO_HOME")?;
    let users = std::path::absolute(users)?;

    let mut ask = Command::new(program);
    ask.args(["config", "get", "-Zunstable-options"]).env("RUSTC_BOOTSTRAP", "1");
    let all =
        capture(ask.env("CARGO_HOME", &users).current_dir(project.parent().unwrap_or(project)))?;
    let kept = all.lines().filter(|line| HARMLESS.iter().any(|key| line.starts_with(key)));
    let config = String::from_iter(kept.flat_map(|line| [line, "\n"]));

    Cache::locate()?.item(&Cache::name("cargo", (&users, &config)), |home| {
        // The settings may hold a proxy's password.
        DirBuilder::new().recursive(true).mode(0o700).create(home)?;
        fs::write(home.join("config.toml"), &config)?;
        for folder in &SHARED[..2] {
            fs::create_dir_all(users.join(folder))?;
        }
        for name in SHARED.iter().filter(|name| !home.join(name).is_symlink()) {
            symlink(users.join(name), home.join(name))?;
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::setup::Toolchain;

    #[test]
    fn settings_above_a_project_are_ignored_when_its_path_has_a_link() {
        let home = tempfile::tempdir().unwrap();
        let place = |name| home.path().join(name);
        for (folder, setting) in [(".cargo", "build.rustflags"), ("real/.cargo", "build.target")] {
            fs::create_dir_all(place(folder)).unwrap();
            fs::write(place(folder).join("config.toml"), format!("{setting} = 'set'")).unwrap();
        }
        symlink("real", place("link")).unwrap();
        let mut cargo = Toolchain::get().unwrap().cargo(&place("link")).unwrap();
        cargo.current_dir(place("link")).args(["config", "get", "-Zunstable-options"]);
        let seen = capture(&mut cargo).unwrap();
        assert!(seen.contains("build.target") && !seen.contains("build.rustflags"), "{seen}");
    }
}
