//! All that quarry-mm needs to run on several harts.

use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use quarry_mm::{CpuId, Platform};
use spin::Mutex;

use crate::hart::{self, MAX_HARTS};

/// How many harts the device tree lists. It is set before the heap starts.
pub static HARTS: AtomicUsize = AtomicUsize::new(0);

/// The harts that have [joined](join). The one that is making a call holds the lock.
static JOINED: Mutex<[bool; MAX_HARTS]> = Mutex::new([false; MAX_HARTS]);

/// The work of the call in progress, and the harts that have yet to do it.
static WORK: AtomicPtr<&(dyn Fn() + Sync)> = AtomicPtr::new(null_mut());
static IS_ASKED: [AtomicBool; MAX_HARTS] = [const { AtomicBool::new(false) }; MAX_HARTS];

pub struct Riscv;

// SAFETY: nothing moves a task to another hart, and masking shuts out the handlers. All RAM is at
// `DIRECT_MAP`. A hart joins before it allocates, and `IS_ASKED` orders memory in both directions.
unsafe impl Platform for Riscv {
    type IrqState = bool;

    #[inline]
    fn irq_save() -> bool {
        hart::mask()
    }

    #[inline]
    unsafe fn irq_restore(was_unmasked: bool) {
        if was_unmasked {
            // SAFETY: they were on before.
            unsafe { hart::unmask() }
        }
    }

    #[inline]
    fn cpu() -> CpuId {
        hart::id()
    }

    fn cpu_count() -> usize {
        HARTS.load(Relaxed)
    }

    fn direct_map() -> *mut u8 {
        hart::DIRECT_MAP as *mut u8
    }

    fn can_wait() -> bool {
        hart::is_unmasked()
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        // Interrupts are on, so a hart that waits here still answers the one that has the lock.
        let joined = JOINED.lock();
        WORK.store((&raw const work).cast_mut().cast(), Relaxed);
        for hart in harts().filter(|hart| joined[hart.index()]) {
            IS_ASKED[hart.index()].store(true, Release);
            hart::interrupt(hart);
        }
        hart::wait_until(|| IS_ASKED.iter().all(|is_asked| !is_asked.load(Acquire)));
    }

    fn relax() {
        hart::sleep();
    }
}

pub fn harts() -> impl Iterator<Item = CpuId> {
    (0..Riscv::cpu_count()).map(CpuId::new)
}

/// Includes this hart in every call from now on. Its interrupts are on.
pub fn join() {
    JOINED.lock()[hart::id().index()] = true;
}

/// Does this hart's part of a call, in its interrupt handler.
pub fn answer() {
    let is_asked = &IS_ASKED[hart::id().index()];
    if is_asked.load(Acquire) {
        // SAFETY: the caller waits, and so keeps the work alive, until it sees the store below.
        unsafe { (*WORK.load(Relaxed))() };
        is_asked.store(false, Release);
    }
}
