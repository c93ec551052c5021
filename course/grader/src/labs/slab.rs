//! Lab 4. A cache may lay its slabs out in any way, but may take more memory only when it has no
//! free object and is making good use of what it has.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;

use fastrand::Rng;
use kit::{Frame, MAX_OBJECT_BYTES, Order, PAGE_BYTES, Pages, Run};

use super::buddy::{self, Buddy};
use super::{Returned, Times, layout};
use crate::costs::{Measures, uncounted, workloads};
use crate::ledger::{Block, Ledger};
use crate::meter::learner;
use crate::picture::{Picture, WIDTH};
use crate::script::{self, below, looser, size};
use crate::trial::{self, fail, require};
use crate::{Lab, memory};

const MORE_SLABS: usize = 2;
const FREEING: usize = 3;
const FULL_SLABS: usize = 4;
const ANY_LAYOUT: usize = 5;
const LARGE: usize = 6;
const SHRINKING: usize = 7;

/// The layout of the first steps, and how many such objects any slab has room for.
const FIRST_LAYOUT: (usize, usize) = (256, 8);
const SURELY_FIT: usize = 12;
const LARGEST_SLAB: Order = Order(3);
/// A call that is repeated no more often than this gets a line each time.
const SPELLED_OUT: usize = 3;
const FRAMES: Range<usize> = 8..512;

/// The learner's cache.
pub trait SlabCache: Send {
    fn alloc(&mut self, pages: &Source) -> Option<NonNull<u8>>;
    /// # Safety
    /// As in the lab.
    unsafe fn free(&mut self, object: NonNull<u8>);
    /// # Safety
    /// As in the lab.
    unsafe fn shrink(&mut self, pages: &Source);
}

pub type New = fn(Layout) -> Box<dyn SlabCache>;

pub fn grade(buddy: buddy::New, new: New) {
    crate::grade(Caches(buddy, new));
}

/// Lab 3's buddy, watched.
pub struct Source {
    buddy: RefCell<Box<dyn Buddy>>,
    /// What is added to the number of each of its frames, to put them high in memory.
    base: usize,
    /// The blocks that the cache has, by first frame.
    held: RefCell<BTreeMap<usize, Order>>,
    ledger: Ledger,
    /// Objects that were freed, in slabs that the cache still has.
    freed: RefCell<BTreeSet<usize>>,
    is_starved: Cell<bool>,
    /// How many blocks have been asked for, and how many refused.
    asked: Cell<usize>,
    refused: Cell<usize>,
    /// Whether calls go into the story. They do not when a later lab is the subject.
    is_subject: bool,
}

impl Source {
    pub(crate) fn under_another_lab(new: buddy::New, base: usize) -> Self {
        let mut buddy = buddy::start(new, Frame(FRAMES.end));
        memory::open(FRAMES);
        memory::open(base + FRAMES.start..base + FRAMES.end);
        // SAFETY: the frames are open and new.
        learner(|| unsafe { buddy.add(Run { first: Frame(FRAMES.start), count: FRAMES.len() }) });
        Self {
            buddy: buddy.into(),
            base,
            held: RefCell::default(),
            ledger: Ledger::default(),
            freed: RefCell::default(),
            is_starved: false.into(),
            asked: 0.into(),
            refused: 0.into(),
            is_subject: false,
        }
    }

    pub(crate) fn slabs(&self) -> Vec<Range<usize>> {
        let held = self.held.borrow();
        held.iter()
            .map(|(&first, order)| memory::addresses(first..first + order.frames()))
            .collect()
    }

    fn draw(&self, object_bytes: usize, suspect: &Range<usize>) -> String {
        // An object is a few characters wide, and rows with nothing to show are left out.
        let (mut picture, cell) =
            (Picture::default(), (object_bytes.next_power_of_two() / 4).clamp(1, 64));
        for slab in self.slabs() {
            for row in slab.clone().step_by(WIDTH * cell).map(|at| at..at + WIDTH * cell) {
                let is_first = row.start == slab.start;
                if is_first
                    || row.contains(&suspect.start)
                    || self.ledger.touching(row.clone()).is_some()
                {
                    let label = format!("{}{:#x}", if is_first { "slab " } else { "" }, row.start);
                    picture.row(&label, row, cell, suspect, |part| {
                        let middle = part.start + cell / 2;
                        self.ledger.letter(middle..middle + 1).unwrap_or('.')
                    });
                }
            }
        }
        picture
            .finish(&format!("A character is {cell} bytes.  a: object a  .: header, free or waste"))
    }
}

