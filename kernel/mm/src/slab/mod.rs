//! The slab layer: runs of pages that are cut into objects of one size.
//!
//! The page allocator cannot hand out less than 4 KiB, and most kernel objects are far smaller.
//! A *slab* is a run of frames that is divided into equal slots. Any free slot can serve any
//! request, so there is nothing to search for, split or merge. A [`Pool`] is all the slabs of one
//! object size: Linux keeps the same data in `kmem_cache_node`, and FreeBSD calls it a keg.
//!
//! ```text
//! Pool
//!  '- for each node, under that node's lock:
//!       empty            slab
//!       under 1/4 full   slab - slab
//!       under 2/4 full
//!       under 3/4 full   slab - slab - slab    <- allocation takes from the fullest list
//!       under 4/4 full                            that has a slab with a free object
//!       full             slab - slab
//!                         |
//!    first frame's        v                       the slab's frames
//!    descriptor      [ owner: this pool   ]      +--------+--------+--------+--------+
//!                    [ in_use: 2          ]      | in use | next 3 | in use |  end   |
//!                    [ free_list: 1 ------]----------------^
//! ```
//!
//! To this layer, an object is *in use* from when it is taken from its slab until it is returned.
//! That includes the time that it spends free in a magazine.
//!
//! As in Linux's SLUB, a slab has no header. Its counts are in the descriptor of its first frame,
//! and its [free list](freelist) is in its free objects. The frames therefore hold only objects,
//! and an object's address leads to its slab and its pool in constant time. A header inside the
//! slab, as in Bonwick's design, would cost a whole slot of a large or strictly aligned object,
//! and an overflow could damage it.
//!
//! Unlike in SLUB, no slab belongs to a CPU. The [magazine layer](crate::magazine) above takes and
//! returns objects in batches, so one lock for each node is enough, and any CPU can free any
//! object. A slab is always on the lists of the node whose memory it is.
//!
//! Frames are allocated and freed with that lock released, because the page allocator may reclaim
//! memory from this same pool.

mod freelist;
mod geometry;
mod inspect;
mod lists;
mod marks;

use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use freelist::CorruptLink;
pub(crate) use freelist::Slab;
pub(crate) use geometry::{Geometry, SlotLayout};
pub(crate) use inspect::pool_at;
pub use inspect::{SlabInfo, SlabLayout, SlabStats};
pub(crate) use lists::{Fullness, SlabLists};

use crate::base::list::List;
use crate::base::sync::{Locked, SpinLock};
use crate::ext::debug::Checks;
use crate::frame::{Descriptor, FrameRef, Owner, OwnerKind, Tag};
use crate::page::PageAllocator;
use crate::{
    AllocError, AllocFlags, CacheStep, FailPoint, Fault, FaultKind, Name, NodeId, PAGE_BYTES,
    Platform, Usage,
};

/// Each node keeps one empty slab of up to this many frames. Otherwise a caller that allocates and
/// frees one object, when the other slabs are full, would make and release a slab every time.
const MAX_KEPT_FRAMES: usize = 8;

/// If all of memory would hold fewer slabs of the preferred size than this, the pool makes the
/// smallest slabs that hold an object.
const MIN_SLABS_IN_MEMORY: usize = 16;

/// What a pool is used for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It holds the allocators' own data, and has no cache above it.
    Internal,
    /// It belongs to a cache that can be destroyed.
    Cache,
    /// It belongs to one of the heap's size classes, which are never destroyed.
    SizeClass,
}

/// The slabs that one pool has on one node. The alignment keeps nodes from sharing a cache line.
#[repr(align(64))]
pub(crate) struct NodeSlabs<P> {
    lists: SpinLock<SlabLists, P>,
    /// False if the last search of the lists found no free object, and none has been added since.
    /// It is written under the lock and read without it.
    may_have_free: AtomicBool,
}

