//! Allocating by hand, and the events behind `explain`.

use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use quarry_kernel::base::sync::IrqLock;
use quarry_kernel::base::{cpu, text};
use quarry_kernel::demo::shell;
use quarry_kernel::memory::trace;
use quarry_kernel::memory::{HEAP, Hoard, Kernel, pages, reclaim};
use quarry_kernel::task;
use quarry_mm::page::Pressure;
use quarry_mm::{AllocFlags, Frame, Order, Platform, Usage};
use quarry_trace::{Event, Label};

use crate::support::{last_cpu, wait_until};

cases![
    a_split_is_undone_by_as_many_merges,
    a_split_is_described_by_the_orders_that_stay_free,
    small_blocks_stop_at_the_cpu_list,
    a_new_cache_takes_the_long_way_on_the_chosen_cpu,
    looking_takes_no_step,
    steps_are_credited_to_the_task_that_asked,
    free_refuses_what_is_not_held,
    bad_requests_allocate_nothing,
    explain_works_with_no_memory_left,
];

type Step = quarry_trace::Step<()>;

/// Every step taken while `body` runs, apart from the details.
fn steps_during(body: impl FnOnce()) -> Vec<Step> {
    let steps = IrqLock::new(Vec::with_capacity(1000));
    let keep = |step: &trace::Step| {
        let mut steps = steps.lock();
        assert!(steps.len() < steps.capacity(), "a watcher cannot allocate");
        steps.extend((!step.event.is_detail()).then(|| step.with_sentence(())));
    };
    reclaim::paused(|| trace::watch(&keep, body)).unwrap();
    core::mem::take(&mut steps.lock())
}

fn run(line: &str) {
    shell::execute(line).unwrap();
}

fn events_of(line: &str) -> Vec<Event> {
    steps_during(|| run(line)).iter().map(|step| step.event).collect()
}

#[track_caller]
fn refused(line: &str, cause: &str) {
    let error = shell::execute(line).unwrap_err();
    assert!(error.message().contains(cause), "`{line}` gave `{}`", error.message());
}

