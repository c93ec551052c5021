//! Keeping freed memory from being reused for a while.
//!
//! A freed block would at once merge with its neighbours and lose its poison, and the addresses of a
//! guarded object would soon be mapped again. So both wait in a *quarantine*, with their records.

use core::mem;
use core::ptr::NonNull;

use super::DebugState;
use super::history::State;
use super::records::{Generations, Memory, Record};
use crate::base::list::List;
use crate::heap::Allocation;
use crate::{PAGE_BYTES, Platform, Usage};

/// A quarantine of blocks holds about one part in this many of memory, and always the latest block.
const MEMORY_SHARE: usize = 16;

/// A guarded object stays in quarantine for at least this many more frees, or until memory runs out.
const GUARDED_FREES: usize = 512;

/// The kinds of memory that wait apart, so that each can be released without the others.
#[derive(Clone, Copy)]
pub(crate) enum Quarantine {
    /// Medium blocks and runs of pages. Releasing them never calls the mapper.
    ContiguousBlocks,
    /// Blocks that are vmalloc areas.
    MappedBlocks,
    /// Guarded objects. They have been unmapped, so they hold only addresses.
    GuardedObjects,
}

impl<P: Platform> DebugState<P> {
    /// Marks a record as free, and puts it in its quarantine.
    ///
    /// # Safety
    ///
    /// The caller has made the record busy, and has poisoned or unmapped its memory.
    pub(super) unsafe fn quarantine(&self, pointer: NonNull<Record<P>>) {
        // SAFETY: by the contract.
        let record = unsafe { pointer.as_ref() };
        let kind = match record.memory {
            Memory::Guarded(..) => Quarantine::GuardedObjects,
            Memory::Block(Allocation::Area(..)) => Quarantine::MappedBlocks,
            _ => Quarantine::ContiguousBlocks,
        };
        let mut table = self.table.lock();
        record.state.set(State::Free);
        let held = &mut table.quarantines[kind as usize];
        held.newer_bytes += record.patterns.addresses().len() + size_of::<Record<P>>();
        // SAFETY: the record is on no list, and stays until `release` frees it.
        unsafe { held.newer.push(pointer) };
        let is_full = match kind {
            Quarantine::GuardedObjects => held.newer.len() >= GUARDED_FREES,
            _ => held.newer_bytes > self.pages.managed_frames() * (PAGE_BYTES / MEMORY_SHARE / 2),
        };
        if is_full {
            let Generations { newer, older, .. } = mem::replace(held, Generations::EMPTY);
            held.older = newer;
            drop(table);
            self.release(older);
        }
    }

    /// Releases what is in the quarantine `last`, and in those that are declared before it. Returns
    /// how many allocations that was.
    pub(crate) fn empty_quarantines(&self, last: Quarantine) -> usize {
        let mut count = 0;
        for kind in 0..=last as usize {
            let held = mem::replace(&mut self.table.lock().quarantines[kind], Generations::EMPTY);
            count += held.older.len() + held.newer.len();
            self.release(held.older);
            self.release(held.newer);
        }
        count
    }

    /// Checks the poison of each of `records`, and frees its memory and the record itself.
    fn release(&self, mut records: List<Record<P>>) {
        while let Some(pointer) = records.pop() {
            // SAFETY: only this list's owner frees the record. Once that is out of the tree, its memory is ours.
            unsafe {
                let record = pointer.as_ref();
                self.table.lock().records.remove(record.patterns.addresses().end);
                if let Memory::Guarded(span, _) = record.memory {
                    self.vmem().retire(span);
                } else if let Some(fault) = record.check(record.patterns, None) {
                    // Whatever damaged the memory may do so again, so it is never used again.
                    P::report(&fault);
                } else {
                    self.free_block(record);
                }
                self.pool.free(pointer.cast());
            }
        }
    }

    /// Returns a block's memory to the allocator that it came from.
    ///
    /// # Safety
    ///
    /// The memory is the caller's, and is not used again.
    unsafe fn free_block(&self, Record { memory, patterns, .. }: &Record<P>) {
        // SAFETY: by the contract. The allocation starts with the left red zone.
        unsafe {
            let start = NonNull::new_unchecked(patterns.object.sub(patterns.left));
            match *memory {
                Memory::Block(Allocation::Medium(shard)) => shard.free(start, None),
                Memory::Block(Allocation::Pages(first)) => {
                    self.pages.free_if_usage(first, Usage::Heap);
                }
                Memory::Block(Allocation::Area(vmem, span, _)) => vmem.free_area(span),
                _ => unreachable!("a block is in no size class"),
            }
        }
    }
}
