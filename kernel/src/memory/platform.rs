//! What the allocators need from the kernel: masking, CPU numbers, waiting and reporting.

use core::fmt;

use quarry_mm::{CpuId, Event, Fault, NodeId, Platform, Topology};
use x86_64::instructions::random::RdRand;
use x86_64::registers::rflags;

use super::{faults, reclaim, trace};
use crate::base::time::Duration;
use crate::base::{self, backtrace, cpu, hit, irq, layout};
use crate::{machine, sched};

/// This kernel, as a [`Platform`].
pub enum Kernel {}

// SAFETY: only the timer's interrupt preempts, so masking it or putting it off keeps a task on its
// CPU, and the handlers that cannot be kept out never allocate. Each CPU has a number of its own,
// below `present`. The bootloader mapped all of RAM, and that mapping never changes.
unsafe impl Platform for Kernel {
    type IrqState = usize;

    const NUMA: bool = true;

    #[inline(always)]
    fn irq_save() -> usize {
        irq::mask()
    }

    #[inline(always)]
    unsafe fn irq_restore(state: usize) {
        // SAFETY: the contracts are the same.
        unsafe { irq::restore(state) }
    }

    #[inline(always)]
    fn begin_hit() -> usize {
        // Only the meter has a use for the flags.
        let flags = if cfg!(feature = "meter") { rflags::read_raw() as usize } else { 0 };
        hit::begin();
        #[cfg(feature = "meter")]
        base::meter::begin(flags);
        flags
    }

    #[inline(always)]
    unsafe fn end_hit(_flags: usize) {
        #[cfg(feature = "meter")]
        base::meter::end(_flags);
        // SAFETY: the contracts are the same.
        unsafe { hit::end() }
    }

    #[inline(always)]
    fn cpu() -> CpuId {
        cpu::id()
    }

    fn cpu_count() -> usize {
        cpu::present()
    }

    fn topology() -> Option<&'static Topology> {
        machine::nodes::topology()
    }

    #[inline]
    fn node() -> NodeId {
        cpu::node()
    }

    #[inline(always)]
    fn direct_map() -> *mut u8 {
        layout::direct_map(0).as_ptr()
    }

    #[inline]
    fn can_wait() -> bool {
        sched::can_wait()
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        trace::on_each_cpu(work);
    }

    /// Zero stands for start-up code and for interrupt handlers.
    fn task() -> u64 {
        sched::current_number()
    }

    /// Called while another task reclaims, which mostly means waiting for every CPU to answer a
    /// call. Emulated CPUs answer sooner if the others halt, so this sleeps instead of yielding.
    fn relax() {
        sched::sleep(Duration::from_micros(100));
    }

    fn entropy() -> u64 {
        RdRand::new().and_then(RdRand::get_u64).unwrap_or(0) ^ base::cycles()
    }

    fn memory_low() {
        reclaim::request();
    }

    fn out_of_memory(report: &dyn fmt::Display) {
        faults::out_of_memory(report);
    }

    fn report(fault: &Fault) {
        faults::report(fault);
    }

    #[inline(never)]
    fn backtrace(frames: &mut [usize]) {
        frames.iter_mut().zip(backtrace::callers()).for_each(|(frame, caller)| *frame = caller);
    }

    fn trace(event: &Event) {
        trace::record_from_allocator(event);
    }
}
