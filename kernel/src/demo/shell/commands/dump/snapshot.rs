//! The records that describe the allocators at rest.

use core::fmt;

use quarry_mm::arena::Scope;
use quarry_mm::cache::{MagazineInfo, MagazinePlace};
use quarry_mm::{CannotWait, Frame, Mobility, Order, Usage, Zone};

use super::record;
use crate::base::cpu;
use crate::base::sync::IrqLock;
use crate::memory::trace::{Number, physical};
use crate::memory::{Kernel, caches, pages, space};
use crate::{print, println, sched, task};

pub fn layout() {
    let has_memory = |&zone: &Zone| pages().zones().any(|stats| stats.zone == zone);
    for zone in [Zone::Dma, Zone::Dma32, Zone::Normal].into_iter().filter(has_memory) {
        let span = pages().zone_limits().span(zone);
        let end =
            pages().runs().map(|run| run.end).last().map_or(span.end, |end| end.min(span.end));
        record("zone", &[&zone, &span.start.number(), &(end - span.start)]);
    }
    for run in pages().runs() {
        let node = pages().topology().node_of(run.start);
        record("ram", &[&run.start.number(), &(run.end - run.start), &node]);
    }
    cpu::online().for_each(|cpu| record("cpu", &[&cpu, &cpu::node_of(cpu)]));
}

pub fn take() -> Result<(), CannotWait> {
    record("snapshot", &[]);
    pages().zones().for_each(|it| record("offline", &[&it.node, &it.zone, &it.offline_frames]));
    let untouched = (Usage::Free, Order::MAX.frames(), Mobility::Movable);
    for extent in pages().extents().filter(|it| (it.usage, it.frames, it.mobility) != untouched) {
        let first = extent.first.number();
        record("extent", &[&first, &extent.frames, &extent.usage, &extent.mobility]);
        if extent.usage == Usage::Slab
            && let Some(slab) = caches().slab_at(extent.first)?
        {
            record("slab", &[&first, &slab.objects, &slab.taken, &slab.cache]);
            slots(extent.first)?;
        }
    }
    for cache in caches().stats() {
        let (name, depot, pool) = (cache.name, cache.depot, cache.alias_of.unwrap_or(cache.name));
        record("cache", &[&name, &cache.object_bytes, &depot.magazine_rounds, &pool]);
    }
    for task::TaskInfo { id, name, arena, .. } in task::list() {
        record("task", &[&id, &arena.used_bytes, &arena.peak_bytes, &arena.chunk_bytes, &name]);
    }
    // SAFETY: printing neither allocates nor frees.
    unsafe { caches().for_each_magazine(magazine) }?;
    // If a caller further out is using the arena, it goes undescribed.
    task::with_arena(|arena| chunks(&mut arena.root())).unwrap_or(());
    space::mappings().for_each(|it| record("page", &[&it.frame.number(), &it.space, &it.address]));
    Ok(())
}

fn slots(first: Frame) -> Result<(), CannotWait> {
    print!("dump\tslots\t{}\t", first.number());
    match caches().free_list_at(first, |index| print!("{index} "))? {
        Some(it) => println!("\t{}\t{}\t{}", physical(it.first_object), it.stride_bytes, it.unused),
        None => println!("\t0\t0\t0"),
    }
    Ok(())
}

fn magazine(MagazineInfo { cache, place, capacity, rounds, .. }: MagazineInfo) {
    /// Every CPU reports at once, and a long line is sent in pieces.
    static PRINTING: IrqLock<()> = IrqLock::new(());
    let (place, number) = match place {
        MagazinePlace::Loaded(cpu) => ("loaded", cpu.to_u64()),
        MagazinePlace::Previous(cpu) => ("previous", cpu.to_u64()),
        MagazinePlace::Remote(cpu) => ("remote", cpu.to_u64()),
        MagazinePlace::Depot(node) => ("depot", node.to_u64()),
        _ => ("deferred", 0),
    };
    let rounds = fmt::from_fn(|f| {
        rounds.iter().try_for_each(|it| write!(f, "{} ", physical(it.addr().get())))
    });
    let _guard = PRINTING.lock();
    record("magazine", &[&cache, &place, &number, &capacity, &rounds]);
}

/// The calling task's arena.
pub fn chunks(scope: &mut Scope<Kernel>) {
    let task = sched::current_number();
    scope.for_each_chunk(|chunk| {
        let start = chunk.addresses.start;
        let [from, to] = chunk.used.map_or([0, 0], |used| [used.start - start, used.end - start]);
        record("chunk", &[&task, &physical(start), &chunk.addresses.len(), &from, &to]);
    });
}
