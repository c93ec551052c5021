//! Commands that show the object caches.

use alloc::vec::Vec;
use core::cmp::Reverse;

use arrayvec::ArrayVec;
use quarry_mm::cache::{CacheId, CacheStats, DeferredStats};
use quarry_mm::page::Pressure;
use quarry_mm::{Name, report};

use super::{Args, Command, Error, show};
use crate::base::cpu;
use crate::base::text::Bytes;
use crate::memory::{caches, pages};
use crate::{println, task};

pub(super) const COMMANDS: &[Command] = &[
    Command {
        name: "slabinfo",
        usage: "",
        about: "Every cache, in Linux's format",
        run: |args| show(args, report::slabinfo(caches())),
    },
    Command {
        name: "slabtop",
        usage: "[COUNT]",
        about: "The caches that hold most memory",
        run: slabtop,
    },
    Command {
        name: "cache",
        usage: "NAME",
        about: "One cache: its slabs, depot and each CPU's magazines",
        run: cache,
    },
    Command {
        name: "shrink",
        usage: "",
        about: "Give back everything that is cached\nThis is what a request does before it fails.",
        run: shrink,
    },
    Command {
        name: "taskcost",
        usage: "",
        about: "Measure what keeping task structures constructed saves",
        run: taskcost,
    },
];

const ROWS_ON_STACK: usize = 32;

fn percent(part: u64, whole: u64) -> u64 {
    (100 * part).checked_div(whole).unwrap_or(0)
}

/// What `slabtop` shows of a cache. A list of whole `CacheStats` would be too large for a stack.
struct TopRow {
    id: CacheId,
    name: Name,
    objects: usize,
    active: usize,
    object_bytes: usize,
    slabs: usize,
    slab_bytes: usize,
    waste_bytes: usize,
    hit_percent: u64,
}

impl TopRow {
    /// `None` unless the cache has slabs of its own.
    fn of(cache: CacheStats) -> Option<Self> {
        let cpus = cache.cpus;
        (cache.alias_of.is_none() && cache.slabs.slabs > 0).then(|| Self {
            id: cache.id,
            name: cache.name,
            objects: cache.slabs.capacity,
            active: cache.live_with_aliases,
            object_bytes: cache.object_bytes,
            slabs: cache.slabs.slabs,
            slab_bytes: cache.slab_bytes(),
            waste_bytes: cache.waste_bytes(),
            hit_percent: percent(cpus.from_loaded + cpus.from_previous, cpus.allocations()),
        })
    }

    fn print(&self) {
        let Self { name, objects, active, object_bytes, slabs, hit_percent, .. } = *self;
        let used = percent(active as u64, objects as u64);
        let [size, waste] = [self.slab_bytes, self.waste_bytes].map(Bytes::of);
        println!(
            "{objects:>8} {active:>8} {used:>3}% {object_bytes:>8} {slabs:>6} {size:>10} \
             {waste:>10} {hit_percent:>4}% {name}"
        );
    }
}

fn slabtop(args: &mut Args) -> Result<(), Error> {
    let count = args.number_or("COUNT", 15)?;
    args.finish()?;
    let owners = || caches().stats().filter_map(TopRow::of);
    let rank = |row: &TopRow| (Reverse(row.slab_bytes), row.id);
    // A short list needs no memory, the lack of which may be why somebody is looking.
    let (mut few, mut many) = (ArrayVec::<_, ROWS_ON_STACK>::new_const(), Vec::new());
    let is_long = count > ROWS_ON_STACK && owners().count() > ROWS_ON_STACK;
    let rows = if is_long && many.try_reserve_exact(owners().count() + 1).is_ok() {
        many.extend(owners().take(many.capacity()));
        many.sort_unstable_by_key(rank);
        &many[..]
    } else {
        for cache in owners() {
            let place = few.partition_point(|other| rank(other) < rank(&cache));
            if place < ROWS_ON_STACK {
                few.truncate(ROWS_ON_STACK - 1);
                few.insert(place, cache);
            }
        }
        if is_long {
            println!("there is no memory to sort more than {ROWS_ON_STACK} caches");
        }
        &few[..]
    };
    println!("    OBJS   ACTIVE  USE OBJ SIZE  SLABS CACHE SIZE      WASTE  HITS NAME");
    rows.iter().take(count).for_each(TopRow::print);
    let total = Bytes::of(owners().map(|row| row.slab_bytes).sum());
    println!("{total} in all. HITS are allocations served by a CPU's own magazines.");
    Ok(())
}

