//! What the slow paths add on a machine with several nodes.
//!
//! An allocation tries each node in order of distance. A free of another node's object goes to the
//! CPU's remote magazine, so that the fast path hands out only local objects. For objects of other
//! nodes, allocations and frees use the remote magazine instead of the loaded and previous ones. The
//! [magazine layer](crate::magazine) describes how its objects get back to their node.

use core::ptr::NonNull;

use super::alloc::{Found, Leftover, Source};
use super::state::CacheRef;
use crate::magazine::{CpuCache, CpuMagazines, Magazine, rounds_of};
use crate::{AllocFlags, CacheStep, Event, NodeId, Platform};

impl<P: Platform> CacheRef<'_, P> {
    /// Takes a free object from the nearest node that has one.
    ///
    /// A new slab on a near node is better than a free object on a farther one. So the search stops
    /// at the first node that has room for a slab, and then names that node in `flags`.
    pub(super) fn take_nearest(
        self,
        cpu: &CpuCache,
        magazines: &mut CpuMagazines,
        flags: &mut AllocFlags,
    ) -> Option<Found> {
        let wanted = self.pages().wanted_node(*flags);
        for node in self.pages().allowed_nodes(*flags) {
            let is_local = node == magazines.node;
            let in_magazine = match is_local {
                true => magazines.has_local_object(),
                false => !rounds_of(&magazines.remote).is_empty(),
            };
            let may_have_object =
                in_magazine || self.depot(node).objects() > 0 || self.pool().may_have_free(node);
            let has_room = || self.pool().can_grow_on(node, *flags);
            // These tests take no lock, so a full node is passed over without a search.
            if !may_have_object && !has_room() {
                continue;
            }
            let found = match is_local {
                true => self.take_local(cpu, magazines),
                false => self.take_remote(cpu, magazines, node, wanted),
            };
            if found.is_some() {
                return found;
            }
            if has_room() {
                *flags = flags.on_node(node);
                break;
            }
        }
        None
    }

    /// Takes a free object from the remote magazine, or from the depot or slabs of `node`, which is
    /// not this CPU's. `wanted` is the request's first choice of node.
    fn take_remote(
        self,
        cpu: &CpuCache,
        magazines: &mut CpuMagazines,
        node: NodeId,
        wanted: NodeId,
    ) -> Option<Found> {
        if let Some(&top) = rounds_of(&magazines.remote).last() {
            // The magazine may hold objects of any other node. A request that is falling back
            // accepts any of them, but one whose first choice is `node` does not.
            if node == wanted && self.node_of(top) != node {
                return self.take_from_slab(cpu, node);
            }
            cpu.count_hit();
        } else {
            self.trace(CacheStep::RemoteEmpty);
            let remote = &mut magazines.remote;
            if let Some(full) = self.depot(node).exchange_for_full(remote, &self.own_pool) {
                *remote = Some(full);
                cpu.from_depot.add(1);
            } else if !self.refill(cpu, magazines, node) {
                return self.take_from_slab(cpu, node);
            }
        }
        let remote = magazines.remote.as_mut()?;
        let object = remote.pop()?;
        self.trace(CacheStep::RemotePop {
            object: object.addr().get(),
            rounds: remote.rounds().len(),
        });
        Some((object, Source::Magazine))
    }

    /// Puts an object of `node`, which is not this CPU's, into the remote magazine.
    pub(super) fn store_remote(
        self,
        magazines: &mut CpuMagazines,
        object: NonNull<u8>,
        node: NodeId,
    ) -> Leftover {
        let remote = &mut magazines.remote;
        if rounds_of(remote).last() == Some(&object) {
            return Leftover::DoubleFree;
        }
        let mut leftover = Leftover::Nothing;
        if !remote.as_ref().is_some_and(Magazine::has_room) {
            self.trace(CacheStep::RemoteFull);
            // The full magazine is offered to the depot of its objects' node. If they are of several
            // nodes, no depot can take it, and they go back to their slabs.
            let exchanged = match self.common_node(rounds_of(remote)) {
                Some(home) => self.exchange_or_alloc_empty(self.depot(home), remote, object),
                None => self.exchange_or_alloc_empty(self.depot(node), &mut None, object),
            };
            let empty = match exchanged {
                Ok(empty) => empty,
                Err(leftover) => return leftover,
            };
            let capacity = empty.capacity();
            self.trace(CacheStep::LoadEmpty { is_remote: true, capacity });
            leftover = remote.replace(empty).map_or(Leftover::Nothing, Leftover::Magazine);
        }
        let remote = remote.as_mut().expect("the steps above leave a magazine with room");
        remote.push(object);
        self.trace(CacheStep::RemotePush {
            object: object.addr().get(),
            rounds: remote.rounds().len(),
        });
        leftover
    }

    /// Traces that `object` is not on the node that a request with `flags` wanted, if that is so.
    #[inline]
    pub(super) fn trace_if_other_node(self, object: NonNull<u8>, flags: AllocFlags) {
        if self.is_numa() && self.pages().is_tracing() {
            let (wanted, got) = (self.pages().wanted_node(flags), self.node_of(object));
            (got != wanted).then(|| self.pages().trace(|| Event::OtherNode { wanted, got }));
        }
    }
}
