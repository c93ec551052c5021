//! Checks for the heap's allocations that are in no size class: medium blocks, runs and vmalloc areas.
//!
//! ```text
//! | left red zone | what was asked for | right red zone |      one ordinary allocation of the heap's
//! ```
//!
//! Here any such allocation is called a *block*. Its record is in a table, so the checks need to know
//! nothing of the allocator that it came from. A freed block would at once merge with its neighbours and
//! lose its poison. So it first waits in a *quarantine*, and its poison is checked when it leaves.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use core::{mem, slice};

use scopeguard::{ScopeGuard, guard};

use super::DebugState;
use super::history::{History, LeakKind, Tracked};
use super::padding::{Damage, RED_ZONE_BYTES, State};
use super::rules::{DebugFlags, DebugRules};
use crate::base::fault::{Caller, first_difference};
use crate::base::list::{Linked, Links, List};
use crate::base::tree::{Entry, Tree};
use crate::cache::{CacheRef, Caches, Request};
use crate::heap::{Allocation, Heap, MIN_ALIGN};
use crate::{
    AllocError, AllocFlags, Fault, FaultKind, Name, PAGE_BYTES, POISON_FREE, POISON_NEW, Platform,
    RED_ZONE, Site, Usage,
};

/// The quarantine holds about one part in this many of memory, and always the latest block.
const QUARANTINE_SHARE: usize = 16;

/// The record of one block. The table's lock protects its cells.
pub(super) struct Block<P: Platform> {
    entry: Entry<usize, NonNull<Self>>,
    links: Links<Self>,
    state: Cell<State>,
    history: Cell<History>,
    flags: DebugFlags,
    allocation: Allocation<P>,
    /// The whole allocation, with its red zones.
    memory: NonNull<[u8]>,
    /// The part of `memory` that was asked for.
    contents: Range<usize>,
}

impl<P: Platform> Linked for Block<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<P: Platform> Block<P> {
    /// The address that its user was given.
    fn address(&self) -> usize {
        self.memory.addr().get() + self.contents.start
    }

    fn end(&self) -> usize {
        self.memory.addr().get() + self.memory.len()
    }

    /// Each part of `memory` that has a pattern in `state`, with the mistake that would change it.
    fn patterns(&self, state: State) -> impl Iterator<Item = (Range<usize>, u8, FaultKind)> {
        let is_poisoned = state == State::Free && self.flags.contains(DebugFlags::POISON);
        let poison = (self.contents.clone(), POISON_FREE, FaultKind::UseAfterFree);
        is_poisoned.then_some(poison).into_iter().chain([
            (self.contents.end..self.memory.len(), RED_ZONE, FaultKind::Overflow),
            (0..self.contents.start, RED_ZONE, FaultKind::Underflow),
        ])
    }

    /// # Safety
    ///
    /// The memory is still allocated. The table is locked, or the block is the caller's.
    unsafe fn write_patterns(&self, state: State) {
        for (part, pattern, _) in self.patterns(state) {
            // SAFETY: by the contract. A block has patterns only where its user may not write.
            unsafe { self.memory.cast::<u8>().add(part.start).write_bytes(pattern, part.len()) };
        }
    }

    /// The report of any damage to the patterns of `state`.
    ///
    /// # Safety
    ///
    /// As for [`write_patterns`](Self::write_patterns).
    unsafe fn check(&self, state: State, caller: Caller) -> Option<Fault> {
        // The report's stack would be filled with an iterator's frames, so this is a plain loop.
        for (part, pattern, kind) in self.patterns(state) {
            let start = self.memory.cast::<u8>().as_ptr().wrapping_add(part.start);
            // SAFETY: as in `write_patterns`.
            let bytes = unsafe { slice::from_raw_parts(start, part.len()) };
            let Some(index) = first_difference(bytes, pattern) else { continue };
            let offset = part.start as isize - self.contents.start as isize;
            let mut fault = self.fault((kind, offset + index as isize), caller);
            fault.dump(offset, bytes);
            return Some(fault);
        }
        None
    }

