//! The simulated machine's [`Platform`]. Each thread is a task, and masking interrupts takes the
//! simulated CPU's lock.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::string::ToString;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::{fmt, ptr, thread};

use super::{Machine, faults};
use crate::base::sync::Masked;
use crate::{CpuId, Event, Fault, NodeId, Platform, Topology};

pub(super) struct Thread {
    pub(super) machine: Cell<Option<&'static Machine>>,
    pub(super) cpu: Cell<CpuId>,
    masked: Cell<bool>,
}

std::thread_local! {
    pub(super) static THREAD: Thread =
        const { Thread { machine: Cell::new(None), cpu: Cell::new(CpuId::new(0)), masked: Cell::new(false) } };
}

/// The [`Platform`] of a [`Machine`].
#[derive(Debug)]
pub enum Hosted {}

// SAFETY: a masked thread holds its CPU's lock and cannot change CPUs. The builder's contract keeps
// each thread's calls on the machine that it entered, whose memory is mapped until it is destroyed.
unsafe impl Platform for Hosted {
    /// Whether the thread was already masked.
    type IrqState = bool;

    const NUMA: bool = true;

    #[inline]
    fn irq_save() -> bool {
        let was_masked = THREAD.with(|thread| thread.masked.replace(true));
        while !was_masked && Machine::current().cpus[Self::cpu().index()].masked.swap(true, Acquire)
        {
            thread::yield_now();
        }
        was_masked
    }

    #[inline]
    unsafe fn irq_restore(was_masked: bool) {
        if !was_masked {
            Machine::current().cpus[Self::cpu().index()].masked.store(false, Release);
            THREAD.with(|thread| thread.masked.set(false));
        }
    }

    #[inline]
    fn cpu() -> CpuId {
        THREAD.with(|thread| thread.cpu.get())
    }

    fn cpu_count() -> usize {
        Machine::current().cpus.len()
    }

    fn topology() -> Option<&'static Topology> {
        Machine::current().topology.as_deref()
    }

    fn node() -> NodeId {
        Machine::current().cpus[Self::cpu().index()].node
    }

    fn direct_map() -> *mut u8 {
        ptr::with_exposed_provenance_mut(Machine::current().memory.start)
    }

    #[inline]
    fn can_wait() -> bool {
        !THREAD.with(|thread| thread.masked.get())
    }

    fn on_each_cpu(work: &(dyn Fn() + Sync)) {
        let (machine, home) = (Machine::current(), Self::cpu());
        for cpu in 0..machine.cpus.len() {
            machine.enter(CpuId::new(cpu));
            let _masked = Masked::<Self>::new();
            work();
        }
        machine.enter(home);
    }

    fn task() -> u64 {
        THREAD.with(|thread| ptr::from_ref(thread).addr() as u64)
    }

    fn relax() {
        thread::yield_now();
    }

    fn entropy() -> u64 {
        RandomState::new().hash_one(())
    }

    fn memory_low() {
        Machine::current().low_memory_calls.fetch_add(1, Relaxed);
    }

    fn out_of_memory(report: &dyn fmt::Display) {
        let report = report.to_string();
        Machine::current().log().out_of_memory = Some(report);
    }

    fn report(fault: &Fault) {
        faults::record(Machine::current(), fault);
    }

    fn trace(event: &Event) {
        Machine::current().log().events.push(*event);
    }
}
