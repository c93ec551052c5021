//! Starting QEMU.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::{Accel, Deadline, Event, Guest, Machine, Memory, gdb, protocol};
use crate::base::progress::status;
use crate::kernel::Kernel;
use crate::setup::{Firmware, LoaderLog, Qemu, Tools};

/// QEMU's default of 40 physical address bits must also cover its 64-bit PCI window.
const NEEDS_WIDE_ADDRESSES: Memory = Memory::gib(512);

/// A boot that is about to happen.
pub struct Launch<'a> {
    tools: &'a Tools,
    kernel: &'a Kernel,
    machine: &'a Machine,
    qemu: Qemu,
    loader_log: LoaderLog,
    announce_runner: bool,
    display: String,
    headless: bool,
    extra_args: Vec<String>,
}

impl<'a> Launch<'a> {
    /// A boot with no window, whose kernel is told to speak the runner protocol.
    pub fn new(tools: &'a Tools, kernel: &'a Kernel, machine: &'a Machine) -> Self {
        Self {
            tools,
            kernel,
            machine,
            qemu: tools.qemu.clone(),
            loader_log: LoaderLog::Quiet,
            announce_runner: true,
            display: "none".to_owned(),
            headless: true,
            extra_args: Vec::new(),
        }
    }

    /// A person will be at the console, so the kernel should send no control lines.
    pub fn for_a_person(mut self) -> Self {
        self.announce_runner = false;
        self
    }

    /// Shows the screen on one of `qemu`'s displays.
    pub fn display(mut self, qemu: Qemu, display: &str) -> Self {
        self.qemu = qemu;
        self.display = display.to_owned();
        self.with_screen()
    }

    /// Somebody will look at the screen, so the kernel should draw on it.
    pub fn with_screen(mut self) -> Self {
        self.headless = false;
        self
    }

    /// Adds to QEMU's arguments.
    pub fn args(mut self, args: &[impl AsRef<str>]) -> Self {
        self.extra_args.extend(args.iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    pub fn start(&self) -> Result<Guest> {
        let Self { tools, kernel, machine, .. } = *self;
        let scratch = tempfile::Builder::new().prefix("quarry-").tempdir()?;
        let mut qemu = self.qemu.command();
        add_hardware(&mut qemu, machine)?;
        qemu.args(["-display", &self.display]);

        if machine.firmware == Firmware::Uefi {
            let firmware = tools.qemu.uefi_firmware(&tools.cache)?;
            if machine.memory >= NEEDS_WIDE_ADDRESSES {
                status("Note", "OVMF can take a minute to map this much memory");
            }
            let variables = scratch.path().join("variables.fd");
            let template = fs::read(&firmware.variables)
                .with_context(|| format!("cannot read {}", firmware.variables.display()))?;
            fs::write(&variables, template)?;
            qemu.args(["-drive", &file_option("if=pflash,format=raw,readonly=on", &firmware.code)]);
            qemu.args(["-drive", &file_option("if=pflash,format=raw", &variables)]);
        }

        let image = scratch.path().join("disk.img");
        kernel.write_image(
            &tools.toolchain,
            &tools.image_tool,
            machine.firmware,
            self.loader_log,
            &image,
        )?;
        qemu.args(["-drive", &file_option("if=none,id=disk,format=raw", &image)]);
        qemu.args(["-device", "ide-hd,drive=disk,bootindex=0"]);

        if !machine.cmdline.is_empty() {
            let cmdline = escape(machine.cmdline.as_ref());
            qemu.args(["-fw_cfg", &format!("name=opt/quarry/cmdline,string={cmdline}")]);
        }
        if self.announce_runner {
            qemu.args(["-fw_cfg", &format!("name=opt/quarry/runner,string={}", protocol::VERSION)]);
        }
        if self.headless {
            qemu.args(["-fw_cfg", "name=opt/quarry/headless,string=1"]);
        }
        if machine.gdb {
            let (address, attach) = gdb::prepare(&kernel.elf, self.load_offset()?)?;
            qemu.args(["-S", "-gdb", &format!("tcp:{address}")]);
            status("Waiting", format_args!("for a debugger. In another terminal, run:\n{attach}"));
        }
        qemu.args(&self.extra_args).args(&machine.qemu_args);
        Guest::spawn(qemu, scratch, &kernel.elf)
    }

    /// Where the bootloader puts this kernel depends on the kernel's own configuration, so we
    /// boot it once and let the loader tell us.
    fn load_offset(&self) -> Result<u64> {
        status("Finding", "where the bootloader puts the kernel");
        let machine = Machine { gdb: false, ..self.machine.clone() };
        let quiet = Launch::new(self.tools, self.kernel, &machine);
        let mut guest = Launch { loader_log: LoaderLog::Verbose, ..quiet }.start()?;
        let deadline = Deadline::after(Duration::from_secs(120));
        let mut log = String::new();
        while let Event::Line(line) = guest.next(deadline)? {
            if let Some((_, digits)) = line.split_once("virtual_address_offset: 0x") {
                return Ok(u64::from_str_radix(digits.trim(), 16)?);
            }
            log = log + "\n" + &line;
        }
        bail!("the bootloader did not load the kernel:{log}")
    }
}

/// Adds the board, CPUs, memory, serial port and exit device.
pub fn add_hardware(qemu: &mut Command, machine: &Machine) -> Result<()> {
    let (accel, cpu) = match machine.accel {
        Accel::Tcg if machine.memory >= NEEDS_WIDE_ADDRESSES => ("tcg", "max,phys-bits=46"),
        Accel::Tcg => ("tcg", "max"),
        Accel::Kvm => {
            let kvm = File::options().read(true).write(true).open("/dev/kvm");
            kvm.context("--accel kvm needs access to /dev/kvm")?;
            ("kvm", "host")
        }
    };
    qemu.args(["-accel", accel, "-cpu", cpu, "-smp", &machine.cpus.to_string()]);

    // Without a reservation the host pays only for the pages that the guest touches.
    let memory = machine.memory.to_string();
    let reserve = if cfg!(target_os = "linux") { ",reserve=off" } else { "" };
    qemu.args([
        "-m",
        &memory,
        "-object",
        &format!("memory-backend-ram,id=ram,size={memory}{reserve}"),
    ]);
    qemu.args(["-machine", "q35,memory-backend=ram", "-nodefaults", "-vga", "std"]);
    qemu.args(["-serial", "stdio", "-device", "isa-debug-exit,iobase=0xf4,iosize=4", "-no-reboot"]);
    Ok(())
}

fn file_option(settings: &str, file: &Path) -> String {
    format!("{settings},file={}", escape(file.as_os_str()))
}

/// Makes `text` one value of a QEMU option, in which a comma would start the next.
pub fn escape(text: &OsStr) -> String {
    text.to_string_lossy().replace(',', ",,")
}
