//! Address spaces: first touch, copy-on-write, and what a fault that cannot be served does.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::hint::black_box;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::layout::SPACE_ADDRESSES;
use quarry_kernel::base::{cpu, irq, probe};
use quarry_kernel::demo::shell;
use quarry_kernel::memory::space::{self, Access, AddressSpace, MAX_SPACES, SpaceError};
use quarry_kernel::memory::{Holdings, caches, faults, pages, reclaim, vmem};
use quarry_kernel::sched::{cross_call, timer};
use quarry_kernel::task::{self, CopyError, copy_from_space, copy_to_space};
use quarry_mm::{AllocFlags, FailPoint, Order, PAGE_BYTES, Usage};

use crate::failures::sweep;
use crate::support::*;

cases![
    pages_are_zeroed_on_first_touch,
    regions_are_placed_apart_and_refused_past_the_limits,
    a_clone_shares_until_either_writes,
    random_work_matches_a_model.timeout(120),
    each_task_sees_its_own_space_on_any_cpu,
    a_space_outlives_a_task_only_if_it_was_detached,
    a_fault_is_served_with_interrupts_masked,
    a_copy_spans_pages_and_stops_where_the_space_does,
    a_copy_with_interrupts_masked_returns_its_error,
    a_stray_access_ends_its_task,
    a_task_that_runs_out_of_memory_gets_an_error_and_loses_nothing.timeout(120),
    every_allocation_of_map_fault_and_clone_can_fail.timeout(120),
    a_failure_in_a_real_fault_returns_everything.timeout(120),
    there_is_a_limit_on_spaces.timeout(120),
    the_audit_finds_a_miscounted_frame,
    the_shell_works_by_hand_and_refuses_bad_input,
];

/// Puts the caller in a new space with one region.
pub fn enter_new(pages: usize) -> Range<usize> {
    let space = AddressSpace::new().unwrap();
    let region = space.map(pages * PAGE_BYTES).unwrap();
    task::replace_space(Some(space));
    region
}

pub fn own<R>(work: impl FnOnce(&AddressSpace) -> R) -> R {
    task::with_space(work).unwrap()
}

pub fn read(address: usize) -> usize {
    assert!(SPACE_ADDRESSES.contains(&address));
    // SAFETY: the word is in the task's own space, or the task is ended.
    unsafe { (address as *const usize).read_volatile() }
}

pub fn write(address: usize, value: usize) {
    assert!(SPACE_ADDRESSES.contains(&address));
    // SAFETY: as in `read`.
    unsafe { (address as *mut usize).write_volatile(value) }
}

/// The pages, frames and tables of all spaces.
fn totals() -> [usize; 3] {
    let audit = space::audit().unwrap();
    [audit.pages, audit.frames, audit.tables]
}

fn pages_are_zeroed_on_first_touch() {
    let region = enter_new(1 << 30);
    assert_eq!(totals(), [0, 0, 1]);
    // The second round gets the frames that the first has dirtied.
    for _ in 0..2 {
        for page in [region.start, region.start + PAGE_BYTES, region.end - PAGE_BYTES] {
            for word in (page..page + PAGE_BYTES).step_by(8) {
                assert_eq!(read(word), 0);
                write(word, !0);
            }
        }
        assert_eq!(totals(), [3, 3, 7]);
        own(|space| space.discard(0..usize::MAX));
        assert_eq!(totals(), [0, 0, 1]);
    }
}

