//! Starting QEMU.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{self, Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use quarry_boot::Log;

use super::hardware::NEEDS_WIDE_ADDRESSES;
use super::{Deadline, Event, Guest, Machine, Memory, gdb, protocol};
use crate::base::file::TempDir;
use crate::base::status;
use crate::kernel::{Boot, Disk, Kernel, Medium};
use crate::setup::{Arch, Firmware, Qemu};

/// A boot that is about to happen.
pub struct Launch<'a> {
    kernel: &'a Kernel,
    machine: &'a Machine,
    pub qemu: Qemu,
    /// One of QEMU's displays.
    pub display: String,
    /// Whether somebody will look at the screen, so that the kernel should draw on it.
    pub has_viewer: bool,
    /// Whether a person is at the console, so that the kernel should send no control lines.
    pub has_typist: bool,
    /// Whether a guest that can never go on is left running, so that its screen can still be seen.
    pub stays_open: bool,
    loader_log: Log,
}

impl<'a> Launch<'a> {
    /// A boot with no window, whose kernel is told to speak the runner protocol.
    pub fn new(kernel: &'a Kernel, machine: &'a Machine) -> Result<Self> {
        Ok(Self {
            kernel,
            machine,
            qemu: Qemu::ensure(machine.board.arch())?,
            display: "none".to_owned(),
            has_viewer: false,
            has_typist: false,
            stays_open: false,
            loader_log: Log::Quiet,
        })
    }

    pub fn start(&self) -> Result<Guest> {
        let Self { kernel, machine, .. } = *self;
        let scratch = TempDir::new()?;
        let mut qemu = self.qemu.command();
        qemu.args(["-display", &self.display]);
        if machine.firmware == Firmware::Uefi {
            self.add_uefi(&mut qemu, scratch.path())?;
        }
        let load_offset = if machine.gdb { self.choose_load_offset()? } else { 0 };
        self.add_kernel(&mut qemu, scratch.path(), load_offset)?;
        self.add_data_disks(&mut qemu);

        let files = [
            ("cmdline", escape(machine.cmdline.as_ref()), !machine.cmdline.is_empty()),
            ("runner", protocol::VERSION.to_owned(), !self.has_typist),
            ("headless", "1".to_owned(), !self.has_viewer),
        ];
        // RISC-V's machine makes its fw_cfg device too late to be given files.
        let has_files = machine.has_generic_board()
            && matches!(machine.board.arch(), Arch::X86_64 | Arch::Aarch64);
        for (name, text, _) in files.iter().filter(|file| file.2 && has_files) {
            qemu.args(["-fw_cfg", &format!("name=opt/quarry/{name},string={text}")]);
        }
        if machine.gdb {
            let (address, attach) = gdb::prepare(kernel, load_offset)?;
            qemu.args(["-S", "-gdb", &format!("tcp:{address}")]);
            status("Waiting", format_args!("for a debugger. In another terminal, run:\n{attach}"));
        }
        let mut guest = Guest::spawn(qemu, machine, scratch, kernel.file())?;
        guest.stays_open = self.stays_open;
        Ok(guest)
    }

    fn add_uefi(&self, qemu: &mut Command, scratch: &Path) -> Result<()> {
        let firmware = self.qemu.uefi_firmware()?;
        if self.machine.memory >= NEEDS_WIDE_ADDRESSES {
            status("Note", "OVMF can take a minute to map this much memory");
        }
        let variables = scratch.join("variables.fd");
        let template = fs::read(&firmware.variables)
            .with_context(|| format!("cannot read {}", firmware.variables.display()))?;
        fs::write(&variables, template)?;
        qemu.args(drive("if=pflash,format=raw,readonly=on", &firmware.code));
        qemu.args(drive("if=pflash,format=raw", &variables));
        Ok(())
    }

