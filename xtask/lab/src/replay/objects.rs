//! A trace's object events, on caches and the heap.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ptr::NonNull;

use anyhow::{Context, Result, anyhow, ensure};
use quarry_mm::cache::{CacheSpec, CpuStats, MAX_OBJECT_BYTES, RawCache};
use quarry_mm::heap::Heap;
use quarry_mm::hosted::Hosted;
use quarry_mm::{AllocFlags, CpuId, PAGE_BYTES, Usage};

use super::contents::Stamped;
use super::ledger::Ledger;
use super::tally::Oddity;
use super::{cache_name, frames_at_rest, frames_in_use};
use crate::trace::CacheId;

/// Linux has a few hundred, and the ledger walks them all at each new peak.
const MAX_CACHES: usize = 1000;

/// The ledger is drawn up again once the peak has risen by one part in this many.
const LEDGER_STEP: u64 = 1024;

#[derive(Default)]
pub(super) struct Figures {
    pub(super) allocs: u64,
    pub(super) frees_on_another_cpu: u64,
    pub(super) caches: usize,
    pub(super) peak_live_bytes: u64,
    pub(super) peak_held_bytes: u64,
    /// Which layer served the allocations that went to a cache.
    pub(super) served: CpuStats,
    /// The allocations that the heap served without a cache.
    pub(super) large: u64,
    /// The allocations after which more frames were held.
    pub(super) took_frames: u64,
    pub(super) at_peak: Ledger,
    pub(super) leaked_frames: usize,
}

struct Object {
    contents: Stamped,
    cpu: CpuId,
    home: Home,
}

#[derive(Clone, Copy)]
enum Home {
    /// An index into `caches`.
    Cache(usize),
    /// The heap, with the size of its class if it has one.
    Heap(Option<usize>),
}

pub(super) struct Objects {
    heap: &'static Heap<Hosted>,
    caches: Vec<RawCache<Hosted>>,
    cache_index: HashMap<CacheId, usize>,
    names: HashSet<String>,
    /// By Linux's address.
    live: BTreeMap<u64, Object>,
    live_bytes: u64,
    /// The bytes asked of the heap, by size class.
    heap_bytes: HashMap<Option<usize>, u64>,
    frames_at_start: usize,
    figures: Figures,
}

impl Objects {
    pub(super) fn new(heap: &'static Heap<Hosted>) -> Result<Self> {
        Ok(Self {
            heap,
            caches: Vec::new(),
            cache_index: HashMap::new(),
            names: heap.caches().stats().map(|cache| cache.name.to_string()).collect(),
            live: BTreeMap::new(),
            live_bytes: 0,
            heap_bytes: HashMap::new(),
            frames_at_start: frames_at_rest(heap)?,
            figures: Figures::default(),
        })
    }

    pub(super) fn alloc(
        &mut self,
        key: u64,
        cpu: CpuId,
        bytes: usize,
        cache: Option<CacheId>,
        flags: AllocFlags,
    ) -> Result<Option<Oddity>> {
        self.figures.allocs += 1;
        if bytes == 0 {
            return Ok(Some(Oddity::ZeroSize));
        }
        let reused = self.live.remove(&key).map(|old| self.release(old)).transpose()?;
        let frames_before = frames_in_use(self.heap.pages());
        let cache = cache
            .filter(|_| bytes <= MAX_OBJECT_BYTES)
            .map(|cache| self.cache_for(cache))
            .transpose()?;
        let allocated = cache
            .map_or_else(|| self.heap.alloc(bytes, flags), |cache| self.caches[cache].alloc(flags));
        let Ok(start) = allocated else { return Ok(Some(Oddity::Refused)) };

        // SAFETY: the object is new and that long, and is freed only once its contents are
        // verified.
        let contents = unsafe { Stamped::new(start, bytes, flags, self.figures.allocs) }?;
        let home = cache.map_or_else(|| Home::Heap(self.class_of(start)), Home::Cache);
        if let Home::Heap(class) = home {
            *self.heap_bytes.entry(class).or_default() += bytes as u64;
            self.figures.large += u64::from(class.is_none());
        }
        self.live.insert(key, Object { contents, cpu, home });
        self.live_bytes += bytes as u64;
        self.figures.took_frames += u64::from(self.note_peaks() > frames_before);
        Ok(reused.map(|()| Oddity::ReusedAddress))
    }

