//! Running a function on other CPUs and waiting for it.
//!
//! The request lives on the caller's stack, so a call needs no memory. The caller publishes it
//! in its CPU's slot, sets its own bit in each target's inbox, and interrupts the targets. It
//! takes interrupts while it waits, so CPUs that call each other at once serve each other and
//! cannot deadlock. It waits by halting: under an emulator, a spinning CPU takes host time from
//! the very CPUs that it is waiting for.

use core::ptr::null_mut;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use crate::base::cpu::{self, CpuId};
use crate::base::irq;
use crate::machine::apic;

type Function<'a> = &'a (dyn Fn() + Sync);

#[repr(align(64))]
struct Slot {
    /// What this CPU is asking the others to run.
    function: AtomicPtr<Function<'static>>,
    /// The CPUs that have yet to finish it.
    unfinished: AtomicU64,
    /// The CPUs that are asking this one to run something.
    inbox: AtomicU64,
}

static SLOTS: [Slot; cpu::MAX] = [const {
    Slot {
        function: AtomicPtr::new(null_mut()),
        unfinished: AtomicU64::new(0),
        inbox: AtomicU64::new(0),
    }
}; cpu::MAX];

/// Runs `function` on every CPU, this one included, with interrupts masked, and waits.
///
/// # Panics
/// If there are other CPUs and the caller has interrupts masked: waiting could deadlock.
pub fn on_each_cpu(function: Function) {
    call(cpu::online_mask() | cpu::bit(cpu::id()), function);
}

/// Runs `function` on `cpu`, with interrupts masked, and waits.
///
/// # Panics
/// If `cpu` is not running, or is another CPU and the caller has interrupts masked.
pub fn on_cpu(cpu: CpuId, function: Function) {
    assert!(cpu::get(cpu.index()).is_some(), "CPU {} is not running", cpu.index());
    call(cpu::bit(cpu), function);
}

fn call(targets: u64, function: Function) {
    let may_wait = irq::enabled();
    let _masked = irq::Masked::new();
    let me = cpu::id();
    let others = targets & !cpu::bit(me);
    assert!(may_wait || others == 0, "cross-CPU call with interrupts masked");

    let slot = &SLOTS[me.index()];
    if others != 0 {
        slot.function.store((&raw const function).cast_mut().cast(), Ordering::Relaxed);
        slot.unfinished.store(others, Ordering::Relaxed);
    }
    for target in cpu::in_mask(others) {
        SLOTS[target.index()].inbox.fetch_or(cpu::bit(me), Ordering::Release);
        apic::send(target, apic::CROSS_CALL);
    }
    if targets != others {
        cpu::as_handler(function);
    }
    if others != 0 {
        while slot.unfinished.load(Ordering::Acquire) != 0 {
            irq::wait();
        }
        slot.function.store(null_mut(), Ordering::Relaxed);
    }
}

/// Whether this CPU's slot is in use. Its task must not be preempted then, or the next task
/// could overwrite the slot.
pub(crate) fn is_waiting() -> bool {
    !SLOTS[cpu::id().index()].function.load(Ordering::Relaxed).is_null()
}

pub(crate) fn handle_interrupt() {
    let me = cpu::id();
    for caller in cpu::in_mask(SLOTS[me.index()].inbox.swap(0, Ordering::Acquire)) {
        let slot = &SLOTS[caller.index()];
        // SAFETY: the caller keeps its function alive until our bit in `unfinished` is clear.
        unsafe { (*slot.function.load(Ordering::Relaxed))() };
        if slot.unfinished.fetch_and(!cpu::bit(me), Ordering::AcqRel) == cpu::bit(me) {
            apic::send(caller, apic::WAKE);
        }
    }
}
