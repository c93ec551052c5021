//! The interface through which memory pressure reaches whoever keeps memory that could be freed.

use crate::NodeId;

/// How urgently memory is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Pressure {
    /// Memory is not short, but time has passed. Free what has gone unused since the last such call.
    Routine,
    /// Free memory is under the low watermark. Free what is idle, without interrupting other CPUs.
    Low,
    /// A request is about to fail. Free everything that can be rebuilt.
    Critical,
}

/// What a shrinker is asked to free: Linux's `shrink_control`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Demand {
    /// How urgently the memory is needed.
    pub pressure: Pressure,
    /// How many frames are needed. It is `usize::MAX` for everything, and zero if memory is not short.
    pub frames: usize,
    /// The only node whose memory would help, if a request insists on one node or one node is low.
    pub node: Option<NodeId>,
}

impl Demand {
    /// A demand for all that `pressure` allows a shrinker to free, on every node.
    pub(crate) const fn everything(pressure: Pressure) -> Self {
        Self { pressure, frames: usize::MAX, node: None }
    }
}

/// What a shrinker could still free after it has been called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remainder {
    /// The shrinker has nothing more to free at this pressure.
    Nothing,
    /// The shrinker has more, so it is worth calling again.
    More,
}

/// A cache that can free memory on demand.
///
/// A shrinker runs in whichever task needs memory, with interrupts on, and never on two CPUs at once.
/// It may allocate, but those requests do not reclaim. Unless it [belongs to a file
/// system](Self::is_file_system), it must not wait for a lock whose holder might be waiting for
/// memory. Spin locks that mask interrupts are safe.
pub trait Shrinker: Sync {
    /// Frees about as much as `demand` asks for. If that is not enough and the result is
    /// [`Remainder::More`], the shrinker is called again with twice the demand.
    fn shrink(&self, demand: Demand) -> Remainder;

    /// Whether the shrinker belongs to a file system. It is asked once, at registration.
    ///
    /// A request with [`NO_FS`](crate::AllocFlags::NO_FS) neither calls such a shrinker nor waits for
    /// it. So the shrinker may take the file system's locks, provided that their holders allocate only
    /// with that flag.
    fn is_file_system(&self) -> bool {
        false
    }
}
