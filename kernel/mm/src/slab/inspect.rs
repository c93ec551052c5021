//! Looking at a pool: statistics, finding objects, and the audit.

use core::ptr::NonNull;

use super::Pool;
use super::shelves::Shelf;
use crate::base::error::{ensure, ensure_equal};
use crate::frame::OwnerKind;
use crate::page::PageAllocator;
use crate::{AuditError, Frame, Name, Platform, Usage};

/// A set of slabs, which several merged caches may share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabStats {
    /// From one object to the next.
    pub stride_bytes: usize,
    /// The objects in a slab of the preferred size.
    pub objects_per_slab: usize,
    /// The frames in one.
    pub frames_per_slab: usize,
    /// How many different offsets slabs start their objects at.
    pub colours: usize,
    /// All the slabs.
    pub slabs: usize,
    /// Those with no object out.
    pub empty_slabs: usize,
    /// The frames of all the slabs.
    pub frames: usize,
    /// The objects they have room for.
    pub capacity: usize,
    /// The objects that are out: in use, or in magazines.
    pub taken: usize,
    /// The objects given up because their free list was corrupt.
    pub lost: usize,
}

/// One slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabInfo {
    /// The cache that owns it. Its aliases have objects here too.
    pub cache: Name,
    /// The objects it has room for.
    pub objects: usize,
    /// Those that are out: in use, or in magazines.
    pub taken: usize,
}

/// Where an address is in a slab.
pub(crate) struct Place {
    pub(crate) object: NonNull<u8>,
    pub(crate) offset: usize,
    pub(crate) index: usize,
    pub(crate) slab: Frame,
    pub(crate) slab_objects: usize,
    pub(crate) slab_in_use: usize,
}

/// The pool whose slab holds `address`. No lock keeps the frame from changing hands while it is
/// looked at, so the answer may be no pool at all: find it among the live ones before following it.
pub(crate) fn locate<P: Platform>(
    pages: &PageAllocator<P>,
    address: usize,
) -> Option<NonNull<Pool<P>>> {
    let owner = pages.frame_holding(address)?.owner();
    owner.get(OwnerKind::Pool).or(owner.get(OwnerKind::PermanentPool))
}

impl<P: Platform> Pool<P> {
    pub(crate) fn stats(&self) -> SlabStats {
        let (shelves, shape) = (self.shelves.lock(), &self.geometry.preferred);
        SlabStats {
            stride_bytes: self.geometry.stride,
            objects_per_slab: shape.objects,
            frames_per_slab: shape.frames,
            colours: shape.colours,
            slabs: shelves.all().map(|(_, list)| list.len()).sum(),
            empty_slabs: shelves.on(Shelf::EMPTY).len(),
            frames: shelves.frames,
            capacity: shelves.capacity,
            taken: shelves.in_use,
            lost: shelves.lost,
        }
    }

    /// The slab that holds `frame`, if it is this pool's.
    pub(crate) fn describe_slab(&self, frame: Frame) -> Option<SlabInfo> {
        let _shelves = self.shelves.lock();
        let slab = self.slab_around(self.pages.lookup(frame)?)?;
        Some(SlabInfo { cache: self.name, objects: slab.shape.objects, taken: slab.in_use })
    }

    /// Which of this pool's slots holds `address`. It takes no lock.
    pub(crate) fn place_of(&self, address: usize) -> Option<Place> {
        let slab = self.slab_holding(address)?;
        let (index, offset) = slab.index_of(address)?;
        let (slab_objects, slab_in_use) = (slab.shape.objects, slab.in_use);
        Some(Place {
            object: slab.object(index),
            offset,
            index,
            slab: slab.first.frame,
            slab_objects,
            slab_in_use,
        })
    }

    /// Whether the object at `place` is on its slab's free list.
    pub(crate) fn is_free(&self, place: &Place) -> bool {
        let (_shelves, mut found) = (self.shelves.lock(), false);
        let slab = self.slab_holding(place.object.addr().get());
        slab.map(|slab| slab.walk_free(|index| found |= index == place.index));
        found
    }

    /// Visits every object, free or not, with the pool locked.
    pub(crate) fn for_each_object(&self, mut visit: impl FnMut(NonNull<u8>)) {
        let shelves = self.shelves.lock();
        for node in shelves.all().flat_map(|(_, list)| list.nodes()) {
            // SAFETY: it is on our shelves, which are locked.
            unsafe { self.slab_at(node) }.objects().for_each(&mut visit);
        }
    }

    pub(crate) fn audit(&self) -> Result<SlabStats, AuditError> {
        self.audit_shelves().map(|()| self.stats()).map_err(|error| error.in_cache(self.name))
    }

    fn audit_shelves(&self) -> Result<(), AuditError> {
        let shelves = self.shelves.lock();
        let (mut frames, mut capacity, mut in_use) = (0, 0, 0);
        for (shelf, list) in shelves.all() {
            list.audit()?;
            for node in list.nodes() {
                // SAFETY: it is on our shelves, which are locked.
                let slab = unsafe { self.slab_at(node) };
                let mut own = self.pages.frames_of(slab.first);
                ensure(
                    slab.first.tag().usage() == Some(Usage::Slab),
                    "a shelved slab is tagged as one",
                )?;
                ensure(
                    own.all(|at| at.owner() == self.owner()),
                    "each frame of a slab names its pool",
                )?;
                ensure(Shelf::of(&slab) == shelf, "a slab is shelved by how full it is")?;
                let free = slab
                    .walk_free(|_| ())
                    .map_err(|_| AuditError::new("a free list's links are sound"))?;
                ensure_equal(
                    free + slab.in_use,
                    slab.shape.objects,
                    "each object of a slab is free or out",
                )?;
                (frames, capacity, in_use) = (
                    frames + slab.shape.frames,
                    capacity + slab.shape.objects,
                    in_use + slab.in_use,
                );
            }
        }
        ensure_equal(frames, shelves.frames, "a pool counts its frames")?;
        ensure_equal(capacity, shelves.capacity, "a pool counts its objects")?;
        ensure_equal(
            in_use,
            shelves.in_use + shelves.lost,
            "a pool counts the objects that are out",
        )
    }
}
