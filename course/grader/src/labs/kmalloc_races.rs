//! The last step of lab 6: the heap under interrupts and on two CPUs.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::Range;
use std::ptr;

use kit::{MAX_OBJECT_BYTES, PAGE_BYTES};

use super::kmalloc::{MODEST_BYTES, New};
use super::machine::{Machine, SMALL};
use crate::memory;
use crate::race::world::{GRANULE, Subject};
use crate::race::{Call, Tour, Verb};
use crate::trial::require;

/// A machine that the calls here do not come near to filling.
const ROOMY: Machine = Machine { base: 0, frames: 2048 };
/// More than the small machine has, so that asking for it makes a heap reclaim.
const TOO_MUCH: usize = 256 * PAGE_BYTES;
/// Blocks of this size are aligned to two frames, which many heaps handle in code of its own.
const OVERALIGNED: usize = 48;

fn layout(bytes: usize) -> Layout {
    super::layout(bytes, if bytes == OVERALIGNED { 2 * PAGE_BYTES } else { GRANULE })
}

struct Heap {
    heap: Box<dyn GlobalAlloc + Sync>,
    machine: Machine,
}

impl Heap {
    fn judge(&self, got: *mut u8, bytes: usize) -> Option<usize> {
        require!(
            !got.is_null() || bytes > MODEST_BYTES || self.machine != ROOMY,
            "refused",
            0..0,
            "The last call returned null, with most of 8 MiB free."
        );
        (!got.is_null()).then(|| memory::physical(got))
    }
}

impl Subject for Heap {
    fn state(&self) -> (*const [u8], &'static str) {
        let start = ptr::from_ref(&*self.heap).cast();
        (ptr::slice_from_raw_parts(start, size_of_val(&*self.heap)), "Heap")
    }

    fn memory(&self) -> Vec<Range<usize>> {
        self.machine.safe().into()
    }

    fn describe(&self, verb: Verb, bytes: usize) -> String {
        match verb {
            Verb::Alloc if bytes == OVERALIGNED => {
                format!("alloc(size {bytes}, align {})", layout(bytes).align())
            }
            Verb::Alloc => format!("alloc(size {bytes})"),
            Verb::Resize { to } => format!("realloc(size {bytes} to {to})"),
            _ => format!("dealloc(size {bytes})"),
        }
    }

    fn alloc(&self, bytes: usize) -> Option<usize> {
        // SAFETY: no script asks for 0 bytes.
        self.judge(unsafe { self.heap.alloc(layout(bytes)) }, bytes)
    }

    unsafe fn free(&self, at: usize, bytes: usize) {
        // SAFETY: the contracts are the same.
        unsafe { self.heap.dealloc(memory::pointer(at).as_ptr(), layout(bytes)) };
    }

    unsafe fn resize(&self, at: usize, bytes: usize, new_bytes: usize) -> Option<usize> {
        let (block, old) = (memory::pointer(at).as_ptr(), layout(bytes));
        // SAFETY: the contracts are the same, and no script asks for 0 bytes.
        self.judge(unsafe { self.heap.realloc(block, old, new_bytes) }, new_bytes)
    }

    fn afterwards(&self, bytes: usize) -> Vec<Call> {
        let bytes = if bytes > MODEST_BYTES { PAGE_BYTES } else { bytes };
        Vec::from([0, 1].map(|cpu| Call::on(cpu, Verb::Alloc, bytes, 3)))
    }
}

fn call(verb: Verb, bytes: usize, count: usize) -> Call {
    Call::on(0, verb, bytes, count)
}

/// Calls that meet `task` in its own class, in the buddy, in `realloc` and in reclaiming.
fn rivals(task: Call) -> Vec<Vec<Call>> {
    use Verb::{Alloc, Free, Resize};
    let bytes = if task.bytes == TOO_MUCH { MAX_OBJECT_BYTES } else { task.bytes };
    let count = if layout(bytes).pad_to_align().size() > MAX_OBJECT_BYTES { 3 } else { 70 };
    let mut all = vec![vec![call(Alloc, bytes, count)], vec![call(Free, bytes, count)]];
    all.push(vec![call(Alloc, TOO_MUCH, 1)]);
    if bytes <= MAX_OBJECT_BYTES {
        all.push(vec![call(Alloc, PAGE_BYTES, 1), call(Free, PAGE_BYTES, 1)]);
    }
    if bytes != MAX_OBJECT_BYTES {
        all.push(vec![call(Alloc, MAX_OBJECT_BYTES, 1)]);
    }
    if let Resize { to } = task.verb {
        all.push(vec![call(Alloc, to, 1), call(Resize { to: bytes }, to, 1)]);
    }
    all
}

pub fn tours(new: New) -> Vec<Tour> {
    use Verb::{Alloc, Free, Resize};
    // Every kind of size is allocated, freed and resized both ways, with blocks left for a rival.
    let mut roomy = Vec::new();
    let classes = [16, 32, 128, 256, 512, 1024, 2048].map(|bytes| (bytes, 40));
    let large = [3008, 8192, 20_000, OVERALIGNED, 64 * PAGE_BYTES].map(|bytes| (bytes, 2));
    for (bytes, count) in [(PAGE_BYTES, 40), (64, 540)].into_iter().chain(classes).chain(large) {
        let [alloc, free] = [Alloc, Free].map(|verb| call(verb, bytes, count));
        roomy.extend([call(Alloc, bytes, count + count.min(80)), free, alloc]);
    }
    for (from, to) in [(64, 512), (PAGE_BYTES, 20_000), (64, PAGE_BYTES)] {
        roomy.extend([call(Resize { to }, from, 1), call(Resize { to: from }, to, 1)]);
    }
    // Memory runs out, and has to move from one class to another and to the buddy.
    let tight = vec![
        call(Alloc, 64, 40),
        call(Free, 64, 20),
        call(Alloc, MAX_OBJECT_BYTES, 260),
        call(Free, MAX_OBJECT_BYTES, 200),
        call(Alloc, 1024, 400),
        call(Free, 1024, 400),
        call(Alloc, PAGE_BYTES, 128),
        call(Free, PAGE_BYTES, 64),
        Call::on(1, Alloc, MAX_OBJECT_BYTES, 60),
        Call::on(1, Free, MAX_OBJECT_BYTES, 60),
        call(Resize { to: 1024 }, 64, 1),
        call(Resize { to: 64 }, 1024, 1),
        call(Alloc, TOO_MUCH, 1),
    ];
    let tour = |(machine, calls): (Machine, _)| Tour {
        start: Box::new(move || Box::new(Heap { heap: machine.start(new), machine })),
        calls,
        rivals,
    };
    [(ROOMY, roomy), (SMALL, tight)].map(tour).into()
}
