//! Starting the other CPUs.
//!
//! A CPU wakes in 16-bit mode, at the start of a page under 1 MiB. The code in `trampoline.s` is
//! copied to such a page, which is mapped at its own physical address while paging is turned on.
//!
//! The firmware may list a CPU that never wakes, and CPU numbers must have no gaps. So the CPUs are
//! woken together and answer a roll call, and each takes its place among those that answered.

use core::arch::global_asm;
use core::fmt;
use core::mem::offset_of;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use arrayvec::ArrayVec;
use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use quarry_mm::{AllocFlags, NodeId, PAGE_BYTES};
use x86_64::registers::control::Cr3;
use x86_64::structures::gdt::DescriptorFlags;

use super::idt;
use crate::base::cpu::{self, CpuId};
use crate::base::layout::direct_map;
use crate::base::time::{self, Duration};
use crate::base::{self, gdt};
use crate::machine::acpi::machine;
use crate::machine::{apic, nodes};
use crate::memory::{self, Stack};
use crate::sched::{self, scheduler, timer};

/// Offsets in the start-up page.
const LONG_MODE: usize = 0x80;
const PARAMETERS: usize = 0x100;
/// The scheduler's stack also carries the handlers that interrupt an idle CPU.
const SCHEDULER_STACK_BYTES: usize = 32 * 1024;
/// The roll call ends after this many ticks with no new answer, which is a second. It counts
/// ticks, not time, because they stop when a busy host stops the whole machine.
const SILENT_TICKS: usize = 100;

/// What the trampoline reads.
#[repr(C, packed)]
struct Parameters {
    gdt: [u64; 2],
    gdt_limit: u16,
    gdt_address: u32,
    long_mode_address: u32,
    code_selector: u16,
    page_table: u32,
    stack_tops: &'static [AtomicUsize; SLOTS],
    entry: extern "C" fn(&Greeting) -> !,
}

/// What a new CPU finds at the top of its stack.
#[repr(align(16))]
struct Greeting(gdt::EmergencyStacks);

/// A CPU takes a stack by swapping its top for zero. It looks first in the slot for the low byte of
/// its APIC id, where there is one on its own node.
static STACK_TOPS: [AtomicUsize; SLOTS] = [const { AtomicUsize::new(0) }; SLOTS];
const SLOTS: usize = 1 << u8::BITS;
/// A bit for each CPU that has answered, by its place in the firmware's list. The boot CPU sets its
/// own last, which closes the roll.
static ROLL: AtomicU64 = AtomicU64::new(0);
const CLOSED: u64 = 1;

global_asm!(
    include_str!("trampoline.s"),
    long_mode = const LONG_MODE,
    parameters = const PARAMETERS,
    slots = const SLOTS,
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
    let wanted = cpu::present();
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
    // Filled and emptied in place: an unoptimised build has no room on the stack for copies.
    let mut stacks = ArrayVec::<_, { cpu::MAX }>::new_const();
    let others = &machine().cpus[1..];
    for &id in others {
        stacks.push(new_stacks(machine().nodes.of_cpu(id)).ok_or(StartError::OutOfMemory)?);
    }
    for (id, &(top, _)) in others.iter().zip(&stacks) {
        let mut slots = STACK_TOPS.iter().cycle().skip(id.0 as usize % SLOTS);
        slots.any(|slot| slot.compare_exchange(0, top, SeqCst, SeqCst).is_ok());
    }
    // SAFETY: the page is kept from the allocator, and the firmware's map calls it usable, so
    // none of the bootloader's code is there.
    let outcome = unsafe { memory::paging::with_identity_page(page, || call_roll(page)) };
    for (top, stacks) in stacks.drain(..) {
        // A CPU that took its stacks keeps them for good.
        if !STACK_TOPS.iter().any(|slot| slot.compare_exchange(top, 0, SeqCst, SeqCst).is_ok()) {
            core::mem::forget(stacks);
        }
    }
    outcome.map_err(|_| StartError::OutOfMemory)?
}

