//! What each lab is measured on.

use std::iter;

use fastrand::Rng;
use kit::{CPUS, Frame, Order, PAGE_BYTES, Region, Run};

use super::{Measures, Tally, Waste, Workload};
use crate::labs::machine::{LARGE, Machine};
use crate::labs::magazine::OBJECT_BYTES;
use crate::labs::magazine_races::{Layer, Pool};
use crate::labs::{arena, buddy, frames, kmalloc, magazine, slab};
use crate::ledger::layout;
use crate::meter::learner;
use crate::race::world::Subject;
use crate::trial::fail;
use crate::{cpus, memory};

fn workload(
    calls: &'static [&'static str],
    size: (usize, &'static str),
    run: impl Fn(usize, &Tally) + 'static,
) -> Workload {
    Workload { calls, size, run: Box::new(run) }
}

fn granted<T>(got: Option<T>) -> T {
    got.unwrap_or_else(|| fail("refused", 0..0, format_args!("A request that fits was refused.")))
}

/// `items` in an order that is the same each time, and that favours neither end of a list.
fn shuffled<T>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    Rng::with_seed(1).shuffle(&mut items);
    items
}

pub fn arena(new: arena::New) -> Measures {
    const FRAMES: std::ops::Range<usize> = 1..17;
    let start = move || {
        memory::open(FRAMES);
        let span = memory::addresses(FRAMES);
        // SAFETY: the memory is open, and only this arena has it.
        learner(|| unsafe { new(memory::pointer(span.start), span.len()) })
    };
    let blocks = workload(&["alloc", "grow", "rewind"], (100, "blocks"), move |count, tally| {
        let (mut arena, old) = (start(), layout(24, 8));
        learner(|| arena.mark(0));
        let newest = (0..count).map(|_| granted(tally.count(|| arena.alloc(old)))).reduce(|_, b| b);
        tally.mean();
        // SAFETY: the block is live, and that is its layout.
        granted(tally.count(|| unsafe { arena.grow(granted(newest), old, 32) }));
        tally.mean();
        // SAFETY: no block is used again.
        tally.count(|| unsafe { arena.rewind(0) });
        tally.mean();
    });
    let waste = move || {
        let (mut arena, mut rng) = (start(), Rng::with_seed(1));
        let requests = iter::repeat_with(|| layout(rng.usize(1..100), 1 << rng.u32(..4)));
        let fitting = requests.take_while(|&layout| learner(|| arena.alloc(layout)).is_some());
        let of = memory::addresses(FRAMES).len();
        Waste { bytes: of.saturating_sub(fitting.take(of).map(|layout| layout.size()).sum()), of }
    };
    Measures { workloads: vec![blocks], waste: Box::new(waste) }
}

pub fn frames(new: frames::New) -> Measures {
    let map = |count: usize| {
        let region = |index| {
            let start = (8 * index + 1) * PAGE_BYTES as u64;
            Region { start, end: start + 4 * PAGE_BYTES as u64, usable: true }
        };
        shuffled((0..count as u64).map(region))
    };
    let regions = workload(&["new", "runs", "take"], (25, "regions"), move |count, tally| {
        let regions = map(count);
        let mut map = tally.count(|| new(&regions));
        tally.mean();
        tally.count(|| map.runs(&mut |_| {}));
        tally.mean();
        (0..20).for_each(|_| _ = granted(tally.count(|| map.take(3))));
        tally.mean();
    });
    // No safe frame may be lost, so only the struct itself can be waste.
    let waste =
        move || Waste { bytes: size_of_val(&*learner(|| new(&map(250)))), of: 1000 * PAGE_BYTES };
    Measures { workloads: vec![regions], waste: Box::new(waste) }
}

pub fn buddy(new: buddy::New) -> Measures {
    let calls = &["free, not merging", "free, merging", "alloc"];
    let frames = workload(calls, (512, "frames"), move |count, tally| {
        memory::open(0..count);
        let mut buddy = buddy::start(new, Frame(count));
        for first in [0, 1] {
            for frame in shuffled((first..count).step_by(2)) {
                // SAFETY: the frame is below the end, and new.
                tally.count(|| unsafe { buddy.free(Frame(frame), Order(0)) });
            }
            tally.mean();
        }
        (0..count).for_each(|_| _ = granted(tally.count(|| buddy.alloc(Order(0)))));
        tally.mean();
    });
    let waste = move || {
        let end = Frame(5120);
        memory::open(0..end.0);
        let mut buddy = buddy::start(new, end);
        // SAFETY: the run is below the end, and new.
        learner(|| unsafe { buddy.add(Run { first: Frame(0), count: end.0 }) });
        let is_written = |&frame: &usize| {
            memory::first_other(memory::addresses(frame..frame + 1), memory::RUBBISH).is_some()
        };
        let table = buddy::arena_frames(end).filter(is_written).count() * PAGE_BYTES;
        Waste { bytes: table + size_of_val(&*buddy), of: end.0 * PAGE_BYTES }
    };
    Measures { workloads: vec![frames], waste: Box::new(waste) }
}

