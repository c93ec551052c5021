//! Lab 3. A buddy may choose any free block, but may refuse only when no aligned one is free.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use fastrand::Rng;
use kit::{Frame, Order, PAGE_BYTES, Run};

use super::Numbered;
use crate::costs::{Measures, workloads};
use crate::ledger::{Block, Ledger};
use crate::meter::learner;
use crate::picture::{Picture, WIDTH};
use crate::script::{self, Id, below, pick};
use crate::trial::{self, fail, require};
use crate::{Lab, memory, meter};

const SPLITTING: usize = 2;
const MERGING: usize = 3;
const EDGES: usize = 4;
const RUNS: usize = 5;

/// Until the edges are met, memory ends here and only its lower half is used.
const ROOMY_END: usize = 256;

/// A script ends early after this many basic blocks. A design that searches all of memory in each
/// call is slow on a large machine, but it is not wrong.
const PATIENCE: u64 = 60_000_000;

/// The learner's buddy.
pub trait Buddy: Send {
    fn alloc(&mut self, order: Order) -> Option<Frame>;
    /// # Safety
    /// As in the lab.
    unsafe fn free(&mut self, block: Frame, order: Order);
    /// # Safety
    /// As in the lab.
    unsafe fn add(&mut self, run: Run);
}

/// Makes a buddy for the frames below an end, with an arena over some bytes.
pub type New = unsafe fn(Frame, NonNull<u8>, usize) -> Option<Box<dyn Buddy>>;

pub fn grade(new: New) {
    crate::grade(Buddies(new));
}

/// Where the arena of a buddy for the frames below `end` lies: at the far end of memory.
pub(crate) fn arena_frames(end: Frame) -> Range<usize> {
    let last = memory::BYTES / PAGE_BYTES - 1;
    last - kit::bookkeeping_bytes(end).div_ceil(PAGE_BYTES)..last
}

/// A buddy for the frames below `end`, none of which is free yet.
pub(crate) fn start(new: New, end: Frame) -> Box<dyn Buddy> {
    let (bytes, frames) = (kit::bookkeeping_bytes(end), arena_frames(end));
    allow_for(end);
    memory::open(frames.clone());
    memory::spoil(frames.clone());
    // SAFETY: the memory is open, and only this arena has it.
    learner(|| unsafe { new(end, Frame(frames.start).start(), bytes) }).unwrap_or_else(|| {
        fail(
            "refused",
            0..0,
            format_args!("`Buddy::new` returned None, with an arena of {bytes} bytes."),
        )
    })
}

/// Lets a call do some work for each frame below `end` before it is taken to hang.
pub(super) fn allow_for(end: Frame) {
    meter::allow(500 * end.0 as u64);
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    New {
        end: usize,
    },
    /// Frees a block that the buddy has never seen.
    Give {
        first: usize,
        order: usize,
    },
    Add {
        first: usize,
        count: usize,
    },
    Alloc {
        id: Id,
        order: usize,
    },
    Free(Id),
}

impl script::Call for Call {
    fn lowered(self) -> Self {
        match self {
            Self::Give { first, order } => {
                Self::Give { first: first / 2, order: order.saturating_sub(1) }
            }
            Self::Add { first, count } => Self::Add { first: first / 2, count: count.div_ceil(2) },
            Self::Alloc { id, order } => Self::Alloc { id, order: order.saturating_sub(1) },
            call => call,
        }
    }

    fn simpler(self) -> Vec<Self> {
        match self {
            Self::New { end } => below(end, 1).map(|end| Self::New { end }).collect(),
            Self::Give { first, order } => (0..order)
                .map(|order| Self::Give { first, order })
                .chain(below(first >> order, 0).map(|n| Self::Give { first: n << order, order }))
                .collect(),
            Self::Add { first, count } => below(count, 1)
                .map(|count| Self::Add { first, count })
                .chain(below(first, 0).map(|first| Self::Add { first, count }))
                .collect(),
            Self::Alloc { id, order } => {
                (0..order).map(|order| Self::Alloc { id, order }).collect()
            }
            Self::Free(_) => Vec::new(),
        }
    }

