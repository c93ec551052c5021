//! Where the held bytes are at one moment.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use quarry_mm::heap::Heap;
use quarry_mm::hosted::Hosted;

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) held_bytes: u64,
    live_bytes: u64,
    rounding_bytes: u64,
    magazine_bytes: u64,
    slack_bytes: u64,
    /// Most wasteful first.
    pub(super) pools: Vec<Pool>,
}

/// A set of slabs, and the caches that were merged to share it.
#[derive(Default)]
pub(super) struct Pool {
    /// Those that have been used.
    pub(super) caches: Vec<String>,
    pub(super) held_bytes: u64,
    pub(super) live_bytes: u64,
}

impl Pool {
    pub(super) fn waste_bytes(&self) -> u64 {
        self.held_bytes - self.live_bytes
    }
}

impl Ledger {
    /// `heap_bytes` has the bytes asked of the heap, by size class.
    pub(super) fn new(
        heap: &Heap<Hosted>,
        held_bytes: u64,
        heap_bytes: &HashMap<Option<usize>, u64>,
    ) -> Self {
        let (mut ledger, mut pools) =
            (Self { held_bytes, ..Self::default() }, BTreeMap::<String, Pool>::new());
        let (mut slot_bytes, mut slab_bytes) = (0, 0);
        for cache in heap.caches().stats().filter(|cache| !cache.internal && cache.slabs.frames > 0)
        {
            let is_size_class = cache.name.as_str() == format!("kmalloc-{}", cache.object_bytes);
            let asked = heap_bytes.get(&Some(cache.object_bytes)).filter(|_| is_size_class);
            let live_bytes = asked.copied().unwrap_or((cache.live * cache.object_bytes) as u64);
            slot_bytes += (cache.live * cache.slabs.stride_bytes) as u64;
            ledger.live_bytes += live_bytes;
            ledger.magazine_bytes += (cache.cached() * cache.slabs.stride_bytes) as u64;

            let pool = pools.entry(cache.alias_of.unwrap_or(cache.name).to_string()).or_default();
            pool.live_bytes += live_bytes;
            pool.caches.extend((cache.peak > 0).then(|| cache.name.to_string()));
            if cache.alias_of.is_none() {
                pool.held_bytes = cache.slab_bytes() as u64;
                slab_bytes += pool.held_bytes;
            }
        }
        ledger.rounding_bytes = slot_bytes - ledger.live_bytes;
        ledger.slack_bytes = slab_bytes - slot_bytes - ledger.magazine_bytes;

        let large_bytes = heap_bytes.get(&None).copied().unwrap_or(0);
        let large_frames = heap.pages().census().frames(quarry_mm::Usage::Heap);
        ledger.live_bytes += large_bytes;
        ledger.rounding_bytes += (large_frames * quarry_mm::PAGE_BYTES) as u64 - large_bytes;
        ledger.pools = pools.into_values().collect();
        ledger.pools.sort_by_key(|pool| Reverse(pool.waste_bytes()));
        ledger
    }

    /// The parts that add up to `held_bytes`, each with a JSON key and an explanation.
    pub(super) fn parts(&self) -> [(&'static str, &'static str, u64); 5] {
        let own_bytes = self.held_bytes
            - self.live_bytes
            - self.rounding_bytes
            - self.magazine_bytes
            - self.slack_bytes;
        [
            ("live_bytes", "live objects, as requested", self.live_bytes),
            ("rounding_bytes", "rounding them up", self.rounding_bytes),
            ("magazine_bytes", "free objects in magazines and depots", self.magazine_bytes),
            ("slack_bytes", "free room in slabs", self.slack_bytes),
            ("bookkeeping_bytes", "the magazines and caches themselves", own_bytes),
        ]
    }
}
