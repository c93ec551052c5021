//! Lab 6. A heap may have any size classes. It is judged by how much fits in it, and by which calls
//! take a lock or move a block.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use kit::{CPUS, MAX_OBJECT_BYTES, Order, PAGE_BYTES, Region};

use super::machine::{LARGE, Machine, SMALL};
use super::{Times, kmalloc_races, layout};
use crate::costs::{Measures, workloads};
use crate::ledger::{Block, Ledger, Name};
use crate::picture::{Picture, WIDTH};
use crate::script::{self, Id, below, looser, pick, size};
use crate::trial::{self, fail, require};
use crate::{Lab, cpus, memory, race};

const FREEING: usize = 2;
const CLASSES: usize = 3;
const ALIGNING: usize = 4;
const MAGAZINES: usize = 5;
const RESIZING: usize = 6;
const RECLAIMING: usize = 7;
const INTERRUPTS: usize = 8;

/// A request for no more than this must succeed on the large machine.
pub(super) const MODEST_BYTES: usize = 32 << 10;
/// Requests up to this size must be served by magazines.
const CACHED_BYTES: usize = 512;
/// How far a block is grown a byte at a time, and how often it may move on the way.
const CREEP: (usize, usize) = (1024, 128);

pub type New = unsafe fn(&[Region]) -> Option<Box<dyn GlobalAlloc + Sync>>;

pub fn grade(new: New) {
    crate::grade(Heaps(new));
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    New(Machine),
    Alloc {
        id: Id,
        cpu: usize,
        bytes: usize,
        align: usize,
    },
    Free {
        id: Id,
        cpu: usize,
    },
    Realloc {
        id: Id,
        bytes: usize,
    },
    /// Grows a block a byte at a time.
    Creep {
        end: usize,
    },
    /// Allocates a block, perhaps resizes it, and frees it, again and again.
    Cycle {
        bytes: usize,
        align: usize,
        resized: Option<usize>,
        times: usize,
    },
    /// Allocates until the heap refuses, and then frees it all.
    Fill {
        bytes: usize,
    },
}

impl script::Call for Call {
    fn lowered(self) -> Self {
        match self {
            Self::Alloc { id, bytes, align, .. } => Self::Alloc { id, cpu: 0, bytes, align },
            Self::Free { id, .. } => Self::Free { id, cpu: 0 },
            call => call,
        }
    }

    fn simpler(self) -> Vec<Self> {
        match self {
            Self::Alloc { id, cpu, bytes, align } => (0..cpu)
                .map(|cpu| Self::Alloc { id, cpu, bytes, align })
                .chain(looser(align).map(|align| Self::Alloc { id, cpu, bytes, align }))
                .chain(below(bytes, 1).map(|bytes| Self::Alloc { id, cpu, bytes, align }))
                .collect(),
            Self::Free { id, cpu } => (0..cpu).map(|cpu| Self::Free { id, cpu }).collect(),
            Self::Realloc { id, bytes } => {
                below(bytes, 1).take(12).map(|bytes| Self::Realloc { id, bytes }).collect()
            }
            Self::Creep { end } => below(end, 2).map(|end| Self::Creep { end }).collect(),
            Self::Cycle { bytes, align, resized, times } => {
                below(times, 1).map(|times| Self::Cycle { bytes, align, resized, times }).collect()
            }
            _ => Vec::new(),
        }
    }
}

struct Heaps(New);

