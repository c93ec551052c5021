//! The frame map: a grid for each zone, coloured by owner.
//!
//! A grid leaves out the holes and the memory that has never been touched, and zooms out as the
//! rest grows. It has a fixed number of cells and samples a few frames of each, so a terabyte costs
//! no more to draw than 32 MiB.

use core::fmt::Display;
use core::iter::repeat;
use core::ops::Range;

use quarry_mm::page::{Extent, ZoneStats};
use quarry_mm::{Frame, Order, Usage};

use super::canvas::{BLACK, Canvas, Colour, GLYPH_HEIGHT, GLYPH_WIDTH, MARGIN};
use crate::base::text::{self, Bytes};
use crate::memory::pages;

const COLUMNS: usize = 64;
const ROWS: usize = 32;
const CELLS: usize = COLUMNS * ROWS;
const SAMPLES_PER_CELL: usize = 4;
const ZONES: usize = 3;
const LEGEND_ROWS: usize = 5;
/// Two lines of text and a gap.
const CAPTION_HEIGHT: usize = 2 * GLYPH_HEIGHT + MARGIN;

/// The same hues as on the page that `cargo xtask view` writes.
fn colour(usage: Usage) -> Colour {
    Colour(match usage {
        Usage::Free => 0x24_3a_28,
        Usage::CpuList => 0x4f_9e_68,
        Usage::Pages => 0xf5_a7_42,
        Usage::PageTable => 0xb0_7c_dd,
        Usage::Slab => 0x4d_a3_ee,
        Usage::Heap => 0xf0_e0_5c,
        Usage::Vmalloc => 0xef_8f_b8,
        Usage::Arena => 0x56_e0_d6,
        Usage::SetAside => 0xf0_40_30,
        _ => 0xb3_b9_c0,
    })
}

/// What is on the screen now.
pub struct Map {
    cells: [[Colour; CELLS]; ZONES],
    /// The free and the touched frames that each caption gives.
    captions: [(usize, usize); ZONES],
    has_legend: bool,
}

impl Map {
    pub const fn new() -> Self {
        Self { cells: [[BLACK; CELLS]; ZONES], captions: [(0, 0); ZONES], has_legend: false }
    }

    fn cell_width(canvas: &Canvas) -> usize {
        (canvas.width() * 2 / 5 / COLUMNS).max(1)
    }

    pub fn left_edge(canvas: &Canvas) -> usize {
        canvas.width().saturating_sub(COLUMNS * Self::cell_width(canvas) + MARGIN)
    }

    pub fn paint(&mut self, canvas: &mut Canvas) {
        let legend_top = canvas.height().saturating_sub(LEGEND_ROWS * GLYPH_HEIGHT + MARGIN);
        if !core::mem::replace(&mut self.has_legend, true) {
            paint_legend(canvas, legend_top);
        }
        let room = legend_top.saturating_sub(MARGIN) / pages().zones().count().max(1);
        let (left, width) = (Self::left_edge(canvas), Self::cell_width(canvas));
        let height = (room.saturating_sub(CAPTION_HEIGHT) / ROWS).clamp(1, width);
        let gap = usize::from(height > 3);

        for (index, zone) in pages().zones().take(ZONES).enumerate() {
            let top = MARGIN + index * (CAPTION_HEIGHT + ROWS * height);
            let free = zone.free_frames + zone.cpu_list_frames;
            let touched = zone.managed_frames - zone.offline_frames;
            let scale = touched.div_ceil(CELLS).next_power_of_two();
            if core::mem::replace(&mut self.captions[index], (free, touched)) != (free, touched) {
                let [free, all, touched, cell] =
                    [free, zone.managed_frames, touched, scale].map(Bytes::of_frames);
                caption(canvas, top, format_args!("{}: {free} free of {all}", zone.zone));
                let second_line = format_args!("{touched} touched so far; a cell is {cell}");
                caption(canvas, top + GLYPH_HEIGHT, second_line);
            }
            let samples = scale.min(SAMPLES_PER_CELL);
            let mut usages = usages(touched_frames(&zone), scale / samples);
            for (cell, shown) in self.cells[index].iter_mut().enumerate() {
                // Any owner outranks free memory.
                let now = usages.by_ref().take(samples).max().map_or(BLACK, colour);
                if core::mem::replace(shown, now) != now {
                    let x = left + cell % COLUMNS * width;
                    let y = top + 2 * GLYPH_HEIGHT + cell / COLUMNS * height;
                    canvas.fill(x..x + width - gap, y..y + height - gap, now);
                }
            }
        }
    }
}

/// The frames of `zone` that are online. The ragged ends of each run are so from boot, and whole
/// sections follow from the bottom up.
fn touched_frames(zone: &ZoneStats) -> impl Iterator<Item = Range<Frame>> {
    let span = pages().zone_limits().span(zone.zone);
    let runs = move || {
        let clipped =
            pages().runs().map(move |run| run.start.max(span.start)..run.end.min(span.end));
        clipped.filter(|run| !run.is_empty()).map(|run| {
            let start = (run.start + (Order::MAX.frames() - 1)).align_down(Order::MAX).min(run.end);
            let whole = start..run.end.align_down(Order::MAX).max(start);
            (run, whole)
        })
    };
    let in_sections: usize = runs().map(|(_, whole)| whole.end - whole.start).sum();
    let mut online = in_sections.saturating_sub(zone.offline_frames);
    runs().flat_map(move |(run, whole)| {
        let frames = online.min(whole.end - whole.start);
        online -= frames;
        [run.start..whole.start + frames, whole.end..run.end]
    })
}

/// The usage of every `step`th frame of `spans`.
fn usages(spans: impl Iterator<Item = Range<Frame>>, step: usize) -> impl Iterator<Item = Usage> {
    let frames = spans.flat_map(|span| span.start.number()..span.end.number()).step_by(step);
    // One extent often holds many samples, and finding its start is the costly part.
    let mut last: Option<Extent> = None;
    frames.map(Frame::new).filter_map(move |frame| {
        let known = last.filter(|extent| frame < extent.first + extent.frames);
        last = known.or_else(|| pages().extent_at(frame));
        last.map(|extent| extent.usage)
    })
}

/// Paints a line of the panel, blanking the rest of it.
fn caption(canvas: &mut Canvas, y: usize, words: impl Display) {
    let (left, words) = (Map::left_edge(canvas), text::truncated::<64>(words));
    let room = (canvas.width() - left) / GLYPH_WIDTH;
    canvas.text(left, y, words.chars().chain(repeat(' ')).take(room));
}

fn paint_legend(canvas: &mut Canvas, top: usize) {
    let (left, column_width) = (Map::left_edge(canvas), COLUMNS * Map::cell_width(canvas) / 2);
    for (index, usage) in Usage::all().enumerate() {
        let x = left + index / LEGEND_ROWS * column_width;
        let y = top + index % LEGEND_ROWS * GLYPH_HEIGHT;
        canvas.fill(x..x + 10, y + 3..y + 13, colour(usage));
        canvas.text(x + GLYPH_HEIGHT, y, text::truncated::<24>(usage).chars());
    }
}
