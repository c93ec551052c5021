//! The simulated machine's page tables, which are a hash map.
//!
//! The window is ordinary memory of its own, so an area's bytes are not its frames' bytes, and a
//! guard does not fault. What is modelled is the bookkeeping, and the TLB: mapping a page that some
//! CPU has not flushed since it was unmapped is a panic.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::vec::Vec;

use super::{Hosted, Memory};
use crate::base::sync::Masked;
use crate::vmem::Mapper;
use crate::{AllocError, AllocFlags, Frame, PAGE_BYTES};

struct Tables {
    frames: HashMap<usize, Frame>,
    /// For each CPU, the pages that it may still have in its TLB though they are unmapped.
    stale: Vec<HashSet<usize>>,
}

pub(super) struct TableMapper {
    memory: Memory,
    bytes: usize,
    tables: Mutex<Tables>,
}

impl TableMapper {
    pub(super) fn new(memory: Memory, bytes: usize, cpus: usize) -> Self {
        let stale = (0..cpus).map(|_| HashSet::new()).collect();
        Self { memory, bytes, tables: Mutex::new(Tables { frames: HashMap::new(), stale }) }
    }

    fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

// SAFETY: the window is a private mapping, which is always readable and writable.
unsafe impl Mapper for TableMapper {
    fn window(&self) -> Range<usize> {
        self.memory.start..self.memory.start + self.bytes
    }

    unsafe fn map(
        &self,
        address: usize,
        frames: &[Frame],
        _: AllocFlags,
    ) -> Result<(), AllocError> {
        let mut tables = self.tables();
        for (page, &frame) in (address / PAGE_BYTES..).zip(frames) {
            assert!(
                !tables.stale.iter().any(|tlb| tlb.contains(&page)),
                "page {page:#x} was reused before a shootdown"
            );
            assert!(tables.frames.insert(page, frame).is_none(), "page {page:#x} was mapped twice");
        }
        Ok(())
    }

    unsafe fn unmap(&self, address: usize, frames: &mut [Frame]) {
        let (masked, mut tables) = (Masked::<Hosted>::new(), self.tables());
        for (page, frame) in (address / PAGE_BYTES..).zip(frames) {
            *frame = tables.frames.remove(&page).expect("only mapped pages are unmapped");
            for tlb in &mut tables.stale {
                tlb.insert(page);
            }
            tables.stale[masked.cpu().index()].remove(&page);
        }
    }

    fn translate(&self, address: usize) -> Option<Frame> {
        self.tables().frames.get(&(address / PAGE_BYTES)).copied()
    }

    fn flush_this_cpu(&self) {
        let masked = Masked::<Hosted>::new();
        self.tables().stale[masked.cpu().index()].clear();
    }
}