impl Lab for Heaps {
    type Call = Call;
    const STEPS: usize = INTERRUPTS;

    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Call> {
        let small = |sizes: &[usize]| {
            let fills = sizes.iter().map(|&bytes| Call::Fill { bytes });
            Vec::from_iter([Call::New(SMALL)].into_iter().chain(fills))
        };
        let large = Call::New(LARGE);
        let one = |bytes| vec![large, Call::Alloc { id: Id(0), cpu: 0, bytes, align: 8 }];
        let cycle = |bytes, align, resized| {
            vec![Call::New(SMALL), Call::Cycle { bytes, align, resized, times: 600 }]
        };
        match (step, len) {
            (1, 2) => return small(&[PAGE_BYTES]),
            (1, 3) => return one(Order::MAX.bytes()),
            (1, 4) => return one(1 << 40),
            (FREEING, 2) => return small(&[PAGE_BYTES, 2 * PAGE_BYTES, 5000, PAGE_BYTES]),
            (CLASSES, 1..=5) => return small(&[[1025, 520, 200, 65, 24][len - 1]]),
            (CLASSES, 7) => return small(&[300, 300]),
            (ALIGNING, 5) => return cycle(16, 1024, None),
            (ALIGNING, 7) => return cycle(16, 2 * PAGE_BYTES, None),
            (RESIZING, 1) => return vec![large, Call::Creep { end: CREEP.0 }],
            (RESIZING, 2) => return cycle(1000, 8, Some(5000)),
            (RESIZING, 3) => return cycle(5000, 8, Some(1000)),
            (RECLAIMING, 4) => return small(&[256, 32 * PAGE_BYTES]),
            (RECLAIMING, 1) => return small(&[256, PAGE_BYTES]),
            (RECLAIMING, 2) => return small(&[MAX_OBJECT_BYTES, PAGE_BYTES]),
            (RECLAIMING, 3) => return small(&[128, 1024, MAX_OBJECT_BYTES, 512, PAGE_BYTES]),
            _ => {}
        }
        // A few layouts, so that the same ones come again.
        let layouts: [_; 5] = std::array::from_fn(|_| {
            let most =
                if step >= CLASSES && rng.u8(..4) > 0 { MAX_OBJECT_BYTES } else { MODEST_BYTES };
            let bytes = size(rng, most) + if step < CLASSES { MAX_OBJECT_BYTES } else { 0 };
            (
                bytes.min(MODEST_BYTES),
                1 << rng.u32(..if step >= ALIGNING && step != MAGAZINES { 15 } else { 4 }),
            )
        });
        let (mut script, mut live, cpus) = (vec![large], Vec::new(), 1 + len % CPUS);
        for id in (0..len.min(if step < FREEING { 24 } else { 100 })).map(Id) {
            let (cpu, (bytes, align)) = (rng.usize(..cpus), layouts[rng.usize(..layouts.len())]);
            match if live.len() >= 24 { 0 } else { rng.u8(..10) } {
                0..4 if step >= FREEING => {
                    script.extend(pick(rng, &mut live).map(|id| Call::Free { id, cpu }))
                }
                4 | 5 if step >= RESIZING && !live.is_empty() => {
                    let bytes = if rng.u8(..8) == 0 { 1 << 40 } else { bytes };
                    script.push(Call::Realloc { id: live[rng.usize(..live.len())], bytes });
                }
                _ => {
                    script.push(Call::Alloc { id, cpu, bytes, align });
                    live.push(id);
                }
            }
        }
        script
    }

    fn extremes(step: usize, rng: &mut Rng) -> Vec<Vec<Call>> {
        let alloc = |bytes, align| Call::Alloc { id: Id(0), cpu: 0, bytes, align };
        // Each would look small if it, or its count of frames, were cut to 16 or 32 bits.
        let huge = [(1 << 28) + 4096, (1 << 32) + 16, (1 << 44) + 4096, isize::MAX as usize - 7];
        let calls = match step {
            1 | CLASSES => huge.map(|bytes| alloc(bytes, 8)).into(),
            ALIGNING => [22, 23, 32, 62].map(|shift| alloc(1, 1 << shift)).into(),
            RESIZING => {
                let grow = huge.map(|bytes| Call::Realloc { id: Id(0), bytes });
                [alloc(16, 8)].into_iter().chain(grow).collect()
            }
            _ => Vec::new(),
        };
        let mut scripts = vec![[vec![Call::New(LARGE)], calls].concat()];
        if [FREEING, RECLAIMING].contains(&step) {
            let high = Call::New(Machine { base: 1 << 16, ..LARGE });
            scripts = vec![[&[high], &Self::script(step, rng, 100)[1..]].concat()];
        }
        scripts
    }

    fn tours(&self, step: usize) -> Option<Vec<race::Tour>> {
        (step == INTERRUPTS).then(|| kmalloc_races::tours(self.0))
    }

    fn measures(&self) -> Measures {
        workloads::kmalloc(self.0)
    }

    fn run(&self, step: usize, script: &[Call]) {
        let &[Call::New(machine), ref calls @ ..] = script else { return };
        let (ledger, safe) = (Rc::new(Ledger::default()), machine.safe());
        let drawn = (ledger.clone(), safe.clone());
        trial::draw_with(move |suspect| draw(&drawn.0, &drawn.1, &suspect));
        let run = Run { heap: machine.start(self.0), ledger, safe, just_freed: Cell::default() };
        for &call in calls {
            run.make(call, step >= MAGAZINES);
            run.ledger.require_intact();
        }
    }
}

