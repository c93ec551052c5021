//! How the buddy groups pages by how soon they will be back.

use std::iter;

use quarry_mm::page::Pressure;
use quarry_mm::{AllocFlags, Event, Frame, Mobility, Order};

use crate::support::*;

fn mobility(frame: Frame) -> Mobility {
    pages().extent_at(frame).unwrap().mobility
}

#[test]
fn a_mobility_with_nothing_steals_the_largest_block() {
    run(with_mib(16), || {
        let _small = pages().alloc_exact(3, AllocFlags::MOVABLE).unwrap();
        let (run, events) = traced(|| pages().alloc_exact(3, AllocFlags::RECLAIMABLE).unwrap());
        let stolen = events.iter().find_map(|event| match *event {
            Event::Steal { order, to, .. } => Some((order, to)),
            _ => None,
        });
        assert!(
            matches!(stolen, Some((order, Mobility::Reclaimable)) if order >= Order::PAGEBLOCK)
        );
        assert_eq!(mobility(run.frame()), Mobility::Reclaimable);
        let next = pages().alloc_exact(3, AllocFlags::RECLAIMABLE).unwrap();
        assert_eq!(next.frame(), run.frame() + 4);
    });
}

#[test]
fn a_crowded_pageblock_is_lent_to_movable_pages_but_lost_to_lasting_ones() {
    run(with_mib(8), || {
        let mut held = hoard(KERNEL);
        held.extend(hoard(AllocFlags::ATOMIC));
        held.retain(|page| page.frame().number() % 16 >= 4);
        let lent = pages().alloc_exact(3, AllocFlags::MOVABLE).unwrap();
        assert_eq!(mobility(lent.frame()), Mobility::Unmovable);
        let taken = pages().alloc_exact(3, AllocFlags::RECLAIMABLE).unwrap();
        assert_eq!(mobility(taken.frame()), Mobility::Reclaimable);
        audit();
    });
}

#[test]
fn grouping_keeps_nine_tenths_of_free_memory_in_huge_blocks() {
    let shares = [AllocFlags::MOVABLE, KERNEL].map(|short_lived| {
        let mut share = 0.0;
        run(with_mib(256), || {
            let (mut rng, mut long, mut short) = (seeded(), Vec::new(), Vec::new());
            while long.len() + short.len() < pages().managed_frames() * 9 / 10 {
                match rng.u8(..10) {
                    0 => long.push(page(KERNEL)),
                    1 | 2 => drop(take_any(&mut rng, &mut short)),
                    _ => short.push(page(short_lived)),
                }
            }
            drop(short);
            reclaim(Pressure::Critical);
            let huge = pages().zones().map(|zone| zone.free_frames_from(Order::PAGEBLOCK));
            share = huge.sum::<usize>() as f64 / pages().free_frames() as f64;
        });
        100.0 * share
    });
    println!("free memory in 2 MiB blocks: {:.1}% grouped, {:.1}% not", shares[0], shares[1]);
    assert!(shares[0] >= 90.0 && shares[1] < 60.0);
}

#[test]
fn a_run_that_grew_over_two_mobilities_is_freed_as_one_block() {
    run(with_mib(16), || {
        let mut low = pages().alloc(Order::MAX, KERNEL).unwrap();
        let _others: Vec<_> =
            iter::from_fn(|| pages().alloc(Order::PAGEBLOCK, KERNEL).ok()).collect();
        low.resize(512, KERNEL).unwrap();
        drop(pages().alloc(Order::PAGEBLOCK, AllocFlags::RECLAIMABLE).unwrap());
        assert_ne!(mobility(low.frame()), mobility(low.frame() + 512));
        low.resize(1024, KERNEL).unwrap();
        drop(low);
        audit();
    });
}

#[test]
fn a_mostly_free_pageblock_is_taken_over_by_movable_pages() {
    run(with_mib(8), || {
        let mut held = hoard(KERNEL);
        held.extend(hoard(AllocFlags::ATOMIC));
        held.retain(|page| page.frame().number() % 16 == 15);
        let run = pages().alloc_exact(3, AllocFlags::MOVABLE).unwrap();
        assert_eq!(mobility(run.frame()), Mobility::Movable);
    });
}

#[test]
fn lasting_pages_spoil_a_movable_pageblock_last() {
    run(with_mib(16), || {
        let huge = |flags| pages().alloc(Order::PAGEBLOCK, flags);
        let mut victims =
            [AllocFlags::MOVABLE, AllocFlags::RECLAIMABLE].map(|flags| huge(flags).unwrap());
        let _rest = (hoard(KERNEL), hoard(AllocFlags::ATOMIC));
        victims.iter_mut().for_each(|block| block.resize(256, KERNEL).unwrap());
        assert_eq!(pages().alloc_exact(3, KERNEL).unwrap().frame(), victims[1].frame() + 256);
    });
}

#[test]
fn an_untouched_section_is_preferred_to_part_of_anothers_pageblock() {
    run(with_mib(64), || {
        let mut taken = Vec::new();
        for flags in [AllocFlags::MOVABLE, AllocFlags::RECLAIMABLE].repeat(4) {
            let run = pages().alloc_exact(300, flags).unwrap();
            let small = pages()
                .alloc_exact(3, (AllocFlags::MOVABLE | AllocFlags::RECLAIMABLE) - flags)
                .unwrap();
            assert_ne!(mobility(small.frame()), mobility(run.frame()));
            taken.push((run, small));
        }
    });
}

#[test]
fn a_cpus_lists_keep_the_mobilities_apart() {
    run(with_mib(64), || {
        let movable = page(AllocFlags::MOVABLE).frame();
        assert_eq!(mobility(page(KERNEL).frame()), Mobility::Unmovable);
        assert_eq!(page(AllocFlags::MOVABLE).frame(), movable);
    });
}
