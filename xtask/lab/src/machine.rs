//! The simulated machine.

use std::{fmt, panic, thread};

use anyhow::{Context, Result, bail};
use quarry_mm::hosted::{Machine, MachineBuilder};

/// The error when the simulated memory does not fit among this process's addresses.
#[derive(Debug)]
pub(crate) struct NoAddressSpace;

impl fmt::Display for NoAddressSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot reserve address space for the simulated memory; see `ulimit -v`")
    }
}

/// Runs `work` on a new machine, whose allocators it must start. Any mistake they catch is an
/// error.
pub(crate) fn simulate<R: Send>(
    shape: MachineBuilder,
    work: impl FnOnce(&'static Machine) -> Result<R> + Send,
) -> Result<R> {
    let run = || {
        // SAFETY: this thread is new, and enters no other machine.
        let machine = unsafe { shape.vmalloc_window(0).build_bare() };
        let machine = machine.context(NoAddressSpace)?;
        let result = work(machine);
        match machine.take_faults().first() {
            Some(fault) => bail!("the allocators reported a fault: {fault}"),
            None => result,
        }
    };
    thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
