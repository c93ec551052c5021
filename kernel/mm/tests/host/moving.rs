//! Moving objects out of sparse slabs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::SeqCst;

use quarry_mm::cache::debug::LeakMark;
use quarry_mm::cache::{CacheSpec, Lifecycle, MoveAnswer, MoveRequest, MoveStats, MoverError};
use quarry_mm::page::Pressure;
use quarry_mm::{AllocError, AllocFlags, FaultKind};

use crate::support::*;

/// Owns objects that each start with their index, as much of it as fits, and are tagged after that.
struct Owner {
    cache: TestCache,
    objects: Mutex<Vec<Option<usize>>>,
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).unwrap()
}

impl Owner {
    /// Allocates `count` objects, and frees all but `percent` of them at random.
    fn scatter(cache: TestCache, count: usize, percent: usize) -> Self {
        let owner = Self { cache, objects: Mutex::default() };
        for index in 0..count {
            let (object, contents) = (owner.cache.alloc(KERNEL).unwrap(), owner.contents(index));
            // SAFETY: the object is new.
            unsafe { object.as_ptr().copy_from(contents.as_ptr(), contents.len()) };
            owner.objects.lock().unwrap().push(Some(object.expose_provenance().get()));
        }
        let mut order: Vec<_> = (0..count).collect();
        seeded().shuffle(&mut order);
        order[count * percent / 100..].iter().for_each(|&index| owner.free(index));
        owner
    }

    fn contents(&self, index: usize) -> Vec<u8> {
        let mut contents = vec![index as u8; self.cache.bytes.max(4)];
        contents[..4].copy_from_slice(&(index as u32).to_le_bytes());
        contents.truncate(self.cache.bytes);
        contents
    }

    fn free(&self, index: usize) {
        let Some(object) = self.objects.lock().unwrap()[index].take().map(pointer) else { return };
        // SAFETY: the object is ours.
        unsafe {
            assert_eq!(
                NonNull::slice_from_raw_parts(object, self.cache.bytes).as_ref(),
                self.contents(index)
            );
            self.cache.free(object);
        }
    }

    fn find(&self, object: NonNull<u8>) -> Option<usize> {
        let (objects, wanted) = (self.objects.lock().unwrap(), Some(object.addr().get()));
        if self.cache.bytes < 4 {
            return objects.iter().position(|&other| other == wanted);
        }
        // SAFETY: a mover may read the old object.
        let hint = u32::from_le_bytes(unsafe { object.cast().read_volatile() }) as usize;
        (objects.get(hint) == Some(&wanted)).then_some(hint)
    }

    /// Runs `test` with a mover that does as `decide` says for each index, then checks and frees all.
    fn answering(
        self,
        decide: impl Fn(&Self, usize) -> MoveAnswer + Sync,
        test: impl FnOnce(&Self),
    ) {
        let mover = |&MoveRequest { old, new, .. }: &MoveRequest| {
            let Some(index) = self.find(old) else { return MoveAnswer::DontKnow };
            let (answer, mut objects) = (decide(&self, index), self.objects.lock().unwrap());
            if answer == MoveAnswer::Yes {
                // SAFETY: the old object is ours, and the new one is as large.
                unsafe { old.copy_to_nonoverlapping(new, self.cache.bytes) };
                objects[index] = Some(new.expose_provenance().get());
            } else if answer == MoveAnswer::DontNeed {
                objects[index] = None;
            }
            answer
        };
        // SAFETY: its answers are true, and it is removed below.
        unsafe { self.cache.set_mover(&mover) }.unwrap();
        test(&self);
        audit();
        self.cache.remove_mover().unwrap();
        let count = self.objects.lock().unwrap().len();
        (0..count).for_each(|index| self.free(index));
    }

    fn willing(self, test: impl FnOnce(&Self)) {
        self.answering(|_, _| MoveAnswer::Yes, test);
    }

