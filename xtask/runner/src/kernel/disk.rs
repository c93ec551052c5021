//! Putting a `bootloader_api` kernel on a disk with our loader.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSegment};
use quarry_boot::{Contents, Log};

use super::Kernel;
use super::format::{CONFIG_BYTES, CONFIG_SECTION, inspect_elf};
use crate::base::file::TempDir;
use crate::base::process::capture;
use crate::setup::{Firmware, Loader, Toolchain};

/// Where the kernel's settings have the size of its stack, as eight bytes.
const STACK_SIZE_AT: usize = 23;
/// Where they have its base address: a byte that is 1 if the address is fixed, and the address.
const KERNEL_BASE_AT: usize = 40;

/// Whether a kernel's settings leave its address to the loader.
pub(super) fn has_dynamic_base(config: &[u8]) -> bool {
    config.get(KERNEL_BASE_AT) == Some(&0)
}

/// A kernel and its ramdisk, as the loader will read them.
pub struct Disk<'a> {
    /// The contents of the kernel's ELF file.
    elf: Vec<u8>,
    /// Where the kernel's settings are in that file.
    config_at: usize,
    /// What its segments take in memory beyond their bytes in the file: mostly `.bss`.
    zeroed_bytes: u64,
    ramdisk: Option<&'a Path>,
    /// A copy of `elf` is kept at this path, in `_folder`.
    copy: PathBuf,
    _folder: TempDir,
}

impl<'a> Disk<'a> {
    /// The loader keeps the whole file in the guest's memory, and tells the kernel where. A kernel
    /// may read its symbols or debug information there, so it is stripped only on request.
    pub fn new(kernel: &'a Kernel) -> Result<Self> {
        let (file, folder) = (kernel.file(), TempDir::new()?);
        let no_config = || {
            format!(
                "{} has no {CONFIG_SECTION} section; it needs bootloader_api's `entry_point!`",
                file.display()
            )
        };
        inspect_elf(file)?
            .filter(|boot| matches!(boot, super::Boot::Loader))
            .with_context(no_config)?;
        let copy = folder.path().join("kernel");
        if kernel.strip {
            capture(Toolchain::get()?.objcopy().args(["--strip-all", "--"]).arg(file).arg(&copy))?;
        } else {
            fs::write(&copy, fs::read(file)?).context("cannot copy the kernel")?;
        }

        let elf = fs::read(&copy)?;
        let parsed = ElfFile64::<LittleEndian>::parse(&*elf)?;
        let config = parsed.section_by_name(CONFIG_SECTION).and_then(|it| it.file_range());
        let config_at = usize::try_from(config.with_context(no_config)?.0)?;
        let zeroed = parsed.segments().map(|it| it.size().saturating_sub(it.file_range().1));
        let zeroed_bytes = zeroed.fold(0, u64::saturating_add);
        Ok(Self { elf, config_at, zeroed_bytes, ramdisk: kernel.ramdisk(), copy, _folder: folder })
    }

    fn config(&self) -> &[u8] {
        &self.elf[self.config_at..][..CONFIG_BYTES]
    }

    /// Makes the loader put a position-independent kernel at `offset`, even with `mappings.aslr`.
    pub fn fix_load_offset(&mut self, offset: u64) -> Result<()> {
        let base = &mut self.elf[self.config_at + KERNEL_BASE_AT..][..9];
        base[0] = 1;
        base[1..].copy_from_slice(&offset.to_le_bytes());
        fs::write(&self.copy, &self.elf).context("cannot copy the kernel")
    }

    /// The least memory in which the loader can start the kernel.
    pub fn least_memory_bytes(&self, firmware: Firmware) -> Result<u64> {
        let contents = self.contents(Log::Quiet);
        let files = match firmware {
            Firmware::Bios => contents.bios_memory_bytes()?,
            Firmware::Uefi => contents.bytes()?,
        };
        let stack = u64::from_le_bytes(self.config()[STACK_SIZE_AT..][..8].try_into()?);
        let mapped = self.zeroed_bytes.saturating_add(stack);
        // A page table maps 512 pages.
        Ok(files.saturating_add(mapped).saturating_add(mapped / 512))
    }

    pub fn write(&self, firmware: Firmware, log: Log, image: &Path) -> Result<()> {
        Loader::ensure(firmware)?.write(&self.contents(log), image)
    }

    fn contents(&self, log: Log) -> Contents<'_> {
        Contents { kernel: &self.copy, ramdisk: self.ramdisk, log }
    }
}