fn regions_are_placed_apart_and_refused_past_the_limits() {
    let space = AddressSpace::new().unwrap();
    for bytes in [0, SPACE_ADDRESSES.len() + 1, usize::MAX] {
        assert_eq!(space.map(bytes), Err(SpaceError::BadSize));
    }
    assert_eq!(space.map(SPACE_ADDRESSES.len()), Ok(SPACE_ADDRESSES));
    assert_eq!(space.map(1), Err(SpaceError::BadSize));
    assert_eq!(space.unmap(SPACE_ADDRESSES.end - 1), Ok(SPACE_ADDRESSES));

    let [a, b, c] = [1, 2 * PAGE_BYTES, 1].map(|bytes| space.map(bytes).unwrap());
    assert_eq!((a.len(), b.start - a.end, c.start - b.end), (PAGE_BYTES, PAGE_BYTES, PAGE_BYTES));
    assert_eq!(space.touch(a.end, Access::Read), Err(SpaceError::NotMapped));
    assert_eq!(space.unmap(a.end), Err(SpaceError::NotMapped));
    [&a, &b, &c].iter().for_each(|region| space.touch(region.start, Access::Write).unwrap());
    space.unmap(b.start).unwrap();
    assert_eq!(totals(), [2, 2, 4]);
    assert!(space.map(3 * PAGE_BYTES).unwrap().start > c.end);
    assert_eq!(space.map(2 * PAGE_BYTES), Ok(b));
}

fn a_clone_shares_until_either_writes() {
    let first = enter_new(3).start;
    let second = first + PAGE_BYTES;
    let frame = |address| own(|space| space.mapping_at(address).unwrap().frame);
    write(first, 1);
    write(second + 4088, 2);
    let (shared, clone) = (frame(second), own(AddressSpace::try_clone).unwrap());
    assert_eq!(totals(), [4, 2, 8]);

    write(second, 3);
    assert_eq!((read(second + 4088), totals()), (2, [4, 3, 8]));
    assert_ne!(frame(second), shared);
    let parent = task::replace_space(Some(clone));
    assert_eq!((read(first), read(second), totals()), (1, 0, [4, 3, 8]));
    write(second, 4);
    assert_eq!(frame(second), shared, "the last sharer needs no copy");
    drop(parent);
    assert_eq!((read(first), totals()), (1, [2, 2, 4]));
}

fn random_work_matches_a_model() {
    const PAGES: usize = 24;
    let (mut rng, start) = (rng(), enter_new(1 << 30).start);
    // Neighbours, and pages that share fewer and fewer tables.
    let address = |page: usize| start + (PAGE_BYTES << (page / 2 * 5 / 2)) + page % 2 * 8192;
    let (mut model, mut others) = ([0; PAGES], Vec::new());
    for step in 0..scaled(10_000) {
        let page = rng.usize(..PAGES);
        match rng.u8(..40) {
            0 if others.len() < 6 => others.push((own(AddressSpace::try_clone).unwrap(), model)),
            1 if !others.is_empty() => drop(others.swap_remove(rng.usize(..others.len()))),
            2..5 if !others.is_empty() => {
                let (next, contents) = others.swap_remove(rng.usize(..others.len()));
                others.push((task::replace_space(Some(next)).unwrap(), model));
                model = contents;
            }
            5..8 => {
                own(|space| space.discard(address(page)..address(page) + 1));
                model[page] = 0;
            }
            8 => {
                let Some(before) = own(|space| space.mapping_at(address(page))) else { continue };
                assert_eq!(pages().evacuate(before.frame, Order::MIN), Ok(true));
                let after = own(|space| space.mapping_at(address(page))).unwrap();
                assert!(after.frame != before.frame && after.sharers == before.sharers);
            }
            9..24 => {
                model[page] = rng.usize(..);
                write(address(page), model[page]);
            }
            _ => assert_eq!(read(address(page)), model[page]),
        }
        if step % 500 == 0 {
            totals();
        }
    }
}

