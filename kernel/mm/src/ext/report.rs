//! The allocators' state as text, in the formats of Linux's files of the same names.
//!
//! Each function returns something to print. No lock is held while it is written.

use core::fmt::{self, Display};

use crate::base::show;
use crate::cache::Caches;
use crate::page::{NodeStats, PageAllocator, ZoneStats};
#[cfg(feature = "vmalloc")]
use crate::vmem::{AreaState, Vmem};
use crate::{CpuId, Mobility, Name, Order, Platform, Zone};

/// `/proc/buddyinfo`: the free blocks of each order, for each zone.
pub fn buddyinfo<P: Platform>(pages: &PageAllocator<P>) -> impl Display {
    show(move |f| {
        pages.zones().try_for_each(|zone| {
            zone_label(f, &zone)?;
            row(f, Order::all().map(|order| zone.free_blocks(order)), 6)
        })
    })
}

/// `/proc/zoneinfo`: each zone's totals, watermarks and per-CPU lists.
pub fn zoneinfo<P: Platform>(pages: &PageAllocator<P>) -> impl Display {
    show(move |f| {
        pages.zones().try_for_each(|zone| {
            writeln!(
                f,
                "Node {}, zone {:>8}\n  pages free     {}",
                zone.node, zone.zone, zone.free_frames
            )?;
            for (name, frames) in [
                ("min", zone.marks.min),
                ("low", zone.marks.low),
                ("high", zone.marks.high),
                ("spanned", zone.spanned_frames),
                ("present", zone.present_frames),
                ("managed", zone.managed_frames),
                ("offline", zone.offline_frames),
            ] {
                writeln!(f, "        {name:<8} {frames}")?;
            }
            let [dma, dma32, normal] = Zone::ALL.map(|highest| zone.protection(highest));
            writeln!(f, "        protection: ({dma}, {dma32}, {normal})\n  pagesets")?;
            (0..pages.cpu_count()).try_for_each(|cpu| {
                let count = pages.cpu_list_frames_on(zone.node, CpuId::new(cpu), zone.zone);
                writeln!(
                    f,
                    "    cpu: {cpu}\n              count: {count}\n              batch: {}",
                    zone.batch_frames
                )
            })
        })
    })
}

/// `/proc/pagetypeinfo`: free blocks and pageblocks by mobility. Linux's `extfrag_index` and
/// `unusable_index` follow.
pub fn pagetypeinfo<P: Platform>(pages: &PageAllocator<P>) -> impl Display {
    show(move |f| {
        writeln!(
            f,
            "Page block order: {}\nPages per block:  {}\n",
            Order::PAGEBLOCK,
            Order::PAGEBLOCK.frames()
        )?;
        write!(f, "{:<43} ", "Free pages count per migrate type at order")?;
        row(f, Order::all(), 6)?;
        for zone in pages.zones() {
            for mobility in Mobility::all() {
                write!(f, "Node {:4}, zone {:>8}, type {mobility:>12} ", zone.node, zone.zone)?;
                row(f, Order::all().map(|order| zone.free_blocks_of(mobility, order)), 6)?;
            }
        }
        write!(f, "\n{:<23}", "Number of blocks type")?;
        row(f, Mobility::all(), 12)?;
        for zone in pages.zones() {
            zone_label(f, &zone)?;
            row(
                f,
                Mobility::all().map(|mobility| pages.pageblocks(zone.node, zone.zone, mobility)),
                12,
            )?;
        }
        writeln!(
            f,
            "\nFragmentation index per order (-1: would succeed, 0: out of memory, 1: fragmented)"
        )?;
        for zone in pages.zones() {
            zone_label(f, &zone)?;
            row(f, Order::all().map(|order| thousandths(zone.fragmentation_index(order))), 0)?;
        }
        writeln!(f, "\nShare of free memory in blocks too small for each order")?;
        pages.zones().try_for_each(|zone| {
            zone_label(f, &zone)?;
            row(f, Order::all().map(|order| thousandths(Some(zone.unusable_index(order)))), 0)
        })
    })
}

