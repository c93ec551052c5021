//! Catching the mistakes of a cache's users: the feature `debug`.
//!
//! Linux turns its per-CPU slabs off for a cache that is being debugged, so objects are reused in
//! another order, and a race may stop happening. Here the magazines stay on. The checks run just
//! after an object leaves a magazine and just before it enters one. Each object has its own record,
//! so a double free is caught even while the object is in another CPU's magazine.
//!
//! There are two ways to debug a cache:
//!
//! - [Padding](padding) surrounds each object with red zones and a record. Damage is found at the
//!   object's next allocation or free.
//! - [Guard pages](guard) give each object pages of its own, so the instruction that makes the
//!   mistake faults. Only this way bypasses the magazines and the slabs.
//!
//! The core calls [`Checks`], of which each pool has one, and [`DebugState`], which all caches share.

mod checks;
mod guard;
mod history;
mod leaks;
mod padding;
mod rules;

pub(crate) use checks::Checks;
pub(crate) use guard::DebugState;
pub(crate) use rules::{DebugFlags, DebugRules};

/// Choosing debugging checks, and searching for leaks.
pub mod api {
    pub use super::leaks::{Leak, LeakMark, LeakSummary};
    pub use super::rules::{DebugFlags, DebugRules, RulesError};
}
