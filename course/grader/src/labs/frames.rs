//! Lab 2. The runs may come in any order and in any pieces, but are exactly the safe frames.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use kit::{Frame, MAX_REGIONS, PAGE_BYTES, Region, Run};

use super::Numbered;
use crate::costs::{Measures, workloads};
use crate::meter::learner;
use crate::picture::Picture;
use crate::script::{self, below};
use crate::trial::{self, require};
use crate::{Lab, memory};

const ROUNDING: usize = 2;
const JOINING: usize = 3;
const RESERVING: usize = 4;
const ODDITIES: usize = 5;
const TAKING: usize = 6;

const PAGE: u64 = PAGE_BYTES as u64;
/// What a character of the picture stands for, and what most addresses are a multiple of.
const QUARTER: u64 = PAGE / 4;
/// Far more runs than any map has: an iterator that gets here will never end.
const ENDLESS: usize = 100_000;

/// The learner's frame map.
pub trait FrameMap {
    fn runs(&self, visit: &mut dyn FnMut(Run));
    fn take(&mut self, count: usize) -> Option<Frame>;
}

pub type New = fn(&[Region]) -> Box<dyn FrameMap>;

pub fn grade(new: New) {
    crate::grade(Maps(new));
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Region(Region),
    Take(usize),
}

impl script::Call for Call {
    fn lowered(self) -> Self {
        let Self::Region(Region { start, end, usable }) = self else { return self };
        let [start, end] =
            [start, end].map(|at| if (2 * PAGE..1 << 20).contains(&at) { at - PAGE } else { at });
        Self::Region(Region { start, end, usable })
    }

    fn simpler(self) -> Vec<Self> {
        let lower = |address: u64| {
            let frames = below((address / PAGE) as usize, 0).take(8);
            let rounded = [PAGE, QUARTER].map(|unit| address / unit * unit).into_iter();
            let all = rounded.chain(frames.map(move |frame| frame as u64 * PAGE + address % PAGE));
            all.filter(move |&other| other < address)
        };
        match self {
            Self::Region(region) => lower(region.end)
                .map(|end| Region { end, ..region })
                .chain(lower(region.start).map(|start| Region { start, ..region }))
                .map(Self::Region)
                .collect(),
            Self::Take(count) => below(count, 1).take(8).map(Self::Take).collect(),
        }
    }
}

struct Maps(New);

impl Lab for Maps {
    type Call = Call;
    const STEPS: usize = TAKING;

    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Call> {
        let address = |rng: &mut Rng, frames: Range<u64>| match rng.u8(..8) {
            _ if step < ROUNDING => rng.u64(frames) * PAGE,
            0 => rng.u64(frames) * PAGE + [1, PAGE - 1][rng.usize(..2)],
            1..3 => rng.u64(frames) * PAGE,
            _ => rng.u64(frames) * PAGE + rng.u64(1..4) * QUARTER,
        };
        let mut regions = Vec::<Region>::new();
        for index in 0..=len as u64 / 2 {
            let around =
                if step < JOINING { 8 * index + 1..8 * index + 3 } else { 1..8 + len as u64 };
            let mut start = address(rng, around);
            let mut end = address(rng, start / PAGE..start / PAGE + 5).max(start + 1);
            if step < ROUNDING {
                end = end.next_multiple_of(PAGE);
            }
            match (rng.u8(..16), regions.last()) {
                (0..6, Some(last)) if step >= JOINING && last.end < 1 << 32 => {
                    (start, end) = (last.end.max(PAGE), last.end + PAGE + (end - start));
                }
                (6..9, _) if step >= ODDITIES => end = start - rng.u64(..=1) * rng.u64(..=start),
                (9, _) if step >= ODDITIES => start = 0,
                (10, _) if step >= ODDITIES => (start, end) = (u64::MAX - start % 5000, u64::MAX),
                (11, _) if step >= ODDITIES => (start, end) = (start << 28, end << 28),
                _ => {}
            }
            regions.push(Region { start, end, usable: step < RESERVING || rng.u8(..3) > 0 });
        }
        if step >= ODDITIES && len > 140 {
            // The longest map, and the most pieces that one can have.
            let hole = |index| Region {
                start: 3 * index * PAGE,
                end: 3 * index * PAGE + 1,
                usable: false,
            };
            regions = Vec::from_iter((1..MAX_REGIONS as u64).map(hole));
            regions.push(Region { start: QUARTER, end: 1 << 30, usable: true });
        }
        if step >= TAKING && len == 4 {
            // The longest list, with a part of a frame on each side of every run.
            let piece = |index| Region {
                start: 4 * index * PAGE + 1,
                end: (4 * index + 3) * PAGE + 1,
                usable: true,
            };
            regions = Vec::from_iter((1..=MAX_REGIONS as u64).map(piece));
            return regions.into_iter().map(Call::Region).chain([Call::Take(1); 3]).collect();
        }
        rng.shuffle(&mut regions);
        let takes = (0..if step >= TAKING { len.min(12) } else { 0 })
            .map(|_| Call::Take(script::size(rng, 6)));
        regions.into_iter().map(Call::Region).chain(takes).collect()
    }

