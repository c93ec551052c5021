//! Running out of memory, and coming back from it.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use quarry_kernel::base::cpu;
use quarry_kernel::base::sync::IrqLock;
use quarry_kernel::boot;
use quarry_kernel::memory::{self, HEAP, Hoard, early, faults, pages, reclaim, vmem};
use quarry_kernel::task::{self, SpawnError};
use quarry_mm::page::{Demand, Pressure, Remainder, Shrinker};
use quarry_mm::{AllocError, AllocFlags, Order, PAGE_BYTES, Usage};

use crate::support::*;

cases![
    every_frame_can_be_overwritten.timeout(120),
    the_reserve_is_for_atomic_requests,
    low_zones_are_protected,
    one_cpu_gets_what_the_others_cached,
    every_other_frame_can_still_be_allocated.timeout(120),
    the_heap_frees_in_bulk_with_no_frames_left,
    every_layer_fails_cleanly,
    a_failure_is_explained_in_the_log,
    a_shrinker_runs_before_a_request_fails,
    the_background_task_reclaims_under_the_low_watermark,
];

/// Nothing that the allocator hands out is in use: not by the kernel, its page tables, the ramdisk,
/// the early heap or the firmware, and not by the allocator a second time.
fn every_frame_can_be_overwritten() {
    require!(is_drainable(), "too much memory to drain");
    let map = memory::firmware_map();
    let map_checksum =
        || map.iter().fold(0u64, |sum, region| sum.rotate_left(7) ^ region.start ^ region.end);
    assert!(early::owns(map.as_ptr().cast()));
    let checksum = map_checksum();
    let end = pages().extents().last().map(|extent| extent.first + extent.frames).unwrap();
    let mut seen = alloc::vec![false; end.number()];
    let before = free_lists();
    let free = pages().free_frames();

    without_memory(|hoard| {
        assert_eq!(hoard.frames(), free);
        let mut overwritten = Hoard::default();
        while let Some(block) = hoard.pop() {
            for frame in (0..block.frames()).map(|index| block.frame() + index) {
                assert!(frame.number() != 0, "{frame} was handed out");
                assert!(!core::mem::replace(&mut seen[frame.number()], true), "{frame} twice");
            }
            // SAFETY: the block is ours.
            unsafe { block.as_ptr().write_bytes(0xcc, block.bytes()) };
            overwritten.push(block);
        }
        assert_eq!(
            pages().alloc(Order::MIN, AllocFlags::ATOMIC).err(),
            Some(AllocError::OutOfMemory)
        );
        HEAP.audit().unwrap();
    });

    assert_eq!(free_lists(), before);
    assert_eq!(map_checksum(), checksum);
    let ramdisk = boot::ramdisk().expect("the runner gives test boots a ramdisk");
    assert!(ramdisk.len() % 2 == 1);
    assert!(ramdisk.iter().enumerate().all(|(index, &byte)| byte == (index % 251) as u8));
}

fn the_reserve_is_for_atomic_requests() {
    require!(is_drainable(), "too much memory to drain");
    let _ordinary = Hoard::take_all(AllocFlags::KERNEL);
    let reserve: usize = pages().zones().map(|zone| zone.marks.min).sum();
    assert!(reserve > 0 && pages().zones().all(|zone| zone.free_frames >= zone.marks.min));
    assert_eq!(Hoard::take_all(AllocFlags::ATOMIC).frames(), reserve);
}

fn low_zones_are_protected() {
    require!(is_drainable(), "too much memory to drain");
    let first_choice = pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap();
    assert!(first_choice.frame().address() >= 16 << 20);
    let _everything = Hoard::take_all(AllocFlags::KERNEL);
    let dma = pages().zones().next().unwrap();
    assert!(dma.free_frames < dma.managed_frames / 2, "ordinary requests fall back to it");
    let held_back = Hoard::take_all(AllocFlags::DMA).frames();
    assert!(held_back > 0 && held_back == dma.protection(quarry_mm::Zone::Normal));
}

fn one_cpu_gets_what_the_others_cached() {
    require!(is_drainable(), "too much memory to drain");
    let available = || Hoard::take_all(AllocFlags::KERNEL).frames();
    reclaim::paused(|| {
        let before = available();
        let in_buddies = || pages().zones().map(|zone| zone.free_frames).sum::<usize>();
        let free_before = in_buddies();
        for cpu in cpu::online() {
            let fill_caches = || {
                let boxes: Vec<_> = (0..40).map(|size| alloc::vec![0u8; 8 + 50 * size]).collect();
                let frames =
                    [(); 8].map(|()| pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap());
                drop((boxes, frames));
            };
            task::Builder::new("filler").pin(cpu).spawn(fill_caches).unwrap().join().unwrap();
        }
        assert!(in_buddies() < free_before - 40, "memory is hiding in the caches");
        assert_eq!(task::on_cpu(last_cpu(), available), before);
    });
}

