//! The memory bugs that have been reported on any machine, and that `take_faults` has not returned
//! yet.

use std::ffi::c_int;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::vec::Vec;
use std::{eprintln, ptr};

use super::Machine;
use crate::Fault;

/// The exit status of a Rust program that panics.
const FAILURE_STATUS: c_int = 101;

unsafe extern "C" {
    safe fn atexit(handler: extern "C" fn()) -> c_int;
    safe fn _exit(status: c_int) -> !;
}

/// Each report, with the address of its machine.
fn unclaimed() -> MutexGuard<'static, Vec<(usize, Fault)>> {
    static UNCLAIMED: Mutex<Vec<(usize, Fault)>> = Mutex::new(Vec::new());
    UNCLAIMED.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn record(machine: &Machine, fault: &Fault) {
    // Most machines are never destroyed, so the end of the process is the last chance to look.
    static AT_EXIT: Once = Once::new();
    AT_EXIT.call_once(|| _ = atexit(fail_if_unclaimed));
    unclaimed().push((ptr::from_ref(machine).addr(), fault.clone()));
}

pub(super) fn take(machine: &Machine) -> Vec<Fault> {
    let mut unclaimed = unclaimed();
    let (own, others) = unclaimed.drain(..).partition(|it| it.0 == ptr::from_ref(machine).addr());
    *unclaimed = others;
    Vec::into_iter(own).map(|(_, fault)| fault).collect()
}

extern "C" fn fail_if_unclaimed() {
    let unclaimed = unclaimed();
    unclaimed.iter().for_each(|(_, fault)| eprintln!("{fault}"));
    if !unclaimed.is_empty() {
        _exit(FAILURE_STATUS);
    }
}
