//! A heap in a static array, for the shortest port.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;

use super::{Heap, HeapConfig};
use crate::base::sync::Masked;
use crate::memmap::Placement;
use crate::page::PageAllocator;
use crate::{PAGE_BYTES, Platform, SingleCpu, ZoneLimits};

/// A [`Heap`] in `BYTES` of its own, at least 32 KiB. It needs no memory map and no call to start it,
/// and as a `static` it takes no room in the kernel's image.
///
/// ```
/// use quarry_mm::heap::StaticHeap;
///
/// // In a kernel, add `#[global_allocator]`.
/// // SAFETY: it is a static, there is one CPU, and no interrupt handler allocates.
/// static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
///
/// let mut numbers = allocator_api2::vec::Vec::new_in(HEAP.heap());
/// numbers.extend(0..1000);
/// assert_eq!(HEAP.heap().audit()?.medium_blocks, 1);
/// # Ok::<(), quarry_mm::AuditError>(())
/// ```
///
/// Its frames' numbers are physical only if the array lies in the platform's direct map.
#[repr(C, align(4096))]
pub struct StaticHeap<const BYTES: usize, P: Platform = SingleCpu> {
    memory: UnsafeCell<MaybeUninit<[u8; BYTES]>>,
    heap: Heap<P>,
    started: spin::Once,
}

// SAFETY: only the heap touches the memory.
unsafe impl<const BYTES: usize, P: Platform> Sync for StaticHeap<BYTES, P> {}

impl<const BYTES: usize, P: Platform> StaticHeap<BYTES, P> {
    /// A heap that starts when it is first used.
    ///
    /// # Safety
    ///
    /// The value is put in a `static`, or otherwise never moves or is dropped once it has been used.
    /// If the platform is [`SingleCpu`], what it assumes of CPUs and interrupts is true.
    pub const unsafe fn new() -> Self {
        const { assert!(BYTES >= 8 * PAGE_BYTES, "a StaticHeap needs at least 32 KiB") };
        Self {
            memory: UnsafeCell::new(MaybeUninit::uninit()),
            heap: Heap::new(),
            started: spin::Once::new(),
        }
    }

    /// The heap, and through it every layer.
    #[inline]
    pub fn heap(&self) -> &Heap<P> {
        if !self.started.is_completed() {
            self.start();
        }
        &self.heap
    }

    /// If there are too many CPUs for the memory, the heap stays unstarted and allocations fail.
    #[cold]
    fn start(&self) {
        let direct_map = P::direct_map().expose_provenance();
        let placement = Placement { direct_map, zones: ZoneLimits::NONE };
        let first = placement.frame_at(self.memory.get().expose_provenance());
        // SAFETY: the array is the heap's alone, and by the contract of `new` it stays there.
        let start_pages = || unsafe {
            PageAllocator::over(&|visit| visit(first..first + BYTES / PAGE_BYTES), placement)
        };
        // A handler that interrupted the start would wait for it for ever.
        let _masked = Masked::<P>::new();
        self.started.call_once(|| {
            // SAFETY: every other use of the heap waits for this.
            _ = unsafe { self.heap.start_over(start_pages, HeapConfig::new()) };
        });
    }
}

// SAFETY: it is the heap's implementation.
unsafe impl<const BYTES: usize, P: Platform> GlobalAlloc for StaticHeap<BYTES, P> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { GlobalAlloc::alloc(self.heap(), layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the same contract, by which the heap has started.
        unsafe { self.heap.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the same contract, by which the heap has started.
        unsafe { GlobalAlloc::realloc(&self.heap, pointer, layout, new_size) }
    }
}
