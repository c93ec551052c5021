//! The two benchmarks that talc's author chose: heap efficiency and random actions.
//!
//! The odds, sizes and alignments are those of talc 5's `benches` folder. As there, the memory is
//! never written to.

use std::alloc::{GlobalAlloc, Layout};

use crate::client::{Client, Resizable, with_client};
use crate::random::Random;

/// How many times the efficiency benchmark fills and empties its heap.
pub const EFFICIENCY_ROUNDS: usize = 300;

/// Random actions free nothing while fewer than this are live.
pub const LEAST_LIVE: usize = 300;

/// The mean of the bytes asked for and still live when a request first fails. All rounds use the
/// same heap, so what one leaves cached counts against the next.
pub fn mean_bytes_at_failure(heap: &impl GlobalAlloc, rounds: usize) -> usize {
    with_client(heap, |heap| {
        let mut actions = Actions::new(heap);
        let round = |_| {
            while actions.towards_full().is_some() {}
            actions.clear()
        };
        (0..rounds).map(round).sum::<usize>() / rounds
    })
}

/// Live objects, and the choice of what to do to them next. `None` is a request that failed.
pub struct Actions<'a, 'h, A> {
    heap: &'a Client<'h, A>,
    random: Random,
    live: Vec<Resizable<'h>>,
}

impl<'a, 'h, A: GlobalAlloc> Actions<'a, 'h, A> {
    pub fn new(heap: &'a Client<'h, A>) -> Self {
        Self { heap, random: Random::new(Random::SEED), live: Vec::with_capacity(1 << 13) }
    }

    /// Allocates, frees or resizes, as 5 : 1 : 4.
    fn towards_full(&mut self) -> Option<()> {
        match self.random.within(0..10) {
            0..5 => self.alloc(10_000),
            _ if self.live.is_empty() => Some(()),
            5 => self.free(),
            _ => self.resize(100_000),
        }
    }

    /// Allocates, frees or resizes, as 3 : 3 : 1.
    #[inline]
    pub fn steady(&mut self, cap_bytes: usize) -> Option<()> {
        match self.random.within(0..7) {
            6 if !self.live.is_empty() => self.resize(3 * cap_bytes),
            3..6 if self.live.len() >= LEAST_LIVE => self.free(),
            _ => self.alloc(cap_bytes),
        }
    }

    /// Frees everything, and returns how many bytes that was.
    pub fn clear(&mut self) -> usize {
        let bytes = self.live.iter().map(Resizable::bytes).sum();
        self.live.drain(..).for_each(|object| self.heap.free_resizable(object));
        bytes
    }

    #[inline]
    fn alloc(&mut self, cap_bytes: usize) -> Option<()> {
        self.live.push(self.heap.alloc_resizable(layout(&mut self.random, cap_bytes))?);
        Some(())
    }

    #[inline]
    fn free(&mut self) -> Option<()> {
        let which = self.random.within(0..self.live.len());
        self.heap.free_resizable(self.live.swap_remove(which));
        Some(())
    }

    #[inline]
    fn resize(&mut self, cap_bytes: usize) -> Option<()> {
        let which = self.random.within(0..self.live.len());
        self.heap.resize(&mut self.live[which], self.random.within(1..cap_bytes))
    }
}

/// The size is uniform under a limit that is itself uniform, which favours small ones. Three
/// alignments in four are 8, and each doubling is a quarter as likely as the last, up to 2,048.
#[inline]
fn layout(random: &mut Random, cap_bytes: usize) -> Layout {
    let limit = random.within(16..cap_bytes);
    let doublings = (random.bits() as u16).trailing_zeros() / 2;
    Layout::from_size_align(random.within(4..limit), 8 << doublings).expect("these are all valid")
}

#[cfg(test)]
mod tests {
    use std::alloc::System;

    use super::*;

    const DRAWS: usize = 100_000;

    fn assert_near(total: usize, mean: f64) {
        let measured = total as f64 / DRAWS as f64;
        assert!((measured / mean - 1.0).abs() < 0.03, "seed {}: {measured}", Random::SEED);
    }

    #[test]
    fn sizes_and_alignments_have_their_stated_odds() {
        let mut random = Random::new(Random::SEED);
        let drawn: Vec<Layout> = (0..DRAWS).map(|_| layout(&mut random, 10_000)).collect();
        assert_eq!(drawn.iter().map(Layout::size).min(), Some(4));
        assert_near(drawn.iter().map(Layout::size).sum(), 2505.0);
        for (align, share) in [(8, 0.75), (16, 0.1875)] {
            assert_near(drawn.iter().filter(|layout| layout.align() == align).count(), share);
        }
    }

    #[test]
    fn three_steady_actions_in_seven_free_and_none_goes_under_the_floor() {
        with_client(&System, |heap| {
            let (mut actions, mut frees) = (Actions::new(heap), 0);
            for _ in 0..DRAWS {
                let before = actions.live.len();
                actions.steady(200).unwrap();
                assert!(actions.live.len() >= before.min(LEAST_LIVE - 1));
                frees += usize::from(actions.live.len() < before);
            }
            assert_near(frees, 3.0 / 7.0);
            actions.clear();
        });
    }
}
