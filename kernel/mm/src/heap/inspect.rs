//! The heap's audit, its look-ups, and explaining a free that is a mistake.

use core::alloc::Layout;
use core::fmt;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use super::classes::HAS_CLASSES;
use super::{AREA_PURPOSE, Allocation, Heap, Layers};
use crate::base::counted;
use crate::base::error::ensure_equal;
use crate::base::fault::Caller;
use crate::cache::ObjectCensus;
use crate::ext::debug::Quarantine;
use crate::medium::{MediumBlock, MediumStats};
use crate::page::FrameCensus;
use crate::slab::pool_at;
use crate::vmem::{AreaState, Vmem};
use crate::{AuditError, Fault, FaultKind, NodeId, PAGE_BYTES, Platform, Usage};

/// The result of a clean [`Heap::audit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// Where every frame is.
    pub frames: FrameCensus,
    /// Where every object is.
    pub objects: ObjectCensus,
    /// How many medium blocks are in use.
    pub medium_blocks: usize,
}

impl<P: Platform> Heap<P> {
    /// Walks every layer, and accounts for each frame and object. As with
    /// [the page audit](crate::page::PageAllocator::audit), no other CPU should allocate or free
    /// meanwhile.
    pub fn audit(&self) -> Result<Audit, AuditError> {
        let Layers { pages, caches, arenas, medium } = self.layers();
        let mut guard = pages.reclaimer().lock_to_inspect()?;
        if P::can_wait() {
            caches.destroy_pending(&mut guard);
        }
        // A freed block in quarantine would be counted as in use.
        caches.debug.empty_quarantines(Quarantine::MappedBlocks);
        let frames = pages.audit_locked(&guard)?;
        let objects = caches.audit_locked(&guard, frames.frames(Usage::Slab))?;
        let mapped = self.vmem().map_or(Ok(0), Vmem::audit)?;
        ensure_equal(
            (mapped, frames.frames(Usage::Vmalloc)),
            &["mapped", "tagged so"],
            "every vmalloc frame is mapped in an area",
        )?;
        ensure_equal(
            (arenas.audit()?, frames.frames(Usage::Arena)),
            &["in arenas", "tagged so"],
            "every arena frame is in an arena",
        )?;
        Ok(Audit { frames, objects, medium_blocks: medium.audit()? })
    }

    /// The node of the memory in use at `pointer`, which may be any layer's, vmalloc's included.
    pub fn node_of(&self, pointer: NonNull<u8>) -> Option<NodeId> {
        let (pages, address) = (self.pages(), pointer.addr().get());
        match self.vmem().filter(|vmem| vmem.contains(address)) {
            Some(vmem) => pages.node_at(pages.address_of(vmem.translate(address)?).addr()),
            None => pages.node_at(address),
        }
    }

    /// How much memory the medium blocks have.
    pub fn medium_stats(&self) -> MediumStats {
        self.layers().medium.stats()
    }

    /// The medium block, free or not, that has `address` in its contents or its header. It is not
    /// found if a header before it is damaged, or if the blocks around it keep changing.
    pub fn medium_block_at(&self, address: usize) -> Option<MediumBlock> {
        self.layers().medium.block_holding(address)
    }

    /// How many bytes of an allocation may be used: `ksize`. Under debugging it is what was asked
    /// for, since the rest is a red zone.
    ///
    /// # Safety
    ///
    /// `pointer` came from this heap, and has not been freed.
    pub unsafe fn usable_size(&self, pointer: NonNull<u8>) -> usize {
        match self.find(pointer) {
            // SAFETY: by the contract.
            Some(Allocation::Object(class)) => unsafe { class.usable_bytes(pointer) },
            Some(Allocation::Medium(shard)) => shard.usable_bytes(pointer),
            Some(Allocation::Pages(first)) => self.pages().frames_in_chain(first) * PAGE_BYTES,
            Some(
                Allocation::Guarded(_, bytes)
                | Allocation::Area(.., bytes)
                | Allocation::Checked(bytes),
            ) => bytes,
            None => 0,
        }
    }

    /// With debug assertions, checks that `pointer` could have been allocated with `layout`. If not, it
    /// reports the mistake and returns false. A pointer into a span is checked further when it is
    /// freed.
    pub(super) fn check_layout(&self, pointer: NonNull<u8>, layout: Layout) -> bool {
        if !cfg!(debug_assertions) {
            return true;
        }
        let Some(allocation) = self.find(pointer) else {
            self.report_bad_free(pointer.addr().get(), None);
            return false;
        };
        let pages = layout.size().max(1).div_ceil(PAGE_BYTES);
        let is_right_size = match allocation {
            Allocation::Object(class) if !class.check_in_use(pointer, None) => return false,
            Allocation::Object(class) => layout.size() <= class.bytes,
            Allocation::Guarded(class, bytes) => layout.size() <= class.bytes.max(bytes),
            Allocation::Checked(bytes) => layout.size() <= bytes,
            Allocation::Medium(shard) => !shard.has_other_size(pointer, layout),
            Allocation::Pages(first) => pages == self.pages().frames_in_chain(first),
            Allocation::Area(.., bytes) => pages == bytes / PAGE_BYTES,
        };
        let is_right = is_right_size
            && (self.is_right_kind_for(layout, &allocation) || self.has_misplaced.load(Relaxed));
        if !is_right {
            P::report(&Fault::new::<P>(FaultKind::WrongSize, pointer.addr().get(), None));
        }
        is_right
    }

    /// Reports a free of `address`, which starts none of the heap's allocations.
    #[cold]
    pub(super) fn report_bad_free(&self, address: usize, caller: Caller) {
        let mut fault = Fault::new::<P>(FaultKind::ForeignPointer, address, caller);
        let Some(Layers { pages, caches, .. }) = &self.state().layers else {
            return P::report(&fault);
        };
        let area = self.vmem().and_then(|vmem| vmem.area_at(address));
        if let Some(area) = area.filter(|area| area.purpose == AREA_PURPOSE) {
            fault.kind = match area.state {
                AreaState::Mapped => FaultKind::InteriorPointer,
                _ => FaultKind::DoubleFree,
            };
            (fault.address, fault.bytes) = (area.addresses.start, area.addresses.len());
            fault.offset = address.wrapping_sub(fault.address) as isize;
            P::report(&fault);
        } else if pages.frame_of(address as _).is_some() && pool_at(pages, address).is_none() {
            pages.refuse(address, &[Usage::Heap], caller);
        } else if HAS_CLASSES {
            caches.report_bad_free(address, None, caller);
        } else {
            P::report(&fault);
        }
    }
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} frames:", self.frames.total())?;
        let mut separator = "";
        for usage in Usage::all().filter(|&usage| self.frames.frames(usage) > 0) {
            write!(f, "{separator} {} {usage}", self.frames.frames(usage))?;
            separator = ",";
        }
        let ObjectCensus { caches, live, deferred, cached, free, internal, set_aside } =
            self.objects;
        let total = live + cached + free + internal + set_aside;
        write!(f, "\n{total} objects in {caches} caches: ")?;
        write!(
            f,
            "{live} in use, {cached} in magazines, {free} free in slabs, {internal} internal, {set_aside} set aside"
        )?;
        if deferred > 0 {
            write!(f, "; {deferred} of those in use wait for their readers")?;
        }
        if self.medium_blocks > 0 {
            write!(f, "; and {} in use", counted(self.medium_blocks, "medium block"))?;
        }
        Ok(())
    }
}
