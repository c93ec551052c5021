//! The heap's use of vmalloc.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::kmalloc::Found;
use crate::cache::Caches;
use crate::vmem::{Area, Span, Vmem};
use crate::{AllocError, AllocFlags, Platform};

const PURPOSE: &str = "heap";

pub(super) trait Areas<P: Platform>: Sync {
    fn alloc(&self, layout: Layout, flags: AllocFlags) -> Result<NonNull<u8>, AllocError>;

    /// The heap's allocation at `address`, if there is one in vmalloc's window.
    fn find(&self, caches: &Caches<P>, address: usize) -> Option<Found<P>>;

    /// # Safety
    ///
    /// The area is the caller's, and is not used again.
    unsafe fn free(&self, area: Span<Area>);
}

impl<P: Platform> Areas<P> for Vmem<P> {
    fn alloc(&self, layout: Layout, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.map_area(layout, PURPOSE, flags).map(|(_, start)| start)
    }

    fn find(&self, caches: &Caches<P>, address: usize) -> Option<Found<P>> {
        match self.contains(address).then(|| self.mapped_area(address))? {
            Some((span, area)) if area.purpose == PURPOSE => {
                Some(Found::Area(span, area.addresses.len()))
            }
            _ => caches.guarded_owner(address).map(|(class, bytes)| Found::Guarded(class, bytes)),
        }
    }

    unsafe fn free(&self, area: Span<Area>) {
        // SAFETY: the same contract.
        unsafe { self.free_area(area) }
    }
}
