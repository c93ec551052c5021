//! Real boots on machines unlike QEMU's usual one.
//!
//! Odd ACPI tables are made by patching QEMU's as the kernel starts: `tests/src/odd_firmware.rs`.

mod common;

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;
use std::{fs, thread};

use common::{Printed, fails, succeeds, xtask};
use serde_json::Value;
use tempfile::NamedTempFile;

/// A table's signature, an offset in it, and the bytes to put there.
type Patch<'a> = (&'a [u8; 4], u8, &'a [u8]);

/// Moves the ACPI timer to a port, or to an address, where nothing answers.
const DEAD_TIMER: Patch = (b"FACP", 208, &[1, 32, 0, 0, 0x00, 0x10, 0, 0, 0, 0, 0, 0]);
const DEAD_TIMER_IN_MEMORY: Patch = (b"FACP", 208, &[0, 32, 0, 0, 0, 0, 0xd8, 0xfe, 0, 0, 0, 0]);

static ODD_KERNEL: LazyLock<String> = LazyLock::new(|| {
    let build = "cargo build --release --package quarry-tests --bin quarry-odd-firmware";
    let messages = succeeds(xtask(build).arg("--message-format=json")).stdout;
    let executable =
        |line| serde_json::from_str::<Value>(line).ok()?["executable"].as_str().map(str::to_owned);
    messages.lines().rev().find_map(executable).unwrap()
});

fn boot(patches: &[Patch], qemu_args: &str, commands: &str) -> Printed {
    let ramdisk = NamedTempFile::new().unwrap();
    succeeds(patched(patches, &ramdisk).args(["--exec", commands, "--qemu-args", qemu_args]))
}

fn patched(patches: &[Patch], ramdisk: &NamedTempFile) -> Command {
    let encode = |(name, at, bytes): &Patch| [&name[..], &[*at, bytes.len() as u8], bytes].concat();
    fs::write(ramdisk, Vec::from_iter(patches.iter().flat_map(encode))).unwrap();
    let mut run = xtask("run --timeout 120 --kernel");
    run.arg(&*ODD_KERNEL).arg("--ramdisk").arg(ramdisk.path());
    run
}

fn cpu(id: u8) -> [u8; 8] {
    [0, 8, id, id, 1, 0, 0, 0]
}

fn x2apic_cpu(id: u8) -> [u8; 16] {
    [9, 16, 0, 0, id, 0, 0, 0, 1, 0, 0, 0, id, 0, 0, 0]
}

#[test]
fn dead_duplicate_and_broadcast_cpus_are_left_out() {
    // It takes the place of QEMU's eight entries. There is no CPU 6.
    let cpus = [[0, 6, 0xff, 1, 1, 2].map(cpu).as_flattened(), &x2apic_cpu(3)].concat();
    let patches = [(b"APIC", 44, &cpus[..]), DEAD_TIMER, (b"FACP", 9, &[0])];
    // With this CPU, only the tables tell the kernel that it is in QEMU.
    let machine = "-smp 4,maxcpus=8 -cpu max,tcg-cpuid=off";
    boot(&patches, machine, "explain alloc 64 --cpu last; stress 2000; audit").has(&[
        "CPU id 0x1 is listed twice",
        "CPU id 0xff cannot be addressed",
        "CPU id 0x6 is listed, but does not start",
        "the FACP table has a wrong checksum",
        "MHz by the HPET",
        "  cpu3 ",
        "CPUs: 4",
    ]);
}

/// The boot CPU's APIC id is 5, where CPUID says 0. The CPU has no invariant time-stamp counter and
/// seems to have no hypervisor. The serial port's line is level-triggered.
#[test]
fn a_changed_apic_id_an_unsteady_tsc_and_a_level_triggered_line_all_work() {
    // These take the place of QEMU's eight CPUs. The last entry is of a type that nobody knows.
    let level_triggered = [2, 10, 0, 4, 4, 0, 0, 0, 0x0d, 0];
    let entries = [&cpu(5)[..], &cpu(1), &level_triggered, &[0x7f, 38]].concat();
    let patches = [(b"LAPI", 0x20, &[0, 0, 0, 5][..]), (b"APIC", 44, &entries)];
    let machine = "-smp 2,maxcpus=8 -cpu max,hypervisor=off";
    let printed = boot(&patches, machine, "dmesg; stress 2000; audit");
    printed.has(&["CPUs running: 2", "so the ACPI timer keeps the time", "audit: ok"]);
    assert!(!printed.stdout.contains("does not start"), "{}", printed.stdout);
}

/// Where there is x2APIC, this makes the kernel change to it while the other CPUs have not.
#[test]
fn a_dead_cpu_with_x2apic_id_0xff_resets_no_other() {
    let cpus = [&x2apic_cpu(0xff)[..], &cpu(1), &cpu(2)].concat();
    boot(&[(b"APIC", 44, &cpus)], "-smp 3,maxcpus=4", "stress 2000")
        .has(&["CPU id 0xff", "CPUs: 3"]);
}

#[test]
fn the_pit_gives_the_true_rate() {
    // Counting instructions makes the time-stamp counter run at exactly 1,000 MHz.
    let machine = "-smp 1 -icount shift=0,sleep=off -machine hpet=off";
    let log = boot(&[DEAD_TIMER_IN_MEMORY], machine, "dmesg").stdout;
    let before = log.split_once(" MHz by the PIT").expect(&log).0;
    let mhz: u32 = before.rsplit(' ').next().unwrap().parse().unwrap();
    assert!(mhz.abs_diff(1000) <= 10, "{log}");
}

