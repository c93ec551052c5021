//! Each mistake that padding catches, and what its report says.

use std::ptr::NonNull;

use quarry_mm::cache::CacheSpec;
use quarry_mm::cache::CreateError;
use quarry_mm::cache::debug::{DebugFlags, DebugRules, LeakMark};
use quarry_mm::hosted::Hosted;
use quarry_mm::{FaultKind, POISON_FREE, POISON_NEW, Platform, Site};

use crate::support::*;

/// Writes where a correct program would not.
fn scribble(object: NonNull<u8>, offset: isize) {
    // SAFETY: these tests stay inside the object's slot, in a slab that is still there.
    unsafe { object.offset(offset).write(0x42) };
}

/// Frees what may be no live object at all, and returns the caller's line.
#[track_caller]
fn free(cache: &TestCache, pointer: NonNull<u8>) -> u32 {
    // SAFETY: a debugged cache refuses whatever it should not be given.
    unsafe { cache.free(pointer) };
    std::panic::Location::caller().line()
}

#[track_caller]
fn assert_site(site: Option<Site>, line: u32, cpu: usize) {
    let (site, location) = (site.unwrap(), site.unwrap().location.unwrap());
    assert_eq!((location.file(), location.line()), (file!(), line));
    assert_eq!((site.task, site.cpu.index()), (Hosted::task(), cpu));
}

#[test]
fn a_double_free_is_caught_wherever_the_object_is() {
    for place in ["magazine", "depot", "slab"] {
        run(debugged("FZPU"), || {
            let cache = TestCache::of(40);
            let (_neighbour, others) = (cache.hold(), cache.hold_many(40));
            let (object, allocated) = (cache.alloc(KERNEL).unwrap(), line!());
            enter(1);
            let freed = free(&cache, object);
            match place {
                "depot" => drop(others),
                "slab" => cache.shrink(),
                _ => assert_eq!(
                    caches().object_at(object.addr().get()).unwrap().unwrap().state,
                    quarry_mm::cache::ObjectState::InMagazine(quarry_mm::CpuId::new(1))
                ),
            }
            enter(0);
            let noticed = free(&cache, object);
            let fault = the_fault();
            assert_eq!((fault.kind, fault.cache), (FaultKind::DoubleFree, Some(cache.name())));
            assert_eq!((fault.address, fault.bytes, fault.offset), (object.addr().get(), 40, 0));
            assert_site(fault.allocated, allocated, 0);
            assert_site(fault.freed, freed, 1);
            assert_site(Some(fault.noticed), noticed, 0);
        });
    }
}

#[test]
fn frees_of_wrong_pointers_are_refused() {
    run(debugged("FZPU"), || {
        let (cache, other) = (TestCache::of(40), TestCache::new(CacheSpec::new("other", 40, 1)));
        let (mine, theirs) = (cache.hold(), other.hold());
        free(&cache, theirs.start);
        let fault = the_fault();
        assert_eq!((fault.kind, fault.address), (FaultKind::WrongCache, theirs.address()));
        assert_eq!((fault.cache, fault.freed_to), (Some(other.name()), Some(cache.name())));
        assert!(fault.allocated.is_some());
        // SAFETY: the heap checks any pointer that is not into a size class.
        unsafe { heap().free(mine.start) };
        assert_eq!(the_fault().kind, FaultKind::WrongCache);

        for offset in [-8, 1, 39] {
            free(&cache, NonNull::new(mine.start.as_ptr().wrapping_offset(offset)).unwrap());
            let fault = the_fault();
            assert_eq!(
                (fault.kind, fault.address, fault.offset),
                (FaultKind::InteriorPointer, mine.address(), offset)
            );
        }
        let page = page(KERNEL);
        for pointer in [NonNull::from(&0), NonNull::dangling(), page.as_ptr()] {
            free(&cache, pointer);
            let fault = the_fault();
            assert_eq!(
                (fault.kind, fault.address),
                (FaultKind::ForeignPointer, pointer.addr().get())
            );
        }
        assert_eq!(audit().objects.live, 2);
    });
}

#[test]
fn every_byte_of_both_red_zones_is_checked() {
    run(debugged("FZPU"), || {
        let cache = TestCache::of(37);
        for (offset, count) in (-16..0).chain(37..37 + 16).zip(1..) {
            let object = cache.hold().into_raw();
            scribble(object, offset);
            free(&cache, object);
            let fault = the_fault();
            let kind = if offset < 0 { FaultKind::Underflow } else { FaultKind::Overflow };
            assert_eq!(
                (fault.kind, fault.address, fault.offset),
                (kind, object.addr().get(), offset)
            );
            assert!(fault.to_string().contains(">42"), "{fault}");
            assert_ne!(cache.hold().start, object);
            assert_eq!((audit().objects.set_aside, cache.stats().live), (count, 0));
        }
    });
}

