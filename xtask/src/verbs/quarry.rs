//! The runner's `run`, `image`, `symbolize` and `setup`, with Quarry as the default kernel.

use std::io::{self, Write};

use anyhow::Result;
use quarry_runner::verbs::run::KnownShell;
use quarry_runner::verbs::{image, run, setup, symbolize};

use crate::kernel::checkout::{Checkout, Profile, Program};
use crate::kernel::{self, Build};
use crate::setup::chromium;

const SHELL: KnownShell = KnownShell {
    keys: "`exit` leaves, and Ctrl-] ends a guest that hangs",
    first_command: "tour",
    // Quarry makes its last checks as it powers off.
    last_command: "poweroff",
};

/// Boot Quarry, or another kernel, and give a shell. With no terminal, read commands from stdin.
#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    pub common: run::Args,
    #[command(flatten)]
    build: Build,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let Self { common, mut build } = self;
        if common.is_interactive() && build.profile == Profile::Release {
            build.profile = Profile::Incremental;
        }
        let kernel = || build.resolve(&common.kernel, Program::Quarry, common.guest.firmware);
        run::command(&common, common.kernel.file().is_none().then_some(&SHELL), kernel)
    }
}

/// Write disk images of Quarry, or of another kernel, for a USB stick or another emulator.
#[derive(clap::Args)]
pub struct Image {
    #[command(flatten)]
    common: image::Args,
    #[command(flatten)]
    build: Build,
}

impl Image {
    pub fn execute(self) -> Result<()> {
        let files = &self.common.kernel;
        let kernel = match files.file() {
            Some(_) => self.common.named_kernel()?,
            None => {
                kernel::quarry(Checkout::find()?.build(Program::Quarry, self.build.profile)?, files)
            }
        };
        let dir = Checkout::find().map_or("target/images".into(), |it| it.target_dir("images"));
        image::command(&self.common, &kernel, &dir)
    }
}

#[derive(clap::Args)]
pub struct Symbolize {
    #[command(flatten)]
    common: symbolize::Args,
    /// Without --kernel, which of this checkout's kernels printed it
    #[arg(long, value_enum, default_value_t, conflicts_with = "kernel")]
    bin: Program,
    /// How that kernel was built
    #[arg(long, value_enum, default_value_t, conflicts_with = "kernel")]
    profile: Profile,
}

impl Symbolize {
    pub fn execute(self) -> Result<()> {
        let build = || Checkout::find()?.build(self.bin, self.profile);
        symbolize::command(&self.common, || self.common.kernel.clone().map_or_else(build, Ok))
    }
}

#[derive(clap::Args)]
pub struct Setup {
    #[command(flatten)]
    common: setup::Args,
    /// Also get Chromium, in which the view's page is tested
    #[arg(long)]
    browser: bool,
}

impl Setup {
    pub fn execute(self) -> Result<()> {
        setup::command(&self.common)?;
        if self.browser {
            writeln!(io::stdout(), "chrome {}", chromium::ensure()?.display())?;
        }
        Ok(())
    }
}
