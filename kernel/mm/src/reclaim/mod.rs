//! Reclaim: the registered shrinkers, the lock that they run under, and the retry policy.
//!
//! # The problem
//!
//! The layers above the page allocator keep free memory for reuse, and a kernel keeps caches that it
//! could rebuild. When pages run short, both must give memory back. But imports point down only, so the
//! page allocator cannot name them. Each registers a [`Shrinker`] here instead.
//!
//! ```text
//!  a request that can wait finds no frame
//!       |
//!       v
//!  Reclaimer    kind of shrinker   frees                        runs under         may be called
//!   1 --------> builtin            idle magazines, slabs, ...   reclaim lock       in any context
//!   2 --------> kernel             what must be rebuilt         reclaim lock       by a task that can wait
//!   2 --------> file system        the same, under its locks    file system lock   the same, unless NO_FS
//! ```
//!
//! Idle memory costs nothing to free, so the builtin shrinkers are called first and free all of it. The
//! kernel's shrinkers are then called one at a time, each for no more than is needed, until the request
//! succeeds or the [`RetryPolicy`] gives up. That loop is `reclaim_and_retry`, in `page/alloc.rs`.
//! Reclaim that the kernel asks for, by `balance` or `reclaim`, makes one pass in the opposite
//! order, so that the builtin shrinkers also release what the kernel's have just freed.
//!
//! # Locks
//!
//! The *reclaim lock* leaves interrupts on, so its holder may be preempted and may make cross-CPU calls.
//! Audits, compaction and the destruction of a cache take it too, because they visit the same lists.
//! It knows its holder, so a request made by a shrinker fails instead of deadlocking.
//!
//! A request that cannot wait calls only the builtin shrinkers, with interrupts masked. It may hold any
//! of the kernel's spin locks, so they then make no cross-CPU call, run no destructor and do not call the
//! `Mapper`. It spins for the reclaim lock only if the holder is another such request or a step of
//! trimming, which finishes without help. Any other holder may be waiting for this very CPU, or for a
//! lock that the caller holds.
//!
//! A file system's shrinker may wait for a lock whose holder is itself waiting for the reclaim lock, in a
//! `NO_FS` request. So it runs under a lock of its own.
//!
//! # Rejected: reclaim on several CPUs at once
//!
//! Linux lets every task run every shrinker at once. Each shrinker then needs its own protection against
//! itself and against the destruction of its cache. One lock is simpler, and a task that has waited for it
//! usually finds that the previous holder has freed enough for both.

mod retry;
mod shrinker;

use core::fmt;
use core::mem::ManuallyDrop;

pub(crate) use retry::RetryPolicy;
pub use shrinker::{Demand, Pressure, Remainder, Shrinker};

use crate::base::sync::{SpinLock, TaskLock, TaskLocked};
use crate::{AllocFlags, CannotWait, Platform};

/// How many shrinkers can be registered at once. A full [`Heap`](crate::heap::Heap) uses three, one
/// more if it has vmalloc, and one more once any cache has a mover.
pub const MAX_SHRINKERS: usize = 32;

/// Identifies a registered shrinker. Dropping it leaves the shrinker registered.
// The shrinker's address would not identify it, since values with no fields can share an address.
#[derive(Debug)]
pub struct ShrinkerId(u64);

/// [`MAX_SHRINKERS`] are registered already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TooManyShrinkers;

impl fmt::Display for TooManyShrinkers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{MAX_SHRINKERS} shrinkers are registered already")
    }
}

impl core::error::Error for TooManyShrinkers {}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Builtin,
    Kernel,
    FileSystem,
}

/// A registered shrinker.
#[derive(Clone, Copy)]
pub(crate) struct Registration {
    id: u64,
    kind: Kind,
    shrinker: &'static dyn Shrinker,
}

/// The shrinkers, oldest first. The first `len` entries are set.
#[derive(Default)]
struct Registrations {
    entries: [Option<Registration>; MAX_SHRINKERS],
    len: usize,
}

