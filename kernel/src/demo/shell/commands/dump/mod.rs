//! `dump`: the allocators' state, a command's events, and the state again, for a program to read.
//!
//! `docs/view.md` specifies the format. Like `explain`, it allocates nothing.

mod snapshot;

use core::fmt::{self, Display};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use quarry_mm::arena::Scope;
use quarry_trace::Event;

use super::{Args, Error, inner_command};
use crate::base::cpu;
use crate::memory::trace::{self, Step, event, physical};
use crate::memory::{Kernel, reclaim};
use crate::println;

const VERSION: u8 = 2;
/// The serial port takes some seconds over this many, and nobody steps through more.
const MAX_EVENTS: usize = 5000;

static EVENTS: AtomicUsize = AtomicUsize::new(0);
static IS_DUMPING: AtomicBool = AtomicBool::new(false);

/// Counts a step, and says whether it is to be printed.
fn has_room() -> bool {
    EVENTS.fetch_add(1, Relaxed) < MAX_EVENTS
}

fn record(kind: &str, fields: &[&dyn Display]) {
    let fields = fmt::from_fn(|f| fields.iter().try_for_each(|field| write!(f, "\t{field}")));
    println!("dump\t{kind}{fields}");
}

pub(super) fn run(args: &mut Args) -> Result<(), Error> {
    IS_DUMPING.store(true, Relaxed);
    EVENTS.store(0, Relaxed);
    let command = (!args.rest().is_empty()).then(|| inner_command(args, &["dump"]));
    let show = |step: &Step| {
        // A detail is not counted, and goes with the step that follows it.
        let is_wanted =
            if step.event.is_detail() { EVENTS.load(Relaxed) < MAX_EVENTS } else { has_room() };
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
        let outcome = trace::watch(&show, body)?;
        snapshot::take().map(|()| outcome)
    });
    record("end", &[&EVENTS.load(Relaxed).saturating_sub(MAX_EVENTS)]);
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
            &format_args!("arena: took {bytes} bytes by moving the pointer"),
        ),
        ArenaStep::Closed => {
            print(Event::ScopeClosed, &"arena: the scope closes, and the pointer goes back")
        }
    }
    snapshot::chunks(scope);
}
