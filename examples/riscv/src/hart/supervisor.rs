//! Supervisor mode: the firmware drives the timer and the other harts.

use core::arch::asm;

use quarry_mm::CpuId;
use sbi_rt::HartMask;

// The numbers of control and status registers.
pub const STATUS: u16 = 0x100;
pub const IE: u16 = 0x104;
pub const TVEC: u16 = 0x105;
pub const EPC: u16 = 0x141;
pub const CAUSE: u16 = 0x142;
const TIME: u16 = 0xc01;

/// The interrupt flag in `STATUS`.
pub const UNMASKED: usize = 1 << 1;

// The numbers of interrupts.
pub const SOFTWARE: usize = 1;
pub const TIMER: usize = 5;

/// Where physical address zero is mapped.
pub const DIRECT_MAP: usize = if cfg!(feature = "identity") { 0 } else { 0xffff_ffc0_0000_0000 };

#[repr(align(4096))]
struct PageTable([u64; 512]);

/// Sv39, in pages of 1 GiB. The upper half is the direct map. The lower half maps the first 3 GiB
/// to themselves, for the devices and the kernel's image.
static ROOT: PageTable = {
    const VALID_READ_WRITE_EXECUTE_ACCESSED_DIRTY: u64 = 0b1100_1111;
    let (mut entries, mut gib) = ([0; 512], 0);
    while gib < 256 {
        entries[256 + gib] = (gib as u64) << 28 | VALID_READ_WRITE_EXECUTE_ACCESSED_DIRTY;
        if gib < 3 {
            entries[gib] = entries[256 + gib];
        }
        gib += 1;
    }
    PageTable(entries)
};

pub fn enable_paging() {
    const SV39: usize = 8 << 60;
    if DIRECT_MAP != 0 {
        // SAFETY: everything in use stays at its address.
        unsafe { asm!("csrw satp, {}", "sfence.vma", in(reg) SV39 | ROOT.0.as_ptr().addr() >> 12) };
    }
}

pub fn set_timer(delay: u64) {
    sbi_rt::set_timer(super::read::<TIME>() as u64 + delay);
}

/// Sends another hart to `_start`.
pub fn start(hart: CpuId) {
    unsafe extern "C" {
        fn _start();
    }
    sbi_rt::hart_start(hart.index(), _start as *const () as usize, 0).expect("the hart starts");
}

/// Interrupts a hart, which then sees the caller's earlier writes.
pub fn interrupt(hart: CpuId) {
    sbi_rt::send_ipi(HartMask::from_mask_base(1, hart.index())).expect("the hart exists");
}

pub fn clear_interrupt() {
    // SAFETY: this only clears the bit that `interrupt` set.
    unsafe { asm!("csrci sip, {}", "fence", const 1 << SOFTWARE) };
}