    /// The frames that the cache has, and the fewest that its objects need in slabs of the best size.
    fn frames_and_need(&self) -> (usize, usize) {
        let stats = self.cache.stats();
        let need = stats.live.div_ceil(stats.slabs.objects_per_slab);
        (stats.slabs.frames, need * stats.slabs.frames_per_slab)
    }

    #[track_caller]
    fn assert_packed(&self) {
        let (frames, need) = self.frames_and_need();
        assert!(5 * frames <= 6 * need, "{frames} frames for {need}: {:?}", self.cache.stats());
    }

    fn totals(&self) -> MoveStats {
        caches().move_stats(self.cache.stats().id).unwrap()
    }
}

fn small() -> Owner {
    Owner::scatter(TestCache::of(64), 6400, 10)
}

fn pack() -> MoveStats {
    caches().pack().unwrap()
}

#[test]
fn a_tenth_of_a_million_objects_ends_in_the_slabs_that_it_needs() {
    run(with_mib(96), || {
        Owner::scatter(TestCache::of(64), 1_000_000, 10).willing(|owner| {
            owner.cache.shrink();
            let (before, need) = owner.frames_and_need();
            assert!(before > 9 * need);
            let moves = pack();
            println!(
                "{before} slabs became {}, for a need of {need}: {moves}",
                owner.frames_and_need().0
            );
            owner.assert_packed();
            assert!(
                moves.yes < 91_000 && moves.asked() == moves.yes,
                "the slabs that stay keep their objects"
            );
        });
    });
}

#[test]
fn any_size_and_any_share_is_packed() {
    for rules in ["-", "FZPU"] {
        for (bytes, count) in
            [(1, 30_000), (3, 20_000), (8, 20_000), (200, 4000), (700, 2000), (5000, 600)]
        {
            for percent in [10, 50, 80] {
                let count =
                    if bytes < 4 { count / if rules == "-" { 3 } else { 10 } } else { count };
                run(debugged(rules), || {
                    Owner::scatter(TestCache::of(bytes), count, percent).willing(|owner| {
                        reclaim(Pressure::Critical);
                        owner.assert_packed();
                    });
                });
            }
        }
    }
}

#[test]
fn objects_in_other_cpus_magazines_are_not_in_the_way() {
    run(with_mib(4).cpus(2), || {
        enter(1);
        small().willing(|owner| {
            enter(0);
            assert_eq!(pack().dont_know, 0);
            owner.assert_packed();
        });
    });
}

#[test]
fn no_ends_the_questions_about_a_slab_and_later_does_not() {
    run(with_mib(4), || {
        small().answering(
            |_, _| MoveAnswer::No,
            |owner| {
                let moves = pack();
                assert_eq!(
                    (moves.no, moves.slabs_emptied),
                    (owner.cache.stats().slabs.slabs as u64 + 1, 0)
                );
            },
        );
        small().answering(
            |_, _| MoveAnswer::Later,
            |_| assert!((640..640 + 64).contains(&pack().later)),
        );
        let busy = AtomicIsize::new(200);
        let decide = |_: &_, _| {
            if busy.fetch_sub(1, SeqCst) > 0 { MoveAnswer::Later } else { MoveAnswer::Yes }
        };
        small().answering(decide, |owner| {
            assert_eq!((pack().later, pack().later), (200, 0));
            owner.assert_packed();
        });
    });
}

#[test]
fn slabs_that_cannot_be_emptied_are_filled() {
    run(with_mib(4), || {
        let pins = [MoveAnswer::No, MoveAnswer::Yes];
        small().answering(
            |_, index| pins[usize::from(index >= 6 * 64)],
            |owner| {
                pack();
                owner.assert_packed();
            },
        );
    });
}

