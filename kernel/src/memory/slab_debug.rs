//! The `slab_debug` option. Linux skips what it does not understand there. Here a mistake fails the
//! run, which would otherwise pass without the checks that were asked for.
//!
//! A wrong letter ends the boot. A name that matches no cache may be of one that a command makes
//! later, so the shell fails for it only when it turns the machine off.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use quarry_mm::cache::debug::DebugRules;

use super::caches;
use crate::machine::cmdline;

const MAX_PATTERNS: usize = u64::BITS as usize;

/// One bit for each name or pattern in the option, set once a cache has matched it.
static MATCHED: AtomicU64 = AtomicU64::new(0);

/// What follows each `slab_debug=`, or Linux's older `slub_debug=`. The bare word gives no text.
fn texts() -> impl Iterator<Item = &'static str> {
    let options = cmdline::get().options();
    let given = options.filter(|(name, _)| matches!(*name, "slab_debug" | "slub_debug"));
    given.map(|(_, text)| text.trim_matches('"'))
}

fn parse(text: &'static str) -> DebugRules {
    let rules = DebugRules::parse(text).unwrap_or_else(|error| {
        let note = match error.letter {
            'T' => " (`explain` traces a command, in place of Linux's T)",
            'A' | 'O' => " (Linux's A and O do not exist here)",
            _ => "",
        };
        cmdline::refuse(format_args!("slab_debug={text}: {error}{note}"))
    });
    if rules.patterns().count() > MAX_PATTERNS {
        cmdline::refuse(format_args!("slab_debug can name at most {MAX_PATTERNS} caches"));
    }
    rules
}

/// The rules of the last such option. A mistake in any of them ends the boot.
pub(super) fn rules() -> DebugRules {
    texts().fold(DebugRules::NONE, |_, text| parse(text))
}

/// Records which of the option's names match a cache that exists now.
pub fn note_caches() {
    for (index, pattern) in unmatched() {
        let mut named = caches().stats().filter(|cache| !cache.internal);
        if DebugRules::matches(pattern, DebugRules::OTHER)
            || named.any(|cache| DebugRules::matches(pattern, cache.name.as_str()))
        {
            MATCHED.fetch_or(1 << index, Relaxed);
        }
    }
}

fn unmatched() -> impl Iterator<Item = (usize, &'static str)> {
    rules().patterns().enumerate().filter(|(index, _)| MATCHED.load(Relaxed) & 1 << index == 0)
}

/// Ends the run as a failure if one of the option's names has matched no cache so far.
pub fn require_matches() {
    note_caches();
    if let Some((_, pattern)) = unmatched().next() {
        cmdline::refuse(format_args!(
            "slab_debug: `{pattern}` matched no cache; `slabinfo` lists their names, such as \
             kmalloc-1024"
        ));
    }
}

/// Logs what the option covers, once the kernel's own caches exist.
pub(crate) fn log_coverage() {
    if texts().next().is_none() {
        return;
    }
    note_caches();
    for (_, pattern) in unmatched() {
        log::warn!(
            "slab_debug: `{pattern}` matches no cache yet; the run fails unless one is made"
        );
    }
    let named = || caches().stats().filter(|cache| !cache.internal);
    let debugged = named().filter(|cache| !cache.debug.is_empty()).count();
    log::info!("slab_debug: checking {debugged} of {} caches", named().count());
}
