//! kmalloc, and the heap as Rust's allocator.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use quarry_mm::heap::{MAX_CLASS_BYTES, MIN_ALIGN};
use quarry_mm::{AllocError, AllocFlags, PAGE_BYTES, Usage, Zone};

use crate::support::*;

fn usable(held: &Held<'_>) -> usize {
    // SAFETY: it is the heap's, and live.
    unsafe { heap().usable_size(held.start) }
}

/// Reallocates, and checks what must have been kept or zeroed.
fn realloc(held: Held<'_>, bytes: usize, flags: AllocFlags) -> Held<'static> {
    let (tag, kept, had) = (held.tag, held.bytes.min(bytes), usable(&held).min(bytes));
    // SAFETY: the allocation is ours, and only the result is used.
    unsafe {
        let start = heap().realloc(held.into_raw(), bytes, flags).unwrap();
        assert!(is_filled(start, kept, tag) && heap().usable_size(start) >= bytes);
        assert!(flags != AllocFlags::ZERO || is_filled(start.add(had), bytes - had, 0));
        Held::adopt(start, bytes, KERNEL, None)
    }
}

#[test]
fn random_kmallocs_match_the_model() {
    let mut rng = seeded();
    for rules in ["-", "FZPU", "G,kmalloc-1*"] {
        run(debugged(rules).memory(64 * MIB), || {
            let (mut held, mut ledger) = (Vec::<Held<'_>>::new(), Ledger::default());
            for step in 0..8000 {
                enter(rng.usize(..2));
                let bytes = any_size(&mut rng, 17);
                let flags = if rng.u8(..4) == 0 { AllocFlags::ZERO } else { KERNEL };
                let new = if filling(&mut rng, step, 1000) {
                    Held::kmalloc(bytes, flags).unwrap()
                } else {
                    let Some(old) = take_any(&mut rng, &mut held) else { continue };
                    ledger.remove(old.address());
                    if rng.u8(..3) > 0 {
                        continue;
                    }
                    realloc(old, bytes, flags)
                };
                assert!(new.address().is_multiple_of(MIN_ALIGN) && usable(&new) >= bytes);
                ledger.add(new.address()..new.address() + usable(&new));
                held.push(new);
                if step % 500 == 0 {
                    audit();
                }
            }
        });
    }
}

#[test]
fn random_use_as_the_global_allocator_matches_the_model() {
    let mut rng = seeded();
    for rules in ["-", "FZPU", "G,kmalloc-2*"] {
        run(debugged(rules).memory(128 * MIB), || {
            let (mut held, mut ledger) = (Vec::<(Held<'_>, Layout)>::new(), Ledger::default());
            for step in 0..8000 {
                let bytes = any_size(&mut rng, 16);
                let mut layout =
                    Layout::from_size_align(bytes, 1 << any_size(&mut rng, 4) >> 1).unwrap();
                // SAFETY: each allocation is resized or freed once, with its own layout.
                let (start, flags) = unsafe {
                    if !filling(&mut rng, step, 1000) {
                        let Some((old, was)) = take_any(&mut rng, &mut held) else { continue };
                        ledger.remove(old.address());
                        let (tag, old) = (old.tag, old.into_raw().as_ptr());
                        if rng.bool() {
                            heap().dealloc(old, was);
                            continue;
                        }
                        layout = Layout::from_size_align(bytes, was.align()).unwrap();
                        let start = GlobalAlloc::realloc(heap(), old, was, bytes);
                        assert!(is_filled(
                            NonNull::new(start).unwrap(),
                            bytes.min(was.size()),
                            tag
                        ));
                        (start, KERNEL)
                    } else if rng.bool() {
                        (heap().alloc_zeroed(layout), AllocFlags::ZERO)
                    } else {
                        (GlobalAlloc::alloc(heap(), layout), KERNEL)
                    }
                };
                // SAFETY: the allocation is ours.
                let new = unsafe { Held::adopt(NonNull::new(start).unwrap(), bytes, flags, None) };
                assert!(new.address().is_multiple_of(layout.align()), "{layout:?}");
                ledger.add(new.span());
                held.push((new, layout));
                if step % 500 == 0 {
                    audit();
                }
            }
        });
    }
}

#[test]
fn every_alignment_is_honoured_and_the_padding_comes_back() {
    run(with_mib(128), || {
        for align in (0..=24).map(|shift| 1usize << shift) {
            let multiples = (1..=24).map(|count| count * align).filter(|&bytes| bytes < 100_000);
            let held =
                multiples.flat_map(|bytes| [bytes - 1, bytes]).chain([0, 1, 70_001]).map(|bytes| {
                    let layout = Layout::from_size_align(bytes, align).unwrap();
                    let start = heap().alloc_layout(layout, KERNEL).unwrap();
                    assert!(start.addr().get().is_multiple_of(align), "{layout:?}");
                    // SAFETY: the allocation is new.
                    unsafe { Held::adopt(start, bytes, KERNEL, None) }
                });
            assert!(
                held.collect::<Vec<_>>().iter().all(|held| usable(held) < held.bytes * 2 + 40_000)
            );
        }
    });
}

#[test]
fn rounding_wastes_at_most_a_fifth_above_64_bytes() {
    run(with_mib(32), || {
        let mut worst = 0.0f64;
        for bytes in 65..=MAX_CLASS_BYTES + 2 * PAGE_BYTES {
            let given = usable(&Held::kmalloc(bytes, KERNEL).unwrap());
            assert!(given >= bytes && 5 * (given - bytes) <= bytes, "{bytes} became {given}");
            worst = worst.max((given - bytes) as f64 / bytes as f64);
        }
        println!("rounding adds at most {:.2}%", 100.0 * worst);
    });
}

#[test]
fn realloc_stays_in_place_where_it_fits() {
    run(with_mib(32), || {
        // This leaves a span with room above each medium block.
        drop(Held::kmalloc(250_000, KERNEL));
        for (from, to) in
            [(100, 112), (100, 10), (30_000, 32_768), (76_000, 131_072), (90_000, 30_000)]
        {
            let held = Held::kmalloc(from, KERNEL).unwrap();
            let address = held.address();
            assert_eq!(realloc(held, to, KERNEL).address(), address, "{from} to {to}");
        }
        let _shrunk = realloc(Held::kmalloc(1 << 20, KERNEL).unwrap(), 8 * PAGE_BYTES, KERNEL);
        assert_eq!(settle().1.frames.frames(Usage::Heap), 8);
    });
}

#[test]
fn a_failed_realloc_keeps_the_old_allocation() {
    run(with_mib(8), || {
        let held = Held::kmalloc(100, KERNEL).unwrap();
        for (bytes, error) in
            [(64 << 20, AllocError::OutOfMemory), (usize::MAX, AllocError::BadSize)]
        {
            // SAFETY: the allocation is ours, and stays so on failure.
            assert_eq!(unsafe { heap().realloc(held.start, bytes, KERNEL) }, Err(error));
            assert_eq!(heap().alloc(bytes, KERNEL), Err(error));
        }
    });
}

#[test]
fn vmalloc_serves_what_is_too_large_or_too_scattered() {
    run(with_mib(32), || {
        let is_mapped = |bytes| vmem().contains(Held::kmalloc(bytes, KERNEL).unwrap().address());
        assert_eq!(
            [8000, 1 << 20, 4 << 20, (4 << 20) + 1].map(is_mapped),
            [false, false, false, true]
        );
        let _pages = fragment();
        assert_eq!([4096, 8000, 1 << 20].map(is_mapped), [false, true, true]);
        assert_eq!(heap().alloc(8000, AllocFlags::DMA32), Err(AllocError::OutOfMemory));
    });
    run(with_mib(32).vmalloc_window(0), || {
        assert!(pages().frame_of(Held::kmalloc(5 << 20, KERNEL).unwrap().start.as_ptr()).is_some());
    });
}

#[test]
fn a_request_for_a_zone_is_in_that_zone_even_by_realloc() {
    run(with_mib(32), || {
        let zone_of = |held: Held<'_>| zone_of(pages().frame_of(held.start.as_ptr()).unwrap());
        for bytes in [10, 50_000] {
            assert_eq!(zone_of(Held::kmalloc(bytes, AllocFlags::DMA).unwrap()), Zone::Dma);
            let high = Held::kmalloc(bytes, KERNEL).unwrap();
            assert_eq!(zone_of(realloc(high, bytes, AllocFlags::DMA)), Zone::Dma);
        }
    });
}

#[test]
fn collections_grow_and_shrink_through_every_kind_of_memory() {
    run(with_mib(64), || {
        let mut numbers = allocator_api2::vec::Vec::new_in(heap());
        for length in (0..=20).map(|shift| 1u64 << shift) {
            numbers.resize(length as usize, length);
        }
        while let Some(&last) = numbers.last() {
            assert_eq!(last, numbers.len() as u64);
            numbers.truncate(numbers.len() / 2);
            numbers.shrink_to_fit();
        }
        assert_eq!(audit().objects.live, 0);
    });
}
