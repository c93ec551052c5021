//! An allocator and the blocks that it has handed out, in a form that is quick to roll back.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;

use super::history::Action;
use super::{Call, Party, Verb, journal, schedule};
use crate::trial::{self, require};
use crate::{cpus, memory};

/// Every block's size and alignment is a multiple of this, and this much at each end is stamped.
pub const GRANULE: usize = 16;

/// The allocator of a lab in which calls can race. Addresses are physical.
pub trait Subject {
    /// The allocator's own struct, and its name.
    fn state(&self) -> (*const [u8], &'static str);
    /// The memory that its blocks come from, in order.
    fn memory(&self) -> Vec<Range<usize>>;
    /// One call, as the story shows it.
    fn describe(&self, verb: Verb, bytes: usize) -> String;
    fn alloc(&self, bytes: usize) -> Option<usize>;
    /// # Safety
    /// The block is in use and has that size, and is not used again.
    unsafe fn free(&self, at: usize, bytes: usize);
    /// # Safety
    /// As for `free`, unless the result is `None`.
    unsafe fn resize(&self, _at: usize, _bytes: usize, _new_bytes: usize) -> Option<usize> {
        None
    }
    fn drain(&self) {}
    /// The calls that follow a race for blocks of `bytes`, to bring out any damage.
    fn afterwards(&self, bytes: usize) -> Vec<Call>;
    /// Checks the allocator after those calls.
    fn require_sound(&self) {}
}

#[derive(Clone, Copy)]
struct Block {
    at: usize,
    bytes: usize,
    stamp: u8,
}

impl Block {
    fn ends(self) -> [Range<usize>; 2] {
        [self.at, self.at + self.bytes - GRANULE].map(|at| at..at + GRANULE)
    }

    fn require_intact(self) {
        for end in self.ends() {
            require!(
                memory::first_other(end, self.stamp).is_none(),
                "overwritten",
                0..0,
                "The block at {:#x} changed while it was in use.",
                self.at
            );
        }
    }
}

#[derive(Clone, Default)]
struct Blocks {
    /// Those that either party may free, oldest first.
    common: Vec<Block>,
    /// Those that each party has allocated in this race. Passing one to the other party would need
    /// synchronisation of its own.
    own: [VecDeque<Block>; 2],
}

pub struct World {
    pub subject: Box<dyn Subject>,
    memory: Vec<Range<usize>>,
    blocks: RefCell<Blocks>,
    /// For each granule of memory, whether a block has it.
    in_use: Vec<Cell<bool>>,
}

impl World {
    pub fn new(subject: Box<dyn Subject>) -> Self {
        let memory = subject.memory();
        let in_use = vec![Cell::new(false); memory.last().map_or(0, |last| last.end / GRANULE)];
        Self { subject, memory, blocks: RefCell::default(), in_use }
    }

    /// Runs `code`, and then puts the allocator and its blocks back as they were.
    pub fn and_undo<R>(&self, code: impl FnOnce() -> R) -> R {
        let blocks = self.blocks.borrow().clone();
        let result = journal::and_undo(|| {
            // This covers writes that the compiler does not report, such as `fetch_max` on ARM.
            let (state, _) = self.subject.state();
            journal::save(state.cast_mut().cast(), state.len());
            code()
        });
        self.blocks.replace(blocks);
        result
    }

    /// Makes the calls of one line of a script.
    pub fn make(&self, call: Call) {
        if schedule::is_racing() {
            schedule::record(Action::Start(call));
        } else if trial::is_telling() {
            cpus::tell(call.cpu(), format_args!("{}", call.describe(&*self.subject)));
        }
        (0..call.count).for_each(|_| self.make_once(call));
    }