    fn extremes(step: usize, rng: &mut Rng) -> Vec<Vec<Call>> {
        if step < ODDITIES {
            return Vec::new();
        }
        let usable = |start, end| Call::Region(Region { start, end, usable: true });
        let takes = |counts: &[usize]| {
            Vec::from_iter(counts.iter().filter(|_| step >= TAKING).map(|&count| Call::Take(count)))
        };
        // Each would look small if it were cut to 16 or 32 bits, or multiplied by the page size.
        let huge =
            [(1 << 16) + 1, (1 << 20) + 1, (1 << 32) + 1, 1 << 52, (1 << 52) + 1, usize::MAX];
        let mut scripts = Vec::new();
        for count in huge {
            for end in [9 * PAGE, 1 << 45, u64::MAX] {
                scripts.push([vec![usable(PAGE, end)], takes(&[count, 2, count])].concat());
            }
        }
        scripts.push([vec![usable(u64::MAX - 5 * PAGE, u64::MAX)], takes(&[5, 3, 2, 1])].concat());
        // Ordinary maps, moved up to straddle each of those frames.
        for frame in [1 << 16, 1 << 20, 1 << 32, 1 << 51] {
            let mut script = Self::script(RESERVING, rng, 17);
            for call in &mut script {
                if let Call::Region(Region { start, end, .. }) = call {
                    (*start, *end) = (*start + (frame - 8) * PAGE, *end + (frame - 8) * PAGE);
                }
            }
            scripts.push([script, takes(&[2, 1, 3, 1, 1, 1])].concat());
        }
        scripts.dedup();
        scripts
    }

    fn measures(&self) -> Measures {
        workloads::frames(self.0)
    }

    fn run(&self, step: usize, script: &[Call]) {
        let regions = Vec::from_iter(script.iter().filter_map(|call| match call {
            Call::Region(region) => Some(*region),
            Call::Take(_) => None,
        }));
        if !is_fair(step, &regions) {
            return;
        }
        let truth = Rc::new(Truth { regions, taken: RefCell::default(), runs: RefCell::default() });
        let drawn = truth.clone();
        trial::draw_with(move |suspect| drawn.draw(&suspect));
        trial::call(format_args!("FrameMap::new(&["));
        for Region { start, end, usable } in &truth.regions {
            let kind = if *usable { "usable  " } else { "reserved" };
            trial::call(format_args!("    {kind} {start:#x}..{end:#x},"));
        }
        trial::call(format_args!("])"));
        let mut map = learner(|| self.0(&truth.regions));
        truth.judge_runs(&*map);
        for call in script {
            if let &Call::Take(count) = call {
                trial::call(format_args!("take({count})"));
                truth.judge_take(count, learner(|| map.take(count)));
                truth.judge_runs(&*map);
            }
        }
    }
}

/// Whether the map has only the kinds of mess that `step` has come to.
fn is_fair(step: usize, regions: &[Region]) -> bool {
    regions.iter().all(|&Region { start, end, .. }| {
        let met = regions.iter().filter(|other| other.start <= end && start <= other.end).count();
        (step >= ROUNDING || (start | end).is_multiple_of(PAGE))
            && (step >= JOINING || met == 1)
            && (step >= ODDITIES || PAGE <= start && start < end)
    })
}

/// The right answer, worked out frame by frame, and the learner's.
struct Truth {
    regions: Vec<Region>,
    taken: RefCell<Vec<Range<usize>>>,
    runs: RefCell<Vec<Range<usize>>>,
}

