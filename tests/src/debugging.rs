//! Mistakes with memory are caught, blamed on the right code, and survived.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::hint::black_box;
use core::ptr::{self, NonNull};

use quarry_kernel::base::{cpu, irq};
use quarry_kernel::demo::{bugs, shell};
use quarry_kernel::memory::{Hoard, Kernel, caches, faults, pages};
use quarry_kernel::sched::cross_call;
use quarry_kernel::task;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::cache::{CacheSpec, RawCache};
use quarry_mm::{AllocFlags, Fault, FaultKind, Order, Platform};

use crate::support::{is_drainable, last_cpu, on_all_cpus, reclaim_everything};

cases![
    every_bug_is_caught_and_leaves_a_clean_audit,
    every_bug_is_caught_with_just_enough_memory.timeout(120),
    a_report_names_the_task_cpu_and_line_of_each_step,
    of_racing_frees_exactly_one_is_accepted,
    a_long_underflow_does_not_break_the_neighbours_report,
    a_guard_fault_ends_only_the_task_that_made_it,
    leaks_are_grouped_by_call_site_since_the_mark,
    a_vector_that_overflows_is_caught_in_kmalloc,
    a_box_dropped_twice_is_caught_in_kmalloc,
    bad_arguments_are_named,
];

/// The cases that end in a panic.
pub mod fatal {
    use super::*;

    cases![
        a_guard_fault_under_a_lock_panics
            .should_panic("cannot be ended: it had interrupts")
            .claims_memory_bugs(1),
        a_guard_fault_in_a_hit_panics
            .should_panic("it was in the middle of a hit")
            .claims_memory_bugs(1),
    ];

    /// Ending the task would leave the CPU marked busy, and deaf from its next interrupt on.
    fn a_guard_fault_in_a_hit_panics() {
        with_cache(DebugFlags::GUARD_PAGES, |guarded| {
            let object = guarded.alloc(AllocFlags::KERNEL).unwrap();
            let hit = Kernel::begin_hit();
            // SAFETY: the guard page is unmapped, so the read faults. The state is that of the hit.
            unsafe {
                object.add(BYTES).read_volatile();
                Kernel::end_hit(hit);
            }
        });
    }

    fn a_guard_fault_under_a_lock_panics() {
        with_cache(DebugFlags::GUARD_PAGES, |cache| {
            let object = cache.alloc(AllocFlags::KERNEL).unwrap();
            let _masked = irq::Masked::new();
            // SAFETY: that byte is unmapped.
            unsafe { object.add(BYTES).write_volatile(1) };
        });
    }
}

const BYTES: usize = 48;

fn with_cache(flags: DebugFlags, body: impl FnOnce(&RawCache<Kernel>)) {
    let cache = caches().create(CacheSpec::new("debugged", BYTES, 8).debug_exactly(flags)).unwrap();
    body(&cache);
    cache.destroy().unwrap();
}

#[track_caller]
fn the_one_report(kind: FaultKind) -> Fault {
    assert_eq!(faults::take_count(), 1);
    let fault = faults::take_latest().unwrap();
    assert_eq!(fault.kind, kind);
    fault
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).unwrap()
}

fn new_object(cache: &RawCache<Kernel>) -> usize {
    cache.alloc(AllocFlags::KERNEL).unwrap().expose_provenance().get()
}

fn every_bug_is_caught_and_leaves_a_clean_audit() {
    for bug in bugs::survivable() {
        shell::execute(&alloc::format!("bug {}", bug.name)).unwrap();
        let reports = usize::from(!["arena-poison", "leak"].contains(&bug.name));
        assert_eq!(faults::take_count(), reports, "{}", bug.name);
        shell::execute("audit").unwrap();
    }
    assert_eq!(bugs::unleak(), 3);
}

