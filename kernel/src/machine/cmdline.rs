//! The kernel command line: words separated by spaces, each `name` or `name=value`.
//!
//! It comes from QEMU's firmware configuration device, so changing it needs no rebuild.
//!
//! Any mistake in it ends the boot, since running without a check that was asked for would mislead.

use alloc::format;
use alloc::string::String;
use core::fmt;

use spin::Once;

use super::power::{self, Status};
use super::qemu;
use crate::println;

const MAX_BYTES: usize = 2048;
/// Every option, and the values that it takes. Those starting with `quarry.` are for tools.
const OPTIONS: [(&str, Values); 16] = [
    ("slab_debug", Values::Text),
    ("slub_debug", Values::Text),
    ("page_owner", Values::Switch),
    ("page_poison", Values::Switch),
    ("arena_poison", Values::Switch),
    ("panic_on_memory_bug", Values::Switch),
    ("no_background_reclaim", Values::Switch),
    ("loglevel", Values::OneOf(&["off", "error", "warn", "info", "debug"])),
    ("quarry.batch", Values::Switch),
    ("quarry.bench", Values::Text),
    ("quarry.course", Values::OneOf(&["trial", "counts"])),
    ("quarry.plain_harness", Values::Switch),
    ("quarry.polled_input", Values::Switch),
    ("quarry.sabotage", Values::Switch),
    ("quarry.scale", Values::Number),
    ("quarry.seed", Values::Number),
];
const ON: [&str; 5] = ["", "1", "on", "y", "yes"];
const OFF: [&str; 4] = ["0", "off", "n", "no"];

#[derive(Clone, Copy)]
enum Values {
    Switch,
    Number,
    OneOf(&'static [&'static str]),
    /// Whoever reads the option checks it.
    Text,
}

impl Values {
    fn include(self, value: &str) -> bool {
        match self {
            Self::Switch => ON.contains(&value) || OFF.contains(&value),
            Self::Number => value.parse::<u64>().is_ok(),
            Self::OneOf(words) => words.contains(&value),
            Self::Text => true,
        }
    }
}

impl fmt::Display for Values {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Switch => f.write_str("`on` or `off`"),
            Self::Number => f.write_str("a decimal number"),
            Self::OneOf(words) => write!(f, "one of {}", words.join(", ")),
            Self::Text => f.write_str("any text"),
        }
    }
}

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

    /// Fails with a description of the first option that is unknown or has a malformed value.
    pub fn check(self) -> Result<(), String> {
        self.options().try_for_each(|(name, value)| {
            match OPTIONS.iter().find(|(known, _)| *known == name) {
                Some((_, values)) if values.include(value) => Ok(()),
                Some((_, values)) => Err(format!("{name}={value}: expected {values}")),
                None => {
                    let known = OPTIONS.map(|(known, _)| known).join(", ");
                    Err(format!("unknown option `{name}`; the options are {known}"))
                }
            }
        })
    }

    /// The value of the last option called `name`.
    pub fn value(self, name: &str) -> Option<&'a str> {
        let matching = self.options().filter(|option| option.0 == name);
        matching.last().map(|option| option.1)
    }

    /// Whether the switch `name` is on: bare, or set to `1`, `on`, `y` or `yes`.
    pub fn is_on(self, name: &str) -> bool {
        self.value(name).is_some_and(|value| ON.contains(&value))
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
    if let Err(mistake) = get().check() {
        refuse(mistake);
    }
}

/// Ends the run as a failure, because of a mistake in the command line.
pub(crate) fn refuse(mistake: impl fmt::Display) -> ! {
    println!("error in the kernel command line: {mistake}");
    power::off(Status::Failure)
}