struct Run {
    heap: Box<dyn GlobalAlloc + Sync>,
    ledger: Rc<Ledger>,
    safe: [Range<usize>; 2],
    /// The CPU, size and alignment of the last call, if it was a free.
    just_freed: Cell<Option<(usize, usize, usize)>>,
}

impl Run {
    fn make(&self, call: Call, judges_hits: bool) {
        match call {
            Call::Alloc { id, cpu, bytes, align } => {
                let (name, just_freed) = (self.ledger.next_name(), self.just_freed.take());
                cpus::tell(cpu, format_args!("{name} = alloc(size {bytes}, align {align})"));
                let (got, locked) = cpus::on(cpu, || self.ask(bytes, align));
                // So large an alignment may be refused.
                self.judge(got, if align > MODEST_BYTES { usize::MAX } else { bytes });
                if let Some(at) = got {
                    self.admit(Block { id: Some(id), name, at, bytes, align }).stamp();
                }
                let is_cached =
                    just_freed == Some((cpu, bytes, align)) && bytes.max(align) <= CACHED_BYTES;
                require!(
                    !(judges_hits && is_cached && locked),
                    "miss",
                    0..0,
                    "The last alloc took a lock, though its CPU had just freed a block of the same layout."
                );
            }
            Call::Free { id, cpu } => {
                let Some(block) = self.ledger.find(id) else { return };
                cpus::tell(cpu, format_args!("dealloc({})", block.name));
                self.free(cpu, block);
                self.just_freed.set(Some((cpu, block.bytes, block.align)));
            }
            Call::Realloc { id, bytes } => {
                let Some(old @ Block { name, .. }) = self.ledger.find(id) else { return };
                cpus::tell(0, format_args!("{name} = realloc({name}, to size {bytes})"));
                self.just_freed.take();
                self.realloc(old, bytes, |got| self.judge(got, bytes));
            }
            Call::Creep { end } => self.creep(self.ledger.next_name(), end),
            Call::Cycle { bytes, align, resized, times } => {
                self.cycle(layout(bytes, align), resized, times)
            }
            Call::Fill { bytes } => self.fill(bytes),
            Call::New(_) => {}
        }
    }

    fn ask(&self, bytes: usize, align: usize) -> Option<usize> {
        // SAFETY: no script asks for 0 bytes.
        let pointer = unsafe { self.heap.alloc(layout(bytes, align)) };
        (!pointer.is_null()).then(|| memory::physical(pointer))
    }

    fn judge(&self, got: Option<usize>, bytes: usize) {
        match got {
            Some(_) => trial::result(format_args!("{}", super::Returned(got))),
            None => trial::result(format_args!("null")),
        }
        // A table for high frames takes so much room that no block of the top order need be left.
        let is_whole = self.ledger.blocks().is_empty() && self.safe == LARGE.safe();
        let most = if is_whole { Order::MAX.bytes() } else { MODEST_BYTES };
        require!(
            got.is_some() || bytes > most,
            "refused",
            0..0,
            "The last call returned null, with most of 16 MiB free."
        );
    }

    fn admit(&self, block: Block) -> Block {
        self.ledger.admit(block, &self.safe);
        block
    }

    /// Allocates a block that no later call of the script refers to.
    fn anonymous(&self, name: Name, bytes: usize) -> Option<Block> {
        let at = cpus::on(0, || self.ask(bytes, 8)).0?;
        let block = self.admit(Block { id: None, name, at, bytes, align: 8 });
        block.stamp();
        Some(block)
    }

    fn free(&self, cpu: usize, block: Block) {
        self.ledger.retire(&block);
        // SAFETY: it came from this heap with this layout, and has just been forgotten.
        cpus::on(cpu, || unsafe {
            self.heap.dealloc(memory::pointer(block.at).as_ptr(), block.layout())
        });
    }

    fn realloc(&self, old: Block, bytes: usize, judge: impl Fn(Option<usize>)) -> Block {
        self.ledger.retire(&old);
        let pointer = memory::pointer(old.at).as_ptr();
        // SAFETY: it came from this heap with this layout, and the size is not 0.
        let (got, _) = cpus::on(0, || unsafe { self.heap.realloc(pointer, old.layout(), bytes) });
        let got = (!got.is_null()).then(|| memory::physical(got));
        judge(got);
        let new = self.admit(got.map_or(old, |at| Block { at, bytes, ..old }));
        old.require_copied_to(&new);
        new.stamp();
        new
    }

