//! Memory in use, grouped by where it was allocated.
//!
//! The search may be needed when memory has run out, so it allocates nothing. It must still find
//! the largest of any number of call sites. So it adds up [`SITES_PER_PASS`] sites in each pass over
//! the objects, in the order of their hashes, and keeps the largest so far.

use core::cmp::Reverse;
use core::fmt;

use super::history::{History, LeakKind, State};
use super::padding::Slot;
use super::records::{Memory, Record};
use super::rules::DebugFlags;
use crate::base::{counted, show};
use crate::cache::Caches;
use crate::heap::Allocation;
use crate::reclaim::ReclaimGuard;
use crate::{CannotWait, Name, Platform, Site, TaskNamer, Usage};

/// The totals of one pass are on the stack, each with its call stack.
const SITES_PER_PASS: usize = 16;

/// How many call sites a [report](Caches::leak_report) shows. They are on the stack.
const SITES_PER_REPORT: usize = 10;

/// A moment from which to count allocations. The default is the beginning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LeakMark {
    first: u64,
    end: Option<u64>,
}

impl LeakMark {
    /// The same mark, but it counts only what was allocated before `later` was made.
    pub fn until(self, later: Self) -> Self {
        Self { end: Some(later.first), ..self }
    }

    /// One allocation in use as a leak, if it was tracked and this mark counts it.
    fn leak(self, kind: LeakKind, cache: Name, bytes: usize, history: History) -> Option<Leak> {
        let is_counted = (self.first..self.end.unwrap_or(u64::MAX)).contains(&history.serial);
        is_counted.then_some(Leak { kind, cache, site: history.allocated?, objects: 1, bytes })
    }
}

/// The allocations in use, of one kind and one cache, that were allocated by one chain of calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leak {
    /// What they are.
    pub kind: LeakKind,
    /// Their cache, or else `kmalloc-other`, `vmalloc` or `pages`.
    pub cache: Name,
    /// Where one of them was allocated. The others may differ in task and CPU.
    pub site: Site,
    /// How many there are.
    pub objects: usize,
    /// The bytes that were asked for.
    pub bytes: usize,
}

impl Leak {
    /// Displays the leak in the manner of a report, using `name_task` to name its task.
    pub fn display_with(&self, name_task: TaskNamer) -> impl fmt::Display {
        show(move |f| write!(f, "{}{}", self.heading(), self.site.display_with(name_task)))
    }

    fn heading(&self) -> impl fmt::Display {
        show(move |f| {
            let count = |noun| counted(self.objects, noun);
            write!(f, "{} in ", counted(self.bytes, "byte"))?;
            match self.kind {
                LeakKind::Object => write!(f, "{} of {}", count("object"), self.cache),
                LeakKind::MediumBlock => write!(f, "{}", count("medium block")),
                LeakKind::Run => write!(f, "{} of heap pages", count("run")),
                LeakKind::Area => write!(f, "{}", count("vmalloc area")),
                LeakKind::Pages => write!(f, "{} of pages", count("block")),
            }?;
            f.write_str("\n  allocated ")
        })
    }
}

impl fmt::Display for Leak {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.heading(), self.site)
    }
}

/// What a search for leaks covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeakSummary {
    /// The caches that track their objects. No other cache was searched.
    pub tracked_caches: usize,
    /// Whether vmalloc areas, and the heap's allocations outside its size classes, are tracked.
    pub tracks_blocks: bool,
    /// The allocations that were found, of every kind.
    pub objects: usize,
    /// Their bytes.
    pub bytes: usize,
    /// How many times there has been no memory to record the owner of pages or of an area.
    pub unrecorded: usize,
    /// The objects from call sites that did not fit in the output, which keeps the largest sites.
    pub unlisted: usize,
}

