//! What the core calls when the feature `moving` is off. No cache has a mover.

use core::marker::PhantomData;

pub(crate) struct MoverState<P>(PhantomData<fn() -> P>);

impl<P> MoverState<P> {
    pub(crate) fn new() -> Self {
        Self(PhantomData)
    }

    pub(crate) fn clear(&self) {}
}
