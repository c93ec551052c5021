//! The ways in which RISC-V and aarch64 kernels end, as programs of a few instructions.

use std::fs;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::common::{fails, succeeds, xtask};

/// An ELF file of one segment, for the CPU with the number `machine`.
fn elf(machine: u16, entry: u64, code: &[u8]) -> NamedTempFile {
    let len = code.len() as u64;
    let mut bytes = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0".to_vec();
    bytes.extend([2, machine, 1, 0].into_iter().flat_map(u16::to_le_bytes));
    bytes.extend([entry, 64, 0].into_iter().flat_map(u64::to_le_bytes));
    bytes.extend([0, 0, 64, 56, 1, 64, 0, 0, 1, 0, 7, 0].into_iter().flat_map(u16::to_le_bytes));
    bytes.extend([120, entry, entry, len, len, 8].into_iter().flat_map(u64::to_le_bytes));
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, [&bytes, code].concat()).unwrap();
    file
}

fn test(kernel: &NamedTempFile, options: &str) -> Command {
    let mut test = xtask(&format!("test {options} --kernel"));
    test.arg(kernel.path());
    test
}

/// A RISC-V kernel that stores each word at its address, and then spins.
fn riscv(stores: &[Vec<(u32, u32)>]) -> NamedTempFile {
    // lui and addi
    let load = |register: u32, value: u32| {
        let upper = (value + 0x800) & !0xfff;
        [upper | register << 7 | 0x37, value << 20 | register << 15 | register << 7 | 0x13]
    };
    let mut words = Vec::new();
    for (address, value) in stores.concat() {
        // sw t1, 0(t0)
        words.extend(load(5, address).into_iter().chain(load(6, value)).chain([0x0062_a023]));
    }
    words.push(0x6f);
    elf(243, 0x8000_0000, &Vec::from_iter(words.into_iter().flat_map(u32::to_le_bytes)))
}

fn print(text: &str) -> Vec<(u32, u32)> {
    text.bytes().map(|byte| (0x1000_0000, byte.into())).collect()
}

fn finish(value: u32) -> Vec<(u32, u32)> {
    vec![(0x10_0000, value)]
}

#[test]
fn riscvs_test_device_is_read_alike_on_every_qemu() {
    let (pass, fail) = (finish(0x5555), |code: u32| finish(code << 16 | 0x3333));
    let panic = print("panicked at src/main.rs:9:5:\n");
    succeeds(&mut test(&riscv(&[pass.clone(), panic.clone(), fail(1)]), ""));
    succeeds(&mut test(&riscv(&[fail(5)]), "--success-exit-code 5"));
    for (stores, reason) in [
        ([panic, pass.clone()], "powered off after a panic"),
        ([fail(0), pass.clone()], "exited with failure"),
        ([finish(0x7777), pass.clone()], "asked for a reboot"),
        ([fail(33), pass.clone()], "status 33"),
        ([fail(256), pass], "status 256"),
    ] {
        fails(&mut test(&riscv(&stores), "")).has(&[reason]);
    }
}

#[test]
fn what_an_aarch64_kernel_prints_by_semihosting_counts() {
    let printing = |text: &str| {
        // SYS_WRITE0 of the text at offset 40, then SYS_EXIT with the two words at offset 24.
        let words = [0x5280_0080, 0x1000_0121, 0xd45e_0000, 0x5280_0300, 0x1000_0041, 0xd45e_0000];
        let words = words.into_iter().chain([0x2_0026, 0, 0, 0]).flat_map(u32::to_le_bytes);
        elf(183, 0x4020_0000, &Vec::from_iter(words.chain(text.bytes()).chain([0])))
    };
    succeeds(&mut test(&printing("running 1 test\ntest a ... ok\n"), "")).has(&["test a ... ok"]);
    let failing = printing("running 1 test\ntest a ... FAILED\npanicked at a.rs:1:1:\noops\n");
    fails(&mut test(&failing, "")).has(&["---- a: failed", "oops"]);
}
