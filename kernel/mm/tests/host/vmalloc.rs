//! vmalloc. The simulated mapper panics if an address is reused while any CPU's TLB may hold it.

use std::iter;

use quarry_mm::vmem::AreaState;
use quarry_mm::{AllocError, AllocFlags, PAGE_BYTES, Usage};

use crate::support::*;

#[test]
fn random_areas_have_frames_of_their_own_between_guards() {
    run(with_mib(32).cpus(3).vmalloc_window(32 << 20), || {
        let (mut rng, mut held, mut frames) = (seeded(), Vec::new(), Ledger::default());
        let frame_at = |address| vmem().translate(address).map(|frame| frame.number());
        for step in 0..2000 {
            enter(rng.usize(..3));
            if filling(&mut rng, step, 200) {
                let bytes = any_size(&mut rng, 18);
                let block = vmem().alloc(bytes, "model", AllocFlags::ZERO).unwrap();
                assert_eq!(block.bytes(), bytes.next_multiple_of(PAGE_BYTES));
                // SAFETY: the area is ours.
                unsafe {
                    assert!(is_filled(block.as_ptr(), block.bytes(), 0));
                    block.as_ptr().write_bytes(1, block.bytes());
                }
                let span = block.as_ptr().addr().get()..block.as_ptr().addr().get() + block.bytes();
                for frame in span.clone().step_by(PAGE_BYTES).map(|page| frame_at(page).unwrap()) {
                    frames.add(frame..frame + 1);
                }
                held.push((block, span));
            } else if let Some((block, span)) = take_any(&mut rng, &mut held) {
                assert_eq!((frame_at(span.start - 1), frame_at(span.end)), (None, None));
                span.clone()
                    .step_by(PAGE_BYTES)
                    .for_each(|page| frames.remove(frame_at(page).unwrap()));
                machine().interrupt(|| drop(block));
                assert!(span.step_by(PAGE_BYTES).all(|page| frame_at(page).is_none()));
            }
            if step % 100 == 0 {
                let mapped = held.iter().map(|(_, span)| span.len() / PAGE_BYTES).sum();
                assert_eq!(
                    (vmem().stats().areas, vmem().stats().mapped_pages),
                    (held.len(), mapped)
                );
                assert_eq!(audit().frames.frames(Usage::Vmalloc), mapped);
            }
        }
    });
}

#[test]
fn one_shootdown_serves_hundreds_of_frees() {
    run(with_mib(8).cpus(2), || {
        (0..2000).for_each(|_| drop(vmem().alloc(1, "brief", KERNEL).unwrap()));
        let stats = vmem().stats();
        assert!((2..=10).contains(&stats.shootdowns) && stats.stale_areas <= 500, "{stats:?}");
    });
}

#[test]
fn stale_addresses_are_reused_only_by_a_caller_that_can_shoot_down() {
    run(with_mib(8).cpus(2).vmalloc_window(16 * PAGE_BYTES), || {
        let one = |flags| vmem().alloc(1, "one", flags);
        assert_eq!(iter::from_fn(|| one(KERNEL).ok()).collect::<Vec<_>>().len(), 8);
        assert!(vmem().areas().all(|area| area.state == AreaState::Stale));
        assert_eq!(one(AllocFlags::ATOMIC).err(), Some(AllocError::OutOfMemory));
        assert_eq!(machine().interrupt(|| one(KERNEL).err()), Some(AllocError::OutOfMemory));
        assert!(vmem().alloc(15 * PAGE_BYTES, "all", KERNEL).is_ok());
        for bytes in [0, 16 * PAGE_BYTES, usize::MAX] {
            assert_eq!(vmem().alloc(bytes, "bad", KERNEL).err(), Some(AllocError::BadSize));
        }
    });
}

#[test]
fn an_address_in_a_guard_leads_to_the_area_above_it() {
    run(with_mib(8), || {
        let blocks = ["first", "second"].map(|name| vmem().alloc(5000, name, KERNEL).unwrap());
        let purpose = |address| vmem().area_at(address).map(|area| area.purpose);
        let start = blocks[1].as_ptr().addr().get();
        assert_eq!([purpose(start - 1), purpose(start + 8191)], [Some("second"); 2]);
        assert_eq!([purpose(start - 4097), purpose(start + 8192)], [Some("first"), None]);
    });
}

#[test]
fn running_out_halfway_gives_every_frame_back() {
    run(with_mib(8), || {
        let free = pages().free_frames();
        assert_eq!(
            vmem().alloc(free * PAGE_BYTES, "all", KERNEL).err(),
            Some(AllocError::OutOfMemory)
        );
        assert_eq!(pages().free_frames(), free);
    });
}

#[test]
fn one_cpu_reuses_stale_addresses_with_interrupts_off() {
    for window_pages in [16, 4096] {
        run(with_mib(8).cpus(1).vmalloc_window(window_pages * PAGE_BYTES), || {
            machine().interrupt(|| {
                for flags in [KERNEL, AllocFlags::ATOMIC] {
                    (0..600).for_each(|_| drop(vmem().alloc(1, "brief", flags).unwrap()));
                    assert!(vmem().stats().stale_areas <= 257);
                }
                drop(hoard(KERNEL));
                assert_eq!(vmem().stats().stale_areas, 0);
            });
        });
    }
}
