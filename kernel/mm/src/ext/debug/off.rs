//! What the core calls when the feature `debug` is off. No cache has any checks.
#![expect(clippy::missing_safety_doc, reason = "the contracts are those of the real functions")]

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;

use crate::base::fault::Caller;
use crate::cache::{CacheRef, CacheSpec, Caches, CreateError, Request};
use crate::frame::FrameRef;
use crate::heap::{Allocation, Heap};
use crate::page::{InitError, PageAllocator};
use crate::slab::{Pool, SlotLayout};
use crate::vmem::Vmem;
use crate::{AllocError, AllocFlags, Fault, Frame, Name, Platform, Site, Usage};

pub(crate) const IS_BUILT: bool = false;

pub(crate) mod backtrace {
    pub(crate) unsafe fn capture(_: &mut [usize]) {}
}

/// Choosing debugging checks. There are none without the feature `debug`.
pub mod api {
    pub use super::{DebugFlags, DebugRules};
}

/// The checks for one cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DebugFlags(());

impl DebugFlags {
    /// No checks.
    pub const fn empty() -> Self {
        Self(())
    }
}

/// Which caches get which checks.
#[derive(Clone, Copy, Debug, Default)]
pub struct DebugRules(());

impl DebugRules {
    /// No debugging.
    pub const NONE: Self = Self(());

    pub(crate) fn checks_blocks(&self) -> bool {
        false
    }

    pub(crate) fn names_classes(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Checks;

impl Checks {
    pub(crate) const NONE: Self = Self;

    pub(crate) fn flags(&self) -> DebugFlags {
        DebugFlags::empty()
    }

    pub(crate) fn is_enabled(&self) -> bool {
        false
    }

    pub(crate) fn uses_guard_pages(&self) -> bool {
        false
    }

    pub(crate) fn slot_layout(&self) -> Option<SlotLayout> {
        None
    }

    pub(crate) unsafe fn init_slab(&self, _: impl Iterator) {}

    #[expect(clippy::extra_unused_type_parameters, reason = "the real function reports through it")]
    pub(crate) unsafe fn verify_slab<P: Platform>(&self, _: Name, _: impl Iterator) -> bool {
        true
    }

    pub(crate) unsafe fn verify_free<C>(&self, _: C, _: NonNull<u8>, _: Caller) -> bool {
        true
    }

    pub(crate) unsafe fn on_alloc<C>(&self, _: C, _: NonNull<u8>, _: Request) {}

    pub(crate) unsafe fn on_free<C>(&self, _: C, _: NonNull<u8>, _: Caller) -> bool {
        true
    }

    #[cfg(feature = "deferred")]
    pub(crate) fn on_defer<C>(&self, _: C, _: NonNull<u8>) -> bool {
        true
    }

    pub(crate) unsafe fn on_destruct(&self, _: NonNull<u8>) {}

    pub(crate) unsafe fn requested_bytes(&self, _: NonNull<u8>) -> Option<usize> {
        None
    }

    pub(crate) unsafe fn resize(&self, _: NonNull<u8>, _: usize) -> bool {
        true
    }

    pub(crate) unsafe fn record_of(&self, _: NonNull<u8>) -> (bool, Option<Site>) {
        (false, None)
    }

    pub(crate) unsafe fn annotate(&self, _: NonNull<u8>, _: &mut Fault) {}

    #[cfg(feature = "moving")]
    pub(crate) unsafe fn copy_history(&self, _: NonNull<u8>, _: NonNull<u8>) {}
}

pub(crate) enum Quarantine {
    ContiguousBlocks,
    MappedBlocks,
    GuardedObjects,
}

pub(crate) struct DebugState<P>(PhantomData<fn() -> P>);

impl<P: Platform> DebugState<P> {
    pub(crate) fn new(
        _: &PageAllocator<P>,
        _: Option<&Vmem<P>>,
        _: DebugRules,
    ) -> Result<&'static Self, InitError> {
        Ok(&Self(PhantomData))
    }

    pub(crate) fn checks_for(
        &self,
        _: Name,
        _: &CacheSpec,
        _: usize,
    ) -> Result<Checks, CreateError> {
        Ok(Checks)
    }

    pub(crate) fn pool(&self) -> Option<&Pool<P>> {
        None
    }

    pub(crate) fn alloc_guarded(
        &self,
        _: Option<CacheRef<'_, P>>,
        _: AllocFlags,
        _: Request,
    ) -> Result<NonNull<u8>, AllocError> {
        Err(AllocError::BadFlags)
    }

    pub(crate) fn find(&self, _: usize) -> Option<Allocation<P>> {
        None
    }

    pub(crate) fn empty_quarantines(&self, _: Quarantine) {}

    pub(crate) fn explain_bad_free(&self, _: &mut Fault) {}
}

impl<P: Platform> Caches<P> {
    pub(crate) unsafe fn free_recorded(&self, _: Option<CacheRef<P>>, _: NonNull<u8>, _: Caller) {}
}

impl<P: Platform> Heap<P> {
    pub(crate) fn alloc_debugged<C>(
        &self,
        _: C,
        _: Layout,
        _: AllocFlags,
        _: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        Err(AllocError::BadFlags)
    }
}

pub(crate) struct PageDebug<P>(PhantomData<fn() -> P>);

impl<P> PageDebug<P> {
    pub(crate) const fn new() -> Self {
        Self(PhantomData)
    }
}

impl<P: Platform> PageAllocator<P> {
    pub(crate) unsafe fn poison(&self, _: Range<Frame>) {}

    pub(crate) unsafe fn check_poison(&self, _: FrameRef) -> bool {
        true
    }

    pub(crate) fn track_alloc(&self, _: Range<Frame>, _: Usage) {}

    pub(crate) fn track_free(&self, _: Range<Frame>, _: Usage) {}

    #[cfg(feature = "compaction")]
    pub(crate) fn track_move(&self, _: Frame, _: Frame) {}

    #[cfg(feature = "vmalloc")]
    pub(crate) fn track_area_alloc(&self, _: Range<usize>, _: Caller) {}

    #[cfg(feature = "vmalloc")]
    pub(crate) fn track_area_free(&self, _: Range<usize>) {}
}
