//! Allocating and freeing an object: the fast paths, and then the slow paths from top to bottom.
//!
//! ```text
//!               allocation                               free
//! 1 loaded      pop an object                            push the object
//! 2 previous    swap, if it has an object                swap, if it has room
//! 3 depot       exchange an empty magazine for a full    exchange a full magazine for an empty
//! 4 slabs       fill the magazine with a batch           take back what the depot refuses
//! 5 pages       make a new slab, reclaiming if need be   take back a slab that has become empty
//! ```
//!
//! Step 1 is the fast path, and is inlined into the caller. Steps 2 to 4 of an allocation run with
//! interrupts masked, and take one spin lock at a time. Step 5 runs with nothing held, because the
//! page allocator may reclaim, and reclaim empties these same magazines and slabs. Step 4 may also
//! take a page, for a new magazine, but that request never reclaims.
//!
//! This file serves objects of the CPU's own node, which on most machines is the only one.
//! `nodes.rs` has what is added for other nodes.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::{ScopeGuard, guard};

use super::state::CacheRef;
use crate::base::fault::Caller;
use crate::base::sync::{Hit, Masked};
use crate::magazine::{CpuCache, CpuMagazines, Depot, FastPath, Magazine, rounds_of};
use crate::{AllocError, AllocFlags, CacheStep, FailPoint, NodeId, Platform};

/// The most objects that an allocation trims from a depot. Returning them costs about as much as a
/// refill.
const ALLOC_TRIM_OBJECTS: usize = 32;

/// The size, alignment and call site of an allocation. Only the debugging checks use them.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) bytes: usize,
    pub(crate) align: usize,
    pub(crate) caller: Caller,
}

/// Where a free object was found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// In a magazine, so it is constructed if the cache has a constructor.
    Magazine,
    /// In a slab, so it is not constructed.
    Slab,
}

/// A free object that has been taken for an allocation.
pub(super) type Found = (NonNull<u8>, Source);

/// What is left to do after a free has tried the magazines, once interrupts are no longer masked.
pub(super) enum Leftover {
    Nothing,
    /// There was no magazine with room, so the object goes back to its slab.
    Object,
    /// The object was stored. But no depot would keep this full magazine, so its objects go back
    /// to their slabs.
    Magazine(Magazine),
    /// The object is free already.
    DoubleFree,
}

