//! How long a request goes on reclaiming before it fails.

use super::Remainder;

/// Other CPUs may take the frames that reclaim frees before the reclaiming task can. So once the
/// shrinkers have nothing more, a request runs at most this many rounds, counting that one, and stops
/// at the first that frees nothing.
const FINAL_ROUNDS: usize = 4;

/// A shrinker that frees small objects completes a frame only now and then. A request gives up on such a
/// shrinker after this many rounds in a row that free no frame.
const FRUITLESS_ROUNDS: usize = 64;

/// Decides after each round of reclaim whether to run another, and how much to ask for. It plays the part
/// of Linux's `should_reclaim_retry`. Every sequence of rounds ends, whatever the shrinkers answer.
pub(crate) struct RetryPolicy {
    demand_frames: usize,
    managed_frames: usize,
    /// The rounds that have asked for everything, and after which some shrinker still had more.
    full_rounds: usize,
    fruitless_rounds: usize,
    final_rounds: usize,
}

impl RetryPolicy {
    /// A policy that first asks for `demand_frames`, on a machine with `managed_frames`.
    pub(crate) fn new(demand_frames: usize, managed_frames: usize) -> Self {
        Self { demand_frames, managed_frames, full_rounds: 0, fruitless_rounds: 0, final_rounds: 0 }
    }

    /// How many frames to ask each shrinker for in this round.
    pub(crate) fn demand_frames(&self) -> usize {
        self.demand_frames
    }

    /// Records a round that freed `gained_frames` but did not satisfy the request, and returns whether to
    /// run another. `remainder` is `More` if any shrinker said so.
    pub(crate) fn should_retry(&mut self, remainder: Remainder, gained_frames: usize) -> bool {
        if remainder == Remainder::More {
            if self.demand_frames < usize::MAX {
                // The frames that were freed may not have been adjacent, so the demand doubles.
                let is_everything = self.demand_frames > self.managed_frames;
                self.demand_frames =
                    if is_everything { usize::MAX } else { 2 * self.demand_frames };
                return true;
            }
            self.full_rounds += 1;
            self.fruitless_rounds = if gained_frames > 0 { 0 } else { self.fruitless_rounds + 1 };
            if self.fruitless_rounds <= FRUITLESS_ROUNDS && self.full_rounds <= self.managed_frames
            {
                return true;
            }
        }
        self.final_rounds += 1;
        gained_frames > 0 && self.final_rounds < FINAL_ROUNDS
    }
}
