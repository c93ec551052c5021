//! How much of a heap is in use when it first refuses a request.

use std::alloc::GlobalAlloc;
use std::time::{Duration, Instant};

use anyhow::Result;
use quarry_mm::hosted::Machine;
use quarry_mm::memmap::{MemoryMap, Region};

use crate::actions;
use crate::client::with_client;
use crate::machine::CPUS;
use crate::random::{Random, Sizes};

pub const HEAP_BYTES: usize = 128 << 20;

/// A heap that searches a list of holes would take hours.
pub const TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Pattern {
    #[value(name = "fill-small")]
    Small,
    #[value(name = "fill-mixed")]
    Mixed,
    #[value(name = "efficiency-128m")]
    Efficiency,
    #[value(name = "efficiency-2m")]
    TightEfficiency,
}

impl Pattern {
    pub const ALL: [Self; 4] = [Self::Small, Self::Mixed, Self::Efficiency, Self::TightEfficiency];

    pub fn name(self) -> &'static str {
        ["fill-small", "fill-mixed", "efficiency-128m", "efficiency-2m"][self as usize]
    }

    pub fn heap_bytes(self) -> usize {
        if self == Self::TightEfficiency { 2 << 20 } else { HEAP_BYTES }
    }

    /// The bytes asked for and still live at the first failure, or `None` if time ran out.
    pub fn bytes_at_failure(self, heap: &impl GlobalAlloc) -> Option<usize> {
        match self {
            Self::Small => fill(heap, Sizes::Small),
            Self::Mixed => fill(heap, Sizes::Mixed),
            Self::Efficiency | Self::TightEfficiency => {
                Some(actions::mean_bytes_at_failure(heap, actions::EFFICIENCY_ROUNDS))
            }
        }
    }
}

/// The row for Quarry as the kernel sets it up. The peers have no page tables to fall back on.
pub const WITH_VMALLOC: &str = "quarry with vmalloc";

/// [`Pattern::bytes_at_failure`] for that row. The page tables are simulated, and take no frames.
pub fn bytes_with_vmalloc(pattern: Pattern) -> Result<Option<usize>> {
    let map = MemoryMap::new([Region::usable(4 << 30..(4 << 30) + pattern.heap_bytes() as u64)])?;
    // SAFETY: the thread uses no machine that it entered before, and this one only here.
    let machine = unsafe { Machine::builder().map(&map).cpus(CPUS).build() }?;
    Ok(pattern.bytes_at_failure(machine.heap()))
}

/// Allocates until a request fails, with a random free in place of every fourth allocation on
/// average.
fn fill(heap: &impl GlobalAlloc, sizes: Sizes) -> Option<usize> {
    with_client(heap, |heap| {
        let (start, mut random, mut live) = (Instant::now(), Random::new(Random::SEED), Vec::new());
        while start.elapsed() < TIME_LIMIT {
            for _ in 0..1024 {
                if random.below(4) == 0 && !live.is_empty() {
                    heap.free(random.take(&mut live));
                } else if let Some(block) = heap.try_alloc(sizes.bytes(random.bits())) {
                    live.push(block);
                } else {
                    return Some(live.iter().map(|block| block.bytes()).sum());
                }
            }
        }
        None
    })
}
