//! A heap with a ticket lock of its own for each class and for the buddy, which masks interrupts by
//! means of a `PerCpu`. Each CPU also keeps one spare frame.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicU16;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use kit::{Frame, Objects, Order, PAGE_BYTES, Pages, PerCpu, Region};

use crate::{arena::Arena, buddy::Buddy, frames::FrameMap, magazine::Magazines, slab::SlabCache};

struct Tickets<T> {
    mask: PerCpu<()>,
    next: AtomicU16,
    serving: AtomicU16,
    value: UnsafeCell<T>,
}

// SAFETY: one ticket is served at a time.
unsafe impl<T: Send> Sync for Tickets<T> {}

impl<T> Tickets<T> {
    fn new(value: T) -> Self {
        Self { mask: PerCpu::new(|| ()), next: 0.into(), serving: 0.into(), value: value.into() }
    }

    fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        self.mask.with(|()| self.unmasked(work))
    }

    fn unmasked<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let ticket = self.next.fetch_add(1, Relaxed);
        while self.serving.load(Acquire) != ticket {
            core::hint::spin_loop();
        }
        // SAFETY: our ticket is being served.
        let result = work(unsafe { &mut *self.value.get() });
        self.serving.store(ticket.wrapping_add(1), Release);
        result
    }
}

// SAFETY: the buddy's blocks are aligned, and each has one owner at a time.
unsafe impl Pages for Tickets<Buddy> {
    fn alloc(&self, order: Order) -> Option<Frame> {
        self.with(|buddy| buddy.alloc(order))
    }

    unsafe fn free(&self, block: Frame, order: Order) {
        // SAFETY: the contracts are the same.
        self.with(|buddy| unsafe { buddy.free(block, order) })
    }
}

pub struct Heap {
    classes: [(Magazines, Tickets<SlabCache>); 8],
    spare: PerCpu<Option<Frame>>,
    pages: Tickets<Buddy>,
}

struct Slabs<'a>(&'a Heap, usize);

// SAFETY: the cache's objects have at least 16 bytes, are aligned to that, and have one owner.
unsafe impl Objects for Slabs<'_> {
    fn alloc(&self) -> Option<NonNull<u8>> {
        self.0.classes[self.1].1.with(|cache| cache.alloc(&self.0.pages))
    }

    unsafe fn free(&self, object: NonNull<u8>) {
        // SAFETY: the contracts are the same.
        self.0.classes[self.1].1.with(|cache| unsafe { cache.free(object) })
    }
}

/// A class below 8, and otherwise 8 more than an order.
fn rank(layout: Layout) -> usize {
    layout.size().max(layout.align()).max(16).next_power_of_two().ilog2() as usize - 4
}

impl Heap {
    /// # Safety
    /// As in the lab.
    pub unsafe fn new(regions: &[Region]) -> Option<Self> {
        let mut map = FrameMap::new(regions);
        let end = map.runs().map(|run| Frame(run.first.0 + run.count)).max()?;
        let bytes = kit::bookkeeping_bytes(end);
        // SAFETY: the frames have left the map.
        let mut arena = unsafe { Arena::new(map.take(bytes.div_ceil(PAGE_BYTES))?.start(), bytes) };
        let mut buddy = Buddy::new(end, &mut arena)?;
        // SAFETY: the runs are ours.
        map.runs().for_each(|run| unsafe { buddy.add(run) });
        let classes = core::array::from_fn(|class| {
            let layout = Layout::from_size_align(16 << class, 16 << class).unwrap();
            (Magazines::default(), Tickets::new(SlabCache::new(layout)))
        });
        Some(Self { classes, spare: PerCpu::new(|| None), pages: Tickets::new(buddy) })
    }

    fn try_alloc(&self, rank: usize) -> Option<NonNull<u8>> {
        let frame = match rank {
            ..8 => return self.classes[rank].0.alloc(&Slabs(self, rank)),
            8 => self.spare.with(Option::take).or_else(|| self.pages.alloc(Order(0))),
            9..=18 => self.pages.alloc(Order(rank - 8)),
            _ => None,
        };
        frame.map(Frame::start)
    }

    /// Makes `frame` this CPU's spare, and frees the one that was.
    fn replace_spare(&self, frame: Option<Frame>) {
        if let Some(old) = self.spare.with(|spare| core::mem::replace(spare, frame)) {
            // SAFETY: a spare frame is free.
            unsafe { self.pages.free(old, Order(0)) };
        }
    }

    fn reclaim(&self) {
        self.replace_spare(None);
        for (class, (magazines, cache)) in self.classes.iter().enumerate() {
            // SAFETY: a class has one cache, and the heap one buddy.
            unsafe {
                magazines.drain(&Slabs(self, class));
                cache.with(|cache| cache.shrink(&self.pages));
            }
        }
    }
}

// SAFETY: a block's rank suits its layout, and it has one owner at a time.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = self.try_alloc(rank(layout)).or_else(|| {
            self.reclaim();
            self.try_alloc(rank(layout))
        });
        block.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let block = NonNull::new(block).unwrap();
        // SAFETY: the same layout gives the same rank.
        unsafe {
            match rank(layout) {
                class @ ..8 => self.classes[class].0.free(block, &Slabs(self, class)),
                8 => self.replace_spare(Some(Frame::containing(block))),
                rank => self.pages.free(Frame::containing(block), Order(rank - 8)),
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the size, and each block holds the bytes copied.
        unsafe {
            let layout = Layout::from_size_align_unchecked(bytes, old.align());
            if rank(layout) == rank(old) {
                return block;
            }
            let new = self.alloc(layout);
            if !new.is_null() {
                block.copy_to(new, bytes.min(old.size()));
                self.dealloc(block, old);
            }
            new
        }
    }
}
