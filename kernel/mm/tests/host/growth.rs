//! Whatever visits everything must unmask interrupts as it goes, and visit each thing once.
//!
//! The platform here counts masked sections, which stand in for time: with ten times the things there
//! must be several times as many, so that none has grown, and not a hundred times as many.
//! `cargo xtask bench masking` measures their length.

use std::cell::Cell;
use std::rc::{Rc, Weak};

use quarry_mm::arena::Arena;
use quarry_mm::cache::CacheSpec;
use quarry_mm::cache::debug::{DebugFlags, LeakMark};
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::Pressure;
use quarry_mm::vmem::Mapper;
use quarry_mm::{AllocError, AllocFlags, CpuId, Frame, Order, Platform, report};

use crate::support::*;

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static SECTIONS: Cell<usize> = const { Cell::new(0) };
    /// The maskings within the current outermost one, and the most that any has had.
    static NESTED: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

enum Counting {}

// SAFETY: each test uses its heap from one thread, over a machine's memory.
unsafe impl Platform for Counting {
    type IrqState = ();

    fn irq_save() {
        let nested = if DEPTH.replace(DEPTH.get() + 1) == 0 { 0 } else { NESTED.get().0 + 1 };
        NESTED.set((nested, NESTED.get().1.max(nested)));
        SECTIONS.set(SECTIONS.get() + 1);
    }

    unsafe fn irq_restore((): ()) {
        DEPTH.set(DEPTH.get() - 1);
    }

    fn cpu() -> CpuId {
        CpuId::new(0)
    }

    fn cpu_count() -> usize {
        1
    }

    fn direct_map() -> *mut u8 {
        Hosted::direct_map()
    }

    fn can_wait() -> bool {
        DEPTH.get() == 0
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        Self::irq_save();
        work();
        // SAFETY: it undoes the line above.
        unsafe { Self::irq_restore(()) };
    }
}

/// Page tables for areas that are never touched.
struct Tables(std::sync::Mutex<std::collections::HashMap<usize, Frame>>);

// SAFETY: nothing reads or writes the window.
unsafe impl Mapper for Tables {
    fn window(&self) -> std::ops::Range<usize> {
        1 << 60..1 << 61
    }

    unsafe fn map(
        &self,
        address: usize,
        frames: &[Frame],
        _: AllocFlags,
    ) -> Result<(), AllocError> {
        self.0.lock().unwrap().extend((address..).step_by(4096).zip(frames.iter().copied()));
        Ok(())
    }

    unsafe fn unmap(&self, address: usize, frames: &mut [Frame]) {
        for (page, frame) in (address..).step_by(4096).zip(frames) {
            *frame = self.0.lock().unwrap().remove(&page).unwrap();
        }
    }

    fn translate(&self, address: usize) -> Option<Frame> {
        self.0.lock().unwrap().get(&address).copied()
    }

    fn flush_this_cpu(&self) {}
}

#[test]
fn a_heap_with_vmalloc_starts_on_a_small_stack() {
    let mut memory = vec![0u8; 4 << 20];
    let start = memory.as_mut_ptr().expose_provenance() as u64;
    let heap = Box::new(Heap::<quarry_mm::SingleCpu>::new());
    let config = HeapConfig::new().mapper(keep(Tables(Default::default())));
    // SAFETY: the memory is the heap's for as long as that is used, by one thread.
    let start = || unsafe { heap.start(&ram(start..start + 4 * MIB), config) };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(48 * 1024);
        assert_eq!(thread.spawn_scoped(scope, start).unwrap().join().unwrap(), Ok(()));
    });
}

#[test]
fn a_mapper_is_refused_where_frames_are_not_physical() {
    let mut memory = vec![0u8; 1 << 20];
    let ram = quarry_mm::memmap::Ram::at(memory.as_mut_ptr(), memory.len()).unwrap();
    let config = HeapConfig::new().mapper(keep(Tables(Default::default())));
    // SAFETY: the memory is the heap's for as long as that is used, by one thread.
    let started = unsafe { Heap::<quarry_mm::SingleCpu>::new().start(&ram, config) };
    assert_eq!(started, Err(quarry_mm::page::InitError::NotPhysical));
}

