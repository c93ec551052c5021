//! The machine code in a kernel's ELF file, to compare with what a guest runs.

use std::fs::File;
use std::path::Path;

use object::{Object, ObjectKind, ObjectSection, ReadCache, SectionKind};

use crate::kernel::disk::has_dynamic_base;
use crate::kernel::format::CONFIG_SECTION;

/// Every loader moves a kernel by a multiple of this.
pub const PAGE_BYTES: u64 = 4096;
/// Firmware and loaders run below this address.
pub const HIGH_MEMORY: u64 = 1 << 32;

/// A kernel's code, at the addresses that it was linked for.
#[derive(Default)]
pub struct Code {
    /// The address and contents of each section of code.
    sections: Vec<(u64, Vec<u8>)>,
    pub entry: u64,
    /// Whether the loader chooses where the kernel goes.
    pub is_relocatable: bool,
    /// Whether the kernel is sure to run above [`HIGH_MEMORY`].
    pub runs_high: bool,
}

impl Code {
    /// Reads `file`. One that is not an ELF file, such as a disk image, has no code.
    pub fn read(file: &Path) -> Self {
        let read = || {
            let cache = ReadCache::new(File::open(file).ok()?);
            let elf = object::File::parse(&cache).ok()?;
            let code = elf.sections().filter(|section| section.kind() == SectionKind::Text);
            let sections = code.filter_map(|it| Some((it.address(), it.data().ok()?.to_vec())));
            let is_relocatable = elf.kind() == ObjectKind::Dynamic;
            // `bootloader` chooses an address above 512 GiB, unless the settings give one.
            let config = elf.section_by_name(CONFIG_SECTION).and_then(|it| it.data().ok());
            let is_put_high = is_relocatable && config.is_some_and(has_dynamic_base);
            let runs_high = is_put_high || elf.entry() >= HIGH_MEMORY;
            Some(Self {
                sections: sections.collect(),
                entry: elf.entry(),
                is_relocatable,
                runs_high,
            })
        };
        read().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.sections.is_empty()
    }

    /// The code from `address` to the end of its section.
    pub fn at(&self, address: u64) -> Option<&[u8]> {
        self.sections.iter().find_map(|(start, bytes)| {
            let rest = bytes.get(usize::try_from(address.checked_sub(*start)?).ok()?..)?;
            (!rest.is_empty()).then_some(rest)
        })
    }

    /// Whether the code at `address` starts with `bytes`.
    pub fn has(&self, address: u64, bytes: &[u8]) -> bool {
        self.at(address).is_some_and(|code| code.starts_with(bytes))
    }

    /// If `page` is a page of this code, the address that the page was linked for.
    pub fn find_page(&self, page: &[u8]) -> Option<u64> {
        /// Fewer bytes than this could match by chance.
        const LEAST_BYTES: usize = 32;
        self.sections.iter().find_map(|(start, bytes)| {
            let end = start.saturating_add(bytes.len() as u64);
            (start & !(PAGE_BYTES - 1)..end).step_by(PAGE_BYTES as usize).find(|&address| {
                let seen = &page[start.saturating_sub(address) as usize..];
                let code = &bytes[address.saturating_sub(*start) as usize..];
                let len = seen.len().min(code.len());
                len >= LEAST_BYTES && seen[..len] == code[..len] && code[1..len] != code[..len - 1]
            })
        })
    }
}
