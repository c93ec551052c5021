//! What is left of this module when the feature `vmalloc` is off. The heap then has no [`Vmem`], so a
//! large request needs consecutive frames.
#![expect(clippy::missing_safety_doc, reason = "the contracts are those of the real functions")]

mod area;
mod mapper;
mod ranges;

use core::alloc::Layout;
use core::convert::Infallible;
use core::marker::PhantomData;
use core::ptr::NonNull;

pub use area::{AreaInfo, AreaState};
pub use mapper::Mapper;
pub use ranges::{Node, RangeAllocator, RangeError, Span};

use crate::page::{InitError, PageAllocator};
use crate::slab::Pool;
use crate::{AllocError, AllocFlags, AuditError, Frame, Platform};

pub(crate) type Area = ();

/// vmalloc. No value of this type can be made without the feature `vmalloc`.
pub struct Vmem<P>(Infallible, PhantomData<fn() -> P>);

impl<P: Platform> Vmem<P> {
    pub(crate) unsafe fn new(
        _: &PageAllocator<P>,
        _: &dyn Mapper,
    ) -> Result<&'static Self, InitError> {
        Err(InitError::NoMapper)
    }

    pub(crate) fn map_area(
        &self,
        _: Layout,
        _: &str,
        _: AllocFlags,
    ) -> Result<(Span<Area>, NonNull<u8>), AllocError> {
        match self.0 {}
    }

    pub(crate) unsafe fn resize(&self, _: Span<Area>, _: usize, _: AllocFlags) -> bool {
        match self.0 {}
    }

    pub(crate) unsafe fn free_area(&self, _: Span<Area>) {
        match self.0 {}
    }

    pub(crate) fn node_pool(&self) -> &Pool<P> {
        match self.0 {}
    }

    pub(crate) fn contains(&self, _: usize) -> bool {
        match self.0 {}
    }

    pub(crate) fn find(&self, _: usize) -> Option<(Span<Area>, AreaInfo)> {
        match self.0 {}
    }

    pub(crate) fn area_at(&self, _: usize) -> Option<AreaInfo> {
        match self.0 {}
    }

    pub(crate) fn translate(&self, _: usize) -> Option<Frame> {
        match self.0 {}
    }

    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        match self.0 {}
    }
}