#[test]
fn an_overflow_into_kmallocs_rounding_gets_a_full_report() {
    run_unchecked(debugged("FZPU,kmalloc-*"), || {
        let (object, allocated) = (heap().alloc(60, KERNEL).unwrap(), line!());
        scribble(object, 61);
        // SAFETY: the object is ours.
        let ((), noticed) = (unsafe { heap().free(object) }, line!());
        let (task, file) = (Hosted::task(), file!());
        let expected = format!(
            "memory bug: overflow in cache kmalloc-64
  object {object:p} of 60 bytes, offset 61
     +16: 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a
     +32: 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a
     +48: 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a 5a cc>42 cc cc
     +64: cc cc cc cc cc cc cc cc cc cc cc cc cc cc cc cc
          (> marks the offset; cc is red zone, 6b freed, 5a not yet written)
  allocated by task {task} on CPU 0 at {file}:{allocated}
  noticed by task {task} on CPU 0 at {file}:{noticed}
  hint: Something wrote past the end, before it was noticed. Check the lengths and indices
        in the code that allocated it. Guard pages would stop the very instruction."
        );
        assert_eq!(the_fault().to_string(), expected);
    });
}

#[test]
fn realloc_moves_the_red_zone_and_does_not_paint_over_damage() {
    run_unchecked(debugged("FZPU"), || {
        // SAFETY: each allocation is ours until it is reallocated.
        let realloc = |object, bytes| unsafe { heap().realloc(object, bytes, KERNEL).unwrap() };
        let object = heap().alloc(50, KERNEL).unwrap();
        assert_eq!(realloc(object, 60), object);
        scribble(object, 59);
        assert_eq!(realloc(object, 52), object);
        assert_no_fault();
        scribble(object, 52);
        assert_ne!(realloc(object, 60), object);
        assert_eq!(the_fault().offset, 52);
    });
}

#[test]
fn an_overflow_that_ruins_the_record_is_still_only_a_report() {
    run(debugged("FZPU"), || {
        let cache = TestCache::of(40);
        let object = cache.hold().into_raw();
        (40..140).for_each(|offset| scribble(object, offset));
        free(&cache, object);
        let fault = the_fault();
        assert_eq!((fault.kind, fault.offset, fault.allocated), (FaultKind::Overflow, 40, None));
        assert!(caches().object_at(object.addr().get()).unwrap().is_some());
    });
}

#[test]
fn a_write_after_free_is_caught_at_the_next_allocation() {
    run(debugged("FZPU"), || {
        let cache = TestCache::of(37);
        for offset in 0..37 {
            let object = cache.alloc(KERNEL).unwrap();
            // SAFETY: the slab is there throughout.
            assert!(unsafe { is_filled(object, 37, POISON_NEW) });
            let freed = free(&cache, object);
            // SAFETY: as above.
            assert!(unsafe { is_filled(object, 37, POISON_FREE) });
            scribble(object, offset);
            assert_ne!(cache.hold().start, object);
            let fault = the_fault();
            assert_eq!((fault.kind, fault.offset), (FaultKind::UseAfterFree, offset));
            assert_site(fault.freed, freed, 0);
        }
    });
}

#[test]
fn a_write_after_free_is_caught_when_the_slab_is_released() {
    run_unchecked(debugged("FZPU"), || {
        let cache = TestCache::of(40);
        let stale = cache.hold().start;
        scribble(stale, 7);
        cache.shrink();
        let fault = the_fault();
        assert_eq!((fault.kind, fault.address), (FaultKind::UseAfterFree, stale.addr().get()));
        assert!(audit().frames.frames(quarry_mm::Usage::SetAside) > 0);
    });
}

#[test]
fn a_corrupted_free_pointer_is_reported_with_the_objects_history() {
    run_unchecked(debugged("FZPU"), || {
        let cache = TestCache::of(40);
        let (_neighbour, object) = (cache.hold(), cache.hold().into_raw());
        let freed = free(&cache, object);
        cache.shrink();
        // Past the red zone and the state.
        (64..72).for_each(|offset| scribble(object, offset));
        drop(cache.hold_many(20));
        let fault = the_fault();
        assert_eq!(
            (fault.kind, fault.address, fault.offset),
            (FaultKind::CorruptFreePointer, object.addr().get(), 64)
        );
        assert_site(fault.freed, freed, 0);
        audit();
    });
}

#[test]
fn each_letter_brings_its_own_check_and_magazines_stay_on() {
    for rules in ["F", "Z", "P", "U"] {
        run(debugged(rules), || {
            let cache = TestCache::of(37);
            (0..100).for_each(|_| drop(cache.hold()));
            assert!(cache.stats().cpus.from_loaded >= 98);
            let stale = cache.hold().start;
            free(&cache, stale);
            assert_eq!(the_fault().freed.is_some(), rules == "U");
            scribble(stale, 0);
            let object = cache.hold().into_raw();
            assert_eq!(machine().take_faults().len(), usize::from(rules == "P"));
            scribble(object, 37);
            free(&cache, object);
            assert_eq!(machine().take_faults().len(), usize::from(rules == "Z"));
        });
    }
}