// SAFETY: the buddy's blocks are aligned, and each has one owner at a time.
unsafe impl Pages for Source {
    fn alloc(&self, order: Order) -> Option<Frame> {
        require!(
            order <= LARGEST_SLAB,
            "slab too large",
            0..0,
            "The cache asked for {order:?}. The limit is {LARGEST_SLAB:?}."
        );
        self.asked.update(|asked| asked + 1);
        let ask = || uncounted(|| self.buddy.borrow_mut().alloc(order));
        let got = if self.is_starved.get() { None } else { ask() };
        let got = got.map(|block| Frame(self.base + block.0));
        if self.is_subject {
            trial::detail(format_args!("pages.alloc({order:?}) -> {got:?}"));
        }
        self.refused.update(|refused| refused + usize::from(got.is_none()));
        let Frame(first) = got?;
        memory::spoil(first..first + order.frames());
        self.held.borrow_mut().insert(first, order);
        got
    }

    unsafe fn free(&self, block: Frame, order: Order) {
        trial::detail(format_args!("pages.free({block:?}, {order:?})"));
        let is_held = self.held.borrow().get(&block.0) == Some(&order);
        require!(
            is_held,
            "bad free",
            0..0,
            "The cache gave back {block:?} as {order:?}, and has no such block."
        );
        let frames = block.0..block.0 + order.frames();
        let slab = memory::addresses(frames.clone());
        if let Some(object) = self.ledger.touching(slab.clone()) {
            let reason = format_args!(
                "The cache gave back a slab in which {} is still in use.",
                object.name
            );
            fail("freed too soon", object.addresses(), reason);
        }
        self.held.borrow_mut().remove(&block.0);
        self.freed.borrow_mut().retain(|at| !slab.contains(at));
        memory::spoil(frames);
        // SAFETY: the block came from this buddy, and has been forgotten.
        uncounted(|| unsafe { self.buddy.borrow_mut().free(Frame(block.0 - self.base), order) });
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    New {
        bytes: usize,
        align: usize,
        /// Where the buddy's frames are counted from.
        base: usize,
    },
    Alloc {
        count: usize,
    },
    /// Frees objects in the order of their allocation, after skipping some.
    Free {
        skip: usize,
        count: usize,
    },
    Shrink,
    /// Allocates while the buddy refuses everything.
    Starve {
        count: usize,
    },
}

impl script::Call for Call {
    fn simpler(self) -> Vec<Self> {
        match self {
            Self::New { bytes, align, base } => looser(align)
                .map(|align| Self::New { bytes, align, base })
                .chain((base > 0).then_some(Self::New { bytes, align, base: 0 }))
                .chain((!bytes.is_power_of_two()).then(|| Self::New {
                    bytes: bytes.next_power_of_two(),
                    align,
                    base,
                }))
                .collect(),
            Self::Alloc { count } => below(count, 1).map(|count| Self::Alloc { count }).collect(),
            Self::Free { skip, count } => below(count, 1)
                .map(|count| Self::Free { skip, count })
                .chain(below(skip, 0).map(|skip| Self::Free { skip, count }))
                .collect(),
            Self::Starve { count } => std::iter::once(Self::Alloc { count })
                .chain(below(count, 1).map(|count| Self::Starve { count }))
                .collect(),
            Self::Shrink => Vec::new(),
        }
    }

    fn joined(self, next: Self) -> Option<Self> {
        match (self, next) {
            (Self::Alloc { count }, Self::Alloc { count: more }) => {
                Some(Self::Alloc { count: count + more })
            }
            (Self::Free { skip, count }, Self::Free { count: more, .. }) => {
                Some(Self::Free { skip, count: count + more })
            }
            _ => None,
        }
    }
}

struct Caches(buddy::New, New);

impl Lab for Caches {
    type Call = Call;
    const STEPS: usize = SHRINKING;

