//! The machine as the kernel finds it and sets it up.

use alloc::collections::BTreeSet;
use core::arch::asm;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use core::time::Duration;

use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use quarry_kernel::base::backtrace::Backtrace;
use quarry_kernel::base::sync::IrqLock;
use quarry_kernel::base::{cpu, irq, probe, text};
use quarry_kernel::entry::smp::{self, StartError};
use quarry_kernel::machine::cmdline::CommandLine;
use quarry_kernel::memory;
use quarry_kernel::sched::timer;
use quarry_kernel::task::{self, input};

use crate::support::{on_all_cpus, press_keys, wait_until};

cases![
    all_cpus_start,
    every_cpu_returns_from_a_breakpoint,
    every_cpu_runs_the_timer_hook,
    the_startup_page_avoids_frame_zero_and_reserved_memory,
    masking_nests,
    a_probe_survives_bad_addresses,
    a_backtrace_grows_with_the_calls,
    a_backtrace_survives_a_damaged_chain,
    the_command_line_splits_into_options,
    a_misspelt_or_malformed_option_is_refused,
    keys_arrive_as_a_terminal_would_send_them,
    a_stray_interrupt_is_ignored,
];

fn all_cpus_start() {
    assert_eq!(cpu::count(), cpu::present());
    let apic_ids = IrqLock::new(BTreeSet::new());
    on_all_cpus(|expected| {
        assert_eq!(cpu::id(), expected);
        // Leaf 1 has only eight bits of the id, which QEMU spoils in a socket of over 255 cores.
        assert!(apic_ids.lock().insert(core::arch::x86_64::__cpuid(0xb).edx));
    });
}

/// `iretq` reloads SS, and faults if that still holds the bootloader's selector.
fn every_cpu_returns_from_a_breakpoint() {
    on_all_cpus(|_| {
        let mut kept = 0x1234_5678_9abc_u64;
        // SAFETY: the kernel's handler returns, with every register as it was.
        unsafe { asm!("int3", inout("r11") kept) };
        assert_eq!(kept, 0x1234_5678_9abc);
    });
}

/// Each tick is acknowledged at the local APIC, so this also shows that to be mapped.
fn every_cpu_runs_the_timer_hook() {
    let calls = [const { AtomicU64::new(0) }; cpu::MAX];
    let hook = || {
        assert!(cpu::in_handler() && !task::can_wait());
        calls[cpu::id().index()].fetch_add(1, SeqCst);
    };
    let all_ran = || cpu::online().all(|cpu| calls[cpu.index()].load(SeqCst) >= 3);
    timer::with_hook(Duration::from_millis(1), hook, || wait_until(all_ran));

    let (calls_at_end, ticks_at_end) = (calls[0].load(SeqCst), timer::ticks(cpu::BOOT));
    wait_until(|| timer::ticks(cpu::BOOT) >= ticks_at_end + 2);
    assert_eq!(calls[0].load(SeqCst), calls_at_end, "the hook ran after it was removed");
}

fn the_startup_page_avoids_frame_zero_and_reserved_memory() {
    let usable = |start, end| MemoryRegion { start, end, kind: MemoryRegionKind::Usable };
    let taken = |start, end| MemoryRegion { start, end, kind: MemoryRegionKind::Bootloader };
    assert_eq!(smp::find_startup_page(&[usable(0, 0x9fc00)]), Ok(0x1000));
    assert_eq!(smp::find_startup_page(&[usable(0x1800, 0x4800)]), Ok(0x2000));
    assert_eq!(smp::find_startup_page(&[usable(0, 0x9000), taken(0x1ff0, 0x2010)]), Ok(0x3000));
    assert!(smp::find_startup_page(memory::firmware_map()).is_ok());

    let error = smp::find_startup_page(&[usable(0, 0x1800), usable(1 << 20, 1 << 30)]);
    assert_eq!(error, Err(StartError::NoLowPage));
    assert!(text::truncated::<99>(StartError::NoLowPage).contains("no usable page under 1 MiB"));
}