type Big = &'static Heap<Counting>;

/// Runs `visit` after `populate` has made 200 things, and again with 2,000.
#[track_caller]
fn goes_piece_by_piece<T>(populate: impl Fn(Big, usize) -> T, visit: impl Fn(Big)) {
    let [none, few, many] = [0, 200, 2000].map(|count| {
        // SAFETY: the machine's memory is this heap's alone, and neither is used afterwards.
        unsafe {
            let machine = with_mib(128).build_bare().unwrap();
            let (heap, tables) = (Box::new(Heap::new()), Box::new(Tables(Default::default())));
            let (big, mapper): (Big, &'static Tables) =
                (&*std::ptr::from_ref(&*heap), &*std::ptr::from_ref(&*tables));
            heap.start(&machine.map().ram(), HeapConfig::new().mapper(mapper)).unwrap();
            let things: Vec<_> = (0..count).map(|index| populate(big, index)).collect();
            SECTIONS.set(0);
            NESTED.set((0, 0));
            visit(big);
            let counts = (SECTIONS.get(), NESTED.get().1);
            drop(things);
            machine.destroy();
            counts
        }
    });
    let (few_more, many_more) = (few.0 - none.0, many.0 - none.0);
    assert!(
        few_more >= 100 && (5 * few_more..20 * few_more).contains(&many_more),
        "{few:?} {many:?}"
    );
    assert!(many.1 <= few.1 + few.1 / 2 + 8, "more was done under one masking: {few:?} {many:?}");
}

#[test]
fn caches_merged_or_not_are_listed_reclaimed_and_audited() {
    for stride_step in [0, 8] {
        let cache = |heap: Big, index: usize| {
            let cache =
                heap.caches().create(CacheSpec::new("many", 64 + index * stride_step, 8)).unwrap();
            // SAFETY: the object is new.
            unsafe { cache.free(cache.alloc(KERNEL).unwrap()) };
            cache
        };
        goes_piece_by_piece(cache, |heap| _ = report::slabinfo(heap.caches()).to_string());
        goes_piece_by_piece(cache, |heap| _ = heap.pages().reclaim(Pressure::Critical).unwrap());
        goes_piece_by_piece(cache, |heap| _ = heap.audit().unwrap());
    }
}

#[test]
fn areas_are_listed_and_audited() {
    let area = |heap: Big, _| heap.vmem().unwrap().alloc(1, "many", KERNEL).unwrap();
    goes_piece_by_piece(area, |heap| _ = report::vmallocinfo(heap.vmem().unwrap()).to_string());
    goes_piece_by_piece(area, |heap| _ = heap.audit().unwrap());
}

#[test]
fn arenas_give_up_their_spares() {
    let arena = |heap: Big, _| {
        let arena = Arena::new(heap.arenas());
        arena.claim().unwrap().scope(|scope| scope.alloc([0u8; 5000]).map(drop)).unwrap();
        arena
    };
    goes_piece_by_piece(arena, |heap| _ = heap.pages().reclaim(Pressure::Low).unwrap());
}

#[test]
fn frames_are_counted_and_slabs_searched_for_leaks() {
    goes_piece_by_piece(
        |heap, _| heap.pages().alloc(Order::MIN, KERNEL),
        |heap| _ = heap.pages().census(),
    );
    let tracked = Cell::new(None);
    let object = |heap: Big, _| {
        let spec = CacheSpec::new("tracked", 3000, 4096).debug(DebugFlags::TRACK);
        // The results own the cache, which must be dropped before its machine is.
        let cache = tracked.take().and_then(|cache: Weak<_>| cache.upgrade());
        let cache = cache.unwrap_or_else(|| Rc::new(heap.caches().create(spec).unwrap()));
        cache.alloc(KERNEL).unwrap();
        tracked.set(Some(Rc::downgrade(&cache)));
        cache
    };
    goes_piece_by_piece(object, |heap| {
        _ = heap.caches().leaks(LeakMark::default(), &mut [None]).unwrap()
    });
}
