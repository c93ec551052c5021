//! One CPU's magazines for one cache, and the fast path.

use core::ptr::NonNull;

use super::stack::{Magazine, rounds_of};
use crate::base::counter::Counter;
use crate::base::sync::{CpuCell, Hit, Masked};
use crate::{CACHE_LINE_BYTES, NodeId, Platform};

/// Which calls the fast path may serve.
///
/// The fast path does not test this value. [`CpuCache::with`] encodes it in the three bounds in
/// [`CpuMagazines`], which the fast path must check anyway to detect an empty or full magazine. So
/// debugging, tracing and NUMA add no instruction while they are unused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FastPath {
    /// Every allocation and free. The machine has one node.
    Enabled,
    /// Every allocation, and frees of objects that are on this CPU's node.
    LocalOnly,
    /// No call, because debugging, tracing or fault injection is on. The slow path then serves
    /// every call from the same magazines.
    Disabled,
}

/// A CPU's magazines. Each is `None` until it is first needed, and after reclaim.
///
/// # Invariants
///
/// The objects in the loaded and previous magazines are on `node`.
#[derive(Default)]
pub(crate) struct CpuMagazines {
    /// The magazine that the fast path uses.
    pub(crate) loaded: Option<Magazine>,
    /// The magazine that was loaded before.
    pub(crate) previous: Option<Magazine>,
    /// Free objects of other nodes.
    pub(crate) remote: Option<Magazine>,
    /// This CPU's node or, if that has no memory, the nearest that has.
    pub(crate) node: NodeId,
    /// The fast path pops while there are more rounds than this.
    pop_floor: u8,
    /// The fast path pushes any object while there are fewer rounds than this.
    push_limit: u8,
    /// The fast path pushes an object of `node` while there are fewer rounds than this.
    local_push_limit: u8,
    /// The low bits of the count of hits when an allocation last swapped the magazines.
    swapped_at: u32,
}

impl CpuMagazines {
    #[inline]
    pub(crate) fn swap(&mut self) {
        core::mem::swap(&mut self.loaded, &mut self.previous);
    }

    /// Whether the loaded or the previous magazine has an object.
    #[inline]
    pub(crate) fn has_local_object(&self) -> bool {
        !rounds_of(&self.loaded).is_empty() || !rounds_of(&self.previous).is_empty()
    }
}

/// One CPU's part of one cache. The fast path touches only its first cache line. The counters can
/// be read by any CPU.
///
/// # Invariants
///
/// Outside [`with`](Self::with), the number of rounds in the loaded magazine is the one in `state`,
/// not the one in the magazine's header, and both limits are at most its capacity. With no magazine
/// loaded, the number of rounds and both limits are zero.
#[derive(Default)]
#[repr(C, align(64))]
pub(crate) struct CpuCache {
    /// The low byte is the number of loaded rounds. The rest counts the *hits*, which are the
    /// allocations that found an object ready. So one addition both pops an object and counts it.
    pub(super) state: Counter,
    magazines: CpuCell<CpuMagazines>,
    pub(super) previous_rounds: Counter,
    pub(super) remote_rounds: Counter,
    /// The allocations that the previous magazine has served.
    pub(super) from_previous: Counter,
    /// The allocations that fetched a magazine from a depot.
    pub(crate) from_depot: Counter,
    /// The allocations that went to the slabs.
    pub(crate) from_slab: Counter,
}

const _: () = assert!(Magazine::MAX_ROUNDS < u8::MAX as usize);

/// What one hit adds to [`CpuCache::state`].
pub(super) const ONE_HIT: u64 = 1 << u8::BITS;

impl CpuCache {
    /// The element of `cpus` for the running CPU.
    ///
    /// # Safety
    ///
    /// `cpus` points at a live array with an element for each CPU.
    #[inline]
    unsafe fn of_this_cpu<'a, P: Platform>(cpus: NonNull<Self>, hit: &Hit<P>) -> &'a Self {
        let offset = hit.cpu().line_offset() * (size_of::<Self>() / CACHE_LINE_BYTES);
        // SAFETY: by the contract, and the platform's promise about CPU numbers.
        unsafe { cpus.byte_add(offset).as_ref() }
    }

    /// The fast path of an allocation: pops an object from this CPU's loaded magazine.
    ///
    /// # Safety
    ///
    /// `cpus` points at a live array with an element for each CPU.
    #[inline]
    pub(crate) unsafe fn try_pop<P: Platform>(
        cpus: NonNull<Self>,
        hit: &Hit<P>,
    ) -> Option<NonNull<u8>> {
        // SAFETY: the element is this CPU's. If it has a round, then a magazine is loaded.
        unsafe {
            let cpu = Self::of_this_cpu(cpus, hit);
            cpu.magazines.with(hit, |magazines| {
                let state = cpu.state.get();
                if state as u8 <= magazines.pop_floor {
                    return None;
                }
                cpu.state.set(state.wrapping_add(ONE_HIT - 1));
                let rounds = magazines.loaded.as_ref().unwrap_unchecked().base();
                Some(rounds.add(usize::from(state as u8) - 1).read())
            })
        }
    }

