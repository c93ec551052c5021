//! The test kernel's code for a PC. `--cfg loader="…"` chooses how the kernel is loaded.

use core::arch::{asm, global_asm};
use core::fmt::Write;
use core::hint::black_box;
use core::sync::atomic::Ordering::SeqCst;

use crate::{Serial, TICKS};

/// The settings that `bootloader_api` would write: its UUID, its version, a 64 KiB stack and ASLR.
#[cfg(loader = "api")]
#[used]
#[unsafe(link_section = ".bootloader-config")]
static CONFIG: [u8; 133] = {
    let mut config = [0; 133];
    let uuid = 0x743c_a961_0936_46a0_bb55_5c15_8915_253d_u128.to_be_bytes();
    config.split_at_mut(16).0.copy_from_slice(&uuid);
    (config[18], config[20], config[25], config[87]) = (11, 15, 1, 1);
    config
};

#[cfg(any(loader = "api", loader = "bootimage"))]
#[unsafe(no_mangle)]
extern "C" fn _start() -> ! {
    crate::main()
}

#[cfg(loader = "multiboot")]
global_asm!(
    ".section .start, \"ax\"; .balign 4",
    "header: .long 0x1badb002, 0x10000, -(0x1badb002 + 0x10000), header, header, 0, 0, _start",
);

#[cfg(loader = "pvh")]
global_asm!(".section .note.Xen, \"a\", @note; .balign 4; .long 4, 4, 18; .asciz \"Xen\"; .long _start");

// This maps the first 2 MiB, except page 0 and the page below the stack, and enters long mode.
#[cfg(any(loader = "multiboot", loader = "pvh"))]
global_asm!(
    ".section .start, \"ax\"; .code32; .global _start; _start:",
    "mov dword ptr [0x1000], 0x2003; mov dword ptr [0x2000], 0x3003; mov dword ptr [0x3000], 0x4003",
    "mov eax, 0x1003; mov edi, 0x4008",
    "2: mov [edi], eax; add eax, 0x1000; add edi, 8; cmp edi, 0x5000; jne 2b",
    "mov dword ptr [0x4000 + 0x6f * 8], 0; mov esp, 0x80000",
    "mov eax, 0x1000; mov cr3, eax; mov eax, 0x20; mov cr4, eax",
    "mov ecx, 0xc0000080; rdmsr; or eax, 0x100; wrmsr; mov eax, 0x80000011; mov cr0, eax",
    "lgdt [4f]; .byte 0xea; .long 5f; .word 8",
    "3: .quad 0, 0x00af9a000000ffff; 4: .word 15; .long 3b",
    ".code64; 5: xor eax, eax; mov ss, eax; call {}",
    sym crate::main,
);

global_asm!(
    ".text; .type timer_entry, @function; timer_entry:",
    "push rax; push rcx; push rdx; push rsi; push rdi; push r8; push r9; push r10; push r11",
    "call {on_timer}; mov al, 0x20; out 0x20, al",
    "pop r11; pop r10; pop r9; pop r8; pop rdi; pop rsi; pop rdx; pop rcx; pop rax; iretq",
    ".size timer_entry, . - timer_entry",
    ".type fault_entry, @function; fault_entry: mov rdi, [rsp + 8]; call {on_fault}",
    ".size fault_entry, . - fault_entry",
    ".type empty_entry, @function; empty_entry: iretq; .size empty_entry, . - empty_entry",
    on_timer = sym crate::on_timer,
    on_fault = sym on_fault,
);

unsafe extern "C" {
    safe fn timer_entry();
    safe fn fault_entry();
    safe fn empty_entry();
}

