//! Looking at a pool without changing it: statistics, look-ups, reports, tracing and the audit.

use core::iter::Sum;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::Acquire;
use core::sync::atomic::fence;

use super::Pool;
use super::freelist::{CorruptLink, Slab};
use super::lists::Fullness;
use crate::base::error::{FOUND_AND_COUNTED, ensure, ensure_equal};
use crate::base::list::List;
use crate::base::marked;
use crate::frame::{Descriptor, OwnerKind};
use crate::page::PageAllocator;
use crate::{AuditError, CacheStep, Event, Fault, FaultKind, Frame, Name, NodeId, Platform, Usage};

/// A set of slabs, which several merged caches may share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabStats {
    /// The distance from one object to the next.
    pub stride_bytes: usize,
    /// The objects in a slab of the preferred size.
    pub objects_per_slab: usize,
    /// The frames in a slab of the preferred size. A cache's first slabs may be smaller.
    pub frames_per_slab: usize,
    /// How many different offsets the slabs start their objects at.
    pub colours: usize,
    /// The number of slabs.
    pub slabs: usize,
    /// The slabs whose objects are all free.
    pub empty_slabs: usize,
    /// The frames of all the slabs.
    pub frames: usize,
    /// The objects that the slabs have room for.
    pub capacity: usize,
    /// The objects that have been taken from the slabs, and are in use or in magazines.
    pub taken: usize,
    /// The objects that were given up because their free list was corrupt.
    pub lost: usize,
}

/// Adds up the nodes of one pool.
impl Sum for SlabStats {
    fn sum<I: Iterator<Item = Self>>(nodes: I) -> Self {
        nodes.fold(Self::default(), |all, one| Self {
            slabs: all.slabs + one.slabs,
            empty_slabs: all.empty_slabs + one.empty_slabs,
            frames: all.frames + one.frames,
            capacity: all.capacity + one.capacity,
            taken: all.taken + one.taken,
            lost: all.lost + one.lost,
            ..one
        })
    }
}

/// One slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabInfo {
    /// The cache that owns it. Caches that are merged with that one have objects here too.
    pub cache: Name,
    /// The objects that it has room for.
    pub objects: usize,
    /// Those of them that are in use or in magazines.
    pub taken: usize,
}

/// Where a slab's objects lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabLayout {
    /// The address of the object with index 0.
    pub first_object: usize,
    /// The distance from one object to the next.
    pub stride_bytes: usize,
    /// How many objects at the end have never been handed out. They are free, but on no list.
    pub unused: usize,
}

/// Where an address is in a slab.
pub(crate) struct Position {
    /// The start of the slot that holds the address.
    pub(crate) object: NonNull<u8>,
    /// How far into the slot the address is.
    pub(crate) offset: usize,
    pub(crate) index: usize,
    /// The first frame of the slab.
    pub(crate) slab: Frame,
    pub(crate) slab_objects: usize,
    pub(crate) slab_in_use: usize,
}

/// The pool whose slab holds `address`. This takes no lock, so the caller may use the pool only if
/// it is preventing caches from being destroyed.
pub(crate) fn pool_at<P: Platform>(
    pages: &PageAllocator<P>,
    address: usize,
) -> Option<NonNull<Pool<P>>> {
    let owner = pages.frame_holding(address)?.owner();
    // The pool may have been made a moment ago, on another CPU.
    fence(Acquire);
    owner.get(OwnerKind::Pool).or(owner.get(OwnerKind::PermanentPool))
}

fn position_in(slab: &Slab, address: usize) -> Option<Position> {
    let (index, offset) = slab.index_of(address)?;
    let (object, slab_objects, slab_in_use) = (slab.object(index), slab.shape.objects, slab.in_use);
    Some(Position { object, offset, index, slab: slab.first.frame, slab_objects, slab_in_use })
}

impl<P: Platform> Pool<P> {
    pub(crate) fn stats(&self) -> SlabStats {
        self.node_ids().map(|node| self.stats_on(node)).sum()
    }

    pub(crate) fn stats_on(&self, node: NodeId) -> SlabStats {
        let (mut lists, shape) = (self.lock(node), &self.geometry.preferred);
        SlabStats {
            stride_bytes: self.geometry.stride,
            objects_per_slab: shape.objects,
            frames_per_slab: shape.frames,
            colours: shape.colours,
            slabs: Fullness::all().map(|list| lists.get(list).len()).sum(),
            empty_slabs: lists.get(Fullness::EMPTY).len(),
            frames: lists.frames,
            capacity: lists.capacity,
            taken: lists.in_use,
            lost: lists.lost,
        }
    }

    /// The slab that holds `frame`, if it is this pool's.
    pub(crate) fn slab_info(&self, frame: Frame) -> Option<SlabInfo> {
        let (_lists, slab) = self.lock_slab(self.pages.lookup(frame)?)?;
        Some(SlabInfo { cache: self.name, objects: slab.shape.objects, taken: slab.in_use })
    }

    /// Calls `visit` with each index on the free list of the slab that holds `frame`, as far as the
    /// links are valid.
    pub(crate) fn walk_free_list(
        &self,
        frame: Frame,
        visit: impl FnMut(usize),
    ) -> Option<SlabLayout> {
        let (_lists, slab) = self.lock_slab(self.pages.lookup(frame)?)?;
        let unused = slab.walk_list(visit).map_or(0, |(_, unused)| unused);
        let (first_object, stride_bytes) = (slab.object(0).addr().get(), self.geometry.stride);
        Some(SlabLayout { first_object, stride_bytes, unused })
    }