    fn script(step: usize, rng: &mut Rng, len: usize) -> Vec<Call> {
        let (bytes, align) = match step {
            ..ANY_LAYOUT => FIRST_LAYOUT,
            ANY_LAYOUT => (size(rng, 256), 1 << rng.u32(..9).min(rng.u32(..9))),
            LARGE => {
                (rng.usize(1..=8) * 256 - rng.usize(..2) * rng.usize(..256), 1 << rng.u32(..12))
            }
            _ => (size(rng, MAX_OBJECT_BYTES).max(rng.usize(..256)), 8),
        };
        let per_slab = (PAGE_BYTES / bytes.next_multiple_of(align).max(8)).max(8);
        let mut script = vec![Call::New { bytes, align, base: 0 }];
        for _ in 0..len.min(if per_slab > 64 { 6 } else { 24 }) {
            let count = size(rng, 2 * per_slab);
            script.push(match rng.u8(..12) {
                0..5 if step >= FREEING => Call::Free { skip: size(rng, 2 * per_slab) - 1, count },
                5 if step >= MORE_SLABS => Call::Starve { count },
                6 | 7 if step >= SHRINKING => Call::Shrink,
                _ => Call::Alloc { count },
            });
        }
        script.push(Call::Alloc { count: 2 * per_slab + 1 });
        if step >= SHRINKING {
            script.extend([
                Call::Free { skip: 0, count: 1 << 12 },
                Call::Shrink,
                Call::Alloc { count: 1 },
            ]);
        }
        script
    }

    fn extremes(step: usize, _: &mut Rng) -> Vec<Vec<Call>> {
        let layouts: &[(usize, usize)] = match step {
            ANY_LAYOUT => {
                &[(1, 1), (3, 1), (9, 1), (12, 4), (18, 2), (20, 4), (33, 1), (255, 1), (1, 256)]
            }
            LARGE => &[(257, 1), (1028, 4), (2047, 1), (2048, 2048), (1, 2048)],
            SHRINKING => &[(21, 1), (256, 8), (2047, 1)],
            _ => &[],
        };
        let script = |&(bytes, align): &(usize, usize)| {
            let count = (2 * PAGE_BYTES / bytes.max(align).max(16)).max(40);
            let (alloc, free) = (Call::Alloc { count }, |skip, count| Call::Free { skip, count });
            let new = Call::New { bytes, align, base: memory::HIGH_FRAME };
            let mut script = vec![new, alloc, free(1, count / 2), alloc, free(0, 2 * count)];
            script.extend((step >= SHRINKING).then_some(Call::Shrink));
            script.push(alloc);
            script
        };
        layouts.iter().map(script).collect()
    }

    fn measures(&self) -> Measures {
        workloads::slab(self.0, self.1)
    }