#[test]
fn what_is_not_needed_is_freed() {
    run(with_mib(4), || {
        small().answering(
            |_, _| MoveAnswer::DontNeed,
            |owner| {
                let moves = pack();
                assert!(moves.dont_need > 600 && owner.cache.stats().slabs.slabs <= 2);
                assert_eq!(owner.cache.stats().live as u64, 640 - moves.dont_need);
            },
        );
    });
}

#[test]
fn a_slab_outlasts_frees_in_the_middle_of_a_question() {
    for rules in ["-", "FZPU"] {
        run(debugged(rules), || {
            let free_all = |owner: &Owner, index: usize| {
                let old = owner.objects.lock().unwrap()[index].unwrap();
                (0..6400).for_each(|index| owner.free(index));
                owner.cache.shrink();
                let frame = pages().frame_of(pointer(old).as_ptr()).unwrap();
                assert_eq!(pages().extent_at(frame).unwrap().usage, quarry_mm::Usage::Slab);
                MoveAnswer::DontKnow
            };
            small().answering(free_all, |owner| {
                assert_eq!(pack().yes, 0);
                assert_eq!(owner.cache.stats().slabs.slabs, 0);
            });
        });
    }
}

#[test]
fn the_background_packs_a_little_at_a_time_and_leaves_a_dense_cache_alone() {
    run(with_mib(16), || {
        Owner::scatter(TestCache::of(64), 100_000, 10).willing(|owner| {
            pages().balance().unwrap();
            assert!((4096..4096 + 64).contains(&owner.totals().asked()));
            (0..5).for_each(|_| _ = pages().balance().unwrap());
            let (frames, need) = owner.frames_and_need();
            assert!(frames < 2 * need, "{frames} frames for {need}");
        });
        Owner::scatter(TestCache::of(64), 6400, 85).willing(|owner| {
            (0..4).for_each(|_| _ = pages().balance().unwrap());
            assert_eq!(owner.totals().asked(), 0);
        });
        small().answering(
            |_, _| MoveAnswer::Later,
            |owner| {
                (0..4).for_each(|_| _ = pages().balance().unwrap());
                let asked = owner.totals().asked();
                (0..4).for_each(|_| _ = pages().balance().unwrap());
                assert!(
                    asked > 0 && owner.totals().asked() == asked,
                    "a stubborn owner gets a rest"
                );
            },
        );
    });
}

#[test]
fn a_request_gets_the_frames_and_moving_needs_none() {
    run(with_mib(8), || {
        let owner = Owner::scatter(TestCache::of(64), 64_000, 10);
        let mut all = hoard(KERNEL);
        all.extend(hoard(AllocFlags::ATOMIC));
        owner.willing(|owner| {
            assert!(machine().interrupt(|| caches().pack()).is_err());
            let first = page(KERNEL);
            let moves = owner.totals();
            assert!((1..450).contains(&moves.slabs_emptied), "no more than it needs: {moves}");
            drop(first);
            assert!(hoard(KERNEL).len() > 500);
            owner.assert_packed();
        });
    });
}

#[test]
fn new_objects_are_constructed_and_old_ones_destructed() {
    for rules in ["-", "FZPU"] {
        run(debugged(rules), || {
            // The objects that are constructed, and how many more may be.
            let counts = &[AtomicIsize::new(0), AtomicIsize::new(isize::MAX)];
            // SAFETY: the context is `counts`, which outlives the cache.
            let lifecycle = unsafe {
                Lifecycle::new(
                    |_, counts, _| {
                        let [made, allowed] = &*counts.cast::<[AtomicIsize; 2]>();
                        let is_allowed = allowed.fetch_sub(1, SeqCst) > 0;
                        is_allowed
                            .then(|| _ = made.fetch_add(1, SeqCst))
                            .ok_or(AllocError::OutOfMemory)
                    },
                    |_, counts| _ = (*counts.cast::<AtomicIsize>()).fetch_sub(1, SeqCst),
                    counts.as_ptr().cast(),
                )
            };
            let cache = TestCache::new(CacheSpec::new("test", 64, 8).lifecycle(lifecycle));
            Owner::scatter(cache, 6400, 10).willing(|owner| {
                counts[1].store(20, SeqCst);
                assert_eq!((pack().yes, counts[0].load(SeqCst)), (20, 640));
                counts[1].store(isize::MAX, SeqCst);
                assert!(pack().yes > 400 && counts[0].load(SeqCst) == 640);
                owner.assert_packed();
            });
            assert_eq!(counts[0].load(SeqCst), 0);
        });
    }
}

