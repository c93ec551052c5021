//! Lab 1. An arena may put a block anywhere, but may waste nothing except padding.

use std::alloc::Layout;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use fastrand::Rng;
use kit::PAGE_BYTES;

use super::{Returned, layout};
use crate::costs::{Measures, workloads};
use crate::ledger::{Block, Ledger, Name};
use crate::meter::learner;
use crate::picture::{Picture, WIDTH};
use crate::script::{self, Id, below, looser, size};
use crate::trial::{self, require};
use crate::{Lab, memory};

const RUNNING_OUT: usize = 2;
const ALIGNING: usize = 3;
const REWINDING: usize = 4;
const GROWING: usize = 5;
const SLICES: usize = 6;

const SLICE_VALUE: u64 = u64::from_ne_bytes([7; 8]);

/// The learner's arena, with a stack of its marks.
pub trait Arena {
    fn alloc(&mut self, layout: Layout) -> Option<NonNull<u8>>;
    fn alloc_slice(&mut self, len: usize, value: u64) -> Option<&'static mut [u64]>;
    /// Makes a mark, and keeps it as number `index`.
    fn mark(&mut self, index: usize);
    /// # Safety
    /// As in the lab.
    unsafe fn rewind(&mut self, index: usize);
    /// # Safety
    /// As in the lab.
    unsafe fn grow(&mut self, block: NonNull<u8>, old: Layout, bytes: usize)
    -> Option<NonNull<u8>>;
}

/// How many marks are kept at once.
pub const MARKS: usize = 4;

pub type New = unsafe fn(NonNull<u8>, usize) -> Box<dyn Arena>;

pub fn grade(new: New) {
    crate::grade(Arenas(new));
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    New { skew: usize, capacity: usize },
    Alloc { id: Id, bytes: usize, align: usize },
    Slice { len: usize },
    Grow { id: Id, by: usize },
    Mark,
    Rewind { marks_back: usize },
}

impl script::Call for Call {
    fn simpler(self) -> Vec<Self> {
        match self {
            Self::New { skew, capacity } => below(skew, 0)
                .map(|skew| Self::New { skew, capacity })
                .chain(below(capacity, 1).map(|capacity| Self::New { skew, capacity }))
                .collect(),
            Self::Alloc { id, bytes, align } => looser(align)
                .map(|align| Self::Alloc { id, bytes, align })
                .chain(below(bytes, 1).map(|bytes| Self::Alloc { id, bytes, align }))
                .collect(),
            Self::Slice { len } => below(len, 1).take(8).map(|len| Self::Slice { len }).collect(),
            Self::Grow { id, by } => below(by, 1).take(8).map(|by| Self::Grow { id, by }).collect(),
            Self::Rewind { marks_back: 1.. } => vec![Self::Rewind { marks_back: 0 }],
            Self::Mark | Self::Rewind { .. } => Vec::new(),
        }
    }

    fn joined(self, next: Self) -> Option<Self> {
        match (self, next) {
            (Self::Alloc { bytes: first, .. }, Self::Alloc { id, bytes, align }) => {
                Some(Self::Alloc { id, bytes: (first + bytes).min(1 << 60), align })
            }
            // A smaller arena in place of a block that only takes up room.
            (Self::New { skew, capacity }, Self::Alloc { bytes, .. }) if bytes < capacity => {
                Some(Self::New { skew, capacity: capacity - bytes })
            }
            _ => None,
        }
    }
}

struct Arenas(New);

impl Lab for Arenas {
    type Call = Call;
    const STEPS: usize = SLICES;

    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Call> {
        let capacity = rng.usize(2..=4 + len) * 4;
        let skew = if step >= ALIGNING { rng.usize(..16) } else { 0 };
        let mut script = vec![Call::New { skew, capacity }];
        for index in 1..=2 * len {
            let (id, small) = (Id(index), size(rng, 24));
            // The mix changes, so that some scripts have no padding and must fit exactly.
            let align =
                if step >= ALIGNING && len.is_multiple_of(2) { 1 << rng.u32(..6) } else { 1 };
            script.push(match rng.u8(..24) {
                0 => Call::Alloc { id, bytes: 1 << rng.u32(8..61), align },
                1..4 if step >= REWINDING => Call::Mark,
                4..7 if step >= REWINDING => Call::Rewind { marks_back: rng.usize(..3) / 2 },
                7..14 if step >= GROWING => {
                    let id = Id(index.saturating_sub(size(rng, 3)));
                    Call::Grow { id, by: if rng.u8(..8) == 0 { usize::MAX } else { small } }
                }
                14..19 if step >= SLICES => {
                    Call::Slice { len: if rng.u8(..6) == 0 { (1 << 61) + 1 } else { size(rng, 4) } }
                }
                _ => Call::Alloc { id, bytes: small, align },
            });
        }
        script
    }

