//! A kernel on the README's port, whose timer handler allocates and frees while its main loop does.
//! `guides.rs` writes the port to `port.rs`, and builds this for each processor.

#![no_std]
#![no_main]

use alloc::boxed::Box;
use alloc::vec;
use core::fmt::{self, Write};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicPtr, AtomicUsize};

include!("port.rs");

static TICKS: AtomicUsize = AtomicUsize::new(0);
static FOR_HANDLER: AtomicPtr<[usize; 8]> = AtomicPtr::new(null_mut());

extern "C" fn main() -> ! {
    // The heap starts with the timer running.
    board::start_timer();
    let mut live = [const { None::<Box<[usize; 8]>> }; 64];
    let mut round = 0;
    while TICKS.load(SeqCst) < 2000 {
        round += 1;
        let old = live[round % 64].replace(Box::new([round; 8]));
        assert!(old.is_none_or(|old| *old == [round - 64; 8]), "a live block was given out again");
        free(FOR_HANDLER.swap(Box::into_raw(Box::new([0; 8])), SeqCst));
    }
    board::mask();
    free(FOR_HANDLER.swap(null_mut(), SeqCst));
    drop(live);
    let audit = HEAP.heap().audit().expect("the heap adds up");
    assert_eq!(audit.objects.live + audit.medium_blocks, 0);
    _ = writeln!(Serial, "the heap survived the timer");
    board::exit(true)
}

extern "C" fn tick() {
    free(FOR_HANDLER.swap(null_mut(), SeqCst));
    core::hint::black_box(vec![usize::MAX; 8]);
    TICKS.fetch_add(1, SeqCst);
    // This comes last, so that the main loop runs however slow the handler is.
    board::restart_timer();
}

fn free(block: *mut [usize; 8]) {
    if !block.is_null() {
        // SAFETY: it came from a box, and only one swap returns it.
        drop(unsafe { Box::from_raw(block) });
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    board::mask();
    _ = writeln!(Serial, "{info}");
    board::exit(false)
}

struct Serial;

impl Write for Serial {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.bytes().for_each(board::print);
        Ok(())
    }
}

/// A PC after the BIOS, whose interrupt controller sends the interval timer to vector 8.
#[cfg(target_arch = "x86_64")]
mod board {
    use core::arch::{asm, global_asm};

    bootloader_api::entry_point!(start);

    fn start(_: &'static mut bootloader_api::BootInfo) -> ! {
        super::main()
    }

    global_asm!(
        "timer_entry:",
        ".irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11; push \\register; .endr",
        "cld; call {}",
        ".irp register, r11, r10, r9, r8, rdi, rsi, rdx, rcx, rax; pop \\register; .endr",
        "iretq",
        sym super::tick,
    );

    pub fn start_timer() {
        static mut GATES: [[u64; 2]; 9] = [[0; 2]; 9];
        #[repr(C, packed)]
        struct TablePointer(u16, *const [[u64; 2]; 9]);
        let (entry, segment): (u64, u64);
        // SAFETY: interrupts are off until the table is loaded, and only the timer's is unmasked.
        unsafe {
            asm!("lea {}, [rip + timer_entry]", "mov {}, cs", out(reg) entry, out(reg) segment);
            let low = entry & 0xffff | segment << 16 | 0x8e00 << 32 | (entry >> 16 & 0xffff) << 48;
            GATES[8] = [low, entry >> 32];
            asm!("lidt [{}]", in(reg) &TablePointer(9 * 16 - 1, &raw const GATES));
            write(0x21, 0xfe);
            restart_timer();
            asm!("sti");
        }
    }

    /// Acknowledges the interrupt, and asks for one more in 200 microseconds.
    pub fn restart_timer() {
        for (port, byte) in [(0x20, 0x20), (0x43, 0x30), (0x40, 240), (0x40, 0)] {
            write(port, byte);
        }
    }

    pub fn mask() {
        // SAFETY: masking is always allowed.
        unsafe { asm!("cli") };
    }

    pub fn print(byte: u8) {
        write(0x3f8, byte);
    }

    pub fn exit(has_passed: bool) -> ! {
        write(0xf4, if has_passed { 0x10 } else { 0x11 });
        loop {}
    }

    fn write(port: u16, byte: u8) {
        // SAFETY: none of these devices touches memory.
        unsafe { asm!("out dx, al", in("dx") port, in("al") byte) };
    }
}

/// QEMU's `virt`, in machine mode or above OpenSBI.
#[cfg(target_arch = "riscv64")]
mod board {
    use core::arch::{asm, global_asm};

    const IS_MACHINE_MODE: bool = cfg!(feature = "machine-mode");
    /// The number of the mode's status register. Those of its `ie` and `tvec` are 4 and 5 more.
    const STATUS: u16 = if IS_MACHINE_MODE { 0x300 } else { 0x100 };
    const ENABLE: usize = if IS_MACHINE_MODE { 1 << 3 } else { 1 << 1 };

