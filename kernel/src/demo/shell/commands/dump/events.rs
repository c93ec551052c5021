//! The record for each step of the allocators.

use core::fmt::Display;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use quarry_mm::cache::MoveAnswer;
use quarry_mm::{CacheStep, Event, Frame, Order};

use super::{offset, record};
use crate::base::cpu;
use crate::memory::trace::Step;

/// The node that each CPU has announced for its next step.
static BRANCHES: [AtomicUsize; cpu::MAX] = [const { AtomicUsize::new(0) }; cpu::MAX];

/// Whether `event` matters only to a picture of every object.
pub fn is_detail(event: &Event) -> bool {
    use CacheStep::{Branch, Layout, Member, Unload};
    let Event::Cache { step, .. } = event else { return false };
    matches!(step, Member { .. } | Layout { .. } | Branch { .. } | Unload { rounds: 0 })
}

pub fn print(Step { event, cpu, task, .. }: &Step) {
    let (subject, sentence): (&dyn Display, &dyn Display) = match event {
        Event::Cache { step: CacheStep::Branch { node }, .. } => {
            return BRANCHES[cpu.index()].store(node.index(), Relaxed);
        }
        Event::Cache { cache, step } => (cache, step),
        Event::Steal { to, .. } => (to, event),
        Event::PagesAllocated { usage, .. } | Event::PagesFreed { usage, .. } => (usage, event),
        Event::PageZeroed { space, .. }
        | Event::PageCopied { space, .. }
        | Event::PageReused { space, .. }
        | Event::SpaceCloned { to: space, .. } => (space, event),
        _ => (&"", event),
    };
    let (kind, [a, b, c]) = encode(*event, BRANCHES[cpu.index()].swap(0, Relaxed));
    record("event", &[cpu, task, &kind, subject, &a, &b, &c, sentence]);
}

fn encode(event: Event, node: usize) -> (&'static str, [usize; 3]) {
    let block = |frame: Frame, order: Order| [frame.number(), order.index(), 0];
    match event {
        Event::SectionOnline { frame } => ("page.online", block(frame, Order::MAX)),
        Event::Steal { frame, order, .. } => ("page.steal", block(frame, order)),
        Event::Split { frame, from, to } => {
            ("page.split", [frame.number(), from.index(), to.index()])
        }
        Event::BuddyTake { frame, order } => ("page.take", block(frame, order)),
        Event::BuddyGive { frame, order } => ("page.give", block(frame, order)),
        Event::Merge { frame, order } => ("page.merge", block(frame, order)),
        Event::CpuListRefill { order, blocks } => ("page.refill", [order.index(), blocks, 0]),
        Event::CpuListDrain { order, blocks } => ("page.drain", [order.index(), blocks, 0]),
        Event::CpuListTake { frame, order } => ("page.list-take", block(frame, order)),
        Event::CpuListGive { frame, order } => ("page.list-give", block(frame, order)),
        Event::PagesAllocated { frame, frames, .. } => {
            ("page.allocated", [frame.number(), frames, 0])
        }
        Event::PagesFreed { frame, frames, .. } => ("page.freed", [frame.number(), frames, 0]),
        Event::Reclaim => ("page.reclaim", [0; 3]),
        Event::Cache { step, .. } => encode_cache_step(step, node),
        Event::AreaMapped { pages, .. } => ("vmalloc.mapped", [pages, 0, 0]),
        Event::AreaUnmapped { pages, .. } => ("vmalloc.unmapped", [pages, 0, 0]),
        Event::Shootdown { areas } => ("vmalloc.shootdown", [areas, 0, 0]),
        Event::ArenaGrew { bytes } => ("arena.grew", [bytes, 0, 0]),
        Event::MediumTake { address, bytes, from_bytes } => {
            ("medium.take", [offset(address), bytes, from_bytes])
        }
        Event::MediumGive { address, bytes, into_bytes } => {
            ("medium.give", [offset(address), bytes, into_bytes])
        }
        Event::OtherNode { wanted, got } => ("node.other", [wanted.index(), got.index(), 0]),
        Event::Vacating { frame, order, .. } => ("compact.vacating", block(frame, order)),
        Event::Moved { from, to } => ("compact.moved", [from.number(), to.number(), 0]),
        Event::MoveRefused { frame } => ("compact.refused", [frame.number(), 0, 0]),
        Event::Vacated { frame, order, .. } => ("compact.vacated", block(frame, order)),
        Event::PageZeroed { frame, address, .. } => ("space.zeroed", [frame.number(), address, 0]),
        Event::PageCopied { from, to, address, .. } => {
            ("space.copied", [to.number(), address, from.number()])
        }
        Event::PageReused { frame, address, .. } => ("space.reused", [frame.number(), address, 0]),
        Event::SpaceCloned { from, pages, .. } => ("space.cloned", [from, pages, 0]),
        _ => ("other", [0; 3]),
    }
}

