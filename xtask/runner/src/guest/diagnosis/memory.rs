//! Reading a guest's memory through the monitor.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::rc::Rc;

use serde_json::{Value, json};

use super::cpu::Cpu;
use crate::guest::monitor::Monitor;
use crate::kernel::symbols::code::PAGE_BYTES;

/// Virtual memory as one CPU sees it. Each page is read once, so the guest should not be running.
pub struct Memory<'a> {
    monitor: &'a Monitor,
    /// A folder for QEMU to write in.
    scratch: &'a Path,
    cpu: usize,
    word_bytes: usize,
    /// Whether addresses are taken to be physical.
    pub is_physical: bool,
    pages: RefCell<BTreeMap<u64, Option<Rc<[u8]>>>>,
}

impl<'a> Memory<'a> {
    pub fn new(cpu: &Cpu, monitor: &'a Monitor, scratch: &'a Path) -> Self {
        let word_bytes = cpu.isa.word_bytes() as usize;
        Self {
            monitor,
            scratch,
            cpu: cpu.index,
            word_bytes,
            is_physical: false,
            pages: RefCell::default(),
        }
    }

    /// The same memory without the page tables, for a kernel that has overwritten those.
    pub fn physical(self) -> Self {
        Self { is_physical: true, pages: RefCell::default(), ..self }
    }

    /// The page that holds `address`, if it is mapped.
    pub fn page(&self, address: u64) -> Option<Rc<[u8]>> {
        let start = address & !(PAGE_BYTES - 1);
        let read = || {
            // QEMU takes the address as a signed number.
            let mut range = json!({ "val": start.cast_signed(), "size": PAGE_BYTES });
            if !self.is_physical {
                range["cpu-index"] = self.cpu.into();
            }
            let bytes = self.save(if self.is_physical { "pmemsave" } else { "memsave" }, range);
            bytes.filter(|bytes| bytes.len() as u64 == PAGE_BYTES)
        };
        self.pages.borrow_mut().entry(start).or_insert_with(|| read().map(Rc::from)).clone()
    }

    /// `len` bytes, or as many as come before a page that is not mapped.
    pub fn bytes(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        while bytes.len() < len {
            let next = address.wrapping_add(bytes.len() as u64);
            let Some(page) = self.page(next) else { break };
            let rest = &page[(next % PAGE_BYTES) as usize..];
            bytes.extend_from_slice(&rest[..rest.len().min(len - bytes.len())]);
        }
        bytes
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        let mut word = [0; 8];
        let bytes = self.bytes(address, self.word_bytes);
        word[..bytes.len()].copy_from_slice(&bytes);
        (bytes.len() == self.word_bytes).then(|| u64::from_le_bytes(word))
    }

    /// The address and value of each word from `address` up, as far as memory is mapped.
    pub fn words(&self, address: u64) -> impl Iterator<Item = (u64, u64)> {
        (address..u64::MAX).step_by(self.word_bytes).map_while(|at| Some((at, self.word(at)?)))
    }

    /// The last lines of a PC's text screen, without the firmware's.
    pub fn screen(&self) -> Vec<String> {
        const COLUMNS: usize = 80;
        const ROWS: usize = 25;
        let range = json!({ "val": 0xb8000, "size": 2 * COLUMNS * ROWS });
        let cells = self.save("pmemsave", range).unwrap_or_default();
        let glyph = |cell: &[u8]| if cell[0].is_ascii_graphic() { cell[0].into() } else { ' ' };
        let rows =
            cells.chunks_exact(2 * COLUMNS).map(|row| String::from_iter(row.chunks(2).map(glyph)));
        let mut rows = Vec::from_iter(rows.map(|row| row.trim_end().to_owned()));
        // The BIOS prints this last.
        rows.drain(
            ..rows.iter().rposition(|row| row.starts_with("Booting from")).map_or(0, |at| at + 1),
        );
        rows.retain(|row| !row.is_empty());
        rows
    }

    fn save(&self, command: &str, mut range: Value) -> Option<Vec<u8>> {
        let file = self.scratch.join("memory");
        range["filename"] = file.to_str()?.into();
        self.monitor.ask(command, range).ok()?;
        fs::read(file).ok()
    }
}