    fn creep(&self, name: Name, end: usize) {
        cpus::tell(
            0,
            format_args!("{name} = alloc(size 1), then realloc a byte at a time to {}", end - 1),
        );
        let require_granted = |granted: bool| {
            require!(granted, "refused", 0..0, "A call returned null, with most of 16 MiB free.")
        };
        let Some(mut block) = self.anonymous(name, 1) else { return require_granted(false) };
        let mut moves = 0;
        for bytes in 2..=end {
            if bytes == end {
                cpus::tell(
                    0,
                    format_args!("{name} = realloc({name} at {:#x}, to size {end})", block.at),
                );
            }
            let new = self.realloc(block, bytes, |got| require_granted(got.is_some()));
            moves += usize::from(new.at != block.at);
            block = new;
        }
        require!(
            moves <= CREEP.1,
            "needless copy",
            0..0,
            "{name} moved {moves} times. It should stay where it is while it fits its size class."
        );
    }

    fn cycle(&self, layout: Layout, resized: Option<usize>, times: usize) {
        let (name, bytes, align) = (self.ledger.next_name(), layout.size(), layout.align());
        let resize = resized.map(|bytes| format!("realloc to size {bytes}, ")).unwrap_or_default();
        cpus::tell(
            0,
            format_args!(
                "{name} = alloc(size {bytes}, align {align}), {resize}dealloc{}",
                Times(times)
            ),
        );
        let require_granted = |got: Option<usize>| {
            let advice = "Does every block go back to the class or order that it came from?";
            got.unwrap_or_else(|| {
                fail(
                    "leak",
                    0..0,
                    format_args!("The heap ran out, with at most one block in use. {advice}"),
                )
            })
        };
        for _ in 0..times {
            let at = require_granted(cpus::on(0, || self.ask(bytes, align)).0);
            let block = self.admit(Block { id: None, name, at, bytes, align });
            block.stamp();
            self.free(
                0,
                resized.map_or(block, |bytes| {
                    self.realloc(block, bytes, |got| _ = require_granted(got))
                }),
            );
        }
    }

    fn fill(&self, bytes: usize) {
        cpus::tell(0, format_args!("alloc(size {bytes}) until null"));
        let mut blocks =
            Vec::from_iter(std::iter::from_fn(|| self.anonymous(self.ledger.next_name(), bytes)));
        trial::result(format_args!("{} blocks", blocks.len()));
        let total = self.safe.iter().map(Range::len).sum::<usize>();
        let (percent, least) =
            (100 * blocks.len() * bytes / total, if bytes == PAGE_BYTES { 90 } else { 33 });
        require!(
            percent >= least,
            "memory unused",
            0..0,
            "The heap returned null when those blocks filled {percent}% of its memory, and nothing \
             else was in use. They should fill at least {least}%."
        );
        cpus::tell(0, format_args!("dealloc all of those, in a random order"));
        // What stays in the magazines is then spread over all of memory.
        Rng::with_seed(1).shuffle(&mut blocks);
        blocks.into_iter().for_each(|block| self.free(0, block));
    }
}

/// A few blocks are drawn close up, and many from afar.
fn draw(ledger: &Ledger, safe: &[Range<usize>], suspect: &Range<usize>) -> String {
    let (mut picture, blocks) = (Picture::default(), ledger.blocks());
    let ends = blocks.iter().map(Block::addresses).chain([suspect.clone()]);
    let ends = ends.filter(|span| !span.is_empty() && span.end <= memory::BYTES);
    let mut frames =
        Vec::from_iter(ends.flat_map(|span| [span.start, span.end - 1]).map(|at| at / PAGE_BYTES));
    frames.sort_unstable();
    frames.dedup();
    let start = safe[0].start - PAGE_BYTES;
    let row_bytes =
        if frames.len() <= 12 { PAGE_BYTES } else { (safe[1].end - start).next_power_of_two() / 8 };
    let rows = match row_bytes {
        PAGE_BYTES => Vec::from_iter(frames.iter().map(|frame| frame * PAGE_BYTES)),
        _ => Vec::from_iter((start..safe[1].end).step_by(row_bytes)),
    };
    for row in rows {
        picture.row(
            &format!("{row:#x}"),
            row..row + row_bytes,
            row_bytes / WIDTH,
            suspect,
            |cell| {
                let is_safe = safe.iter().any(|span| span.contains(&cell.start));
                ledger.letter(cell).unwrap_or(if is_safe { '.' } else { '#' })
            },
        );
    }
    let cell = row_bytes / WIDTH;
    picture.finish(&format!(
        "A character is {cell} bytes.  a: block a  .: no block  #: not the heap's"
    ))
}
