//! Frames with several owners, as a kernel needs for `fork` and for a page cache.
//!
//! The count of owners, and one word for their own use, are kept in the list links of the frame's
//! descriptor. An allocated frame is on no list, so those are free.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicUsize, fence};

use crate::frame::Owner;
use crate::page::{PageAllocator, Pages};
use crate::{Frame, Platform};

/// Consecutive frames that go back to their allocator when the last clone is dropped, like an `Arc`.
/// The count is in the first frame's descriptor, so sharing needs no memory. To count frames singly,
/// [split](Pages::split_off) them first.
///
/// ```
/// use core::sync::atomic::Ordering::Relaxed;
/// use quarry_mm::{AllocFlags, Order};
/// # let pages = unsafe { quarry_mm::hosted::Machine::builder().build() }.unwrap().heap().pages();
///
/// let parent = pages.alloc(Order::MIN, AllocFlags::ZERO)?.share();
/// parent.word(0).store(0x7000, Relaxed);
/// let child = parent.clone();
/// assert_eq!((child.count(), child.word(0).load(Relaxed)), (2, 0x7000));
///
/// let child = child.into_unique().expect_err("a write must copy");
/// drop(parent);
/// assert!(child.into_unique().is_ok(), "a write need not copy");
/// # Ok::<(), quarry_mm::AllocError>(())
/// ```
#[must_use = "the frames may be freed at once if this is dropped"]
pub struct SharedPages<'a, P: Platform> {
    /// Only the last clone drops its copy.
    pub(super) pages: ManuallyDrop<Pages<'a, P>>,
}

impl<'a, P: Platform> Pages<'a, P> {
    /// Makes the frames shareable, with a count of one and each [word](SharedPages::word) zero.
    pub fn share(self) -> SharedPages<'a, P> {
        let shared = SharedPages { pages: ManuallyDrop::new(self) };
        (0..shared.frames()).for_each(|index| shared.word(index).store(0, Relaxed));
        shared.counter().store(1, Relaxed);
        shared
    }
}

impl<'a, P: Platform> SharedPages<'a, P> {
    /// Gives up this handle but not its count, as when the frame is written into a page table.
    pub fn into_raw(self) -> Frame {
        ManuallyDrop::new(self).frame()
    }

    /// Takes back what [`into_raw`](Self::into_raw) gave up.
    ///
    /// # Safety
    ///
    /// `first` came from `into_raw` on frames of `allocator`, and each such call is undone once.
    pub unsafe fn from_raw(allocator: &'a PageAllocator<P>, first: Frame) -> Self {
        let frames = allocator.lookup(first).map_or(0, |first| allocator.frames_in_chain(first));
        // SAFETY: by the contract; and the count keeps this copy from freeing the frames early.
        Self { pages: ManuallyDrop::new(unsafe { Pages::from_raw(allocator, first, frames) }) }
    }

    /// The first frame.
    pub fn frame(&self) -> Frame {
        self.pages.frame()
    }

    /// How many frames there are.
    pub fn frames(&self) -> usize {
        self.pages.frames()
    }

    /// The first byte, in the direct map.
    pub fn as_ptr(&self) -> NonNull<u8> {
        self.pages.as_ptr()
    }

    /// How many handles there are, raw ones included. Another CPU may change that at any moment.
    pub fn count(&self) -> usize {
        self.counter().load(Relaxed)
    }

    /// A word in the descriptor of the `index`th frame, for the owners to use as they like.
    ///
    /// # Panics
    ///
    /// If there is no such frame.
    pub fn word(&self, index: usize) -> &AtomicUsize {
        assert!(index < self.frames(), "there is no frame {index} in {self:?}");
        &self.spare_words(index)[0]
    }

    /// Whether this is the only handle. If so, every access through the others has finished.
    pub fn is_unique(&self) -> bool {
        self.counter().load(Acquire) == 1
    }

    /// Turns this back into frames with one owner, if this is the only handle.
    pub fn into_unique(self) -> Result<Pages<'a, P>, Self> {
        if !self.is_unique() {
            return Err(self);
        }
        self.remove_label();
        // SAFETY: no other handle exists, and this one is forgotten.
        Ok(unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(self).pages) })
    }

    fn counter(&self) -> &AtomicUsize {
        &self.spare_words(0)[1]
    }

    fn spare_words(&self, index: usize) -> &[AtomicUsize; 2] {
        // SAFETY: descriptors are never freed, and the frame stays allocated while `self` is borrowed.
        unsafe { self.pages.frame_ref(index).descriptor_ptr().as_ref().spare_words() }
    }

    /// Removes the label that lets compaction move the frame. Only a shared frame may have one.
    fn remove_label(&self) {
        self.pages.frame_ref(0).set_owner(Owner::NOBODY);
    }
}

impl<P: Platform> Clone for SharedPages<'_, P> {
    fn clone(&self) -> Self {
        // Only forgetting billions of handles gets this far. A count that wrapped would free the frames.
        if self.counter().fetch_add(1, Relaxed) > usize::MAX / 2 {
            self.counter().fetch_sub(1, Relaxed);
            panic!("too many handles to {self:?}");
        }
        // SAFETY: the count now includes the copy.
        Self { pages: unsafe { core::ptr::read(&self.pages) } }
    }
}

impl<P: Platform> Drop for SharedPages<'_, P> {
    fn drop(&mut self) {
        if self.counter().fetch_sub(1, Release) == 1 {
            // The other owners' writes must have finished before the frames are reused.
            fence(Acquire);
            self.remove_label();
            // SAFETY: this was the last handle.
            unsafe { ManuallyDrop::drop(&mut self.pages) }
        }
    }
}

impl<P: Platform> fmt::Debug for SharedPages<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SharedPages").field(&*self.pages).finish()
    }
}
