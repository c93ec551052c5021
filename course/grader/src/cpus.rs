//! Making a call on one of the simulated CPUs, and carrying out its use of the kit.

use std::fmt::Arguments;

use kit::machine::{CPU, Operation};

use crate::meter::learner;
use crate::race::schedule;
use crate::{locks, trial};

/// Runs the learner's code on `cpu`, and also says whether it took a lock.
pub fn on<R>(cpu: usize, code: impl FnOnce() -> R) -> (R, bool) {
    CPU.set(cpu);
    let taken = locks::taken();
    let result = learner(code);
    locks::require_none_held(schedule::running());
    (result, locks::taken() != taken)
}

/// Adds a call on `cpu` to the story.
pub fn tell(cpu: usize, call: Arguments) {
    trial::call(format_args!("CPU {cpu}: {call}"));
}

/// Carries out an operation of `Lock` or `PerCpu`.
pub fn operate(operation: Operation) {
    schedule::before_operation(operation);
    let party = schedule::running();
    match operation {
        Operation::Lock(lock) => {
            if locks::is_held_by(party.other(), lock) {
                schedule::wait_for_lock(lock);
            }
            locks::take(party, lock);
        }
        Operation::EnterWith(value) => locks::enter_with(party, value),
        Operation::Unlock(address) | Operation::LeaveWith(address) => {
            locks::release(party, address)
        }
        Operation::Mask | Operation::Unmask => {}
    }
    schedule::after_operation(operation);
}