fn each_task_sees_its_own_space_on_any_cpu() {
    task::parallel("tenant", 5, |index| {
        let word = enter_new(1).start;
        // The kernel's later mappings are in every space.
        let area = vmem().alloc(PAGE_BYTES, "test", AllocFlags::ZERO).unwrap();
        for (round, cpu) in cpu::online().cycle().skip(index).take(20).enumerate() {
            write(word, index * 100 + round);
            task::on_cpu(cpu, task::yield_now);
            assert_eq!(read(word), index * 100 + round);
            assert_eq!(probe::read_word(area.as_ptr().addr().get()), Some(0));
        }
    })
    .unwrap();
    assert_eq!(totals(), [0; 3], "a space ends with its task");
    on_all_cpus(|_| assert_eq!(probe::read_word(SPACE_ADDRESSES.start), None));
}

fn a_space_outlives_a_task_only_if_it_was_detached() {
    let maker = task::spawn("maker", || {
        write(enter_new(1).start, 7);
        core::mem::forget(own(AddressSpace::try_clone));
        own(AddressSpace::try_clone).unwrap().detach()
    });
    let space = maker.unwrap().join().unwrap();
    assert_eq!(totals(), [1, 1, 4]);
    let heir = task::spawn("heir", move || {
        task::replace_space(Some(space.attach()));
        read(SPACE_ADDRESSES.start)
    });
    assert_eq!((heir.unwrap().join(), totals()), (Some(7), [0; 3]));
}

fn a_fault_is_served_with_interrupts_masked() {
    let word = enter_new(1).start;
    let _masked = irq::Masked::new();
    write(word, 1);
    let _clone = own(AddressSpace::try_clone).unwrap();
    write(word, 2);
    assert!(read(word) == 2 && !irq::enabled());
}

fn a_copy_spans_pages_and_stops_where_the_space_does() {
    let stopped_at = |address| Err(CopyError { address, cause: SpaceError::NotMapped });
    let start = SPACE_ADDRESSES.start;
    assert_eq!(copy_to_space(start, &[1]), stopped_at(start), "the task is in no space");

    let end = enter_new(3).end;
    let (sent, mut received) = (Vec::from_iter((0..=250).cycle().take(6000)), [1; 6002]);
    copy_to_space(start + 4001, &sent).unwrap();
    copy_from_space(start + 4000, &mut received).unwrap();
    assert!(received[0] == 0 && received[1..6001] == sent && received[6001] == 0);
    assert_eq!(copy_to_space(end - 8, &[7; 20]), stopped_at(end));
    assert_eq!(read(end - 8), usize::from_ne_bytes([7; 8]));

    let kernels = sent.as_ptr().addr();
    for outside in [0, start - 1, SPACE_ADDRESSES.end, kernels, usize::MAX] {
        assert_eq!(copy_to_space(outside, &[9, 9]), stopped_at(outside));
        assert_eq!(copy_from_space(outside, &mut [0; 2]), stopped_at(outside));
    }
    let in_handler = || assert_eq!(copy_to_space(start + 4001, &[9]), stopped_at(start + 4001));
    cross_call::on_each_cpu(&in_handler);
}

fn a_copy_with_interrupts_masked_returns_its_error() {
    let address = enter_new(1).start;
    let copy_masked = || {
        let _masked = irq::Masked::new();
        (copy_to_space(address, &[1]), irq::enabled())
    };
    let fails = || {
        let outcome = reclaim::paused(|| caches().with_failure(FailPoint::Page, 1, copy_masked));
        let error = CopyError { address, cause: SpaceError::OutOfMemory };
        assert_eq!(outcome, Ok(((Err(error), false), true)));
    };
    // A first touch, and then a write to a shared page.
    fails();
    assert_eq!(copy_masked(), (Ok(()), false));
    let _clone = own(AddressSpace::try_clone).unwrap();
    fails();
}

fn a_stray_access_ends_its_task() {
    let strays: [fn(); 3] = [
        || _ = read(enter_new(1).end),
        || {
            let word = enter_new(1).start;
            write(word, 1);
            own(|space| space.unmap(word).map(|_| write(word, 2))).unwrap();
        },
        || write(enter_new(1).end + (1 << 40), 1),
    ];
    // Another task's hook borrows nothing from the one that is ended.
    timer::with_hook(
        timer::PERIOD,
        || {},
        || {
            for stray in strays.into_iter().cycle().take(6) {
                assert_eq!(task::spawn("stray", stray).unwrap().join(), None);
            }
        },
    );
    assert_eq!(faults::take_count(), 6, "each is reported as a memory bug");
}

