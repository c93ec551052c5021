//! A heap in a static array, for the shortest port.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::global::abort_on_unwind;
use super::{Heap, HeapConfig};
use crate::base::sync::SpinLock;
use crate::memmap::Ram;
use crate::page::InitError;
use crate::{PAGE_BYTES, Platform, SingleCpu};

/// A [`Heap`] in `BYTES` of its own, at least 32 KiB. It needs no memory map and no call to start it,
/// and as a `static` it is in `.bss`, so it takes no room in the kernel's image.
///
/// ```
/// use quarry_mm::heap::StaticHeap;
///
/// // In a kernel, add `#[global_allocator]`.
/// // SAFETY: it is a static, and there is one CPU.
/// static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
///
/// let mut numbers = allocator_api2::vec::Vec::new_in(HEAP.heap());
/// numbers.extend(0..1000);
/// assert_eq!(HEAP.heap().audit()?.medium_blocks, 1);
/// # Ok::<(), quarry_mm::AuditError>(())
/// ```
///
/// As with [`Ram::at`], the heap does not know where its memory is physically, so its frames cannot be
/// put in page tables.
#[repr(C, align(4096))]
pub struct StaticHeap<const BYTES: usize, P: Platform = SingleCpu> {
    memory: UnsafeCell<MaybeUninit<[u8; BYTES]>>,
    heap: Heap<P>,
    has_started: AtomicBool,
    /// Held while the heap starts.
    starting: SpinLock<(), P>,
}

// SAFETY: only the heap touches the memory.
unsafe impl<const BYTES: usize, P: Platform> Sync for StaticHeap<BYTES, P> {}

impl<const BYTES: usize, P: Platform> StaticHeap<BYTES, P> {
    /// A heap that starts when it is first used.
    ///
    /// # Safety
    ///
    /// The value is put in a `static`, or otherwise never moves or is dropped once it has been used.
    /// If the platform is [`SingleCpu`], there is one CPU, and its `Interrupts` are the right ones.
    pub const unsafe fn new() -> Self {
        const { assert!(BYTES >= 8 * PAGE_BYTES, "a StaticHeap needs at least 32 KiB") };
        Self {
            memory: UnsafeCell::new(MaybeUninit::uninit()),
            heap: Heap::new(),
            has_started: AtomicBool::new(false),
            starting: SpinLock::new(()),
        }
    }

    /// The heap, and through it every layer.
    #[inline]
    pub fn heap(&self) -> &Heap<P> {
        if !self.has_started.load(Acquire) {
            _ = self.start(HeapConfig::new());
        }
        &self.heap
    }

    /// Starts the heap with options, such as [debugging](HeapConfig::debug). Call it before the first
    /// allocation, which would start the heap with none. After an error other than
    /// [`AlreadyStarted`](InitError::AlreadyStarted), allocations fail.
    #[cold]
    #[inline(never)] // Its locals would take room on the stack in every allocation.
    pub fn start(&self, config: HeapConfig) -> Result<(), InitError> {
        let _starting = self.starting.lock();
        if self.has_started.load(Acquire) {
            return Err(InitError::AlreadyStarted);
        }
        let started = match Ram::at(self.memory.get().cast(), BYTES) {
            // SAFETY: the array is the heap's alone, and by the contract of `new` it stays where it is.
            // Every other use of the heap waits for the lock.
            Ok(ram) => unsafe { self.heap.start(&ram, config) },
            Err(_) => Err(InitError::TooLittleMemory),
        };
        self.has_started.store(true, Release);
        started
    }
}

// SAFETY: it is the heap's implementation.
unsafe impl<const BYTES: usize, P: Platform> GlobalAlloc for StaticHeap<BYTES, P> {
    #[inline(never)] // As for the heap's own.
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the same contract.
        unsafe { GlobalAlloc::alloc(abort_on_unwind(|| self.heap()), layout) }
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