    /// The fast path of a free: pushes `object` onto this CPU's loaded magazine. Returns false if
    /// the slow path must deal with it instead. `node_of_object` is called only if the machine has
    /// several nodes.
    ///
    /// # Safety
    ///
    /// As for [`try_pop`](Self::try_pop).
    #[inline]
    pub(crate) unsafe fn try_push<P: Platform>(
        cpus: NonNull<Self>,
        hit: &Hit<P>,
        object: NonNull<u8>,
        node_of_object: impl FnOnce() -> Option<NodeId>,
    ) -> bool {
        // SAFETY: the element is this CPU's. If either limit is above the number of rounds, then a
        // magazine with room is loaded. The word before its first round is part of its header.
        unsafe {
            let cpu = Self::of_this_cpu(cpus, hit);
            cpu.magazines.with(hit, |magazines| {
                let state = cpu.state.get();
                if state as u8 >= magazines.push_limit {
                    crate::base::cold_path();
                    let has_room = P::NUMA && (state as u8) < magazines.local_push_limit;
                    if !(has_room && node_of_object() == Some(magazines.node)) {
                        return false;
                    }
                }
                let rounds = magazines.loaded.as_ref().unwrap_unchecked().base();
                let next = rounds.add(usize::from(state as u8));
                // If the object is on top already, it is being freed twice. The slow path reports it.
                if next.sub(1).cast::<usize>().read() == object.addr().get() {
                    crate::base::cold_path();
                    return false;
                }
                next.write(object);
                cpu.state.set(state + 1);
                true
            })
        }
    }

    /// Lets the slow path work on the magazines, and then sets the fast path's bounds to suit the
    /// one that is left loaded.
    ///
    /// # Safety
    ///
    /// This is the masked CPU's element, or else no CPU can be using it. `work` does not enter it
    /// again.
    #[inline]
    pub(crate) unsafe fn with<P: Platform, R>(
        &self,
        masked: &Masked<P>,
        fast_path: FastPath,
        work: impl FnOnce(&mut CpuMagazines) -> R,
    ) -> R {
        let around = |magazines: &mut CpuMagazines| {
            if let Some(loaded) = &mut magazines.loaded {
                // SAFETY: by the invariant, that many rounds are set.
                unsafe { loaded.set_len(usize::from(self.state.get() as u8)) };
            }
            let result = work(magazines);
            // INVARIANT: the length moves back into `state`, and the limits follow the magazine.
            let rounds = rounds_of(&magazines.loaded).len() as u64;
            self.state.set(self.state.get() & !(ONE_HIT - 1) | rounds);
            self.previous_rounds.set(rounds_of(&magazines.previous).len() as u64);
            self.remote_rounds.set(rounds_of(&magazines.remote).len() as u64);
            let capacity = magazines.loaded.as_ref().map_or(0, Magazine::capacity) as u8;
            (magazines.pop_floor, magazines.push_limit, magazines.local_push_limit) =
                match fast_path {
                    FastPath::Enabled => (0, capacity, 0),
                    FastPath::LocalOnly => (0, 0, capacity),
                    FastPath::Disabled => (u8::MAX, 0, 0),
                };
            result
        };
        // SAFETY: by the contract.
        unsafe { self.magazines.with(masked, around) }
    }

    /// Counts an allocation that the slow path served from a magazine that had an object.
    #[inline]
    pub(crate) fn count_hit(&self) {
        self.state.add(ONE_HIT);
    }

    /// Counts an allocation that swapped the loaded and previous magazines.
    #[inline]
    pub(crate) fn count_swap(&self, magazines: &mut CpuMagazines) {
        magazines.swapped_at = (self.state.get() / ONE_HIT) as u32;
        self.from_previous.add(1);
    }

    /// Moves half of the previous magazine's objects to the empty loaded one, if the two are being
    /// swapped back and forth. Returns how many objects moved.
    ///
    /// It is called when a free has just swapped them. If an allocation swapped them only a few
    /// calls ago, then the number of free objects is moving up and down around one magazine's
    /// worth, and every crossing would take the slow path. A half-full magazine stops that.
    #[inline]
    pub(crate) fn rebalance_if_thrashing(&self, magazines: &mut CpuMagazines) -> Option<usize> {
        let (loaded, previous) = (magazines.loaded.as_mut()?, magazines.previous.as_mut()?);
        let half = previous.rounds().len().min(loaded.capacity()) / 2;
        let hits = ((self.state.get() / ONE_HIT) as u32).wrapping_sub(magazines.swapped_at);
        ((hits as usize) < half / 2 && loaded.rounds().is_empty()).then(|| {
            core::iter::from_fn(|| previous.pop()).take(half).for_each(|it| loaded.push(it));
            half
        })
    }
}
