//! The audit is what the other tests trust, so it is shown to fail on each kind of damage.

use core::sync::atomic::Ordering::Relaxed;

use crate::base::list::List;
use crate::frame::{FrameRef, Owner, Tag};
use crate::heap::Heap;
use crate::hosted::{Hosted, Machine};
use crate::{AllocFlags, Mobility, Order, Usage};

/// A busy heap, which passes its audit until `damage` is done.
#[track_caller]
fn breaks(rule: &str, damage: impl FnOnce(&Heap<Hosted>)) {
    // SAFETY: the machine is used only here.
    let machine = unsafe { Machine::builder().memory(16 << 20).build() }.unwrap();
    let heap = machine.heap();
    for bytes in [64, 64, 64, 1536, 50_000] {
        heap.alloc(bytes, AllocFlags::KERNEL).unwrap();
    }
    heap.audit().unwrap();
    damage(heap);
    assert_eq!(heap.audit().err().map(|error| error.rule), Some(rule));
    // SAFETY: as above.
    unsafe { machine.destroy() };
}

/// The first frame of an extent of `usage` that has at least `frames`.
fn extent(heap: &Heap<Hosted>, usage: Usage, frames: usize) -> FrameRef {
    let pages = heap.pages();
    let mut fitting = pages.extents().filter(|at| at.usage == usage && at.frames >= frames);
    fitting.find_map(|extent| pages.lookup(extent.first)).unwrap()
}

fn take(heap: &Heap<Hosted>, frames: usize, usage: Usage) -> FrameRef {
    heap.pages().alloc_extent(frames, AllocFlags::KERNEL, usage).unwrap()
}

#[test]
fn damaged_free_lists() {
    breaks("a listed map has a free block of its list's order", |heap| {
        let (block, order) = extent(heap, Usage::Free, 2).free_block().unwrap();
        block.free_map().remove(block.frame, order);
    });
    breaks("the free maps mark the free frames and no others", |heap| {
        let first = take(heap, 8, Usage::Pages);
        first.free_map().insert(first.frame + 1, Order::MIN);
    });
    breaks("a free block is not also in use", |heap| {
        extent(heap, Usage::Free, 1).set_tag(Tag::new(Usage::Pages, 1));
    });
    breaks("a free block has its pageblocks' mobility", |heap| {
        extent(heap, Usage::Free, 1).set_mobility(Mobility::Reclaimable);
    });
    breaks("free buddies have merged", |heap| {
        let (table, order) = (heap.pages(), Order::new(5).unwrap());
        let block = heap.pages().alloc_exact(64, AllocFlags::KERNEL).unwrap();
        let mut block = core::mem::ManuallyDrop::new(block);
        block.resize(32, AllocFlags::KERNEL).unwrap();
        let first = table.lookup(block.frame()).unwrap();
        first.set_tag(Tag::INTERIOR);
        first.free_map().insert(first.frame, order);
    });
    breaks("a list's links agree both ways", |heap| {
        let ((free, order), mut stray) =
            (extent(heap, Usage::Free, 1).free_block().unwrap(), List::new());
        let entries = [order, Order::MAX].map(|order| free.free_map().entry(order));
        // SAFETY: maps live for ever, and the damaged list is only audited.
        unsafe { entries.into_iter().for_each(|entry| stray.push(entry)) };
    });
    breaks("a CPU's list holds its own order", |heap| {
        extent(heap, Usage::CpuList, 1).set_tag(Tag::new(Usage::Pages, 1));
    });
}

#[test]
fn lost_and_overlapping_frames() {
    breaks("every free frame is on a free list", |heap| {
        take(heap, 13, Usage::Pages).set_tag(Tag::new(Usage::Free, 13));
    });
    breaks("every frame is in exactly one extent", |heap| {
        take(heap, 13, Usage::Pages).set_tag(Tag::new(Usage::Pages, 12));
    });
    breaks("an extent spans no hole and no other extent", |heap| {
        take(heap, 13, Usage::Pages).set_tag(Tag::new(Usage::Pages, 14));
    });
    breaks("only an allocated page is movable", |heap| {
        take(heap, 2, Usage::Pages).set_owner(Owner::from_number(1));
    });
    let orphans = [
        (Usage::CpuList, "every frame held by a CPU is on its lists"),
        (Usage::Slab, "every slab is in a pool"),
        (Usage::Vmalloc, "every vmalloc frame is mapped in an area"),
        (Usage::Arena, "every arena frame is in an arena"),
    ];
    for (usage, rule) in orphans {
        breaks(rule, |heap| _ = take(heap, 1, usage));
    }
}

#[test]
fn damaged_slabs() {
    let slab = |heap: &Heap<Hosted>| {
        let object = heap.alloc(8, AllocFlags::KERNEL).unwrap();
        heap.pages().lookup(heap.pages().frame_of(object.as_ptr()).unwrap()).unwrap()
    };
    breaks("each frame of a slab names its pool", |heap| slab(heap).set_owner(Owner::NOBODY));
    breaks("a listed slab is tagged as one", |heap| slab(heap).set_tag(Tag::new(Usage::Pages, 1)));
    breaks("a slab is listed by how full it is", |heap| slab(heap).in_use.store(0, Relaxed));
    breaks("each object of a slab is free or out", |heap| slab(heap).in_use.store(2, Relaxed));
}

#[test]
fn lost_objects() {
    breaks("the objects out of a pool are with its caches", |heap| {
        let object = heap.alloc(64, AllocFlags::KERNEL).unwrap();
        let pool = crate::slab::pool_at(heap.pages(), object.addr().get()).unwrap();
        // SAFETY: a size class's pool lives for ever.
        unsafe { pool.as_ref() }.alloc(AllocFlags::KERNEL).unwrap();
    });
    breaks("every range node is in use or spare", |heap| {
        heap.vmem().unwrap().node_pool().alloc(AllocFlags::KERNEL).unwrap();
    });
}

#[test]
fn a_broken_rule_names_its_frame_and_labels_its_numbers() {
    // SAFETY: the machine is used only here.
    let machine = unsafe { Machine::builder().build() }.unwrap();
    let heap = machine.heap();
    let object = heap.alloc(8, AllocFlags::KERNEL).unwrap();
    let slab = heap.pages().frame_holding(object.addr().get()).unwrap();
    slab.in_use.store(0, Relaxed);
    assert_eq!(heap.audit().unwrap_err().frame(), Some(slab.frame));
    slab.in_use.store(2, Relaxed);
    let expected = std::format!(
        "in kmalloc-8, at frame {} (513 free or out, against 512 in the slab)",
        slab.frame
    );
    assert!(std::format!("{}", heap.audit().unwrap_err()).ends_with(&expected));
    // SAFETY: as above.
    unsafe { machine.destroy() };
}
