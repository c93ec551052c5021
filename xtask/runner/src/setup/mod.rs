//! Finding the tools that a boot needs, and making those that are missing.
//!
//! They are the pinned Rust [`Toolchain`] with `core` for bare metal, the [`Loader`] of the
//! firmware in use, and [`Qemu`]. What the system has is used as it is. On Debian the rest is
//! unpacked from packages into the [`Cache`]; elsewhere the error says what to install. Nothing
//! outside the cache is changed, and nothing needs root.

mod advice;
mod cache;
pub mod debian;
pub mod grub;
mod loader;
mod qemu;
mod seal;
mod toolchain;

use std::thread;

use anyhow::{Result, bail};

pub use cache::Cache;
pub use loader::{Firmware, Loader};
pub use qemu::{Arch, Qemu};
pub use toolchain::{KERNEL_TARGET, Toolchain, VERSION as RUST_VERSION};

/// Runs `build`, and meanwhile gets ready to boot what it builds. Each tool would also be made
/// when it is first asked for, but then one after another.
pub fn alongside<T>(firmware: Firmware, build: impl FnOnce() -> Result<T>) -> Result<T> {
    thread::scope(|scope| {
        let qemu = scope.spawn(move || {
            let qemu = Qemu::ensure(Arch::X86_64)?;
            if firmware == Firmware::Uefi { qemu.uefi_firmware().map(drop) } else { Ok(()) }
        });
        // If either cannot be had, say so before the long builds, and if neither, say both.
        let toolchain = Toolchain::get();
        if toolchain.is_err() || qemu.is_finished() {
            match (toolchain, join(qemu)) {
                (Err(first), Err(second)) => bail!("{first:#}\n\n{second:#}"),
                (Err(error), _) | (_, Err(error)) => return Err(error),
                _ => return with_loader(firmware, build),
            }
        }
        let built = with_loader(firmware, build);
        join(qemu).and(built)
    })
}

fn with_loader<T>(firmware: Firmware, build: impl FnOnce() -> Result<T>) -> Result<T> {
    thread::scope(|scope| {
        let loader = scope.spawn(move || Loader::ensure(firmware));
        let built = build();
        join(loader).and(built)
    })
}

fn join<T>(thread: thread::ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
