//! Starts each allocator in more and more memory, until the `Vec` fits.

#![no_std]
#![no_main]

use core::alloc::{GlobalAlloc, Layout};

use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::memmap::{Ram, Region};
use quarry_mm::{SingleCpu, ZoneLimits};
use talc::{TalcCell, source::Manual};

/// RAM that is far above the kernel. It starts at an odd page, as an array may.
const START: usize = 0x8100_1000;

#[unsafe(no_mangle)]
extern "C" fn main() -> ! {
    cost::report(
        "quarry",
        least(|bytes| {
            let heap = Heap::<SingleCpu>::new();
            let ram = Ram::new(|| [Region::usable(START as u64..(START + bytes) as u64)]).unwrap();
            // SAFETY: there is one CPU, and whatever had this memory before is gone.
            unsafe { heap.start(&ram.zones(ZoneLimits::NONE), HeapConfig::new()) }.is_ok()
                && fits(&heap)
        }),
    );
    cost::report(
        "talc",
        least(|bytes| {
            let heap = TalcCell::new(Manual);
            // SAFETY: whatever had this memory before is gone.
            unsafe { heap.claim(START as *mut u8, bytes) }.is_some() && fits(&heap)
        }),
    );
    cost::exit(0x5555)
}

fn least(is_enough: impl Fn(usize) -> bool) -> usize {
    (64..1 << 20).step_by(64).find(|&bytes| is_enough(bytes)).unwrap()
}

fn fits(heap: &dyn GlobalAlloc) -> bool {
    // SAFETY: there is one CPU, and nothing allocates except during this call.
    unsafe { ON_TRIAL = (&raw const heap).cast() };
    cost::fill_a_vec()
}

static mut ON_TRIAL: *const &dyn GlobalAlloc = core::ptr::null();

#[global_allocator]
static HEAP: OnTrial = OnTrial;

struct OnTrial;

// SAFETY: each `Vec` lives and dies within one call of `fits`, and so with one allocator.
unsafe impl GlobalAlloc for OnTrial {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above, with the same contract.
        unsafe { (*ON_TRIAL).alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { (*ON_TRIAL).dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe { (*ON_TRIAL).realloc(pointer, layout, bytes) }
    }
}
