//! The events that explain a request, and looking up an address.

use quarry_mm::cache::ObjectState;
use quarry_mm::{CacheStep, CpuId, Event, Usage};

use crate::support::*;

fn steps_of(cache: &TestCache, events: Vec<Event>) -> Vec<CacheStep> {
    let ours = |event| match event {
        Event::Cache { cache: name, step } if name == cache.name() => Some(step),
        _ => None,
    };
    events.into_iter().filter_map(ours).collect()
}

#[test]
fn a_split_is_undone_by_its_merges() {
    run(with_mib(32), || {
        let all = std::iter::from_fn(|| pages().alloc(order(4), KERNEL).ok());
        let mut held: Vec<_> = all.collect();
        let frame = held
            .iter()
            .map(|block| block.frame())
            .find(|frame| frame.number() % 1024 == 128)
            .unwrap();
        held.retain(|block| !(frame..frame + 128).contains(&block.frame()));

        // The watermark may have left a free block of just this order, which needs no split.
        let (block, frame, from, to, events) = loop {
            let (block, events) =
                traced(|| pages().alloc(order(4), KERNEL | quarry_mm::AllocFlags::ATOMIC).unwrap());
            match events.iter().find(|event| matches!(event, Event::Split { .. })) {
                Some(&Event::Split { frame, from, to }) => break (block, frame, from, to, events),
                _ => held.push(block),
            }
        };
        assert_eq!((frame, to), (block.frame(), order(4)));
        assert_eq!(
            events.last(),
            Some(&Event::PagesAllocated { frame, frames: 16, usage: Usage::Pages })
        );
        let ((), events) = traced(|| drop(block));
        let merges = (4..from.index()).map(|index| Event::Merge { frame, order: order(index) });
        assert!(events[2..].iter().copied().eq(merges), "{events:?}");
    });
}

#[test]
fn a_cold_allocation_shows_each_layer_and_a_warm_one_only_the_magazine() {
    use CacheStep::*;
    run(with_mib(32), || {
        let cache = TestCache::of(128);
        let (held, events) = traced(|| cache.hold());
        let (object, frame) = (held.address(), pages().frame_of(held.start.as_ptr()).unwrap());
        let mut steps = steps_of(&cache, events);
        steps.retain(|step| !matches!(step, NewMagazine { .. } | Refill { rounds: 0, .. }));
        let layout = Layout { first_object: object, stride: 128 };
        let slab = NewSlab { frame, frames: 1, objects: 32 };
        assert_eq!(
            steps,
            [MagazineEmpty, DepotEmpty, SlabsFull, layout, slab, SlabTake { frame, objects: 1 }]
        );

        // The gates are open here, so tracing must close them, on every CPU.
        drop(held);
        let ((), events) = traced(|| drop(cache.hold()));
        assert_eq!(
            steps_of(&cache, events),
            [Pop { object, rounds: 0 }, Push { object, rounds: 1 }]
        );
        let ((), events) = traced(|| cache.shrink());
        assert!(
            steps_of(&cache, events)
                .ends_with(&[SlabGive { frame, objects: 1 }, SlabReleased { frame, frames: 1 }])
        );
        drop(cache.hold_many(100));
        assert_eq!(machine().take_events(), []);
    });
}

#[test]
fn tracing_reaches_every_cpu_and_does_not_change_the_path() {
    run(with_mib(32).cpus(2), || {
        let workout = |cache: &TestCache| {
            enter(1);
            (0..3).for_each(|_| drop(cache.hold_many(300)));
            enter(0);
            (cache.stats().cpus, cache.stats().depot)
        };
        let (plain, watched) = (TestCache::of(128), TestCache::of(128));
        assert_eq!(workout(&plain), workout(&watched));
        let (stats, events) = traced(|| workout(&watched));
        assert_eq!(stats, workout(&plain));
        let steps = steps_of(&watched, events);
        assert_eq!(steps.iter().filter(|step| matches!(step, CacheStep::Push { .. })).count(), 900);
        assert!(steps.iter().any(|step| matches!(step, CacheStep::DepotTake { .. })));
    });
}

#[test]
fn an_address_leads_to_its_object_and_where_that_is_in_its_life() {
    run(with_mib(32).cpus(2), || {
        let cache = TestCache::of(100);
        let (_neighbour, object, others) = (cache.hold(), cache.hold(), cache.hold_many(30));
        let address = object.address();
        let info = || caches().object_at(address + 99).unwrap().unwrap();
        assert_eq!((info().cache, info().address, info().bytes), (cache.name(), address, 100));
        assert_eq!((info().state, info().slab_objects), (ObjectState::InUse, 40));
        enter(1);
        drop(object);
        enter(0);
        assert_eq!(info().state, ObjectState::InMagazine(CpuId::new(1)));
        enter(1);
        drop(others);
        assert_eq!(info().state, ObjectState::InDepot);
        cache.shrink();
        assert_eq!((info().state, info().slab_taken), (ObjectState::InSlab, 1));

        let (page, past_the_last) = (page(KERNEL), address + (40 - info().index) * 100);
        for address in [0, usize::MAX, page.as_ptr().addr().get(), past_the_last] {
            assert_eq!(caches().object_at(address), Ok(None));
        }
        assert!(machine().interrupt(|| caches().object_at(address)).is_err());
    });
}