    fn fault(&self, (kind, offset): Damage, caller: Caller) -> Fault {
        let History { allocated, freed, .. } = self.history.get();
        let (cache, bytes) = (Some(Name::own(DebugRules::OTHER)), self.contents.len());
        let fault = Fault::new::<P>(kind, self.address(), caller);
        Fault { cache, bytes, offset, allocated, freed, ..fault }
    }
}

/// The records of all blocks: in use, in quarantine or set aside.
pub(super) struct BlockTable<P: Platform> {
    /// Every record, by the address at which its memory ends.
    records: Tree<usize, NonNull<Block<P>>>,
    /// The quarantine. When `newer` is full, `older` is released and `newer` takes its place.
    newer: List<Block<P>>,
    older: List<Block<P>>,
    newer_bytes: usize,
}

impl<P: Platform> BlockTable<P> {
    pub(super) const fn new() -> Self {
        Self { records: Tree::new(), newer: List::new(), older: List::new(), newer_bytes: 0 }
    }

    fn ending_after(&self, address: usize) -> Option<&Block<P>> {
        // SAFETY: a record lives while it is in the tree.
        self.records.above(address).map(|(_, block)| unsafe { block.as_ref() })
    }

    fn holding(&self, address: usize) -> Option<&Block<P>> {
        self.ending_after(address).filter(|block| block.memory.addr().get() <= address)
    }
}

impl<P: Platform> Heap<P> {
    /// Serves a request that the table of classes does not, while some debugging is on. `class` is the
    /// request's size class, if it has one.
    #[inline(never)]
    pub(crate) fn alloc_debugged(
        &self,
        class: Option<CacheRef<'static, P>>,
        layout: Layout,
        flags: AllocFlags,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let (debug, pages) = (self.caches().debug, self.pages());
        let (bytes, align, any_zone) =
            (layout.size(), layout.align(), !flags.intersects(AllocFlags::ZONES));
        let mut checks = debug.block_checks;
        if checks.contains(DebugFlags::GUARD_PAGES) {
            checks = DebugFlags::STANDARD;
        }
        if pages.is_tracking_owners() {
            checks |= DebugFlags::TRACK;
        }
        // Page poisoning sees only whole pages, and a medium block shares its pages.
        if pages.is_poisoning() && self.suits_medium(layout, flags) {
            checks |= DebugFlags::POISON;
        }
        if checks.is_empty() {
            return self.alloc_from(class, layout, flags, caller);
        }
        // SAFETY: a size class is never destroyed.
        let guarded = debug.guarded_blocks.get().map(|state| unsafe { CacheRef::new(state) });
        if let Some(class) = class.or(guarded.filter(|_| any_zone)) {
            let object = class.alloc(flags, || Request { bytes, align, caller });
            if object.is_ok() || bytes <= PAGE_BYTES {
                return object;
            }
        }

        // Reclaim must empty the quarantine even in a heap that has no caches.
        self.caches().register_shrinker()?;
        let right = if checks.contains(DebugFlags::RED_ZONES) { RED_ZONE_BYTES } else { 0 };
        // What must start a page has no room before it.
        let left = if any_zone && align < PAGE_BYTES { right.next_multiple_of(align) } else { 0 };
        let whole =
            Layout::from_size_align(left + bytes + right, align).or(Err(AllocError::BadSize))?;
        let alloc = || {
            // SAFETY: this runs only if the next step fails or unwinds, when nobody has seen the record.
            let record = guard(debug.records.alloc(flags.context())?, |it| unsafe {
                debug.records.free(it)
            });
            let start = self.alloc_from(None, whole, flags - AllocFlags::ZERO, caller)?;
            Ok::<_, AllocError>((ScopeGuard::into_inner(record).cast::<Block<P>>(), start))
        };
        // Reclaim releases quarantined vmalloc areas only for a request that can wait.
        let (record, start) = alloc().or_else(|error| match debug.release_blocks() {
            0 => Err(error),
            _ => alloc(),
        })?;
        let block = Block {
            entry: Entry::new(),
            links: Links::new(),
            state: Cell::new(State::InUse),
            history: Cell::new(match checks.contains(DebugFlags::TRACK) {
                true => debug.new_history(caller),
                false => History::default(),
            }),
            flags: checks,
            allocation: self.find(start).expect("the heap has just allocated it"),
            memory: NonNull::slice_from_raw_parts(start, whole.size()),
            contents: left..left + bytes,
        };
        self.has_checked_blocks.store(true, Relaxed);
        // SAFETY: the memory and the record are new. The record stays until `release` has removed it.
        unsafe {
            block.write_patterns(State::InUse);
            if flags.contains(AllocFlags::ZERO) {
                start.add(left).write_bytes(0, bytes);
            } else if checks.contains(DebugFlags::POISON) {
                start.add(left).write_bytes(POISON_NEW, bytes);
            }
            record.write(block);
            let block = record.as_ref();
            debug.blocks.lock().records.insert(&block.entry, block.end(), record);
            Ok(start.add(left))
        }
    }

