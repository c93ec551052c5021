//! The kernel command line: words separated by spaces, each `name` or `name=value`.
//!
//! It comes from QEMU's firmware configuration device, so changing it needs no rebuild.

use alloc::string::String;
use core::fmt;

use spin::Once;

use super::power::{self, Status};
use super::qemu;
use crate::println;

const MAX_BYTES: usize = 2048;
/// The options there are, besides those starting with `quarry.`, which are for tools.
const KNOWN: [&str; 7] = [
    "slab_debug",
    "slub_debug",
    "page_poison",
    "arena_poison",
    "panic_on_memory_bug",
    "no_background_reclaim",
    "loglevel",
];

static TEXT: Once<String> = Once::new();

/// A command line to look options up in.
#[derive(Clone, Copy, Debug)]
pub struct CommandLine<'a>(&'a str);

impl<'a> CommandLine<'a> {
    /// Wraps `text`.
    pub const fn new(text: &'a str) -> Self {
        Self(text)
    }

    /// The whole line.
    pub fn as_str(self) -> &'a str {
        self.0
    }

    /// Each option as its name and value. A bare name has an empty value.
    pub fn options(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let words = self.0.split_whitespace();
        words.map(|word| word.split_once('=').unwrap_or((word, "")))
    }

    /// The names that the kernel has no option for.
    pub fn unknown_names(self) -> impl Iterator<Item = &'a str> {
        let names = self.options().map(|option| option.0);
        names.filter(|name| !KNOWN.contains(name) && !name.starts_with("quarry."))
    }

    /// The value of the last option called `name`.
    pub fn value(self, name: &str) -> Option<&'a str> {
        let matching = self.options().filter(|option| option.0 == name);
        matching.last().map(|option| option.1)
    }

    /// Whether the switch `name` is on: bare, or set to `1`, `on`, `y` or `yes`.
    pub fn is_on(self, name: &str) -> bool {
        match self.value(name) {
            Some("" | "1" | "on" | "y" | "yes") => true,
            None | Some("0" | "off" | "n" | "no") => false,
            Some(other) => refuse(format_args!("{name}={other}: expected `on` or `off`")),
        }
    }
}

/// The line that the kernel was booted with.
pub fn get() -> CommandLine<'static> {
    CommandLine(TEXT.get().map_or("", String::as_str))
}

pub(crate) fn init() {
    let mut bytes = [0; MAX_BYTES];
    let len = qemu::read_file("opt/quarry/cmdline", &mut bytes).unwrap_or(0);
    let Some(bytes) = bytes.get(..len) else {
        refuse(format_args!("it has {len} bytes, and the limit is {MAX_BYTES}"))
    };
    let text = str::from_utf8(bytes).unwrap_or_else(|_| refuse("it is not UTF-8"));
    TEXT.call_once(|| text.trim_end_matches('\0').trim().into());
}

/// Logs the line, and warns of what may be typing mistakes in it.
pub(crate) fn log() {
    log::info!("command line: {}", get().as_str());
    for name in get().unknown_names() {
        log::warn!("ignoring the unknown option `{name}`; there are {}", KNOWN.join(", "));
    }
}

/// Ends the boot: running without a check that was asked for would mislead.
pub(crate) fn refuse(mistake: impl fmt::Display) -> ! {
    println!("error in the kernel command line: {mistake}");
    power::off(Status::Failure)
}
