//! The shape of the emulated machine, and the options that choose it.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{self, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use clap::{ValueEnum, value_parser};

use super::coverage::Coverage;
use crate::base::status;
use crate::kernel::{Boot, Kernel};
use crate::setup::{Arch, Firmware};

/// One of QEMU's general-purpose machines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Board {
    /// A PC of 2007.
    Q35,
    /// A PC of 1996, which is what QEMU gives by default.
    Pc,
    Virt(Arch),
}

impl Board {
    pub fn arch(self) -> Arch {
        if let Self::Virt(arch) = self { arch } else { Arch::X86_64 }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Q35 => "q35",
            Self::Pc => "pc",
            Self::Virt(_) => "virt",
        }
    }
}

/// What runs the guest's instructions. KVM is never chosen unasked: on some nested hosts
/// QEMU accepts it and the guest then hangs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Accel {
    #[default]
    Tcg,
    Kvm,
}

/// An amount of guest memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Memory {
    mib: u64,
}

impl Memory {
    /// The bootloader itself needs about this much.
    const LEAST: Self = Self::mib(24);
    const MOST: Self = Self::gib(4096);

    pub const fn mib(mib: u64) -> Self {
        Self { mib }
    }

    pub const fn gib(gib: u64) -> Self {
        Self::mib(gib << 10)
    }

    pub(super) const fn in_mib(self) -> u64 {
        self.mib
    }

    /// Reads a size, however large or small.
    fn parse_any(text: &str) -> Option<Self> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit_mib = match unit.to_ascii_uppercase().as_str() {
            "" | "M" | "MB" | "MIB" => 1,
            "G" | "GB" | "GIB" => 1 << 10,
            "T" | "TB" | "TIB" => 1 << 20,
            _ => return None,
        };
        Some(Self::mib((number.trim().parse::<f64>().ok()? * f64::from(unit_mib)) as u64))
    }
}

impl FromStr for Memory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let memory = Self::parse_any(text).ok_or("expected a size such as 256M, 5G or 1T")?;
        if !(Self::LEAST..=Self::MOST).contains(&memory) {
            return Err(format!("a guest can have from {} to {}", Self::LEAST, Self::MOST));
        }
        Ok(memory)
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.mib.trailing_zeros() {
            20.. => write!(f, "{}T", self.mib >> 20),
            10.. => write!(f, "{}G", self.mib >> 10),
            _ => write!(f, "{}M", self.mib),
        }
    }
}

/// A disk for the kernel's own data.
#[derive(Clone, Debug)]
pub struct DataDisk {
    pub file: PathBuf,
    pub is_qcow2: bool,
    /// Whether the guest's writes reach the file.
    pub keeps_writes: bool,
}

impl FromStr for DataDisk {
    type Err = String;

    fn from_str(path: &str) -> Result<Self, String> {
        let mut magic = [0; 4];
        let file = File::options().read(true).write(true).open(path);
        let file = file.and_then(|mut file| file.read_exact(&mut magic)).and(path::absolute(path));
        let file = file.map_err(|error| {
            format!("{error}. A disk is a writable raw or qcow2 file; `truncate -s 32M FILE` makes a blank one")
        })?;
        Ok(Self { file, is_qcow2: magic == *b"QFI\xfb", keeps_writes: true })
    }
}

/// An emulated machine, and the command line that its kernel finds there.
#[derive(Clone, Debug)]
pub struct Machine {
    pub board: Board,
    pub firmware: Firmware,
    pub cpus: u16,
    pub memory: Memory,
    /// How many NUMA nodes share the CPUs and the memory.
    pub nodes: u16,
    pub cmdline: String,
    pub disks: Vec<DataDisk>,
    pub coverage: Coverage,
    pub accel: Accel,
    /// Whether it waits for a debugger before its first instruction.
    pub gdb: bool,
    /// The user's own arguments for QEMU. They come last, so they can override ours.
    pub qemu_args: Vec<String>,
    /// The exit status of QEMU's that means success, if it is not the usual one.
    pub success_status: Option<u8>,
}

impl Machine {
    pub fn new(firmware: Firmware, cpus: u16, memory: Memory) -> Self {
        Self {
            firmware,
            cpus,
            memory,
            nodes: 1,
            cmdline: String::new(),
            disks: Vec::new(),
            coverage: Coverage::default(),
            accel: Accel::Tcg,
            gdb: false,
            qemu_args: Vec::new(),
            board: Board::Q35,
            success_status: None,
        }
    }

