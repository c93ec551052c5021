//! Movable frames and compaction.

use std::panic::{self, AssertUnwindSafe};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{iter, thread};

use fastrand::Rng;
use quarry_mm::hosted::{Hosted, MachineBuilder};
use quarry_mm::page::{
    Demand, Label, MAX_MOVERS, Move, Mover, MoverError, MoverId, Pages, Pressure, Remainder,
    SharedPages, Shrinker,
};
use quarry_mm::{
    AllocFlags, CpuId, Event, FailPoint, Frame, NodeId, Order, PAGE_BYTES, Topology, Usage, Zone,
};

use crate::support::*;

const HUGE: Order = Order::PAGEBLOCK;

type Page = SharedPages<'static, Hosted>;

/// An owner whose keys are places in a list. Each page holds a number at both ends, and in its word.
#[derive(Default)]
struct Owner {
    id: Mutex<Option<MoverId>>,
    pages: Mutex<Vec<Option<(Page, usize)>>>,
    refused: Mutex<Vec<Frame>>,
    panics: AtomicBool,
}

// SAFETY: `write` writes only to a page that is unique.
unsafe impl Mover<Hosted> for Owner {
    fn freeze(&self, moves: &mut [Move<Hosted>]) {
        let (pages, refused) = (self.pages.lock().unwrap(), self.refused.lock().unwrap());
        for it in moves.iter_mut().filter(|it| !refused.contains(&it.frame())) {
            pages[it.key()].as_ref().inspect(|(page, _)| _ = it.accept(page));
        }
    }

    fn repoint(&self, moves: &[Move<Hosted>]) {
        assert!(!self.panics.load(Relaxed), "a deliberate panic");
        let mut pages = self.pages.lock().unwrap();
        for it in moves {
            pages[it.key()].iter_mut().for_each(|(page, _)| _ = it.replace(page));
        }
    }
}

fn ends(page: &Page) -> [*mut usize; 2] {
    [0, PAGE_BYTES - size_of::<usize>()].map(|at| page.as_ptr().as_ptr().wrapping_add(at).cast())
}

impl Owner {
    fn register() -> &'static Self {
        let owner: &'static Self = keep(Self::default());
        *owner.id.lock().unwrap() = Some(pages().register_mover(owner).unwrap());
        owner
    }

    fn label(&self, frame: Pages<'static, Hosted>, key: usize) -> Page {
        let page = frame.share();
        page.let_move(self.id.lock().unwrap().unwrap(), key);
        page
    }

    fn add(&self, frame: Pages<'static, Hosted>) {
        let mut pages = self.pages.lock().unwrap();
        let key = pages.len();
        pages.push(Some(Self::stamp(self.label(frame, key), key)));
    }

    fn stamp(page: Page, value: usize) -> (Page, usize) {
        // SAFETY: callers pass a page that is unique.
        ends(&page).iter().for_each(|end| unsafe { end.write(value) });
        page.word(0).store(value, Relaxed);
        (page, value)
    }

    fn check((page, value): &(Page, usize)) {
        // SAFETY: the page is allocated, and the caller has the lock.
        assert_eq!(ends(page).map(|end| unsafe { end.read() }), [*value; 2]);
        assert_eq!(page.word(0).load(Relaxed), *value);
    }

    /// Checks the page and changes its number: in place if it is unique, and else in a new frame.
    fn write(&self, key: usize, value: usize) {
        let spare = self.label(page(AllocFlags::MOVABLE), key);
        let place = &mut self.pages.lock().unwrap()[key];
        let old = place.take().inspect(Self::check).map(|(page, _)| page);
        *place = Some(Self::stamp(old.filter(Page::is_unique).unwrap_or(spare), value));
    }

    fn frames(&self) -> Vec<Frame> {
        self.pages.lock().unwrap().iter().flatten().map(|(page, _)| page.frame()).collect()
    }

    /// Frees the pages that are not `wanted`.
    fn retain(&self, mut wanted: impl FnMut(Frame) -> bool) {
        for place in self.pages.lock().unwrap().iter_mut() {
            place.take_if(|(page, _)| !wanted(page.frame())).inspect(Self::check);
        }
    }

    fn fill(&self) {
        hoard(AllocFlags::MOVABLE).into_iter().for_each(|frame| self.add(frame));
    }

    fn scatter(&self, percent: usize, rng: &mut Rng) {
        self.fill();
        self.retain(|_| rng.usize(..100) < percent);
        reclaim(Pressure::Critical);
    }
}

