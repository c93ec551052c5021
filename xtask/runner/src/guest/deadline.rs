//! When to stop waiting for a guest.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub const NEVER: Self = Self(None);

    pub fn after(limit: Duration) -> Self {
        Self::since(Instant::now(), limit)
    }

    pub fn since(start: Instant, limit: Duration) -> Self {
        Self(start.checked_add(limit))
    }

    /// The earlier of the two.
    pub fn min(self, other: Self) -> Self {
        Self(self.0.into_iter().chain(other.0).min())
    }

    /// How long is left, or `None` if it has passed.
    pub fn left(self) -> Option<Duration> {
        self.0.map_or(Some(Duration::MAX), |at| at.checked_duration_since(Instant::now()))
    }
}