    fn joined(self, next: Self) -> Option<Self> {
        match (self, next) {
            (Self::Alloc { order: first, .. }, Self::Alloc { id, order }) => {
                Some(Self::Alloc { id, order: (first.max(order) + 1).min(Order::MAX.0) })
            }
            (Self::Give { first, order }, Self::Give { .. }) if order < Order::MAX.0 => {
                Some(Self::Give { first: first & !(1 << order), order: order + 1 })
            }
            // A smaller gift in place of a block that only takes up room.
            (Self::Give { first, order: order @ 1.. }, Self::Alloc { .. }) => {
                Some(Self::Give { first, order: order - 1 })
            }
            _ => None,
        }
    }
}

struct Buddies(New);

impl Lab for Buddies {
    type Call = Call;
    const STEPS: usize = RUNS;

    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Call> {
        let is_large = step >= EDGES && len.is_multiple_of(3);
        let end = match step {
            ..EDGES => ROOMY_END,
            _ if is_large => rng.usize(2048..5000),
            _ => rng.usize(1..=8 + len),
        };
        let top = if step < EDGES {
            (2 + len / 4).min(5)
        } else {
            (end.ilog2() as usize).min(Order::MAX.0)
        };
        let least = if is_large { 7 } else { 0 };
        let mut script = vec![Call::New { end }];
        if step < SPLITTING || step < EDGES && rng.u8(..3) == 0 {
            let gift = |index| Call::Give { first: 16 * index, order: rng.usize(..3) };
            script.extend((0..len.min(8)).map(gift));
        } else if step < EDGES {
            script.push(Call::Give { first: rng.usize(..2) << top, order: top });
        } else {
            let mut first = 0;
            while first < end {
                let most = (end - first).min(if step < RUNS {
                    1 << first.trailing_zeros().min(10)
                } else {
                    end
                });
                let order = (most.ilog2() as usize).saturating_sub(rng.usize(..3) / 2);
                let (call, count) = match (step, rng.usize(1..=most)) {
                    (RUNS.., count) => (Call::Add { first, count }, count),
                    _ => (Call::Give { first, order }, 1 << order),
                };
                // Some are left out, as holes.
                script.extend((rng.u8(..8) > 0).then_some(call));
                first += count;
            }
            rng.shuffle(&mut script[1..]);
        }

        let mut live = Vec::new();
        for id in (0..len).map(Id) {
            if step != SPLITTING && rng.u8(..5) < 2 {
                script.extend(pick(rng, &mut live).map(Call::Free));
            } else {
                let order = rng.usize(least..=top).min(rng.usize(least..=top));
                script.push(Call::Alloc { id, order });
                live.push(id);
            }
        }
        if step != SPLITTING && rng.u8(..4) > 0 {
            script.extend(std::iter::from_fn(|| pick(rng, &mut live)).map(Call::Free));
        }
        // Asking for everything shows whether anything has been lost.
        let orders = (0..=top).rev().flat_map(|order| [order; 4]);
        script.extend(orders.enumerate().map(|(n, order)| Call::Alloc { id: Id(len + n), order }));
        script
    }

    fn extremes(step: usize, rng: &mut Rng) -> Vec<Vec<Call>> {
        // An ordinary script, moved up by `base` frames.
        let mut moved = |base: usize, len| {
            let shift = |call| match call {
                Call::New { end } => Call::New { end: base + end },
                Call::Give { first, order } => Call::Give { first: base + first, order },
                Call::Add { first, count } => Call::Add { first: base + first, count },
                call => call,
            };
            Vec::from_iter(Self::script(step, rng, len).into_iter().map(shift))
        };
        let (above, below) = (1 << 16, (1 << 16) - Order::MAX.frames());
        match step {
            EDGES => vec![moved(above, 25), moved(above, 70), moved(above, 100), moved(below, 30)],
            RUNS => {
                let count = above + 1500;
                let long = [Call::New { end: count + 3 }, Call::Add { first: 3, count }];
                let all = (0..66).map(|id| Call::Alloc { id: Id(id), order: Order::MAX.0 });
                let long = long.into_iter().chain(all).collect();
                vec![moved(above, 50), moved(below, 30), long, moved(memory::HIGH_FRAME, 50)]
            }
            _ => Vec::new(),
        }
    }