/// The actions that only a PC has.
pub fn act(action: &str) {
    match action {
        "idle" => {
            start_timer();
            while TICKS.load(SeqCst) < 40 {
                wait_for_interrupt();
            }
        }
        "idle_for_ever" => {
            start_timer();
            crate::halt();
        }
        "panic_with_timer" => {
            start_timer();
            black_box(crate::check_size(black_box(300)));
        }
        "reported_fault" => {
            set_handler(14, fault_entry);
            crate::write_to_nowhere();
        }
        "overflow_with_no_guard" => {
            // SAFETY: none. This maps the guard page, so the stack grows into the page tables.
            unsafe { (0x4000 as *mut u64).add(0x6f).write_volatile(0x6f003) };
            black_box(crate::recurse(0));
        }
        "system_calls" => make_system_calls(),
        "system_calls_and_fault" => {
            make_system_calls();
            crate::write_to_nowhere();
        }
        "screen" => {
            for (at, byte) in b"Hello, screen".iter().enumerate() {
                // SAFETY: this is the last row of the text screen, which Multiboot leaves mapped.
                unsafe { (0xb8f00 as *mut u8).add(2 * at).write_volatile(*byte) };
            }
            crate::halt();
        }
        _ => {}
    }
}

fn make_system_calls() {
    set_handler(0x80, empty_entry);
    for _ in 0..500_000 {
        // SAFETY: the handler does nothing.
        unsafe { asm!("int 0x80") };
    }
}

extern "C" fn on_fault(address: usize) -> ! {
    writeln!(Serial, "EXCEPTION: PAGE FAULT\n    instruction_pointer: {address:#x},").unwrap();
    exit(false)
}

fn set_handler(vector: usize, handler: extern "C" fn()) {
    static mut TABLE: [[u64; 2]; 256] = [[0; 2]; 256];
    let (address, table) = (handler as usize as u64, &raw mut TABLE);
    let pointer = [0xfff << 48, table as u64];
    // SAFETY: there is one CPU, and its interrupts are off.
    unsafe {
        let code: u64;
        asm!("mov {}, cs", out(reg) code);
        let low = address & 0xffff | code << 16 | 0x8e << 40 | (address >> 16) << 48;
        (*table)[vector] = [low, address >> 32];
        asm!("lidt [{} + 6]", in(reg) &pointer);
    }
}

/// Has the PIT raise interrupt 32 about 18 times a second.
pub fn start_timer() {
    set_handler(32, timer_entry);
    let pic = [(0x20, 0x11), (0x21, 32), (0x21, 4), (0x21, 1), (0x21, 0xfe)];
    for (port, value) in pic.into_iter().chain([(0x43, 0x34), (0x40, 0), (0x40, 0)]) {
        write_port(port, value);
    }
    // SAFETY: the one interrupt that is not masked has a handler.
    unsafe { asm!("sti") };
}

/// Waits for two to three seconds with interrupts off, and with the same values in its registers.
pub fn poll_a_device() {
    let second = || {
        let value: u8;
        // SAFETY: this reads the seconds of the real-time clock.
        unsafe { asm!("out 0x70, al; in al, 0x71", inout("al") 0_u8 => value) };
        value
    };
    for _ in 0..3 {
        let first = second();
        while second() == first {}
    }
}

/// Waits for some seconds with interrupts off, and uses no device.
pub fn watch_the_clock() {
    // SAFETY: reading the time stamp counter has no effect.
    let now = || unsafe { core::arch::x86_64::_rdtsc() } >> 30;
    let start = now();
    while now() < start + 4 {}
}

#[inline(never)]
pub fn invalid_opcode() {
    // SAFETY: none. The instruction is invalid.
    unsafe { asm!("ud2") }; // @invalid_opcode
}

pub fn wait_for_interrupt() {
    // SAFETY: halting has no effect on memory.
    unsafe { asm!("hlt") };
}

pub fn print(byte: u8) {
    write_port(0x3f8, byte);
}

pub fn exit(has_passed: bool) -> ! {
    write_port(0xf4, if has_passed { 0x10 } else { 0x11 });
    loop {}
}

fn write_port(port: u16, value: u8) {
    // SAFETY: none of the ports that this kernel uses can change memory.
    unsafe { asm!("out dx, al", in("dx") port, in("al") value) }
}
