//! Arenas.

use std::alloc::Layout;
use std::panic::{self, AssertUnwindSafe};
use std::ptr::NonNull;
use std::rc::Rc;
use std::{fmt, iter};

use allocator_api2::boxed::Box as ArenaBox;
use allocator_api2::vec::Vec as ArenaVec;
use fastrand::Rng;
use quarry_mm::arena::{Arena, Scope};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::Pressure;
use quarry_mm::{AllocError, Event, PAGE_BYTES, POISON_FREE, Usage};

use crate::support::*;

fn with_arena(test: impl FnOnce(&Arena<Hosted>)) {
    run(with_mib(32).cpus(2), || test(&Arena::new(heap().arenas())));
}

fn arena_frames() -> usize {
    audit().frames.frames(Usage::Arena)
}

fn fill(scope: &Scope<'_, Hosted>, kibibytes: usize) {
    (0..kibibytes).for_each(|_| _ = scope.alloc([1u8; 1024]).unwrap());
}

/// The model is the call stack: each level checks and forgets its own allocations.
fn exercise(
    arena: &Arena<Hosted>,
    scope: &mut Scope<'_, Hosted>,
    depth: usize,
    rng: &mut Rng,
    ledger: &mut Ledger,
) {
    let mut mine = Vec::new();
    for _ in 0..rng.usize(..16) {
        let before = arena.stats();
        match rng.u8(..40) {
            0 => drop(reclaim(Pressure::Low)),
            1 => enter(rng.usize(..2)),
            2..10 if depth < 4 => {
                scope.scope(|inner| exercise(arena, inner, depth + 1, rng, ledger));
                assert_eq!(arena.stats().used_bytes, before.used_bytes);
                assert_eq!(
                    arena.stats().chunk_bytes.max(PAGE_BYTES),
                    before.chunk_bytes.max(PAGE_BYTES)
                );
            }
            _ => {
                let (bytes, align) = (any_size(rng, 17), 1 << any_size(rng, 4) >> 1);
                let start =
                    scope.alloc_layout(Layout::from_size_align(bytes, align).unwrap()).unwrap();
                let (address, grown) =
                    (start.addr().get(), arena.stats().used_bytes - before.used_bytes);
                assert!(address.is_multiple_of(align) && (bytes..bytes + align).contains(&grown));
                let chunk = pages().extent_at(pages().frame_of(start.as_ptr()).unwrap()).unwrap();
                assert!(address + bytes <= pages().address_of(chunk.first + chunk.frames).addr());
                assert_eq!(chunk.usage, Usage::Arena);
                ledger.add(address..address + bytes);
                let tag = next_tag();
                // SAFETY: the room is new.
                unsafe { start.write_bytes(tag, bytes) };
                mine.push((start, bytes, tag));
            }
        }
    }
    for (start, bytes, tag) in mine {
        // SAFETY: the scope has not ended.
        assert!(unsafe { is_filled(start, bytes, tag) });
        ledger.remove(start.addr().get());
    }
}

#[test]
fn random_nested_scopes_match_the_model() {
    with_arena(|arena| {
        let (mut rng, mut claim) = (seeded(), arena.claim().unwrap());
        for _ in 0..150 {
            if rng.bool() {
                heap().arenas().start_poisoning()
            } else {
                heap().arenas().stop_poisoning()
            }
            exercise(arena, &mut claim.root(), 0, &mut rng, &mut Ledger::default());
            assert!(arena_frames() * PAGE_BYTES >= arena.stats().chunk_bytes);
            if rng.u8(..4) == 0 {
                claim.release()
            } else {
                claim.reset()
            }
            assert_eq!(arena.stats().used_bytes, 0);
        }
    });
}

#[test]
fn values_slices_strings_and_formatting() {
    with_arena(|arena| {
        arena.claim().unwrap().scope(|scope| {
            assert_eq!(scope.alloc_slice_copy::<u64>(&[]).unwrap(), [0; 0]);
            assert_eq!(arena_frames(), 0, "nothing needs no chunk");
            let (value, text) = (scope.alloc(7u8).unwrap(), scope.alloc_str("héllo").unwrap());
            let squares = scope.alloc_slice_with(4, |index| index * index).unwrap();
            let long = scope.alloc_fmt(format_args!("{text}{value:->9000}")).unwrap();
            assert_eq!((*value, &*text, &*squares), (7, "héllo", &[0, 1, 4, 9][..]));
            assert_eq!(long, &format!("héllo{:->9000}", 7));

            let used = arena.stats().used_bytes;
            scope.alloc_fmt(format_args!("{value}{value}{value}")).unwrap();
            assert_eq!(arena.stats().used_bytes, used + 3);
            let meddler = fmt::from_fn(|f| f.write_str(scope.alloc_str("inner").unwrap()));
            assert_eq!(
                scope.alloc_fmt(format_args!("<{meddler}|{meddler}>")).unwrap(),
                "<inner|inner>"
            );

            assert_eq!(scope.alloc_slice_with(usize::MAX, |_| 0u16), Err(AllocError::BadSize));
            for bytes in [4 << 20, isize::MAX as usize] {
                assert_eq!(
                    scope.alloc_layout(Layout::array::<u8>(bytes).unwrap()),
                    Err(AllocError::BadSize)
                );
            }
        });
    });
}

