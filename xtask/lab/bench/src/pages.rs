//! The page allocator's workloads, in 4 GiB of which half is in use.

use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use quarry_mm::page::PageAllocator;
use quarry_mm::{AllocFlags, Frame, Order};

use crate::cpus::{on_two_cpus, pinned};
use crate::machine::{self, Memory, Process};
use crate::peers::Peer;
use crate::random::Random;
use crate::timing::Trial;

const MEMORY_BYTES: usize = 4 << 30;

/// The pairs in a pass of [`Pattern::Hot`].
const HOT_PAIRS: usize = 16_384;

#[derive(Clone, Copy, PartialEq)]
enum Pattern {
    /// With half of memory held, each thread allocates one block and frees it, over and over.
    Hot,
    /// The threads allocate half of memory, and then each frees its own blocks, oldest first.
    Bulk,
    /// The same, but the blocks are shuffled and dealt out again before they are freed.
    Shuffled,
}

pub struct Row {
    pub name: String,
    order: Order,
    pattern: Pattern,
    threads: usize,
}

pub fn all() -> impl Iterator<Item = &'static Row> {
    static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
        let patterns =
            [(Pattern::Hot, "hot"), (Pattern::Bulk, "bulk"), (Pattern::Shuffled, "shuffled")];
        let mut rows = Vec::new();
        for order in [0, 3, 9].into_iter().filter_map(Order::new) {
            for (pattern, word) in patterns {
                rows.extend([1, 2].map(|threads| {
                    let name = format!("pages-{}-{word}-x{threads}", order.index());
                    Row { name, order, pattern, threads }
                }));
            }
        }
        rows
    });
    ROWS.iter()
}

/// A trial for each row that is `wanted`. All of them share one page allocator.
pub fn trials(wanted: &dyn Fn(&str) -> bool) -> Result<Vec<Trial<'static>>> {
    let rows: Vec<_> = all().filter(|row| wanted(&row.name)).collect();
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let pages = machine::page_allocator(Memory::untouched(MEMORY_BYTES)?)?;
    let trial = |row: &'static Row| {
        let mut random = Random::new(Random::SEED);
        Trial {
            workload: &row.name,
            allocator: Peer::Quarry.name(),
            operations: row.operations(),
            run: Box::new(move |passes| row.time(pages, &mut random, passes)),
        }
    };
    Ok(rows.into_iter().map(trial).collect())
}

impl Row {
    /// The pairs of an allocation and a free in a pass, over all threads.
    fn operations(&self) -> usize {
        if self.pattern == Pattern::Hot { HOT_PAIRS } else { self.blocks_in_half() }
    }

    fn blocks_in_half(&self) -> usize {
        MEMORY_BYTES / 2 / self.order.bytes()
    }

    fn time(&self, pages: &PageAllocator<Process>, random: &mut Random, passes: usize) -> Duration {
        let order = self.order;
        let alloc = || pages.alloc(order, AllocFlags::KERNEL).expect("half is free").into_raw();
        // SAFETY: below, each block from `alloc` is freed once.
        let free = |block| unsafe { pages.free(block, order) }.expect("the block is in use");
        let alloc_all = |blocks: &mut [Frame]| blocks.fill_with(alloc);
        let free_all = |blocks: &mut [Frame]| blocks.iter().copied().for_each(free);
        let blocks = &mut vec![Frame::new(0); self.blocks_in_half()];

        if self.pattern == Pattern::Hot {
            let pairs = passes * HOT_PAIRS / self.threads;
            self.share(blocks, &alloc_all);
            let time = self.share(blocks, &|_| (0..pairs).for_each(|_| free(alloc())));
            self.share(blocks, &free_all);
            return time;
        }
        let pass = |_| {
            let time = self.share(blocks, &alloc_all);
            if self.pattern == Pattern::Shuffled {
                (1..blocks.len()).for_each(|last| blocks.swap(last, random.within(0..last + 1)));
            }
            time + self.share(blocks, &free_all)
        };
        (0..passes).map(pass).sum()
    }

    /// The time that the row's threads take to do `work`, each on its share of `blocks`.
    fn share(&self, blocks: &mut [Frame], work: &(dyn Fn(&mut [Frame]) + Sync)) -> Duration {
        let timed = |blocks: &mut [Frame], ready: &dyn Fn()| {
            ready();
            let start = Instant::now();
            work(blocks);
            start.elapsed()
        };
        if self.threads == 1 {
            // Processors can differ in speed, so every sample runs on the same one.
            let alone = || pinned(0, || timed(blocks, &|| ()));
            return thread::scope(|scope| scope.spawn(alone).join().expect("a thread failed"));
        }
        let (first, second) = blocks.split_at_mut(blocks.len() / 2);
        on_two_cpus(|ready| timed(first, ready), |ready| timed(second, ready))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pattern_gives_back_what_it_takes() {
        let pages = machine::page_allocator(Memory::untouched(MEMORY_BYTES).unwrap()).unwrap();
        for row in all().filter(|row| row.order == Order::PAGEBLOCK) {
            row.time(pages, &mut Random::new(Random::SEED), 2);
            assert_eq!(pages.census().in_use(), 0, "{}", row.name);
        }
    }
}