/// As [`run`], with an owner whose pages are checked and freed at the end.
fn with_owner(builder: MachineBuilder, test: impl FnOnce(&'static Owner)) {
    run_unchecked(builder, || {
        let owner = Owner::register();
        let before = settle();
        test(owner);
        owner.retain(|_| false);
        assert_eq!(settle(), before);
        assert_no_fault();
    });
}

fn one_zone(mebibytes: u64) -> MachineBuilder {
    with_ram_at(4 * GIB..4 * GIB + mebibytes * MIB)
}

fn huge_pages(flags: AllocFlags) -> Vec<Pages<'static, Hosted>> {
    iter::from_fn(|| pages().alloc(HUGE, flags).ok()).collect()
}

#[test]
fn nearly_all_that_is_free_can_be_had_in_huge_pages() {
    with_owner(one_zone(512), |owner| {
        owner.scatter(80, &mut seeded());
        let free = pages().free_frames();
        pages().stop_compacting();
        let without = huge_pages(KERNEL).len();
        assert!(without <= 1 && pages().compaction_stats().moved == 0);
        pages().start_compacting();
        let (blocks, stats) = (huge_pages(KERNEL).len(), pages().compaction_stats());
        println!("{blocks} blocks of {free} free frames: {stats:?}");
        assert!(blocks * HUGE.frames() * 100 >= free * 95);
        assert!(stats.moved < stats.blocks * 430, "frames moved twice");
        assert_eq!((stats.blocks + without, stats.abandoned, stats.refused), (blocks, 0, 0));
    });
}

#[test]
fn any_map_and_any_filling_leave_only_the_reserve_in_pieces() {
    let mut rng = seeded();
    for percent in [5, 50, 90] {
        let (hole, end) = (rng.u64(17 * MIB..30 * MIB), rng.u64(40 * MIB..48 * MIB));
        let map = [MIB..hole, hole + rng.u64(..MIB)..end, 4 * GIB + 0x3000..4 * GIB + 24 * MIB];
        with_owner(with_ram(&map), |owner| {
            owner.scatter(percent, &mut rng);
            let zones = || Vec::from_iter(owner.frames().into_iter().map(zone_of));
            let (before, free) = (zones(), pages().free_frames());
            pages().compact().unwrap();
            assert_eq!((zones(), pages().free_frames()), (before, free));
            // Whole blocks that are still in pieces must be too few to make another.
            for zone in pages().zones() {
                let pieces = (0..9).map(|index| zone.free_blocks(order(index)) << index);
                let is_whole = |frame: &Frame| {
                    let extents = (0..512).map(|at| pages().extent_at(frame.align_down(HUGE) + at));
                    extents.into_iter().all(|it| it.is_some_and(|it| it.usage <= Usage::Pages))
                };
                let mut left = owner.frames();
                left.retain(|&frame| zone_of(frame) == zone.zone);
                left.dedup_by_key(|frame| frame.align_down(HUGE));
                assert!(
                    pieces.sum::<usize>() < HUGE.frames() + zone.marks.min
                        || !left.iter().any(is_whole),
                    "{zone:?}"
                );
            }
            assert_eq!(pages().compact(), Ok(0));
        });
    }
}

#[test]
fn every_kind_of_large_request_compacts() {
    type Request = fn() -> Option<Pages<'static, Hosted>>;
    let requests: [Request; 7] = [
        || pages().alloc(order(1), KERNEL).ok(),
        || pages().alloc(Order::MAX, KERNEL).ok(),
        || pages().alloc_direct(16, AllocFlags::ZERO).ok(),
        || pages().alloc_exact(600, KERNEL).ok(),
        || pages().alloc_contiguous(2, 256, KERNEL).ok(),
        || pages().alloc_contiguous(1500, 1, KERNEL).ok(),
        || pages().alloc_contiguous(2048, 2048, KERNEL).ok(),
    ];
    with_owner(one_zone(32), |owner| {
        for (index, request) in requests.into_iter().enumerate() {
            owner.fill();
            hoard(AllocFlags::ATOMIC).into_iter().for_each(|frame| owner.add(frame));
            owner.retain(|frame| frame.number() % 2 == 0);
            pages().stop_compacting();
            assert!(request().is_none(), "request {index}");
            pages().start_compacting();
            assert!(request().is_some(), "request {index}");
        }
    });
}