    fn extremes(step: usize, _: &mut Rng) -> Vec<Vec<Call>> {
        let alloc = |id, bytes, align| Call::Alloc { id: Id(id), bytes, align };
        let grow = |id, by| Call::Grow { id: Id(id), by };
        // Each would look small if it were cut to 16 or 32 bits, or if a sum with it wrapped round.
        let huge = [(1 << 18) + 1, (1 << 32) + 1, isize::MAX as usize - 7];
        let calls = match step {
            RUNNING_OUT => huge.map(|bytes| alloc(2, bytes, 1)).into(),
            ALIGNING => [12, 16, 32, 62].map(|shift| alloc(2, 1, 1 << shift)).into(),
            REWINDING => vec![Call::Mark, alloc(2, 70_001, 1), Call::Rewind { marks_back: 0 }],
            GROWING => {
                huge.map(|by| grow(1, by)).into_iter().chain([grow(1, 9), grow(0, 9)]).collect()
            }
            SLICES => {
                [8193, (1 << 29) + 1, 1 << 60, usize::MAX].map(|len| Call::Slice { len }).into()
            }
            _ => return Vec::new(),
        };
        let start = [Call::New { skew: 0, capacity: 200_003 }, alloc(0, 66_001, 1), alloc(1, 3, 1)];
        vec![[&start[..], &calls, &[alloc(3, 5, 1), alloc(4, 133_000, 1)]].concat()]
    }

    fn measures(&self) -> Measures {
        workloads::arena(self.0)
    }

    fn run(&self, step: usize, script: &[Call]) {
        let &[Call::New { skew, capacity }, ref calls @ ..] = script else { return };
        let span = PAGE_BYTES + skew..PAGE_BYTES + skew + capacity;
        let frames = 1..span.end / PAGE_BYTES + 1;
        memory::open(frames.clone());
        memory::spoil(frames);
        let ledger = Rc::new(Ledger::default());
        let drawn = (ledger.clone(), span.clone());
        trial::draw_with(move |suspect| draw(&drawn.0, &drawn.1, &suspect));
        trial::call(format_args!("Arena::new({:#x}, {capacity})", span.start));
        // SAFETY: the memory is open, and only this arena has it.
        let arena = learner(|| unsafe { self.0(memory::pointer(span.start), capacity) });
        let (marks, live) = (Vec::new(), Vec::new());
        let mut run = Run { arena, ledger, span, spent: 0, newest: None, live, marks };
        for &call in calls {
            match call {
                Call::Alloc { bytes, .. } if step < RUNNING_OUT && bytes >= run.room() => {}
                call => run.make(call),
            }
            run.ledger.require_intact();
            run.require_nothing_written_outside();
        }
    }
}

struct Run {
    arena: Box<dyn Arena>,
    ledger: Rc<Ledger>,
    span: Range<usize>,
    /// The most that a correct arena can have used, padding included.
    spent: usize,
    /// The address of the block that must be able to grow where it is.
    newest: Option<usize>,
    /// Each block, and how many marks there were when it was made.
    live: Vec<(Block, usize)>,
    /// What had been spent at each mark.
    marks: Vec<usize>,
}

impl Run {
    fn room(&self) -> usize {
        self.span.len().saturating_sub(self.spent)
    }

    fn require_nothing_written_outside(&self) {
        let end = (self.span.end + 1).next_multiple_of(PAGE_BYTES);
        let outside = [PAGE_BYTES..self.span.start, self.span.end..end];
        if let Some(at) =
            outside.into_iter().find_map(|part| memory::first_other(part, memory::RUBBISH))
        {
            require!(
                false,
                "out of bounds",
                at..at + 1,
                "The last call wrote to {at:#x}, which is outside the arena."
            );
        }
    }

