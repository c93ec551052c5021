//! Getting memory back from the caches above.
//!
//! The page allocator knows nothing of slabs or arenas. Each layer that keeps idle memory registers
//! a [`Shrinker`], as may the kernel's own caches. They are called newest first, so that what one
//! frees into the layer below is passed further down in the same sweep.

use core::fmt;
use core::sync::atomic::Ordering::Relaxed;

use super::{PageAllocator, Walk};
use crate::{CannotWait, Event, Platform};

/// How many shrinkers can be registered at once. A full [`Heap`](crate::heap::Heap) uses three.
pub const MAX_SHRINKERS: usize = 32;

/// How badly memory is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Pressure {
    /// Not at all, but time has passed: give up what has gone unused since the last such call.
    Routine,
    /// Under the low watermark: give up what is idle, without disturbing other CPUs.
    Low,
    /// A request is about to fail: give up everything that can be rebuilt.
    Critical,
}

/// A cache that can give memory back.
pub trait Shrinker: Sync {
    /// Frees what `pressure` calls for.
    ///
    /// It runs in whichever task needs memory, with interrupts on, one shrinker at a time. It may
    /// allocate, though that will not reclaim. It must not wait for a lock whose holder might be
    /// waiting for memory; spin locks that mask interrupts are safe.
    fn shrink(&self, pressure: Pressure);
}

/// Names a registered shrinker. Its address would not do: values with no fields can share one.
/// Dropping this leaves the shrinker registered.
#[derive(Debug)]
pub struct ShrinkerId(u64);

/// The registered shrinkers and their numbers, oldest first, and then the vacant places.
pub(super) type Shrinkers = [Option<(u64, &'static dyn Shrinker)>; MAX_SHRINKERS];

/// [`MAX_SHRINKERS`] are registered already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TooManyShrinkers;

impl fmt::Display for TooManyShrinkers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAX_SHRINKERS} shrinkers are registered already")
    }
}

impl core::error::Error for TooManyShrinkers {}

impl<P: Platform> PageAllocator<P> {
    /// Has `shrinker` called whenever memory is reclaimed.
    pub fn register_shrinker(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerId, TooManyShrinkers> {
        let mut shrinkers = self.shrinkers.lock();
        let number = shrinkers.iter().flatten().last().map_or(0, |(newest, _)| newest + 1);
        let vacant = shrinkers.iter_mut().find(|place| place.is_none()).ok_or(TooManyShrinkers)?;
        *vacant = Some((number, shrinker));
        Ok(ShrinkerId(number))
    }

    /// Forgets a shrinker. A sweep that has already begun may still call it.
    pub fn unregister_shrinker(&self, ShrinkerId(number): ShrinkerId) {
        let mut shrinkers = self.shrinkers.lock();
        if let Some(index) = shrinkers.iter().flatten().position(|(other, _)| *other == number) {
            shrinkers[index] = None;
            shrinkers[index..].rotate_left(1);
        }
    }

    /// Calls every shrinker, and at [`Pressure::Critical`] drains every CPU's lists as well.
    /// Returns how many frames the buddy gained meanwhile.
    pub fn reclaim(&self, pressure: Pressure) -> Result<usize, CannotWait> {
        Ok(self.reclaim_locked(&self.begin_walk()?, pressure))
    }

    /// Whether `task` is in the middle of reclaim or an audit. It then holds the one lock that
    /// leaves interrupts on, so it must not be ended.
    pub fn is_walked_by(&self, task: u64) -> bool {
        self.walk_lock.is_held_by(task)
    }

    /// The background task's work. Call it after [`Platform::memory_low`], and about once a
    /// second otherwise. Returns how many frames the buddy gained.
    pub fn balance(&self) -> Result<usize, CannotWait> {
        let low = self.low.swap(false, Relaxed);
        let gained = self.reclaim(if low { Pressure::Low } else { Pressure::Routine });
        if low && !self.is_comfortable() {
            self.low.store(true, Relaxed);
        }
        gained
    }

    pub(super) fn reclaim_locked(&self, _: &Walk<'_>, pressure: Pressure) -> usize {
        let in_buddies =
            || self.zones.iter().map(|zone| zone.buddy.lock().free_frames()).sum::<usize>();
        let before = in_buddies();
        if pressure == Pressure::Critical {
            self.reclaims.fetch_add(1, Relaxed);
            self.trace(|| Event::Reclaim);
        }
        let shrinkers = *self.shrinkers.lock();
        for (_, shrinker) in shrinkers.into_iter().rev().flatten() {
            shrinker.shrink(pressure);
        }
        match pressure {
            Pressure::Routine => {}
            Pressure::Low => self.drain_this_cpu(),
            Pressure::Critical => P::on_each_cpu(&|| self.drain_this_cpu()),
        }
        in_buddies().saturating_sub(before)
    }
}
