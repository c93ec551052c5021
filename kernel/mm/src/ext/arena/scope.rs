//! Allocating values, slices and strings.

use core::alloc::Layout;
use core::cell::Cell;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::{fmt, slice, str};

use super::Arena;
use crate::{AllocError, Platform};

/// Allocates from an arena. What it gives lives for `'s`, until the scope ends.
///
/// A reference cannot leave its scope:
///
/// ```compile_fail
/// # fn escape<P: quarry_mm::Platform>(claim: &mut quarry_mm::arena::ArenaClaim<'_, P>) {
/// let escaped = claim.scope(|scope| scope.alloc(7).unwrap());
/// # }
/// ```
///
/// It can only be copied out:
///
/// ```
/// # fn escape<P: quarry_mm::Platform>(claim: &mut quarry_mm::arena::ArenaClaim<'_, P>) {
/// let escaped = claim.scope(|scope| *scope.alloc(7).unwrap());
/// # }
/// ```
pub struct Scope<'s, P: Platform> {
    pub(super) arena: &'s Arena<P>,
    /// It allocates through `&self` without synchronising, so it must not be `Sync`.
    pub(super) not_sync: PhantomData<Cell<()>>,
}

impl<'s, P: Platform> Scope<'s, P> {
    /// Runs `work`, then frees what it allocated. This scope's own values stay usable inside.
    #[inline]
    pub fn scope<R>(&mut self, work: impl FnOnce(&mut Scope<'_, P>) -> R) -> R {
        // SAFETY: a scope exists only while the claim is held, and this one is borrowed meanwhile.
        unsafe { self.arena.scoped(work) }
    }

    /// Uninitialised room for `layout`, of up to about 4 MiB.
    #[inline]
    pub fn alloc_layout(&self, layout: Layout) -> Result<NonNull<u8>, AllocError> {
        if let Some(start) = self.arena.bump(layout.size(), layout.align()) {
            return Ok(start);
        }
        crate::base::cold_path();
        // SAFETY: a scope exists only while the claim is held.
        let start = unsafe { self.arena.grow(layout) }?;
        // Unwrapping and rewrapping lets the compiler omit the caller's error check on the fast
        // path.
        Ok(start)
    }

    /// Moves `value` into the arena. A type that [needs to be dropped](super#destructors) is refused
    /// when the program is built:
    ///
    /// ```compile_fail,E0080
    /// # let machine = unsafe { quarry_mm::hosted::Machine::builder().build() }.unwrap();
    /// # let arena = quarry_mm::arena::Arena::new(machine.heap().arenas());
    /// arena.claim().unwrap().scope(|scope| scope.alloc(String::from("leak")).is_ok());
    /// ```
    ///
    /// A box in the arena drops its contents:
    ///
    /// ```
    /// # let machine = unsafe { quarry_mm::hosted::Machine::builder().build() }.unwrap();
    /// # let arena = quarry_mm::arena::Arena::new(machine.heap().arenas());
    /// use allocator_api2::boxed::Box;
    /// arena.claim().unwrap().scope(|scope| Box::try_new_in(String::from("kept"), &*scope).is_ok());
    /// ```
    #[inline]
    pub fn alloc<T>(&self, value: T) -> Result<&'s mut T, AllocError> {
        const { refuse_destructor::<T>() };
        let mut place = self.alloc_layout(Layout::new::<T>())?.cast::<T>();
        // SAFETY: the room is new, fits a `T`, and lasts for `'s`.
        unsafe {
            place.write(value);
            Ok(place.as_mut())
        }
    }

