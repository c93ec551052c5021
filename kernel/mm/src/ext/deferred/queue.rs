//! Where freed objects wait for their readers.
//!
//! ```text
//!        defer             it is full           a period begins           it is over
//! object ----> this CPU's ------------> next   ----------------> current ------------> released
//!           |  open magazine        ,-> period's                 period's
//!           '-- no magazine: by ----'   list                     list
//!               its RcuHead
//! ```
//!
//! One grace period runs at a time, for everything on its list. A magazine lists objects without
//! writing to them, and a full one can join the depot as it is. If no magazine can be allocated,
//! the object is listed by its [`RcuHead`], which lies after the value, where no reader looks.
//!
//! Each open magazine has a lock, so that another CPU can queue an idle CPU's magazine without
//! waking that CPU. The magazine's own CPU nearly always finds that lock free and in its cache.

use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::grace::{self, ReaderCount};
use crate::base::list::{Linked, Links};
use crate::base::marked::{self, MarkedList};
use crate::base::sync::{Masked, SpinLock};
use crate::cache::CacheRef;
use crate::magazine::{Magazine, MagazineList, rounds_of};
use crate::reclaim::ReclaimGuard;
use crate::{CacheStep, Platform};

/// One cache's deferred frees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeferredStats {
    /// The objects that are waiting now. Until they are released, they count as in use.
    pub waiting: usize,
    /// The objects that have been released.
    pub released: u64,
    /// The objects, waiting or released, for which there was no magazine.
    pub loose: u64,
    /// The grace periods that have begun.
    pub periods: u64,
}

/// The links that list an object for which there is no magazine.
pub(super) struct RcuHead(Links<Self>);

impl Linked for RcuHead {
    fn links(&self) -> &Links<Self> {
        &self.0
    }
}

/// Objects that wait together and are released together.
pub(super) enum Batch {
    Magazine(Magazine),
    Single(NonNull<u8>),
}

impl Batch {
    pub(super) fn objects(&self) -> &[NonNull<u8>] {
        match self {
            Self::Magazine(magazine) => magazine.rounds(),
            Self::Single(object) => slice::from_ref(object),
        }
    }
}

/// Why no batch can be released.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum NotReady {
    NothingQueued,
    WaitingForReaders,
}

/// The batches that wait for one grace period.
#[derive(Default)]
struct PeriodList {
    magazines: MagazineList,
    singles: MarkedList<RcuHead>,
    /// The address of the object that was added last, until the period begins.
    last: Option<usize>,
    objects: usize,
}

#[derive(Default)]
struct Periods {
    /// The list of period `n` is at index `n % 2`.
    lists: [PeriodList; 2],
    /// The field `waiting` is not maintained here.
    stats: DeferredStats,
}

impl Periods {
    fn current(&mut self) -> &mut PeriodList {
        &mut self.lists[self.stats.periods as usize % 2]
    }

    fn next(&mut self) -> &mut PeriodList {
        &mut self.lists[1 - self.stats.periods as usize % 2]
    }
}

/// One CPU's part of a [`DeferredQueue`].
#[repr(align(64))]
pub(super) struct DeferredCpu<P> {
    readers: ReaderCount,
    /// The value of `readers` when the current period began. The queue's lock protects it.
    snapshot: AtomicUsize,
    /// The magazine that this CPU's deferred frees go into. It is neither empty nor full.
    open: SpinLock<Option<Magazine>, P>,
}

impl<P: Platform> DeferredCpu<P> {
    pub(super) fn new() -> Self {
        Self {
            readers: ReaderCount::new(),
            snapshot: AtomicUsize::new(0),
            open: SpinLock::new(None),
        }
    }
}