fn masking_nests() {
    assert!(task::can_wait());
    let outer = irq::Masked::new();
    drop(irq::Masked::new());
    assert!(!irq::enabled() && !task::can_wait());
    drop(outer);
    assert!(task::can_wait());
}

fn a_probe_survives_bad_addresses() {
    static WORD: usize = 0xfeed;
    assert_eq!(probe::read_word((&raw const WORD).addr()), Some(0xfeed));
    assert_eq!(probe::read_word(0), None);
    assert_eq!(probe::read_word(1 << 62), None, "not canonical");
}

fn a_backtrace_grows_with_the_calls() {
    #[inline(never)]
    fn frames_below(calls: usize) -> usize {
        core::hint::black_box(match calls {
            0 => Backtrace::capture().frames().len(),
            _ => frames_below(calls - 1),
        })
    }
    assert_eq!(frames_below(5), frames_below(2) + 3);
}

fn a_backtrace_survives_a_damaged_chain() {
    let code = a_backtrace_survives_a_damaged_chain as *const () as usize;
    for bad_pointer in [1, 1 << 62, usize::MAX] {
        assert_eq!(Backtrace::from_registers(code, bad_pointer).frames().len(), 1);
    }
    let mut endless = [0, code + 1];
    endless[0] = (&raw const endless).expose_provenance();
    assert_eq!(
        Backtrace::from_registers(code, core::hint::black_box(&endless)[0]).frames().len(),
        32
    );
}

fn the_command_line_splits_into_options() {
    let line = CommandLine::new("  quiet slab_debug=FZ,kmalloc-* a=1\ta=b=c loud=off\r\n");
    assert_eq!(line.value("slab_debug"), Some("FZ,kmalloc-*"));
    assert_eq!(line.value("a"), Some("b=c"));
    assert_eq!(line.value("slab"), None);
    assert!(line.is_on("quiet") && !line.is_on("loud") && !line.is_on("absent"));
}

fn a_misspelt_or_malformed_option_is_refused() {
    let check = |text| CommandLine::new(text).check();
    assert_eq!(check("slab_debug=F,task page_poison=off loglevel=warn quarry.seed=7"), Ok(()));
    for (text, complaint) in [
        ("page_poison slab_debg=F", "unknown option `slab_debg`"),
        ("slab_debug=FZ task", "unknown option `task`"),
        ("page_poison,arena_poison", "unknown option"),
        ("=1", "unknown option ``"),
        ("quarry.sed=7", "unknown option `quarry.sed`"),
        ("quarry.seed=0x7", "expected a decimal number"),
        ("no_background_reclaim=ture no_background_reclaim", "expected `on` or `off`"),
        ("loglevel", "expected one of off, error"),
    ] {
        assert!(check(text).unwrap_err().contains(complaint), "{text}");
    }
}

fn keys_arrive_as_a_terminal_would_send_them() {
    let press = |scancodes: &[u8], expected: &str| {
        press_keys(scancodes);
        expected.bytes().for_each(|byte| assert_eq!(input::read_byte(), byte, "{expected:?}"));
    };
    // Setting a key's top bit releases it.
    let (a, shift, control) = (0x1e, 0x2a, 0x1d);
    press(&[a, a | 0x80, shift, a, shift | 0x80, control, a, control | 0x80], "aA\x01");
    press(&[0xe0, 0x48, 0xe0, 0x53], "\x1b[A\x1b[3~");
    press(&[0x0e, 0x0f, 0x1c], "\x08\t\n");
}

fn a_stray_interrupt_is_ignored() {
    let ticks = timer::ticks(cpu::BOOT);
    // SAFETY: the kernel has a gate for every vector, and no use for these.
    task::on_cpu(cpu::BOOT, || unsafe { asm!("int 39", "int 104", "int 255") });
    wait_until(|| timer::ticks(cpu::BOOT) > ticks);
}
