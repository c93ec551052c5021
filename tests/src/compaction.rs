//! Compaction, with address spaces as the owner.

use core::iter;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::layout::SPACE_ADDRESSES;
use quarry_kernel::base::time::Instant;
use quarry_kernel::base::{cpu, probe};
use quarry_kernel::memory::space::{self, AddressSpace};
use quarry_kernel::memory::{faults, pages, reclaim, trace};
use quarry_kernel::{println, task};
use quarry_mm::page::Label;
use quarry_mm::{AllocFlags, Frame, Order, PAGE_BYTES};
use quarry_trace::Event;

use crate::spaces::{enter_new, own, read, write};
use crate::support::*;

cases![
    no_write_is_lost_while_pages_move.timeout(180),
    no_cpu_writes_to_a_frame_that_is_frozen,
    no_cpu_reads_a_frame_that_has_been_left,
    a_label_that_leads_outside_the_spaces_is_refused,
    scattered_memory_yields_huge_pages.timeout(180),
    the_background_task_compacts.timeout(120),
];

/// Each writer counts in its pages as fast as it can, so a write to a frame that has already been
/// copied leaves a count short. Some of the pages are shared with a clone, which must not change.
fn no_write_is_lost_while_pages_move() {
    const PAGES: usize = 4;
    let writers = (cpu::count() - 1).clamp(1, 3);
    let (ready, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let addresses = || SPACE_ADDRESSES.step_by(PAGE_BYTES).take(PAGES);
    let writer = || {
        enter_new(PAGES);
        addresses().for_each(|page| write(page, 0));
        ready.fetch_add(1, SeqCst);
        let (mut count, mut clone) = (0, None);
        while !done.load(SeqCst) {
            for page in addresses() {
                assert_eq!(read(page), count, "a write was lost");
                write(page, count + 1);
            }
            count += 1;
            if count % 4096 == 0 {
                let new = (own(AddressSpace::try_clone).unwrap(), count);
                let Some((old, then)) = clone.replace(new) else { continue };
                let mine = task::replace_space(Some(old));
                addresses().for_each(|page| assert_eq!(read(page), then, "a clone has changed"));
                task::replace_space(mine);
                task::yield_now();
            }
        }
    };
    let mover = || {
        wait_until(|| ready.load(SeqCst) == writers);
        let (mut rng, before) = (rng(), pages().compaction_stats().moved);
        // Each shootdown waits for every CPU, and many emulated ones answer slowly.
        let wanted = if cpu::count() > 4 { 16 } else { 48 };
        while pages().compaction_stats().moved < before + wanted {
            for page in addresses().flat_map(space::mappings_at) {
                pages().evacuate(page.frame, Order::new(rng.usize(..2) * 2).unwrap()).unwrap();
            }
            task::yield_now();
        }
        println!("{:?}", pages().compaction_stats());
        done.store(true, SeqCst);
    };
    let work = |index| {
        task::on_cpu(cpu::CpuId::new(index % cpu::count()), || match index {
            0 => mover(),
            _ => writer(),
        })
    };
    task::parallel("moving", writers + 1, work).unwrap();
}

/// Runs `step` over and over on another CPU, in a space of one page that holds 7 at first. Meanwhile
/// calls `check` a few times with the page's frame, which that CPU's TLB has by then.
fn with_busy_tenant(step: fn(usize), check: impl Fn(Frame) + Sync) {
    let (steps, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let tenant = || {
        let word = enter_new(1).start;
        write(word, 7);
        while !done.load(SeqCst) {
            step(word);
            steps.fetch_add(1, SeqCst);
        }
    };
    let checker = || {
        for _ in 0..4 {
            let before = steps.load(SeqCst);
            while steps.load(SeqCst) < before + 2 {}
            check(space::mappings_at(SPACE_ADDRESSES.start).next().unwrap().frame);
        }
        done.store(true, SeqCst);
    };
    let work = |index| match index {
        0 => task::on_cpu(cpu::BOOT, checker),
        _ => task::on_cpu(last_cpu(), tenant),
    };
    reclaim::paused(|| task::parallel("tlb", 2, work)).unwrap();
}

/// Long enough for a busy host to run the other CPU. A sleeper's deadline could preempt that, and
/// so flush its TLB.
fn linger() {
    let end = Instant::now() + Duration::from_millis(40);
    while Instant::now() < end {}
}

fn no_cpu_writes_to_a_frame_that_is_frozen() {
    require!(cpu::count() > 1, "it needs two CPUs");
    with_busy_tenant(
        |word| write(word, read(word) + 1),
        |frame| {
            let (me, looks) = (task::current_id().unwrap().number(), AtomicUsize::new(0));
            let first_word = || probe::read_word(pages().address_of(frame).addr());
            // The frame for the copy is allocated between freezing and copying.
            let watch = |step: &trace::Step| {
                if step.task == me && matches!(step.event, Event::PagesAllocated { .. }) {
                    let before = first_word();
                    linger();
                    assert_eq!(first_word(), before, "a frozen frame was written to");
                    looks.fetch_add(1, SeqCst);
                }
            };
            assert_eq!(trace::watch(&watch, || pages().evacuate(frame, Order::MIN)), Ok(Ok(true)));
            assert_eq!(looks.into_inner(), 1);
        },
    );
}

fn no_cpu_reads_a_frame_that_has_been_left() {
    require!(cpu::count() > 1, "it needs two CPUs");
    with_busy_tenant(
        |word| assert_eq!(read(word), 7, "the old frame was read"),
        |frame| {
            assert_eq!(pages().evacuate(frame, Order::MIN), Ok(true));
            let _reused = pages().alloc_range_at(frame..frame + 1, AllocFlags::ZERO).unwrap();
            linger();
        },
    );
}

fn a_label_that_leads_outside_the_spaces_is_refused() {
    let word = enter_new(1).start;
    write(word, 1);
    let mover = pages().label_of(own(|it| it.mapping_at(word)).unwrap().frame).unwrap().mover;
    let page = pages().alloc(Order::MIN, AllocFlags::ZERO).unwrap().share();
    for key in [0, word / PAGE_BYTES, page.as_ptr().addr().get() / PAGE_BYTES, Label::MAX_KEY] {
        page.let_move(mover, key);
        assert_eq!(pages().evacuate(page.frame(), Order::MIN), Ok(false));
        assert_eq!((page.count(), space::mappings_of(page.frame()).count()), (1, 0));
    }
}

/// Fills memory with the caller's pages, then frees one in `one_in` and stamps the others.
fn scatter(one_in: u8) {
    let (mut rng, all) = (rng(), enter_new(pages().managed_frames()).step_by(PAGE_BYTES));
    let fill = |&page: &usize| own(|it| it.touch(page, space::Access::Write)).is_ok();
    let filled = faults::expecting_out_of_memory(|| all.clone().take_while(fill).count());
    for page in all.take(filled) {
        match rng.u8(..one_in) {
            0 => own(|space| space.discard(page..page + 1)),
            _ => write(page, !page),
        }
    }
    reclaim_everything();
}

fn check_stamps() {
    own(|space| space.mappings().for_each(|it| assert_eq!(read(it.address), !it.address)));
    space::audit().unwrap();
}

/// Every block's worth above the marks must be had.
fn scattered_memory_yields_huge_pages() {
    require!(is_drainable(), "too much memory to drain");
    let mut hoard = all_but_a_little();
    let mut take_all = || {
        let take = || pages().alloc(Order::PAGEBLOCK, AllocFlags::KERNEL).ok();
        faults::expecting_out_of_memory(|| iter::from_fn(take).map(|it| hoard.push(it)).count())
    };
    reclaim::paused(|| {
        scatter(4);
        pages().stop_compacting();
        let (free, without) = (pages().free_frames(), take_all());
        pages().start_compacting();
        let with = take_all();
        println!("of {free} free frames: {without} blocks without compaction, {with} more with it");
        assert!(without <= 1 && without + with > 0);
        for zone in pages().zones() {
            let kept_back = zone.marks.min + pages().managed_frames() / 256;
            assert!(zone.free_frames < kept_back + Order::PAGEBLOCK.frames(), "{zone:?}");
        }
    });
    check_stamps();
}

fn the_background_task_compacts() {
    require!(is_drainable(), "too much memory to drain");
    let _rest = all_but_a_little();
    let before = reclaim::paused(|| (scatter(2), pages().compaction_stats().blocks).1);
    wait_until(|| pages().compaction_stats().blocks > before);
    check_stamps();
}