    /// The slot of this pool that holds `address`. It takes no lock, so unless the caller owns one
    /// of the slab's objects, the slab may have been released by the time that this returns.
    pub(crate) fn position_of(&self, address: usize) -> Option<Position> {
        position_in(&self.slab_around(self.pages.frame_holding(address)?)?, address)
    }

    /// Calls `look` with the slot that holds `address`, and whether that is on the free list. The
    /// slab cannot be released during the call.
    pub(crate) fn with_slot<R>(
        &self,
        address: usize,
        look: impl FnOnce(Position, bool) -> R,
    ) -> Option<R> {
        let (_lists, slab) = self.lock_slab(self.pages.frame_holding(address)?)?;
        let position = position_in(&slab, address)?;
        let is_free = slab.is_free(position.index);
        Some(look(position, is_free))
    }

    /// Whether `object` is in one of this pool's slabs, and is not the last that was returned to it.
    pub(crate) fn may_be_in_use(&self, object: NonNull<u8>) -> bool {
        let address = object.addr().get();
        let locked = self.pages.frame_holding(address).and_then(|at| self.lock_slab(at));
        locked.is_some_and(|(_lists, slab)| {
            slab.index_of(address).is_some_and(|(index, _)| !slab.was_just_freed(index))
        })
    }

    /// Reports a mistake about `object`, whose slab the caller has locked.
    #[cold]
    pub(super) fn report(&self, kind: FaultKind, object: NonNull<u8>, offset: usize) {
        let mut fault = Fault::new::<P>(kind, object.addr().get(), None);
        (fault.cache, fault.bytes, fault.offset) =
            (Some(self.name), self.geometry.stride, offset as isize);
        // SAFETY: it starts one of this pool's slots, and the lock keeps the slab there.
        unsafe {
            fault.dump(0, slice::from_raw_parts(object.as_ptr(), self.geometry.stride));
            self.checks.annotate(object, &mut fault);
        }
        P::report(&fault);
    }

    /// Passes `step` to the platform, if tracing is on.
    #[inline]
    pub(crate) fn trace(&self, step: CacheStep) {
        self.pages.trace(|| Event::Cache { cache: self.name, step });
    }

    /// Tells the platform which objects the next step is about, if tracing is on.
    #[inline]
    pub(crate) fn trace_members(&self, objects: &[NonNull<u8>]) {
        if self.pages.is_tracing() {
            crate::base::cold_path();
            objects.iter().for_each(|it| self.trace(CacheStep::Member { object: it.addr().get() }));
        }
    }

    /// Checks every slab, and the totals of every node.
    pub(crate) fn audit(&self) -> Result<SlabStats, AuditError> {
        let nodes = self.node_ids().map(|node| self.audit_node(node));
        nodes.sum::<Result<_, _>>().map_err(|error| error.in_cache(self.name))
    }

    fn audit_node(&self, node: NodeId) -> Result<SlabStats, AuditError> {
        let (mut frames, mut capacity, mut taken) = (0, 0, 0);
        for fullness in Fullness::all() {
            let audit = |list: &List<Descriptor>, first| {
                // SAFETY: the slab is on this pool's lists, which are locked.
                let slab = unsafe { self.load_slab(first) };
                let checked = list
                    .audit_node(&slab.first)
                    .and_then(|()| self.audit_slab(&slab, node, fullness));
                frames += slab.shape.frames;
                capacity += slab.shape.objects;
                taken += slab.in_use;
                checked.map_err(|error| error.at_frame(slab.first.frame))
            };
            let slabs = marked::walk(self.lists(node), move |lists| lists.get(fullness), audit)
                .try_fold(0, |slabs, checked| checked.map(|()| slabs + 1))?;
            self.lock(node).get(fullness).audit_len(slabs)?;
        }
        let stats = self.stats_on(node);
        let agree = |found, counted, rule| ensure_equal((found, counted), FOUND_AND_COUNTED, rule);
        agree(frames, stats.frames, "a pool counts its frames")?;
        agree(capacity, stats.capacity, "a pool counts its objects")?;
        agree(taken, stats.taken + stats.lost, "a pool counts the objects that are out")?;
        let is_hint_right = self.may_have_free(node) || taken == capacity;
        ensure(is_hint_right, "a node with free objects is not skipped").map(|()| stats)
    }

    fn audit_slab(&self, slab: &Slab, node: NodeId, list: Fullness) -> Result<(), AuditError> {
        ensure(slab.first.tag().usage() == Some(Usage::Slab), "a listed slab is tagged as one")?;
        let is_owned = self.pages.frames_of(slab.first).all(|at| at.owner() == self.as_owner());
        ensure(is_owned, "each frame of a slab names its pool")?;
        ensure(slab.first.node_id() == node, "a slab is on its own node's lists")?;
        ensure(Fullness::of(slab) == list, "a slab is listed by how full it is")?;
        let (listed, unused) = slab.walk_list(|_| ()).map_err(|CorruptLink(object)| {
            AuditError::new("a free list's links are sound").at_address(object.addr().get())
        })?;
        ensure_equal(
            (listed + unused + slab.in_use, slab.shape.objects),
            &["free or out", "in the slab"],
            "each object of a slab is free or out",
        )
    }
}
