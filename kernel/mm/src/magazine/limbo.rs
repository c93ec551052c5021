//! Where freed objects wait for their readers.
//!
//! ```text
//!        defer            full, or swept         a period begins          it is over
//! object ----> this CPU's --------------> next   ---------------> current ----------> the depot
//!           |  open magazine          ,-> batch                   batch
//!           '-- no magazine: loose ---'
//! ```
//!
//! One grace period runs at a time, for a whole batch. A magazine names its objects without touching
//! them, and a full one joins the depot as it is. When none can be had, the object is listed by its [`Tether`]:
//! two words that lie after the value, where no reader looks.
//!
//! Each open magazine has a lock. Its own CPU always finds that free and in its cache, and it lets
//! another CPU sweep up what an idle one has left, without waking it.

use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::grace::{self, Mark};
use super::rounds::Rack;
use super::{Magazine, Magazines};
use crate::base::list::{Linked, Links};
use crate::base::marked::{self, MarkedList};
use crate::base::sync::{Masked, SpinLock};
use crate::reclaim::ReclaimGuard;
use crate::{CacheStep, Platform};

/// One cache's deferred frees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeferredStats {
    /// The objects that are waiting now. Until they are released, they count as in use.
    pub waiting: usize,
    /// Those that have been released.
    pub released: u64,
    /// Those, waiting or released, for which there was no magazine.
    pub loose: u64,
    /// The grace periods that have begun.
    pub periods: u64,
}

/// Lists an object for which there is no magazine.
pub(crate) struct Tether(Links<Self>);

impl Linked for Tether {
    fn links(&self) -> &Links<Self> {
        &self.0
    }
}

/// Objects that wait, and are released, together.
pub(crate) enum Parcel {
    Magazine(Magazine),
    Loose(NonNull<u8>),
}

impl Parcel {
    pub(crate) fn objects(&self) -> &[NonNull<u8>] {
        match self {
            Self::Magazine(magazine) => magazine.rounds(),
            Self::Loose(object) => slice::from_ref(object),
        }
    }
}

#[derive(Default)]
struct Batch {
    magazines: Rack,
    loose: MarkedList<Tether>,
    objects: usize,
}

#[derive(Default)]
struct Queue {
    /// The batch of period `n` is number `n % 2`.
    batches: [Batch; 2],
    /// Its `waiting` is not kept up.
    stats: DeferredStats,
}

impl Queue {
    fn current(&mut self) -> &mut Batch {
        &mut self.batches[self.stats.periods as usize % 2]
    }

    fn next(&mut self) -> &mut Batch {
        &mut self.batches[1 - self.stats.periods as usize % 2]
    }
}

/// One CPU's share of a [`Limbo`].
#[repr(align(64))]
pub(crate) struct LimboCpu<P> {
    mark: Mark,
    /// The mark as the current period found it. Under the queue's lock.
    noted: AtomicUsize,
    /// It is neither empty nor full.
    open: SpinLock<Option<Magazine>, P>,
}

impl<P: Platform> LimboCpu<P> {
    pub(crate) fn new() -> Self {
        Self { mark: Mark::new(), noted: AtomicUsize::new(0), open: SpinLock::new(None) }
    }
}

pub(crate) struct Limbo<P: Platform> {
    cpus: &'static [LimboCpu<P>],
    queue: SpinLock<Queue, P>,
    /// Whether either batch holds anything. It is only a hint, to spare allocations the lock.
    has_backlog: AtomicBool,
    tether_offset: usize,
}

impl<P: Platform> Limbo<P> {
    /// For objects that have room for a [`Tether`] at `tether_offset`.
    pub(crate) fn new(cpus: &'static [LimboCpu<P>], tether_offset: usize) -> Self {
        let (queue, has_backlog) = (SpinLock::new(Queue::default()), AtomicBool::new(false));
        Self { cpus, queue, has_backlog, tether_offset }
    }

    pub(crate) fn read<R>(&self, reader: impl FnOnce() -> R) -> R {
        let masked = Masked::<P>::new();
        self.cpus[masked.cpu().index()].mark.read(reader)
    }

    fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.cpus.iter().map(|cpu| &cpu.mark)
    }

    /// Waits out a grace period of the caller's own, who is able to wait.
    pub(crate) fn wait_for_readers(&self) {
        for (noted, mark) in Mark::note(self.marks()).zip(self.marks()) {
            grace::wait_until::<P>(|| mark.has_passed(noted));
        }
    }

    /// Keeps `object` until every reader that might see it has finished.
    ///
    /// # Safety
    ///
    /// It is an object of the cache that has `layer` and this limbo, and the caller's to give.
    pub(crate) unsafe fn defer(&self, layer: &Magazines<'_, P>, object: NonNull<u8>) {
        let masked = Masked::<P>::new();
        let (mut open, address) =
            (self.cpus[masked.cpu().index()].open.lock(), object.addr().get());
        if open.is_none() {
            let step = |step| layer.trace(step);
            *open = layer.depot.fit(layer.depot.trade_for_empty(&mut None, step), step);
        }
        let Some(magazine) = &mut *open else {
            layer.trace(CacheStep::DeferLoose { object: address });
            return self.enqueue(Parcel::Loose(object));
        };
        magazine.push(object);
        layer.trace(CacheStep::Defer { object: address, rounds: magazine.rounds().len() });
        if let Some(full) = open.take_if(|magazine| !magazine.has_room()) {
            self.enqueue(Parcel::Magazine(full));
        }
    }

    fn enqueue(&self, parcel: Parcel) {
        let mut queue = self.queue.lock();
        queue.next().objects += parcel.objects().len();
        match parcel {
            Parcel::Magazine(magazine) => queue.next().magazines.push(magazine),
            Parcel::Loose(object) => {
                queue.stats.loose += 1;
                // SAFETY: `defer` was given the object, so its tether is ours until it is released.
                unsafe {
                    let tether = object.add(self.tether_offset).cast();
                    tether.write(Tether(Links::new()));
                    queue.next().loose.push(tether);
                }
            }
        }
        self.has_backlog.store(true, Relaxed);
    }

    /// Queues every CPU's open magazine. Returns the period that will cover all that is queued.
    pub(crate) fn sweep(&self) -> u64 {
        for cpu in self.cpus {
            // It stays locked until the magazine is queued, or a second sweep could miss that.
            let mut open = cpu.open.lock();
            open.take().into_iter().for_each(|magazine| self.enqueue(Parcel::Magazine(magazine)));
        }
        self.queue.lock().stats.periods + 1
    }

    #[inline]
    pub(crate) fn has_backlog(&self) -> bool {
        self.has_backlog.load(Relaxed)
    }

    /// Takes a parcel whose grace period is over, beginning a period if none is running. It gives up
    /// at a period later than `last`, or at one that a reader holds up.
    pub(crate) fn take_ripe(&self, layer: &Magazines<'_, P>, last: u64) -> Result<Parcel, Unripe> {
        let mut queue = self.queue.lock();
        if queue.current().objects == 0 && queue.next().objects > 0 {
            queue.stats.periods += 1;
            let noted = Mark::note(self.marks()).zip(self.cpus);
            noted.for_each(|(noted, cpu)| cpu.noted.store(noted, Relaxed));
            layer.trace(CacheStep::GraceBegins { objects: queue.current().objects });
        }
        if queue.current().objects == 0 || queue.stats.periods > last {
            return Err(Unripe::NothingDue);
        }
        if !self.cpus.iter().all(|cpu| cpu.mark.has_passed(cpu.noted.load(Relaxed))) {
            return Err(Unripe::BeingRead);
        }
        let batch = queue.current();
        let parcel = batch.magazines.pop().map(Parcel::Magazine);
        let parcel = parcel.or_else(|| batch.loose.pop().map(|it| Parcel::Loose(self.tied_to(it))));
        let parcel = parcel.expect("a batch counts its objects");
        let objects = parcel.objects().len();
        batch.objects -= objects;
        queue.stats.released += objects as u64;
        self.has_backlog.store(queue.batches.iter().any(|batch| batch.objects > 0), Relaxed);
        let member = |it: &NonNull<u8>| CacheStep::Member { object: it.addr().get() };
        layer.trace_details(parcel.objects().iter().map(member));
        layer.trace(CacheStep::GraceOver { objects });
        Ok(parcel)
    }

    fn tied_to(&self, tether: NonNull<Tether>) -> NonNull<u8> {
        // SAFETY: the tether is that far into its object.
        unsafe { tether.cast::<u8>().sub(self.tether_offset) }
    }

    pub(crate) fn stats(&self) -> DeferredStats {
        let open = |cpu: &LimboCpu<P>| cpu.open.lock().as_ref().map_or(0, |it| it.rounds().len());
        let (open, queue) = (self.cpus.iter().map(open).sum::<usize>(), self.queue.lock());
        let queued: usize = queue.batches.iter().map(|batch| batch.objects).sum();
        DeferredStats { waiting: open + queued, ..queue.stats }
    }

    /// Shows `visit` the objects of each parcel, with a lock held. Returns how many were magazines.
    pub(crate) fn inspect(
        &self,
        _: &ReclaimGuard<'_>,
        visit: &mut dyn FnMut(&[NonNull<u8>]),
    ) -> usize {
        let show = |cpu: &LimboCpu<P>| cpu.open.lock().as_ref().map(|it| visit(it.rounds()));
        let mut magazines = self.cpus.iter().filter_map(show).count();
        for batch in [0, 1] {
            // SAFETY: the walk holds the lock during each visit.
            let show = |_: &_, node| unsafe { Rack::show(node, |it| visit(it.rounds())) };
            let queue = &self.queue;
            magazines +=
                marked::walk(queue, move |it| &mut it.batches[batch].magazines.0, show).count();
            let show = |_: &_, tether| visit(&[self.tied_to(tether)]);
            marked::walk(queue, move |it| &mut it.batches[batch].loose, show).for_each(drop);
        }
        magazines
    }
}

impl<P: Platform> Magazines<'_, P> {
    /// Leaves `magazine` at the depot, if it is full and there is room. Otherwise it comes back.
    pub(crate) fn restock(&self, magazine: Magazine) -> Option<Magazine> {
        if magazine.has_room() {
            return Some(magazine);
        }
        let mut full = Some(magazine);
        let empty = self.depot.trade_for_empty(&mut full, |step| self.trace(step));
        empty.into_iter().for_each(|empty| self.depot.keep_empty(empty));
        full
    }
}

/// Why no parcel can be released.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unripe {
    NothingDue,
    BeingRead,
}
