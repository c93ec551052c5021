//! Instrumentation that can be turned on at run time: tracing, fault injection, and poisoning and
//! tracking of pages.
//!
//! Each has one bit in a shared byte, so a fast path checks that all are off with a single test.

use core::marker::PhantomData;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicUsize};

use super::counter::Counter;
use crate::{AllocError, Event, Platform};

bitflags::bitflags! {
    /// The kinds of instrumentation that are on.
    #[derive(Clone, Copy)]
    pub(crate) struct Modes: u8 {
        /// Each step is passed to [`Platform::trace`].
        const TRACE = 1 << 0;
        /// One allocation is going to fail on purpose.
        const INJECT = 1 << 1;
        /// Freed pages are filled with a pattern, which is checked when they are next allocated.
        const POISON_PAGES = 1 << 2;
        /// The owner of each page is recorded.
        const PAGE_OWNER = 1 << 3;
    }
}

/// A place where allocations can be made to fail on purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailPoint {
    /// Each request for pages, whichever layer makes it.
    Page,
    /// Each request for an object, the allocators' own included, and each request to the heap for any
    /// size or for more room. One that has a second way to be served may be counted again for that.
    Slab,
    /// Each time an arena needs another chunk.
    Arena,
}

/// The state of the instrumentation. The page allocator has one, which the layers above it share.
pub(crate) struct Instrumentation<P> {
    modes: AtomicU8,
    /// The [`FailPoint`] at which requests are counted.
    fail_point: AtomicU8,
    /// Only this task's requests count, so that other tasks do not change which request fails.
    fail_task: Counter,
    /// The requests that remain, including the one that is to fail. It is zero once that has failed.
    fail_countdown: AtomicUsize,
    platform: PhantomData<fn() -> P>,
}

impl<P: Platform> Instrumentation<P> {
    pub(crate) fn new() -> Self {
        Self {
            modes: AtomicU8::new(0),
            fail_point: AtomicU8::new(0),
            fail_task: Counter::default(),
            fail_countdown: AtomicUsize::new(0),
            platform: PhantomData,
        }
    }

    /// Whether at least one of these kinds is on.
    #[inline]
    pub(crate) fn has_any(&self, modes: Modes) -> bool {
        self.modes.load(Relaxed) & modes.bits() != 0
    }

    pub(crate) fn enable(&self, modes: Modes) {
        self.modes.fetch_or(modes.bits(), Relaxed);
    }

    pub(crate) fn disable(&self, modes: Modes) {
        self.modes.fetch_and(!modes.bits(), Relaxed);
    }

    /// Makes the calling task's `nth` request at `point` fail, counting from one.
    pub(crate) fn start_injecting(&self, point: FailPoint, nth: usize) {
        self.fail_point.store(point as u8, Relaxed);
        self.fail_task.set(P::task());
        self.fail_countdown.store(nth, Relaxed);
        self.enable(Modes::INJECT);
    }

    /// Turns fault injection off, and says whether the chosen request has failed.
    pub(crate) fn stop_injecting(&self) -> bool {
        self.disable(Modes::INJECT);
        self.fail_countdown.swap(0, Relaxed) == 0
    }

    /// Counts one request at `point`, and fails if it is the chosen one.
    #[inline]
    pub(crate) fn inject(&self, point: FailPoint) -> Result<(), AllocError> {
        let chosen = self.has_any(Modes::INJECT)
            && self.fail_point.load(Relaxed) == point as u8
            && self.fail_task.get() == P::task()
            && self.fail_countdown.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1))
                == Ok(1);
        if chosen { Err(AllocError::OutOfMemory) } else { Ok(()) }
    }

    /// Passes an event to the platform, if tracing is on.
    #[inline]
    pub(crate) fn trace(&self, event: impl FnOnce() -> Event) {
        if self.has_any(Modes::TRACE) {
            crate::base::cold_path();
            P::trace(&event());
        }
    }
}