    /// What `kernel` gets unless it asks for more. One that was not made for our loader has so far
    /// been run on QEMU's defaults, so it gets that board and one CPU.
    pub fn usual_for(kernel: &Kernel) -> Self {
        let board = match kernel.boot {
            Boot::Loader => return Self::default(),
            Boot::Image(_) | Boot::Direct { arch: Arch::X86_64, .. } => Board::Pc,
            Boot::Direct { arch, .. } => Board::Virt(arch),
        };
        Self { board, cpus: 1, ..Self::default() }
    }

    /// What follows each `-option` among the user's arguments for QEMU.
    pub(super) fn given(&self, option: &str) -> impl Iterator<Item = &str> {
        let is_it = move |name: &str| name == option || (name, option) == ("M", "machine");
        let args = self.qemu_args.iter().enumerate();
        args.filter(move |(_, arg)| arg.starts_with('-') && is_it(arg.trim_start_matches('-')))
            .map(|(at, _)| self.qemu_args.get(at + 1).map_or("", String::as_str))
    }

    /// `-smp maxcpus=N` only makes room for more.
    pub(super) fn sets_cpus(&self) -> bool {
        self.given("smp").any(|value| !value.starts_with("maxcpus"))
    }

    /// Whether the user's arguments for QEMU show the screen.
    pub fn has_own_display(&self) -> bool {
        self.given("display").chain(self.given("vnc")).any(|display| display != "none")
    }

    pub(super) fn uses_kvm(&self) -> bool {
        self.accel == Accel::Kvm
            || self.given("enable-kvm").count() > 0
            || self.given("accel").chain(self.given("machine")).any(|it| it.contains("kvm"))
    }

    pub(super) fn sets_memory(&self) -> bool {
        self.given("m").count() > 0
    }

    /// The memory that the guest gets. `None` if the user's `-m` is in a form that we do not read.
    pub(super) fn actual_memory(&self) -> Option<Memory> {
        let Some(theirs) = self.given("m").last() else { return Some(self.memory) };
        Memory::parse_any(theirs.split(',').next()?.trim_start_matches("size="))
    }

    /// False if the user has taken the graphics card away, and added no other.
    pub(super) fn has_graphics_card(&self) -> bool {
        let is_card = |device: &str| {
            let name = device.split(',').next().unwrap_or_default().to_lowercase();
            ["vga", "bochs-display", "ramfb"].iter().any(|card| name.contains(card))
        };
        self.given("vga").last() != Some("none") || self.given("device").any(is_card)
    }

    /// False if the user has chosen the model of a particular board, such as `raspi3b`.
    pub(super) fn has_generic_board(&self) -> bool {
        let boards = self.given("machine").flat_map(|value| value.split(',').next());
        let mut boards = boards
            .map(|first| first.trim_start_matches("type="))
            .filter(|first| !first.contains('='));
        boards.all(|board| {
            ["q35", "pc", "virt", "microvm"].iter().any(|known| board.starts_with(known))
        })
    }

    /// Adds `args` to QEMU's.
    pub fn with_qemu_args(mut self, args: &[&str]) -> Self {
        self.qemu_args.extend(args.iter().map(|&arg| arg.to_owned()));
        self
    }

    /// For a boot that only finds something out, and so must leave the data disks as they are.
    pub fn without_disk_writes(mut self) -> Self {
        self.disks.iter_mut().for_each(|disk| disk.keeps_writes = false);
        self
    }

    /// Adds `words` to the command line.
    pub fn with_cmdline(mut self, words: &str) -> Self {
        self.cmdline = format!("{} {words}", self.cmdline).trim().to_owned();
        self
    }
}

impl Default for Machine {
    fn default() -> Self {
        Self::new(Firmware::Bios, 4, Memory::mib(256))
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.cpus == 1 { "" } else { "s" };
        match self.board {
            Board::Virt(arch) => write!(f, "{arch}")?,
            _ => write!(f, "{}", self.firmware)?,
        }
        match self.given("smp").last().filter(|_| self.sets_cpus()) {
            Some(theirs) => write!(f, ", -smp {theirs}")?,
            None => write!(f, ", {} CPU{plural}", self.cpus)?,
        }
        match self.given("m").last() {
            Some(theirs) => write!(f, ", -m {theirs}")?,
            None => write!(f, ", {}", self.memory)?,
        }
        match self.given("numa").filter(|it| it.starts_with("node")).count().max(self.nodes.into())
        {
            1 => Ok(()),
            nodes => write!(f, ", {nodes} nodes"),
        }
    }
}

