//! Each CPU's local APIC: its timer, and its way to interrupt the others.
//!
//! The registers are the same in both of its modes. An xAPIC has them in memory, where each CPU
//! sees its own at one address. An x2APIC has them as model-specific registers, and has 32-bit ids
//! in place of 8. The firmware's choice is kept, unless some CPU's id needs the wider kind.

use core::arch::asm;
use core::arch::x86_64::__cpuid;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering::Relaxed};

use quarry_firmware::acpi::{ApicId, BootCpu};
use x86_64::registers::model_specific::Msr;

use super::acpi::{self, machine};
use crate::base::cpu::{self, CpuId};
use crate::base::irq;

/// Vectors 32 to 47 are left to the masked legacy controllers, which can still misfire.
pub const LEGACY_BASE: u8 = 32;
pub const TIMER: u8 = 48;
pub const SERIAL: u8 = 49;
pub const CROSS_CALL: u8 = 50;
/// Does nothing but end a `hlt`.
pub const WAKE: u8 = 51;
pub const KEYBOARD: u8 = 52;
pub const SPURIOUS: u8 = 63;

#[derive(Clone, Copy)]
enum Register {
    Id = 0x20,
    TaskPriority = 0x80,
    EndOfInterrupt = 0xb0,
    Spurious = 0xf0,
    CommandLow = 0x300,
    CommandHigh = 0x310,
    TimerVector = 0x320,
    TimerInitial = 0x380,
    TimerCurrent = 0x390,
    TimerDivide = 0x3e0,
}

const SOFTWARE_ENABLE: u32 = 1 << 8;
const DIVIDE_BY_16: u32 = 0b11;
const DELIVERY_PENDING: u32 = 1 << 12;
const ASSERT: u32 = 1 << 14;
const NMI: u32 = 4 << 8;
const INIT: u32 = 5 << 8;
const STARTUP: u32 = 6 << 8;

/// The register that holds the mode, and an xAPIC's physical address.
const BASE_MSR: u32 = 0x1b;
const ENABLED: u64 = 1 << 11;
const X2APIC_MODE: u64 = 1 << 10;

/// An xAPIC's registers. Null in x2APIC mode.
static XAPIC: AtomicPtr<u8> = AtomicPtr::new(core::ptr::null_mut());
/// By CPU number.
static IDS: [AtomicU32; cpu::MAX] = [const { AtomicU32::new(0) }; cpu::MAX];
static TIMER_HZ: AtomicU64 = AtomicU64::new(0);

fn xapic() -> Option<NonNull<u8>> {
    NonNull::new(XAPIC.load(Relaxed))
}

impl Register {
    fn msr(self) -> Msr {
        Msr::new(0x800 + self as u32 / 16)
    }

    fn read(self) -> u32 {
        match xapic() {
            // SAFETY: it is a register of this CPU's APIC, which is in this mode.
            Some(base) => unsafe { base.add(self as usize).cast().read_volatile() },
            // SAFETY: as above.
            None => unsafe { self.msr().read() as u32 },
        }
    }

    fn write(self, value: u32) {
        match xapic() {
            // SAFETY: as in `read`.
            Some(base) => unsafe { base.add(self as usize).cast().write_volatile(value) },
            // SAFETY: as in `read`.
            None => unsafe { self.msr().write(value.into()) },
        }
    }
}

fn read_base() -> u64 {
    // SAFETY: the kernel goes no further than `init` unless there is an APIC, and with it this
    // register. `boot_cpu`, which comes earlier, checks for itself.
    unsafe { Msr::new(BASE_MSR).read() }
}

fn is_present() -> bool {
    __cpuid(1).edx & 1 << 9 != 0
}

/// The registers of an xAPIC whose base register holds `base`.
fn xapic_page(base: u64) -> NonNull<u8> {
    acpi::register_at::<[u8; 4096]>(base & !0xfff).expect("the local APIC is not mapped").cast()
}

/// The id to which the calling CPU answers, and by which the ACPI tables know it. It is read from
/// the APIC: CPUID gives the id at reset, which the firmware may have changed since.
pub fn own_id() -> ApicId {
    let base = read_base();
    if base & X2APIC_MODE != 0 {
        // SAFETY: it is a register of this CPU's APIC, which is in this mode.
        return ApicId(unsafe { Register::Id.msr().read() } as u32);
    }
    // SAFETY: as above.
    let id: u32 = unsafe { xapic_page(base).add(Register::Id as usize).cast().read_volatile() };
    ApicId(id >> 24)
}

