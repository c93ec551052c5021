//! Checks for the heap's allocations that are in no size class: medium blocks, runs and vmalloc areas.
//!
//! ```text
//! | left red zone | what was asked for | right red zone |      one ordinary allocation of the heap's
//! ```
//!
//! Here any such allocation is called a *block*. Its [record](super::records) is in a table, so the
//! checks need no room in the headers of the allocator that it came from. A freed block waits in
//! [quarantine](super::quarantine), and its poison is checked when it leaves.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::history::History;
use super::patterns::{Patterns, RED_ZONE_BYTES};
use super::records::{Memory, Record};
use super::{DebugFlags, DebugRules, Quarantine};
use crate::base::fault::Caller;
use crate::cache::{CacheRef, Request};
use crate::heap::Heap;
use crate::medium;
use crate::{AllocError, AllocFlags, Name, PAGE_BYTES, POISON_FREE, POISON_NEW, Platform};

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
        let wants_guard_pages = debug.block_checks.contains(DebugFlags::GUARD_PAGES);
        let mut checks = if wants_guard_pages { DebugFlags::STANDARD } else { debug.block_checks };
        if pages.is_tracking_owners() {
            checks |= DebugFlags::TRACK;
        }
        // Page poisoning sees only whole pages, and a medium block shares its pages.
        if pages.is_poisoning()
            && self.suits_medium(medium::Request { layout, will_grow: false }, flags)
        {
            checks |= DebugFlags::POISON;
        }
        if checks.is_empty() {
            return self.alloc_from(class, layout, flags, caller);
        }
        // Reclaim must empty the quarantines even in a heap that has no caches.
        self.caches().register_shrinker()?;

        let request = Request { bytes: layout.size(), align: layout.align(), caller };
        if class.is_some() || wants_guard_pages && !flags.intersects(AllocFlags::ZONES) {
            let object = match class {
                Some(class) => class.alloc(flags, || request),
                None => debug.alloc_guarded(None, flags, request),
            };
            // A larger request may still succeed as a block, which need not be contiguous.
            if object.is_ok() || layout.size() <= PAGE_BYTES {
                return object;
            }
        }
        // Reclaim releases quarantined vmalloc areas only for a request that can wait.
        match self.alloc_block(checks, flags, request) {
            Err(_) if debug.empty_quarantines(Quarantine::MappedBlocks) > 0 => {
                self.alloc_block(checks, flags, request)
            }
            result => result,
        }
    }

    fn alloc_block(
        &self,
        checks: DebugFlags,
        flags: AllocFlags,
        Request { bytes, align, caller }: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        let debug = self.caches().debug;
        let right = if checks.contains(DebugFlags::RED_ZONES) { RED_ZONE_BYTES } else { 0 };
        let must_start_a_page = flags.intersects(AllocFlags::ZONES) || align >= PAGE_BYTES;
        let left = if must_start_a_page { 0 } else { right.next_multiple_of(align) };
        let whole =
            Layout::from_size_align(left + bytes + right, align).or(Err(AllocError::BadSize))?;
        let poison = checks.contains(DebugFlags::POISON).then_some(POISON_FREE);
        let fill = flags.contains(AllocFlags::ZERO).then_some(0).or(poison.and(Some(POISON_NEW)));
        let history = match checks.contains(DebugFlags::TRACK) {
            true => debug.new_history(caller),
            false => History::default(),
        };
        // Whoever is given the block's pointer is ordered after this store.
        self.has_checked_blocks.store(true, Relaxed);
        debug.alloc_recorded(flags, || {
            let start = self.alloc_from(None, whole, flags - AllocFlags::ZERO, caller)?;
            let memory = Memory::Block(self.find(start).expect("the heap has just allocated it"));
            let object = start.as_ptr().wrapping_add(left);
            let patterns = Patterns { object, left, bytes, right, poison };
            // SAFETY: the memory is new.
            unsafe { Patterns { poison: fill, ..patterns }.write() };
            Ok(Record::new(Name::own(DebugRules::OTHER), memory, patterns, history))
        })
    }
}