/// The options of every command that boots a guest.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Guest")]
pub struct GuestArgs {
    /// The firmware to boot with [default: bios]
    #[arg(long, value_enum)]
    pub firmware: Option<Firmware>,
    /// How many CPUs [default: 4, or 1 without bootloader_api]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=255))]
    pub cpus: Option<u16>,
    /// How much memory, such as 32M, 5G or 1T; only what is touched costs any [default: 256M]
    #[arg(long, value_name = "SIZE")]
    pub memory: Option<Memory>,
    /// Share the CPUs and memory evenly among this many NUMA nodes, in a ring [default: 1]
    #[arg(long, value_name = "NODES", value_parser = value_parser!(u16).range(1..=64))]
    pub numa: Option<u16>,
    /// The kernel command line
    #[arg(long, value_name = "WORDS", allow_hyphen_values = true)]
    pub cmdline: Option<String>,
    /// Attach this raw or qcow2 file as a disk, and keep what the guest writes; may be given several times
    #[arg(long, value_name = "FILE")]
    pub disk: Vec<DataDisk>,
    /// Emulate the CPUs, or run them on the host's [default: tcg]
    #[arg(long, value_enum)]
    pub accel: Option<Accel>,
    /// Give up after this long: on each case of a test, or else on the whole run
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    pub timeout: Option<Duration>,
    /// Wait for a debugger, and print the command that attaches one
    #[arg(long)]
    pub gdb: bool,
    /// More arguments for QEMU, split as a shell would; may be given several times
    #[arg(long, value_name = "ARGS", allow_hyphen_values = true, value_parser = parse_words)]
    pub qemu_args: Vec<Words>,
    /// The exit status of QEMU's that means success; writing N to a PC's exit port gives 2N+1
    /// [default: 33, or a power-off]
    #[arg(long, value_name = "STATUS")]
    pub success_exit_code: Option<u8>,
    /// Where the guests that these options describe record the code that they run.
    #[arg(skip)]
    pub coverage: Coverage,
}

type Words = Vec<String>;

fn parse_words(text: &str) -> Result<Words, &'static str> {
    shlex::split(text).ok_or("a quotation is not closed")
}

impl GuestArgs {
    /// `base`, changed as the options ask.
    pub fn apply(&self, base: Machine) -> Machine {
        let machine = Machine {
            firmware: self.firmware.unwrap_or(base.firmware),
            cpus: self.cpus.unwrap_or(base.cpus),
            memory: self.memory.unwrap_or(base.memory),
            nodes: self.numa.unwrap_or(base.nodes),
            accel: self.accel.unwrap_or(base.accel),
            disks: [base.disks, self.disk.clone()].concat(),
            gdb: self.gdb,
            qemu_args: [base.qemu_args, self.qemu_args.concat()].concat(),
            success_status: self.success_exit_code,
            coverage: self.coverage.clone(),
            ..base
        };
        if self.cpus.is_some() && machine.sets_cpus()
            || self.memory.is_some() && machine.sets_memory()
        {
            status("Note", "QEMU's own -smp and -m take the place of --cpus and --memory");
        }
        machine.with_cmdline(self.cmdline.as_deref().unwrap_or_default())
    }
}

pub fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse::<f64>().ok().filter(|&seconds| seconds > 0.0 && seconds < 1e9);
    seconds.map(Duration::from_secs_f64).ok_or("expected a positive number of seconds".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_write_them() {
        for (text, shown) in
            [("256M", "256M"), ("256", "256M"), ("5g", "5G"), ("1.5 GiB", "1536M"), ("1024G", "1T")]
        {
            assert_eq!(text.parse::<Memory>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn bad_sizes_say_what_is_allowed() {
        for text in ["", "M", "lots", "12Q", "nan", "1e3"] {
            assert!(text.parse::<Memory>().unwrap_err().contains("such as 256M"), "{text}");
        }
        for text in ["0", "-1G", "8M", "5T", "99999999999999999999999T"] {
            assert!(text.parse::<Memory>().unwrap_err().contains("24M to 4T"), "{text}");
        }
    }
}
