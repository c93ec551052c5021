//! Runs that are longer or better aligned than any block.

use std::alloc::{GlobalAlloc, Layout};

use quarry_mm::{
    AllocError, AllocFlags, FailPoint, FaultKind, Frame, Order, PAGE_BYTES, Usage, Zone,
};

use crate::support::*;

const GIB_FRAMES: usize = 1 << 18;

#[test]
fn runs_of_any_length_and_alignment_never_overlap() {
    let mut rng = seeded();
    run(with_ram(&[0..70 * MIB, 71 * MIB + 8192..200 * MIB]), || {
        let (mut held, mut ledger, mut served) = (Vec::new(), Ledger::default(), 0);
        for step in 0..600 {
            if filling(&mut rng, step, 60) {
                let (frames, align) = (any_size(&mut rng, 13), 1 << rng.u32(..14));
                let Ok(run) = pages().alloc_contiguous(frames, align, KERNEL) else { continue };
                let first = run.frame().number();
                assert_eq!((first % align, run.frames()), (0, frames));
                ledger.add(first..first + frames);
                served += usize::from(frames > 1024);
                held.push(run);
            } else if let Some(run) = take_any(&mut rng, &mut held) {
                ledger.remove(run.frame().number());
            }
            if step % 100 == 0 {
                assert_eq!(
                    audit().frames.frames(Usage::Pages),
                    held.iter().map(|run| run.frames()).sum()
                );
            }
        }
        assert!(served > 10, "{served}");
    });
}

#[test]
fn every_gigabyte_page_that_exists_can_be_had() {
    run_unchecked(with_ram(&[0..3 * GIB, 4 * GIB..7 * GIB]), || {
        let huge = |flags| pages().alloc_contiguous(GIB_FRAMES, GIB_FRAMES, flags);
        let low = huge(AllocFlags::DMA32).unwrap();
        assert_eq!((low.frame().address(), zone_of(low.frame())), (GIB, Zone::Dma32));
        let rest: Vec<_> = std::iter::from_fn(|| huge(KERNEL).ok()).collect();
        let starts: Vec<_> = rest.iter().map(|run| run.frame().address() / GIB).collect();
        assert_eq!(starts, [5, 6, 2], "the others hold the allocators' data, or span two zones");
        drop(rest);
        assert_eq!(huge(KERNEL).unwrap().frame().address(), 5 * GIB);
    });
}

#[test]
fn idle_memory_in_the_way_is_reclaimed_and_a_failure_changes_nothing() {
    run(with_mib(12).cpus(2), || {
        let longest = (1..3072)
            .rfind(|&frames| pages().alloc_contiguous(frames, 1, AllocFlags::NO_RETRY).is_ok())
            .unwrap();
        assert!(longest > 2048);
        enter(1);
        drop((0..3000).map(|_| Held::kmalloc(1000, KERNEL).unwrap()).collect::<Vec<_>>());
        enter(0);
        assert!(pages().alloc_contiguous(longest, 1, AllocFlags::NO_RETRY).is_err());
        let run = pages().alloc_contiguous(longest, 1, AllocFlags::ZERO).unwrap();
        // SAFETY: the run is ours.
        assert!(unsafe { is_filled(run.as_ptr(), run.bytes(), 0) });
        drop(run);

        let (_pin, before) = (alloc_at(quarry_mm::Frame::new(1800), KERNEL).unwrap(), settle());
        let error = |frames, align| pages().alloc_contiguous(frames, align, KERNEL).err();
        assert_eq!(
            [error(2000, 1), error(usize::MAX, 1), error(1, 1 << 60)],
            [Some(AllocError::OutOfMemory); 3]
        );
        assert_eq!([error(0, 1), error(1, 0), error(1, 3)], [Some(AllocError::BadSize); 3]);
        let injected = caches().with_failure(FailPoint::Page, 1, || error(1100, 1)).unwrap();
        assert_eq!(injected, (Some(AllocError::OutOfMemory), true));
        assert_eq!(settle(), before);
    });
}

#[test]
fn a_long_run_is_freed_whole_or_not_at_all() {
    run(with_mib(32), || {
        let first = pages().alloc_contiguous(3000, 1024, KERNEL).unwrap().into_raw();
        let refusal = |at, frames| {
            // SAFETY: the run is ours.
            let kind = unsafe { pages().free_exact(first + at, frames) }.unwrap_err();
            assert_eq!(the_fault().kind, kind);
            kind
        };
        assert_eq!([refusal(0, Order::MAX.frames()), refusal(0, 3001)], [FaultKind::WrongSize; 2]);
        assert_eq!([refusal(1024, 1976), refusal(2048, 952)], [FaultKind::InteriorPointer; 2]);
        // SAFETY: as above.
        unsafe { pages().free_exact(first, 3000) }.unwrap();
        assert_eq!(refusal(0, 3000), FaultKind::DoubleFree);
    });
}