/// The objects of one cache that have been freed but not yet released.
#[repr(align(64))]
pub(super) struct DeferredQueue<P: Platform> {
    cpus: &'static [DeferredCpu<P>],
    periods: SpinLock<Periods, P>,
    /// Whether either list holds anything. It is only a hint, which spares allocations the lock.
    has_backlog: AtomicBool,
    /// Where in an object its [`RcuHead`] is.
    head_offset: usize,
    /// Drops the value in an object, if its type needs that.
    pub(super) drop_value: Option<unsafe fn(NonNull<u8>)>,
}

impl<P: Platform> DeferredQueue<P> {
    pub(super) fn new(
        cpus: &'static [DeferredCpu<P>],
        head_offset: usize,
        drop_value: Option<unsafe fn(NonNull<u8>)>,
    ) -> Self {
        let (periods, has_backlog) = (SpinLock::new(Periods::default()), AtomicBool::new(false));
        Self { cpus, periods, has_backlog, head_offset, drop_value }
    }

    /// Runs `reader` in a read section.
    pub(super) fn read<R>(&self, reader: impl FnOnce() -> R) -> R {
        let masked = Masked::<P>::new();
        self.cpus[masked.cpu().index()].readers.read(reader)
    }

    fn readers(&self) -> impl Iterator<Item = &ReaderCount> {
        self.cpus.iter().map(|cpu| &cpu.readers)
    }

    /// Whether the caller may wait for the open read sections to end. With one CPU, an open section
    /// is the caller's own or one that it has interrupted, whatever the platform says about waiting.
    pub(super) fn can_wait_for_readers(&self) -> bool {
        P::can_wait() && !matches!(self.cpus, [only] if only.readers.has_readers())
    }

    /// Waits for the read sections that are open now. The caller [may do so](Self::can_wait_for_readers).
    pub(super) fn wait_for_readers(&self) {
        for (snapshot, readers) in ReaderCount::snapshot(self.readers()).zip(self.readers()) {
            grace::wait_until::<P>(|| readers.has_passed(snapshot));
        }
    }

    /// Keeps `object` until every reader that might see it has finished. Returns false, having
    /// done nothing, if it is the object that this CPU deferred last.
    ///
    /// # Safety
    ///
    /// It is an object of `cache`, which has this queue, and is the caller's to give.
    pub(super) unsafe fn defer(&self, cache: CacheRef<'_, P>, object: NonNull<u8>) -> bool {
        let masked = Masked::<P>::new();
        let (mut open, address) =
            (self.cpus[masked.cpu().index()].open.lock(), object.addr().get());
        let top = rounds_of(&open).last().map(|top| top.addr().get());
        if top.or_else(|| self.periods.lock().next().last) == Some(address) {
            return false;
        }
        if open.is_none() {
            let (depot, pool) = (cache.depot(cache.pages().local_node()), &cache.own_pool);
            *open = depot.get_empty(depot.exchange_for_empty(&mut None, pool), pool);
        }
        if let Some(magazine) = &mut *open {
            magazine.push(object);
            cache.trace(CacheStep::Defer { object: address, rounds: magazine.rounds().len() });
            open.take_if(|it| !it.has_room())
                .into_iter()
                .for_each(|it| self.enqueue(Batch::Magazine(it)));
        } else {
            cache.trace(CacheStep::DeferLoose { object: address });
            self.enqueue(Batch::Single(object));
        }
        true
    }

    fn enqueue(&self, batch: Batch) {
        let mut periods = self.periods.lock();
        periods.next().objects += batch.objects().len();
        periods.next().last = batch.objects().last().map(|object| object.addr().get());
        match batch {
            Batch::Magazine(magazine) => periods.next().magazines.push(magazine),
            Batch::Single(object) => {
                periods.stats.loose += 1;
                // SAFETY: `defer` was given the object, so its head is ours until it is released.
                unsafe {
                    let head = object.add(self.head_offset).cast();
                    head.write(RcuHead(Links::new()));
                    periods.next().singles.push(head);
                }
            }
        }
        self.has_backlog.store(true, Relaxed);
    }