/// No two free frames touch, so no refill, slab or large allocation can count on a bigger block.
fn every_other_frame_can_still_be_allocated() {
    require!(is_drainable(), "too much memory to drain");
    without_memory(|hoard| {
        let (mut even, mut odd, mut split) = (Hoard::default(), Hoard::default(), 0);
        while split < 2048 {
            split += hoard.pop().unwrap().frames();
        }
        for zone in [AllocFlags::KERNEL, AllocFlags::DMA] {
            while let Ok(page) = pages().alloc(Order::MIN, AllocFlags::ATOMIC | zone) {
                if page.frame().number() % 2 == 0 { &mut even } else { &mut odd }.push(page);
            }
        }
        let freed = odd.frames();
        drop(odd);
        assert_eq!(pages().alloc_exact(2, AllocFlags::ATOMIC).err(), Some(AllocError::OutOfMemory));

        let large: Vec<u8> = alloc::vec![7; 40 * PAGE_BYTES];
        assert!(vmem().contains(large.as_ptr().addr()), "the heap falls back to vmalloc");
        with_cache(1800, |cache| drop(Stamped::many(cache, 20)));
        drop(large);

        let mut again = Hoard::take_all(AllocFlags::KERNEL);
        take_the_rest(&mut again);
        assert_eq!(again.frames(), freed);
    });
}

/// Freeing can call for new magazines, and a new magazine for a frame. It must do without.
fn the_heap_frees_in_bulk_with_no_frames_left() {
    require!(is_drainable(), "too much memory to drain");
    let mut blocks: Vec<Vec<u8>> = Vec::with_capacity(2000);
    blocks.extend((0..1000).map(|index| alloc::vec![1; 8 + index % 300]));
    without_memory(|hoard| {
        drop(hoard.pop());
        while blocks.len() < blocks.capacity() {
            let mut block = Vec::new();
            if block.try_reserve_exact(8 + blocks.len() % 300).is_err() {
                break;
            }
            blocks.push(block);
        }
        take_the_rest(hoard);
        blocks.clear();
        reclaim_everything();
        assert!(pages().free_frames() > 0);
    });
}

fn every_layer_fails_cleanly() {
    require!(is_drainable(), "too much memory to drain");
    let failure = Some(AllocError::OutOfMemory);
    with_cache(3000, |cache| {
        without_memory(|_| {
            assert_eq!(cache.alloc(AllocFlags::KERNEL).err(), failure);
            for bytes in [3500, 20_000, 100_000, 5 << 20] {
                assert_eq!(HEAP.alloc(bytes, AllocFlags::KERNEL).err(), failure);
            }
            assert_eq!(vmem().alloc(PAGE_BYTES, "test", AllocFlags::KERNEL).err(), failure);
            assert_eq!(task::with_arena(|arena| arena.root().alloc(1).err()), Ok(failure));
            assert_eq!(task::spawn("unborn", || ()).err(), Some(SpawnError::OutOfMemory));
            HEAP.audit().unwrap();
        });
        drop(Stamped::many(cache, 1));
    });
    assert_eq!(task::spawn("born", || *Box::new(5)).unwrap().join(), Some(5));
}

fn a_failure_is_explained_in_the_log() {
    require!(is_drainable(), "too much memory to drain");
    let hoard = Hoard::take_all(AllocFlags::KERNEL);
    task::sleep(faults::OUT_OF_MEMORY_GAP);
    assert!(pages().alloc_exact(777, AllocFlags::KERNEL).is_err());
    drop(hoard);
    let log = alloc::format!("{}", quarry_kernel::machine::log::history());
    let (_, report) = log.rsplit_once("out of memory: wanted 777 frames").expect("a report");
    assert!(report.contains("DMA32") && report.contains("must stay free"), "{report}");
}

/// A cache of frames that gives them up at one pressure.
struct Squirrel {
    hoard: IrqLock<Option<Hoard>>,
    gives_at: Pressure,
    calls: AtomicUsize,
}

impl Squirrel {
    const fn new(gives_at: Pressure) -> Self {
        Self { hoard: IrqLock::new(None), gives_at, calls: AtomicUsize::new(0) }
    }

    /// Runs `body` while this holds all the memory that requests with `flags` can have.
    fn holding_everything(&'static self, flags: AllocFlags, body: impl FnOnce()) {
        let hoard = Hoard::take_all(flags);
        *self.hoard.lock() = Some(hoard);
        self.calls.store(0, SeqCst);
        let id = pages().register_shrinker(self).unwrap();
        body();
        pages().unregister_shrinker(id);
    }
}

impl Shrinker for Squirrel {
    fn shrink(&self, demand: Demand) -> Remainder {
        if demand.pressure == self.gives_at {
            let hoard = self.hoard.lock().take();
            drop(hoard);
            self.calls.fetch_add(1, SeqCst);
        }
        Remainder::Nothing
    }
}

fn a_shrinker_runs_before_a_request_fails() {
    require!(is_drainable(), "too much memory to drain");
    static SQUIRREL: Squirrel = Squirrel::new(Pressure::Critical);
    SQUIRREL.holding_everything(AllocFlags::KERNEL, || {
        assert!(pages().alloc_exact(64, AllocFlags::NO_RETRY).is_err());
        assert_eq!(SQUIRREL.calls.load(SeqCst), 0, "a no-retry request does not reclaim");
        assert!(pages().alloc_exact(64, AllocFlags::KERNEL).is_ok());
        assert_eq!(SQUIRREL.calls.load(SeqCst), 1);
    });
}

fn the_background_task_reclaims_under_the_low_watermark() {
    require!(is_drainable(), "too much memory to drain");
    static SQUIRREL: Squirrel = Squirrel::new(Pressure::Low);
    let reclaims = pages().stats().reclaims;
    SQUIRREL.holding_everything(AllocFlags::NO_RETRY, || {
        wait_until(|| SQUIRREL.calls.load(SeqCst) > 0)
    });
    assert_eq!(pages().census().frames(Usage::Pages), 0);
    assert_eq!(pages().stats().reclaims, reclaims, "no request had to wait");
}
