//! Frames that can move, and what their owners must do for that.
//!
//! Only its owner knows where a frame is used, so the owner registers a [`Mover`] and labels each
//! frame with it and a key. Compaction reads labels without a lock, and trusts none of them: by the
//! time it acts, the frame may have been freed, shared or reused. It touches a frame only once the
//! owner, under its own lock, has passed it a live handle.

use core::sync::atomic::Ordering::Relaxed;

use crate::ext::shared::SharedPages;
use crate::frame::{FrameRef, Owner};
use crate::page::Pages;
use crate::{Frame, PAGE_BYTES, Platform};

/// How many movers can be registered.
pub const MAX_MOVERS: usize = 7;

/// Identifies a registered [`Mover`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MoverId(pub(super) usize);

/// The mover that can move a frame, and the key by which that mover finds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// The frame's owner.
    pub mover: MoverId,
    /// Whatever leads the owner to its handles, such as the number of a virtual page.
    pub key: usize,
}

impl Label {
    /// The largest key. The key and the mover share one word, so that one load reads both.
    pub const MAX_KEY: usize = Owner::MAX_NUMBER / (MAX_MOVERS + 1);

    pub(super) fn of(frame: FrameRef) -> Option<Self> {
        let number = frame.owner().number()?;
        let mover = MoverId((number % (MAX_MOVERS + 1)).checked_sub(1)?);
        Some(Self { mover, key: number / (MAX_MOVERS + 1) })
    }
}

impl<P: Platform> SharedPages<'_, P> {
    /// Lets compaction ask `mover` to move this frame, which is best allocated as
    /// [`MOVABLE`](crate::AllocFlags::MOVABLE). The label lasts until the frame is freed or made
    /// [unique](Self::into_unique).
    ///
    /// # Panics
    ///
    /// If there are several frames, or `key` is above [`Label::MAX_KEY`].
    pub fn let_move(&self, mover: MoverId, key: usize) {
        assert!(self.frames() == 1, "only single frames can move, not {self:?}");
        assert!(key <= Label::MAX_KEY, "the key {key:#x} is too large for a label");
        self.pages.frame_ref(0).set_owner(Owner::from_number(key * (MAX_MOVERS + 1) + mover.0 + 1));
    }
}

/// An owner of movable frames: Linux's `movable_operations`.
///
/// Compaction calls [`freeze`](Self::freeze), copies the frames that were accepted, and then calls
/// [`repoint`](Self::repoint). It works in batches, so that one TLB shootdown can serve many frames.
/// Meanwhile it holds a handle to each accepted frame. So an owner that writes only to
/// [unique](SharedPages::is_unique) frames, and copies the others, need not wait for a move.
///
/// The methods run as a [`Shrinker`](crate::page::Shrinker) does, and under the same rules.
///
/// ```
/// use std::sync::Mutex;
/// use quarry_mm::hosted::{Hosted, Machine};
/// use quarry_mm::page::{Move, Mover, SharedPages};
/// use quarry_mm::{AllocFlags, Order};
///
/// /// Pages that never change. Each one's key is its index.
/// struct Book(Mutex<Vec<SharedPages<'static, Hosted>>>);
/// static BOOK: Book = Book(Mutex::new(Vec::new()));
///
/// // SAFETY: nobody writes to a page once it is in the book.
/// unsafe impl Mover<Hosted> for Book {
///     fn freeze(&self, moves: &mut [Move<Hosted>]) {
///         let book = self.0.lock().unwrap();
///         moves.iter_mut().for_each(|it| _ = book.get(it.key()).map(|page| it.accept(page)));
///     }
///
///     fn repoint(&self, moves: &[Move<Hosted>]) {
///         let mut book = self.0.lock().unwrap();
///         moves.iter().for_each(|it| _ = book.get_mut(it.key()).map(|page| it.replace(page)));
///     }
/// }
///
/// # let pages = unsafe { Machine::builder().build() }.unwrap().heap().pages();
/// let mover = pages.register_mover(&BOOK)?;
/// let page = pages.alloc(Order::MIN, AllocFlags::MOVABLE | AllocFlags::ZERO)?.share();
/// let before = page.frame();
/// page.let_move(mover, 0);
/// BOOK.0.lock().unwrap().push(page);
///
/// assert!(pages.evacuate(before, Order::MIN)?);
/// assert_ne!(BOOK.0.lock().unwrap()[0].frame(), before);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Safety
///
/// Every frame that it accepts is from the allocator that it is registered with. Nobody writes to
/// such a frame from the end of `freeze` until the start of `repoint`. Its [word](SharedPages::word)
/// is copied with it, so a store to that meanwhile may be lost.
pub unsafe trait Mover<P: Platform>: Sync {
    /// [Accepts](Move::accept) each move that the owner agrees to, and stops writes to its frame. To
    /// refuse one, do nothing. Any of them may name a frame that is no longer the owner's.
    fn freeze(&self, moves: &mut [Move<P>]);

    /// [Replaces](Move::replace) every handle to the accepted frames. The old frames are reused after
    /// it returns, so no TLB may still lead to them. One that still has a handle is left alone.
    fn repoint(&self, moves: &[Move<P>]);
}

/// One frame that compaction would like to move.
pub struct Move<P: Platform> {
    frame: Frame,
    label: Label,
    pub(super) old: Option<SharedPages<'static, P>>,
    pub(super) new: Option<SharedPages<'static, P>>,
}

impl<P: Platform> Move<P> {
    pub(super) fn new(frame: Frame, label: Label) -> Self {
        Self { frame, label, old: None, new: None }
    }

    /// The frame.
    pub fn frame(&self) -> Frame {
        self.frame
    }

    /// The key that it was [labelled](SharedPages::let_move) with.
    pub fn key(&self) -> usize {
        self.label.key
    }

    /// Agrees to the move, if `page` is its frame and still has its label. Returns whether it did.
    pub fn accept(&mut self, page: &SharedPages<'static, P>) -> bool {
        let is_it =
            page.frame() == self.frame && Label::of(page.pages.frame_ref(0)) == Some(self.label);
        if is_it {
            self.old = Some(page.clone());
        }
        is_it
    }

    /// Makes `page` a handle to the copy, if it is one to the frame and a copy was made.
    /// Returns whether it did.
    pub fn replace(&self, page: &mut SharedPages<'static, P>) -> bool {
        let new = self.new.as_ref().filter(|_| page.frame() == self.frame);
        new.map(|new| *page = new.clone()).is_some()
    }

    /// If the move was accepted, copies the frame, its word and its label to a frame from `take_hole`.
    pub(super) fn copy(
        &mut self,
        take_hole: impl FnOnce() -> Option<Pages<'static, P>>,
    ) -> Option<()> {
        let Some(old) = &self.old else { return Some(()) };
        let new = take_hole()?;
        new.allocator.track_move(old.frame(), new.frame());
        let new = new.share();
        // SAFETY: the new frame is ours. Our handle keeps the old one, and its mover lets nobody write to it.
        unsafe { new.as_ptr().copy_from_nonoverlapping(old.as_ptr(), PAGE_BYTES) };
        new.word(0).store(old.word(0).load(Relaxed), Relaxed);
        new.let_move(self.label.mover, self.label.key);
        self.new = Some(new);
        Some(())
    }
}
