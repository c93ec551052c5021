//! Finding the tools that a boot needs, and fetching those that are missing.
//!
//! There are four: a Rust toolchain with the standard library's source, QEMU, UEFI firmware,
//! and the program that writes disk images. What the system has is used as it is. On Debian
//! the rest is unpacked from packages into the [`Cache`]; elsewhere the error says what to
//! install. Nothing outside the cache is changed, and nothing needs root.
//!
//! Each item is made under a temporary name and renamed when whole, under the cache's lock.
//! So an item that exists is complete, a warm run takes no lock, and a run that was
//! interrupted leaves only work that the next one picks up.

mod advice;
mod cache;
pub mod debian;
mod image_tool;
mod qemu;
mod toolchain;

use anyhow::Result;

pub use cache::Cache;
pub use image_tool::{Firmware, ImageTool, LoaderLog};
pub use qemu::Qemu;
pub use toolchain::Toolchain;

/// Everything needed to build and boot a kernel.
pub struct Tools {
    pub cache: Cache,
    pub toolchain: Toolchain,
    pub qemu: Qemu,
    pub image_tool: ImageTool,
}

impl Tools {
    /// Finds or fetches each tool. The slow one comes last, so that advice comes at once.
    pub fn ensure() -> Result<Self> {
        let cache = Cache::locate()?;
        let (toolchain, qemu) = match (Toolchain::ensure(&cache), Qemu::ensure(&cache)) {
            (Ok(toolchain), Ok(qemu)) => (toolchain, qemu),
            (Err(first), Err(second)) => anyhow::bail!("{first:#}\n\n{second:#}"),
            (Err(error), _) | (_, Err(error)) => return Err(error),
        };
        let image_tool = ImageTool::ensure(&cache, &toolchain)?;
        Ok(Self { cache, toolchain, qemu, image_tool })
    }
}

/// `cargo xtask setup`: fetches everything now, and says what will be used.
pub fn command() -> Result<()> {
    let tools = Tools::ensure()?;
    let uefi = tools.qemu.uefi_firmware(&tools.cache)?;
    println!("cache       {}", tools.cache.root().display());
    println!("rust        {}", tools.toolchain.sysroot().display());
    println!("qemu        {}", tools.qemu.program().display());
    println!("uefi        {}", uefi.code.display());
    println!("image tool  {}", tools.image_tool.program().display());
    Ok(())
}
