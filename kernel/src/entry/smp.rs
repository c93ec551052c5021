//! Starting the other CPUs.
//!
//! A CPU wakes in 16-bit mode, at the start of a page under 1 MiB. The code in `trampoline.s` is
//! copied to such a page, which is mapped at its own physical address while paging is turned on.

use core::arch::global_asm;
use core::fmt;
use core::mem::offset_of;
use core::sync::atomic::{AtomicUsize, Ordering};

use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use quarry_mm::{AllocFlags, PAGE_BYTES};
use x86_64::registers::control::Cr3;
use x86_64::structures::gdt::DescriptorFlags;

use super::idt;
use crate::base::cpu::{self, CpuId};
use crate::base::gdt;
use crate::base::layout::direct_map;
use crate::base::time::{self, Duration, Instant};
use crate::machine::acpi::machine;
use crate::machine::apic;
use crate::memory::{self, Stack};
use crate::sched::{self, scheduler, timer};

/// Offsets in the start-up page.
const LONG_MODE: usize = 0x80;
const PARAMETERS: usize = 0x100;
/// The scheduler's stack also carries the handlers that interrupt an idle CPU.
const SCHEDULER_STACK_BYTES: usize = 32 * 1024;
/// Generous, because 64 emulated CPUs may share one busy host core.
const TIMEOUT: Duration = Duration::from_secs(30);

/// What the trampoline reads.
#[repr(C, packed)]
struct Parameters {
    gdt: [u64; 2],
    gdt_limit: u16,
    gdt_address: u32,
    long_mode_address: u32,
    code_selector: u16,
    page_table: u32,
    stack_tops: &'static [AtomicUsize; 256],
    entry: extern "C" fn(&Greeting) -> !,
}

/// What a new CPU finds at the top of its stack.
#[repr(align(16))]
struct Greeting {
    id: CpuId,
    emergency_stacks: gdt::EmergencyStacks,
}

/// By APIC id.
static STACK_TOPS: [AtomicUsize; 256] = [const { AtomicUsize::new(0) }; 256];

global_asm!(
    include_str!("trampoline.s"),
    long_mode = const LONG_MODE,
    parameters = const PARAMETERS,
    gdt_pointer = const offset_of!(Parameters, gdt_limit),
    far_pointer = const offset_of!(Parameters, long_mode_address),
    page_table = const offset_of!(Parameters, page_table),
    stack_tops = const offset_of!(Parameters, stack_tops),
    entry = const offset_of!(Parameters, entry),
    options(att_syntax),
);

unsafe extern "C" {
    static trampoline_start: u8;
    static trampoline_end: u8;
}

/// Why some CPUs stay off. The kernel goes on with those it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StartError {
    /// The firmware left no page to start them in.
    NoLowPage,
    /// A CPU in 16-bit mode cannot name the kernel's page table.
    PageTableTooHigh,
    /// There was no memory for their stacks.
    OutOfMemory,
    /// They did not answer.
    TimedOut,
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::NoLowPage => "the memory map has no usable page under 1 MiB to start them in",
            Self::PageTableTooHigh => "the kernel's page table lies above 4 GiB",
            Self::OutOfMemory => "there is no memory for their stacks",
            Self::TimedOut => "they did not answer",
        })
    }
}

/// Chooses the physical address of the start-up page: the lowest usable one after frame 0.
pub fn find_startup_page(regions: &[MemoryRegion]) -> Result<u64, StartError> {
    let is_usable = |&start: &u64| {
        let end = start + PAGE_BYTES as u64;
        let touching = || regions.iter().filter(|region| region.start < end && start < region.end);
        touching().all(|region| region.kind == MemoryRegionKind::Usable)
            && touching().any(|region| region.start <= start && end <= region.end)
    };
    (0..1 << 20).step_by(PAGE_BYTES).skip(1).find(is_usable).ok_or(StartError::NoLowPage)
}

