//! What the allocators need from the kernel around them.

use core::fmt;

use super::fault::Caller;
use crate::{CpuId, Event, Fault, FaultKind, NodeId, Site, Topology};

/// The services that the kernel provides to the allocators. Implement it on an empty type.
///
/// Seven functions are required; the rest are hooks with harmless defaults. Unless it says
/// otherwise, a function may be called with allocator locks held.
///
/// # Safety
///
/// - Between [`irq_save`](Self::irq_save) and the matching restore, the caller stays on one CPU
///   and nothing else that uses the allocators runs there. Both calls are compiler barriers.
///   The same goes for [`begin_hit`](Self::begin_hit) and its end. A platform with one CPU may set
///   [`CHECK_REENTRY`](Self::CHECK_REENTRY) instead of keeping other code out.
/// - [`cpu`](Self::cpu) is below [`cpu_count`](Self::cpu_count), which never changes, and no two
///   CPUs give the same answer.
/// - Every usable frame is readable and writable at [`direct_map`](Self::direct_map) plus its
///   physical address, for ever.
/// - [`on_each_cpu`](Self::on_each_cpu) does what it says, and orders memory as a lock would:
///   `work` sees the caller's earlier writes, and the caller then sees `work`'s.
/// - [`task`](Self::task) is never `u64::MAX`.
/// - A function that may be called with locks held does not allocate or free. If one panics, the
///   allocators are not used again: it may have left a CPU's magazines half changed.
pub unsafe trait Platform: Sized + 'static {
    /// Whether interrupts were on.
    type IrqState: Copy;

    /// Whether the machine may have several nodes. Only then are [`topology`](Self::topology) and
    /// [`node`](Self::node) asked, and only then is any code for nodes linked.
    const NUMA: bool = false;

    /// Whether the allocators check that no handler or task enters them in the middle of another call.
    /// It is for a platform with one CPU whose masking cannot be relied on. A call that finds a lock
    /// held, or the CPU's own data in use, then panics instead of hanging or corrupting memory.
    const CHECK_REENTRY: bool = false;

    /// Whether [`task`](Self::task) tells tasks apart. If it does not, a task cannot wait for one that it
    /// has preempted, so a request first takes back idle memory with interrupts masked.
    const HAS_TASK_NUMBERS: bool = true;

    /// Masks interrupts on this CPU. Calls nest.
    fn irq_save() -> Self::IrqState;

    /// Undoes one [`irq_save`](Self::irq_save).
    ///
    /// # Safety
    ///
    /// `state` comes from this CPU's latest `irq_save` that has not been undone.
    unsafe fn irq_restore(state: Self::IrqState);

    /// Begins a *hit*: a few instructions that take from or add to this CPU's own free memory. It must keep
    /// out the same code as [`irq_save`](Self::irq_save), which is the default.
    ///
    /// But a hit is short, never contains another, and calls nothing but [`cpu`](Self::cpu). So a kernel
    /// can leave the interrupt flag alone, which is slow to change: it marks the CPU busy, and an
    /// interrupt that finds the mark is postponed until [`end_hit`](Self::end_hit). A hit may begin
    /// with interrupts on or off, and in a handler.
    #[inline]
    fn begin_hit() -> Self::IrqState {
        Self::irq_save()
    }

    /// Ends a hit.
    ///
    /// # Safety
    ///
    /// `state` comes from this CPU's latest [`begin_hit`](Self::begin_hit), which has not been ended.
    #[inline]
    unsafe fn end_hit(state: Self::IrqState) {
        // SAFETY: by default, the state is that of `irq_save`.
        unsafe { Self::irq_restore(state) }
    }

    /// The running CPU. It is only asked with interrupts masked, or in a hit.
    fn cpu() -> CpuId;

    /// How many CPUs will ever run, started or not.
    fn cpu_count() -> usize;

    /// The machine's nodes, or `None` for one. It is asked once, as the page allocator starts.
    fn topology() -> Option<&'static Topology> {
        None
    }

    /// The running CPU's node. It may be asked with interrupts on: a stale answer costs only
    /// locality.
    #[inline]
    fn node() -> NodeId {
        NodeId::FIRST
    }

    /// Where physical address zero is mapped: a multiple of the page size, and null if memory is
    /// identity-mapped. It is asked once, and [`Ram::mapped_at`](crate::memmap::Ram::mapped_at)
    /// overrides it.
    fn direct_map() -> *mut u8;

    /// Whether the caller may wait for other CPUs: interrupts are on, and it is not a handler.
    fn can_wait() -> bool;

    /// Runs `work` on every started CPU, this one included, outside their masked sections, and
    /// returns when all have finished. Only called when [`can_wait`](Self::can_wait).
    fn on_each_cpu(work: &(dyn Fn() + Sync));

    /// A number that tells the running task from every other live one, never `u64::MAX`.
    /// By default, `task` returns the CPU's number, which is wrong once tasks can be preempted or
    /// shrinkers can sleep.
    fn task() -> u64 {
        current_cpu::<Self>().index() as u64
    }

    /// Lets other tasks run while the caller waits. Only called when
    /// [`can_wait`](Self::can_wait).
    fn relax() {
        core::hint::spin_loop();
    }

    /// Whether the running task is inside a file system, so that all its requests, even those of `Box`
    /// and `Vec`, count as [`NO_FS`](crate::AllocFlags::NO_FS). Only asked before reclaim.
    fn in_file_system() -> bool {
        false
    }

    /// An unpredictable number, which keys the free pointers of a new cache.
    fn entropy() -> u64 {
        0
    }

    /// Free memory has fallen under the low watermark. Arrange for a task to call
    /// [`PageAllocator::balance`](crate::page::PageAllocator::balance) soon.
    fn memory_low() {}

    /// A request for pages is about to fail, and `report` says why.
    fn out_of_memory(report: &dyn fmt::Display) {
        let _ = report;
    }

    /// A caller's mistake was caught. If this returns, the allocator carries on without the
    /// damaged memory. The default panics. Inside the global allocator, which may not unwind, any panic
    /// ends the program.
    fn report(fault: &Fault) {
        panic!("{fault}");
    }

    /// Fills `frames` with the caller's return addresses, innermost first, as far as they go.
    /// Reports print each as `[<0x1234>]`.
    fn backtrace(frames: &mut [usize]) {
        let _ = frames;
    }

    /// Receives each step the allocators take while tracing is on.
    fn trace(event: &Event) {
        let _ = event;
    }
}

/// The running CPU, for a caller that may have interrupts on and accepts a stale answer.
pub(crate) fn current_cpu<P: Platform>() -> CpuId {
    let state = P::irq_save();
    let cpu = P::cpu();
    // SAFETY: the state is that of the latest `irq_save`.
    unsafe { P::irq_restore(state) };
    cpu
}

// These two constructors are here because they call the platform, which itself names their types.

impl Site {
    /// The running task, its CPU and its stack.
    #[inline(always)] // A frame of its own would use up one of the stack's few entries.
    pub(crate) fn here<P: Platform>(location: Caller) -> Self {
        let mut frames = [0; Self::DEPTH];
        P::backtrace(&mut frames);
        Self { location, task: P::task(), cpu: current_cpu::<P>(), frames }
    }
}

impl Fault {
    /// A mistake that the running task has just been caught making.
    pub(crate) fn new<P: Platform>(kind: FaultKind, address: usize, caller: Caller) -> Self {
        Self {
            kind,
            cache: None,
            freed_to: None,
            address,
            bytes: 0,
            offset: 0,
            allocated: None,
            freed: None,
            noticed: Site::here::<P>(caller),
            is_precise: false,
            dump: None,
        }
    }
}