#[test]
fn with_no_tables_and_no_timers_one_cpu_runs_the_shell() {
    let patches = [b"APIC", b"FACP", b"HPET"].map(|name| (name, 0, &b"GONE"[..]));
    boot(&patches, "-machine pit=off", "stress 2000; audit").has(&[
        "no usable APIC table",
        "no timer keeps time",
        "the serial port cannot interrupt",
        "CPUs: 1",
    ]);
}

#[test]
fn a_cpu_with_no_apic_is_refused_with_the_reason() {
    fails(xtask("run --cpus 1 --exec cpus").args(["--qemu-args", "-cpu max,apic=off"]))
        .has(&["the CPU has no local APIC"]);
}

/// With room for over 255 CPUs, the firmware hands over in x2APIC mode. The third CPU has id 280.
#[test]
fn x2apic_mode_reaches_a_cpu_with_a_wide_id() {
    let machine = "-smp 2,sockets=1,cores=288,maxcpus=288 \
                   -device max-x86_64-cpu,socket-id=0,core-id=280,thread-id=0";
    let mut run = xtask("run --timeout 120 --exec");
    let output = run.args(["dmesg; stress 2000", "--qemu-args", machine]).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    if stdout.is_empty() && stderr.contains("QEMU failed") && stderr.contains("irqchip") {
        return println!("skipped: QEMU emulates x2APIC from version 9.0");
    }
    assert!(output.status.success(), "{stdout}{stderr}");
    Printed { stdout, stderr }.has(&["x2APIC mode", "CPUs: 3"]);
}

/// Boots with no serial port where the kernel looks for one, and keeps giving QEMU's monitor what
/// `next_order` says until the guest has ended. The runner hears nothing, so it always fails.
fn boot_without_serial(mut run: Command, mut next_order: impl FnMut() -> String) -> Printed {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("monitor");
    let monitor = format!("-monitor 'unix:{},server=on,wait=off'", socket.display());
    run.args(["--cpus", "2", "--exec", "cpus", "--qemu-args", &monitor]);
    run.args(["--qemu-args", "-global isa-serial.iobase=0x2f8"]);
    thread::scope(|scope| {
        let (guest, mut monitor) = (scope.spawn(|| fails(&mut run)), None);
        while !guest.is_finished() {
            monitor = monitor.or_else(|| UnixStream::connect(&socket).ok());
            if let Some(monitor) = &mut monitor {
                // An error means that QEMU has ended. The replies only need to be out of its way.
                let _ = writeln!(monitor, "{}", next_order());
                let _ = monitor.read(&mut [0; 1 << 16]);
            }
            thread::sleep(Duration::from_millis(50));
        }
        guest.join().unwrap()
    })
}

#[test]
fn with_no_serial_port_the_keyboard_runs_commands() {
    // Nothing tells when the shell is ready, so the command is typed until it has worked.
    let mut keys = "ret p o w e r o f f".split(' ').cycle();
    let press = || format!("sendkey {} 10", keys.next().unwrap());
    boot_without_serial(xtask("run --timeout 120"), press).has(&["powered off before `cpus`"]);
}

/// Nothing says that this is QEMU. Had the kernel used QEMU's ports even so, it would have learnt
/// that nobody is watching the screen, and ended QEMU in place of halting.
#[test]
fn on_another_machine_a_failed_boot_stays_on_the_screen() {
    let [ramdisk, picture] = [(); 2].map(|()| NamedTempFile::new().unwrap());
    let mut run = patched(&[(b"FACP", 0, b"GONE")], &ramdisk);
    run.args(["--qemu-args", "-cpu max,tcg-cpuid=off,apic=off"]);
    let mut has_report = false;
    boot_without_serial(run, || {
        // The firmware's text is grey, the bootloader's yellow, and only the kernel's white.
        let bytes = fs::read(&picture).unwrap();
        has_report |=
            bytes.windows(3).filter(|pixel| pixel.iter().all(|&it| it > 200)).count() > 3000;
        if has_report { "quit".into() } else { format!("screendump {}", picture.path().display()) }
    });
    assert!(has_report);
}

/// With these, QEMU's SRAT has two CPUs and then three ranges, at the offsets 80, 120 and 160: the
/// first 640 KiB, the rest of node 0, and node 1.
fn boot_on_two_nodes(patches: &[Patch], commands: &str) -> Printed {
    let ramdisk = NamedTempFile::new().unwrap();
    succeeds(patched(patches, &ramdisk).args(["--cpus", "2", "--numa", "2", "--exec", commands]))
}

#[test]
fn interleaved_nodes_with_sparse_domains_work_without_their_distances() {
    let domain_9 = [64 + 2, 80 + 2, 160 + 2].map(|offset| (b"SRAT", offset, &[9][..]));
    boot_on_two_nodes(&domain_9, "buddyinfo; stress 5000; audit").has(&[
        "the SLIT makes no sense",
        "Node 0, zone      DMA",
        "Node 1, zone      DMA",
        "Node 1, zone    DMA32",
        "audit: ok",
    ]);
}

#[test]
fn an_srat_that_leaves_out_ram_gives_one_node() {
    boot_on_two_nodes(&[(b"SRAT", 160 + 28, &[0])], "nodeinfo").has(&[
        "the SRAT leaves out 12",
        "going on with one node",
        "node 0 cpus: 0 1",
    ]);
}
