//! A [`Machine`] as arguments for QEMU.
//!
//! The user's own arguments come last, and for most options the last one wins. For the others,
//! and for devices, QEMU refuses a second, so we leave ours out if the user gives one.

use std::fs::File;

use anyhow::{Context, Result, ensure};

use super::{Accel, Board, Machine, Memory};
use crate::setup::{Arch, Firmware};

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
            // Some builds of OVMF turn on 5-level paging, which our loader cannot handle.
            let may_run_our_loader = self.board == Board::Q35 || self.firmware == Firmware::Uefi;
            let paging = if may_run_our_loader { ",la57=off" } else { "" };
            add(&format!("-cpu {}{paging}", if self.accel == Accel::Kvm { "host" } else { cpu }));
        }
        if !self.sets_cpus() && (is_generic || self.cpus > 1) {
            add(&format!("-smp {}", self.cpus));
        }
        if !self.sets_memory() && (is_generic || self.memory != Self::default().memory) {
            add(&format!("-m {}", self.memory));
            if self.nodes == 1 && !has("numa", "") && !has("machine", "memory-backend") {
                add(&backend("ram", self.memory));
                add("-machine memory-backend=ram");
            }
        }
        if self.nodes > 1 {
            ensure!(
                !(self.sets_cpus() || self.sets_memory() || has("numa", "")),
                "--numa shares out --cpus and --memory, so it cannot go with QEMU's -smp, -m or -numa"
            );
            self.node_arguments()?.iter().for_each(|words| add(words));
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

    /// Even shares, with what is left over going to the first nodes. The nodes stand in a ring, so
    /// that with four or more some are farther than others.
    fn node_arguments(&self) -> Result<Vec<String>> {
        let (nodes, mib) = (u64::from(self.nodes), self.memory.in_mib());
        ensure!(mib >= nodes, "{} is too little for {nodes} nodes: each needs 1M", self.memory);
        let share = |total: u64, node: u64| {
            let start = |node: u64| total / nodes * node + node.min(total % nodes);
            start(node)..start(node + 1)
        };
        let (mut args, mut distances) = (Vec::new(), Vec::new());
        for node in 0..nodes {
            let (memory, cpus) = (share(mib, node), share(self.cpus.into(), node));
            args.push(backend(&format!("node{node}"), Memory::mib(memory.end - memory.start)));
            let cpus: String = cpus.map(|cpu| format!(",cpus={cpu}")).collect();
            args.push(format!("-numa node,nodeid={node},memdev=node{node}{cpus}"));
            distances.extend((0..node).map(|other| {
                let hops = (node - other).min(nodes - (node - other));
                format!("-numa dist,src={other},dst={node},val={}", 15 + 5 * hops)
            }));
        }
        Ok([args, distances].concat())
    }
}

fn backend(id: &str, size: Memory) -> String {
    // Without a reservation the host pays only for the pages that the guest touches.
    let reserve = if cfg!(target_os = "linux") { ",reserve=off" } else { "" };
    format!("-object memory-backend-ram,id={id},size={size}{reserve}")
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
    fn the_firmware_cannot_turn_on_five_level_paging() {
        for board in [Board::Q35, Board::Pc] {
            let machine = Machine { board, ..Machine::new(Firmware::Uefi, 1, Memory::gib(1024)) };
            let all = machine.arguments().unwrap().join(" ");
            assert!(all.contains("-cpu max,phys-bits=46,la57=off "), "{all}");
        }
    }

    #[test]
    fn nodes_share_all_that_there_is_and_stand_in_a_ring() {
        let machine = Machine { nodes: 5, cpus: 3, ..Machine::default() };
        let all = machine.arguments().unwrap().join(" ");
        for part in [
            "id=node0,size=52M",
            "id=node4,size=51M",
            "memdev=node2,cpus=2 ",
            "memdev=node3 ",
            "src=0,dst=2,val=25",
            "src=0,dst=4,val=20",
        ] {
            assert!(all.contains(part), "no `{part}` in {all}");
        }
        assert!(!all.contains("id=ram"), "{all}");
        assert!(
            Machine { nodes: 64, memory: Memory::mib(32), ..Machine::default() }
                .arguments()
                .is_err()
        );
        assert!(machine.with_qemu_args(&["-m", "1G"]).arguments().is_err());
    }

    #[test]
    fn what_would_cut_off_the_serial_port_is_refused() {
        assert!(with("-monitor stdio").is_err() && with("-serial file:log").is_err());
    }
}
