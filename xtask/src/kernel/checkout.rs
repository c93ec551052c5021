//! The Quarry checkout that the command was given in, and building what is in it.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::base::cargo::build;
use crate::setup::{KERNEL_TARGET, Toolchain};

/// How a kernel is compiled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Profile {
    /// Optimised, with line tables.
    #[default]
    Release,
    /// With debug assertions and full debug information.
    #[value(alias = "dev")]
    Debug,
    /// Release, but recompiling only what an edit touched. That changes what is inlined, so
    /// nothing that tests or measures uses it.
    #[value(skip)]
    Incremental,
}

/// The kernels that the checkout builds.
#[derive(Clone, Copy, Debug, Default, ValueEnum)]
pub enum Program {
    /// The kernel with the shell.
    #[default]
    Quarry,
    /// The test cases.
    QuarryTests,
    /// The benchmarks.
    QuarryBench,
    /// The benchmark that times masked sections.
    QuarryMasking,
    /// The kernel on the allocators of the course, which `grade kernel` chooses.
    #[value(skip)]
    QuarryCourse,
}

impl Program {
    fn package_and_binary(self) -> (&'static str, &'static str) {
        match self {
            Self::Quarry => ("quarry-kernel", "quarry"),
            Self::QuarryTests => ("quarry-tests", "quarry-tests"),
            Self::QuarryBench => ("quarry-tests", "quarry-bench"),
            Self::QuarryMasking => ("quarry-tests", "quarry-masking"),
            Self::QuarryCourse => ("quarry-course", "quarry-course"),
        }
    }
}

/// A copy of Quarry's source.
pub struct Checkout {
    root: PathBuf,
}

impl Checkout {
    /// Finds the checkout that holds the working directory.
    pub fn find() -> Result<Self> {
        let here = env::current_dir()?;
        let root = here
            .ancestors()
            .find(|dir| dir.join("kernel/mm").is_dir() && dir.join("xtask").is_dir())
            .context("not inside a Quarry checkout; to boot another kernel, pass --kernel ELF or --image FILE")?;
        Ok(Self { root: root.to_owned() })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A folder for build products. Each compiler and set of flags has its own, so that
    /// none of them invalidates another's work.
    pub fn target_dir(&self, name: &str) -> PathBuf {
        let target = env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into());
        self.root.join(target).join(name)
    }

    /// Builds a kernel and returns its ELF file.
    pub fn build(&self, program: Program, profile: Profile) -> Result<PathBuf> {
        let (package, binary) = program.package_and_binary();
        let toolchain = Toolchain::get()?;
        toolchain.add_target(KERNEL_TARGET)?;
        let mut cargo = toolchain.cargo(&self.root)?;
        let folder = if profile == Profile::Incremental { "kernel-incremental" } else { "kernel" };
        cargo.env("CARGO_TARGET_DIR", self.target_dir(folder));
        cargo.current_dir(&self.root);
        cargo.args(["build", "--package", package, "--bin", binary, "--target", KERNEL_TARGET]);
        if let Program::QuarryMasking = program {
            cargo.arg("--features=meter");
        } else if let Program::QuarryCourse = program {
            cargo.arg("--features=chosen").env("QUARRY_COURSE_DIR", self.target_dir("course"));
        }
        cargo.args(match profile {
            Profile::Debug => &[][..],
            Profile::Release => &["--release"],
            Profile::Incremental => &[
                "--release",
                "--config=profile.release.incremental=true",
                "--config=profile.release.codegen-units=16",
            ],
        });
        let built = build(&mut cargo)?.ok().with_context(|| format!("{binary} did not build"))?;
        built
            .into_iter()
            .rev()
            .find_map(|artifact| artifact.executable.map(PathBuf::from))
            .with_context(|| format!("cargo did not say where it put {binary}"))
    }
}