    fn measures(&self) -> Measures {
        workloads::buddy(self.0)
    }

    fn run(&self, step: usize, script: &[Call]) {
        let &[Call::New { end }, ref calls @ ..] = script else { return };
        if step < EDGES && end != ROOMY_END {
            return;
        }
        let frames = Rc::new(Frames {
            given: vec![false; end].into(),
            lowest: end.into(),
            ledger: Ledger::default(),
        });
        let drawn = frames.clone();
        trial::draw_with(move |suspect| drawn.draw(&suspect));
        trial::call(format_args!("Buddy::new(Frame({end}), arena)"));
        let mut buddy = start(self.0, Frame(end));
        // How many calls have made frames free.
        let mut gifts = 0;
        let last_block = meter::blocks() + PATIENCE;
        for &call in calls.iter().take_while(|_| end <= 1 << 16 || meter::blocks() < last_block) {
            match call {
                Call::Give { first, order } => {
                    let other = first ^ 1 << order;
                    let would_merge =
                        step < MERGING && frames.any_given(other..other + (1 << order));
                    if would_merge || !frames.give(first..first + (1 << order)) {
                        continue;
                    }
                    trial::call(format_args!("free(Frame({first}), Order({order}))"));
                    // SAFETY: the block is aligned, below the end and new.
                    learner(|| unsafe { buddy.free(Frame(first), Order(order)) });
                    gifts += 1;
                }
                Call::Add { first, count } if frames.give(first..first + count) => {
                    trial::call(format_args!(
                        "add(Run {{ first: Frame({first}), count: {count} }})"
                    ));
                    // SAFETY: the run is below the end and new.
                    learner(|| unsafe { buddy.add(Run { first: Frame(first), count }) });
                    gifts += 2;
                }
                Call::Alloc { order, .. }
                    if step < SPLITTING && frames.free_block(Order(order + 1)).is_some() => {}
                Call::Alloc { id, order } => {
                    let is_granted = frames.alloc(&mut *buddy, id, Order(order));
                    if !is_granted && gifts == 1 {
                        frames.require_unfragmented(Order(order));
                    }
                }
                Call::Free(id) => {
                    let Some(block) = frames.ledger.find(id) else { continue };
                    let order = Order::holding(block.bytes).expect("a block's size");
                    trial::call(format_args!("free({}, {order:?})", block.name));
                    frames.ledger.retire(&block);
                    // SAFETY: it came from `alloc`, and has just been forgotten.
                    learner(|| unsafe { buddy.free(Frame(block.at / PAGE_BYTES), order) });
                    gifts += 1;
                }
                _ => {}
            }
            frames.ledger.require_intact();
        }
    }
}

/// Which frames the buddy has, and which of those it has handed out.
struct Frames {
    given: RefCell<Vec<bool>>,
    /// No frame below this one has been given.
    lowest: Cell<usize>,
    ledger: Ledger,
}

impl Frames {
    fn any_given(&self, frames: Range<usize>) -> bool {
        self.given.borrow().get(frames).is_none_or(|given| given.contains(&true))
    }

    fn all_given(&self, frames: Range<usize>) -> bool {
        self.given.borrow().get(frames).is_some_and(|given| !given.contains(&false))
    }

    /// Notes that the buddy has `frames`, if they are new and below the end.
    fn give(&self, frames: Range<usize>) -> bool {
        let is_new = !self.any_given(frames.clone());
        if is_new {
            memory::open(frames.clone());
            self.lowest.update(|lowest| lowest.min(frames.start));
            self.given.borrow_mut()[frames].fill(true);
        }
        is_new
    }

