//! A trace's page events, on a page allocator of their own.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use quarry_mm::hosted::Hosted;
use quarry_mm::page::{self, PageAllocator};
use quarry_mm::{AllocFlags, CpuId, Order, PAGE_BYTES, Zone};

use super::contents::Stamped;
use super::tally::Oddity;

/// How much of each page is verified. Frames overlap wholly or not at all.
const STAMP_BYTES: usize = 16;

#[derive(Default)]
pub(super) struct Figures {
    pub(super) allocs: u64,
    /// The allocations that the CPU's own list served without a refill.
    pub(super) from_cpu_list: u64,
    pub(super) peak_live_frames: usize,
    pub(super) leaked_frames: usize,
}

struct Block {
    stamps: Vec<Stamped>,
    frames: page::Pages<'static, Hosted>,
}

pub(super) struct Pages {
    allocator: &'static PageAllocator<Hosted>,
    /// By Linux's frame number.
    live: BTreeMap<u64, Block>,
    live_frames: usize,
    figures: Figures,
}

impl Pages {
    pub(super) fn new(allocator: &'static PageAllocator<Hosted>) -> Self {
        Self { allocator, live: BTreeMap::new(), live_frames: 0, figures: Figures::default() }
    }

    pub(super) fn alloc(
        &mut self,
        key: u64,
        cpu: CpuId,
        order: usize,
        flags: AllocFlags,
    ) -> Result<Option<Oddity>> {
        self.figures.allocs += 1;
        let reused = self.free(key, None)?.is_none();
        let listed = || self.allocator.cpu_list_frames(cpu, Zone::Normal);
        let listed_before = listed();
        let Some(Ok(frames)) = Order::new(order).map(|order| self.allocator.alloc(order, flags))
        else {
            return Ok(Some(Oddity::Refused));
        };
        self.figures.from_cpu_list += u64::from(listed() < listed_before);

        let serial = self.figures.allocs;
        // SAFETY: each place is in the block, which is kept for as long as its stamps.
        let stamp = |page| unsafe {
            Stamped::new(frames.as_ptr().add(page * PAGE_BYTES), STAMP_BYTES, flags, serial)
        };
        let stamps = (0..frames.frames()).map(stamp).collect::<Result<_>>()?;
        self.live_frames += frames.frames();
        self.figures.peak_live_frames = self.figures.peak_live_frames.max(self.live_frames);
        self.live.insert(key, Block { stamps, frames });
        Ok(reused.then_some(Oddity::ReusedFrame))
    }

    /// Makes `key` the start of a block, if it is inside one.
    fn split_at(&mut self, key: u64) {
        let Some((start, block)) = self.live.range_mut(..key).next_back() else { return };
        let kept = (key - start) as usize;
        if let Some(frames) = block.frames.split_off(kept) {
            let stamps = block.stamps.split_off(kept);
            self.live.insert(key, Block { stamps, frames });
        }
    }

    /// Frees the block that starts at `key`. With an `order`, that may be a part of what was allocated.
    pub(super) fn free(&mut self, key: u64, order: Option<usize>) -> Result<Option<Oddity>> {
        if let Some(order) = order.and_then(Order::new) {
            self.split_at(key);
            self.split_at(key.saturating_add(order.frames() as u64));
        }
        let Some(block) = self.live.remove(&key) else {
            return Ok(Some(Oddity::UnmatchedPageFree));
        };
        self.live_frames -= block.frames.frames();
        block.stamps.into_iter().try_for_each(|stamp| stamp.verify().map(drop))?;
        Ok(None)
    }

    /// Frees what is left, and audits.
    pub(super) fn finish(mut self) -> Result<Figures> {
        self.live
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|key| self.free(key, None).map(drop))?;
        let census = self.allocator.audit().context("the audit failed")?;
        Ok(Figures { leaked_frames: census.in_use(), ..self.figures })
    }
}
