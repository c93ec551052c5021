//! What the heap calls when the feature `arenas` is off. There is no arena.

use core::marker::PhantomData;

use crate::page::{InitError, PageAllocator};
use crate::{AuditError, Platform};

pub(crate) struct Arenas<P>(PhantomData<fn() -> P>);

impl<P: Platform> Arenas<P> {
    pub(crate) fn new(_: &PageAllocator<P>) -> Result<&'static Self, InitError> {
        Ok(&Self(PhantomData))
    }

    pub(crate) fn audit(&self) -> Result<usize, AuditError> {
        Ok(0)
    }
}