    /// Queues every CPU's open magazine. Returns the period that will cover all that is queued.
    pub(super) fn queue_open_magazines(&self) -> u64 {
        for cpu in self.cpus {
            // It stays locked until the magazine is queued. Otherwise a second caller could find
            // the magazine in neither place, and return too early a period.
            let mut open = cpu.open.lock();
            open.take().into_iter().for_each(|magazine| self.enqueue(Batch::Magazine(magazine)));
        }
        self.periods.lock().stats.periods + 1
    }

    #[inline]
    pub(super) fn has_backlog(&self) -> bool {
        self.has_backlog.load(Relaxed)
    }

    /// Takes a batch whose grace period is over, and begins a period if none is running. Batches of
    /// periods after `last_period` are left.
    pub(super) fn take_ready(
        &self,
        cache: CacheRef<'_, P>,
        last_period: u64,
    ) -> Result<Batch, NotReady> {
        let mut periods = self.periods.lock();
        if periods.current().objects == 0 && periods.next().objects > 0 {
            periods.stats.periods += 1;
            periods.current().last = None;
            let snapshots = ReaderCount::snapshot(self.readers()).zip(self.cpus);
            snapshots.for_each(|(snapshot, cpu)| cpu.snapshot.store(snapshot, Relaxed));
            cache.trace(CacheStep::GraceBegins { objects: periods.current().objects });
        }
        if periods.current().objects == 0 || periods.stats.periods > last_period {
            return Err(NotReady::NothingQueued);
        }
        if !self.cpus.iter().all(|cpu| cpu.readers.has_passed(cpu.snapshot.load(Relaxed))) {
            return Err(NotReady::WaitingForReaders);
        }
        let list = periods.current();
        let batch = list.magazines.pop().map(Batch::Magazine);
        let batch =
            batch.or_else(|| list.singles.pop().map(|it| Batch::Single(self.object_of(it))));
        let batch = batch.expect("a period's list counts its objects");
        let objects = batch.objects().len();
        list.objects -= objects;
        periods.stats.released += objects as u64;
        self.has_backlog.store(periods.lists.iter().any(|list| list.objects > 0), Relaxed);
        cache.own_pool.trace_members(batch.objects());
        cache.trace(CacheStep::GraceOver { objects });
        Ok(batch)
    }

    fn object_of(&self, head: NonNull<RcuHead>) -> NonNull<u8> {
        // SAFETY: the head is that far into its object.
        unsafe { head.cast::<u8>().sub(self.head_offset) }
    }

    pub(super) fn stats(&self) -> DeferredStats {
        let open: usize = self.cpus.iter().map(|cpu| rounds_of(&cpu.open.lock()).len()).sum();
        let periods = self.periods.lock();
        let queued: usize = periods.lists.iter().map(|list| list.objects).sum();
        DeferredStats { waiting: open + queued, ..periods.stats }
    }

    /// Calls `visit` with the objects of each batch, under a lock. Returns how many were magazines.
    pub(super) fn for_each_batch(
        &self,
        _: &ReclaimGuard<'_>,
        visit: &mut dyn FnMut(&[NonNull<u8>]),
    ) -> usize {
        let open = |cpu: &DeferredCpu<P>| cpu.open.lock().as_ref().map(|it| visit(it.rounds()));
        let (mut magazines, lock) = (self.cpus.iter().filter_map(open).count(), &self.periods);
        for list in [0, 1] {
            // SAFETY: the walk holds the lock during each visit.
            let magazine =
                |_: &_, header| unsafe { MagazineList::visit(header, |it| visit(it.rounds())) };
            magazines +=
                marked::walk(lock, move |it| &mut it.lists[list].magazines.0, magazine).count();
            let single = |_: &_, head| visit(&[self.object_of(head)]);
            marked::walk(lock, move |it| &mut it.lists[list].singles, single).for_each(drop);
        }
        magazines
    }
}
