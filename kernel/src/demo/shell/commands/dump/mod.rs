//! `dump`: the allocators' state, a command's events, and the state again, for a program to read.
//!
//! `docs/view.md` specifies the format. Like `explain`, it allocates nothing.

mod events;
mod snapshot;

use core::fmt::{self, Display};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use quarry_mm::arena::Scope;

pub(super) use self::events::is_detail;
use super::{Args, Error, inner_command};
use crate::base::cpu;
use crate::base::layout::DIRECT_MAP_START;
use crate::memory::trace::{self, IS_DETAILED, Step};
use crate::memory::{Kernel, reclaim};
use crate::{println, sched};

const VERSION: u8 = 2;
/// The serial port takes some seconds over this many, and nobody steps through more.
const MAX_EVENTS: usize = 5000;

static EVENTS: AtomicUsize = AtomicUsize::new(0);

/// Whether a dump is being made.
fn is_detailed() -> bool {
    IS_DETAILED.load(Relaxed)
}

/// Counts a step, and says whether it is to be printed.
fn has_room() -> bool {
    EVENTS.fetch_add(1, Relaxed) < MAX_EVENTS
}

fn record(kind: &str, fields: &[&dyn Display]) {
    let fields = fmt::from_fn(|f| fields.iter().try_for_each(|field| write!(f, "\t{field}")));
    println!("dump\t{kind}{fields}");
}

/// An address as it is printed: the physical one, for the direct map.
fn offset(address: usize) -> usize {
    address.wrapping_sub(DIRECT_MAP_START as usize)
}

pub(super) fn run(args: &mut Args) -> Result<(), Error> {
    IS_DETAILED.store(true, Relaxed);
    EVENTS.store(0, Relaxed);
    let command = (!args.rest().is_empty()).then(|| inner_command(args, &["dump"]));
    let show = |step: &Step| {
        // A detail is not counted, and goes with the step that follows it.
        let is_wanted =
            if is_detail(&step.event) { EVENTS.load(Relaxed) < MAX_EVENTS } else { has_room() };
        if is_wanted {
            events::print(step);
        }
    };
    // Even a mistyped command gets a whole dump, so that the reader can show it failing.
    let body = || command.map_or(Ok(()), |command| command?.invoke(args));
    let outcome = reclaim::paused(|| {
        record("begin", &[&VERSION, &cpu::count()]);
        snapshot::layout();
        snapshot::take()?;
        let outcome = trace::watch(&show, body)?;
        snapshot::take().map(|()| outcome)
    });
    record("end", &[&EVENTS.load(Relaxed).saturating_sub(MAX_EVENTS)]);
    IS_DETAILED.store(false, Relaxed);
    outcome.map_err(Error::new)?
}

/// What the shell has just done in its arena.
#[derive(Clone, Copy)]
pub enum ArenaStep {
    Opened,
    Allocated { address: usize, bytes: usize },
    Closed,
}

/// Adds a step to the dump, if one is being made. Moving the pointer takes an arena too few
/// instructions to report anything itself, so its user does.
pub fn note(scope: &mut Scope<Kernel>, step: ArenaStep) {
    if !is_detailed() || !has_room() {
        return;
    }
    let (kind, address, bytes) = match step {
        ArenaStep::Opened => ("arena.open", 0, 0),
        ArenaStep::Allocated { address, bytes } => ("arena.alloc", offset(address), bytes),
        ArenaStep::Closed => ("arena.close", 0, 0),
    };
    let sentence = fmt::from_fn(|f| match step {
        ArenaStep::Opened => f.write_str("arena: a scope opens"),
        ArenaStep::Allocated { .. } => write!(f, "arena: took {bytes} bytes by moving the pointer"),
        ArenaStep::Closed => f.write_str("arena: the scope closes, and the pointer goes back"),
    });
    let task = sched::current_number();
    record("event", &[&cpu::id(), &task, &kind, &"", &address, &bytes, &0, &sentence]);
    snapshot::chunks(scope);
}