    pub(super) fn free(&mut self, key: u64, cpu: CpuId) -> Result<Option<Oddity>> {
        let Some(object) = self.live.remove(&key) else {
            return Ok(Some(if key == 0 { Oddity::NullFree } else { Oddity::UnmatchedFree }));
        };
        self.figures.frees_on_another_cpu += u64::from(object.cpu != cpu);
        self.release(object)?;
        // Even a free can take a frame, for a new magazine.
        self.note_peaks();
        Ok(None)
    }

    /// Audits the heap as the trace left it, then empties it and audits again.
    pub(super) fn finish(mut self) -> Result<Figures> {
        let audit = self.heap.audit().context("the audit failed")?;
        let in_slabs = |object: &&Object| !matches!(object.home, Home::Heap(None));
        let expected = self.live.values().filter(in_slabs).count();
        ensure!(
            audit.objects.live == expected,
            "the audit found {} live objects, not {expected}",
            audit.objects.live
        );
        self.figures.served = self.heap.caches().stats().map(|cache| cache.cpus).sum();
        self.figures.caches = self.caches.len();

        std::mem::take(&mut self.live).into_values().try_for_each(|object| self.release(object))?;
        self.caches
            .into_iter()
            .try_for_each(|cache| cache.destroy().map_err(|error| anyhow!("{error}")))?;
        Ok(Figures {
            leaked_frames: frames_at_rest(self.heap)?.saturating_sub(self.frames_at_start),
            ..self.figures
        })
    }

    /// The size of the class that the heap's live allocation at `start` is in, if it is in one.
    fn class_of(&self, start: NonNull<u8>) -> Option<usize> {
        let pages = self.heap.pages();
        let extent = pages.extent_at(pages.frame_of(start.as_ptr())?)?;
        // SAFETY: it is the heap's, and live.
        (extent.usage == Usage::Slab).then(|| unsafe { self.heap.usable_size(start) })
    }

    fn cache_for(&mut self, id: CacheId) -> Result<usize> {
        if let Some(&index) = self.cache_index.get(&id) {
            return Ok(index);
        }
        let index = self.caches.len();
        ensure!(index < MAX_CACHES, "the trace has more than {MAX_CACHES} caches");
        let given = id.name.as_deref().map(cache_name).filter(|name| !name.is_empty());
        let mut name = given.unwrap_or_else(|| format!("size-{}", id.object_bytes));
        if !self.names.insert(name.clone()) {
            name = format!("{name}#{index}");
        }
        self.caches.push(self.heap.caches().create(CacheSpec::new(
            &name,
            id.object_bytes,
            id.align_bytes,
        ))?);
        self.cache_index.insert(id, index);
        Ok(index)
    }

    fn release(&mut self, object: Object) -> Result<()> {
        let bytes = object.contents.bytes() as u64;
        let start = object.contents.verify()?;
        self.live_bytes -= bytes;
        match object.home {
            // SAFETY: the object came from this cache, and is consumed.
            Home::Cache(index) => unsafe { self.caches[index].free(start) },
            Home::Heap(class) => {
                *self.heap_bytes.entry(class).or_default() -= bytes;
                // SAFETY: the object came from the heap, and is consumed.
                unsafe { self.heap.free(start) }
            }
        }
        Ok(())
    }

    /// Returns the frames held.
    fn note_peaks(&mut self) -> usize {
        let (frames, figures) = (frames_in_use(self.heap.pages()), &mut self.figures);
        let held_bytes = (frames * PAGE_BYTES) as u64;
        figures.peak_live_bytes = figures.peak_live_bytes.max(self.live_bytes);
        figures.peak_held_bytes = figures.peak_held_bytes.max(held_bytes);
        if held_bytes > figures.at_peak.held_bytes + figures.at_peak.held_bytes / LEDGER_STEP {
            figures.at_peak = Ledger::new(self.heap, held_bytes, &self.heap_bytes);
        }
        frames
    }
}