#[test]
fn a_write_to_a_poisoned_frame_sets_a_whole_long_run_aside() {
    run_unchecked(with_mib(48), || {
        pages().start_poisoning();
        let run = || pages().alloc_contiguous(2500, 1, KERNEL).unwrap();
        let start = run().as_ptr();
        // SAFETY: the memory is mapped, and the write is the mistake under test.
        unsafe { start.add(2000 * PAGE_BYTES).write(1) };
        assert_ne!(run().as_ptr(), start);
        assert_eq!(
            (the_fault().kind, audit().frames.frames(Usage::SetAside)),
            (FaultKind::UseAfterFree, 2500)
        );
    });
}

#[test]
fn without_a_mapper_a_buffer_grows_to_most_of_memory_and_shrinks_again() {
    run(with_mib(80).vmalloc_window(0), || {
        let mut layout = Layout::from_size_align(20 << 20, 8).unwrap();
        // SAFETY: the buffer is used within its layout, and freed with it.
        unsafe {
            let start = GlobalAlloc::alloc(heap(), layout);
            start.write_bytes(7, layout.size());
            for bytes in [40 << 20, (55 << 20) + 1, 9 << 20, 3 << 20] {
                assert_eq!(GlobalAlloc::realloc(heap(), start, layout, bytes), start);
                layout = Layout::from_size_align(bytes, 8).unwrap();
                let start = std::ptr::NonNull::new(start).unwrap();
                assert_eq!(heap().usable_size(start), bytes.next_multiple_of(PAGE_BYTES));
                assert!(is_filled(start, 3 << 20, 7));
                assert_eq!(audit().frames.frames(Usage::Heap), bytes.div_ceil(PAGE_BYTES));
            }
            heap().dealloc(start, layout);
        }
    });
}

#[test]
fn without_a_mapper_free_frames_that_are_no_block_still_serve_the_heap() {
    run(with_mib(8).vmalloc_window(0), || {
        let mut held = hoard(AllocFlags::ATOMIC);
        held.retain(|page| page.frame().number() % 8 != 0);
        held.retain(|page| !(1027..1039).contains(&page.frame().number()));
        assert_eq!(
            pages()
                .frame_of(Held::kmalloc(12 * PAGE_BYTES, KERNEL).unwrap().start.as_ptr())
                .unwrap()
                .number(),
            1027
        );
    });
}

#[test]
fn a_range_of_frames_is_taken_whole_or_not_at_all() {
    run(with_mib(32), || {
        let at = |numbers: std::ops::Range<usize>| {
            pages().alloc_range_at(Frame::new(numbers.start)..Frame::new(numbers.end), KERNEL)
        };
        let injected =
            caches().with_failure(quarry_mm::FailPoint::Page, 1, || at(5001..7003).is_err());
        assert_eq!(injected, Ok((true, true)));
        let held = at(5001..7003).unwrap();
        assert_eq!((held.frame().number(), held.frames()), (5001, 2002));
        let before = settle();
        for refused in [4500..5002, 7002..7010, 4090..4100, 8190..8200, 5000..usize::MAX] {
            assert_eq!(at(refused).err(), Some(AllocError::OutOfMemory));
        }
        assert_eq!(at(4500..4500).err(), Some(AllocError::BadSize));
        assert_eq!(settle(), before);
    });
}

#[test]
fn a_frame_on_a_cpus_list_can_be_taken_by_its_number() {
    run(with_mib(32).cpus(2), || {
        let freed_on = |cpu| {
            enter(cpu);
            let frame = page(KERNEL).frame();
            enter(0);
            frame
        };
        for (cpu, flags) in [(0, KERNEL), (1, KERNEL), (0, AllocFlags::ATOMIC)] {
            let frame = freed_on(cpu);
            assert!(alloc_at(frame, AllocFlags::NO_RETRY).is_err(), "it is not on a list");
            assert_eq!(alloc_at(frame, flags).unwrap().frame(), frame);
        }
    });
}

#[test]
fn the_heap_falls_back_on_a_run_when_vmalloc_has_no_addresses_left() {
    run(with_mib(64).vmalloc_window(8 << 20), || {
        let held = Held::kmalloc(20 << 20, KERNEL).unwrap();
        assert!(pages().frame_of(held.start.as_ptr()).is_some());
    });
}

/// If every search started at the bottom of the zone, filling memory would take quadratic time.
#[test]
fn a_search_resumes_after_the_last_run_and_still_finds_every_gap() {
    run(with_ram_at(4 * GIB..4 * GIB + 96 * MIB), || {
        let take = |frames| pages().alloc_contiguous(frames, 1, AllocFlags::NO_RETRY).ok();
        let mut runs = Vec::from_iter((0..4).map(|_| take(1280).unwrap()));
        let gap = runs.remove(1).frame();
        assert_eq!(take(1280).unwrap().frame(), gap, "a free moves the search back");
        let long = take(2000).unwrap();
        let rest = Vec::from_iter(std::iter::from_fn(|| take(1280)));
        assert_eq!(
            rest[0].frame(),
            long.frame() + 2000,
            "the search started again from the bottom"
        );
        assert_eq!(rest.last().unwrap().frame(), gap);
    });
}
