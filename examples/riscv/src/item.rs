//! The memory that the stress passes from hart to hart.

use alloc::vec::Vec;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use quarry_mm::page::{Pages, SharedPages};
use quarry_mm::{AllocFlags, CpuId, PAGE_BYTES};

use crate::hart;
use crate::memory::HEAP;
use crate::platform::Riscv;

/// Only one word of a vector in this many is checked, so that the time goes to the allocators.
const STRIDE: usize = 61;

pub enum Memory {
    Words(Vec<usize>),
    Run(Pages<'static, Riscv>),
    Shared(SharedPages<'static, Riscv>),
}

/// Memory that holds a stamp. If it is given to somebody else too, the stamp will change.
pub struct Item {
    pub memory: Memory,
    pub maker: CpuId,
    stamp: usize,
}

impl Item {
    /// A vector of up to 32 KiB or a run of up to 24 frames, unless memory has run out.
    pub fn new(random: &mut Rng) -> Option<Self> {
        let stamp = random.usize(..);
        let memory = if random.u8(..3) > 0 {
            let (mut words, most) = (Vec::new(), 1 << random.u8(..=12));
            let len = random.usize(1..=most);
            words.try_reserve_exact(len).ok()?;
            words.resize(len, stamp);
            Memory::Words(words)
        } else {
            let run =
                HEAP.pages().alloc_exact(random.usize(1..=24), AllocFlags::ANY_CONTEXT).ok()?;
            // SAFETY: the frames are new.
            stamps(run.as_ptr(), run.frames()).for_each(|word| unsafe { word.write(stamp) });
            Memory::Run(run)
        };
        Some(Self { memory, maker: hart::id(), stamp })
    }

    pub fn check(&self) {
        // SAFETY: the frames are this item's, and nobody writes to them.
        let holds =
            |start, frames| stamps(start, frames).all(|word| unsafe { word.read() } == self.stamp);
        let is_intact = match &self.memory {
            Memory::Words(words) => {
                words.iter().step_by(STRIDE).chain(words.last()).all(|&word| word == self.stamp)
            }
            Memory::Run(run) => holds(run.as_ptr(), run.frames()),
            Memory::Shared(run) => {
                holds(run.as_ptr(), run.frames()) && run.word(0).load(Relaxed) == self.stamp
            }
        };
        assert!(is_intact, "memory from hart {} was overwritten", self.maker);
    }

    /// Makes two items of one: it splits a run, shares a run, or adds an owner to a shared one. A vector
    /// only grows.
    pub fn divide(self, random: &mut Rng) -> (Self, Option<Self>) {
        let Self { memory, maker, stamp } = self;
        let (first, second) = match memory {
            Memory::Words(mut words) => {
                if words.len() < 1 << 14 && words.try_reserve(words.len()).is_ok() {
                    words.resize(words.len() * 2, stamp);
                }
                (Memory::Words(words), None)
            }
            Memory::Run(mut run) if run.frames() > 1 && random.bool() => {
                let rest =
                    run.split_off(random.usize(1..run.frames())).expect("both parts have frames");
                (Memory::Run(run), Some(Memory::Run(rest)))
            }
            Memory::Run(run) => {
                let run = run.share();
                run.word(0).store(stamp, Relaxed);
                (Memory::Shared(run.clone()), Some(Memory::Shared(run)))
            }
            Memory::Shared(run) => (Memory::Shared(run.clone()), Some(Memory::Shared(run))),
        };
        let item = |memory| Self { memory, maker, stamp };
        (item(first), second.map(item))
    }
}

/// The stamped words of each frame from `start`.
fn stamps(start: NonNull<u8>, frames: usize) -> impl Iterator<Item = *mut usize> {
    let offsets = |frame| {
        [0, PAGE_BYTES / 2, PAGE_BYTES - size_of::<usize>()].map(|at| frame * PAGE_BYTES + at)
    };
    (0..frames).flat_map(offsets).map(move |offset| start.as_ptr().wrapping_add(offset).cast())
}
