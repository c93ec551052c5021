//! The heaps under test, each set up as its documentation shows for a global allocator.

mod buddy_slab;
mod tlsf;

use std::alloc::GlobalAlloc;
use std::time::Duration;

use anyhow::{Context, Result};
use talc::TalcLock;
use talc::source::Manual;

use crate::fill::Pattern;
use crate::machine::{self, Memory};
use crate::workloads::crew::Crew;
use crate::workloads::{Script, Workload};

/// A heap's name, and how to start it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Quarry,
    Mimalloc,
    Talc,
    Rlsf,
    BuddySystem,
    BuddySlab,
    LinkedList,
}

impl Peer {
    pub const ALL: [Self; 7] = [
        Self::Quarry,
        Self::Mimalloc,
        Self::Talc,
        Self::Rlsf,
        Self::BuddySystem,
        Self::BuddySlab,
        Self::LinkedList,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Quarry => "quarry",
            Self::Mimalloc => "mimalloc",
            Self::Talc => "talc",
            Self::Rlsf => "rlsf",
            Self::BuddySystem => "buddy_system_allocator",
            Self::BuddySlab => "buddy-slab-allocator",
            Self::LinkedList => "linked_list_allocator",
        }
    }

    pub fn named(name: &str) -> Result<Self> {
        Self::ALL
            .into_iter()
            .find(|peer| peer.name() == name)
            .with_context(|| format!("the heaps are {}", Self::ALL.map(Self::name).join(", ")))
    }

    pub fn can_fill(self, pattern: Pattern) -> bool {
        match self {
            // It takes its memory from the system, and has no heap to fill.
            Self::Mimalloc => false,
            // It refuses to start in 2 MiB.
            Self::BuddySlab => pattern != Pattern::TightEfficiency,
            // It is too slow for so many rounds, and talc's own benchmark leaves it out too.
            Self::LinkedList => pattern != Pattern::Efficiency,
            _ => true,
        }
    }

    /// Starts the heap in `memory`, which mimalloc alone ignores. Each starts once in a process.
    pub fn start(self, memory: Memory) -> Result<Box<dyn Contender>> {
        Ok(match self {
            Self::Quarry => Box::new(machine::heap(memory)?),
            Self::Mimalloc => forever(mimalloc::MiMalloc),
            Self::Talc => {
                let (heap, memory) =
                    (TalcLock::<spinning_top::RawSpinlock, _>::new(Manual), memory.into_slice());
                // SAFETY: the memory is the heap's for ever.
                unsafe { heap.lock().claim(memory.as_mut_ptr(), memory.len()) }
                    .context("talc cannot start")?;
                forever(heap)
            }
            Self::Rlsf => forever(tlsf::LockedTlsf::new(memory.into_slice())),
            Self::BuddySystem => {
                let (heap, memory) =
                    (buddy_system_allocator::LockedHeap::<32>::empty(), memory.into_slice());
                // SAFETY: the memory is the heap's for ever.
                unsafe { heap.lock().init(memory.as_mut_ptr().expose_provenance(), memory.len()) };
                forever(heap)
            }
            Self::BuddySlab => forever(buddy_slab::new(memory.into_slice())?),
            Self::LinkedList => {
                let memory = memory.into_slice();
                // SAFETY: the memory is the heap's for ever.
                forever(unsafe {
                    linked_list_allocator::LockedHeap::new(memory.as_mut_ptr(), memory.len())
                })
            }
        })
    }
}

/// A running heap. Behind this one dynamic call, each workload is compiled for each heap.
pub trait Contender {
    /// The time that `passes` of `workload` take.
    fn time(&self, workload: Workload, script: &Script, passes: usize) -> Duration;

    /// Starts two lasting threads on it.
    fn crew(&self) -> Crew;

    /// See [`Pattern::bytes_at_failure`].
    fn bytes_at_failure(&self, pattern: Pattern) -> Option<usize>;
}

impl<A: GlobalAlloc + Sync> Contender for &'static A {
    fn time(&self, workload: Workload, script: &Script, passes: usize) -> Duration {
        workload.time(*self, script, passes)
    }

    fn bytes_at_failure(&self, pattern: Pattern) -> Option<usize> {
        machine::alone(|| pattern.bytes_at_failure(*self))
    }

    fn crew(&self) -> Crew {
        Crew::new(*self)
    }
}

fn forever(heap: impl GlobalAlloc + Sync + 'static) -> Box<dyn Contender> {
    Box::new(&*Box::leak(Box::new(heap)))
}