#[test]
fn rules_read_as_linuxs_do() {
    let flags = |rules, name| DebugRules::parse(rules).unwrap().flags_for(name).to_string();
    assert_eq!(flags("", "any"), "FZPU");
    assert_eq!(flags(",dentry", "dentry"), "FZPU");
    assert_eq!([flags("fz,kmalloc-*", "kmalloc-8"), flags("fz,kmalloc-*", "task")], ["FZ", "-"]);
    assert_eq!([flags("Z,a,b;U", "b"), flags("Z,a,b;U", "ab")], ["Z", "U"]);
    assert_eq!(flags("FZ;-,task;", "task"), "-");
    assert_eq!(DebugRules::NONE.flags_for("any"), DebugFlags::empty());
    assert_eq!(DebugRules::parse("FZ;X,task").unwrap_err().letter, 'X');
    let rules = DebugRules::parse("Z,task,kmalloc-*;P").unwrap();
    assert_eq!(rules.patterns().collect::<Vec<_>>(), ["task", "kmalloc-*"]);
}

#[test]
fn a_short_list_of_leaks_has_the_largest_sites() {
    run(debugged("U,site-*"), || {
        // Each cache is a site of its own. They are more than one pass adds up.
        let names = Vec::from_iter((1..=150).map(|count| format!("site-{count}")));
        let sites =
            Vec::from_iter(names.iter().map(|name| TestCache::new(CacheSpec::new(name, 8, 8))));
        let _held =
            Vec::from_iter(sites.iter().zip(1..).map(|(site, count)| site.hold_many(count % 50)));
        let mut leaks = [None; 4];
        let summary = caches().leaks(Default::default(), &mut leaks).unwrap();
        assert_eq!(leaks.map(|leak| leak.unwrap().objects), [49, 49, 49, 48]);
        assert!(leaks.iter().flatten().all(|leak| leak.bytes == 8 * leak.objects));
        assert_eq!((summary.objects, summary.unlisted), (3 * 1225, 3 * 1225 - 195));
    });
}

#[test]
fn guard_pages_that_cannot_be_had_are_refused() {
    let guarded = CacheSpec::new("guarded", 64, 8).debug(DebugFlags::GUARD_PAGES);
    let refusal = |spec| caches().create(spec).err();
    run(with_mib(8).vmalloc_window(0), || {
        assert_eq!(refusal(guarded), Some(CreateError::NoGuardPages))
    });
    run(with_mib(8), || {
        assert_eq!(
            refusal(guarded.memory(quarry_mm::AllocFlags::DMA)),
            Some(CreateError::NoGuardPages)
        );
    });
    // SAFETY: the machine fails to start, so nothing uses it.
    let error = unsafe { debugged("G,task").vmalloc_window(0).build() }.err().unwrap();
    assert!(error.to_string().contains("Mapper"), "{error}");
}

#[test]
fn leaks_are_grouped_by_site_since_the_mark() {
    run(debugged("U,kmalloc-*;G,test"), || {
        let (guarded, _before) = (TestCache::of(10), Held::kmalloc(8, KERNEL));
        let mark = caches().leak_mark();
        let (small, small_line) =
            ([20, 21, 22].map(|bytes| heap().alloc(bytes, KERNEL).unwrap()), line!());
        let (large, large_line) = (heap().alloc(900, KERNEL).unwrap(), line!());
        let (_one, ()) = (guarded.hold(), drop(Held::kmalloc(500, KERNEL)));

        let mut out = [None; 4];
        let summary = caches().leaks(mark, &mut out).unwrap();
        let found: Vec<_> = out
            .iter()
            .flatten()
            .map(|leak| (leak.cache.as_str(), leak.objects, leak.bytes))
            .collect();
        assert_eq!(found, [("kmalloc-1024", 1, 900), ("kmalloc-24", 3, 63), ("test", 1, 10)]);
        assert_site(out[0].map(|leak| leak.site), large_line, 0);
        assert_site(out[1].map(|leak| leak.site), small_line, 0);
        assert_eq!((summary.objects, summary.unlisted), (5, 0));
        assert_eq!(caches().leaks(LeakMark::default(), &mut []).unwrap().unlisted, 6);
        // SAFETY: they are ours.
        small.into_iter().chain([large]).for_each(|object| unsafe { heap().free(object) });
    });
}

#[test]
fn an_underflow_into_the_neighbours_history_does_not_derail_its_report() {
    run(debugged("FZPU"), || {
        let cache = TestCache::of(40);
        let mut pair = [(); 2].map(|()| cache.hold().into_raw());
        pair.sort();
        (-200..0).for_each(|offset| scribble(pair[1], offset));
        free(&cache, pair[1]);
        assert_eq!(the_fault().kind, FaultKind::Underflow);
        scribble(pair[0], 40);
        free(&cache, pair[0]);
        let fault = the_fault();
        assert_eq!((fault.allocated, fault.freed), (None, None));
        assert!(fault.to_string().contains("overflow"));
    });
}