#[test]
fn boxes_and_vectors_in_a_scope_run_destructors() {
    with_arena(|arena| {
        let counted = Rc::new(());
        arena.claim().unwrap().scope(|scope| {
            let _boxed = ArenaBox::new_in(counted.clone(), &*scope);
            let mut vector = ArenaVec::new_in(&*scope);
            vector.resize(3, counted.clone());
            assert_eq!(Rc::strong_count(&counted), 5);
        });
        assert_eq!(Rc::strong_count(&counted), 1);
    });
}

#[test]
fn text_that_was_cut_off_is_an_error_and_takes_no_room() {
    with_arena(|arena| {
        arena.set_quota(Some(PAGE_BYTES));
        arena.claim().unwrap().scope(|scope| {
            let failing = fmt::from_fn(|f| f.write_str("half").and(Err(fmt::Error)));
            assert_eq!(scope.alloc_fmt(format_args!("<{failing}>")), Err(AllocError::Format));
            let careless = fmt::from_fn(|f| f.write_str(&"x".repeat(5000)).or(Ok(())));
            assert_eq!(scope.alloc_fmt(format_args!("<{careless}>")), Err(AllocError::OverQuota));
            assert_eq!(arena.stats().used_bytes, 0);
        });
    });
}

#[test]
fn spare_chunks_are_reclaimed_with_interrupts_off() {
    with_arena(|arena| {
        arena.claim().unwrap().scope(|scope| fill(scope, 150));
        assert_eq!(arena_frames(), 47);
        machine().interrupt(|| drop(hoard(KERNEL)));
        assert_eq!(arena_frames(), 1);
    });
}

#[test]
fn the_last_allocation_grows_shrinks_and_is_freed_in_place() {
    with_arena(|arena| {
        arena.claim().unwrap().scope(|scope| {
            let mut bytes = ArenaVec::<u8, _>::with_capacity_in(8, &*scope);
            let start = bytes.as_ptr();
            bytes.reserve_exact(2000);
            assert_eq!((bytes.as_ptr(), arena.stats().used_bytes), (start, 2000));
            bytes.resize(100, 5);
            bytes.shrink_to_fit();
            assert_eq!((bytes.as_ptr(), arena.stats().used_bytes), (start, 100));
            assert_eq!(arena.stats().peak_bytes, 2000);
            drop(ArenaBox::new_in([0u8; 50], &*scope));
            assert_eq!(arena.stats().used_bytes, 100);

            let after = scope.alloc(9u8).unwrap();
            for length in [200, 50_000] {
                let old = bytes.as_ptr();
                bytes.resize(length, 5);
                assert_ne!(bytes.as_ptr(), old);
            }
            assert!(*after == 9 && bytes.iter().all(|&byte| byte == 5));
            assert!(arena.stats().chunk_bytes >= 50_000);
        });
    });
}

#[test]
fn a_quota_fails_that_arena_alone_and_only_while_it_is_full() {
    with_arena(|arena| {
        let (other, mut claim) = (Arena::new(heap().arenas()), arena.claim().unwrap());
        claim.scope(|scope| fill(scope, 300));
        for quota_pages in [0, 1, 2, 5, 20, 40] {
            arena.set_quota(Some(quota_pages * PAGE_BYTES));
            if quota_pages == 0 {
                claim.release();
            }
            claim.scope(|scope| {
                let given = iter::from_fn(|| scope.alloc([0u8; 100]).ok()).count();
                assert_eq!(scope.alloc([0u8; 100]), Err(AllocError::OverQuota));
                assert_eq!(arena.stats().chunk_bytes, quota_pages * PAGE_BYTES);
                assert!(given >= quota_pages * 39);
                other.claim().unwrap().scope(|scope| fill(scope, 200));
            });
        }
        // Spares from before a quota was set must not carry the arena past it.
        arena.set_quota(None);
        claim.scope(|scope| scope.alloc([0u8; 60_000]).map(drop)).unwrap();
        reclaim(Pressure::Low);
        claim.scope(|scope| scope.alloc([0u8; 60_000]).map(drop)).unwrap();
        arena.set_quota(Some(3 * PAGE_BYTES));
        claim.scope(|scope| {
            fill(scope, 5);
            assert_eq!(arena.stats().chunk_bytes, 3 * PAGE_BYTES);
        });
    });
}

