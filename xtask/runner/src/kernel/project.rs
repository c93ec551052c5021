//! The cargo project that a kernel comes from.

use std::env;
use std::fs::{self, File};
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::base::process::{capture, step, users_cargo};
use crate::base::{file, status};

pub struct Project {
    pub manifest: PathBuf,
}

impl Project {
    /// The package that cargo is running, or else the one around `file` or the working folder.
    pub fn of(file: Option<&Path>) -> Option<Self> {
        let running = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from);
        // Under `cargo xtask`, the package that cargo is running is this program.
        let running =
            running.filter(|_| !env::var_os("CARGO_PKG_NAME").is_some_and(|it| it == "xtask"));
        let places =
            [running, file.and_then(|file| path::absolute(file).ok()), env::current_dir().ok()];
        let folders = places.iter().flatten().flat_map(|place| place.ancestors());
        let manifest = folders.map(|dir| dir.join("Cargo.toml")).find(|file| file.is_file())?;
        Some(Self { manifest })
    }

    pub fn dir(&self) -> &Path {
        self.manifest.parent().unwrap_or(&self.manifest)
    }

    /// The `metadata` tables of the workspace and of the package, each with its folder.
    pub fn metadata(&self) -> Result<[(Value, PathBuf); 2]> {
        let has_any = |dir: &Path| {
            fs::read_to_string(dir.join("Cargo.toml")).is_ok_and(|text| text.contains("metadata"))
        };
        if !self.dir().ancestors().any(has_any) {
            return Ok(Default::default());
        }
        let all = self.describe(&["--no-deps"])?;
        let owners =
            [(&all, Path::new(text(&all["workspace_root"]))), (self.package(&all), self.dir())];
        Ok(owners.map(|(owner, dir)| (owner["metadata"].clone(), dir.to_owned())))
    }

    /// What `cargo metadata` says.
    pub fn describe(&self, options: &[&str]) -> Result<Value> {
        let mut cargo = users_cargo();
        cargo.current_dir(self.dir()).args(["metadata", "--format-version=1"]).args(options);
        Ok(serde_json::from_str(&capture(&mut cargo)?)?)
    }

    fn package<'a>(&self, all: &'a Value) -> &'a Value {
        let manifest = self.manifest.canonicalize().ok();
        find(&all["packages"], |package| {
            Path::new(text(&package["manifest_path"])).canonicalize().ok() == manifest
        })
    }

    /// Whether the package depends on `bootloader` 0.9 or earlier, as `cargo` reads its manifest.
    /// This resolves no dependencies, so it is quick and changes no lock file.
    pub fn needs_bootimage(&self, mut cargo: Command) -> bool {
        cargo.current_dir(self.dir()).args(["metadata", "--format-version=1", "--no-deps"]);
        let all = capture(&mut cargo).ok().and_then(|json| serde_json::from_str(&json).ok());
        items(&self.package(&all.unwrap_or_default())["dependencies"]).any(|dependency| {
            let version = text(&dependency["req"]).trim_start_matches(['^', '~', '=']);
            dependency["name"] == "bootloader"
                && dependency["kind"].is_null()
                && !version.starts_with("0.1")
        })
    }

    /// Makes a disk for a kernel that depends on `bootloader` 0.9, as `bootimage` would. That
    /// loader has the kernel linked into it, so it is built each time, by the kernel's compiler.
    pub fn bootimage(elf: &Path) -> Result<PathBuf> {
        let unknown = || {
            format!(
                "{} has no .bootloader-config section, and its package does not depend on bootloader 0.9.\n\
                 It needs bootloader_api's `entry_point!`, or a disk or ISO with its own loader, given with --image",
                elf.display()
            )
        };
        let project = Self::of(Some(elf)).with_context(unknown)?;
        let all = project.describe(&[])?;
        let node = |id: &Value| find(&all["resolve"]["nodes"], |node| node["id"] == *id);
        let id = &find(&node(&project.package(&all)["id"])["deps"], |dep| {
            dep["name"] == "bootloader"
        })["pkg"];
        let loader = find(&all["packages"], |package| package["id"] == *id);
        let target = loader["metadata"]["bootloader"]["target"].as_str();
        let target = target
            .filter(|_| !text(&loader["version"]).starts_with("0.10."))
            .with_context(unknown)?;

        let mut rustc = Command::new("rustc");
        let libraries = capture(rustc.current_dir(project.dir()).arg("--print=target-libdir"))?;
        let tools = Path::new(libraries.trim()).with_file_name("bin");
        require_llvm_tools(&tools, "rustup component add llvm-tools")?;

        let (name, manifest) = (text(&loader["name"]), Path::new(text(&loader["manifest_path"])));
        let what = format!("{name} {} around the kernel", text(&loader["version"]));
        status("Building", &what);
        let features = Vec::from_iter(items(&node(id)["features"]).map(text).chain(["binary"]));
        let built = Path::new(text(&all["target_directory"])).join("bootimage").join(name);
        let mut cargo = users_cargo();
        cargo.current_dir(project.dir()).args([
            "build",
            "--release",
            "-Zbuild-std=core",
            "--bin",
            name,
        ]);
        cargo.args(["--features", &features.join(","), "--manifest-path"]).arg(manifest);
        cargo.arg("--target").arg(manifest.with_file_name(target)).arg("--target-dir").arg(&built);
        cargo.env("KERNEL", elf.canonicalize()?).env("KERNEL_MANIFEST", &project.manifest);
        cargo.env("CARGO_UNSTABLE_JSON_TARGET_SPEC", "true").env("CARGO_ENCODED_RUSTFLAGS", "");
        step(&what, &mut cargo)?;

        let linked = built.join(target.trim_end_matches(".json")).join("release").join(name);
        let image = elf.with_file_name(format!(
            "bootimage-{}.bin",
            elf.file_stem().unwrap_or_default().display()
        ));
        file::write_with(&image, |new| {
            let mut objcopy = Command::new(tools.join("llvm-objcopy"));
            capture(objcopy.args(["-O", "binary"]).arg(linked).arg(new))?;
            let file = File::options().write(true).open(new)?;
            Ok(file.set_len(file.metadata()?.len().next_multiple_of(512))?)
        })?;
        Ok(image)
    }
}

/// Refuses a toolchain whose folder of `tools` lacks those that build bootloader 0.9.
pub fn require_llvm_tools(tools: &Path, remedy: &str) -> Result<()> {
    ensure!(
        tools.join("llvm-objcopy").is_file(),
        "bootloader 0.9 is built with the llvm-tools component, which this toolchain lacks.\n\
         Install it with:\n    {remedy}"
    );
    Ok(())
}

/// The members of a JSON array. Anything else has none.
pub fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

/// A JSON string. Anything else is empty.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn find(array: &Value, wanted: impl Fn(&Value) -> bool) -> &Value {
    items(array).find(|item| wanted(item)).unwrap_or(&Value::Null)
}