#[test]
fn a_request_that_is_hurried_or_cannot_be_helped_moves_nothing() {
    with_owner(one_zone(32), |owner| {
        owner.scatter(60, &mut seeded());
        let _whole = huge_pages(AllocFlags::ATOMIC);
        for flags in [AllocFlags::ATOMIC, AllocFlags::NO_RETRY] {
            assert!(pages().alloc(HUGE, flags).is_err());
        }
        assert!(machine().interrupt(|| pages().alloc(HUGE, KERNEL).is_err()));
        assert!(machine().interrupt(|| pages().compact().is_err()));
        assert!(pages().alloc_contiguous(pages().free_frames() + 1, 1, KERNEL).is_err());
        owner.fill();
        assert!(pages().alloc(HUGE, KERNEL).is_err());
        assert_eq!(pages().compaction_stats(), Default::default());
    });
}

#[test]
fn compaction_comes_before_any_shrinker() {
    struct Counting(AtomicUsize);
    impl Shrinker for Counting {
        fn shrink(&self, _: Demand) -> Remainder {
            self.0.fetch_add(1, Relaxed);
            Remainder::Nothing
        }
    }
    with_owner(one_zone(32), |owner| {
        owner.scatter(50, &mut seeded());
        let shrinker: &'static _ = keep(Counting(0.into()));
        pages().register_shrinker(shrinker).unwrap();
        let blocks = [(); 4].map(|()| pages().alloc(HUGE, KERNEL).unwrap());
        assert_eq!(shrinker.0.load(Relaxed), 0);
        drop(blocks);
    });
}