    /// A slice of `len` values, each made by `make` from its index. As with [`alloc`](Self::alloc), a
    /// type that needs to be dropped is refused.
    #[inline]
    pub fn alloc_slice_with<T>(
        &self,
        len: usize,
        mut make: impl FnMut(usize) -> T,
    ) -> Result<&'s mut [T], AllocError> {
        const { refuse_destructor::<T>() };
        let layout = Layout::array::<T>(len).or(Err(AllocError::BadSize))?;
        let start = self.alloc_layout(layout)?.cast::<T>();
        // SAFETY: the room is new, fits `len` values, and lasts for `'s`.
        unsafe {
            (0..len).for_each(|index| start.add(index).write(make(index)));
            Ok(slice::from_raw_parts_mut(start.as_ptr(), len))
        }
    }

    /// A copy of `values`.
    #[inline]
    pub fn alloc_slice_copy<T: Copy>(&self, values: &[T]) -> Result<&'s mut [T], AllocError> {
        let start = self.alloc_layout(Layout::for_value(values))?.cast::<T>().as_ptr();
        // SAFETY: the room is new, fits the values, and lasts for `'s`.
        unsafe {
            start.copy_from_nonoverlapping(values.as_ptr(), values.len());
            Ok(slice::from_raw_parts_mut(start, values.len()))
        }
    }

    /// A copy of `text`.
    #[inline]
    pub fn alloc_str(&self, text: &str) -> Result<&'s mut str, AllocError> {
        // SAFETY: they are the bytes of a `str`.
        self.alloc_slice_copy(text.as_bytes())
            .map(|bytes| unsafe { str::from_utf8_unchecked_mut(bytes) })
    }

    /// Formats into the arena, like `format!`. If a `Display` returns an error, the result is
    /// [`AllocError::Format`].
    pub fn alloc_fmt(&self, arguments: fmt::Arguments<'_>) -> Result<&'s mut str, AllocError> {
        let start = self.alloc_layout(Layout::new::<()>())?;
        let mut text = Text { scope: self, start, len: 0, capacity: 0, error: None };
        let written = fmt::write(&mut text, arguments).map_err(|_| AllocError::Format);
        // A `Display` may ignore an error that a write gave it, so the recorded error comes first.
        let written = text.error.map_or(written, Err);
        let kept = if written.is_ok() { text.len } else { 0 };
        self.resize_last(text.start, text.capacity, kept);
        written?;
        // SAFETY: the bytes are whole `str`s end to end, in room that lasts for `'s`.
        unsafe {
            Ok(str::from_utf8_unchecked_mut(slice::from_raw_parts_mut(text.start.as_ptr(), kept)))
        }
    }
}

const fn refuse_destructor<T>() {
    assert!(
        !core::mem::needs_drop::<T>(),
        "an arena runs no destructors, so this value would leak: use `alloc_str` or `alloc_slice_copy`, \
         or keep it in an `allocator_api2` `Box` or `Vec` with the scope as its allocator"
    );
}

/// A string that grows in place for as long as it is the arena's last allocation.
struct Text<'a, 's, P: Platform> {
    scope: &'a Scope<'s, P>,
    start: NonNull<u8>,
    len: usize,
    capacity: usize,
    error: Option<AllocError>,
}

impl<P: Platform> Text<'_, '_, P> {
    fn reserve(&mut self, bytes: usize) -> Result<(), AllocError> {
        if self.scope.resize_last(self.start, self.capacity, bytes) {
            self.capacity = bytes;
            return Ok(());
        }
        // Doubling when it has to move keeps the copying linear.
        let room = |bytes| {
            let layout = Layout::array::<u8>(bytes).map_err(|_| AllocError::BadSize)?;
            self.scope.alloc_layout(layout).map(|start| (start, bytes))
        };
        let (moved, capacity) = room(bytes.max(2 * self.len)).or_else(|_| room(bytes))?;
        // SAFETY: both have room for `len` bytes, and they are different allocations.
        unsafe { self.start.copy_to_nonoverlapping(moved, self.len) };
        (self.start, self.capacity) = (moved, capacity);
        Ok(())
    }
}

impl<P: Platform> fmt::Write for Text<'_, '_, P> {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        if self.len + piece.len() > self.capacity {
            let reserved = self.reserve(self.len + piece.len());
            reserved.inspect_err(|&error| self.error = Some(error)).or(Err(fmt::Error))?;
        }
        // SAFETY: there is room for the piece.
        unsafe { self.start.add(self.len).as_ptr().copy_from(piece.as_ptr(), piece.len()) };
        self.len += piece.len();
        Ok(())
    }
}