/// Each is tried with one more free frame until it can be set up, so its last steps have to reclaim.
fn every_bug_is_caught_with_just_enough_memory() {
    require!(is_drainable(), "too much memory to drain");
    let (mut spare, mut rest) = (Hoard::default(), Hoard::default());
    for bug in bugs::survivable() {
        reclaim_everything();
        while spare.frames() < 40 {
            spare.push(pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap());
        }
        rest.take_more(AllocFlags::KERNEL);
        while let Err(error) = faults::expecting_out_of_memory(|| bug.commit()) {
            assert!(error.message().contains("memory"), "{}: {}", bug.name, error.message());
            drop(spare.pop().or_else(|| rest.pop()).expect("it works with all memory free"));
        }
        faults::take_count();
        bugs::unleak();
        (0..64).for_each(|_| drop(rest.pop()));
    }
}

fn a_report_names_the_task_cpu_and_line_of_each_step() {
    with_cache(DebugFlags::STANDARD, |cache| {
        let (object, line) = (cache.alloc(AllocFlags::KERNEL).unwrap(), line!());
        let address = object.expose_provenance().get();
        // SAFETY: the first free is of our own object, and the second is refused.
        let free = || unsafe { cache.free(pointer(address)) };
        task::parallel("freer", 1, |_| task::on_cpu(last_cpu(), free)).unwrap();
        cross_call::on_cpu(cpu::BOOT, &free);

        let fault = the_one_report(FaultKind::DoubleFree);
        let (allocated, freed) = (fault.allocated.unwrap(), fault.freed.unwrap());
        assert_eq!(allocated.location.map(|at| (at.file(), at.line())), Some((file!(), line)));
        assert_eq!(allocated.task, task::current_id().unwrap().number());
        assert!(!allocated.frames().is_empty());
        assert_eq!(freed.cpu, last_cpu());
        assert_eq!(task::name_of(freed.task).as_deref(), Some("freer/0"), "though it has ended");
        assert_eq!((fault.noticed.task, fault.noticed.cpu), (0, cpu::BOOT));
    });
}

fn of_racing_frees_exactly_one_is_accepted() {
    with_cache(DebugFlags::CONSISTENCY, |cache| {
        let address = new_object(cache);
        // SAFETY: nobody allocates meanwhile, so all but the first are refused.
        on_all_cpus(|_| unsafe { cache.free(pointer(address)) });
        assert_eq!(faults::take_count(), cpu::count() - 1);
    });
}

/// What lies before an object's red zone is its neighbour's history, which holds pointers.
fn a_long_underflow_does_not_break_the_neighbours_report() {
    with_cache(DebugFlags::STANDARD, |cache| {
        let mut objects = [(); 3].map(|()| pointer(new_object(cache)));
        objects.sort_unstable();
        let stride = cache.stats().slabs.stride_bytes;
        let pair =
            objects.windows(2).find(|pair| pair[1].addr().get() - pair[0].addr().get() == stride);
        let (lower, upper) = pair.map(|pair| (pair[0], pair[1])).expect("two neighbours");
        // SAFETY: only padding is overwritten, sparing the lower object's red zone and record.
        unsafe {
            let reach = stride - BYTES - 40;
            upper.sub(reach).write_bytes(0x21, reach);
            lower.add(BYTES).write(0x21);
            cache.free(lower);
            assert!(the_one_report(FaultKind::Overflow).allocated.is_none());
            cache.free(upper);
            assert!(the_one_report(FaultKind::Underflow).allocated.is_some());
            objects.iter().filter(|o| ![lower, upper].contains(o)).for_each(|&o| cache.free(o));
        }
        assert_eq!(cache.stats().set_aside, 2);
    });
}

