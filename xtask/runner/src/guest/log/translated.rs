//! Reading `-d in_asm`, which lists each block of instructions just before it first runs.
//!
//! A block is the kernel's if its bytes are those in the ELF file. That finds the load offset, even
//! a random one, and keeps out firmware and programs that run at the same addresses.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::guest::coverage::Coverage;
use crate::kernel::symbols::code::{Code, PAGE_BYTES};

/// QEMU's blocks end at the first page boundary that they reach.
const LONGEST_BLOCK_BYTES: u64 = 2 * PAGE_BYTES;

pub struct Translated {
    code: Arc<Code>,
    coverage: Option<(Coverage, PathBuf)>,
    /// How far above its linked address the kernel's entry point ran, once it has.
    pub entry_offset: Option<u64>,
    /// The address and bytes of the block that is being read.
    start: Option<u64>,
    bytes: Vec<u8>,
}

impl Translated {
    pub fn new(code: Arc<Code>, coverage: Option<&Coverage>, elf: &Path) -> Self {
        let coverage = coverage.inspect(|it| it.update(elf, |_| ()));
        let coverage = coverage.map(|coverage| (coverage.clone(), elf.to_owned()));
        Self { code, coverage, entry_offset: None, start: None, bytes: Vec::new() }
    }

    /// Reads a line of the log. Returns false if `in_asm` did not write it.
    pub fn read(&mut self, line: &str) -> bool {
        if let Some((address, rest)) = line.strip_prefix("0x").and_then(|it| it.split_once(':')) {
            self.start = self.start.or(u64::from_str_radix(address, 16).ok());
            // An x86 instruction is shown as bytes, and any other as one little-endian number.
            for word in rest.trim_start().split(' ').take_while(|word| !word.is_empty()) {
                let Ok(value) = u64::from_str_radix(word, 16) else { break };
                self.bytes.extend(value.to_le_bytes().iter().take(word.len() / 2));
            }
        } else if let Some(digits) = line.strip_prefix("OBJD-T: ") {
            // A QEMU that was built with no disassembler prints this.
            let byte = |at: usize| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
            self.bytes.extend((0..).step_by(2).map_while(byte));
        } else if line.is_empty() || line.starts_with("IN:") {
            self.finish_block();
        } else {
            return ["--------", "Priv: ", "Disassembler "].iter().any(|it| line.starts_with(it));
        }
        self.bytes.truncate(LONGEST_BLOCK_BYTES as usize);
        true
    }

    fn finish_block(&mut self) {
        let (start, bytes) = (self.start.take(), std::mem::take(&mut self.bytes));
        let Some(start) = start.filter(|_| !bytes.is_empty()) else { return };
        let offset = start.wrapping_sub(self.code.entry);
        if offset % PAGE_BYTES == 0 && self.code.has(self.code.entry, &bytes) {
            self.entry_offset.get_or_insert(offset);
        }
        let Some((coverage, elf)) = &self.coverage else { return };
        // A kernel that is linked high may start at its physical address, and move up later.
        let offsets = self.entry_offset.into_iter().chain([0]);
        let mut linked = offsets.map(|offset| start.wrapping_sub(offset));
        if let Some(address) = linked.find(|&address| self.code.has(address, &bytes)) {
            coverage
                .update(elf, |blocks| _ = blocks.insert((address, address + bytes.len() as u64)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_listing_gives_the_same_bytes() {
        for listing in [
            "0x00001000:  48 b8 01 02 03 04 05 06  movabsq  $1, %rax\n0x00001008:  07 08",
            "0x00001000:  0201b848  add      x0, x1\n0x00001004:  06050403  b\n0x1008:  0807    nop",
            "0x00001000:  \nOBJD-T: 48b80102030405060708",
        ] {
            let mut translated = Translated::new(Arc::default(), None, Path::new(""));
            assert!(listing.lines().all(|line| translated.read(line)));
            assert_eq!(translated.start, Some(0x1000));
            assert_eq!(translated.bytes, [0x48, 0xb8, 1, 2, 3, 4, 5, 6, 7, 8], "{listing}");
        }
    }
}