/// All the slabs of one object size. It must not move once it has a slab, because the slab's
/// descriptors point at it.
#[repr(align(8))]
pub(crate) struct Pool<P: Platform> {
    pub(crate) name: Name,
    pub(crate) geometry: Geometry,
    pub(crate) role: Role,
    /// The zone and the mobility of the slabs.
    pub(crate) memory: AllocFlags,
    pub(crate) pages: &'static PageAllocator<P>,
    /// The red zones, poison and tracking that the objects have, if any.
    pub(crate) checks: Checks,
    /// The key that the free lists' links are encoded with.
    secret: u64,
    /// The frames of all the slabs, on all nodes.
    frames: AtomicUsize,
    nodes: &'static [NodeSlabs<P>],
}

impl<P: Platform> Pool<P> {
    /// An empty pool of unmovable memory from any zone, with no checks.
    ///
    /// # Safety
    ///
    /// `nodes` is unused memory with room for one value for each node, and outlives the pool.
    pub(crate) unsafe fn new(
        pages: &'static PageAllocator<P>,
        name: Name,
        geometry: Geometry,
        role: Role,
        nodes: NonNull<NodeSlabs<P>>,
    ) -> Self {
        // SAFETY: by the contract there is room for each value, and all are written before use.
        let nodes = unsafe {
            for index in 0..pages.node_count() {
                let lists = SpinLock::new(SlabLists::default());
                nodes.add(index).write(NodeSlabs { lists, may_have_free: AtomicBool::new(false) });
            }
            slice::from_raw_parts(nodes.as_ptr(), pages.node_count())
        };
        let (memory, secret, frames) = (AllocFlags::KERNEL, P::entropy(), AtomicUsize::new(0));
        Self { name, geometry, role, memory, pages, checks: Checks::NONE, secret, frames, nodes }
    }

    /// A pool for the allocators' own data, which is never destroyed.
    pub(crate) fn internal(
        pages: &'static PageAllocator<P>,
        name: Name,
        bytes: usize,
        align: usize,
    ) -> Result<Self, AllocError> {
        let geometry = Geometry::new(bytes, align).ok_or(AllocError::BadSize)?;
        let nodes = pages.permanent_array(pages.node_count())?;
        // SAFETY: the array is new, and is never freed.
        Ok(unsafe { Self::new(pages, name, geometry, Role::Internal, nodes) })
    }

    /// Allocates one object of an internal pool, from the nearest node that has a free object or
    /// room for a slab.
    pub(crate) fn alloc(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.pages.inject(FailPoint::Slab)?;
        for node in self.pages.allowed_nodes(flags) {
            if let Some(object) = self.may_have_free(node).then(|| self.alloc_on(node)).flatten() {
                return Ok(object);
            }
            if self.can_grow_on(node, flags) {
                return self.grow(flags.on_node(node));
            }
        }
        self.grow(flags)
    }

    /// Whether the slabs on `node` may have a free object. It takes no lock.
    #[inline]
    pub(crate) fn may_have_free(&self, node: NodeId) -> bool {
        self.nodes[node.index()].may_have_free.load(Relaxed)
    }

    /// Whether `node` has enough free frames for a new slab without reclaim. It takes no lock.
    #[inline]
    pub(crate) fn can_grow_on(&self, node: NodeId, flags: AllocFlags) -> bool {
        self.pages.node_has_room(node, self.geometry.smallest.frames, flags.context() | self.memory)
    }

    /// Takes one object from the slabs that are on `node` already.
    pub(crate) fn alloc_on(&self, node: NodeId) -> Option<NonNull<u8>> {
        let mut one = [MaybeUninit::uninit()];
        // SAFETY: `alloc_batch` has written as many elements as it says.
        (self.alloc_batch(node, &mut one) == 1).then(|| unsafe { one[0].assume_init() })
    }

