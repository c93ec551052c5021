//! Commands that say what the allocators did, and what they hold.

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use quarry_mm::Platform;

use super::{Args, Command, Error, dump, inner_command, nodes, whatis};
use crate::memory::trace::{self, Step};
use crate::memory::{Kernel, reclaim};
use crate::println;

/// A few screens: enough for the longest single allocation, a CPU's refill included.
const MAX_STEPS: usize = 300;

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "explain",
        usage: "[--all] COMMAND",
        about: "Run a command, and print each step that the allocators take for it\n\
                --all adds the steps of other tasks and of interrupt handlers.\n\
                Try `explain pages 0 --direct --zone dma`, then `explain free last`.",
        run: explain,
    },
    Command {
        name: "whatis",
        usage: "NUMBER | FIRST-LAST | ADDRESS | frame N | last | all",
        about: "Name the zone, block, slab, cache and object at an address\n\
                A NUMBER is one that `held` lists. An ADDRESS is virtual or physical.\n\
                `last` is what you last allocated or freed.",
        run: whatis::run,
    },
    Command {
        name: "dump",
        usage: "[COMMAND]",
        about: "Print state and events for `cargo xtask view` to read",
        run: dump::run,
    },
];

fn explain(args: &mut Args) -> Result<(), Error> {
    let everyone = args.accept("--all");
    let command = inner_command(args, &["explain", "dump"])?;
    let (me, steps) = (Kernel::task(), AtomicUsize::new(0));
    let show = |step: &Step| {
        let is_wanted = (everyone || step.task == me) && !step.event.is_detail();
        if is_wanted && steps.fetch_add(1, Relaxed) < MAX_STEPS {
            let whose = fmt::from_fn(|f| match step.task {
                task if task == me => Ok(()),
                0 => f.write_str(" (in a handler)"),
                task => write!(f, " (task {task})"),
            });
            let cache =
                fmt::from_fn(|f| step.event.cache().map_or(Ok(()), |it| write!(f, "{it}: ")));
            println!("  cpu{} {cache}{}{}{whose}", step.cpu, step.sentence, nodes::suffix(step));
        }
    };
    let outcome = reclaim::paused(|| trace::watch(&show, || command.invoke(args)));
    let outcome = outcome.map_err(Error::new)?;
    match steps.load(Relaxed) {
        0 if outcome.is_ok() => println!("  (the allocators took no step for this task)"),
        0..=MAX_STEPS => {}
        steps => println!("  (these were the first {MAX_STEPS} steps of {steps})"),
    }
    outcome
}