/// The `numastat` command: how many requests for pages each node has served. `interleave_hit` is
/// always zero, since there is no interleaving policy.
pub fn numastat<P: Platform>(pages: &PageAllocator<P>) -> impl Display {
    type Row = (&'static str, fn(NodeStats) -> u64);
    const ROWS: [Row; 6] = [
        ("numa_hit", |node| node.hits),
        ("numa_miss", |node| node.misses),
        ("numa_foreign", |node| node.foreign),
        ("interleave_hit", |_| 0),
        ("local_node", |node| node.local),
        ("other_node", |node| (node.hits + node.misses).saturating_sub(node.local)),
    ];
    show(move |f| {
        let nodes = || pages.topology().nodes();
        write!(f, "{:16}", "")?;
        nodes().try_for_each(|node| write!(f, "{:>16}", Name::numbered("node", node.index())))?;
        for (name, count) in ROWS {
            write!(f, "\n{name:16}")?;
            nodes().try_for_each(|node| write!(f, "{:16}", count(pages.node_stats(node))))?;
        }
        writeln!(f)
    })
}

/// `/proc/slabinfo`, version 2.1. The columns `limit` and `batchcount` both show a magazine's
/// capacity, since magazines are exchanged whole.
///
/// Every cache has a line, and each column adds up to the true total. So an alias shows the objects
/// that it has taken from its primary's slabs, and the primary shows the slabs and the other objects.
/// A cache whose slabs are of two sizes is shown as having slabs of the size that divides both.
pub fn slabinfo<P: Platform>(caches: &Caches<P>) -> impl Display {
    show(move |f| {
        f.write_str(concat!(
            "slabinfo - version: 2.1\n",
            "# name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab>",
            " : tunables <limit> <batchcount> <sharedfactor>",
            " : slabdata <active_slabs> <num_slabs> <sharedavail>\n",
        ))?;
        caches.stats().try_for_each(|cache| {
            let (slabs, rounds) = (cache.slabs, cache.depot.magazine_rounds);
            let own = cache.live + cache.cached() + cache.set_aside;
            let (objects, frames, in_use) = match cache.alias_of {
                Some(_) => (own, 0, 0),
                None => {
                    let untaken = slabs.capacity - slabs.taken;
                    (own + untaken, slabs.frames, slabs.slabs - slabs.empty_slabs)
                }
            };
            let divides = |unit: &usize| frames % unit == 0 && slabs.frames_per_slab % unit == 0;
            let slab_frames = (1..=slabs.frames_per_slab).rfind(divides).unwrap_or(1);
            let count = frames / slab_frames;
            let per_slab = slabs.capacity.checked_div(count).unwrap_or(slabs.objects_per_slab);
            let active = (in_use * count).div_ceil(slabs.slabs.max(1));
            let (name, live, stride) = (cache.name, cache.live, slabs.stride_bytes);
            write!(f, "{name:<17} {live:6} {objects:6} {stride:6} {per_slab:4} {slab_frames:4}")?;
            write!(f, " : tunables {rounds:4} {rounds:4} {:4}", 0)?;
            writeln!(f, " : slabdata {active:6} {count:6} {:6}", cache.depot.objects)
        })
    })
}

/// `/proc/vmallocinfo`: each area, its guard included.
#[cfg(feature = "vmalloc")]
pub fn vmallocinfo<P: Platform>(vmem: &Vmem<P>) -> impl Display {
    show(move |f| {
        vmem.areas().try_for_each(|area| {
            let (start, end) = (area.addresses.start - area.guard_bytes, area.addresses.end);
            write!(f, "{start:#018x}-{end:#018x} {:7} ", end - start)?;
            match area.state {
                AreaState::Mapped => writeln!(
                    f,
                    "{} pages={} vmalloc",
                    area.purpose,
                    area.addresses.len() / crate::PAGE_BYTES
                ),
                AreaState::Unmapped => writeln!(f, "{} quarantined", area.purpose),
                AreaState::Stale => writeln!(f, "unpurged vm_area"),
            }
        })
    })
}

/// Starts a line about `zone`.
fn zone_label(f: &mut fmt::Formatter<'_>, zone: &ZoneStats) -> fmt::Result {
    write!(f, "Node {}, zone {:>8} ", zone.node, zone.zone)
}

/// Ends a line with `cells`, each followed by a space as in Linux.
fn row(
    f: &mut fmt::Formatter<'_>,
    mut cells: impl Iterator<Item = impl Display>,
    width: usize,
) -> fmt::Result {
    cells.try_for_each(|cell| write!(f, "{cell:>width$} "))?;
    writeln!(f)
}

fn thousandths(value: Option<usize>) -> impl Display {
    show(move |f| match value {
        Some(value) => write!(f, "{:2}.{:03}", value / 1000, value % 1000),
        None => f.write_str("-1.000"),
    })
}