fn cache(args: &mut Args) -> Result<(), Error> {
    let name = args.word("NAME")?;
    args.finish()?;
    let unknown = || Error::new(format_args!("no cache is called `{name}`; `slabinfo` lists them"));
    // Names need not be unique, so every cache of this name is shown.
    let mut named = caches().stats().filter(|cache| cache.name == name).peekable();
    named.peek().ok_or_else(unknown)?;
    named.for_each(describe_cache);
    Ok(())
}

fn describe_cache(cache: CacheStats) {
    let CacheStats { name, slabs, depot, cpus, .. } = cache;

    println!("cache {name}: objects of {} bytes, aligned to {}", cache.object_bytes, cache.align);
    if cache.constructed {
        println!("  freed objects stay constructed");
    }
    if !cache.debug.is_empty() {
        println!("  debugging: {}; {} objects set aside", cache.debug, cache.set_aside);
    }
    for other in
        caches().stats().filter(|other| other.id != cache.id && other.primary == cache.primary)
    {
        println!("  shares its slabs with {}", other.name);
    }
    println!(
        "objects   {} in use, {} in magazines, at most {} together",
        cache.live,
        cache.cached(),
        cache.peak
    );
    println!(
        "slabs     {} ({} empty), each {} with {} objects {} bytes apart; colours: {}",
        slabs.slabs,
        slabs.empty_slabs,
        Bytes::of_frames(slabs.frames_per_slab),
        slabs.objects_per_slab,
        slabs.stride_bytes,
        slabs.colours,
    );
    let (held, waste) = (Bytes::of(cache.slab_bytes()), Bytes::of(cache.waste_bytes()));
    println!("memory    {held}, of which {waste} is not in an object in use");
    if let Some(DeferredStats { waiting, released, loose, periods, .. }) =
        caches().deferred_stats(cache.id)
    {
        println!(
            "deferred  {waiting} waiting, {released} released, {loose} without a magazine; grace periods: {periods}"
        );
    }
    if let Some(moves) = caches().move_stats(cache.id) {
        println!("moves     {moves}");
    }
    if cache.internal {
        println!("It is one of the allocators' own pools, which have no magazines.");
        return;
    }
    println!(
        "depot     {} full and {} empty magazines of {} rounds; {} exchanges, {} contended",
        depot.full, depot.empty, depot.magazine_rounds, depot.exchanges, depot.contended,
    );
    println!("      objects in magazine | allocations served by");
    println!("CPU     loaded   previous |    loaded  previous     depot     slabs");
    let row = |label: &dyn core::fmt::Display, stats: quarry_mm::cache::CpuStats| {
        println!(
            "{label:>3} {:>10} {:>10} |{:>10}{:>10}{:>10}{:>10}",
            stats.loaded,
            stats.previous,
            stats.from_loaded,
            stats.from_previous,
            stats.from_depot,
            stats.from_slab,
        );
    };
    cpu::online().for_each(|cpu| row(&cpu, caches().cpu_stats(cache.id, cpu).unwrap_or_default()));
    row(&"all", cpus);
}

fn shrink(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    let frames = pages().reclaim(Pressure::Critical).map_err(Error::new)?;
    println!("frames returned to the buddy: {frames} ({})", Bytes::of_frames(frames));
    Ok(())
}

fn taskcost(args: &mut Args) -> Result<(), Error> {
    args.finish()?;
    let cost = task::structure_cost().map_err(Error::new)?;
    println!("Getting and returning a task structure with its stack, in time-stamp cycles:");
    println!("  built afresh      {:>9}", cost.fresh_cycles);
    println!("  kept constructed  {:>9}", cost.cached_cycles);
    Ok(())
}