fn a_split_is_undone_by_as_many_merges() {
    let singles = || pages().zones().map(|zone| zone.free_blocks(Order::MIN)).sum::<usize>();
    // One recording covers both, or its own memory would come and go between them.
    let steps = steps_during(|| {
        // A try that finds a single free frame uses it up; one that splits leaves a new one.
        loop {
            let before = singles();
            run("pages 0 --direct");
            if singles() > before {
                break run("free last");
            }
        }
    });
    let events = || steps.iter().map(|step| step.event);
    let split = events().find(|event| matches!(event, Event::Split { .. }));
    let Some(Event::Split { frame, from, to: 0 }) = split else { panic!("{split:?}") };
    let merges = events().filter(|event| matches!(event, Event::Merge { .. }));
    let expected = (0..from).map(|order| Event::Merge { frame, order });
    assert_eq!(merges.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
    run("free all");
}

fn a_split_is_described_by_the_orders_that_stay_free() {
    let sentence = IrqLock::new(None);
    let keep = |step: &trace::Step| {
        if let Event::Split { frame: 8, from: 3, to: 0 } = step.event {
            *sentence.lock() = Some(text::truncated::<100>(step.sentence));
        }
    };
    let (frame, from, to) = (Frame::new(8), Order::new(3).unwrap(), Order::MIN);
    trace::watch(&keep, || Kernel::trace(&quarry_mm::Event::Split { frame, from, to })).unwrap();
    let sentence = sentence.lock().unwrap();
    assert!(sentence.contains("order 3 at frame 0x8 split into 2, 1 and 0"), "{sentence}");
}

fn small_blocks_stop_at_the_cpu_list() {
    let Some(&Event::PagesAllocated { frame, .. }) = events_of("pages 0").last() else { panic!() };
    let freed = Event::PagesFreed { frame, frames: 1, usage: Label::from("pages").unwrap() };
    assert_eq!(events_of("free last"), [freed, Event::CpuListGive { frame, order: 0 }]);
}

fn a_new_cache_takes_the_long_way_on_the_chosen_cpu() {
    let steps = steps_during(|| run("explain alloc 200 --cache mine --cpu last"));
    assert!(steps.iter().all(|step| step.cpu == last_cpu().index() as u64));
    let events = steps.iter().map(|step| step.event);
    let path = Vec::from_iter(events.filter(|event| event.cache().as_deref() == Some("mine")));
    assert!(
        matches!(
            path[..],
            [
                Event::MagazineEmpty { .. },
                Event::DepotEmpty { .. },
                ..,
                Event::SlabsFull { .. },
                Event::NewSlab { .. },
                Event::SlabTake { .. }
            ]
        ),
        "{path:?}"
    );
    run("free all");
}

fn looking_takes_no_step() {
    run("alloc 64; alloc 100 --arena; alloc 70K");
    assert_eq!(events_of("held; whatis last; explain cpus; dump; dump explain held"), []);
    run("free all");
}

fn steps_are_credited_to_the_task_that_asked() {
    static GO: AtomicBool = AtomicBool::new(false);
    let other = task::spawn("other", || {
        wait_until(|| GO.load(Relaxed));
        drop(pages().alloc(Order::MIN, AllocFlags::KERNEL));
        Kernel::task()
    });
    let other = other.unwrap();
    let steps = steps_during(|| {
        GO.store(true, Relaxed);
        wait_until(|| other.is_finished());
    });
    let other = other.join().unwrap();
    assert!(!steps.is_empty() && steps.iter().all(|step| step.task == other));

    // The other CPUs drain their lists in handlers, but for this task.
    let steps = steps_during(|| {
        run("pages 0 --cpu last; free last --cpu last");
        task::on_cpu(cpu::BOOT, || pages().reclaim(Pressure::Critical)).unwrap();
    });
    let is_drain = |step: &Step| matches!(step.event, Event::CpuListDrain { .. });
    assert!(steps.iter().any(|step| is_drain(step) && step.cpu == last_cpu().index() as u64));
    assert!(steps.iter().all(|step| step.task == Kernel::task()));
}

fn free_refuses_what_is_not_held() {
    let kernels = HEAP.alloc(64, AllocFlags::KERNEL).unwrap();
    let Some(&Event::PagesAllocated { frame, .. }) = events_of("pages 1").last() else { panic!() };
    let frame = Frame::new(frame as usize);
    let mine = pages().address_of(frame).addr();
    refused(&format!("free {kernels:p}"), "not held by hand");
    refused(&format!("free {:#x}", mine + 8), "is inside allocation");
    refused("free 0", "not held by hand");
    refused("free 900000-800000", "nothing in 900000-800000 is held");
    refused("free last --cpu 64", "there is no CPU 64");
    refused("free lats", "should be a number");
    assert_eq!(pages().extent_at(frame).unwrap().usage, Usage::Pages);

    run(&format!("free {mine:#x}"));
    refused(&format!("free {mine:#x}"), "not held by hand");
    refused("free 1", "has been freed already");
    refused("free last", "nothing is held");
    refused("alloc 8 --arena; free last", "frees everything at once");
    run("free all");
    // SAFETY: it came from the heap above, and no `free` command took it.
    unsafe { HEAP.free(kernels) };
}

fn bad_requests_allocate_nothing() {
    for (line, cause) in [
        ("alloc 0", "BYTES cannot be 0"),
        ("alloc 8 0", "COUNT cannot be 0"),
        ("alloc 8 1001", "1000 can be held at once"),
        ("alloc 0xffffffffffffffff", "no machine has that many"),
        ("alloc 8 --cache kmalloc-8", "is the kernel's"),
        ("alloc 2M --cache huge", "objects have 1 to"),
        ("alloc 8 --cache a --arena", "choose --cache or --arena"),
        ("pages 11", "ORDER is from 0"),
        ("pages 0 --zone high", "the zones are"),
        ("explain", "COMMAND is missing"),
        ("explain explain held", "cannot be `explain`"),
        ("explain pages 11", "ORDER is from 0"),
        ("whatis frame 0xffffffffffff", "no frame has so high"),
    ] {
        refused(line, cause);
        refused("free last", "nothing is held");
    }
}

fn explain_works_with_no_memory_left() {
    require!(pages().managed_frames() <= 1 << 16, "there is too much memory to use up");
    let hoard = Hoard::take_all(AllocFlags::KERNEL);
    refused("explain pages 10", "out of memory");
    drop(hoard);
}