    /// The bytes that were asked for, if `pointer` is anywhere in a block that has checks.
    #[inline]
    pub(crate) fn checked_block_bytes(&self, pointer: NonNull<u8>) -> Option<usize> {
        // Whoever has a block's pointer is ordered after the store that its allocation made.
        let has_any = self.has_checked_blocks.load(Relaxed);
        has_any.then(|| self.caches().debug.block_bytes(pointer.addr().get()))?
    }
}

impl<P: Platform> DebugState<P> {
    /// For a heap that is starting: makes the cache through which blocks get guard pages, if they do.
    pub(crate) fn start_blocks(&self, caches: &'static Caches<P>) -> Result<(), AllocError> {
        if self.block_checks.contains(DebugFlags::GUARD_PAGES) {
            let (name, size) = (Name::own(DebugRules::OTHER), (MIN_ALIGN, MIN_ALIGN));
            caches.size_class(&self.guarded_blocks, name, size, AllocFlags::KERNEL)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn block_bytes(&self, address: usize) -> Option<usize> {
        self.blocks.lock().holding(address).map(|block| block.contents.len())
    }

    /// Checks and poisons the block at `pointer`, and puts it in quarantine. A damaged block is
    /// reported and set aside, and any other mistake is reported and refused.
    ///
    /// # Safety
    ///
    /// If `pointer` starts a block in use, the caller may free it.
    #[inline(never)]
    pub(crate) unsafe fn free_block(&self, pointer: NonNull<u8>, caller: Caller) {
        let (address, table) = (pointer.addr().get(), self.blocks.lock());
        let claimed = match table.holding(address) {
            None => Err(Fault::new::<P>(FaultKind::DoubleFree, address, caller)),
            Some(block) if address != block.address() => {
                let offset = address.wrapping_sub(block.address()) as isize;
                Err(block.fault((FaultKind::InteriorPointer, offset), caller))
            }
            Some(block) if block.state.get() != State::InUse => {
                Err(block.fault((FaultKind::DoubleFree, 0), caller))
            }
            Some(block) => {
                block.state.set(State::Busy);
                Ok(NonNull::from(block))
            }
        };
        drop(table);
        let Ok(record) = claimed.inspect_err(P::report) else { return };
        // SAFETY: only this caller has made the block busy. It stays so if it is damaged.
        let block = unsafe {
            if let Some(fault) = record.as_ref().check(State::InUse, caller) {
                return P::report(&fault);
            }
            record.as_ref().write_patterns(State::Free);
            record.as_ref()
        };
        let freed = block.flags.contains(DebugFlags::TRACK).then(|| Site::here::<P>(caller));
        let mut table = self.blocks.lock();
        block.history.set(History { freed, ..block.history.get() });
        block.state.set(State::Free);
        table.newer_bytes += block.memory.len() + size_of::<Block<P>>();
        // SAFETY: the record is on no list, and stays until `release` frees it.
        unsafe { table.newer.push(record) };
        if table.newer_bytes > self.pages.managed_frames() * (PAGE_BYTES / QUARANTINE_SHARE / 2) {
            let (newer, _) = (mem::take(&mut table.newer), mem::take(&mut table.newer_bytes));
            let older = mem::replace(&mut table.older, newer);
            drop(table);
            self.release_quarantined(older);
        }
    }

    /// Empties the quarantine of blocks, and returns how many were in it.
    pub(crate) fn release_blocks(&self) -> usize {
        let mut table = self.blocks.lock();
        let lists = [mem::take(&mut table.older), mem::take(&mut table.newer)];
        table.newer_bytes = 0;
        drop(table);
        lists.into_iter().map(|list| self.release_quarantined(list)).sum()
    }

    /// Releases the quarantined blocks that are not vmalloc areas, so it never calls the mapper.
    pub(crate) fn release_contiguous_blocks(&self) {
        let (mut locked, mut released) = (self.blocks.lock(), List::new());
        let table = &mut *locked;
        for kept in [&mut table.older, &mut table.newer] {
            let mut all = mem::take(kept);
            while let Some(record) = all.pop() {
                // SAFETY: the record is on no list, and stays until `release_quarantined` frees it.
                unsafe {
                    match record.as_ref().allocation {
                        Allocation::Area(..) => kept.push(record),
                        _ => released.push(record),
                    }
                }
            }
        }
        drop(locked);
        self.release_quarantined(released);
    }

    fn release_quarantined(&self, mut quarantined: List<Block<P>>) -> usize {
        let count = quarantined.len();
        while let Some(record) = quarantined.pop() {
            // SAFETY: only this list's owner frees the record. Once that is out of the tree, the block is ours.
            unsafe {
                self.blocks.lock().records.remove(record.as_ref().end());
                match record.as_ref().check(State::Free, None) {
                    // Whatever damaged the memory may do so again, so it is never used again.
                    Some(fault) => P::report(&fault),
                    None => match record.as_ref().allocation {
                        Allocation::Medium(shard) => {
                            shard.free(record.as_ref().memory.cast(), None)
                        }
                        Allocation::Pages(first) => {
                            _ = self.pages.free_if_usage(first, Usage::Heap)
                        }
                        Allocation::Area(vmem, span, _) => vmem.free_area(span),
                        _ => unreachable!("a block is in no size class"),
                    },
                }
                self.records.free(record.cast());
            }
        }
        count
    }

    /// Calls `look` with each block while the table is locked, and `visit` with whatever that finds.
    fn for_each_block<R>(&self, look: fn(&Block<P>) -> Option<R>, visit: &mut dyn FnMut(&R)) {
        let mut after = 0;
        loop {
            let table = self.blocks.lock();
            let Some(block) = table.ending_after(after) else { return };
            let found = look(block);
            after = block.end();
            drop(table);
            found.as_ref().map(&mut *visit);
        }
    }

    pub(super) fn blocks_in_use(&self, visit: &mut dyn FnMut(&Tracked)) {
        let in_use = |block: &Block<P>| {
            let kind = match block.allocation {
                Allocation::Medium(_) => LeakKind::MediumBlock,
                Allocation::Pages(_) => LeakKind::Run,
                _ => LeakKind::Area,
            };
            let (cache, bytes) = (Name::own(DebugRules::OTHER), block.contents.len());
            let history = block.history.get();
            (block.state.get() == State::InUse).then_some(Tracked { kind, cache, history, bytes })
        };
        self.for_each_block(in_use, visit);
    }

    /// Calls `report` for each damaged block, whose patterns are written again.
    pub(super) fn validate_blocks(&self, report: &mut dyn FnMut(&Fault)) {
        let damage = |block: &Block<P>| {
            let state = Some(block.state.get()).filter(|&state| state != State::Busy)?;
            // SAFETY: the table is locked, and a block in the tree is allocated.
            unsafe { block.check(state, None).inspect(|_| block.write_patterns(state)) }
        };
        self.for_each_block(damage, report);
    }
}