    /// Fills the start of `out` from the slabs that are on `node` already, the fullest first.
    /// Returns how many objects it wrote.
    pub(crate) fn alloc_batch(&self, node: NodeId, out: &mut [MaybeUninit<NonNull<u8>>]) -> usize {
        let (mut lists, mut filled) = (self.lock(node), 0);
        while filled < out.len() {
            let Some(first) = lists.fullest_with_room() else {
                self.nodes[node.index()].may_have_free.store(false, Relaxed);
                break;
            };
            // SAFETY: the slab is on this pool's lists, which are locked.
            let mut slab = unsafe { self.load_slab(first) };
            let (old_list, filled_before) = (Fullness::of(&slab), filled);
            while filled < out.len() && !slab.is_full() {
                match slab.pop() {
                    Ok(object) => {
                        out[filled].write(object);
                        filled += 1;
                    }
                    Err(CorruptLink(object)) => {
                        lists.lost += slab.abandon_free_list();
                        let offset = self.geometry.link_offset;
                        self.report(FaultKind::CorruptFreePointer, object, offset);
                    }
                }
            }
            // SAFETY: the slab was found on that list.
            unsafe { lists.update(&slab, old_list) };
            let (frame, objects) = (slab.first.frame, filled - filled_before);
            self.trace(CacheStep::SlabTake { frame, objects });
        }
        lists.in_use += filled;
        filled
    }

    /// Makes a new slab and returns its first object. The caller holds no lock, unless `flags` have
    /// `NO_RETRY`.
    ///
    /// The object is taken before the slab goes on a list, so that other CPUs cannot use the whole
    /// slab up first.
    pub(crate) fn grow(&self, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.trace(CacheStep::SlabsFull);
        if flags.contains(AllocFlags::NO_SLAB_IF_PACKING) && self.pages.should_pack() {
            return Err(AllocError::OutOfMemory);
        }
        let flags = flags.context() | self.memory;
        let (preferred, smallest) = (self.geometry.preferred.frames, self.geometry.smallest.frames);
        // A large slab wastes less once it is full, but many caches would never fill one. So a pool
        // starts with small slabs. A large slab is requested without reclaim and only on the wanted
        // node. If that fails, the smallest slab is requested with the caller's own flags.
        let try_preferred = preferred != smallest
            && preferred <= self.frames.load(Relaxed)
            && preferred <= self.pages.managed_frames() / MIN_SLABS_IN_MEMORY;
        let no_retry = flags | AllocFlags::NO_RETRY | AllocFlags::THIS_NODE;
        let large =
            try_preferred.then(|| self.pages.alloc_extent(preferred, no_retry, Usage::Slab).ok());
        let frames = large
            .flatten()
            .map_or_else(|| self.pages.alloc_extent(smallest, flags, Usage::Slab), Ok);
        let first = match frames {
            Ok(first) => first,
            // Reclaim freed no frame, but it may have emptied magazines into this pool's slabs.
            Err(error) => {
                let mut nodes = self.pages.allowed_nodes(flags);
                return nodes.find_map(|node| self.alloc_on(node)).ok_or(error);
            }
        };

        // SAFETY: the frames are new and on no list, so the slab and its objects are ours.
        let mut slab = unsafe {
            let mut slab = self.load_slab(first.descriptor_ptr());
            slab.format();
            self.checks.init_slab(slab.objects());
            if self.marks_free_objects() {
                slab.objects().for_each(|object| self.mark_free(object));
            }
            slab
        };
        let (frame, frames, objects) = (first.frame, slab.shape.frames, slab.shape.objects);
        let (first_object, stride) = (slab.object(0).addr().get(), self.geometry.stride);
        self.trace(CacheStep::Layout { first_object, stride });
        self.trace(CacheStep::NewSlab { frame, frames, objects });
        self.trace(CacheStep::SlabTake { frame, objects: 1 });
        let object = slab.pop().map_err(|_| AllocError::OutOfMemory);

        self.count_frames(frames);
        let mut lists = self.lock(first.node_id());
        self.set_owner(first, self.as_owner());
        // SAFETY: the slab is on no list yet.
        unsafe { lists.add(&slab) };
        self.nodes[first.node_id().index()].may_have_free.store(true, Relaxed);
        object
    }