    /// Makes one of those calls. One that has no block to work on is left out.
    pub fn make_once(&self, call: Call) {
        let (subject, cpu, bytes) = (&*self.subject, call.cpu(), call.bytes);
        journal::start_call();
        let got = match call.verb {
            Verb::Alloc => cpus::on(cpu, || subject.alloc(bytes)).0.map(|at| (at, bytes, None)),
            Verb::Drain => {
                cpus::on(cpu, || subject.drain());
                None
            }
            Verb::Free | Verb::FreeOlder => {
                let Some(block) = self.retire(call) else { return };
                // SAFETY: the block was in use, and has just been forgotten.
                cpus::on(cpu, || unsafe { subject.free(block.at, bytes) });
                None
            }
            Verb::Resize { to } => {
                let Some(old) = self.retire(call) else { return };
                // SAFETY: as above, and it is taken back into use if the call fails.
                let (moved, _) = cpus::on(cpu, || unsafe { subject.resize(old.at, bytes, to) });
                Some(moved.map_or((old.at, bytes, Some(old)), |at| (at, to, Some(old))))
            }
        };
        schedule::returning(got.map(|(at, ..)| at));
        if let Some((at, bytes, old)) = got {
            self.admit(at, bytes, old);
        }
    }

    pub fn require_intact(&self) {
        let blocks = self.blocks.borrow();
        // The newest blocks are the neighbours of those that the race was about.
        let recent = blocks.common.iter().rev().take(64);
        recent.chain(blocks.own.iter().flatten()).for_each(|block| block.require_intact());
    }

    fn granules(&self, at: usize, bytes: usize) -> &[Cell<bool>] {
        &self.in_use[at / GRANULE..(at + bytes) / GRANULE]
    }

    fn mark(&self, block: Block, is_in_use: bool) {
        let granules = self.granules(block.at, block.bytes);
        journal::save(granules[0].as_ptr().cast(), granules.len());
        granules.iter().for_each(|granule| granule.set(is_in_use));
    }

    /// Checks and records a new block, which should have the contents of `old`.
    fn admit(&self, at: usize, bytes: usize, old: Option<Block>) {
        require!(
            self.memory.iter().any(|span| span.contains(&at) && at + bytes <= span.end),
            "out of bounds",
            0..0,
            "A call returned a block that is not wholly inside the allocator's memory."
        );
        require!(
            at.is_multiple_of(GRANULE),
            "misaligned",
            0..0,
            "A call returned {at:#x}, which is not a multiple of {GRANULE:#x}."
        );
        require!(
            !self.granules(at, bytes).iter().any(Cell::get),
            "overlap",
            0..0,
            "A call returned the block at {at:#x}, which overlaps one that is still in use."
        );
        require!(
            old.is_none_or(|old| memory::first_other(at..at + GRANULE, old.stamp).is_none()),
            "contents lost",
            0..0,
            "The block that `realloc` left at {at:#x} does not hold what the old one did."
        );
        let party = schedule::running();
        // The parties' stamps differ, so it shows if one reads a block that the other now has.
        let stamp = if party == Party::Task { 0x81 } else { 0xc1 } + (at / GRANULE % 23) as u8;
        let block = Block { at, bytes, stamp };
        self.mark(block, true);
        block.ends().into_iter().for_each(|end| fill(end, stamp));
        let mut blocks = self.blocks.borrow_mut();
        if schedule::is_racing() {
            blocks.own[party as usize].push_back(block);
        } else {
            blocks.common.push(block);
        }
    }

    /// Chooses the block that a call works on, and forgets it.
    fn retire(&self, Call { verb, bytes, .. }: Call) -> Option<Block> {
        let Blocks { common, own } = &mut *self.blocks.borrow_mut();
        let own = &mut own[schedule::running() as usize];
        let block =
            match own.iter().position(|block| block.bytes == bytes && verb != Verb::FreeOlder) {
                Some(index) => own.remove(index)?,
                None => common.remove(common.iter().rposition(|block| block.bytes == bytes)?),
            };
        block.require_intact();
        self.mark(block, false);
        Some(block)
    }
}

/// Fills some of the simulated memory, so that the change can be undone.
pub fn fill(addresses: Range<usize>, value: u8) {
    journal::save(memory::pointer(addresses.start).as_ptr(), addresses.len());
    memory::fill(addresses, value);
}
