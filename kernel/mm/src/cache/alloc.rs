//! Allocating and freeing an object: the fast paths, and then the slow paths from top to bottom.
//!
//! ```text
//!               allocation                               free
//! 1 loaded      pop an object                            push the object
//! 2 previous    swap, if it has an object                swap, if it has room
//! 3 depot       exchange an empty magazine for a full    exchange a full magazine for an empty
//! 4 slabs       half fill the loaded magazine            take back what the depot has no room for
//! 5 pages       make a new slab, reclaiming if need be   take back a slab that has become empty
//! ```
//!
//! Step 1 is the fast path, and is inlined into the caller. Steps 2 to 4 of an allocation run with
//! interrupts masked, and take one spin lock at a time. Step 5 runs with nothing held, because the
//! page allocator may reclaim, and reclaim empties these same magazines and slabs.
//!
//! With several nodes, an allocation tries each node in order of distance. For a node that is not
//! this CPU's, the remote magazine takes the place of steps 1 and 2. A free of an object from
//! another node also goes to the remote magazine, so the fast path hands out only local objects.
//! The [magazine layer](crate::magazine) describes how such an object gets back to its node.

use core::iter;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::{ScopeGuard, guard};

use super::state::CacheRef;
use crate::base::fault::Caller;
use crate::base::sync::{Hit, Masked};
use crate::magazine::{CpuCache, CpuMagazines, FastPath, Magazine, rounds_of};
use crate::{AllocError, AllocFlags, CacheStep, Event, FailPoint, NodeId, Platform};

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

/// What is left to do after a free has tried the magazines, once interrupts are no longer masked.
enum Leftover {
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
    #[inline(always)]
    pub(crate) fn alloc(
        self,
        flags: AllocFlags,
        request: impl FnOnce() -> Request,
    ) -> Result<NonNull<u8>, AllocError> {
        if Self::allows_fast_path(flags) {
            // SAFETY: it is this cache's array.
            let popped = unsafe { CpuCache::try_pop(self.cpu_array(), &Hit::<P>::new()) };
            if let Some(object) = popped {
                // SAFETY: the object is this cache's, and now ours.
                unsafe { self.pool().mark_in_use(object) };
                return Ok(object);
            }
        }
        crate::base::cold_path();
        // The fields are passed one by one so that they go in registers. Unwrapping and rewrapping
        // the result lets the compiler omit the caller's error check on the fast path.
        let Request { bytes, align, caller } = request();
        let object = self.alloc_slow(flags, bytes, align, caller)?;
        Ok(object)
    }

    /// Whether any object from the loaded magazine satisfies `flags`, just as it is.
    #[inline]
    pub(super) fn allows_fast_path(flags: AllocFlags) -> bool {
        let names_node = flags.node().is_some() || flags.contains(AllocFlags::THIS_NODE);
        !(flags.intersects(AllocFlags::ZERO | AllocFlags::ZONES) || P::NUMA && names_node)
    }

    /// The request for a whole object.
    #[inline]
    pub(crate) fn whole_object(self, caller: Caller) -> Request {
        Request { bytes: self.bytes, align: self.align, caller }
    }

    /// The slow path of an allocation.
    #[inline(never)]
    fn alloc_slow(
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
                break self.caches.debug.alloc_guarded(self, flags, request)?;
            }
            let (object, source) = self.find_free_object(flags)?;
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

