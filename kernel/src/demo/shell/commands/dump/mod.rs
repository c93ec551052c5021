//! `dump`: the allocators' state, a command's events, and the state again, for a program to read.
//!
//! The crate [`quarry_trace`] specifies the format. Like `explain`, it allocates nothing.

mod snapshot;

use core::fmt::{self, Display};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use quarry_mm::arena::Scope;
use quarry_trace::{Event, MAX_STEPS, VERSION};

use super::{Args, Error, inner_command};
use crate::base::cpu;
use crate::memory::trace::{self, Step, event, physical};
use crate::memory::{Kernel, reclaim};
use crate::println;

static STEPS: AtomicUsize = AtomicUsize::new(0);
static IS_DUMPING: AtomicBool = AtomicBool::new(false);

/// Counts a step, and says whether it is to be printed.
fn has_room() -> bool {
    STEPS.fetch_add(1, Relaxed) < MAX_STEPS
}

fn record(kind: &str, fields: &[&dyn Display]) {
    let fields = fmt::from_fn(|f| fields.iter().try_for_each(|field| write!(f, "\t{field}")));
    println!("dump\t{kind}{fields}");
}

pub(super) fn run(args: &mut Args) -> Result<(), Error> {
    IS_DUMPING.store(true, Relaxed);
    STEPS.store(0, Relaxed);
    let command = (!args.rest().is_empty()).then(|| inner_command(args, &["dump"]));
    let show = |step: &Step| {
        // An event that only adds facts to a step is not counted.
        let is_wanted =
            if step.event.is_step() { has_room() } else { STEPS.load(Relaxed) <= MAX_STEPS };
        if is_wanted {
            record("event", &[step]);
        }
    };
    // Even a mistyped command gets a whole dump, so that the reader can show it failing.
    let body = || command.map_or(Ok(()), |command| command?.invoke(args));
    let outcome = reclaim::paused(|| {
        record("begin", &[&VERSION, &cpu::count()]);
        snapshot::layout();
        snapshot::take()?;
        record("events", &[]);
        let outcome = trace::watch(&show, body)?;
        snapshot::take().map(|()| outcome)
    });
    record("end", &[&STEPS.load(Relaxed).saturating_sub(MAX_STEPS)]);
    IS_DUMPING.store(false, Relaxed);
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
    if !IS_DUMPING.load(Relaxed) || !has_room() {
        return;
    }
    let print =
        |event, sentence: &dyn Display| record("event", &[&trace::step_here(event, sentence)]);
    match step {
        ArenaStep::Opened => print(Event::ScopeOpened, &"arena: a scope opens"),
        ArenaStep::Allocated { address, bytes } => print(
            event!(ArenaAllocated { address: physical(address), bytes }),
            &format_args!("arena: moved the pointer past a {bytes}-byte allocation"),
        ),
        ArenaStep::Closed => {
            print(Event::ScopeClosed, &"arena: the scope closes, and the pointer goes back")
        }
    }
    snapshot::chunks(scope);
}
