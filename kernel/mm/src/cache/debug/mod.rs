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
mod history;
mod leaks;
mod padding;
mod rules;

pub(super) use guard::Guards;
pub use leaks::{Leak, LeakMark, LeakSummary};
pub(super) use padding::Padding;
pub use rules::{DebugFlags, DebugRules, RulesError};

use super::care::Planner;
use super::state::CacheState;
use super::{CacheSpec, CreateError};
use crate::magazine::{Depot, Sizing};
use crate::{AllocFlags, POISON_FREE, POISON_NEW, Platform, RED_ZONE};

/// [`plan`], if `spec` itself asks for debugging. Nothing else names the debugging code, so a kernel
/// with no such cache and no rules does not link it.
#[inline]
pub(super) const fn planner_for<P: Platform>(spec: &CacheSpec<'_>) -> Option<Planner<P>> {
    if spec.debug.is_empty() { None } else { Some(plan) }
}

/// The [`Planner`].
pub(super) fn plan<P: Platform>(
    cache: &mut CacheState<P>,
    spec: &CacheSpec<'_>,
) -> Result<(), CreateError> {
    let registry = cache.registry;
    let rules = if spec.obeys_rules { registry.rules } else { DebugRules::NONE };
    cache.debug = spec.debug | rules.flags_for(cache.name().as_str());
    if cache.debug.is_empty() {
        return Ok(());
    }
    cache.may_merge = false;
    if cache.debug.contains(DebugFlags::GUARD_PAGES) {
        // Guarded objects are not in the direct map, where a device's memory must be.
        if registry.vmem.is_some() && !spec.memory.intersects(AllocFlags::ZONES) {
            cache.debugger = Some(registry.guards.debugger());
            return Ok(());
        }
        cache.debug = DebugFlags::STANDARD;
    }
    let padding = Padding::new(cache.bytes, cache.align, cache.debug);
    let geometry = padding.geometry(registry.pages, cache.align).ok_or(CreateError::BadSize)?;
    (cache.own_pool.geometry, cache.own_pool.hooks) = (geometry, Some(Padding::hooks()));
    cache.padding = Some(padding);
    cache.debugger = Some(&checks::Padded);
    cache.depot = Depot::new(registry.magazines, Sizing::new(geometry.stride, 1));
    Ok(())
}