    /// A disk is QEMU's first, so that any of the user's own take the places after it. Our
    /// loader is made to use `load_offset`, unless that is zero.
    fn add_kernel(&self, qemu: &mut Command, scratch: &Path, load_offset: u64) -> Result<()> {
        let Self { kernel, machine, .. } = *self;
        match &kernel.boot {
            Boot::Loader => {
                let (mut disk, image) = (Disk::new(kernel)?, scratch.join("disk.img"));
                self.check_machine_for(&disk)?;
                if load_offset != 0 {
                    disk.fix_load_offset(load_offset)?;
                }
                disk.write(machine.firmware, self.loader_log, &image)?;
                qemu.args(drive("format=raw", &image));
            }
            Boot::Image(image) => {
                let (settings, letter) = match image.medium {
                    Medium::RawDisk => ("format=raw,snapshot=on", "c"),
                    Medium::Qcow2Disk => ("format=qcow2,snapshot=on", "c"),
                    Medium::Cd => ("format=raw,media=cdrom,index=2", "d"),
                };
                qemu.args(drive(settings, &image.file)).args(["-boot", letter]);
            }
            Boot::Direct { replaces_firmware, .. } => {
                qemu.arg("-kernel").arg(kernel.file()).args(["-append", &machine.cmdline]);
                if let Some(ramdisk) = kernel.ramdisk() {
                    qemu.arg("-initrd").arg(initrd_name(ramdisk, scratch)?);
                }
                if *replaces_firmware {
                    qemu.args(["-bios", "none"]);
                }
            }
        }
        Ok(())
    }

    /// On a PC these are IDE or SATA disks that follow the boot disk. Elsewhere they are virtio's.
    fn add_data_disks(&self, qemu: &mut Command) {
        for (index, disk) in self.machine.disks.iter().enumerate() {
            // QEMU may be killed, and would then lose the qcow2 tables that it has cached.
            let format = if disk.is_qcow2 { "qcow2,cache=writethrough" } else { "raw" };
            let snapshot = if disk.keeps_writes { "off" } else { "on" };
            let mut settings = format!("format={format},snapshot={snapshot}");
            if self.machine.board.arch() != Arch::X86_64 {
                settings += &format!(",if=none,id=data{index}");
                qemu.args(["-device", &format!("virtio-blk-device,drive=data{index}")]);
            }
            qemu.args(drive(&settings, &disk.file));
        }
    }

    /// Refuses a machine on which our loader would halt, since it may do so without a word.
    fn check_machine_for(&self, disk: &Disk) -> Result<()> {
        let machine = self.machine;
        ensure!(
            machine.firmware == Firmware::Uefi || machine.has_graphics_card(),
            "the BIOS loader needs a graphics card; leave out `-vga none`, or pass --firmware uefi"
        );
        let least = Memory::mib(disk.least_memory_bytes(machine.firmware)?.div_ceil(1 << 20));
        if let Some(memory) = machine.actual_memory().filter(|&memory| memory < least) {
            bail!(
                "the guest has {memory} of memory, and the loader needs at least {least} for the \
                 kernel's file, .bss, stack and ramdisk; give it more with --memory"
            );
        }
        Ok(())
    }

    /// Where our loader puts a kernel depends on the kernel's configuration, and may be random. So
    /// we boot it once to let the loader choose, and hold the debugger's boot to that choice.
    fn choose_load_offset(&self) -> Result<u64> {
        if !matches!(self.kernel.boot, Boot::Loader) {
            return Ok(0);
        }
        status("Finding", "where the bootloader puts the kernel");
        let machine = Machine { gdb: false, ..self.machine.clone() }.without_disk_writes();
        let mut guest =
            Launch { loader_log: Log::Verbose, ..Launch::new(self.kernel, &machine)? }.start()?;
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

/// A path of `ramdisk` for `-initrd`. For a Multiboot kernel, QEMU takes a comma there for the start
/// of another module, and a space for the start of a module's arguments.
fn initrd_name(ramdisk: &Path, scratch: &Path) -> Result<PathBuf> {
    let is_plain = |path: &Path| !path.to_string_lossy().contains([' ', ',']);
    if is_plain(ramdisk) {
        return Ok(ramdisk.to_owned());
    }
    let link = scratch.join("ramdisk");
    ensure!(is_plain(&link), "the paths of both --ramdisk and TMPDIR have a space or a comma");
    symlink(path::absolute(ramdisk)?, &link)?;
    Ok(link)
}

fn drive(settings: &str, file: &Path) -> [String; 2] {
    ["-drive".to_owned(), format!("{settings},file={}", escape(file.as_os_str()))]
}

/// Makes `text` one value of a QEMU option, in which a comma would start the next.
fn escape(text: &OsStr) -> String {
    text.to_string_lossy().replace(',', ",,")
}
