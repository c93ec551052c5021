//! The [`Platform`] for timing: threads as CPUs, which pay for the kernel's [`exclusion`].

use std::cell::Cell;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use memmap2::{MmapOptions, MmapRaw};
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::memmap::{MemoryMap, Region};
use quarry_mm::page::PageAllocator;
use quarry_mm::{CpuId, Order, PAGE_BYTES, Platform};

use crate::exclusion;

pub const CPUS: usize = 2;

/// The address space that every [`Memory`] is cut from.
const RESERVED_BYTES: usize = 16 << 30;

/// Where that is in "physical" memory: above the low zones, so that a heap is one zone.
const FIRST_ADDRESS: usize = 4 << 30;

static RESERVED: OnceLock<MmapRaw> = OnceLock::new();

thread_local! {
    static CPU: Cell<CpuId> = const { Cell::new(CpuId::new(0)) };
    static ALONE: Cell<bool> = const { Cell::new(false) };
}

/// Memory that nothing else uses, aligned to 4 MiB.
pub struct Memory {
    offset: usize,
    bytes: usize,
}

impl Memory {
    /// Memory that costs nothing until it is used.
    pub fn untouched(bytes: usize) -> Result<Self> {
        static TAKEN_BYTES: AtomicUsize = AtomicUsize::new(0);
        if RESERVED.get().is_none() {
            let mapping = MmapOptions::new()
                .len(RESERVED_BYTES + Order::MAX.bytes())
                .no_reserve_swap()
                .map_anon();
            let mapping = MmapRaw::from(mapping.context("cannot reserve address space")?);
            // mimalloc asks for huge pages, and a kernel's direct map has them. They are optional.
            #[cfg(target_os = "linux")]
            let _ = mapping.advise(memmap2::Advice::HugePage);
            RESERVED.get_or_init(|| mapping);
        }
        let offset = TAKEN_BYTES.fetch_add(bytes.next_multiple_of(Order::MAX.bytes()), Relaxed);
        ensure!(offset + bytes <= RESERVED_BYTES, "the reserved address space is used up");
        Ok(Self { offset, bytes })
    }

    /// Memory that will cause no page fault.
    pub fn resident(bytes: usize) -> Result<Self> {
        let memory = Self::untouched(bytes)?;
        // SAFETY: each byte is in the memory, which is still ours.
        (0..bytes)
            .step_by(PAGE_BYTES)
            .for_each(|page| unsafe { base().add(memory.offset + page).write_volatile(0) });
        Ok(memory)
    }

    pub fn into_slice(self) -> &'static mut [u8] {
        // SAFETY: the range is mapped for ever, and was handed out once.
        unsafe { &mut *ptr::slice_from_raw_parts_mut(base().add(self.offset), self.bytes) }
    }

    fn into_map(self) -> Result<MemoryMap> {
        let start = (FIRST_ADDRESS + self.offset) as u64;
        Ok(MemoryMap::new([Region::usable(start..start + self.bytes as u64)])?)
    }
}

fn base() -> *mut u8 {
    let start = RESERVED.get().expect("memory has been taken").as_mut_ptr();
    start.map_addr(|address| address.next_multiple_of(Order::MAX.bytes()))
}

/// Starts all of Quarry in `memory`, its tables included.
pub fn heap(memory: Memory) -> Result<&'static Heap<Process>> {
    let heap = Box::leak(Box::new(Heap::new()));
    // SAFETY: the memory is consumed, and the heap is new.
    unsafe { heap.start(&memory.into_map()?.ram(), HeapConfig::new()) }?;
    Ok(heap)
}

/// Starts the page allocator alone in `memory`.
pub fn page_allocator(memory: Memory) -> Result<&'static PageAllocator<Process>> {
    // SAFETY: the memory is consumed.
    Ok(unsafe { PageAllocator::start(&memory.into_map()?.ram()) }?)
}

pub fn this_cpu() -> usize {
    CPU.get().index()
}

/// Runs `work` as CPU 1. Of two threads that use a heap at once, one must do so.
pub fn as_second_cpu<R>(work: impl FnOnce() -> R) -> R {
    let home = CPU.replace(CpuId::new(1));
    let result = work();
    CPU.set(home);
    result
}

/// Lets this thread reclaim, as a kernel's tasks do. No other may use its heaps meanwhile: a thread
/// cannot be interrupted to drain its magazines, so this one does it for both CPUs.
pub fn alone<R>(work: impl FnOnce() -> R) -> R {
    let before = ALONE.replace(true);
    let result = work();
    ALONE.set(before);
    result
}

pub enum Process {}

// SAFETY: a heap is used by one thread at a time as CPU 0, and by at most one other, inside
// `as_second_cpu`. Neither is interrupted. Cross-CPU calls are made only by a thread that is
// `alone`.
unsafe impl Platform for Process {
    type IrqState = usize;

    #[inline]
    fn irq_save() -> usize {
        exclusion::mask()
    }

    #[inline]
    unsafe fn irq_restore(flags: usize) {
        // SAFETY: the contracts are the same.
        unsafe { exclusion::restore(flags) }
    }

    #[inline]
    fn begin_hit() -> usize {
        exclusion::begin_hit();
        0
    }

    #[inline]
    unsafe fn end_hit(_: usize) {
        exclusion::end_hit();
    }

    #[inline(always)]
    fn cpu() -> CpuId {
        CPU.get()
    }

    fn cpu_count() -> usize {
        CPUS
    }

    fn direct_map() -> *mut u8 {
        base().wrapping_sub(FIRST_ADDRESS)
    }

    fn can_wait() -> bool {
        ALONE.get()
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        work();
        as_second_cpu(work);
    }
}
