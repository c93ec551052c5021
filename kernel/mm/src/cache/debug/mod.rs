//! Catching the mistakes of a cache's users.
//!
//! Linux turns its per-CPU fast path off for a cache being debugged, so the code under test is not
//! the code that ships, and races move. Here the magazines stay on. The checks run just after an
//! object leaves a magazine and just before it enters one, and each object carries its own state,
//! so a double free is caught even while the object sits in another CPU's magazine.
//!
//! There are two ways to debug a cache. *Padding* surrounds each object with red zones and a
//! record, and finds damage at the next allocation or free. *Guard pages* give each object pages of
//! its own, so the hardware stops the very instruction; only that mode bypasses the magazines.

mod checks;
mod guard;
mod leaks;
mod padding;
mod rules;

pub(super) use checks::Padded;
pub(super) use guard::{BetweenGuards, Guards};
pub use leaks::{Leak, LeakMark, LeakSummary};
pub(super) use padding::Padding;
pub use rules::{DebugFlags, DebugRules, RulesError};

use crate::{POISON_FREE, POISON_NEW, RED_ZONE};
