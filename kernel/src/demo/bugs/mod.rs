//! Memory mistakes made on purpose, so that a learner can see what each one's report looks like.
//!
//! The mistakes are real, and so is the catching: [`Bug::commit`] succeeds only if the allocators
//! reported the right kind of mistake at the right address. They are also harmless. Each is made
//! only where a check is known to be on, and freed memory is misused only while nobody else can
//! be given it.

mod fatal;
mod guards;
mod leak;
mod objects;
mod pages;
mod victim;

use core::ptr::NonNull;

use quarry_mm::{AllocError, Fault, FaultKind};

pub use self::leak::unleak;
use super::Error;
use crate::memory::faults;

/// One kind of mistake.
pub struct Bug {
    /// What the `bug` command calls it.
    pub name: &'static str,
    /// What it does.
    pub about: &'static str,
    commit: fn() -> Result<(), Error>,
}

impl Bug {
    const fn new(
        name: &'static str,
        about: &'static str,
        commit: fn() -> Result<(), Error>,
    ) -> Self {
        Self { name, about, commit }
    }

    /// Makes the mistake, and succeeds if it was caught. The caller must be a task.
    pub fn commit(&self) -> Result<(), Error> {
        faults::take_latest();
        (self.commit)()
    }
}

/// The mistakes that the kernel survives.
pub fn survivable() -> impl Iterator<Item = &'static Bug> {
    [objects::BUGS, guards::BUGS, pages::BUGS, leak::BUGS].into_iter().flatten()
}

/// The mistakes that end in a panic.
pub fn fatal() -> impl Iterator<Item = &'static Bug> {
    fatal::BUGS.iter()
}

/// What the careless code writes. It is none of the allocators' patterns.
const STRAY_BYTE: u8 = 0x21;

/// Checks that a mistake of this kind has just been reported, `offset` bytes from `start`.
fn caught(kind: FaultKind, start: NonNull<u8>, offset: isize) -> Result<(), Error> {
    check_report(faults::take_latest(), kind, start, offset)
}

/// As [`caught`], for a caller that has already taken the latest report.
fn check_report(
    report: Option<Fault>,
    kind: FaultKind,
    start: NonNull<u8>,
    offset: isize,
) -> Result<(), Error> {
    let fault = report.ok_or_else(|| Error::new(format_args!("the {kind} was not caught")))?;
    if (fault.kind, fault.address, fault.offset) == (kind, start.addr().get(), offset) {
        faults::claim(1);
        return Ok(());
    }
    Err(Error::new(format_args!("the {kind} at {start:p}, offset {offset}, was reported wrongly")))
}

fn no_memory(error: AllocError) -> Error {
    Error::new(format_args!("cannot set the mistake up: {error}"))
}

/// The error for when freed memory could not be kept from other CPUs.
fn too_tight() -> Error {
    Error::new("memory is too short to make this mistake safely")
}
