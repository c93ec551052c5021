//! Choosing races that show the ABA problem.
//!
//! Lock-free code loads a variable, and later replaces it if it still has that value. That goes wrong
//! if a rival has changed the variable and changed it back: popped two nodes of a list, say, and pushed
//! the first again. So the rival allocates many blocks, and frees them until the value comes back.
//! Freeing some older blocks first shifts which block ends up at the head of a magazine.

use std::{ptr, slice};

use super::history::{Action, Atomic};
use super::schedule::{self, Plan, Points};
use super::world::World;
use super::{Call, Explorer, Rival, Role, Verb};

/// The blocks in the largest magazine of which a CPU may keep two.
const MAGAZINE: usize = 32;

impl Explorer<'_> {
    /// The scripts in which CPU 1 brings back a value that `task` relies on. `world` is in the state
    /// that follows `before`.
    pub(super) fn aba_scripts(&self, world: &World, before: &[Call], task: Call) -> Vec<Vec<Call>> {
        self.announce(&[before, &[Call { role: Role::Alone { cpu: 0 }, ..task }]].concat(), None);
        alone(world, || world.make(task));
        let mut scripts = Vec::new();
        for variable in loaded_and_replaced() {
            for older in 0..MAGAZINE {
                let line =
                    |verb, count| Call { role: Role::Rival(Rival::Cpu), verb, count, ..task };
                let first = [line(Verb::Alloc, 2 * MAGAZINE + 1), line(Verb::FreeOlder, older)];
                let script = |frees| [before, &[task], &first, &[line(Verb::Free, frees)]].concat();
                self.announce(&script(2 * MAGAZINE), None);
                let original = value(variable);
                alone(world, || {
                    first.iter().for_each(|&call| world.make(call));
                    let mut last = value(variable);
                    for frees in 1..=2 * MAGAZINE {
                        world.make_once(line(Verb::Free, 1));
                        if last != original && value(variable) == original {
                            scripts.push(script(frees));
                        }
                        last = value(variable);
                    }
                });
            }
        }
        scripts
    }
}

/// Runs `calls` as one party of a race whose other party never starts, and undoes them.
fn alone(world: &World, calls: impl FnOnce()) {
    let plan = Plan { rival: Rival::Cpu, points: Points::Synchronising, start: None };
    world.and_undo(|| schedule::run(plan, calls, || {}));
}

/// The atomic variables that the latest call loaded and later updated.
fn loaded_and_replaced() -> Vec<Atomic> {
    let (mut loaded, mut replaced) = (Vec::new(), Vec::<Atomic>::new());
    schedule::with_history(|history| {
        for event in &history.events {
            let Action::Atomic { operation, .. } = event.action else { continue };
            let is_new = !replaced.iter().any(|known| known.address == operation.address);
            if !operation.writes {
                loaded.push(operation.address);
            } else if operation.reads && is_new && loaded.contains(&operation.address) {
                replaced.push(operation);
            }
        }
    });
    replaced
}

fn value(variable: Atomic) -> Vec<u8> {
    // SAFETY: the learner's code has just read those bytes, and is not running.
    unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(variable.address), variable.bytes) }
        .to_vec()
}