pub fn slab(buddy: buddy::New, new: slab::New) -> Measures {
    let churn = move |bytes, count, tally: &Tally| {
        let pages = slab::Source::under_another_lab(buddy, 0);
        let mut cache = learner(|| new(layout(bytes, 8)));
        let objects = shuffled((0..count).map(|_| granted(tally.count(|| cache.alloc(&pages)))));
        tally.mean();
        // SAFETY: each came from this cache, and is not used again.
        objects.into_iter().for_each(|object| tally.count(|| unsafe { cache.free(object) }));
        tally.mean();
        (0..count).for_each(|_| _ = granted(tally.count(|| cache.alloc(&pages))));
        tally.mean();
    };
    let calls = &["alloc", "free", "alloc, after frees"];
    let objects = workload(calls, (500, "objects"), move |count, tally| churn(256, count, tally));
    // A walk along one slab's free list grows with smaller objects, and not with more of them.
    let slots = workload(&calls[..2], (25, "objects a frame"), move |count, tally| {
        churn((PAGE_BYTES / count).next_multiple_of(8), 2000, tally);
    });
    let waste = move || {
        let (pages, mut asked) = (slab::Source::under_another_lab(buddy, 0), 0);
        for bytes in [24, 104, 256, 704, 2048] {
            let (mut cache, count) = (learner(|| new(layout(bytes, 8))), 250_000 / bytes);
            (0..count).for_each(|_| _ = granted(learner(|| cache.alloc(&pages))));
            asked += count * bytes;
        }
        let of = pages.slabs().iter().map(|slab| slab.len()).sum::<usize>();
        Waste { bytes: of.saturating_sub(asked), of }
    };
    Measures { workloads: vec![objects, slots], waste: Box::new(waste) }
}

pub fn magazine(new: magazine::New) -> Measures {
    let take = |layer: &Layer, count| {
        Vec::from_iter((0..count).map(|_| granted(learner(|| layer.alloc(OBJECT_BYTES)))))
    };
    // The median is the cost of a hit. A mean would grow with the share of misses in any design.
    let hits = move |count, tally: &Tally| {
        let layer = Layer::new(new);
        for at in take(&layer, count) {
            // SAFETY: it came from these magazines, and is not used again.
            tally.count(|| unsafe { layer.free(at, OBJECT_BYTES) });
        }
        tally.median();
        (0..count.min(64)).for_each(|_| _ = granted(tally.count(|| layer.alloc(OBJECT_BYTES))));
        tally.median();
    };
    let workloads = [3, 30].map(|count| workload(&["free", "alloc"], (count, "objects"), hits));
    let waste = move || {
        let (layer, count) = (Layer::new(new), Pool::OBJECTS / 2);
        for (index, at) in take(&layer, count).into_iter().enumerate() {
            // SAFETY: it came from these magazines, and is not used again.
            cpus::on(index % CPUS, || unsafe { layer.free(at, OBJECT_BYTES) });
        }
        let own = layer.state().0.len();
        Waste { bytes: layer.idle() * OBJECT_BYTES + own, of: count * OBJECT_BYTES + own }
    };
    Measures { workloads: workloads.into(), waste: Box::new(waste) }
}

pub fn kmalloc(new: kmalloc::New) -> Measures {
    let churn = move |bytes| {
        move |count, tally: &Tally| {
            let (heap, layout) = (LARGE.start(new), layout(bytes, 8));
            // SAFETY: the size is not 0.
            let alloc =
                |_| granted(std::ptr::NonNull::new(tally.count(|| unsafe { heap.alloc(layout) })));
            let blocks = shuffled((0..count).map(alloc));
            tally.mean();
            for block in blocks {
                // SAFETY: it came from this heap with this layout, and is not used again.
                tally.count(|| unsafe { heap.dealloc(block.as_ptr(), layout) });
            }
            tally.mean();
        }
    };
    let small = workload(&["alloc", "dealloc"], (1000, "small blocks"), churn(64));
    let large = workload(&["alloc", "dealloc"], (250, "frames"), churn(PAGE_BYTES));
    let waste = move || {
        let machine = Machine { base: 0, frames: 1024 };
        let (heap, mut rng) = (machine.start(new), Rng::with_seed(1));
        let requests = iter::repeat_with(|| {
            let most = 16 << rng.u32(..10);
            layout(rng.usize(most / 2..most), 8)
        });
        // SAFETY: no size is 0.
        let fitting =
            requests.take_while(|&layout| !learner(|| unsafe { heap.alloc(layout) }).is_null());
        let of = machine.safe().iter().map(|span| span.len()).sum::<usize>();
        Waste { bytes: of.saturating_sub(fitting.take(of).map(|layout| layout.size()).sum()), of }
    };
    Measures { workloads: vec![small, large], waste: Box::new(waste) }
}