/// A number that is the same for two objects of one cache from one chain of calls.
fn hash_of(Leak { kind, cache, site, .. }: &Leak) -> u64 {
    let location = site.location.map_or(0, |location| core::ptr::from_ref(location).addr());
    let name = cache.as_str().bytes().map(usize::from);
    name.chain([*kind as usize, location])
        .chain(site.frames().iter().copied())
        .fold(0, |hash: u64, word| {
            (hash.rotate_left(29) ^ word as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        })
}

impl<P: Platform> Caches<P> {
    /// Returns a mark, so that [`leaks`](Self::leaks) can count only later allocations.
    pub fn leak_mark(&self) -> LeakMark {
        LeakMark { first: *self.debug.next_serial.lock(), end: None }
    }

    /// Fills `out` with the call sites that have the most bytes in use, the largest first. It counts
    /// what was allocated since `mark` under [`TRACK`](DebugFlags::TRACK), with guard pages, or after
    /// [`track_pages`](Self::track_pages). It allocates nothing.
    pub fn leaks(
        &self,
        mark: LeakMark,
        out: &mut [Option<Leak>],
    ) -> Result<LeakSummary, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let tracks = DebugFlags::TRACK | DebugFlags::GUARD_PAGES;
        let tracked = self.iter(&reclaim).filter(|it| it.checks().flags().intersects(tracks));
        let mut summary = LeakSummary { tracked_caches: tracked.count(), ..LeakSummary::default() };
        summary.tracks_blocks = self.debug.tracks_blocks();
        summary.unrecorded = self.debug.table.lock().unrecorded;
        out.fill(None);
        let size = |leak: &Option<Leak>| leak.as_ref().map(|leak| leak.bytes);
        let mut lowest_hash = Some(0);
        while let Some(from) = lowest_hash {
            // Add up the sites that have the lowest hashes not yet seen. They are sorted by hash.
            let mut totals: [Option<(u64, Leak)>; SITES_PER_PASS] = [None; SITES_PER_PASS];
            self.for_each_leak(&reclaim, mark, &mut |leak| {
                let hash = hash_of(leak);
                let index = totals.partition_point(|it| it.as_ref().is_some_and(|it| it.0 < hash));
                match &mut totals[index..] {
                    [Some((found, total)), ..] if *found == hash => {
                        total.objects += 1;
                        total.bytes += leak.bytes;
                    }
                    higher @ [_, ..] if hash >= from => {
                        higher.copy_within(..higher.len() - 1, 1);
                        higher[0] = Some((hash, *leak));
                    }
                    _ => {}
                }
            });
            lowest_hash = totals[SITES_PER_PASS - 1].and_then(|(hash, _)| hash.checked_add(1));
            for (_, total) in totals.iter().flatten() {
                summary.objects += total.objects;
                summary.bytes += total.bytes;
                let smallest = out.iter_mut().min_by_key(|leak| size(leak));
                if let Some(smallest) = smallest.filter(|leak| size(leak) < Some(total.bytes)) {
                    *smallest = Some(*total);
                }
            }
        }
        out.sort_unstable_by_key(|leak| Reverse(size(leak)));
        summary.unlisted =
            summary.objects - out.iter().flatten().map(|it| it.objects).sum::<usize>();
        Ok(summary)
    }

    /// Displays the ten largest [leaks](Self::leaks) since `mark`, and then the totals. The search is
    /// over before anything is written, and allocates nothing.
    pub fn leak_report(&self, mark: LeakMark) -> impl fmt::Display + use<P> {
        let mut leaks = [None; SITES_PER_REPORT];
        let summary = self.leaks(mark, &mut leaks);
        show(move |f| match summary {
            Err(error) => write!(f, "no search for leaks was made: {error}"),
            Ok(LeakSummary { tracked_caches: 0, tracks_blocks: false, .. }) => {
                f.write_str("nothing is tracked: start the heap with `DebugRules::STANDARD`")
            }
            Ok(LeakSummary { objects, bytes, unlisted, unrecorded, .. }) => {
                leaks.iter().flatten().try_for_each(|leak| writeln!(f, "{leak}"))?;
                write!(
                    f,
                    "not freed: {} in {}",
                    counted(bytes, "byte"),
                    counted(objects, "allocation")
                )?;
                if unlisted > 0 {
                    write!(f, ", of which {unlisted} are not listed")?;
                }
                if unrecorded > 0 {
                    write!(f, "; there was no memory to record {unrecorded} more")?;
                }
                Ok(())
            }
        })
    }

    /// Calls `visit` with each tracked allocation in use that `mark` counts. No spin lock is held
    /// during the call.
    fn for_each_leak(
        &self,
        reclaim: &ReclaimGuard<'_>,
        mark: LeakMark,
        visit: &mut dyn FnMut(&Leak),
    ) {
        let in_slot = |cache, slot: Slot| match slot.state()? {
            State::InUse => mark.leak(LeakKind::Object, cache, slot.requested(), slot.history()),
            _ => None,
        };
        self.for_each_padded(reclaim, in_slot, visit);
        let in_record = |record: &Record<P>| {
            let kind = match record.memory {
                _ if !record.is_in_use() => return None,
                Memory::Guarded(..) => LeakKind::Object,
                Memory::Block(Allocation::Medium(_)) => LeakKind::MediumBlock,
                Memory::Block(Allocation::Pages(_)) => LeakKind::Run,
                Memory::Block(_) => LeakKind::Area,
                Memory::Owned(kind) => kind,
            };
            mark.leak(kind, record.name, record.patterns.bytes, record.history.get())
        };
        self.debug.for_each_record(in_record, visit);
    }

    /// Calls `look` with each slot, free or not, of the caches that have padding, while its slab is
    /// locked. Whatever that finds goes to `visit`, without the lock.
    ///
    /// This and the walk of the table of records are plain loops. In an unoptimised build, each adapter of
    /// an iterator would keep several copies of a call stack, and together they would overflow a boot stack.
    pub(super) fn for_each_padded<R>(
        &self,
        reclaim: &ReclaimGuard<'_>,
        look: impl Fn(Name, Slot) -> Option<R>,
        visit: &mut dyn FnMut(&R),
    ) {
        // The walk is by address, because slabs move between lists while the locks are released.
        for slab in self.pages.extents().filter(|extent| extent.usage == Usage::Slab) {
            let found = self.pool_at(reclaim, self.pages.address_of(slab.first).addr());
            let Some((pool, Some(cache))) = found else { continue };
            if pool.checks.is_enabled() && core::ptr::eq(cache.caches, self) {
                // The lock is held for one slot at a time, and the walk ends if the slab is released.
                let look_at = |index| {
                    let (_lists, locked) = pool.lock_slab(self.pages.lookup(slab.first)?)?;
                    let is_there = locked.first.frame == slab.first && index < locked.slots();
                    is_there.then(|| {
                        // SAFETY: it starts one of that cache's slots, and the lock keeps the slab there.
                        look(pool.name, unsafe { pool.checks.slot(locked.object(index)) }?)
                    })
                };
                for found in (0..).map_while(look_at) {
                    found.as_ref().map(&mut *visit);
                }
            }
        }
    }
}