pub(crate) fn start_other_cpus() {
    let wanted = machine().apic_ids.len();
    if wanted > 1
        && let Err(error) = start()
    {
        log::warn!("cannot start {} of {wanted} CPUs: {error}", wanted - cpu::count());
    }
    log::info!("CPUs running: {}", cpu::count());
}

fn start() -> Result<(), StartError> {
    let page = find_startup_page(memory::firmware_map())?;
    install_trampoline(page)?;
    let others = (1..machine().apic_ids.len()).map(CpuId::new);
    for id in others.clone() {
        let stack_top = prepare_stacks(id).ok_or(StartError::OutOfMemory)?;
        STACK_TOPS[usize::from(machine().apic_ids[id.index()])].store(stack_top, Ordering::Release);
    }
    let wake = || {
        others.clone().for_each(apic::send_init);
        time::spin_for(Duration::from_micros(200));
        let start = Instant::now();
        let missing = || others.clone().filter(|id| cpu::get(id.index()).is_none());
        while missing().next().is_some() {
            if start.elapsed() > TIMEOUT {
                // A latecomer would find the page unmapped and reset the machine.
                missing().for_each(apic::send_init);
                return Err(StartError::TimedOut);
            }
            // A CPU that is already on its way ignores the repeats.
            missing().for_each(|id| apic::send_startup(id, (page / PAGE_BYTES as u64) as u8));
            sched::sleep(Duration::from_millis(1));
        }
        Ok(())
    };
    // SAFETY: the page is kept from the allocator, and the firmware's map calls it usable, so
    // none of the bootloader's code is there.
    unsafe { memory::paging::with_identity_page(page, wake) }
        .map_err(|_| StartError::OutOfMemory)?
}

fn install_trampoline(page: u64) -> Result<(), StartError> {
    let page_table = Cr3::read().0.start_address().as_u64();
    let parameters = Parameters {
        gdt: [0, DescriptorFlags::KERNEL_CODE64.bits()],
        gdt_limit: 15,
        gdt_address: page as u32 + PARAMETERS as u32,
        long_mode_address: page as u32 + LONG_MODE as u32,
        code_selector: 8,
        page_table: page_table.try_into().map_err(|_| StartError::PageTableTooHigh)?,
        stack_tops: &STACK_TOPS,
        entry: cpu_entry,
    };
    let (code, code_end) = (&raw const trampoline_start, &raw const trampoline_end);
    // SAFETY: the page was kept from the allocator, and the code ends before `PARAMETERS`.
    unsafe {
        let page = direct_map(page).as_ptr();
        page.copy_from_nonoverlapping(code, code_end.addr() - code.addr());
        page.add(PARAMETERS).cast::<Parameters>().write(parameters);
    }
    Ok(())
}

/// Allocates a CPU's stacks for good, and returns its first stack pointer.
fn prepare_stacks(id: CpuId) -> Option<usize> {
    let emergency =
        || Stack::new(gdt::EMERGENCY_STACK_BYTES, "emergency-stack", AllocFlags::KERNEL).ok();
    let (first, second) = (emergency()?, emergency()?);
    let top = Stack::new(SCHEDULER_STACK_BYTES, "scheduler-stack", AllocFlags::KERNEL)
        .ok()?
        .leak()
        .cast::<Greeting>();
    let emergency_stacks = [first.leak().addr(), second.leak().addr()];
    // SAFETY: the stack is new, and its top is page-aligned.
    unsafe {
        top.sub(1).write(Greeting { id, emergency_stacks });
        Some(top.sub(1).addr())
    }
}

extern "C" fn cpu_entry(greeting: &Greeting) -> ! {
    // SAFETY: this CPU has just started, and the greeting was made for it alone.
    unsafe {
        cpu::enter(greeting.id);
        gdt::load(greeting.emergency_stacks);
    }
    idt::load();
    apic::enable();
    run_cpu()
}

/// The last step on every CPU. The stack it started on becomes its scheduler's.
pub(crate) fn run_cpu() -> ! {
    timer::arm();
    cpu::mark_online();
    scheduler::run()
}
