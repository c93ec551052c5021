//! The shape of the emulated machine, and the options that choose it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use clap::{ValueEnum, value_parser};

use crate::setup::Firmware;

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
}

impl FromStr for Memory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit_mib = match unit.to_ascii_uppercase().as_str() {
            "" | "M" | "MB" | "MIB" => Some(1),
            "G" | "GB" | "GIB" => Some(1 << 10),
            "T" | "TB" | "TIB" => Some(1 << 20),
            _ => None,
        };
        let (Ok(number), Some(unit_mib)) = (number.trim().parse::<f64>(), unit_mib) else {
            return Err("expected a size such as 256M, 5G or 1T".to_owned());
        };
        let memory = Self::mib((number * f64::from(unit_mib)) as u64);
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

/// An emulated machine, and the command line that its kernel finds there.
#[derive(Clone, Debug)]
pub struct Machine {
    pub firmware: Firmware,
    pub cpus: u16,
    pub memory: Memory,
    pub cmdline: String,
    pub accel: Accel,
    /// Whether it waits for a debugger before its first instruction.
    pub gdb: bool,
    /// The user's own arguments for QEMU. They come last, so they can override ours.
    pub qemu_args: Vec<String>,
}

impl Machine {
    pub fn new(firmware: Firmware, cpus: u16, memory: Memory) -> Self {
        Self {
            firmware,
            cpus,
            memory,
            cmdline: String::new(),
            accel: Accel::Tcg,
            gdb: false,
            qemu_args: Vec::new(),
        }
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
        write!(f, "{}, {} CPU{plural}, {}", self.firmware, self.cpus, self.memory)
    }
}

/// The options of every command that boots a guest.
#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Guest")]
pub struct GuestArgs {
    /// The firmware to boot with [default: bios]
    #[arg(long, value_enum)]
    pub firmware: Option<Firmware>,
    /// How many CPUs; Quarry starts up to 64 [default: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=255))]
    pub cpus: Option<u16>,
    /// How much memory, such as 32M, 5G or 1T; only what is touched costs any [default: 256M]
    #[arg(long, value_name = "SIZE")]
    pub memory: Option<Memory>,
    /// The kernel command line
    #[arg(long, value_name = "WORDS", allow_hyphen_values = true)]
    pub cmdline: Option<String>,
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
}

type Words = Vec<String>;

fn parse_words(text: &str) -> Result<Words, &'static str> {
    shlex::split(text).ok_or("a quotation is not closed")
}

impl GuestArgs {
    /// `base`, changed as the options ask.
    pub fn apply(&self, base: Machine) -> Machine {
        Machine {
            firmware: self.firmware.unwrap_or(base.firmware),
            cpus: self.cpus.unwrap_or(base.cpus),
            memory: self.memory.unwrap_or(base.memory),
            accel: self.accel.unwrap_or(base.accel),
            gdb: self.gdb,
            qemu_args: self.qemu_args.concat(),
            ..base
        }
        .with_cmdline(self.cmdline.as_deref().unwrap_or_default())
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
