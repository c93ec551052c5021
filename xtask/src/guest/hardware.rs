//! A [`Machine`] as arguments for QEMU.
//!
//! The user's own arguments come last, and for most options the last one wins. For the others,
//! and for devices, QEMU refuses a second, so we leave ours out if the user gives one.

use std::fs::File;

use anyhow::{Context, Result, ensure};

use super::{Accel, Board, Machine, Memory};
use crate::setup::Arch;

/// QEMU's default of 40 physical address bits must also cover its 64-bit PCI window.
pub const NEEDS_WIDE_ADDRESSES: Memory = Memory::gib(512);

impl Machine {
    /// The board, CPUs, memory, serial port and exit device, then the user's arguments.
    pub fn arguments(&self) -> Result<Vec<String>> {
        let mut args = Vec::new();
        let mut add = |words: &str| args.extend(words.split(' ').map(str::to_owned));
        let has = |option: &str, part: &str| self.given(option).any(|value| value.contains(part));

        let cpu = match self.board {
            Board::Q35 | Board::Pc if self.memory >= NEEDS_WIDE_ADDRESSES => "max,phys-bits=46",
            Board::Q35 | Board::Pc => "max",
            Board::Virt(Arch::Aarch64) => "cortex-a72",
            Board::Virt(Arch::Riscv32) => "rv32",
            Board::Virt(_) => "rv64",
        };
        add(&format!("-machine {} -nodefaults -no-reboot", self.board.name()));
        if self.accel == Accel::Kvm {
            let kvm = File::options().read(true).write(true).open("/dev/kvm");
            kvm.context("--accel kvm needs access to /dev/kvm")?;
        }
        if !(has("accel", "") || has("enable-kvm", "") || has("machine", "accel=")) {
            add(if self.accel == Accel::Kvm { "-accel kvm" } else { "-accel tcg" });
        }

        // A model of a real board has its own CPUs and memory, and refuses any others.
        let is_generic = self.has_generic_board();
        if is_generic {
            add(&format!("-cpu {}", if self.accel == Accel::Kvm { "host" } else { cpu }));
        }
        if !self.sets_cpus() && (is_generic || self.cpus > 1) {
            add(&format!("-smp {}", self.cpus));
        }
        if !self.sets_memory() && (is_generic || self.memory != Self::default().memory) {
            add(&format!("-m {}", self.memory));
            if !has("numa", "") && !has("machine", "memory-backend") {
                // Without a reservation the host pays only for the pages that the guest touches.
                let reserve = if cfg!(target_os = "linux") { ",reserve=off" } else { "" };
                add(&format!("-object memory-backend-ram,id=ram,size={}{reserve}", self.memory));
                add("-machine memory-backend=ram");
            }
        }

        ensure!(
            !has("monitor", "stdio"),
            "QEMU's `-monitor stdio` cannot work here: stdio carries the serial port"
        );
        if !["serial", "debugcon", "chardev"].iter().any(|option| has(option, "stdio")) {
            ensure!(
                !has("serial", ""),
                "the runner reads the guest on stdio, so one `-serial` must be `stdio`"
            );
            add("-serial stdio");
        }
        match self.board {
            Board::Q35 | Board::Pc => {
                if !has("device", "isa-debug-exit") {
                    add("-device isa-debug-exit,iobase=0xf4,iosize=4");
                }
                if !has("device", "vga") && !has("device", "VGA") {
                    add("-vga std");
                }
            }
            // This board has no exit device, so it is the only way to give a status.
            Board::Virt(Arch::Aarch64) => add("-semihosting"),
            Board::Virt(_) => {}
        }

        // Both ask for the serial port on stdio, shared with a monitor that would eat keys.
        let theirs = self.qemu_args.iter().filter(|arg| arg.trim_start_matches('-') != "nographic");
        args.extend(theirs.map(|arg| if arg == "mon:stdio" { "stdio" } else { arg }.to_owned()));
        Ok(args)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(theirs: &str) -> Result<String> {
        let machine = Machine { qemu_args: shlex::split(theirs).unwrap(), ..Machine::default() };
        Ok(machine.arguments()?.join(" "))
    }

    #[test]
    fn nothing_that_qemu_refuses_twice_is_given_twice() {
        for (theirs, once) in [
            ("-serial stdio", "stdio"),
            ("-serial mon:stdio -nographic", " stdio"),
            ("--serial null --serial stdio", "stdio"),
            ("-debugcon stdio", "stdio"),
            ("-device isa-debug-exit,iobase=0x501", "isa-debug-exit"),
            ("-m 1G", "-m "),
            ("-smp cores=2", "-smp"),
            ("-enable-kvm", "kvm"),
            ("-M q35,accel=tcg", "tcg"),
        ] {
            let all = with(theirs).unwrap();
            assert_eq!(all.matches(once).count(), 1, "{all}");
            assert!(!all.contains("mon:") && !all.contains("nographic"), "{all}");
        }
        assert!(!with("-m 1G").unwrap().contains("256M"));
        assert!(!with("-M raspi3b").unwrap().contains("-cpu"));
    }

    #[test]
    fn what_would_cut_off_the_serial_port_is_refused() {
        assert!(with("-monitor stdio").is_err() && with("-serial file:log").is_err());
    }
}