fn a_task_that_runs_out_of_memory_gets_an_error_and_loses_nothing() {
    require!(is_drainable(), "too much memory to drain");
    static TOUCHED: AtomicUsize = AtomicUsize::new(0);
    static STOP: AtomicBool = AtomicBool::new(false);
    let _rest = all_but_a_little();
    TOUCHED.store(0, SeqCst);
    STOP.store(false, SeqCst);
    let bystander = task::spawn("bystander", || {
        let word = enter_new(1).start;
        write(word, 7);
        TOUCHED.store(1, SeqCst);
        while !STOP.load(SeqCst) {
            assert_eq!(read(word), 7);
            task::sleep(Duration::from_millis(1));
        }
    });
    wait_until(|| TOUCHED.load(SeqCst) == 1);
    // Background compaction holds the frames that it is moving, so the count waits for it.
    let census = || quarry_kernel::memory::reclaim::paused(|| pages().census());
    let in_use = || [Usage::Pages, Usage::PageTable].map(|usage| census().frames(usage));

    // First by touching new pages, then by writing to shared ones.
    for clone_at in [usize::MAX, pages().free_frames() * 2 / 3] {
        let glutton = move || {
            let (region, mut touched) = (enter_new(pages().managed_frames()), 0);
            // The harness fails the case if the box or the detached clone is lost.
            let message = black_box(Box::new([1; 100]));
            let mut touch = |page| {
                touched += 1;
                TOUCHED.store(touched, SeqCst);
                copy_to_space(page, &*message).map_err(|error| error.cause)
            };
            region.clone().step_by(PAGE_BYTES).take(clone_at).try_for_each(&mut touch)?;
            let _clone = own(AddressSpace::try_clone).unwrap().detach();
            region.step_by(PAGE_BYTES).take(clone_at).try_for_each(touch)
        };
        // Its stack may need a table, so the count is taken with one such stack made.
        task::spawn("glutton", || {}).unwrap().join().unwrap();
        let (before, free) = (in_use(), pages().free_frames());
        let glutton = task::spawn("glutton", glutton).unwrap();
        faults::expecting_out_of_memory(|| wait_until(|| glutton.is_finished()));
        assert!(TOUCHED.load(SeqCst) > free * 8 / 10);
        let after = in_use();
        assert!(
            after[0] == before[0] && after[1] <= before[1] + 1,
            "it is returned before the join: {before:?} became {after:?}"
        );
        assert_eq!(totals(), [1, 1, 4]);
        assert_eq!(glutton.join(), Some(Err(SpaceError::OutOfMemory)));
    }
    STOP.store(true, SeqCst);
    assert_eq!(bystander.unwrap().join(), Some(()));
}

/// Each step that fails must leave every space as it was.
fn every_allocation_of_map_fault_and_clone_can_fail() {
    fn step<T>(work: impl FnOnce() -> Result<T, SpaceError>) -> Result<T, SpaceError> {
        let before = totals();
        work().inspect_err(|_| assert_eq!(totals(), before))
    }
    let life = || {
        let space = step(AddressSpace::new)?;
        let region = step(|| space.map(1 << 31))?;
        let addresses = [region.start, region.start + PAGE_BYTES, region.end - 1];
        addresses.iter().try_for_each(|&address| step(|| space.touch(address, Access::Read)))?;
        let clone = step(|| space.try_clone())?;
        addresses.iter().try_for_each(|&address| step(|| clone.touch(address, Access::Write)))
    };
    // A root and five tables for each space, three first touches and three copies.
    assert!(sweep(FailPoint::Page, SpaceError::OutOfMemory, life) >= 2 * 6 + 3 + 3);
    assert!(sweep(FailPoint::Slab, SpaceError::OutOfMemory, life) >= 2, "both lists of regions");
}

