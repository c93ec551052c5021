//! Grace periods: knowing when no reader can still see an object.
//!
//! A reader takes no lock. It masks interrupts, and increments its CPU's [`ReaderCount`] on entry
//! and decrements it on exit. Whenever that count falls to zero the CPU is in a *quiescent state*,
//! and the same word counts those too. A *grace period* takes a snapshot of every CPU's word. It is
//! over when each CPU that had readers has been quiescent since.
//!
//! Linux's RCU readers write nothing, so every CPU must report its quiescent states from the tick
//! and the scheduler, and idle CPUs need more bookkeeping. The counts here cost a reader three
//! locked instructions, on a cache line that stays with its CPU. In return the kernel has no hook
//! to call, and a CPU that is idle, stopped or busy elsewhere delays nobody.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crate::Platform;
use crate::base::sync::{AtomicUsize, fence};

/// Read sections are brief, so a waiter spins this many times before it lets other tasks run.
const SPINS: usize = if cfg!(loom) { 0 } else { 4096 };

/// What each quiescent state adds to the word. That count may wrap. The bits below it count the
/// open read sections.
const QUIESCENT_STATE: usize = 1 << 16;

/// One CPU's readers. It stays right even if a reader turns interrupts on and moves to another CPU.
pub(super) struct ReaderCount(AtomicUsize);

impl ReaderCount {
    pub(super) fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// Runs `reader` in a read section. Sections nest.
    pub(super) fn read<R>(&self, reader: impl FnOnce() -> R) -> R {
        let open = self.0.fetch_add(1, Relaxed) % QUIESCENT_STATE;
        let _leave = scopeguard::guard((), |()| {
            let is_last = |word| word % QUIESCENT_STATE == 1;
            let left =
                |word: usize| (word - 1).wrapping_add(QUIESCENT_STATE * usize::from(is_last(word)));
            _ = self.0.fetch_update(Release, Relaxed, |word| Some(left(word)));
        });
        assert!(open < QUIESCENT_STATE / 2, "read sections are nested too deep");
        // This pairs with the fence in `snapshot`. Either the grace period sees this reader, or this
        // reader sees that the object has been unlinked.
        fence(SeqCst);
        reader()
    }

    pub(super) fn has_readers(&self) -> bool {
        self.0.load(Relaxed) % QUIESCENT_STATE != 0
    }

    /// What a grace period that begins now must remember of each of `counts`.
    pub(super) fn snapshot<'a>(
        counts: impl Iterator<Item = &'a Self>,
    ) -> impl Iterator<Item = usize> {
        fence(SeqCst);
        counts.map(|count| count.0.load(Acquire))
    }

    /// Whether every read section that was open at `snapshot` has ended.
    pub(super) fn has_passed(&self, snapshot: usize) -> bool {
        snapshot % QUIESCENT_STATE == 0
            || self.0.load(Acquire) / QUIESCENT_STATE != snapshot / QUIESCENT_STATE
    }
}

/// Returns once `is_over` returns true. If it ever returns false, the caller must be able to wait.
pub(super) fn wait_until<P: Platform>(mut is_over: impl FnMut() -> bool) {
    let mut spins = 0..SPINS;
    while !is_over() {
        spins.next().map_or_else(P::relax, |_| core::hint::spin_loop());
    }
}
