//! The `slab_debug` option. As in Linux, a mistake in it never stops the boot; unlike Linux, a name
//! that matches nothing is pointed out.

use quarry_mm::cache::debug::DebugRules;

use super::caches;
use crate::machine::cmdline;

/// What follows `slab_debug=`, or Linux's older `slub_debug=`. The bare word gives an empty text.
fn text() -> Option<&'static str> {
    let options = cmdline::get().options();
    let given = options.filter(|(name, _)| matches!(*name, "slab_debug" | "slub_debug"));
    given.last().map(|(_, text)| text.trim_matches('"'))
}

fn rules() -> DebugRules {
    text().map_or(DebugRules::NONE, DebugRules::lenient)
}

/// The rules, after a warning for each letter that they skip.
pub(super) fn read_rules() -> DebugRules {
    let mut any_unknown = false;
    for letter in rules().errors().map(|error| error.letter) {
        match letter {
            'T' => {
                log::warn!("slab_debug: Linux's flag 'T' is skipped; `explain` traces a command")
            }
            'A' | 'O' => log::warn!("slab_debug: Linux's flag {letter:?} is skipped"),
            _ => {
                any_unknown = true;
                log::warn!("slab_debug: unknown flag {letter:?} is skipped");
            }
        }
    }
    if any_unknown {
        log::warn!(
            "slab_debug: the flags are F, Z, P, U, G and -; cache names follow a comma, as in \
             slab_debug=FZPU,kmalloc-* or slab_debug=,task"
        );
    }
    rules()
}

/// Says what the option came to, once the kernel's own caches exist.
pub(crate) fn review() {
    if text().is_none() {
        return;
    }
    let named = || caches().stats().filter(|cache| !cache.internal);
    for pattern in rules().patterns() {
        if !named().any(|cache| DebugRules::matches(pattern, cache.name.as_str())) {
            log::warn!(
                "slab_debug: `{pattern}` matches no cache yet; `slabinfo` lists their names, such \
                 as kmalloc-1024"
            );
        }
    }
    let debugged = named().filter(|cache| !cache.debug.is_empty()).count();
    log::info!("slab_debug: checking {debugged} of {} caches", named().count());
}
