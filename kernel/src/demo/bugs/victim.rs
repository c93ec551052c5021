//! The cache in which a mistake is made.

use core::ptr::NonNull;

use quarry_mm::AllocFlags;
use quarry_mm::cache::debug::DebugFlags;
use quarry_mm::cache::{CacheId, CacheSpec, CacheStats, RawCache};

use super::{no_memory, too_tight};
use crate::base::{cpu, irq};
use crate::demo::Error;
use crate::memory::{HEAP, Kernel, caches};
use crate::println;

/// The size of every victim's objects, and the size class that has it.
pub const OBJECT_BYTES: usize = 64;
const SIZE_CLASS: &str = "kmalloc-64";

pub struct Victim {
    /// A cache made for one mistake, and destroyed after it. `None` stands for the size class.
    scratch: Option<RawCache<Kernel>>,
    id: CacheId,
}

impl Victim {
    /// kmalloc's own size class, if the command line gave it the `needed` checks, or else a scratch
    /// cache. Checks change the layout of a cache's slabs, so they cannot be added later.
    pub fn with_checks(needed: DebugFlags) -> Result<Self, Error> {
        let guarded = |flags: DebugFlags| flags.contains(DebugFlags::GUARD_PAGES);
        let suits = |class: &CacheStats| {
            !class.debug.is_empty()
                && class.debug.contains(needed)
                && guarded(class.debug) == guarded(needed)
        };
        if let Some(class) = caches().find(SIZE_CLASS).filter(suits) {
            return Ok(Self { scratch: None, id: class.id });
        }
        let flags = if guarded(needed) { needed } else { DebugFlags::STANDARD };
        println!("using a scratch cache; boot with slab_debug={flags},kmalloc-* to use kmalloc");
        Self::scratch("victim", flags)
    }

    /// A cache that nobody else uses, with just these checks.
    pub fn scratch(name: &str, flags: DebugFlags) -> Result<Self, Error> {
        let spec = CacheSpec::new(name, OBJECT_BYTES, 8).never_merge().debug_exactly(flags);
        let cache = caches().create(spec).map_err(|error| no_memory(error.into()))?;
        Ok(Self { id: cache.stats().id, scratch: Some(cache) })
    }

    #[track_caller]
    pub fn alloc(&self, bytes: usize) -> Result<NonNull<u8>, Error> {
        self.alloc_with(bytes, AllocFlags::KERNEL)
    }

    #[track_caller]
    pub fn alloc_with(&self, bytes: usize, flags: AllocFlags) -> Result<NonNull<u8>, Error> {
        match &self.scratch {
            Some(cache) => cache.alloc_part(bytes, flags),
            None => HEAP.alloc(bytes, flags),
        }
        .map_err(no_memory)
    }

    /// # Safety
    /// `object` is the caller's to free, or else this cache's checks are sure to refuse it.
    #[track_caller]
    pub unsafe fn free(&self, object: NonNull<u8>) {
        match &self.scratch {
            // SAFETY: by the contract.
            Some(cache) => unsafe { cache.free(object) },
            // SAFETY: as above.
            None => unsafe { HEAP.free(object) },
        }
    }

    /// Runs `body` with interrupts masked and room in this CPU's magazine. An object that it
    /// allocates and frees stays there, out of everybody else's reach, and is the next one out.
    pub fn undisturbed(&self, body: impl FnOnce() -> Result<(), Error>) -> Result<(), Error> {
        let _masked = irq::Masked::new();
        let loaded = || caches().cpu_stats(self.id, cpu::id()).map_or(0, |stats| stats.loaded);
        let trial = self.alloc(OBJECT_BYTES)?;
        // SAFETY: it is ours.
        unsafe { self.free(trial) };
        if loaded() == 0 { Err(too_tight()) } else { body() }
    }

    /// Empties a scratch cache's magazines into its slabs.
    pub fn shrink(&self) {
        self.scratch.iter().for_each(RawCache::shrink);
    }
}

impl Drop for Victim {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.scratch.take().map(RawCache::destroy) {
            log::warn!("{error}");
        }
    }
}