/// Describes the calling CPU, before [`init`]. A CPU with no APIC gets id 0, so that the boot goes
/// on until it can show why it stops.
pub fn boot_cpu() -> BootCpu {
    let id = if is_present() { own_id() } else { ApicId(0) };
    BootCpu { id, has_x2apic: __cpuid(1).ecx & 1 << 21 != 0 }
}

/// Chooses the mode for every CPU, and enables the boot CPU's APIC.
pub fn init() {
    assert!(is_present(), "the CPU has no local APIC, and Quarry needs its timer");
    let base = read_base();
    if base & X2APIC_MODE != 0 || machine().cpus.iter().any(|id| id.needs_x2apic()) {
        log::info!("local APICs: x2APIC mode");
    } else {
        XAPIC.store(xapic_page(base).as_ptr(), Relaxed);
    }
    enter_mode();
    enable();
}

/// Puts this CPU's APIC in the mode that [`init`] chose. Only then does it show all of a wide id.
pub fn enter_mode() {
    // The modes can only be entered in the order off, xAPIC, x2APIC, off.
    let base = read_base();
    let modes: &[u64] = match (base & X2APIC_MODE != 0, xapic().is_none()) {
        (false, false) => &[ENABLED],
        (false, true) => &[ENABLED, ENABLED | X2APIC_MODE],
        (true, false) => &[0, ENABLED],
        (true, true) => &[],
    };
    for mode in modes {
        // SAFETY: the CPU has the mode, the step is allowed, and the APIC is not yet in use.
        unsafe { Msr::new(BASE_MSR).write(base & !(ENABLED | X2APIC_MODE) | mode) };
    }
}

/// Enables this CPU's APIC, after [`enter_mode`], with its timer in one-shot mode.
pub fn enable() {
    IDS[cpu::id().index()].store(own_id().0, Relaxed);
    Register::Spurious.write(SOFTWARE_ENABLE | u32::from(SPURIOUS));
    Register::TaskPriority.write(0);
    Register::TimerDivide.write(DIVIDE_BY_16);
    Register::TimerVector.write(TIMER.into());
}

pub fn end_of_interrupt() {
    Register::EndOfInterrupt.write(0);
}

pub fn set_timer_rate(hz: u64) {
    TIMER_HZ.store(hz, Relaxed);
}

/// Makes this CPU's timer interrupt once, after `ns` nanoseconds.
pub fn start_timer(ns: u64) {
    start_timer_ticks((ns * TIMER_HZ.load(Relaxed) / 1_000_000_000).max(1) as u32);
}

pub fn start_timer_ticks(ticks: u32) {
    Register::TimerInitial.write(ticks);
}

pub fn timer_ticks_left() -> u32 {
    Register::TimerCurrent.read()
}

fn id_of(cpu: CpuId) -> ApicId {
    ApicId(IDS[cpu.index()].load(Relaxed))
}

/// Interrupts `cpu` at `vector`.
pub fn send(cpu: CpuId, vector: u8) {
    command(id_of(cpu), vector.into());
}

pub fn send_nmi(cpu: CpuId) {
    command(id_of(cpu), NMI);
}

/// Resets a CPU, which then waits for [`send_startup`]. It never resets the boot CPU, whose id can
/// have changed along with its mode since the tables were read.
pub fn send_init(target: ApicId) {
    if target != id_of(cpu::BOOT) {
        command(target, INIT);
    }
}

/// Starts a waiting CPU in real mode, at the start of the frame numbered `frame`.
pub fn send_startup(target: ApicId, frame: u8) {
    command(target, STARTUP | u32::from(frame));
}

fn command(ApicId(target): ApicId, command: u32) {
    if xapic().is_none() {
        // Without both fences, the interrupt could arrive before the stores that it announces.
        // SAFETY: they only order memory accesses.
        unsafe { asm!("mfence", "lfence", options(nostack, preserves_flags)) };
        let value = u64::from(target) << 32 | u64::from(command | ASSERT);
        // SAFETY: an x2APIC takes the target and the command in this one register.
        return unsafe { Register::CommandLow.msr().write(value) };
    }
    // A handler that sent its own command between the two writes would redirect this one.
    let _masked = irq::Masked::new();
    while Register::CommandLow.read() & DELIVERY_PENDING != 0 {
        core::hint::spin_loop();
    }
    Register::CommandHigh.write(target << 24);
    Register::CommandLow.write(command | ASSERT);
}
