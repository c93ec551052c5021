//! Mistakes with pages and arenas.

use core::ptr::NonNull;

use quarry_mm::page::Pressure;
use quarry_mm::{AllocFlags, FaultKind, Frame, Order, POISON_FREE, Usage};

use super::{Bug, STRAY_BYTE, caught, no_memory, too_tight};
use crate::base::irq;
use crate::demo::Error;
use crate::memory::{HEAP, pages};
use crate::{println, task};

pub(super) const BUGS: &[Bug] = &[
    Bug::new("page-double-free", "free a page twice", double_free),
    Bug::new("page-wrong-order", "allocate a block of order 2 and free it as order 1", wrong_order),
    Bug::new("page-poison", "write to a page after freeing it", write_after_free),
    Bug::new("arena-poison", "read from an arena after the scope has ended", read_after_scope),
];

const ONE_PAGE: Order = Order::new(0).unwrap();

/// Frees a page and gives it to `misuse` while it is on this CPU's own list, where nobody else can
/// allocate it.
fn with_freed_page(misuse: impl FnOnce(Frame, NonNull<u8>)) -> Result<(Frame, NonNull<u8>), Error> {
    let page = pages().alloc(ONE_PAGE, AllocFlags::KERNEL).map_err(no_memory)?;
    let (frame, start) = (page.frame(), page.as_ptr());
    let _masked = irq::Masked::new();
    drop(page);
    if pages().extent_at(frame).is_none_or(|extent| extent.usage != Usage::CpuList) {
        return Err(too_tight());
    }
    misuse(frame, start);
    Ok((frame, start))
}

fn double_free() -> Result<(), Error> {
    // SAFETY: the page is free, so this is refused.
    let (_, start) = with_freed_page(|frame, _| _ = unsafe { pages().free(frame, ONE_PAGE) })?;
    caught(FaultKind::DoubleFree, start, 0)
}

fn wrong_order() -> Result<(), Error> {
    let [wrong, right] = const { [Order::new(1).unwrap(), Order::new(2).unwrap()] };
    let block = pages().alloc(right, AllocFlags::KERNEL).map_err(no_memory)?;
    // SAFETY: no block of that order is there, so this is refused.
    let _ = unsafe { pages().free(block.frame(), wrong) };
    caught(FaultKind::WrongSize, block.as_ptr(), 0)
}

fn write_after_free() -> Result<(), Error> {
    let was_poisoning = pages().is_poisoning();
    if !was_poisoning {
        println!("poisoning pages for the moment; boot with page_poison to do it always");
    }
    pages().start_poisoning();
    // SAFETY: a free page holds nothing, and this one is checked before anybody is given it.
    let written = with_freed_page(|_, start| unsafe { start.add(100).write_volatile(STRAY_BYTE) });
    let outcome = written.and_then(|(frame, start)| {
        // Off this CPU's list, the page can be asked for by name.
        pages().reclaim(Pressure::Critical).map_err(Error::new)?;
        drop(pages().alloc_range_at(frame..frame + 1, AllocFlags::KERNEL));
        caught(FaultKind::UseAfterFree, start, 100)
    });
    if !was_poisoning {
        pages().stop_poisoning();
    }
    outcome
}

/// Nothing checks an arena's poison. It is there so that a stale pointer reads nonsense at once,
/// and not the old value until some later scope happens to reuse the place.
fn read_after_scope() -> Result<(), Error> {
    const VALUE: u64 = 42;
    let was_poisoning = HEAP.arenas().is_poisoning();
    if !was_poisoning {
        println!("poisoning arenas for the moment; boot with arena_poison to do it always");
    }
    HEAP.arenas().start_poisoning();
    let read = task::arena_scope(|outer| {
        // With the outer scope in the same chunk, that stays the arena's.
        outer.alloc([0u64; 2])?;
        // The borrow checker would refuse to let a reference out, but not a raw pointer.
        let stale = outer.scope(|inner| inner.alloc(VALUE).map(NonNull::from))?;
        // SAFETY: the memory is mapped, and is only read.
        Ok((stale, unsafe { stale.read_volatile() }))
    });
    if !was_poisoning {
        HEAP.arenas().stop_poisoning();
    }
    let (stale, found) = read.map_err(Error::new)?;
    println!("{stale:p} held {VALUE} inside its scope, and reads {found:#x} after it");
    if found.to_ne_bytes() != [POISON_FREE; 8] {
        return Err(Error::new("the memory was not poisoned"));
    }
    println!("hint: a value made of {POISON_FREE:x} bytes came from freed memory.");
    Ok(())
}