impl<P: Platform> CacheRef<'_, P> {
    /// Allocates an object. Only the slow path calls `request`.
    #[inline]
    pub(crate) fn alloc(
        self,
        flags: AllocFlags,
        request: impl FnOnce() -> Request,
    ) -> Result<NonNull<u8>, AllocError> {
        if let Some(object) = self.alloc_fast(flags) {
            return Ok(object);
        }
        crate::base::cold_path();
        // The fields are passed one by one so that they go in registers. Unwrapping and rewrapping
        // the result lets the compiler omit the caller's error check on the fast path.
        let Request { bytes, align, caller } = request();
        let object = self.alloc_slow(flags, bytes, align, caller)?;
        Ok(object)
    }

    /// The fast path of an allocation. It gives nothing if the slow path must serve the request.
    #[inline]
    pub(crate) fn alloc_fast(self, flags: AllocFlags) -> Option<NonNull<u8>> {
        // The loaded magazine's objects are not zeroed, and may be in any zone of this CPU's node.
        if flags.intersects(AllocFlags::ZERO | AllocFlags::ZONES) || P::NUMA && flags.names_node() {
            return None;
        }
        // SAFETY: it is this cache's array, and an object that is popped from it is ours.
        unsafe {
            let object = CpuCache::try_pop(self.cpu_array(), &Hit::<P>::new())?;
            self.pool().mark_in_use(object);
            Some(object)
        }
    }

    /// The request for a whole object.
    #[inline]
    pub(crate) fn whole_object(self, caller: Caller) -> Request {
        Request { bytes: self.bytes, align: self.align, caller }
    }

    /// The slow path of an allocation.
    #[inline(never)]
    pub(crate) fn alloc_slow(
        self,
        flags: AllocFlags,
        bytes: usize,
        align: usize,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let (request, zero) = (Request { bytes, align, caller }, flags.contains(AllocFlags::ZERO));
        let wants_lower_zone = flags.highest_zone() < self.own_pool.memory.highest_zone();
        if wants_lower_zone || zero && self.lifecycle.is_some() {
            return Err(AllocError::BadFlags);
        }
        self.pages().inject(FailPoint::Slab)?;

        let object = loop {
            if self.checks().uses_guard_pages() {
                break self.caches.debug.alloc_guarded(Some(self), flags, request)?;
            }
            // Steps 2 to 4. With several nodes, they also choose the node for a new slab.
            let mut slab_flags = flags;
            let found = self.with_magazines(|cpu, magazines| match self.is_numa() {
                false => self.take_local(cpu, magazines),
                true => self.take_nearest(cpu, magazines, &mut slab_flags),
            });
            // Making a slab is slow enough, so a step of trimming is left to the refill that follows,
            // unless the slab has no second object to refill with.
            if found.is_some() || self.pool().geometry.smallest.objects == 1 {
                self.caches.trimmer.step(self.caches, ALLOC_TRIM_OBJECTS);
            }
            let (object, source) = match found {
                Some(found) => found,
                // Step 5: a new slab.
                None => {
                    let frames = self.pool().geometry.preferred.frames;
                    self.caches.trimmer.start_at_peak(self.caches, frames);
                    let object = self.pool().grow(slab_flags)?;
                    self.count_taken_outside_magazines();
                    (object, Source::Slab)
                }
            };
            self.trace_if_other_node(object, flags);
            // SAFETY: the object is free, and now ours.
            if unsafe { self.prepare(object, source, flags, request) }? {
                break object;
            }
        };
        if zero {
            // With checks on, the part of the object that was not asked for is a red zone.
            let bytes = if self.checks().is_enabled() { bytes } else { self.bytes };
            // SAFETY: the object is new, and that much of it is the caller's.
            unsafe { object.write_bytes(0, bytes) };
        }
        Ok(object)
    }

    /// Takes a free object of this CPU's node from its magazines, the depot or the existing slabs.
    #[inline]
    pub(super) fn take_local(self, cpu: &CpuCache, magazines: &mut CpuMagazines) -> Option<Found> {
        let node = magazines.node;
        if !rounds_of(&magazines.loaded).is_empty() {
            // Step 1, for a request whose flags or checks ruled out the fast path.
            cpu.count_hit();
        } else {
            self.trace(CacheStep::MagazineEmpty);
            let previous = &mut magazines.previous;
            if !rounds_of(previous).is_empty() {
                // Step 2: the previous magazine.
                magazines.swap();
                self.trace(CacheStep::Swap);
                cpu.count_swap(magazines);
            } else if let Some(full) = self.depot(node).exchange_for_full(previous, &self.own_pool)
            {
                // Step 3: the depot has taken the previous magazine, and has given a full one.
                *previous = magazines.loaded.replace(full);
                cpu.from_depot.add(1);
            } else if !self.refill(cpu, magazines, node) {
                // Step 4: the slabs. `refill` could not use a magazine, so a single object is taken.
                return self.take_from_slab(cpu, node);
            }
        }
        // If the slabs had no object, the magazine is still empty, and `None` leads to step 5.
        let loaded = magazines.loaded.as_mut()?;
        let object = loaded.pop()?;
        self.trace(CacheStep::Pop { object: object.addr().get(), rounds: loaded.rounds().len() });
        Some((object, Source::Magazine))
    }

    /// Takes a batch of objects from the slabs of `node` into this CPU's empty magazine for that node.
    ///
    /// It returns false without looking at the slabs if no magazine can be allocated, or if objects
    /// need constructing, since constructors must not run with interrupts masked. Otherwise it
    /// returns true, even if it found no object.
    #[inline]
    pub(super) fn refill(self, cpu: &CpuCache, magazines: &mut CpuMagazines, node: NodeId) -> bool {
        self.trace(CacheStep::DepotEmpty);
        if self.lifecycle.is_some() {
            return false;
        }
        let (depot, is_remote) = (self.depot(node), node != magazines.node);
        let magazine = if is_remote { &mut magazines.remote } else { &mut magazines.loaded };
        *magazine = depot.get_empty(magazine.take(), &self.own_pool);
        let Some(magazine) = magazine else { return false };
        let (wanted, capacity) = (depot.refill_rounds(magazine), magazine.capacity());
        // SAFETY: `alloc_batch` returns how many objects it has written.
        let rounds = unsafe { magazine.fill(wanted, |out| self.pool().alloc_batch(node, out)) };
        self.count_taken(cpu, rounds);
        self.trace(CacheStep::Refill { is_remote, capacity, rounds });
        true
    }

    /// Takes one object from the slabs that are on `node`, without using a magazine.
    pub(super) fn take_from_slab(self, cpu: &CpuCache, node: NodeId) -> Option<Found> {
        self.pool().alloc_on(node).inspect(|_| self.count_taken(cpu, 1)).zip(Some(Source::Slab))
    }

    /// Makes a free object ready for its user: checks it, and constructs it if it is from a slab.
    /// Returns false if the checks found it damaged, and have set it aside. If the constructor
    /// fails, the object goes back to its slab.
    ///
    /// # Safety
    ///
    /// `object` is a free object of this cache that the caller has taken from `source`.
    #[inline]
    pub(crate) unsafe fn prepare(
        self,
        object: NonNull<u8>,
        source: Source,
        flags: AllocFlags,
        request: Request,
    ) -> Result<bool, AllocError> {
        // SAFETY: by the contract. If the constructor fails, nobody else has seen the object.
        unsafe {
            if !self.checks().verify_free(self, object, request.caller) {
                return Ok(false);
            }
            if source == Source::Slab {
                self.construct(object, flags, || self.return_unconstructed(object))?;
            }
            self.pool().mark_in_use(object);
            self.checks().on_alloc(self, object, request);
        }
        Ok(true)
    }

    /// Frees an object.
    ///
    /// # Safety
    ///
    /// `object` came from this cache, is the caller's and is not used again. As far as it can, the
    /// cache reports and refuses a call that breaks this.
    #[inline]
    pub(crate) unsafe fn free(self, object: NonNull<u8>, caller: Caller) {
        // SAFETY: the contract is the same.
        unsafe { self.free_on_node(object, caller, None) }
    }

    /// As [`free`](Self::free), for a caller that may know the object's `node` already.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline]
    pub(crate) unsafe fn free_on_node(
        self,
        object: NonNull<u8>,
        caller: Caller,
        node: Option<NodeId>,
    ) {
        // SAFETY: the contract is the same.
        unsafe {
            if self.check_and_mark_free(object, caller) && !self.free_fast(object, node) {
                crate::base::cold_path();
                self.free_slow(object, caller);
            }
        }
    }

    /// The fast path of a free. It returns false if the slow path must deal with the object.
    ///
    /// # Safety
    ///
    /// As for [`free_slow`](Self::free_slow).
    #[inline]
    pub(crate) unsafe fn free_fast(self, object: NonNull<u8>, node: Option<NodeId>) -> bool {
        let look_up = || self.pages().address_index().quick_lookup_with_node(object.addr().get());
        let node = || node.or_else(|| Some(look_up()?.1));
        // SAFETY: it is this cache's array.
        unsafe { CpuCache::try_push(self.cpu_array(), &Hit::<P>::new(), object, node) }
    }

    /// With debug assertions, checks that `object` is one of this cache's and is in use. If it is
    /// not, this reports the mistake and returns false.
    #[inline]
    pub(crate) fn check_in_use(self, object: NonNull<u8>, caller: Caller) -> bool {
        if !cfg!(debug_assertions) || self.checks().is_enabled() {
            return true;
        }
        let position = self.pool().position_of(object.addr().get());
        let is_in_use = position.is_some_and(|position| position.offset == 0)
            // SAFETY: it starts one of the pool's slots, and its user is calling us.
            && !unsafe { self.pool().is_marked_free(object) };
        if !is_in_use {
            self.caches.report_bad_free(object.addr().get(), Some(self), caller);
        }
        is_in_use
    }

    /// As [`check_in_use`](Self::check_in_use), and then marks the object as free.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline]
    pub(crate) unsafe fn check_and_mark_free(self, object: NonNull<u8>, caller: Caller) -> bool {
        // SAFETY: by the contract, nobody is using it any more.
        self.check_in_use(object, caller)
            .then(|| unsafe { self.pool().mark_free(object) })
            .is_some()
    }

    /// The slow path of a free.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free), and with debug assertions
    /// [`check_and_mark_free`](Self::check_and_mark_free) has passed.
    #[inline(never)]
    pub(crate) unsafe fn free_slow(self, object: NonNull<u8>, caller: Caller) {
        if self.checks().uses_guard_pages() {
            // SAFETY: the contract is the same.
            return unsafe { self.caches.free_recorded(Some(self), object, caller) };
        }
        // SAFETY: the contract is the same.
        if !unsafe { self.checks().on_free(self, object, caller) } {
            return;
        }
        let node = self.node_of(object);
        let leftover = self.with_magazines(|cpu, magazines| match node == magazines.node {
            true => self.store_local(cpu, magazines, object),
            false => self.store_remote(magazines, object, node),
        });

        // Steps 4 and 5: objects that no magazine or depot kept go back to their slabs. A slab that
        // becomes empty is released, except for one spare on each node.
        match leftover {
            Leftover::Nothing => {}
            // SAFETY: by the contract.
            Leftover::Object => unsafe { self.return_to_slabs(&[object]) },
            Leftover::Magazine(full) => {
                let full = guard(full, |full| self.depot(node).put_truncated(full, 0));
                // SAFETY: they are this cache's free objects, and the guard then forgets them.
                unsafe { self.return_to_slabs(full.rounds()) };
            }
            Leftover::DoubleFree => {
                self.caches.report_bad_free(object.addr().get(), Some(self), caller);
            }
        }
    }

    /// Puts an object of this CPU's node into the loaded magazine, after making room there.
    #[inline]
    fn store_local(
        self,
        cpu: &CpuCache,
        magazines: &mut CpuMagazines,
        object: NonNull<u8>,
    ) -> Leftover {
        if rounds_of(&magazines.loaded).last() == Some(&object) {
            return Leftover::DoubleFree;
        }
        let has_room =
            |magazine: &Option<Magazine>| magazine.as_ref().is_some_and(Magazine::has_room);
        let mut leftover = Leftover::Nothing;
        if !has_room(&magazines.loaded) {
            self.trace(CacheStep::MagazineFull);
            if has_room(&magazines.previous) {
                // Step 2: the previous magazine.
                magazines.swap();
                self.trace(CacheStep::Swap);
                let moved = cpu.rebalance_if_thrashing(magazines);
                moved.inspect(|&rounds| self.trace(CacheStep::Share { rounds }));
            } else {
                // Step 3: the depot takes the previous magazine, unless it is at its limit.
                let depot = self.depot(magazines.node);
                let empty =
                    match self.exchange_or_alloc_empty(depot, &mut magazines.previous, object) {
                        Ok(empty) => empty,
                        Err(leftover) => return leftover,
                    };
                let capacity = empty.capacity();
                self.trace(CacheStep::LoadEmpty { is_remote: false, capacity });
                leftover = magazines.previous.take().map_or(Leftover::Nothing, Leftover::Magazine);
                magazines.previous = magazines.loaded.replace(empty);
            }
        }
        // Step 1.
        let loaded = magazines.loaded.as_mut().expect("the steps above load a magazine with room");
        loaded.push(object);
        self.trace(CacheStep::Push { object: object.addr().get(), rounds: loaded.rounds().len() });
        leftover
    }

    /// Offers `full` to `depot`, and returns an empty magazine to free `object` into. If there is
    /// none, the error says what must become of the object.
    #[inline]
    pub(super) fn exchange_or_alloc_empty(
        self,
        depot: &Depot<P>,
        full: &mut Option<Magazine>,
        object: NonNull<u8>,
    ) -> Result<Magazine, Leftover> {
        let empty = depot.exchange_for_empty(full, &self.own_pool);
        // This detects a double free. If the first free could not allocate a magazine, it returned
        // the object to its slab, where a comparison with the top round cannot see it. So the slab
        // is checked before a new magazine is allocated.
        if empty.is_none() && depot.limits.max_rounds > 0 && !self.pool().may_be_in_use(object) {
            return Err(Leftover::DoubleFree);
        }
        depot.get_empty(empty, &self.own_pool).ok_or(Leftover::Object)
    }

    /// Destructs free objects and returns them to their slabs. The caller holds no lock.
    ///
    /// # Safety
    ///
    /// They are this cache's, are constructed, and are the caller's to give.
    #[inline(never)]
    pub(super) unsafe fn return_to_slabs(self, objects: &[NonNull<u8>]) {
        if self.lifecycle.is_none() {
            // SAFETY: by the contract.
            let accepted = unsafe { self.pool().free_batch(objects) };
            self.taken.fetch_sub(accepted, Relaxed);
            return;
        }
        // SAFETY: by the contract. An object that the checks find damaged is set aside instead.
        let destruct = |&object: &NonNull<u8>| unsafe {
            if self.checks().verify_free(self, object, None) {
                self.destruct(object, || self.return_unconstructed(object));
            }
        };
        // As in a `Vec`, a destructor that unwinds does not stop the others from running.
        guard(objects.iter(), |rest| rest.for_each(destruct)).by_ref().for_each(destruct);
    }

    /// # Safety
    ///
    /// `object` is this cache's, is not constructed, and is the caller's to give.
    pub(crate) unsafe fn return_unconstructed(self, object: NonNull<u8>) {
        // SAFETY: by the contract.
        let accepted = unsafe {
            self.checks().on_destruct(object);
            self.pool().free_batch(&[object])
        };
        self.taken.fetch_sub(accepted, Relaxed);
    }

    /// Runs the constructor, if there is one. If that fails or unwinds, `undo` runs.
    ///
    /// # Safety
    ///
    /// `object` is uninitialised memory for one of this cache's objects.
    pub(crate) unsafe fn construct(
        self,
        object: NonNull<u8>,
        flags: AllocFlags,
        undo: impl FnOnce(),
    ) -> Result<(), AllocError> {
        let Some(lifecycle) = self.lifecycle else { return Ok(()) };
        // What the constructor allocates should be on the same node as its object.
        let has_node = self.is_numa() && !self.checks().uses_guard_pages();
        let flags = if has_node { flags.on_node(self.node_of(object)) } else { flags };
        let undo = guard(undo, |undo| undo());
        // SAFETY: by this contract and the lifecycle's.
        unsafe { (lifecycle.construct)(object, lifecycle.context, flags.context()) }?;
        ScopeGuard::into_inner(undo);
        Ok(())
    }

    /// Runs the destructor, if there is one. Then `after` runs, even if the destructor unwinds.
    ///
    /// # Safety
    ///
    /// `object` is constructed and free, and is not used as a constructed object again.
    pub(crate) unsafe fn destruct(self, object: NonNull<u8>, after: impl FnOnce()) {
        let _after = guard(after, |after| after());
        // SAFETY: by this contract and the lifecycle's.
        self.lifecycle
            .inspect(|lifecycle| unsafe { (lifecycle.destruct)(object, lifecycle.context) });
    }

    /// Runs `work` on this CPU's magazines, with interrupts masked.
    #[inline]
    pub(super) fn with_magazines<R>(
        self,
        work: impl FnOnce(&CpuCache, &mut CpuMagazines) -> R,
    ) -> R {
        let masked = Masked::<P>::new();
        let cpu = &self.cpus[masked.cpu().index()];
        // Turning tracing or fault injection on or off is followed by a cross-CPU call that updates
        // each CPU's bounds. The switches are read with interrupts masked, so that call cannot run
        // between this read and the update of the bounds.
        let fast_path = match self.checks().is_enabled() || self.pages().is_instrumented() {
            true => FastPath::Disabled,
            false if self.is_numa() => FastPath::LocalOnly,
            false => FastPath::Enabled,
        };
        let work = |magazines: &mut CpuMagazines| {
            // The nearest node with memory can change when memory is added.
            if self.is_numa() && !magazines.has_local_object() {
                magazines.node = self.pages().local_node();
            }
            work(cpu, magazines)
        };
        // SAFETY: the element is this CPU's. What `work` allocates has `NO_RETRY`, so nothing that it
        // calls can reclaim from this cache.
        unsafe { cpu.with(&masked, fast_path, work) }
    }

    /// Counts an allocation that took `objects` from the slabs, unless that is none.
    fn count_taken(self, cpu: &CpuCache, objects: usize) {
        if objects > 0 {
            cpu.from_slab.add(1);
            let taken = self.taken.fetch_add(objects, Relaxed) + objects;
            if taken > self.peak.load(Relaxed) {
                self.peak.fetch_max(taken, Relaxed);
            }
        }
    }

    /// Counts an allocation whose object has not passed through a magazine.
    pub(crate) fn count_taken_outside_magazines(self) {
        let masked = Masked::<P>::new();
        self.count_taken(&self.cpus[masked.cpu().index()], 1);
    }

    /// How many bytes of `object` its user may touch.
    ///
    /// # Safety
    ///
    /// It is in use, is in this cache's slabs, and is the caller's.
    pub(crate) unsafe fn usable_bytes(self, object: NonNull<u8>) -> usize {
        // SAFETY: the contract is the same.
        unsafe { self.checks().requested_bytes(object) }.unwrap_or(self.bytes)
    }

    /// Whether `object` can stay where it is and be `bytes` long. If so, its red zone has moved.
    ///
    /// # Safety
    ///
    /// As for [`usable_bytes`](Self::usable_bytes).
    #[inline]
    pub(crate) unsafe fn resize(self, object: NonNull<u8>, bytes: usize) -> bool {
        // SAFETY: the contract is the same.
        bytes <= self.bytes && unsafe { self.checks().resize(object, bytes) }
    }
}
