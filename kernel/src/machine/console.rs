//! The serial console: [`print!`](crate::print) and [`println!`](crate::println) from any context.
//!
//! Text is formatted into a buffer on the caller's stack and sent a line at a time. So lines
//! from different CPUs do not mix, and no formatting code runs under the port's lock.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrayvec::ArrayString;
use spin::Once;
use uart_16550::backend::PioBackend;
use uart_16550::{BaudRate, Config, Uart16550};

use crate::base::sync::IrqLock;

const COM1: u16 = 0x3f8;
/// Longer lines are sent in pieces.
pub(crate) const LINE_BYTES: usize = 200;

type Uart = Uart16550<PioBackend>;

/// `None` on a machine that has no serial port.
pub(crate) static PORT: IrqLock<Option<Uart>> = IrqLock::new(None);
pub(crate) static SCREEN: Once<Screen> = Once::new();
static MID_LINE: AtomicBool = AtomicBool::new(false);

/// Prints to the console.
#[macro_export]
macro_rules! print {
    ($($arg:tt)*) => { $crate::machine::console::print(format_args!($($arg)*)) };
}

/// Prints a line to the console.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($arg:tt)*) => { $crate::print!("{}\n", format_args!($($arg)*)) };
}

/// A second place for the text to go. It belongs to a higher layer, which hands these over at boot.
pub(crate) struct Screen {
    pub write: fn(&str),
    pub break_locks: unsafe fn(),
    pub show_last_words: fn(),
}

pub(crate) fn init() {
    let config = Config { baud_rate: BaudRate::Baud115200, ..Config::DEFAULT };
    // SAFETY: this is the PC's first serial port, and the only handle to it.
    let uart = unsafe { Uart16550::new_port(COM1) }.ok();
    *PORT.lock() = uart.and_then(|mut uart| uart.init(config).is_ok().then_some(uart));
}

/// Frees the console for a panic's report, whoever was printing.
///
/// # Safety
/// Every other CPU has been stopped, and nothing that this one was doing will resume.
pub(crate) unsafe fn break_locks() {
    // SAFETY: by the contract, whoever holds the lock never runs again.
    unsafe { PORT.force_unlock() };
    // SAFETY: the same contract.
    SCREEN.get().inspect(|screen| unsafe { (screen.break_locks)() });
}

/// Makes sure that all the text can be seen, before the machine halts.
pub(crate) fn show_last_words() {
    SCREEN.get().inspect(|screen| (screen.show_last_words)());
}

/// Runs `body` while holding the port's lock, for tests of what survives that.
#[doc(hidden)]
pub fn while_locked<R>(body: impl FnOnce() -> R) -> R {
    let _port = PORT.lock();
    body()
}

/// Ends the current line, if one has been started.
pub fn finish_line() {
    if MID_LINE.load(Relaxed) {
        println!();
    }
}

/// What [`print!`](crate::print) expands to.
pub fn print(text: fmt::Arguments) {
    // An error can only come from a `Display`, and what it wrote until then is worth showing.
    let _ = Lines::new(send).write_fmt(text);
}

/// Passes text on a line at a time, and on drop whatever is left.
pub(crate) struct Lines<F: Fn(&str)> {
    buffer: ArrayString<LINE_BYTES>,
    emit: F,
}

impl<F: Fn(&str)> Lines<F> {
    pub fn new(emit: F) -> Self {
        Self { buffer: ArrayString::new(), emit }
    }
}

impl<F: Fn(&str)> Write for Lines<F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for c in text.chars() {
            self.buffer.push(c);
            if c == '\n' || self.buffer.remaining_capacity() < char::MAX.len_utf8() {
                (self.emit)(&self.buffer);
                self.buffer.clear();
            }
        }
        Ok(())
    }
}

impl<F: Fn(&str)> Drop for Lines<F> {
    fn drop(&mut self) {
        if !self.buffer.is_empty() {
            (self.emit)(&self.buffer);
        }
    }
}

/// Sends a line or part of one, ending it as a terminal expects.
pub(crate) fn send(text: &str) {
    SCREEN.get().inspect(|screen| (screen.write)(text));
    send_to_port(text);
}

/// As [`send`], but not to the screen.
pub(crate) fn send_to_port(text: &str) {
    let line = text.strip_suffix('\n');
    let mut port = PORT.lock();
    MID_LINE.store(line.is_none(), Relaxed);
    if let Some(uart) = &mut *port {
        uart.send_bytes_exact(line.unwrap_or(text).as_bytes());
        if line.is_some() {
            uart.send_bytes_exact(b"\r\n");
        }
    }
}
