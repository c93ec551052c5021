//! The cargo project that a kernel comes from.

use std::env;
use std::fs::{self, File};
use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use cargo_metadata::{DependencyKind, Metadata, Package};
use serde_json::Value;

use crate::base::process::{capture, step, users_cargo};
use crate::base::{cargo, file, status};

pub struct Project {
    pub manifest: PathBuf,
}

impl Project {
    /// The package that cargo is running, or else the one around `file` or the working folder.
    pub fn of(file: Option<&Path>) -> Option<Self> {
        let running = env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from);
        // Under `cargo xtask`, the package that cargo is running is this program.
        let running =
            running.filter(|_| env::var_os("CARGO_PKG_NAME").is_none_or(|it| it != "xtask"));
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
        // Starting cargo takes time, so it is asked only if a manifest has that word.
        let has_any = |dir: &Path| {
            let text = fs::read_to_string(dir.join("Cargo.toml")).unwrap_or_default();
            text.split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == "metadata")
        };
        if !self.dir().ancestors().any(has_any) {
            return Ok(Default::default());
        }
        let all = self.describe(users_cargo(), &["--no-deps"])?;
        let of_package = self.package(&all).map(|package| package.metadata.clone());
        Ok([
            (all.workspace_metadata, all.workspace_root.into()),
            (of_package.unwrap_or_default(), self.dir().to_owned()),
        ])
    }

    fn describe(&self, mut cargo: Command, options: &[&str]) -> Result<Metadata> {
        cargo::metadata(cargo.current_dir(self.dir()), options)
    }

    /// `None` if the manifest is only a workspace's.
    fn package<'a>(&self, all: &'a Metadata) -> Option<&'a Package> {
        let manifest = self.manifest.canonicalize().ok();
        all.packages.iter().find(|package| package.manifest_path.canonicalize().ok() == manifest)
    }

    /// Whether the package depends on `bootloader` 0.9 or earlier, as `cargo` reads its manifest.
    /// This resolves no dependencies, so it is quick and changes no lock file.
    pub fn needs_bootimage(&self, cargo: Command) -> bool {
        let Ok(all) = self.describe(cargo, &["--no-deps"]) else { return false };
        self.package(&all).into_iter().flat_map(|package| &package.dependencies).any(|dependency| {
            let minor = dependency.req.comparators.first().and_then(|version| version.minor);
            dependency.name == "bootloader"
                && dependency.kind == DependencyKind::Normal
                && minor.is_none_or(|minor| minor < 10)
        })
    }

    /// The `bootloader` 0.9 that the package depends on, its target file and its features.
    fn old_loader<'a>(&self, all: &'a Metadata) -> Option<(&'a Package, &'a str, Vec<&'a str>)> {
        let resolved = all.resolve.as_ref()?;
        let dependencies = &resolved[&self.package(all)?.id].deps;
        let loader = &all[&dependencies.iter().find(|it| it.name == "bootloader")?.pkg];
        let target = loader.metadata["bootloader"]["target"].as_str()?;
        let features = resolved[&loader.id].features.iter().map(|feature| feature.as_str());
        (loader.version.minor < 10).then(|| (loader, target, features.collect()))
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
        let all = project.describe(users_cargo(), &[])?;
        let (loader, target, mut features) = project.old_loader(&all).with_context(unknown)?;

        let mut rustc = Command::new("rustc");
        let libraries = capture(rustc.current_dir(project.dir()).arg("--print=target-libdir"))?;
        let tools = Path::new(libraries.trim()).with_file_name("bin");
        require_llvm_tools(&tools, "rustup component add llvm-tools")?;

        let (name, manifest) = (loader.name.as_str(), &loader.manifest_path);
        let what = format!("{name} {} around the kernel", loader.version);
        status("Building", &what);
        features.push("binary");
        let built = all.target_directory.join("bootimage").join(name);
        // nextest and rustdoc start several runners at once, and each links its kernel into one file.
        fs::create_dir_all(&built)?;
        let lock = File::create(built.join("runner.lock"))?;
        lock.lock().with_context(|| format!("cannot lock {built}"))?;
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