    fn make(&mut self, call: Call) {
        match call {
            Call::Alloc { id, bytes, align } => {
                let name = self.ledger.next_name();
                trial::call(format_args!("{name} = alloc(size {bytes}, align {align})"));
                let got = learner(|| self.arena.alloc(layout(bytes, align)));
                let Some(at) = self.judge(got, bytes + align - 1) else { return };
                self.admit(Block { id: Some(id), name, at, bytes, align }).stamp();
            }
            Call::Slice { len } => self.slice(self.ledger.next_name(), len),
            Call::Grow { id, by } => {
                self.ledger.find(id).into_iter().for_each(|old| self.grow(old, by))
            }
            Call::Mark if self.marks.len() < MARKS => {
                trial::call(format_args!("mark{} = mark()", self.marks.len() + 1));
                learner(|| self.arena.mark(self.marks.len()));
                self.marks.push(self.spent);
                self.newest = None;
            }
            Call::Rewind { marks_back } if marks_back < self.marks.len() => {
                let index = self.marks.len() - 1 - marks_back;
                trial::call(format_args!("rewind(mark{})", index + 1));
                let ended = self.live.extract_if(.., |(_, marks)| *marks > index);
                ended.for_each(|(block, _)| self.ledger.retire(&block));
                self.marks.truncate(index + 1);
                (self.spent, self.newest) = (self.marks[index], None);
                // SAFETY: the later blocks and marks have just been forgotten.
                learner(|| unsafe { self.arena.rewind(index) });
            }
            _ => {}
        }
    }

    fn slice(&mut self, name: Name, len: usize) {
        trial::call(format_args!("{name} = alloc_slice({len}, {SLICE_VALUE:#x}_u64)"));
        let got = learner(|| self.arena.alloc_slice(len, SLICE_VALUE)).map(NonNull::from);
        let bytes = len.saturating_mul(8);
        let Some(at) = self.judge(got.map(NonNull::cast), bytes.saturating_add(7)) else { return };
        let got = got.map_or(0, NonNull::len);
        require!(got == len, "wrong length", 0..0, "{name} has {got} elements, not {len}.");
        let block = self.admit(Block { id: None, name, at, bytes, align: 8 });
        if let Some(other) = memory::first_other(block.addresses(), SLICE_VALUE as u8) {
            let index = (other - at) / 8;
            require!(
                false,
                "not filled",
                other..other + 8,
                "{name}[{index}] was not set to the value."
            );
        }
        block.stamp();
    }

    fn grow(&mut self, old: Block, by: usize) {
        let (name, bytes) = (old.name, old.bytes.saturating_add(by));
        trial::call(format_args!("{name} = grow({name}, from {} to {bytes} bytes)", old.bytes));
        // SAFETY: the block is live, and that is its layout.
        let got =
            learner(|| unsafe { self.arena.grow(memory::pointer(old.at), old.layout(), bytes) });
        let needed = if self.newest == Some(old.at) { by } else { bytes };
        let Some(at) = self.judge(got, needed.saturating_add(old.align - 1)) else { return };
        self.ledger.forget(&old);
        self.live.retain(|(block, _)| block.at != old.at);
        let new = self.admit(Block { at, bytes, ..old });
        old.require_copied_to(&new);
        new.stamp();
    }

    /// The address that a call returned. `needed` is the most room that it could take.
    fn judge(&mut self, got: Option<NonNull<u8>>, needed: usize) -> Option<usize> {
        let (at, room) = (got.map(|pointer| memory::physical(pointer.as_ptr())), self.room());
        trial::result(format_args!("{}", Returned(at)));
        require!(
            at.is_some() || needed > room,
            "refused",
            0..0,
            "The last call returned None, but it fits. Bytes needed, with any padding: {needed}. Bytes free: {room}."
        );
        self.spent = self.spent.saturating_add(at.map_or(0, |_| needed));
        at
    }

    fn admit(&mut self, block: Block) -> Block {
        self.ledger.admit(block, std::slice::from_ref(&self.span));
        self.live.push((block, self.marks.len()));
        self.newest = Some(block.at);
        block
    }
}

fn draw(ledger: &Ledger, span: &Range<usize>, suspect: &Range<usize>) -> String {
    let mut picture = Picture::default();
    // A little beyond the end, where a block that sticks out is.
    let end = span.end + 8;
    for row in (PAGE_BYTES..end).step_by(WIDTH) {
        picture.row(&format!("{row:#x}"), row..end.min(row + WIDTH), 1, suspect, |cell| {
            let background = if span.contains(&cell.start) { '.' } else { '#' };
            ledger.letter(cell).unwrap_or(background)
        });
    }
    picture.finish("A character is a byte.  a: block a  .: no block  #: outside the arena")
}