/// For a magazine that is unloaded or trimmed, the third number is the node of its objects.
fn encode_cache_step(step: CacheStep, node: usize) -> (&'static str, [usize; 3]) {
    let (kind, a, b) = match step {
        CacheStep::Pop { rounds, object } => ("cache.pop", rounds, offset(object)),
        CacheStep::Push { rounds, object } => ("cache.push", rounds, offset(object)),
        CacheStep::MagazineEmpty => ("cache.magazine-empty", 0, 0),
        CacheStep::MagazineFull => ("cache.magazine-full", 0, 0),
        CacheStep::Swap => ("cache.swap", 0, 0),
        CacheStep::Share { rounds } => ("cache.share", rounds, 0),
        CacheStep::NewMagazine { rounds } => ("cache.new-magazine", rounds, 0),
        CacheStep::DepotTake { rounds } => ("cache.depot-take", rounds, 0),
        CacheStep::DepotGive { rounds } => ("cache.depot-give", rounds, 0),
        CacheStep::Unload { rounds: 0 } => ("cache.unload-empty", 0, 0),
        CacheStep::Unload { rounds } => ("cache.unload", rounds, 0),
        CacheStep::DepotTrim { rounds } => ("cache.depot-trim", rounds, 0),
        CacheStep::DepotEmpty => ("cache.depot-empty", 0, 0),
        CacheStep::SlabTake { frame, objects } => ("cache.slab-take", frame.number(), objects),
        CacheStep::SlabGive { frame, objects } => ("cache.slab-give", frame.number(), objects),
        CacheStep::SlabsFull => ("cache.slabs-full", 0, 0),
        CacheStep::NewSlab { frame, objects, .. } => ("cache.new-slab", frame.number(), objects),
        CacheStep::SlabReleased { frame, .. } => ("cache.slab-released", frame.number(), 0),
        CacheStep::Member { object } => ("cache.member", offset(object), 0),
        CacheStep::Layout { first_object, stride } => {
            ("cache.layout", offset(first_object), stride)
        }
        CacheStep::Defer { rounds, object } => ("cache.defer", rounds, offset(object)),
        CacheStep::DeferLoose { object } => ("cache.defer-loose", 0, offset(object)),
        CacheStep::GraceBegins { objects } => ("cache.grace-begins", objects, 0),
        CacheStep::GraceOver { objects } => ("cache.grace-over", objects, 0),
        CacheStep::Evacuate { frame, objects } => ("cache.evacuate", frame.number(), objects),
        CacheStep::Move { old, new, answer } => {
            let kind = match answer {
                MoveAnswer::Yes => "cache.moved",
                MoveAnswer::DontNeed => "cache.dropped",
                _ => "cache.not-moved",
            };
            (kind, offset(old), offset(new))
        }
        _ => ("cache.other", 0, 0),
    };
    (kind, [a, b, node])
}