    /// Takes a free object from the nearest place that has one, making a slab if there is none.
    ///
    /// The block `'search` runs steps 2 to 4 for one node, and yields `None` if that node has no
    /// free object. The loop then either stops, to make a slab on that node, or tries the next.
    #[inline]
    fn find_free_object(self, flags: AllocFlags) -> Result<(NonNull<u8>, Source), AllocError> {
        let (pool, mut grow_flags) = (self.pool(), flags);
        let found = self.with_magazines(|cpu, magazines| {
            for node in self.pages().allowed_nodes(flags) {
                let (depot, is_local) = (self.depot(node), node == magazines.node);
                if self.is_numa() && self.is_exhausted(magazines, node, flags) {
                    continue;
                }
                let found = 'search: {
                    // Steps 1 and 2: this CPU's magazines. The loaded one can have an object here
                    // if the flags or the checks ruled out the fast path.
                    let magazine = if is_local { &magazines.loaded } else { &magazines.remote };
                    if let Some(&top) = rounds_of(magazine).last() {
                        // The remote magazine may hold objects of any other node. A request that is
                        // falling back to `node` accepts any of them. A request whose first choice
                        // is `node` takes an object from that node's slabs instead.
                        let is_wanted = || node == self.pages().wanted_node(flags);
                        if !is_local && self.node_of(top) != node && is_wanted() {
                            break 'search self.take_from_slab(cpu, node);
                        }
                        cpu.count_hit();
                        break 'search self.pop(magazines, is_local);
                    }
                    self.trace(if is_local {
                        CacheStep::MagazineEmpty
                    } else {
                        CacheStep::RemoteEmpty
                    });
                    if is_local && !rounds_of(&magazines.previous).is_empty() {
                        magazines.swap();
                        self.trace(CacheStep::Swap);
                        cpu.count_swap(magazines);
                        break 'search self.pop(magazines, is_local);
                    }

                    // Step 3: the node's depot.
                    let CpuMagazines { loaded, previous, remote, .. } = &mut *magazines;
                    let empty = if is_local { &mut *previous } else { &mut *remote };
                    if let Some(full) = depot.exchange_for_full(empty, &self.own_pool) {
                        match is_local {
                            true => *previous = loaded.replace(full),
                            false => *remote = Some(full),
                        }
                        cpu.from_depot.add(1);
                        break 'search self.pop(magazines, is_local);
                    }
                    self.trace(CacheStep::DepotEmpty);

                    // Step 4: the node's slabs. Objects that need constructing are taken one at a
                    // time, since constructors must not run with interrupts masked.
                    if self.lifecycle.is_some() {
                        break 'search self.take_from_slab(cpu, node);
                    }
                    let magazine = if is_local { loaded } else { remote };
                    *magazine = depot.get_empty(magazine.take(), &self.own_pool);
                    let Some(magazine) = magazine else {
                        break 'search self.take_from_slab(cpu, node);
                    };
                    let rounds = depot.refill_rounds(magazine);
                    // SAFETY: `alloc_batch` returns how many objects it has written.
                    let filled =
                        unsafe { magazine.fill(rounds, |out| pool.alloc_batch(node, out)) };
                    self.count_taken(cpu, filled);
                    self.own_pool.trace_details(iter::once_with(|| CacheStep::Refill {
                        is_remote: !is_local,
                        capacity: magazine.capacity(),
                        rounds: filled,
                    }));
                    self.pop(magazines, is_local)
                };
                if found.is_some() {
                    return found;
                }
                // A new slab on this node is better than a free object on a farther one.
                if self.is_numa() && pool.can_grow_on(node, flags) {
                    grow_flags = flags.on_node(node);
                    break;
                }
            }
            None
        });