#[test]
fn chunks_double_are_reused_and_go_back_when_asked() {
    with_arena(|arena| {
        let mut claim = arena.claim().unwrap();
        let ((), events) = traced(|| claim.scope(|scope| fill(scope, 150)));
        let sizes = events.iter().filter_map(|event| match event {
            Event::ArenaGrew { bytes } => Some(bytes / 1024),
            _ => None,
        });
        assert_eq!(sizes.collect::<Vec<_>>(), [4, 8, 16, 32, 64, 64]);
        assert_eq!((arena.stats().used_bytes, arena.stats().peak_bytes), (0, 150 * 1024));

        let ((), events) = traced(|| {
            claim.scope(|scope| fill(scope, 150));
            fill(&claim.root(), 150);
            claim.reset();
        });
        assert!(events.iter().all(|event| matches!(event, Event::ArenaGrew { .. })));
        claim.scope(|scope| {
            scope.alloc_slice_with(100 * PAGE_BYTES, |_| 0u8).unwrap();
            assert_eq!(arena_frames(), 47 + 101);
        });
        reclaim(Pressure::Routine);
        assert_eq!(arena_frames(), 47, "the oversized chunk went back, and the spares stayed");
        reclaim(Pressure::Low);
        assert_eq!(arena_frames(), 1);
        claim.release();
        assert_eq!((arena_frames(), arena.stats().peak_bytes), (0, 0));
    });
}

#[test]
fn an_arena_grows_a_page_at_a_time_when_memory_is_scattered() {
    with_arena(|arena| {
        let _pages = fragment();
        arena.claim().unwrap().scope(|scope| {
            fill(scope, 300);
            assert_eq!(scope.alloc([0u8; 9000]), Err(AllocError::OutOfMemory));
        });
    });
}

#[test]
fn poison_covers_what_a_scope_frees_and_nothing_else() {
    with_arena(|arena| {
        heap().arenas().start_poisoning();
        arena.claim().unwrap().scope(|outer| {
            let kept = outer.alloc([3u8; 10]).unwrap();
            for sizes in [&[100][..], &[100, 3000, 3000, 20_000]] {
                let stale: Vec<_> = outer.scope(|inner| {
                    let room =
                        |&bytes| NonNull::from(inner.alloc_slice_with(bytes, |_| 0u8).unwrap());
                    sizes.iter().map(room).collect()
                });
                for room in stale {
                    // SAFETY: the chunks are kept as spares.
                    assert!(unsafe { is_filled(room.cast(), room.len(), POISON_FREE) });
                }
            }
            assert_eq!(*kept, [3; 10]);
        });
    });
}

#[test]
fn there_is_one_claim_at_a_time_and_a_panic_gives_it_up() {
    with_arena(|arena| {
        let unwound = panic::catch_unwind(AssertUnwindSafe(|| {
            arena.claim().unwrap().scope(|scope| {
                fill(scope, 20);
                let refused = machine().interrupt(|| arena.claim().is_none());
                panic::resume_unwind(Box::new(refused))
            })
        }));
        assert_eq!(unwound.unwrap_err().downcast_ref(), Some(&true));
        assert!(arena.stats().used_bytes == 0 && arena.claim().is_some());
    });
}

#[test]
fn growing_to_a_stricter_alignment_moves() {
    use allocator_api2::alloc::Allocator;
    with_arena(|arena| {
        arena.claim().unwrap().scope(|scope| {
            let (_, odd) = (scope.alloc(0u8).unwrap(), NonNull::from(scope.alloc(7u8).unwrap()));
            // SAFETY: it was allocated with that layout.
            let grown = unsafe { scope.grow(odd, Layout::new::<u8>(), Layout::new::<u64>()) };
            assert!(grown.unwrap().cast::<u64>().is_aligned());
        });
    });
}

#[test]
fn an_oversized_request_leaves_the_spares_alone() {
    with_arena(|arena| {
        let mut claim = arena.claim().unwrap();
        claim.scope(|scope| fill(scope, 20));
        let before = arena_frames();
        claim.scope(|scope| scope.alloc_slice_with(100_000, |_| 0u8).map(drop)).unwrap();
        assert_eq!(arena_frames(), before);
    });
}

#[test]
fn formatted_text_that_had_to_move_is_no_longer_than_was_written() {
    with_arena(|arena| {
        arena.claim().unwrap().scope(|scope| {
            let (long, short) = ("x".repeat(4000), "y".repeat(200));
            let text = scope.alloc_fmt(format_args!("{long}{short}")).unwrap();
            assert!(*text == long + &short);
        });
    });
}

#[test]
fn no_size_or_alignment_is_large_enough_to_wrap_round() {
    with_arena(|arena| {
        arena.claim().unwrap().scope(|scope| {
            scope.alloc(1_u8).unwrap();
            for align in (23..usize::BITS).map(|shift| 1_usize << shift) {
                let alloc = |bytes| {
                    Layout::from_size_align(bytes, align).map(|layout| scope.alloc_layout(layout))
                };
                assert!(alloc(0).unwrap().unwrap().addr().get().is_multiple_of(align));
                let largest = isize::MAX as usize - (align - 1);
                for bytes in [1, largest].into_iter().filter(|bytes| (1..=largest).contains(bytes))
                {
                    assert_eq!(alloc(bytes), Ok(Err(AllocError::BadSize)), "{bytes} at {align}");
                }
            }
            assert_eq!(arena.stats().used_bytes, 1);
        });
    });
}