#[test]
fn a_debugged_object_keeps_its_origin_and_its_old_place_is_dead() {
    run(debugged("FZPU"), || {
        small().willing(|owner| {
            let leaks = || {
                let mut sites = [None; 4];
                caches().leaks(LeakMark::default(), &mut sites).unwrap();
                sites.map(|leak| leak.map(|leak| (leak.site.location, leak.objects)))
            };
            let (before, old) = (leaks(), owner.objects.lock().unwrap().clone());
            assert!(pack().yes > 400);
            assert_eq!(leaks(), before);
            let new = owner.objects.lock().unwrap().clone();
            let stale = old.into_iter().flatten().find(|&it| !new.contains(&Some(it))).unwrap();
            // SAFETY: a debugged cache refuses it.
            unsafe { owner.cache.free(pointer(stale)) };
            assert!(matches!(the_fault().kind, FaultKind::DoubleFree | FaultKind::ForeignPointer));
        });
    });
}

#[test]
fn a_mover_that_unwinds_loses_nothing() {
    run(with_mib(4), || {
        let left = AtomicIsize::new(10);
        let decide = |_: &_, _| {
            assert_ne!(left.fetch_sub(1, SeqCst), 0, "on purpose");
            MoveAnswer::Yes
        };
        small().answering(decide, |owner| {
            assert!(catch_unwind(AssertUnwindSafe(pack)).is_err());
            assert_eq!(audit().objects.live, 640);
            pack();
            owner.assert_packed();
        });
    });
}

#[test]
fn a_mover_is_refused_with_a_reason() {
    run(with_mib(2), || {
        // SAFETY: it lasts for ever, and never moves anything.
        let set = |cache: &TestCache| unsafe { cache.set_mover(&|_| MoveAnswer::No) };
        assert_eq!(set(&TestCache::new(CacheSpec::new("test", 64, 8))), Err(MoverError::MayMerge));
        let cache = TestCache::of(64);
        assert_eq!((set(&cache), set(&cache)), (Ok(()), Err(MoverError::HasOne)));
    });
}

#[test]
fn objects_stay_on_their_node() {
    run(crate::deferred::on_three_nodes(with_mib(24)), || {
        enter(1);
        small().willing(|owner| {
            enter(0);
            let near = owner.cache.hold();
            assert!(pack().yes > 400);
            let objects = owner.objects.lock().unwrap();
            assert!(objects.iter().flatten().all(|&it| pages().node_at(it).unwrap().index() == 1));
            assert_eq!(
                (pages().node_at(near.address()).unwrap().index(), owner.frames_and_need()),
                (0, (11, 11))
            );
        });
    });
}

#[test]
fn of_two_slabs_the_one_that_can_be_emptied_is() {
    for pinned in [0, 2] {
        run(with_mib(2), || {
            let owner = Owner::scatter(TestCache::of(2048), 4, 100);
            let mut by_address = [0, 1, 2, 3];
            by_address.sort_by_key(|&index| owner.objects.lock().unwrap()[index]);
            [1, 3].into_iter().for_each(|place| owner.free(by_address[place]));
            let answers = [MoveAnswer::Yes, MoveAnswer::No];
            let decide = |_: &_, index| answers[usize::from(index == by_address[pinned])];
            owner.answering(decide, |_| assert_eq!(pack().slabs_emptied, 1));
        });
    }
}
