//! A task's address space, and copying to and from it.
//!
//! The space is freed however the task ends, and so are any others that the task has.

use core::cell::RefCell;
use core::{fmt, ptr};

use super::structure::Task;
use crate::base::layout::SPACE_ADDRESSES;
use crate::base::{cpu, probe};
use crate::memory::space::{self, AddressSpace, SpaceError};
use crate::sched::with_current;

/// Puts the calling task in `space`, or in none, and returns the space that it was in.
///
/// # Panics
/// In a handler, or inside [`with_space`].
pub fn replace_space(space: Option<AddressSpace>) -> Option<AddressSpace> {
    let replaced = with_cell(|cell| {
        let mut own = cell.try_borrow_mut().expect("a space cannot be replaced while it is lent");
        own.iter().for_each(AddressSpace::leave);
        // SAFETY: the task keeps the space until it comes here again, or to `release`.
        space.iter().for_each(|space| unsafe { space.enter() });
        core::mem::replace(&mut *own, space)
    });
    replaced.expect("only a task has an address space")
}

/// Lends the calling task's space to `work`, if it is in one. A handler is in none.
pub fn with_space<R>(work: impl FnOnce(&AddressSpace) -> R) -> Option<R> {
    with_cell(|cell| cell.borrow().as_ref().map(work)).flatten()
}

/// Why a copy to or from an address space stopped early.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CopyError {
    /// The first address that could not be reached. The bytes below it have been copied.
    pub address: usize,
    /// [`OutOfMemory`](SpaceError::OutOfMemory) or [`NotMapped`](SpaceError::NotMapped).
    pub cause: SpaceError,
}

impl fmt::Display for CopyError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} at {:#x}", self.cause, self.address)
    }
}

impl core::error::Error for CopyError {}

/// Writes `bytes` at `address` in the calling task's space, as Linux's `copy_to_user` does. A page
/// fault that cannot be served is an error. With interrupts masked, no fault waits for memory.
pub fn copy_to_space(address: usize, bytes: &[u8]) -> Result<(), CopyError> {
    let to = ptr::with_exposed_provenance_mut(address);
    // SAFETY: `copy` keeps the count within `bytes` and within the space, which is this task's.
    copy(address, bytes.len(), |count| unsafe { probe::copy(to, bytes.as_ptr(), count) })
}

/// Fills `buffer` from `address` in the calling task's space, as Linux's `copy_from_user` does. It
/// fails as [`copy_to_space`] does, since reading a page for the first time also takes a frame.
pub fn copy_from_space(address: usize, buffer: &mut [u8]) -> Result<(), CopyError> {
    let from = ptr::with_exposed_provenance(address);
    // SAFETY: `copy` keeps the count within `buffer` and within the space, which is this task's.
    copy(address, buffer.len(), |count| unsafe { probe::copy(buffer.as_mut_ptr(), from, count) })
}

/// Calls `transfer` with as many of the `bytes` at `address` as lie in the range of spaces.
/// `transfer` returns how many of those it could not copy.
fn copy(
    address: usize,
    bytes: usize,
    transfer: impl FnOnce(usize) -> usize,
) -> Result<(), CopyError> {
    let room = if SPACE_ADDRESSES.contains(&address) { SPACE_ADDRESSES.end - address } else { 0 };
    let count = bytes.min(room);
    let copied = with_space(|_| count - transfer(count)).unwrap_or(0);
    if copied == bytes {
        return Ok(());
    }
    let address = address + copied;
    let cause = match with_space(|space| space.has_region_at(address)) {
        Some(true) => SpaceError::OutOfMemory,
        _ => SpaceError::NotMapped,
    };
    Err(CopyError { address, cause })
}

/// Frees the calling task's spaces, even if they are lent or on its stack.
///
/// # Safety
/// Nothing that has or borrows one runs again.
pub(super) unsafe fn release() {
    // SAFETY: by the contract.
    let own = with_cell(|cell| unsafe { cell.as_ptr().replace(None) });
    own.flatten().inspect(AddressSpace::leave);
    // SAFETY: by the contract, and it has left its own.
    unsafe { space::free_all_held() };
}

fn with_cell<R>(work: impl FnOnce(&RefCell<Option<AddressSpace>>) -> R) -> Option<R> {
    if cpu::in_handler() { None } else { with_current(|thread| work(&Task::of(thread).space)) }
}