    fn is_free(&self, frames: Range<usize>) -> bool {
        self.all_given(frames.clone()) && self.ledger.touching(memory::addresses(frames)).is_none()
    }

    fn free_block(&self, order: Order) -> Option<Range<usize>> {
        let lowest = self.lowest.get().next_multiple_of(order.frames());
        let firsts = (lowest..self.given.borrow().len()).step_by(order.frames());
        firsts.map(|first| first..first + order.frames()).find(|block| self.is_free(block.clone()))
    }

    /// Asks for a block, and says whether there was one.
    fn alloc(&self, buddy: &mut dyn Buddy, id: Id, order: Order) -> bool {
        let name = self.ledger.next_name();
        trial::call(format_args!("{name} = alloc({order:?})"));
        let got = learner(|| buddy.alloc(order));
        trial::result(format_args!("{got:?}"));
        let Some(Frame(first)) = got else {
            if let Some(block) = self.free_block(order) {
                let reason = format_args!(
                    "`alloc` returned None, but an aligned block of that order is free: {}.",
                    Numbered(block.clone())
                );
                fail("refused", memory::addresses(block.clone()), reason);
            }
            return false;
        };
        let frames = first..first.saturating_add(order.frames());
        let (span, size) = (memory::addresses(frames.clone()), order.frames());
        require!(
            self.all_given(frames.clone()),
            "out of bounds",
            span,
            "{name} is {}, which the buddy was never given in full.",
            Numbered(frames)
        );
        require!(
            first.is_multiple_of(size),
            "misaligned",
            span,
            "{name} starts at frame {first}, which is not a multiple of {size}."
        );
        if let Some(Block { name: other, .. }) = self.ledger.touching(span.clone()) {
            require!(
                false,
                "overlap",
                span,
                "{name} is {}, and overlaps {other}, which is still in use.",
                Numbered(frames)
            );
        }
        let block = Block { id: Some(id), name, at: span.start, bytes: span.len(), align: 1 };
        self.ledger.admit(block, &[span]);
        block.stamp();
        true
    }

    /// Carving up a single block need never leave two free pieces of one size.
    fn require_unfragmented(&self, order: Order) {
        let free = (self.lowest.get()..self.given.borrow().len())
            .filter(|&n| self.is_free(n..n + 1))
            .count();
        require!(
            free < order.frames(),
            "fragmented",
            0..0,
            "`alloc` returned None, and {free} frames are free but scattered. Nothing has been freed \
             since the first block, so an earlier call split a large block when a smaller would do."
        );
    }

    fn draw(&self, suspect: &Range<usize>) -> String {
        let given = self.given.borrow();
        let used_end = given.iter().rposition(|&given| given).map_or(0, |last| last + 1);
        let end = used_end.max((suspect.end / PAGE_BYTES).min(given.len() + 8)).next_multiple_of(8);
        // Small memories get short rows, in which a frame is easy to count to.
        let start = self.lowest.get().min(end) / Order::MAX.frames() * Order::MAX.frames();
        let per_cell = (end - start).div_ceil(8 * WIDTH).next_power_of_two();
        let per_row = if end - start <= 128 { 16 } else { WIDTH * per_cell };
        let mut picture = Picture::default();
        for first in (start..end).step_by(per_row) {
            let row = memory::addresses(first..end.min(first + per_row));
            picture.row(&format!("frame {first}"), row, per_cell * PAGE_BYTES, suspect, |cell| {
                let is_free = self.all_given(cell.start / PAGE_BYTES..cell.end / PAGE_BYTES);
                self.ledger.letter(cell).unwrap_or(if is_free { '.' } else { '#' })
            });
        }
        let unit = if per_cell == 1 { "a frame".into() } else { format!("{per_cell} frames") };
        picture.finish(&format!("A character is {unit}.  a: block a  .: free  #: never given"))
    }
}
