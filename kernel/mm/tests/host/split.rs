//! Freeing part of a run.

use std::thread;

use quarry_mm::{AllocFlags, CpuId, FaultKind, Usage};

use crate::support::*;

#[test]
fn a_run_split_anywhere_gives_back_exactly_what_is_dropped() {
    let mut rng = seeded();
    run(with_mib(64), || {
        for length in [2, 8, 1000, 1024, 1025, 5000] {
            let mut parts = vec![pages().alloc_contiguous(length, 1, KERNEL).unwrap()];
            while let Some(mut part) = take_any(&mut rng, &mut parts) {
                let (first, frames) = (part.frame(), part.frames());
                assert!(part.split_off(0).is_none() && part.split_off(frames).is_none());
                if frames > 1 && (frames > length / 8 || rng.u8(..3) == 0) {
                    let at = if frames > 1024 && rng.bool() { 1024 } else { rng.usize(1..frames) };
                    let rest = part.split_off(at).unwrap();
                    assert_eq!(
                        (part.frames(), rest.frame(), rest.frames()),
                        (at, first + at, frames - at)
                    );
                    parts.extend([part, rest]);
                } else {
                    drop(part);
                }
                assert_eq!(
                    audit().frames.frames(Usage::Pages),
                    parts.iter().map(|part| part.frames()).sum()
                );
            }
        }
    });
}

#[test]
fn any_frames_can_be_freed_by_number_and_the_rest_stay_runs() {
    run(with_mib(32), || {
        let first = pages().alloc_contiguous(3000, 1, AllocFlags::PAGE_TABLE).unwrap().into_raw();
        // SAFETY: the frames are ours, and each is freed once unless the free is refused.
        unsafe {
            pages().free_part(first + 1000, 1100).unwrap();
            assert_eq!(audit().frames.frames(Usage::PageTable), 1900);
            assert_eq!(pages().free_part(first + 990, 20), Err(FaultKind::DoubleFree));
            assert_eq!(
                (the_fault().kind, audit().frames.frames(Usage::PageTable)),
                (FaultKind::DoubleFree, 1900)
            );
            pages().free_exact(first + 2100, 900).unwrap();
            pages().free_part(first, 1).unwrap();
            pages().free_exact(first + 1, 999).unwrap();

            let object = Held::kmalloc(64, KERNEL).unwrap();
            let slab = pages().frame_of(object.start.as_ptr()).unwrap();
            assert_eq!(pages().free_part(slab, 1), Err(FaultKind::ForeignPointer));
            the_fault();
        }
    });
}

#[test]
fn cpus_free_the_frames_of_one_run_at_once() {
    let mut rng = seeded();
    run(with_mib(32).cpus(2), || {
        let (machine, first) =
            (machine(), pages().alloc_contiguous(2500, 1, KERNEL).unwrap().into_raw());
        let mut order: Vec<_> = (0..2500).collect();
        rng.shuffle(&mut order);
        thread::scope(|scope| {
            for (cpu, share) in order.chunks(1250).enumerate() {
                scope.spawn(move || {
                    machine.enter(CpuId::new(cpu));
                    // SAFETY: each frame is in one share.
                    share
                        .iter()
                        .for_each(|&index| unsafe { pages().free_part(first + index, 1) }.unwrap());
                });
            }
        });
    });
}
