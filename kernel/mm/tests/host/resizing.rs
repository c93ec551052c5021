//! `realloc` when there is no room for a copy.

use std::alloc::{GlobalAlloc, Layout};
use std::iter;
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use quarry_mm::arena::Arena;
use quarry_mm::hosted::MachineBuilder;
use quarry_mm::{AllocFlags, PAGE_BYTES, Usage};

use crate::support::*;

/// An allocation of the global allocator, with a mark at its start and another at its end.
struct Buffer {
    start: *mut u8,
    layout: Layout,
}

impl Buffer {
    fn new(bytes: usize, align: usize) -> Option<Self> {
        let layout = Layout::from_size_align(bytes, align).unwrap();
        // SAFETY: no test asks for zero bytes.
        let start = NonNull::new(unsafe { GlobalAlloc::alloc(heap(), layout) })?.as_ptr();
        Some(Self { start, layout }.marked())
    }

    fn marked(self) -> Self {
        // SAFETY: both bytes are this value's.
        unsafe { (*self.start, *self.start.add(self.layout.size() - 1)) = (0xa1, 0xa2) };
        self
    }

    /// Resizes, or gives the buffer back as it was. Either way it checks the marks that were kept.
    fn resize(mut self, bytes: usize) -> Result<Self, Self> {
        let old_bytes = self.layout.size();
        // SAFETY: the allocation is this value's, and only the bytes that it keeps are read.
        unsafe {
            let resized = GlobalAlloc::realloc(heap(), self.start, self.layout, bytes);
            if !resized.is_null() {
                self.start = resized;
                self.layout = Layout::from_size_align(bytes, self.layout.align()).unwrap();
            }
            assert!(self.start.addr().is_multiple_of(self.layout.align()) && *self.start == 0xa1);
            assert!(self.layout.size() < old_bytes || *self.start.add(old_bytes - 1) == 0xa2);
            if resized.is_null() { Err(self) } else { Ok(self.marked()) }
        }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: the allocation is this value's, and has that layout.
        unsafe { heap().dealloc(self.start, self.layout) };
    }
}

const SIZES: [usize; 9] = [8, 64, 1000, 4096, 6000, 20_000, 100_000, 1 << 20, 5 << 20];

#[test]
fn every_kind_of_allocation_shrinks_to_every_size_when_memory_is_full() {
    for rules in ["-", "FZPU", "G,kmalloc-1024"] {
        for (index, from) in SIZES.into_iter().enumerate().skip(1) {
            run(debugged(rules).memory(if from > 1 << 20 { 48 } else { 12 } * MIB), || {
                let buffers = SIZES[..index].iter().map(|&to| (Buffer::new(from, 8).unwrap(), to));
                let (mut shrunk, mut pages, mut rest) = (Vec::new(), Vec::new(), Vec::new());
                for (buffer, to) in Vec::from_iter(buffers) {
                    pages.extend(hoard(AllocFlags::ATOMIC));
                    rest.extend(iter::from_fn(|| Buffer::new(to, 8)));
                    let Ok(buffer) = buffer.resize(to) else { panic!("{from} to {to}, {rules}") };
                    shrunk.push(buffer);
                }
                audit();
                drop((pages, rest));
                // An allocation that stayed in the wrong class must still be resized and freed rightly.
                let last = shrunk.pop().unwrap();
                let bytes = last.layout.size() + 1;
                assert!(last.resize(bytes).is_ok());
            });
        }
    }
}

#[test]
fn an_area_gives_back_what_it_is_shrunk_by_and_grows_without_a_copy() {
    run(with_mib(32), || {
        let mapped = || audit().frames.frames(Usage::Vmalloc) * PAGE_BYTES;
        let mut start = heap().alloc(12 << 20, KERNEL).unwrap();
        let mut realloc = |bytes| {
            // SAFETY: the allocation is ours, and only the result is used.
            let resized = unsafe { heap().realloc(start, bytes, KERNEL) }?;
            Ok::<_, quarry_mm::AllocError>(std::mem::replace(&mut start, resized) == resized)
        };
        assert_eq!((realloc(20 << 20), mapped()), (Ok(true), 20 << 20));
        assert_eq!((realloc(31 << 20 | 1 << 19).is_err(), mapped()), (true, 20 << 20));
        assert_eq!((realloc(22 << 20), mapped()), (Ok(true), 22 << 20));
        let all = hoard(KERNEL);
        assert_eq!((realloc(1 << 20), mapped()), (Ok(true), 1 << 20));
        drop(all);
        assert_eq!((realloc(5 << 20), mapped()), (Ok(false), 5 << 20));
        // SAFETY: the allocation is ours.
        unsafe { heap().free(start) };
    });
}

/// Grows one buffer by `step` until that fails, which must not be while one request would get much more.
fn grows_to_nearly_the_largest_block(
    builder: MachineBuilder,
    align: usize,
    step: fn(usize) -> usize,
) {
    run(builder, || {
        let mut buffer = Buffer::new(8, align).unwrap();
        let refused = loop {
            let bytes = step(buffer.layout.size());
            match buffer.resize(bytes) {
                Ok(grown) => buffer = grown,
                Err(_) => break bytes,
            }
        };
        let (total, has_vmalloc) = (pages().managed_frames() * PAGE_BYTES, heap().vmem().is_some());
        assert!(
            Buffer::new(refused + refused / 9, align).is_none(),
            "{refused} bytes at {align} were refused, of {total}; vmalloc: {has_vmalloc}"
        );
    });
}

#[test]
fn a_lone_buffer_grows_to_nearly_the_largest_block() {
    let steps: [fn(usize) -> usize; 2] = [|bytes| 2 * bytes, |bytes| bytes + bytes / 8 + 8];
    for kibibytes in [100, 400, 1024, 3072, 6144, 12_288, 24_576] {
        for (offset, align, window) in
            [(0, 8, 0), (0x5_3000, 64, 0), (0x21_7000, 8192, 0), (0, 8, 1 << 30)]
        {
            let start = 16 * MIB + offset;
            for step in steps {
                let builder = with_ram_at(start..start + kibibytes * 1024).vmalloc_window(window);
                grows_to_nearly_the_largest_block(builder, align, step);
            }
        }
    }
}

#[test]
fn grow_zeroed_stays_in_place_on_the_heap_and_in_an_arena() {
    fn check(allocator: &impl Allocator, from: usize, to: usize) {
        let [old, new] = [from, to].map(|bytes| Layout::array::<u8>(bytes).unwrap());
        // SAFETY: each call has the allocation's own layout.
        unsafe {
            let start = allocator.allocate(new).unwrap().cast::<u8>();
            start.write_bytes(7, to);
            let start = allocator.shrink(start, new, old).unwrap().cast::<u8>();
            assert_eq!(allocator.grow_zeroed(start, old, new).unwrap().cast(), start);
            assert!(is_filled(start, from, 7) && is_filled(start.add(from), to - from, 0));
            allocator.deallocate(start, new);
        }
    }
    run(with_mib(32), || {
        for (from, to) in [(100, 112), (30_000, 50_000), (300_000, 400_000)] {
            check(heap(), from, to);
            Arena::new(heap().arenas()).claim().unwrap().scope(|scope| check(scope, from, to));
        }
    });
}
