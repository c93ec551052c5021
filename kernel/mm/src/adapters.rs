//! Optional bridges to other crates, each behind the feature of the same name.

#[cfg(feature = "x86_64")]
mod x86 {
    use x86_64::PhysAddr;
    use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PageSize, PhysFrame};

    use crate::page::PageAllocator;
    use crate::{AllocFlags, Frame, PAGE_BYTES, Platform};

    const fn frames_in<S: PageSize>() -> usize {
        S::SIZE as usize / PAGE_BYTES
    }

    /// Frames of 4 KiB, 2 MiB and 1 GiB, so that `&mut HEAP.pages()` can be passed to `map_to`. An
    /// allocator whose frame numbers are [not physical](PageAllocator::has_physical_frames) gives none.
    // SAFETY: the frames are new and physical, and belong to the caller until it frees them.
    unsafe impl<P: Platform, S: PageSize> FrameAllocator<S> for &PageAllocator<P> {
        fn allocate_frame(&mut self) -> Option<PhysFrame<S>> {
            if !self.has_physical_frames() {
                P::out_of_memory(
                    &"a heap in a static array or from `Ram::at` has no physical frames: use `Ram::new`",
                );
                return None;
            }
            let frames = frames_in::<S>();
            let pages = self.alloc_contiguous(frames, frames, AllocFlags::ANY_CONTEXT).ok()?;
            Some(PhysFrame::containing_address(PhysAddr::new(pages.into_raw().address())))
        }
    }

    /// Any part of what was allocated may be freed, such as 4 KiB of a 2 MiB frame. A frame that the
    /// allocator does not manage is left alone, since `CleanUp` also passes the loader's page tables.
    impl<P: Platform, S: PageSize> FrameDeallocator<S> for &PageAllocator<P> {
        unsafe fn deallocate_frame(&mut self, frame: PhysFrame<S>) {
            let first = Frame::containing(frame.start_address().as_u64());
            if self.has_physical_frames() && self.frame_of(self.address_of(first)).is_some() {
                // SAFETY: the frame is unused, by the contract. A refusal has been reported already.
                _ = unsafe { self.free_part(first, frames_in::<S>()) };
            }
        }
    }
}

#[cfg(feature = "bootloader_api")]
mod bootloader {
    use bootloader_api::BootInfo;
    use bootloader_api::info::{MemoryRegion, MemoryRegionKind};

    use crate::memmap::{MapError, Ram, Region, Regions};

    impl From<&MemoryRegion> for Region {
        fn from(region: &MemoryRegion) -> Self {
            match region.kind {
                MemoryRegionKind::Usable => Self::usable(region.start..region.end),
                _ => Self::reserved(region.start..region.end),
            }
        }
    }

    impl Ram<()> {
        /// The usable memory that the bootloader reports, at the offset where it was mapped.
        pub fn from_boot_info(boot: &BootInfo) -> Result<Ram<impl Regions + '_>, MapError> {
            let offset = boot.physical_memory_offset.into_option().ok_or(MapError::NotMapped)?;
            Ok(Ram::new(|| boot.memory_regions.iter().map(Region::from))?
                .mapped_at(offset as usize))
        }
    }
}