fn a_failure_in_a_real_fault_returns_everything() {
    let before = Holdings::measure().unwrap();
    let fails = |&nth: &usize| {
        let victim = task::spawn("victim", move || {
            let (address, message) = (enter_new(1).start, black_box(Box::new([1; 100])));
            let copy = || copy_to_space(address, &*message);
            caches().with_failure(FailPoint::Page, nth, copy).unwrap()
        });
        let (outcome, injected) = victim.unwrap().join().unwrap();
        assert_eq!(outcome.is_err(), injected);
        assert_eq!(Holdings::measure(), Ok(before));
        injected
    };
    assert_eq!(reclaim::paused(|| (1..).take_while(fails).count()), 4, "a page and three tables");
}

fn there_is_a_limit_on_spaces() {
    let mut spaces: Vec<_> = (0..MAX_SPACES).map(|_| AddressSpace::new().unwrap()).collect();
    assert_eq!(AddressSpace::new().err(), Some(SpaceError::TooManySpaces));
    assert_eq!(spaces[0].try_clone().err(), Some(SpaceError::TooManySpaces));
    let vacated = spaces.swap_remove(7).number();
    assert_eq!(AddressSpace::new().unwrap().number(), vacated);
}

fn the_audit_finds_a_miscounted_frame() {
    let word = enter_new(1).start;
    write(word, 1);
    let frame = own(|space| space.mapping_at(word)).unwrap().frame;
    // SAFETY: this borrows the page table's count, and is not dropped.
    let borrowed = unsafe { quarry_mm::page::SharedPages::from_raw(pages(), frame) };
    let extra = borrowed.clone();
    borrowed.into_raw();
    let broken = space::audit().unwrap_err();
    assert_eq!(
        (broken.rule, broken.address),
        ("a frame counts the spaces that map it", Some(word))
    );
    assert!(shell::execute("audit").is_err());
    drop(extra);
    shell::execute("audit").unwrap();
}

fn the_shell_works_by_hand_and_refuses_bad_input() {
    shell::execute("map 16K; touch 1 0 3 --write 5; clone 1; touch 2 4K --write 6").unwrap();
    shell::execute("spaces; spaces 2; whatis 0x400000000000; map 1 --space 2").unwrap();
    assert_eq!(totals(), [6, 4, 8]);
    for (line, complaint) in [
        ("map 0", "at least a byte"),
        ("map 33T --space 1", "must fit"),
        ("touch 3 0", "no space 3"),
        ("touch 0 0", "no space 0"),
        ("touch 1 4", "multiple of 8"),
        ("touch 1 0 0", "at least 1"),
        ("touch 1 8K 3", "no region"),
        ("touch 1 0 0xffffffffffffffff", "no region"),
        ("touch 1 0xffff800000001000 --write 1", "no region"),
        ("unmap 1 16K", "no region"),
        ("fragment 100", "from 1 to 99"),
        ("compact frame 0", "not managed"),
        ("compact frame 0x9e", "cannot move"),
        ("compact --order 3", "round a `frame`"),
        ("compact page 1 12K", "no frame"),
        ("compact page 1 0 --order 11", "ORDER is"),
        ("compact sideways", "unexpected"),
    ] {
        let error = shell::execute(line).unwrap_err();
        assert!(error.message().contains(complaint), "{line}: {}", error.message());
    }
    assert_eq!(totals(), [6, 4, 8]);
    shell::execute("compact page 2 0 --order 0; touch 2 0 4 --write 1 --task; unmap 1 0").unwrap();
    assert_eq!(totals(), [0, 0, 1]);
    shell::execute("unmap all").unwrap();
}
