//! What the core calls instead of compaction when the cargo feature `compaction` is off.

use core::marker::PhantomData;

use crate::base::units::Shape;
use crate::reclaim::ReclaimGuard;
use crate::{AllocFlags, Platform};

pub(crate) struct ScanCursors;

impl ScanCursors {
    pub(crate) const fn new() -> Self {
        Self
    }
}

pub(crate) struct Compactor<P>(PhantomData<fn() -> P>);

impl<P: Platform> Compactor<P> {
    pub(crate) const fn new() -> Self {
        Self(PhantomData)
    }

    pub(crate) fn compact_for(
        &self,
        _: Shape,
        _: AllocFlags,
        _: &mut dyn FnMut() -> bool,
        _: &ReclaimGuard<'_>,
    ) -> bool {
        false
    }
}