impl Registrations {
    fn iter(&self) -> impl DoubleEndedIterator<Item = Registration> {
        self.entries.iter().take(self.len).filter_map(|&entry| entry)
    }
}

/// Proof that the reclaim lock is held. No cache is destroyed while someone else holds one.
pub(crate) struct ReclaimGuard<'a> {
    _locked: TaskLocked<'a>,
}

/// The shrinkers of one page allocator, and the locks that they run under.
pub(crate) struct Reclaimer<P: Platform> {
    registrations: SpinLock<Registrations, P>,
    reclaim_lock: TaskLock<P>,
    file_system_lock: TaskLock<P>,
    /// Held while vmalloc purges freed areas, which happens both inside and outside reclaim. It is here
    /// so that [`is_locked_by`](Self::is_locked_by) covers every lock that leaves interrupts on.
    pub(crate) purge_lock: TaskLock<P>,
}

impl<P: Platform> Reclaimer<P> {
    pub(crate) fn new() -> Self {
        Self {
            registrations: SpinLock::new(Registrations::default()),
            reclaim_lock: TaskLock::new(),
            file_system_lock: TaskLock::new(),
            purge_lock: TaskLock::new(),
        }
    }

    /// Waits for the reclaim lock. Fails if the caller cannot wait, or holds the lock already.
    pub(crate) fn lock(&self) -> Result<ReclaimGuard<'_>, CannotWait> {
        self.reclaim_lock.lock().map(|_locked| ReclaimGuard { _locked })
    }

    /// Takes the reclaim lock for a holder that only reads, such as an audit. With one CPU there is no other
    /// CPU to wait for, so this also works with interrupts off. The holder uses [`on_reachable_cpus`].
    pub(crate) fn lock_to_inspect(&self) -> Result<ReclaimGuard<'_>, CannotWait> {
        if P::cpu_count() == 1 && !P::can_wait() {
            return self.try_lock().ok_or(CannotWait);
        }
        self.lock()
    }

    /// Takes the reclaim lock if it is free. It works in any context, and never waits.
    pub(crate) fn try_lock(&self) -> Option<ReclaimGuard<'_>> {
        self.reclaim_lock.try_lock().map(|_locked| ReclaimGuard { _locked })
    }

    /// Takes the reclaim lock for a caller that has masked interrupts. It spins only while the holder is
    /// on another CPU and has also used this call.
    pub(crate) fn lock_masked(&self) -> Result<ReclaimGuard<'_>, CannotWait> {
        self.reclaim_lock.lock_masked().map(|_locked| ReclaimGuard { _locked })
    }

    /// As [`lock_masked`](Self::lock_masked), but it fails at once if the lock is held.
    pub(crate) fn try_lock_masked(&self) -> Option<ReclaimGuard<'_>> {
        self.reclaim_lock.try_lock_masked().map(|_locked| ReclaimGuard { _locked })
    }

    /// Whether a builtin shrinker may wait and run the kernel's code. The platform alone cannot say: on the
    /// default `SingleCpu` every caller can wait, even one whose request is `ATOMIC`.
    pub(crate) fn holder_can_wait(&self) -> bool {
        P::can_wait() && !self.reclaim_lock.is_held_masked()
    }

    /// A guard for the reclaim lock that was taken on a shrinker's behalf.
    ///
    /// # Safety
    ///
    /// The caller is a shrinker that this reclaimer has called, and is not a file system's. It does not
    /// use the guard after it returns.
    pub(crate) unsafe fn assume_locked(&self) -> ManuallyDrop<ReclaimGuard<'_>> {
        ManuallyDrop::new(ReclaimGuard { _locked: self.reclaim_lock.as_locked() })
    }

    /// Whether `task` holds any of the locks that leave interrupts on.
    pub(crate) fn is_locked_by(&self, task: u64) -> bool {
        self.is_reclaiming(task) || self.purge_lock.is_held_by(task)
    }

    /// Whether the running task may call the kernel's shrinkers: it can wait, and is not inside one.
    pub(crate) fn can_reclaim(&self) -> bool {
        P::can_wait() && !self.is_reclaiming(P::task())
    }

    fn is_reclaiming(&self, task: u64) -> bool {
        self.reclaim_lock.is_held_by(task) || self.file_system_lock.is_held_by(task)
    }

    /// Registers one of the kernel's shrinkers.
    pub(crate) fn register(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerId, TooManyShrinkers> {
        self.insert(
            if shrinker.is_file_system() { Kind::FileSystem } else { Kind::Kernel },
            shrinker,
        )
    }

    /// Registers `shrinker` among the kernel's, unless it is there already. Two concurrent callers may
    /// both add it.
    #[cfg(feature = "moving")]
    pub(crate) fn register_once(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<(), TooManyShrinkers> {
        let mut registered = self.kernel_shrinkers(AllocFlags::KERNEL);
        if registered.any(|other| core::ptr::addr_eq(other.shrinker, shrinker)) {
            return Ok(());
        }
        self.register(shrinker).map(drop)
    }

    /// Registers the shrinker of one of the allocators' own layers. It is called with the reclaim lock
    /// held, and possibly with interrupts masked. It frees all that the pressure allows.
    pub(crate) fn register_builtin(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<(), TooManyShrinkers> {
        self.insert(Kind::Builtin, shrinker).map(drop)
    }

    fn insert(
        &self,
        kind: Kind,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerId, TooManyShrinkers> {
        let table = &mut *self.registrations.lock();
        let id = table.iter().next_back().map_or(0, |newest| newest.id + 1);
        let unused = table.entries.get_mut(table.len).ok_or(TooManyShrinkers)?;
        *unused = Some(Registration { id, kind, shrinker });
        table.len += 1;
        Ok(ShrinkerId(id))
    }

    /// Removes a shrinker. A round of reclaim that has already begun may still call it.
    pub(crate) fn unregister(&self, ShrinkerId(id): ShrinkerId) {
        let mut table = self.registrations.lock();
        let found = table.iter().position(|entry| entry.id == id);
        if let Some(index) = found {
            table.entries.copy_within(index + 1.., index);
            table.len -= 1;
        }
    }

    /// Has every builtin shrinker free its idle memory.
    pub(crate) fn shrink_builtin(&self, pressure: Pressure, _: &mut ReclaimGuard<'_>) {
        for entry in self.newest_first().filter(|entry| entry.kind == Kind::Builtin) {
            entry.shrinker.shrink(Demand::everything(pressure));
        }
    }

    /// The kernel's shrinkers that a request with `flags` may call.
    pub(crate) fn kernel_shrinkers(&self, flags: AllocFlags) -> impl Iterator<Item = Registration> {
        self.newest_first().filter(move |entry| match entry.kind {
            Kind::Builtin => false,
            Kind::Kernel => true,
            Kind::FileSystem => !flags.contains(AllocFlags::NO_FS) && !P::in_file_system(),
        })
    }

    /// Calls one of the kernel's shrinkers, under the lock for its kind.
    pub(crate) fn call(
        &self,
        entry: Registration,
        demand: Demand,
    ) -> Result<Remainder, CannotWait> {
        let _locked = match entry.kind {
            Kind::FileSystem => self.file_system_lock.lock()?,
            Kind::Builtin | Kind::Kernel => self.reclaim_lock.lock()?,
        };
        Ok(entry.shrinker.shrink(demand))
    }

    /// Every shrinker, newest first. A layer registers after the layers below it, so what it frees into them
    /// is passed further down in the same round. No lock is held between items.
    fn newest_first(&self) -> impl Iterator<Item = Registration> {
        let older_than = |id: u64| self.registrations.lock().iter().rfind(|entry| entry.id < id);
        let mut previous_id = u64::MAX;
        core::iter::from_fn(move || older_than(previous_id).inspect(|entry| previous_id = entry.id))
    }
}

/// Runs `work` on every CPU if the caller can wait, and otherwise on this CPU alone.
pub(crate) fn on_reachable_cpus<P: Platform>(work: &(dyn Fn() + Sync)) {
    if P::can_wait() { P::on_each_cpu(work) } else { work() }
}