    /// Returns one object to its slab.
    ///
    /// # Safety
    ///
    /// As for [`free_batch`](Self::free_batch).
    pub(crate) unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the contract is the same.
        unsafe { self.free_batch(&[object]) };
    }

    /// Returns objects to their slabs, on whichever nodes those are, and releases the slabs that
    /// become empty. A pointer that cannot be an object in use is reported and skipped. Returns how
    /// many objects were accepted.
    ///
    /// # Safety
    ///
    /// Each is an object of this pool that the caller owns and does not use again.
    pub(crate) unsafe fn free_batch(&self, mut objects: &[NonNull<u8>]) -> usize {
        let (mut accepted, mut emptied) = (0, List::new());
        let mut locked: Option<(NodeId, Locked<'_, SlabLists, P>)> = None;
        while let Some(address) = objects.first().map(|object| object.addr().get()) {
            // The lock is kept for as long as consecutive objects are on the same node.
            let at = self.pages.frame_holding(address);
            let node = at.map_or(NodeId::FIRST, |at| at.node_id());
            drop(locked.take_if(|(held, _)| *held != node));
            let (_, lists) = locked.get_or_insert_with(|| (node, self.lock(node)));
            let slab = at.and_then(|at| self.slab_around(at));
            let Some(mut slab) = slab.filter(|slab| slab.index_of(address).is_some()) else {
                let fault = Fault::new::<P>(FaultKind::ForeignPointer, address, None);
                P::report(&Fault { freed_to: Some(self.name), ..fault });
                objects = &objects[1..];
                continue;
            };

            // Consecutive objects are often in the same slab, which is then looked up only once.
            let (old_list, in_use_before, batch) = (Fullness::of(&slab), slab.in_use, objects);
            while let [object, rest @ ..] = objects {
                let Some((index, offset)) = slab.index_of(object.addr().get()) else { break };
                let pushed =
                    if offset == 0 { slab.push(index) } else { Err(FaultKind::InteriorPointer) };
                pushed.unwrap_or_else(|kind| self.report(kind, slab.object(index), offset));
                objects = rest;
            }
            let freed = in_use_before - slab.in_use;
            self.trace_members(&batch[..freed]);
            self.trace(CacheStep::SlabGive { frame: slab.first.frame, objects: freed });
            (accepted, lists.in_use) = (accepted + freed, lists.in_use - freed);
            self.nodes[node.index()].may_have_free.store(true, Relaxed);

            // SAFETY: the slab was found on that list.
            unsafe { lists.update(&slab, old_list) };
            let has_spare = lists.get(Fullness::EMPTY).len() > 1;
            if slab.in_use == 0 && (has_spare || slab.shape.frames > MAX_KEPT_FRAMES) {
                // SAFETY: `update` has just saved the slab.
                unsafe { self.unlink(lists, &slab, &mut emptied) };
            }
        }
        drop(locked);
        self.release_slabs(emptied);
        accepted
    }

    /// Releases every empty slab.
    pub(crate) fn shrink(&self) {
        self.node_ids().for_each(|node| self.release_list(node, Fullness::EMPTY));
    }

    /// Releases every slab, whatever is in it.
    ///
    /// # Safety
    ///
    /// No object of this pool is used again.
    pub(crate) unsafe fn release_all(&self) {
        for node in self.node_ids() {
            Fullness::all().for_each(|list| self.release_list(node, list));
        }
    }

    /// Releases the slabs that are on one list now. The lock is held for one slab at a time.
    fn release_list(&self, node: NodeId, list: Fullness) {
        let mut left = usize::MAX;
        while left > 0 {
            let (mut lists, mut unlinked) = (self.lock(node), List::new());
            let Some(first) = lists.get(list).first() else { return };
            left = left.min(lists.get(list).len()) - 1;
            // SAFETY: the slab is on this pool's lists, which are locked.
            unsafe { self.unlink(&mut lists, &self.load_slab(first), &mut unlinked) };
            drop(lists);
            self.release_slabs(unlinked);
        }
    }

    /// Moves a slab from `lists` to `unlinked`. Its frames lose their owner under the lock, so a
    /// holder of the lock can trust that a frame which names this pool is on the lists.
    ///
    /// # Safety
    ///
    /// As for [`SlabLists::remove`].
    unsafe fn unlink(&self, lists: &mut SlabLists, slab: &Slab, unlinked: &mut List<Descriptor>) {
        self.set_owner(slab.first, Owner::NOBODY);
        // SAFETY: by the contract it can be removed, and it is then on no list.
        unsafe {
            lists.remove(slab);
            unlinked.push(slab.first.descriptor_ptr());
        }
    }

    /// Gives the frames of unlinked slabs back to the page allocator. A slab in which the debugging
    /// checks find damage is kept out of use instead.
    #[inline]
    fn release_slabs(&self, mut unlinked: List<Descriptor>) {
        while let Some(first) = unlinked.pop() {
            // SAFETY: the slab is on no list now, so it is ours alone.
            let slab = unsafe { self.load_slab(first) };
            let (frame, frames) = (slab.first.frame, slab.shape.frames);
            self.trace(CacheStep::SlabReleased { frame, frames });
            self.count_frames(frames.wrapping_neg());
            // SAFETY: they are this pool's objects, and nobody uses them or the frames again.
            unsafe {
                if self.checks.verify_slab::<P>(self.name, slab.objects()) {
                    self.pages.free_extent(slab.first);
                } else {
                    slab.first.set_tag(Tag::new(Usage::SetAside, frames));
                }
            }
        }
    }

    pub(crate) fn node_ids(&self) -> impl Iterator<Item = NodeId> + Clone + use<P> {
        (0..self.nodes.len()).map(NodeId::new)
    }

    #[inline]
    pub(crate) fn lists(&self, node: NodeId) -> &SpinLock<SlabLists, P> {
        &self.nodes[node.index()].lists
    }

    #[inline]
    fn lock(&self, node: NodeId) -> Locked<'_, SlabLists, P> {
        self.lists(node).lock()
    }

    /// The slab of this pool that the frame `at` is part of, with its node's lists locked.
    pub(crate) fn lock_slab(&self, at: FrameRef) -> Option<(Locked<'_, SlabLists, P>, Slab<'_>)> {
        let lists = self.lock(at.node_id());
        Some((lists, self.slab_around(at)?))
    }

    /// The slab of this pool that the frame `at` is part of.
    #[inline(always)] // As a call, it took about a quarter of the samples in a profile of flushes.
    fn slab_around(&self, at: FrameRef) -> Option<Slab<'_>> {
        if at.owner() != self.as_owner() {
            return None;
        }
        // A slab has one of two sizes, and is aligned to it. Only its first frame has a tag.
        let first_if = |order| {
            let first = at.sibling(at.frame.align_down(order));
            first.filter(|first| first.tag().usage() == Some(Usage::Slab))
        };
        let Geometry { smallest, preferred, .. } = &self.geometry;
        let first = first_if(smallest.order).or_else(|| first_if(preferred.order))?;
        // SAFETY: the frame names this pool, and `first` starts its slab.
        Some(unsafe {
            Slab::load(first, self.pages.pointer_to(first.frame), &self.geometry, self.secret)
        })
    }

    /// # Safety
    ///
    /// `first` describes the first frame of one of this pool's slabs. See also [`Slab::load`].
    #[inline]
    pub(crate) unsafe fn load_slab(&self, first: NonNull<Descriptor>) -> Slab<'_> {
        // SAFETY: by the contract.
        unsafe {
            let first = self.pages.resolve(first);
            Slab::load(first, self.pages.pointer_to(first.frame), &self.geometry, self.secret)
        }
    }

    /// Adds to the counts of frames. They wrap round, so a negated number subtracts.
    fn count_frames(&self, frames: usize) {
        self.frames.fetch_add(frames, Relaxed);
        if self.role == Role::SizeClass && self.geometry.stride > PAGE_BYTES {
            self.pages.large_heap_frames.fetch_add(frames, Relaxed);
        }
    }

    fn set_owner(&self, first: FrameRef, owner: Owner) {
        self.pages.frames_of(first).for_each(|at| at.set_owner(owner));
    }

    /// The value of `owner` in the descriptors of this pool's slabs.
    fn as_owner(&self) -> Owner {
        let is_class = self.role == Role::SizeClass;
        Owner::new(if is_class { OwnerKind::PermanentPool } else { OwnerKind::Pool }, self)
    }
}
