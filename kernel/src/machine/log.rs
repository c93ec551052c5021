//! The kernel log, behind the `log` crate's macros.
//!
//! Each line is a record in a [`Ring`], so logging needs no allocator and the oldest lines give
//! way to the newest. `loglevel=` on the command line chooses what also goes to the console.

use core::fmt::{self, Write};

use arrayvec::ArrayString;
use log::{LevelFilter, Log, Metadata, Record};
use quarry_mm::ring::{Cursor, Ring};
use spin::Once;

use super::cmdline;
use super::console::{self, LINE_BYTES, Lines};
use crate::base::sync::IrqLock;
use crate::base::time;

const RING_BYTES: usize = 16 * 1024;

static RING: IrqLock<Ring<RING_BYTES>> = IrqLock::new(Ring::new());

struct Logger {
    console_level: LevelFilter,
}

pub(crate) fn init() {
    static LOGGER: Once<Logger> = Once::new();
    let console_level = match cmdline::get().value("loglevel") {
        Some(level) => level.parse().expect("the command line has been checked"),
        None if cmdline::get().is_on("quarry.batch") => LevelFilter::Warn,
        None => LevelFilter::Info,
    };
    log::set_logger(LOGGER.call_once(|| Logger { console_level })).expect("there is one logger");
    log::set_max_level(console_level.max(LevelFilter::Info));
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let mut lines = Lines::new(|line: &str| {
            let mut ring = RING.lock();
            let room = ring.alloc_evicting(line.len()).expect("the ring is longer than a line");
            room.copy_from_slice(line.as_bytes());
            drop(ring);
            if record.level() <= self.console_level {
                console::send(line);
            }
        });
        let now = time::uptime();
        // As for `print!`, what a failing `Display` wrote is kept.
        let _ =
            writeln!(lines, "[{:5}.{:06}] {}", now.as_secs(), now.subsec_micros(), record.args());
    }

    fn flush(&self) {}
}

/// The lines that are still in the ring, oldest first. No lock is held between them.
pub fn lines() -> impl Iterator<Item = ArrayString<LINE_BYTES>> {
    let mut cursor = Cursor::default();
    let copy = |record: &[u8]| ArrayString::from(str::from_utf8(record).ok()?).ok();
    core::iter::from_fn(move || RING.lock().read(&mut cursor).and_then(copy))
}

/// All of [`lines`], to display.
pub fn history() -> impl fmt::Display {
    fmt::from_fn(|f| lines().try_for_each(|line| f.write_str(&line)))
}