fn a_guard_fault_ends_only_the_task_that_made_it() {
    #[unsafe(naked)]
    extern "C" fn poke(address: usize) {
        core::arch::naked_asm!("mov byte ptr [rdi], 1", "ret")
    }
    with_cache(DebugFlags::GUARD_PAGES, |cache| {
        let address = new_object(cache);
        let poke_from_an_arena_scope = move || {
            task::arena_scope(|scope| scope.alloc([0u8; 5000]).map(|_| poke(address + BYTES)))
        };
        let doomed = task::Builder::new("doomed").pin(last_cpu()).spawn(poke_from_an_arena_scope);
        let doomed = doomed.unwrap();
        let number = doomed.id().number();
        assert!(doomed.join().is_none());

        let fault = the_one_report(FaultKind::Overflow);
        assert_eq!((fault.address, fault.offset), (address, BYTES as isize));
        assert_eq!((fault.noticed.task, fault.noticed.cpu), (number, last_cpu()));
        let at_poke = quarry_kernel::base::backtrace::Backtrace::from_registers(
            poke as *const () as usize,
            0,
        );
        assert_eq!(fault.noticed.frames()[0], at_poke.frames()[0], "the very instruction");

        // Every CPU has the page in its TLB, and must still fault once it is freed.
        on_all_cpus(|_| poke(address));
        // SAFETY: it is ours.
        unsafe { cache.free(pointer(address)) };
        let late = task::Builder::new("late").pin(last_cpu()).spawn(move || poke(address));
        assert!(late.unwrap().join().is_none());
        assert!(the_one_report(FaultKind::UseAfterFree).freed.is_some());
    });
}

fn leaks_are_grouped_by_call_site_since_the_mark() {
    with_cache(DebugFlags::TRACK, |cache| {
        let mut held = Vec::with_capacity(8);
        held.push(cache.alloc(AllocFlags::KERNEL).unwrap());
        let mark = caches().leak_mark();
        held.push(cache.alloc(AllocFlags::KERNEL).unwrap());
        for _ in 0..black_box(4) {
            held.push(cache.alloc(AllocFlags::KERNEL).unwrap());
        }
        // SAFETY: it is ours.
        unsafe { cache.free(held.pop().unwrap()) };

        let mut sites = [None; 8];
        caches().leaks(mark, &mut sites).unwrap();
        let ours = sites.iter().flatten().filter(|leak| leak.cache == cache.name());
        let counts: Vec<_> = ours.map(|leak| (leak.objects, leak.bytes)).collect();
        assert_eq!(counts, [(3, 3 * BYTES), (1, BYTES)]);
        shell::execute("leaks all 2; leaks mark; leaks").unwrap();
        // SAFETY: they are ours.
        unsafe { cache.free_bulk(&held) };
    });
}

fn kmalloc_is_padded() -> bool {
    caches().find("kmalloc-48").unwrap().debug == DebugFlags::STANDARD
}

fn a_vector_that_overflows_is_caught_in_kmalloc() {
    require!(kmalloc_is_padded(), "needs slab_debug=FZPU,kmalloc-*");
    let mut numbers: Vec<u64> = black_box(Vec::new());
    numbers.reserve_exact(5);
    // SAFETY: the sixth place is kmalloc's rounding, which is red zone.
    unsafe { black_box(numbers.as_mut_ptr()).add(5).write_volatile(0) };
    drop(numbers);
    let fault = the_one_report(FaultKind::Overflow);
    assert_eq!((fault.cache.unwrap().as_str(), fault.bytes, fault.offset), ("kmalloc-48", 40, 40));
}

fn a_box_dropped_twice_is_caught_in_kmalloc() {
    require!(kmalloc_is_padded(), "needs slab_debug=FZPU,kmalloc-*");
    let _masked = irq::Masked::new();
    let raw = Box::into_raw(black_box(Box::new([7u8; BYTES])));
    for _ in 0..2 {
        // SAFETY: the object stays in this CPU's magazine, so the second free is refused.
        drop(unsafe { Box::from_raw(black_box(raw)) });
    }
    let fault = the_one_report(FaultKind::DoubleFree);
    assert_eq!(fault.address, raw.addr());
    assert!(fault.allocated.is_some() && fault.freed.is_some());
}

fn bad_arguments_are_named() {
    for (line, message) in [
        ("bug typo", "unknown kind `typo`"),
        ("bug panic now", "unexpected argument `now`"),
        ("leaks marks", "unexpected argument `marks`"),
        ("leaks mark 3", "unexpected argument `3`"),
        ("leaks 3x", "SITES should be a number"),
    ] {
        assert!(shell::execute(line).unwrap_err().message().contains(message), "{line}");
    }
}
