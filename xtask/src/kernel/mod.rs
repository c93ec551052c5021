//! A kernel to boot: one of the checkout's, or the file that the user named.

pub mod checkout;

use std::path::PathBuf;

use anyhow::Result;
pub use quarry_runner::kernel::{Boot, Kernel, KernelArgs as Files};

use crate::setup::{self, Firmware};
use checkout::{Checkout, Profile, Program};

/// The options that choose a kernel, which is Quarry unless a file is named.
#[derive(Default, clap::Args)]
#[group(skip)]
pub struct KernelArgs {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    build: Build,
}

impl KernelArgs {
    /// See [`Build::resolve`].
    pub fn resolve(&self, program: Program, firmware: Option<Firmware>) -> Result<Kernel> {
        self.build.resolve(&self.files, program, firmware)
    }
}

/// The option that applies only to the checkout's kernels.
#[derive(Clone, Copy, Default, clap::Args)]
#[command(next_help_heading = "Kernel")]
pub struct Build {
    /// How to build Quarry, which is booted unless --kernel or --image is given
    #[arg(long, value_enum, default_value_t, conflicts_with_all = ["kernel", "image"])]
    pub profile: Profile,
}

impl Build {
    /// The kernel that `files` name, or else `program`, freshly built. What is needed to boot it
    /// with `firmware` is set up meanwhile.
    pub fn resolve(
        self,
        files: &Files,
        program: Program,
        firmware: Option<Firmware>,
    ) -> Result<Kernel> {
        if files.file().is_some() {
            return files.resolve(firmware);
        }
        let checkout = Checkout::find()?;
        let build = || checkout.build(program, self.profile);
        Ok(quarry(setup::alongside(firmware.unwrap_or_default(), build)?, files))
    }
}

/// One of the checkout's kernels. They never read their symbols, and fit a small guest without them.
pub fn quarry(elf: PathBuf, files: &Files) -> Kernel {
    Kernel { boot: Boot::Loader, elf: Some(elf), ramdisk: files.ramdisk.clone(), strip: true }
}