    global_asm!(
        ".section .start, \"ax\"; .global _start; _start: la sp, stack_top; tail {main}",
        ".macro scratch_registers op; .set offset, 0",
        ".irp register, ra, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7",
        "\\op \\register, offset(sp); .set offset, offset + 8; .endr; .endm",
        ".balign 4; .global timer_entry; timer_entry: addi sp, sp, -128",
        "scratch_registers sd; call {tick}; scratch_registers ld; addi sp, sp, 128",
        ".if {is_machine_mode}; mret; .else; sret; .endif",
        main = sym super::main,
        tick = sym super::tick,
        is_machine_mode = const IS_MACHINE_MODE as u8,
    );

    pub fn start_timer() {
        restart_timer();
        // SAFETY: `timer_entry` preserves the registers of whatever it interrupts.
        unsafe {
            asm!("la {0}, timer_entry", "csrw {1}, {0}", out(reg) _, const STATUS + 5);
            asm!("csrw {}, {}", const STATUS + 4, in(reg) ENABLE << 4);
            asm!("csrsi {}, {}", const STATUS, const ENABLE);
        }
    }

    /// Asks for an interrupt in 200 microseconds.
    pub fn restart_timer() {
        let now: u64;
        // SAFETY: this sets only the timer: in the CLINT, or by a call to the firmware.
        unsafe {
            asm!("rdtime {}", out(reg) now);
            if IS_MACHINE_MODE {
                (0x200_4000 as *mut u64).write_volatile(now + 2000);
            } else {
                asm!("ecall", in("a7") 0x5449_4d45, in("a6") 0, inout("a0") now + 2000 => _, out("a1") _);
            }
        }
    }

    pub fn mask() {
        // SAFETY: masking is always allowed.
        unsafe { asm!("csrci {}, {}", const STATUS, const ENABLE) };
    }

    pub fn print(byte: u8) {
        // SAFETY: this is the serial port.
        unsafe { (0x1000_0000 as *mut u8).write_volatile(byte) };
    }

    pub fn exit(has_passed: bool) -> ! {
        let code = if has_passed { 0x5555 } else { 0x1_3333 };
        // SAFETY: this is the device that ends QEMU.
        unsafe { (0x10_0000 as *mut u32).write_volatile(code) };
        loop {}
    }
}

/// QEMU's `virt` at EL1, with version 2 of the interrupt controller and no floating point.
#[cfg(target_arch = "aarch64")]
mod board {
    use core::arch::{asm, global_asm};

    const VIRTUAL_TIMER: u32 = 27;

    global_asm!(
        ".section .start, \"ax\"; .global _start; _start: ldr x0, =stack_top; mov sp, x0; b {main}",
        ".ltorg; .balign 2048; .global vectors; vectors: .space 0x280",
        ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 30",
        "str x\\n, [sp, -16]!; .endr",
        "bl {tick}",
        ".irp n, 30, 18, 17, 16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0",
        "ldr x\\n, [sp], 16; .endr",
        "eret",
        main = sym super::main,
        tick = sym super::tick,
    );

    pub fn start_timer() {
        // These turn on the distributor, the timer's line, every priority and the CPU's interface.
        let controller = [
            (0x800_0000, 1),
            (0x800_0100, 1 << VIRTUAL_TIMER),
            (0x801_0004, 0xff),
            (0x801_0000, 1),
        ];
        restart_timer();
        // SAFETY: the vector preserves the registers of whatever it interrupts.
        unsafe {
            controller.map(|(register, value)| (register as *mut u32).write_volatile(value));
            asm!("adr {0}, vectors", "msr vbar_el1, {0}", out(reg) _);
            asm!("msr cntv_ctl_el0, {}", "msr daifclr, #2", in(reg) 1_u64);
        }
    }

    /// Asks for an interrupt in about 250 microseconds, which also lowers the timer's line.
    pub fn restart_timer() {
        // SAFETY: this sets only the timer.
        unsafe {
            asm!("mrs {0}, cntfrq_el0", "lsr {0}, {0}, 12", "msr cntv_tval_el0, {0}", out(reg) _)
        };
    }

    pub fn mask() {
        // SAFETY: masking is always allowed.
        unsafe { asm!("msr daifset, #2") };
    }

    pub fn print(byte: u8) {
        // SAFETY: this is the serial port.
        unsafe { (0x900_0000 as *mut u8).write_volatile(byte) };
    }

    pub fn exit(has_passed: bool) -> ! {
        // SAFETY: this semihosting call reads two words and ends QEMU.
        unsafe { asm!("hlt 0xf000", in("w0") 0x18, in("x1") &[0x20026, u64::from(!has_passed)]) };
        loop {}
    }
}
