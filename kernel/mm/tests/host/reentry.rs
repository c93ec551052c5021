//! Reclaim runs in the middle of a request, and may come back to the layer that made it.

use std::alloc::Layout;
use std::cell::RefCell;
use std::iter;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use quarry_mm::arena::{Arena, Scope};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::{Demand, Pages, Remainder, Shrinker};
use quarry_mm::{AllocError, Usage};

use crate::support::*;

#[test]
fn an_aligned_area_gives_up_when_reclaim_takes_its_range_nodes() {
    struct Watchdog(AtomicUsize);
    impl Shrinker for Watchdog {
        fn shrink(&self, _: Demand) -> Remainder {
            assert!(self.0.fetch_add(1, Relaxed) < 100, "the request goes round for ever");
            Remainder::Nothing
        }
    }
    static WATCHDOG: Watchdog = Watchdog(AtomicUsize::new(0));

    run(with_mib(8), || {
        // Leave room for one node, so that the request reclaims after it has got that node.
        let nodes = || caches().find("vmalloc-range").unwrap().slabs;
        let _areas: Vec<_> = iter::from_fn(|| {
            (nodes().capacity - nodes().taken > 1).then(|| vmem().alloc(1, "test", KERNEL).unwrap())
        })
        .collect();
        let _all = hoard(KERNEL);
        pages().register_shrinker(&WATCHDOG).unwrap();
        let layout = Layout::from_size_align(1 << 20, 1 << 20).unwrap();
        assert_eq!(heap().alloc_layout(layout, KERNEL), Err(AllocError::OutOfMemory));
    });
}

/// A shrinker that, once, frees a few pages and allocates from the scope of the task it runs in.
struct Intruder;

thread_local! {
    static SCOPE: RefCell<Option<Scope<'static, Hosted>>> = const { RefCell::new(None) };
    static SPARE: RefCell<Vec<Pages<'static, Hosted>>> = const { RefCell::new(Vec::new()) };
    static KEPT: RefCell<Option<&'static u64>> = const { RefCell::new(None) };
}

impl Shrinker for Intruder {
    fn shrink(&self, _: Demand) -> Remainder {
        if !SPARE.take().is_empty() {
            KEPT.set(SCOPE.with_borrow(|scope| Some(&*scope.as_ref()?.alloc(7).ok()?)));
        }
        Remainder::Nothing
    }
}

#[test]
fn a_shrinker_may_use_the_arena_that_is_waiting_for_its_first_chunk() {
    for (bytes, outcome) in [(8, Ok(())), (1 << 20, Err(AllocError::OutOfMemory))] {
        run_unchecked(with_mib(8), || {
            let arena = Box::into_raw(Box::new(Arena::new(heap().arenas())));
            // SAFETY: the box is freed last, and the claim just before it.
            let claim = Box::into_raw(Box::new(unsafe { &*arena }.claim().unwrap()));
            // SAFETY: as above.
            SCOPE.set(Some(unsafe { &mut *claim }.root()));
            let mut all = hoard(KERNEL);
            SPARE.set(all.split_off(all.len() - 4));
            pages().register_shrinker(&Intruder).unwrap();

            let layout = Layout::array::<u8>(bytes).unwrap();
            let result = SCOPE.with_borrow(|scope| scope.as_ref().unwrap().alloc_layout(layout));
            assert_eq!(result.map(drop), outcome);
            let kept = KEPT.take().unwrap();
            let frame = pages().frame_of(std::ptr::from_ref(kept).cast()).unwrap();
            assert_eq!((pages().extent_at(frame).unwrap().usage, *kept), (Usage::Arena, 7));

            SCOPE.take();
            // SAFETY: nothing refers to either any more.
            drop(unsafe { (Box::from_raw(claim), Box::from_raw(arena)) });
            assert_eq!(audit().frames.frames(Usage::Arena), 0);
        });
    }
}