/// Wakes the other CPUs at `page`, and returns once all that answer are running.
fn call_roll(page: u64) -> Result<(), StartError> {
    let missing = || {
        let others = machine().cpus.iter().enumerate().skip(1);
        others.filter(|(place, _)| ROLL.load(SeqCst) & 1 << place == 0).map(|(_, &id)| id)
    };
    missing().for_each(apic::send_init);
    time::spin_for(Duration::from_micros(200));
    let mut silent_ticks = 0;
    while silent_ticks < SILENT_TICKS && missing().next().is_some() {
        let before = ROLL.load(SeqCst);
        // A CPU that is already on its way ignores the repeats.
        missing().for_each(|id| apic::send_startup(id, (page / PAGE_BYTES as u64) as u8));
        sched::sleep(Duration::from_millis(1));
        silent_ticks = if ROLL.load(SeqCst) == before { silent_ticks + 1 } else { 0 };
    }
    let answers = (ROLL.fetch_or(CLOSED, SeqCst) | CLOSED).count_ones() as usize;
    for tick in (0..).take_while(|_| cpu::count() < answers) {
        assert!(tick < 30 * SILENT_TICKS, "a CPU answered, and then hung as it started");
        sched::sleep(Duration::from_millis(1));
    }
    // Only now, when the others are in the right mode: one still in xAPIC mode would take an
    // x2APIC id of 0xff to mean every CPU, and be reset too.
    for id in missing() {
        // A latecomer would find the page unmapped and reset the machine.
        apic::send_init(id);
        log::warn!("CPU id {:#x} is listed, but does not start", id.0);
    }
    if answers == cpu::present() { Ok(()) } else { Err(StartError::TimedOut) }
}

/// The calling CPU's number, unless it is not on the list or is too late.
fn answer_roll() -> Option<CpuId> {
    let me = apic::own_id();
    let place = machine().cpus.iter().position(|&id| id == me)?;
    let answer = |roll| (roll & CLOSED == 0).then_some(roll | 1 << place);
    ROLL.fetch_update(SeqCst, SeqCst, answer).ok()?;
    let earlier = ((1 << place) - 1) & !CLOSED;
    loop {
        let roll = ROLL.load(SeqCst);
        if roll & earlier == earlier || roll & CLOSED != 0 {
            return Some(CpuId::new(1 + (roll & earlier).count_ones() as usize));
        }
        core::hint::spin_loop();
    }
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
    let start = direct_map(page).as_ptr();
    // SAFETY: the page was kept from the allocator, and the code ends before `PARAMETERS`.
    unsafe { start.copy_from_nonoverlapping(code, code_end.addr() - code.addr()) };
    // SAFETY: as above, and a packed structure needs no alignment.
    unsafe { start.add(PARAMETERS).cast::<Parameters>().write(parameters) };
    Ok(())
}

/// One CPU's first stack pointer, and its stacks.
fn new_stacks(node: NodeId) -> Option<(usize, [Stack; 3])> {
    let new = |bytes, purpose| Stack::new(bytes, purpose, AllocFlags::KERNEL.on_node(node)).ok();
    let emergency = || new(gdt::EMERGENCY_STACK_BYTES, "emergency-stack");
    let (first, second) = (emergency()?, emergency()?);
    let own = new(SCHEDULER_STACK_BYTES, "scheduler-stack")?;
    let greeting = own.top().cast::<Greeting>().wrapping_sub(1);
    // SAFETY: the stack is new, and its top is page-aligned.
    unsafe { greeting.write(Greeting([first.top().addr(), second.top().addr()])) };
    Some((greeting.addr(), [first, second, own]))
}

extern "C" fn cpu_entry(&Greeting(emergency_stacks): &Greeting) -> ! {
    apic::enter_mode();
    let Some(id) = answer_roll() else { base::halt_forever() };
    // SAFETY: this CPU has just started, and the number and the stacks are its alone.
    unsafe {
        cpu::enter(id);
        gdt::load(emergency_stacks);
    }
    idt::load();
    nodes::join();
    apic::enable();
    run_cpu()
}

/// The last step on every CPU. The stack it started on becomes its scheduler's.
pub(crate) fn run_cpu() -> ! {
    timer::arm();
    cpu::mark_online();
    scheduler::run()
}
