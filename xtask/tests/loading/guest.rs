//! A tiny x86_64 kernel with no dependencies. `main.rs` builds it with one `--cfg` at a time.

#![no_std]
#![no_main]
#![allow(unexpected_cfgs)]

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

/// Prints its first module. It is a 64-bit ELF file, so its header must give the addresses.
#[cfg(multiboot)]
core::arch::global_asm!(
    ".section .text.start, \"ax\"; .code32; .balign 4",
    "header: .long 0x1badb002, 0x10000, -(0x1badb002 + 0x10000), header, header, 0, 0, _start",
    ".global _start; _start: mov dx, 0x3f8",
    "cmp dword ptr [ebx + 20], 0; je 2f",
    "mov eax, [ebx + 24]; mov esi, [eax]; mov ecx, [eax + 4]; sub ecx, esi; rep outsb",
    "2: mov al, 0x10; out 0xf4, al; 3: hlt; jmp 3b",
    ".code64",
);

#[cfg(not(multiboot))]
mod on_our_loader {
    use core::arch::{asm, global_asm};
    use core::fmt::{self, Write};

    /// The settings that `bootloader_api` would write: its UUID, its version and a 64 KiB stack.
    #[used]
    #[unsafe(link_section = ".bootloader-config")]
    static CONFIG: [u8; 133] = {
        let mut config = [0; 133];
        let uuid = 0x743c_a961_0936_46a0_bb55_5c15_8915_253d_u128.to_be_bytes();
        config.split_at_mut(16).0.copy_from_slice(&uuid);
        (config[18], config[20], config[25]) = (11, 15, 1);
        // `mappings.aslr`
        config[87] = 1;
        config
    };

    #[cfg(large)]
    #[used]
    static mut ZEROS: [u8; 100 << 20] = [0; _];

    // A function with labels inside it, such as the compiler leaves in RISC-V code.
    global_asm!(
        ".global labelled, again; .type labelled, @function",
        "labelled: nop; $x: nop; again: nop; ret; .size labelled, . - labelled",
    );

    unsafe extern "C" {
        safe fn labelled();
        safe static __ehdr_start: u8;
    }

    fn write_port(port: u16, value: u8) {
        // SAFETY: the ports are the serial port's and the exit device's.
        unsafe { asm!("out dx, al", in("dx") port, in("al") value) }
    }

    struct Serial;

    impl Write for Serial {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            text.bytes().for_each(|byte| write_port(0x3f8, byte));
            Ok(())
        }
    }

    #[unsafe(no_mangle)]
    extern "C" fn _start() -> ! {
        let code = labelled as *const () as usize;
        writeln!(Serial, "loaded at {:#x}", &raw const __ehdr_start as usize).unwrap();
        writeln!(Serial, "in [<{:#x}>] and [<{:#x}>]", code + 1, code + 2).unwrap();
        write_port(0xf4, 0x10);
        loop {}
    }
}