    fn run(&self, step: usize, script: &[Call]) {
        let &[Call::New { bytes, align, base }, ref calls @ ..] = script else { return };
        if step < ANY_LAYOUT && (bytes, align) != FIRST_LAYOUT {
            return;
        }
        let pages = Rc::new(Source { is_subject: true, ..Source::under_another_lab(self.0, base) });
        let drawn = pages.clone();
        trial::draw_with(move |suspect| drawn.draw(bytes, &suspect));
        trial::call(format_args!("SlabCache::new(size {bytes}, align {align})"));
        let cache = learner(|| self.1(layout(bytes, align)));
        let mut run = Session { cache, pages, bytes, align, live: Vec::new() };
        let most = if step < FULL_SLABS && step != MORE_SLABS { SURELY_FIT } else { usize::MAX };
        for &call in calls {
            match call {
                Call::Alloc { count } | Call::Starve { count } => {
                    run.pages.is_starved.set(matches!(call, Call::Starve { .. }));
                    run.alloc_many(count.min(most - run.live.len()));
                }
                Call::Free { skip, count } => run.free(skip, count),
                Call::Shrink => run.shrink(),
                Call::New { .. } => {}
            }
            run.pages.ledger.require_intact();
        }
        run.live.iter().for_each(Block::require_intact);
    }
}

struct Session {
    cache: Box<dyn SlabCache>,
    pages: Rc<Source>,
    bytes: usize,
    align: usize,
    live: Vec<Block>,
}

impl Session {
    fn alloc_many(&mut self, count: usize) {
        let note = if self.pages.is_starved.get() { ", with the buddy empty" } else { "" };
        for index in 0..count {
            let name = self.pages.ledger.next_name();
            // The last always has, since shrinking makes it the one that fails.
            let has_line = count <= SPELLED_OUT || index == count - 1;
            if has_line {
                trial::call(format_args!("{name} = alloc(){note}"));
            } else if index == 0 {
                let (last, times) = (name.after(count - 2), Times(count - 1));
                trial::call(format_args!("{name} ... {last} = alloc(){times}{note}"));
            }
            let (held, freed) = (self.pages.slabs(), self.pages.freed.borrow().first().copied());
            let (asked, refused) = (self.pages.asked.get(), self.pages.refused.get());
            let got = learner(|| self.cache.alloc(&self.pages));
            let at = got.map(|object| memory::physical(object.as_ptr()));
            if has_line {
                trial::result(format_args!("{}", Returned(at)));
            }
            if self.pages.asked.get() > asked {
                self.require_need(&held, freed);
            }
            let Some(at) = at else {
                let had_cause = self.pages.refused.get() > refused;
                require!(
                    had_cause,
                    "refused",
                    0..0,
                    "`alloc` returned None for {name}, though `pages` had refused it nothing."
                );
                continue;
            };
            let object = Block { id: None, name, at, bytes: self.bytes, align: self.align };
            self.pages.ledger.admit(object, &self.pages.slabs());
            self.pages.freed.borrow_mut().remove(&at);
            object.stamp();
            self.live.push(object);
        }
    }

    /// Checks that a cache with the slabs `held`, and perhaps a `freed` object, needed another.
    fn require_need(&self, held: &[Range<usize>], freed: Option<usize>) {
        if let Some(at) = freed {
            let reason = format_args!(
                "The cache asked for a new slab, though the object at {at:#x} is free."
            );
            fail("forgotten object", at..at + self.bytes, reason);
        }
        let slot = self.bytes.next_multiple_of(self.align.max(8)).max(16);
        let (count, held) = (self.live.len(), held.iter().map(Range::len).sum::<usize>());
        require!(
            4 * count * slot >= 3 * held,
            "wasteful",
            0..0,
            "The cache asked for a new slab when it had {held} bytes, and was using them for only \
             {count} x {slot}. That is less than three quarters."
        );
    }

    fn free(&mut self, skip: usize, count: usize) {
        let (from, to) = (skip.min(self.live.len()), (skip + count).min(self.live.len()));
        let objects = Vec::from_iter(self.live.drain(from..to));
        let count = objects.len();
        for (index, object) in objects.iter().enumerate() {
            if count <= SPELLED_OUT || index == count - 1 {
                trial::call(format_args!("free({})", object.name));
            } else if index == 0 {
                let (first, last) = (object.name, objects[count - 2].name);
                trial::call(format_args!("free({first}) ... free({last}): {} objects", count - 1));
            }
            self.pages.ledger.retire(object);
            self.pages.freed.borrow_mut().insert(object.at);
            // SAFETY: it came from this cache, and has just been forgotten.
            learner(|| unsafe { self.cache.free(memory::pointer(object.at)) });
        }
    }

    fn shrink(&mut self) {
        trial::call(format_args!("shrink()"));
        // SAFETY: there is only one source.
        learner(|| unsafe { self.cache.shrink(&self.pages) });
        for slab in self.pages.slabs() {
            let is_needed = self.pages.ledger.touching(slab.clone()).is_some();
            require!(
                is_needed,
                "slab kept",
                slab,
                "The slab at {:#x} has no object in use, but `shrink` kept it.",
                slab.start
            );
        }
    }
}
