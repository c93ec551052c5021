//! A kernel on quarry-harness for each of QEMU's `virt` machines and the PC. `adopt` builds it.

#![no_std]
#![no_main]

use quarry_harness::{Case, cases, require};

cases![
    hangs.timeout(1),
    names_only_a_file.should_panic("portable.rs"),
    panics,
    passes,
    reads_the_cmdline,
    refuses.should_panic("too large"),
    skips,
    wants_a_fresh_boot.alone(),
];

/// Cases can also be named by hand. Two of one name are still two cases.
const NAMED: &[Case] = &[
    Case::new("heap::works", &|| {}),
    Case::new("pages::works", &|| {}),
    Case::new("heap::works", &panics),
];

/// It counts, since the runner would end an empty loop before the time limit.
fn hangs() {
    (0..u64::MAX).for_each(|count| _ = core::hint::black_box(count));
}

/// It fails, since the place of a panic is not part of its message.
fn names_only_a_file() {
    panics();
}

fn panics() {
    panic!("a deliberate panic");
}

static HAS_RUN: core::sync::atomic::AtomicBool = core::sync::atomic::AtomicBool::new(false);

fn passes() {
    HAS_RUN.store(true, core::sync::atomic::Ordering::Relaxed);
}

fn reads_the_cmdline() {
    assert_eq!(quarry_harness::cmdline(&Board, &mut [0; 4]), None);
    assert_eq!(quarry_harness::cmdline(&Board, &mut [0; 64]), Some("seed=7,8"));
}

fn refuses() {
    u8::try_from(core::hint::black_box(300)).expect("too large");
}

fn skips() {
    require!(!HAS_RUN.load(core::sync::atomic::Ordering::Relaxed), "another case has run");
    unreachable!();
}

fn wants_a_fresh_boot() {
    assert!(!HAS_RUN.load(core::sync::atomic::Ordering::Relaxed));
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    quarry_harness::panicked(&Board, info)
}

#[cfg(target_arch = "x86_64")]
use quarry_harness::Pc as Board;
#[cfg(target_arch = "x86_64")]
bootloader_api::entry_point!(main);
#[cfg(target_arch = "x86_64")]
fn main(_: &'static mut bootloader_api::BootInfo) -> ! {
    quarry_harness::serve(&Board, CASES.iter().chain(NAMED))
}

#[cfg(not(target_arch = "x86_64"))]
use virt::Board;
#[cfg(not(target_arch = "x86_64"))]
mod virt {
    use core::arch::global_asm;
    use core::fmt::{self, Write};

    use quarry_harness::{Machine, Verdict};

    #[cfg(target_arch = "aarch64")]
    global_asm!(
        ".section .start, \"ax\"; .global _start; _start:",
        // The compiler uses the floating-point registers, which start switched off.
        "mov x0, 3 << 20; msr cpacr_el1, x0; isb",
        "ldr x0, =stack_top; mov sp, x0; b {}", sym main
    );
    #[cfg(not(target_arch = "aarch64"))]
    global_asm!(".section .start, \"ax\"; .global _start; _start: la sp, stack_top; tail {}", sym main);

    extern "C" fn main() -> ! {
        quarry_harness::serve(&Board, super::CASES.iter().chain(super::NAMED))
    }

    /// The serial port's data and status registers, and a bit that shows whether a byte has come.
    const SERIAL: (usize, usize, u8, u8) = match cfg!(target_arch = "aarch64") {
        true => (0x900_0000, 0x900_0018, 1 << 4, 0),
        false => (0x1000_0000, 0x1000_0005, 1, 1),
    };

    pub struct Board;

    impl Write for Board {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            // SAFETY: paging is off, and the device is there.
            text.bytes().for_each(|byte| unsafe { (SERIAL.0 as *mut u8).write_volatile(byte) });
            Ok(())
        }
    }

    impl Machine for Board {
        fn print_line(&self, line: fmt::Arguments) {
            writeln!(Board, "{line}").unwrap();
        }

        fn read_byte(&self) -> u8 {
            let (data, status, bit, when_ready) = SERIAL;
            // SAFETY: as in `write_str`.
            let read = |register| unsafe { (register as *const u8).read_volatile() };
            while read(status) & bit != when_ready {}
            read(data)
        }

        fn exit(&self, verdict: Verdict) -> ! {
            let status = u32::from(verdict == Verdict::Failed);
            #[cfg(target_arch = "aarch64")]
            // SAFETY: this semihosting call reads two words and ends QEMU.
            unsafe {
                core::arch::asm!("hlt 0xf000", in("w0") 0x18, in("x1") &[0x20026, u64::from(status)]);
            }
            #[cfg(not(target_arch = "aarch64"))]
            // SAFETY: paging is off, and this is the device that ends QEMU.
            unsafe {
                (0x10_0000 as *mut u32).write_volatile([0x5555, 1 << 16 | 0x3333][status as usize]);
            }
            // Newer versions of QEMU let the guest run on for a moment.
            loop {
                core::hint::spin_loop();
            }
        }
    }
}
