//! Allocating the page allocator's own tables before there is a page allocator, as Linux's `memblock` does.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::slice;

use super::{Bump, Run};
use crate::memmap::{AddressMap, RunSource};
use crate::{Frame, NodeId, PAGE_BYTES};

/// Makes permanent allocations by removing frames from the start of runs.
pub(crate) struct BootAllocator {
    /// Every run in address order, followed at first by an empty one that marks the end.
    pub(super) runs: &'static mut [Run],
    pub(super) map: AddressMap,
    /// The unused part of the frames that were removed last.
    pub(super) leftover: Bump,
}

impl BootAllocator {
    /// Copies the runs of `source` into an array, which is allocated from one of them.
    ///
    /// # Safety
    ///
    /// The frames are unused, and are mapped for ever as `map` says.
    pub(crate) unsafe fn new(source: RunSource<'_>, map: AddressMap) -> Option<Self> {
        let for_each_run = |visit: &mut dyn FnMut(Run)| {
            source(&mut |span| {
                map.split(map.reachable(span)).for_each(|span| visit(Run::new(span, &map)));
            });
        };
        let mut count = 1;
        for_each_run(&mut |_| count += 1);
        let frames = (count * size_of::<Run>()).div_ceil(PAGE_BYTES);
        let mut donor = None;
        for_each_run(&mut |run| {
            if is_better_donor(&run, donor.as_ref(), frames, NodeId::FIRST) {
                donor = Some(run);
            }
        });
        let (donor_end, mut leftover) =
            donor.map(|mut donor| (donor.span().end, donor.remove_front(frames)))?;
        let (array, mut len) = (leftover.array::<Run>(count)?, 0);
        let mut append = |mut run: Run| {
            if run.span().end == donor_end {
                run.remove_front(frames);
            }
            assert!(len < count, "the memory map changed while it was being read");
            // SAFETY: the array has `count` elements, and nothing else uses its memory.
            unsafe { array.add(len).write(run) };
            len += 1;
        };
        for_each_run(&mut append);
        append(Run::new(Frame::MAX..Frame::MAX, &map));
        // SAFETY: `len` elements have been written.
        let runs = unsafe { slice::from_raw_parts_mut(array.as_ptr(), len) };
        Some(Self { runs, map, leftover })
    }

    /// Uninitialised memory for `count` values, on `node` if it has enough.
    pub(crate) fn array<T>(&mut self, count: usize, node: NodeId) -> Option<NonNull<T>> {
        self.alloc(Layout::array::<T>(count).ok()?, node).map(NonNull::cast)
    }

    /// Uninitialised memory for `layout`, on `node` if it has enough.
    pub(crate) fn alloc(&mut self, layout: Layout, node: NodeId) -> Option<NonNull<u8>> {
        self.reserve(layout.size() + layout.align(), node)?;
        self.leftover.alloc(layout)
    }

    /// Makes sure that `leftover` has at least `bytes`, on `node` if it has enough.
    pub(super) fn reserve(&mut self, bytes: usize, node: NodeId) -> Option<()> {
        if self.map.node_of(self.map.frame_at(self.leftover.0.start)) != node {
            self.leftover = Bump::default();
        }
        let old = self.leftover.0.clone();
        if old.len() >= bytes {
            return Some(());
        }
        // If a run starts where the leftover ends, the two are joined and fewer frames are needed.
        let start_with =
            |run: &Run| if run.address() == old.end { old.start } else { run.address() };
        let frames_from =
            |run: &Run| (bytes - (run.address() - start_with(run))).div_ceil(PAGE_BYTES);
        let mut donor = None::<&mut Run>;
        for run in self.runs.iter_mut() {
            if is_better_donor(run, donor.as_deref(), frames_from(run), node) {
                donor = Some(run);
            }
        }
        let donor = donor?;
        let (start, frames) = (start_with(donor), frames_from(donor));
        self.leftover = Bump(start..donor.remove_front(frames).0.end);
        Some(())
    }
}

/// Whether to take `frames` from `run` rather than from `best`. A run on `node` is preferred, then one in a
/// higher zone because low memory is scarcer, and then a longer one.
fn is_better_donor(run: &Run, best: Option<&Run>, frames: usize, node: NodeId) -> bool {
    let rank = |run: &Run| (run.node == node, run.zone, run.frames);
    run.frames >= frames && best.is_none_or(|best| rank(run) >= rank(best))
}
