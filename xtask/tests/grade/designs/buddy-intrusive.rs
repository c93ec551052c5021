//! A buddy with no table. Each free block holds a 32-bit link, and `free` walks a list to find the
//! block's buddy.

use kit::{Frame, Order, Run};

use crate::arena::Arena;

type Link = u32;
const END: Link = Link::MAX;

pub struct Buddy([Link; Order::MAX.0 + 1]);

fn link_in(block: usize) -> *mut Link {
    Frame(block).start().cast().as_ptr()
}

impl Buddy {
    pub fn new(_end: Frame, _arena: &mut Arena) -> Option<Self> {
        Some(Self([END; _]))
    }

    fn push(&mut self, block: usize, order: usize) {
        // SAFETY: the block is free.
        unsafe { link_in(block).write(self.0[order]) };
        self.0[order] = block as Link;
    }

    /// Takes `block` off the list of `order`, and says whether it was there.
    fn unlink(&mut self, block: usize, order: usize) -> bool {
        let mut link = &raw mut self.0[order];
        // SAFETY: each listed block holds a link.
        unsafe {
            while link.read() != END && link.read() as usize != block {
                link = link_in(link.read() as usize);
            }
            (link.read() != END).then(|| link.write(link_in(block).read())).is_some()
        }
    }

    pub fn alloc(&mut self, order: Order) -> Option<Frame> {
        let size = (order.0..=Order::MAX.0).find(|&size| self.0[size] != END)?;
        let block = self.0[size] as usize;
        self.unlink(block, size);
        (order.0..size).for_each(|half| self.push(block + (1 << half), half));
        Some(Frame(block))
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn free(&mut self, Frame(mut block): Frame, Order(mut order): Order) {
        while order < Order::MAX.0 && self.unlink(block ^ 1 << order, order) {
            (block, order) = (block & !(1 << order), order + 1);
        }
        self.push(block, order);
    }

    /// # Safety
    /// As in the lab.
    pub unsafe fn add(&mut self, run: Run) {
        for frame in run.first.0..run.first.0 + run.count {
            // SAFETY: the frame is a part of the run.
            unsafe { self.free(Frame(frame), Order(0)) };
        }
    }
}
