//! Each CPU's own data, found through its `gs` register.
//!
//! A task can move to another CPU between any two instructions. So a field is read with a
//! single `gs`-relative load, never by finding the CPU first and its field second.

use core::arch::asm;
use core::mem::offset_of;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

pub use quarry_mm::CpuId;
use quarry_mm::NodeId;
use x86_64::VirtAddr;
use x86_64::registers::model_specific::GsBase;

/// The most CPUs the kernel starts: a set of them fits one word.
pub const MAX: usize = 64;
/// The CPU that the bootloader ran on.
pub const BOOT: CpuId = CpuId::new(0);

/// Only its own CPU writes to one of these; the atomics are there to make it `Sync`.
#[repr(C, align(64))]
struct Local {
    id: CpuId,
    /// The running task's address, or zero in the scheduler.
    task: AtomicUsize,
    /// How many interrupt and exception handlers are running.
    handler_depth: AtomicUsize,
    node: AtomicUsize,
}

static LOCALS: [Local; MAX] = {
    let mut locals = [const {
        Local {
            id: BOOT,
            task: AtomicUsize::new(0),
            handler_depth: AtomicUsize::new(0),
            node: AtomicUsize::new(0),
        }
    }; MAX];
    let mut index = 0;
    while index < MAX {
        locals[index].id = CpuId::new(index);
        index += 1;
    }
    locals
};
static PRESENT: AtomicUsize = AtomicUsize::new(1);
static ONLINE: AtomicU64 = AtomicU64::new(0);

macro_rules! read_local {
    ($field:ident) => {{
        let value: usize;
        // SAFETY: `enter` pointed `gs` at a `Local` before anything else ran on this CPU.
        unsafe {
            asm!(
                "mov {}, gs:[{}]",
                out(reg) value,
                const offset_of!(Local, $field),
                options(nostack, preserves_flags, readonly),
            );
        }
        value
    }};
}

/// Gives the calling CPU its number.
///
/// # Safety
/// It is the first thing each CPU does, and no two use the same `id`.
pub(crate) unsafe fn enter(id: CpuId) {
    GsBase::write(VirtAddr::from_ptr(&LOCALS[id.index()]));
}

/// The CPU this runs on. Unless interrupts are masked, the answer may be stale at once.
#[inline(always)]
pub fn id() -> CpuId {
    let bits = read_local!(id);
    // SAFETY: the field is a `CpuId`, which is a transparent `usize`.
    unsafe { core::mem::transmute::<usize, CpuId>(bits) }
}

/// The node of the CPU that this runs on, which may be stale in the same way.
#[inline]
pub fn node() -> NodeId {
    let index = read_local!(node);
    // SAFETY: only the number of a `NodeId` is ever stored there. Saying so saves four instructions a hit.
    unsafe { core::hint::assert_unchecked(index <= quarry_mm::Topology::MAX_NODES) };
    NodeId::new(index)
}

/// The node of a running CPU.
pub fn node_of(cpu: CpuId) -> NodeId {
    NodeId::new(LOCALS[cpu.index()].node.load(Ordering::Relaxed))
}

/// Interrupts must be masked.
pub(crate) fn set_node(node: NodeId) {
    LOCALS[id().index()].node.store(node.index(), Ordering::Relaxed);
}

/// Whether this runs in an interrupt or exception handler.
#[inline(always)]
pub fn in_handler() -> bool {
    read_local!(handler_depth) != 0
}

/// Whether this runs in a handler that interrupted another.
pub(crate) fn in_nested_handler() -> bool {
    read_local!(handler_depth) > 1
}

/// Runs `handler` with [`in_handler`] true. Interrupts must be masked.
pub(crate) fn as_handler<R>(handler: impl FnOnce() -> R) -> R {
    let depth = &LOCALS[id().index()].handler_depth;
    let outer = depth.load(Ordering::Relaxed);
    depth.store(outer + 1, Ordering::Relaxed);
    let result = handler();
    depth.store(outer, Ordering::Relaxed);
    result
}

#[inline(always)]
pub(crate) fn task_address() -> usize {
    read_local!(task)
}

/// Interrupts must be masked.
pub(crate) fn set_task_address(address: usize) {
    LOCALS[id().index()].task.store(address, Ordering::Relaxed);
}

pub(crate) fn mark_online() {
    ONLINE.fetch_or(bit(id()), Ordering::SeqCst);
}

pub(crate) fn online_mask() -> u64 {
    ONLINE.load(Ordering::SeqCst)
}

pub(crate) const fn bit(cpu: CpuId) -> u64 {
    1 << cpu.index()
}

pub(crate) fn in_mask(mut mask: u64) -> impl Iterator<Item = CpuId> + Clone {
    core::iter::from_fn(move || {
        let index = mask.trailing_zeros() as usize;
        mask &= mask.checked_sub(1)?;
        Some(CpuId::new(index))
    })
}

/// How many CPUs the firmware lists, up to [`MAX`].
pub fn present() -> usize {
    PRESENT.load(Ordering::Relaxed)
}

pub(crate) fn set_present(count: usize) {
    PRESENT.store(count, Ordering::Relaxed);
}

/// How many CPUs are running.
pub fn count() -> usize {
    online_mask().count_ones() as usize
}

/// The running CPUs, in order.
pub fn online() -> impl Iterator<Item = CpuId> + Clone {
    in_mask(online_mask())
}

/// The CPU numbered `index`, if it is running.
pub fn get(index: usize) -> Option<CpuId> {
    online().find(|cpu| cpu.index() == index)
}
