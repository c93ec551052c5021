//! Machine mode: there is no paging, and the timer and the other harts are driven through the CLINT.

use core::arch::asm;

use quarry_mm::CpuId;

// The numbers of control and status registers.
pub const STATUS: u16 = 0x300;
pub const IE: u16 = 0x304;
pub const TVEC: u16 = 0x305;
pub const EPC: u16 = 0x341;
pub const CAUSE: u16 = 0x342;

/// The interrupt flag in `STATUS`.
pub const UNMASKED: usize = 1 << 3;

// The numbers of interrupts.
pub const SOFTWARE: usize = 3;
pub const TIMER: usize = 7;

/// Where physical address zero is mapped.
pub const DIRECT_MAP: usize = 0;

// The CLINT's registers: each hart's software interrupt, each hart's deadline, and the time.
const PENDING: *mut u32 = 0x200_0000 as _;
const DEADLINES: *mut u64 = 0x200_4000 as _;
const TIME: *const u32 = 0x200_bff8 as _;

pub fn enable_paging() {}

pub fn set_timer(delay: u64) {
    // SAFETY: the CLINT is there, and the deadline is this hart's.
    unsafe {
        // The low half may carry into the high one between two reads.
        let now = loop {
            let high = TIME.add(1).read_volatile();
            let low = TIME.read_volatile();
            if high == TIME.add(1).read_volatile() {
                break u64::from(high) << 32 | u64::from(low);
            }
        };
        DEADLINES.add(super::id().index()).write_volatile(now + delay);
    }
}

/// With no firmware to hold them back, all harts have started already.
pub fn start(_: CpuId) {}

/// Interrupts a hart, which then sees the caller's earlier writes.
pub fn interrupt(hart: CpuId) {
    set_pending(hart, 1);
}

pub fn clear_interrupt() {
    set_pending(super::id(), 0);
}

fn set_pending(hart: CpuId, value: u32) {
    // SAFETY: the CLINT is there. The fences order its register with memory.
    unsafe {
        asm!("fence");
        PENDING.add(hart.index()).write_volatile(value);
        asm!("fence");
    }
}
