//! How every workload calls every heap.
//!
//! The calls go through functions that are never inlined, like the shims between `Box` and a global
//! allocator, and the compiler is shown neither size nor alignment. So it can delete no work, and
//! specialise no heap for a workload.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::marker::PhantomData;
use std::ptr::NonNull;

/// A heap, as a workload holds it.
pub struct Client<'a, A> {
    heap: &'a A,
    align_bytes: usize,
    /// Keeps `'a` from shrinking or growing, so that it ties blocks to this one client.
    brand: PhantomData<fn(&'a ()) -> &'a ()>,
}

/// An allocation of one [`Client`].
pub struct Block<'a> {
    start: NonNull<u8>,
    bytes: u32,
    brand: PhantomData<fn(&'a ()) -> &'a ()>,
}

// SAFETY: a block is plain memory, and a heap that is `Sync` takes frees from any thread.
unsafe impl Send for Block<'_> {}

impl Block<'_> {
    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }
}

/// An allocation that remembers its alignment too. It is larger than a [`Block`].
pub struct Resizable<'a> {
    start: NonNull<u8>,
    layout: Layout,
    brand: PhantomData<fn(&'a ()) -> &'a ()>,
}

impl Resizable<'_> {
    pub fn bytes(&self) -> usize {
        self.layout.size()
    }
}

/// Lends `work` a client whose blocks no other client accepts.
pub fn with_client<A, R>(heap: &A, work: impl for<'a> FnOnce(&Client<'a, A>) -> R) -> R {
    work(&Client { heap, align_bytes: black_box(8), brand: PhantomData })
}

impl<'a, A: GlobalAlloc> Client<'a, A> {
    /// Allocates, and writes the first byte as any caller would.
    #[inline(always)]
    pub fn try_alloc(&self, bytes: usize) -> Option<Block<'a>> {
        let bytes = u32::try_from(bytes).ok().filter(|&bytes| bytes > 0)?;
        // SAFETY: the size is not zero, so a block has a first byte.
        unsafe {
            let start = NonNull::new(alloc(self.heap, self.layout(bytes)))?;
            start.write_volatile(1);
            Some(Block { start, bytes, brand: PhantomData })
        }
    }

    #[inline(always)]
    pub fn alloc(&self, bytes: usize) -> Block<'a> {
        self.try_alloc(bytes).expect("the heap is too small for the workload")
    }

    /// Grows `block` by half, and writes its last byte.
    #[inline(always)]
    pub fn grow(&self, block: &mut Block<'a>) {
        let bytes = block.bytes.saturating_add(block.bytes / 2);
        // SAFETY: the block is this heap's, with this layout; and once grown it has that byte.
        unsafe {
            let start =
                realloc(self.heap, block.start.as_ptr(), self.layout(block.bytes), bytes as usize);
            (block.start, block.bytes) =
                (NonNull::new(start).expect("the heap is too small for the workload"), bytes);
            block.start.add(block.bytes() - 1).write_volatile(1);
        }
    }

    #[inline(always)]
    pub fn free(&self, block: Block<'a>) {
        // SAFETY: the block is this heap's, with this layout, and is consumed.
        unsafe { dealloc(self.heap, block.start.as_ptr(), self.layout(block.bytes)) }
    }

    /// Frees what `slot` holds, if anything, and then allocates into it.
    #[inline(always)]
    pub fn replace(&self, slot: &mut Option<Block<'a>>, bytes: usize) {
        self.clear(slot);
        *slot = Some(self.alloc(bytes));
    }

    #[inline(always)]
    pub fn clear(&self, slot: &mut Option<Block<'a>>) {
        if let Some(block) = slot.take() {
            self.free(block);
        }
    }

    #[inline]
    pub fn alloc_resizable(&self, layout: Layout) -> Option<Resizable<'a>> {
        assert!(layout.size() > 0);
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { alloc(self.heap, layout) })?;
        Some(Resizable { start, layout, brand: PhantomData })
    }

    /// `None`, with `object` as it was, if the heap refuses.
    #[inline]
    pub fn resize(&self, object: &mut Resizable<'a>, bytes: usize) -> Option<()> {
        assert!(bytes > 0);
        let layout = Layout::from_size_align(bytes, object.layout.align()).ok()?;
        // SAFETY: the object is this heap's, with that layout, and the new one is valid.
        let start = unsafe { realloc(self.heap, object.start.as_ptr(), object.layout, bytes) };
        (object.start, object.layout) = (NonNull::new(start)?, layout);
        Some(())
    }

    #[inline]
    pub fn free_resizable(&self, object: Resizable<'a>) {
        // SAFETY: the object is this heap's, with this layout, and is consumed.
        unsafe { dealloc(self.heap, object.start.as_ptr(), object.layout) }
    }

    #[inline(always)]
    fn layout(&self, bytes: u32) -> Layout {
        // SAFETY: the alignment is 8, and 32 bits rounded up to it fit in a 64-bit `isize`.
        unsafe { Layout::from_size_align_unchecked(bytes as usize, self.align_bytes) }
    }
}

const _: () = assert!(usize::BITS >= 64);

/// # Safety
///
/// As for [`GlobalAlloc::alloc`].
#[inline(never)]
unsafe fn alloc(heap: &impl GlobalAlloc, layout: Layout) -> *mut u8 {
    // SAFETY: by the contract.
    unsafe { heap.alloc(layout) }
}

/// # Safety
///
/// As for [`GlobalAlloc::dealloc`].
#[inline(never)]
unsafe fn dealloc(heap: &impl GlobalAlloc, start: *mut u8, layout: Layout) {
    // SAFETY: by the contract.
    unsafe { heap.dealloc(start, layout) }
}

/// # Safety
///
/// As for [`GlobalAlloc::realloc`].
#[inline(never)]
unsafe fn realloc(
    heap: &impl GlobalAlloc,
    start: *mut u8,
    layout: Layout,
    bytes: usize,
) -> *mut u8 {
    // SAFETY: by the contract.
    unsafe { heap.realloc(start, layout, bytes) }
}