/// The shrinker frees a frame at a time, and only its last one lets a block be emptied.
#[test]
fn a_slow_shrinker_causes_few_searches_and_the_last_one_counts() {
    struct Slow(Mutex<Vec<Pages<'static, Hosted>>>);
    impl Shrinker for Slow {
        fn shrink(&self, _: Demand) -> Remainder {
            drop(self.0.lock().unwrap().pop());
            Remainder::More
        }
    }
    with_owner(one_zone(16), |owner| {
        let (mut fixed, slow): (_, &'static _) = (Vec::new(), keep(Slow(Mutex::default())));
        let all = hoard(KERNEL).into_iter().chain(hoard(AllocFlags::ATOMIC));
        let last = Frame::containing(4 * GIB + 14 * MIB);
        for frame in all.filter(|frame| frame.frame().number() % 2 == 0) {
            match frame.frame().number().checked_sub(last.number() - 512) {
                Some(0) => owner.refused.lock().unwrap().push(frame.frame()),
                Some(512..900) => {
                    slow.0.lock().unwrap().push(frame);
                    continue;
                }
                Some(_) => {}
                None => {
                    fixed.push(frame);
                    continue;
                }
            }
            owner.add(frame);
        }
        pages().register_shrinker(slow).unwrap();
        assert_eq!(pages().alloc(HUGE, KERNEL).unwrap().frame(), last);
        let searches = pages().compaction_stats().abandoned;
        assert!(searches < 20 && pages().stats().reclaims > 194, "{searches}");
    });
}

#[test]
fn frames_stay_on_their_nodes() {
    let mut topology = Topology::new();
    for part in 0..4 {
        let start = 4 * GIB + part * 9 * MIB;
        topology.add_memory(NodeId::new(part as usize % 2), start..start + 9 * MIB).unwrap();
    }
    with_owner(one_zone(36).nodes(&topology, &[NodeId::new(0)]), |owner| {
        owner.scatter(50, &mut seeded());
        let nodes = || Vec::from_iter(owner.frames().into_iter().map(|it| topology.node_of(it)));
        let before = nodes();
        for node in [1, 0].map(NodeId::new) {
            let blocks = huge_pages(KERNEL.on_node(node) | AllocFlags::THIS_NODE);
            assert!(
                blocks.len() >= 3 && blocks.iter().all(|it| topology.node_of(it.frame()) == node)
            );
        }
        assert_eq!(nodes(), before);
    });
}

#[test]
fn a_frame_that_is_refused_fixed_or_held_elsewhere_spoils_only_its_own_block() {
    with_owner(one_zone(32), |owner| {
        owner.scatter(30, &mut seeded());
        let mut firsts = owner.frames();
        firsts.sort();
        firsts.dedup_by_key(|frame| frame.align_down(HUGE));
        let [refused, held, beside_fixed, plain] = [6, 7, 8, 9].map(|index| firsts[index]);
        owner.refused.lock().unwrap().push(refused);
        let key = pages().label_of(held).unwrap().key;
        let handle = owner.pages.lock().unwrap()[key].clone().unwrap();
        let fixed = (1..512).find_map(|at| alloc_at(beside_fixed + at, KERNEL).ok());

        let (is_free, events) = traced(|| pages().evacuate(refused, HUGE).unwrap());
        assert!(!is_free && events.contains(&Event::MoveRefused { frame: refused }));
        assert_eq!(pages().evacuate(held, HUGE), Ok(false));
        let before = pages().compaction_stats();
        assert_eq!((before.abandoned, before.refused), (2, 1));
        assert_eq!(pages().evacuate(beside_fixed, HUGE), Ok(false));
        assert_eq!(pages().compaction_stats(), before, "it was seen to be hopeless");
        assert_eq!(pages().evacuate(plain, HUGE), Ok(true));

        let free = pages().free_frames();
        assert!(huge_pages(KERNEL).len() >= (free - 3 * 512) / 512 - 1);
        assert!(owner.frames().contains(&refused));
        Owner::check(&handle);
        drop(fixed);
    });
}

#[test]
fn the_steps_of_a_move_are_traced() {
    with_owner(one_zone(16), |owner| {
        owner.add(page(AllocFlags::MOVABLE));
        let from = owner.frames()[0];
        let (_, mut events) = traced(|| assert_eq!(pages().evacuate(from, order(3)), Ok(true)));
        events.retain(|event| {
            use Event::{MoveRefused, Moved, Vacated, Vacating};
            matches!(event, Vacating { .. } | Moved { .. } | MoveRefused { .. } | Vacated { .. })
        });
        let (frame, order, to) = (from.align_down(order(3)), order(3), owner.frames()[0]);
        assert_eq!(
            events,
            [
                Event::Vacating { frame, order, frames: 1 },
                Event::Moved { from, to },
                Event::Vacated { frame, order, is_free: true }
            ]
        );
        assert_eq!((pages().label_of(from), pages().label_of(to).unwrap().key), (None, 0));
        assert_eq!(pages().evacuate(Frame::new(usize::MAX), HUGE), Ok(false));
    });
}

#[test]
fn a_label_goes_with_the_sharing() {
    with_owner(one_zone(16), |owner| {
        let page = owner.label(page(KERNEL), Label::MAX_KEY);
        let (frame, other) = (page.frame(), page.clone());
        drop(page);
        assert_eq!(pages().label_of(frame).unwrap().key, Label::MAX_KEY);
        assert_eq!(caches().object_at(pages().address_of(frame).addr()), Ok(None));
        let unique = other.into_unique().unwrap();
        assert_eq!(pages().label_of(frame), None);
        drop(owner.label(unique, 0));
        assert_eq!(pages().label_of(frame), None);
    });
}

#[test]
fn several_owners_share_blocks_up_to_the_limit() {
    with_owner(one_zone(16), |first| {
        let mut owners = vec![first];
        owners.extend(iter::repeat_with(Owner::register).take(MAX_MOVERS - 1));
        assert_eq!(pages().register_mover(first), Err(MoverError::TooMany));
        let frames = hoard(AllocFlags::MOVABLE).into_iter().step_by(2);
        frames.zip(owners.iter().cycle()).for_each(|(frame, owner)| owner.add(frame));
        assert!(pages().compact().unwrap() >= 2);
        assert_eq!(pages().compaction_stats().refused, 0);
        owners.iter().for_each(|owner| owner.retain(|_| false));
    });
}

#[test]
fn the_background_empties_a_block_at_a_time_and_stops_half_way() {
    with_owner(one_zone(64), |owner| {
        assert_eq!(pages().compact_gently(), Ok(0));
        owner.scatter(50, &mut seeded());
        pages().stop_compacting();
        assert_eq!(pages().compact_gently(), Ok(0));
        pages().start_compacting();
        let turns = Vec::from_iter((0..20).map(|_| pages().compact_gently().unwrap()));
        assert!(turns.is_sorted_by(|a, b| a >= b) && turns[0] == 1, "{turns:?}");
        let whole = huge_pages(AllocFlags::ATOMIC).len() * HUGE.frames();
        assert!((0..2 * HUGE.frames()).contains(&(2 * whole - pages().free_frames())));
    });
}

#[test]
fn the_background_rests_longer_after_each_refusal_in_a_row() {
    with_owner(one_zone(16), |owner| {
        owner.scatter(30, &mut seeded());
        *owner.refused.lock().unwrap() = owner.frames();
        let tries = |_: &usize| {
            let before = pages().compaction_stats().abandoned;
            assert_eq!(pages().compact_gently(), Ok(0));
            pages().compaction_stats().abandoned > before
        };
        assert_eq!(Vec::from_iter((0..200).filter(tries)), [0, 2, 5, 10, 19, 36, 69, 134, 199]);

        owner.refused.lock().unwrap().clear();
        assert!((0..65).any(|_| pages().compact_gently() == Ok(1)));
        *owner.refused.lock().unwrap() = owner.frames();
        assert_eq!(Vec::from_iter((0..6).filter(tries)), [0, 2, 5]);
    });
}

#[test]
fn failures_poison_and_a_panic_lose_nothing() {
    with_owner(one_zone(16), |owner| {
        pages().start_poisoning();
        (0..5).for_each(|_| owner.add(page(AllocFlags::MOVABLE)));
        let evacuate = || pages().evacuate(owner.frames()[0], order(4)).unwrap();
        let free = pages().free_frames();
        for nth in 1.. {
            let (is_free, injected) =
                caches().with_failure(FailPoint::Page, nth, evacuate).unwrap();
            audit();
            assert_eq!(pages().free_frames(), free);
            if !injected {
                assert!(is_free && nth > 5);
                break;
            }
        }
        owner.panics.store(true, Relaxed);
        assert!(panic::catch_unwind(AssertUnwindSafe(evacuate)).is_err());
        assert_eq!(pages().free_frames(), free);
    });
}

#[test]
fn cpus_write_free_and_reuse_frames_while_they_move() {
    with_owner(one_zone(16).cpus(3), |owner| {
        let mut rng = seeded();
        owner.scatter(10, &mut rng);
        let (machine, done) = (machine(), &AtomicBool::new(false));
        thread::scope(|scope| {
            for (cpu, mut rng) in [(1, rng.fork()), (2, rng.fork())] {
                scope.spawn(move || {
                    machine.enter(CpuId::new(cpu));
                    while !done.load(Relaxed) {
                        owner.write(rng.usize(..300), rng.usize(..));
                        drop(owner.pages.lock().unwrap()[rng.usize(..300)].take());
                        drop(Held::kmalloc(rng.usize(1..9000), KERNEL));
                    }
                });
            }
            let _stop = scopeguard::guard((), |()| done.store(true, Relaxed));
            while pages().compaction_stats().moved < 2000 {
                let frame = owner.pages.lock().unwrap()[rng.usize(..400)].clone();
                if let Some(frame) = frame.map(|(page, _)| page.frame()) {
                    pages().evacuate(frame, order(rng.usize(..6))).unwrap();
                }
            }
        });
    });
}

#[test]
fn a_single_aligned_frame_is_compacted_for() {
    with_owner(one_zone(16), |owner| {
        owner.fill();
        hoard(AllocFlags::ATOMIC).into_iter().for_each(|frame| owner.add(frame));
        owner.retain(|frame| frame.number() % 2 == 0);
        let heads = pages().extents().filter(|extent| extent.first.number() % 512 == 0);
        let movable = heads.filter(|extent| extent.usage == quarry_mm::Usage::Pages).count();
        assert!(movable >= 6, "{movable} of the 8 pageblocks start with a movable frame");
        let ones = Vec::from_iter(iter::from_fn(|| pages().alloc_contiguous(1, 512, KERNEL).ok()));
        assert_eq!(ones.len(), movable);
    });
}

/// Unmovable frames leave exactly one place for each run, and there are few more free frames than it needs.
#[test]
fn a_run_that_only_just_fits_is_compacted_for() {
    for (start, frames, align) in [(2100, 1100, 1), (2049, 600, 1), (2560, 700, 512), (3001, 3, 1)]
    {
        with_owner(one_zone(16), |owner| {
            let place =
                Frame::containing(4 * GIB) + start..Frame::containing(4 * GIB) + start + frames;
            let (mut fixed, mut holes) = (Vec::new(), frames + zone(Zone::Normal).marks.min);
            for frame in [hoard(KERNEL), hoard(AllocFlags::ATOMIC)].into_iter().flatten() {
                if place.contains(&frame.frame()) {
                    owner.add(frame);
                } else if holes > 0 && frame.frame().number() % 2 == 0 && frame.frame() != place.end
                {
                    holes -= 1;
                } else {
                    fixed.push(frame);
                }
            }
            let run = pages().alloc_contiguous(frames, align, KERNEL).map(|run| run.frame());
            assert_eq!((run, holes), (Ok(place.start), 0), "{frames} frames");
        });
    }
}
