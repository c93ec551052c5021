//! The page allocator and its buddy, against a model that is one flag for each frame.

use std::ops::Range;

use quarry_mm::hosted::Hosted;
use quarry_mm::page::{Pages, Pressure, ZoneStats};
use quarry_mm::{AllocFlags, Frame, Order, PAGE_BYTES, Usage, Zone};

use crate::support::*;

struct Model {
    free: Vec<bool>,
    /// The 4 MiB blocks that have any RAM.
    sections: Vec<usize>,
}

impl Model {
    fn new() -> Self {
        let mut model = Self { free: vec![false; 2 << 20], sections: Vec::new() };
        for extent in pages().extents() {
            let first = extent.first.number();
            model.free[first..first + extent.frames].fill(extent.usage == Usage::Free);
            model.sections.push(extent.first.align_down(Order::MAX).number());
        }
        model.sections.dedup();
        model
    }

    fn is_free(&self, span: Range<usize>) -> bool {
        !self.free[span].contains(&false)
    }

    fn take(&mut self, span: Range<usize>) {
        assert!(self.is_free(span.clone()), "{span:x?} was not free");
        self.free[span].fill(false);
    }

    /// The blocks of each order that `zone` has if every merge has been made.
    fn blocks(&self, zone: Zone) -> [usize; Order::COUNT] {
        let mut counts = [0; Order::COUNT];
        let ours = self.sections.iter().filter(|&&first| zone_of(Frame::new(first)) == zone);
        let mut blocks: Vec<_> = ours.map(|&first| (first, Order::MAX.index())).collect();
        while let Some((first, order)) = blocks.pop() {
            if self.is_free(first..first + (1 << order)) {
                counts[order] += 1;
            } else if self.free[first..first + (1 << order)].contains(&true) {
                blocks.extend([(first, order - 1), (first + (1 << (order - 1)), order - 1)]);
            }
        }
        counts
    }
}

fn span(pages: &Pages<'_, Hosted>) -> Range<usize> {
    pages.frame().number()..pages.frame().number() + pages.frames()
}

/// Whether the watermark lets `zone` give `frames` to a request that may use zones up to `top`.
fn can_spare(zone: &ZoneStats, frames: usize, top: Zone) -> bool {
    zone.zone <= top && zone.free_frames >= zone.marks.min + zone.protection(top) + frames
}

#[test]
fn random_requests_match_the_model() {
    let ram =
        [11 * MIB + 0x5000..26 * MIB, 26 * MIB + 0x3000..33 * MIB, 4 * GIB..4 * GIB + 18 * MIB];
    let zones =
        [(AllocFlags::DMA, Zone::Dma), (AllocFlags::DMA32, Zone::Dma32), (KERNEL, Zone::Normal)];
    let mobilities = [KERNEL, AllocFlags::MOVABLE, AllocFlags::RECLAIMABLE];
    run(with_ram(&ram).cpus(2), || {
        let (mut rng, mut model, mut held) = (seeded(), Model::new(), Vec::new());
        let (mut refusals, mut growths) = (0, 0);
        for step in 0..6000 {
            enter(rng.usize(..2));
            let frames = if rng.bool() { any_size(&mut rng, 10) } else { 1 << rng.u32(..=10) };
            if rng.u8(..5) == 0
                && let Some(mut run) = take_any(&mut rng, &mut held)
            {
                reclaim(Pressure::Critical);
                let (old, home) = (span(&run), zone(zone_of(run.frame())));
                let new = old.start..old.start + frames;
                let possible = new.end <= old.end
                    || model.is_free(old.end..new.end)
                        && zone_of(Frame::new(new.end - 1)) == home.zone
                        && can_spare(&home, new.end - old.end, Zone::Normal);
                assert_eq!(run.resize(frames, KERNEL).is_ok(), possible, "{old:x?} to {new:x?}");
                assert_eq!(span(&run), if possible { new } else { old.clone() });
                growths += usize::from(run.frames() > old.len());
                model.free[old].fill(true);
                model.take(span(&run));
                held.push(run);
            } else if filling(&mut rng, step, 200) {
                let (flags, top) = zones[rng.usize(..6).min(2)];
                let order = Order::holding(frames).unwrap();
                if let Ok(run) = pages().alloc_exact(frames, flags | mobilities[rng.usize(..3)]) {
                    assert_eq!(
                        (run.frame().align_down(order), run.frames()),
                        (run.frame(), frames)
                    );
                    assert!(zone_of(run.frame()) <= top);
                    assert_eq!(run.bytes(), frames * PAGE_BYTES);
                    model.take(span(&run));
                    held.push(run);
                } else {
                    refusals += 1;
                    for zone in pages().zones().filter(|zone| can_spare(zone, frames, top)) {
                        let adequate: usize = model.blocks(zone.zone)[order.index()..].iter().sum();
                        assert_eq!(adequate, 0, "{} could have given {frames}", zone.zone);
                    }
                }
            } else if let Some(run) = take_any(&mut rng, &mut held) {
                model.free[span(&run)].fill(true);
            }

            if step % 50 == 0 {
                let out = held.iter().map(Pages::frames).sum::<usize>();
                assert_eq!(audit().frames.frames(Usage::Pages), out);
                reclaim(Pressure::Critical);
                for zone in pages().zones() {
                    let blocks: Vec<_> =
                        Order::all().map(|order| zone.free_blocks(order)).collect();
                    assert_eq!(blocks, model.blocks(zone.zone), "{} at step {step}", zone.zone);
                }
            }
        }
        assert!(refusals > 20 && growths > 20, "{refusals} refusals, {growths} growths");
    });
}