        // Step 5: a new slab.
        let (object, source) = match found {
            Some(found) => found,
            None => {
                self.caches.trim_at_high_water(flags);
                let object = pool.grow(grow_flags)?;
                self.count_taken_outside_magazines();
                (object, Source::Slab)
            }
        };
        if self.is_numa() && self.pages().is_tracing() {
            let (wanted, got) = (self.pages().wanted_node(flags), self.node_of(object));
            (got != wanted).then(|| self.pages().trace(|| Event::OtherNode { wanted, got }));
        }
        Ok((object, source))
    }

    /// Whether `node` has neither a free object for this CPU nor room for a slab. It takes no lock,
    /// so a full node is passed over without a search.
    fn is_exhausted(self, magazines: &CpuMagazines, node: NodeId, flags: AllocFlags) -> bool {
        let in_magazine = match node == magazines.node {
            true => magazines.has_local_object(),
            false => !rounds_of(&magazines.remote).is_empty(),
        };
        let (pool, in_depot) = (self.pool(), self.depot(node).objects() > 0);
        !(in_magazine || in_depot || pool.may_have_free(node) || pool.can_grow_on(node, flags))
    }

    /// Pops an object from the loaded magazine, or from the remote one.
    #[inline]
    fn pop(self, magazines: &mut CpuMagazines, is_local: bool) -> Option<(NonNull<u8>, Source)> {
        let magazine =
            if is_local { &mut magazines.loaded } else { &mut magazines.remote }.as_mut()?;
        let popped = magazine.pop()?;
        let (object, rounds) = (popped.addr().get(), magazine.rounds().len());
        self.trace(match is_local {
            true => CacheStep::Pop { object, rounds },
            false => CacheStep::RemotePop { object, rounds },
        });
        Some((popped, Source::Magazine))
    }

    /// Takes one object from the slabs that are on `node`, without using a magazine.
    fn take_from_slab(self, cpu: &CpuCache, node: NodeId) -> Option<(NonNull<u8>, Source)> {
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
    #[inline(always)]
    pub(crate) unsafe fn free(self, object: NonNull<u8>, caller: Caller) {
        let node = || self.pages().address_index().quick_lookup_with_node(object.addr().get());
        // SAFETY: the contract is the same.
        unsafe { self.free_on_node(object, caller, || Some(node()?.1)) }
    }

    /// As [`free`](Self::free). `node` returns the object's node, if that is quick to find.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(always)]
    pub(crate) unsafe fn free_on_node(
        self,
        object: NonNull<u8>,
        caller: Caller,
        node: impl FnOnce() -> Option<NodeId>,
    ) {
        // SAFETY: it is this cache's array, and the object is as the contract says.
        unsafe {
            if self.check_and_mark_free(object, caller)
                && !CpuCache::try_push(self.cpu_array(), &Hit::<P>::new(), object, node)
            {
                crate::base::cold_path();
                self.free_slow(object, caller);
            }
        }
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
    /// As for [`free`](Self::free), and [`check_and_mark_free`](Self::check_and_mark_free) has passed.
    #[inline(never)]
    pub(crate) unsafe fn free_slow(self, object: NonNull<u8>, caller: Caller) {
        if self.checks().uses_guard_pages() {
            // SAFETY: the contract is the same.
            return unsafe { self.caches.debug.free_guarded(self, object, caller) };
        }
        // SAFETY: the contract is the same.
        if !unsafe { self.checks().on_free(self, object, caller) } {
            return;
        }
        let node = self.node_of(object);
        let leftover = self.with_magazines(|cpu, magazines| {
            let is_local = node == magazines.node;
            let mut leftover = Leftover::Nothing;
            let has_room = |it: &Option<Magazine>| it.as_ref().is_some_and(Magazine::has_room);
            let magazine = if is_local { &magazines.loaded } else { &magazines.remote };
            if rounds_of(magazine).last() == Some(&object) {
                return Leftover::DoubleFree;
            }

            if has_room(magazine) {
                // Step 1: the push below needs no preparation. The object is on another node, or
                // the fast path is disabled or was not tried.
            } else if is_local && has_room(&magazines.previous) {
                // Step 2: the previous magazine.
                self.trace(CacheStep::MagazineFull);
                magazines.swap();
                self.trace(CacheStep::Swap);
                let moved = cpu.rebalance_if_thrashing(magazines);
                moved.inspect(|&rounds| self.trace(CacheStep::Share { rounds }));
            } else {
                // Step 3: a depot. A full remote magazine goes to the depot of its objects' node.
                // If they are of several nodes, no depot can take it.
                self.trace(if is_local { CacheStep::MagazineFull } else { CacheStep::RemoteFull });
                let CpuMagazines { loaded, previous, remote, .. } = &mut *magazines;
                let full = if is_local { &mut *previous } else { &mut *remote };
                let home = if is_local { Some(node) } else { self.common_node(rounds_of(full)) };
                let depot = self.depot(home.unwrap_or(node));
                let offered = if home.is_some() { &mut *full } else { &mut None };
                let empty = depot.exchange_for_empty(offered, &self.own_pool);
                // This detects a double free. If the first free could not allocate a magazine, it
                // returned the object to its slab, where the comparison with the top round above
                // cannot see it. So the slab is checked before a new magazine is allocated.
                let has_magazines = depot.limits.max_rounds > 0;
                if empty.is_none() && has_magazines && !self.pool().may_be_in_use(object) {
                    return Leftover::DoubleFree;
                }
                let Some(empty) = depot.get_empty(empty, &self.own_pool) else {
                    return Leftover::Object;
                };
                self.own_pool.trace_details(iter::once_with(|| CacheStep::LoadEmpty {
                    is_remote: !is_local,
                    capacity: empty.capacity(),
                }));
                leftover = full.take().map_or(Leftover::Nothing, Leftover::Magazine);
                match is_local {
                    true => *previous = loaded.replace(empty),
                    false => *remote = Some(empty),
                }
            }

            let magazine = if is_local { &mut magazines.loaded } else { &mut magazines.remote };
            let magazine = magazine.as_mut().expect("the steps above leave a magazine with room");
            magazine.push(object);
            let (object, rounds) = (object.addr().get(), magazine.rounds().len());
            self.trace(match is_local {
                true => CacheStep::Push { object, rounds },
                false => CacheStep::RemotePush { object, rounds },
            });
            leftover
        });

        // Steps 4 and 5: objects that no magazine or depot kept go back to their slabs. A slab that
        // becomes empty is released, except for one spare on each node.
        match leftover {
            Leftover::Nothing => {}
            // SAFETY: by the contract.
            Leftover::Object => unsafe { self.return_to_slabs(&[object]) },
            Leftover::Magazine(full) => {
                let full = guard(full, |full| self.depot(node).put_emptied(full));
                // SAFETY: they are this cache's free objects, and the guard then forgets them.
                unsafe { self.return_to_slabs(full.rounds()) };
            }
            Leftover::DoubleFree => {
                self.caches.report_bad_free(object.addr().get(), Some(self), caller);
            }
        }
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