impl Truth {
    /// Why `frame` may not be used, if it may not.
    fn objection(&self, frame: usize) -> Option<&'static str> {
        let Some(end) = (frame as u64).checked_add(1).and_then(|next| next.checked_mul(PAGE))
        else {
            return Some("it is beyond the last address");
        };
        let (start, real) = (end - PAGE, self.regions.iter().filter(|r| r.start < r.end));
        let mut covered = start;
        while covered < end {
            match real.clone().find(|r| r.usable && (r.start..r.end).contains(&covered)) {
                Some(region) => covered = region.end,
                None => return Some("not all of it is in usable regions"),
            }
        }
        if real.clone().any(|region| !region.usable && region.start < end && start < region.end) {
            Some("a reserved region has some of it")
        } else if self.taken.borrow().iter().any(|taken| taken.contains(&frame)) {
            Some("it has been taken")
        } else {
            (frame == 0).then_some("frame 0 is never used")
        }
    }

    /// Every frame at which either answer can change, in order.
    fn edges(&self) -> Vec<usize> {
        let (taken, runs) = (self.taken.borrow(), self.runs.borrow());
        let bytes = self.regions.iter().flat_map(|region| [region.start, region.end]);
        let mut edges = vec![0, 1];
        edges.extend(bytes.flat_map(|at| [at / PAGE, at.div_ceil(PAGE)]).map(|at| at as usize));
        edges.extend(taken.iter().chain(&*runs).flat_map(|run| [run.start, run.end]));
        edges.sort_unstable();
        edges.dedup();
        edges
    }

    fn judge_runs(&self, map: &dyn FrameMap) {
        trial::call(format_args!("runs()"));
        let mut runs = Vec::new();
        learner(|| {
            map.runs(&mut |run| {
                runs.push(run.first.0..run.first.0.saturating_add(run.count));
                require!(runs.len() < ENDLESS, "hang", 0..0, "The iterator never ends.");
            });
        });
        let more = if runs.len() > 8 { " and more" } else { "" };
        trial::result(format_args!("frames {:?}{more}", &runs[..runs.len().min(8)]));
        self.runs.replace(runs);
        for frame in self.edges() {
            let times = self.runs.borrow().iter().filter(|run| run.contains(&frame)).count();
            let suspect = memory::addresses(frame..frame.saturating_add(1));
            match self.objection(frame) {
                Some(why) => require!(
                    times == 0,
                    "unsafe frame",
                    suspect,
                    "Frame {frame} is in a run, but {why}."
                ),
                None if times == 0 => require!(
                    false,
                    "lost frame",
                    suspect,
                    "Frame {frame} is safe to use, but is in no run."
                ),
                None => require!(
                    times == 1,
                    "frame twice",
                    suspect,
                    "Frame {frame} is in {times} runs."
                ),
            }
        }
    }

    /// The first of the `count` frames from `first` that may not be used, and why.
    fn first_unsafe(&self, edges: &[usize], first: usize, count: usize) -> Option<(usize, &str)> {
        let inside = edges.iter().copied().filter(|&edge| edge > first && edge - first < count);
        [first].into_iter().chain(inside).find_map(|frame| Some((frame, self.objection(frame)?)))
    }

    fn judge_take(&self, count: usize, got: Option<Frame>) {
        trial::result(format_args!("{got:?}"));
        let edges = self.edges();
        let Some(Frame(first)) = got else {
            let fits = |&first: &usize| self.first_unsafe(&edges, first, count).is_none();
            if let Some(first) = edges.iter().copied().find(fits) {
                let frames = first..first + count;
                let suspect = memory::addresses(frames.clone());
                require!(
                    false,
                    "refused",
                    suspect,
                    "`take` returned None, but could have taken {}.",
                    Numbered(frames)
                );
            }
            return;
        };
        if let Some((frame, why)) = self.first_unsafe(&edges, first, count) {
            let suspect = memory::addresses(frame..frame.saturating_add(1));
            require!(false, "unsafe frame", suspect, "`take` gave frame {frame}, but {why}.");
        }
        self.taken.borrow_mut().push(first..first + count);
    }

    fn draw(&self, suspect: &Range<usize>) -> String {
        let last = usize::MAX / PAGE_BYTES - 15;
        let region = self.regions.first().filter(|_| suspect.is_empty());
        let centre = region.map_or(suspect.start, |region| region.start as usize);
        let first = (centre / PAGE_BYTES).saturating_sub(8).min(last);
        let window = memory::addresses(first..first + 15);
        let mut picture = Picture::default();
        let mut row = |label, suspect, paint: &dyn Fn(Range<usize>) -> char| {
            picture.row(label, window.clone(), QUARTER as usize, suspect, paint);
        };
        row("frame", &(0..0), &|cell| {
            let label = format!("{:<4}", cell.start / PAGE_BYTES % 1000);
            label.as_bytes()[cell.start % PAGE_BYTES / QUARTER as usize] as char
        });
        let touches = |region: &Region, cell: &Range<usize>| {
            region.start.max(cell.start as u64) < region.end.min(cell.end as u64)
        };
        for region in self.regions.iter().filter(|region| touches(region, &window)).take(8) {
            let (label, mark) = if region.usable { ("usable", '=') } else { ("reserved", 'x') };
            row(label, &(0..0), &|cell| if touches(region, &cell) { mark } else { ' ' });
        }
        let mark = |is_in| if is_in { '#' } else { ' ' };
        row("safe", &(0..0), &|cell| mark(self.objection(cell.start / PAGE_BYTES).is_none()));
        row("your runs", suspect, &|cell| {
            mark(self.runs.borrow().iter().any(|run| run.contains(&(cell.start / PAGE_BYTES))))
        });
        picture.finish("Four characters are a frame, which is 0x1000 bytes.")
    }
}
