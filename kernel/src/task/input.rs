//! Input from the serial port and the keyboard.
//!
//! The interrupt handler mails what has arrived to the reading task. With no room for a message
//! it leaves the bytes in the device, for the reader to collect once it has caught up.
//!
//! Ctrl-C is mailed like any other byte, but is also counted, so that a running command can tell
//! that one is on its way without reading what was typed ahead of it.
//!
//! With the option `quarry.polled_input`, the reader takes each byte from the serial port itself.
//! Input then allocates nothing, so the allocators do not change between two of the view's commands.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use spin::Once;
use uart_16550::spec::FIFO_SIZE;
use uart_16550::spec::registers::IER;

use super::mailbox::Mailbox;
use crate::base::cpu;
use crate::base::sync::IrqLock;
use crate::base::time::Duration;
use crate::machine::console::PORT;
use crate::machine::{apic, cmdline, io_apic, keyboard};
use crate::sched;

/// Enough to type a command that frees memory, after all of it has been allocated.
const GUARANTEED_MESSAGES: usize = 8;

const CTRL_C: u8 = 3;

type Chunk = ArrayVec<u8, FIFO_SIZE>;

static MAILBOX: Once<Mailbox<Chunk>> = Once::new();
/// How many calls of [`paused`] are running. Its lock is held while a message is collected: without
/// it, two CPUs could see the same byte waiting, and one would post an empty message.
static PAUSES: IrqLock<usize> = IrqLock::new(0);
static IS_AWAITED: AtomicBool = AtomicBool::new(false);
/// How many Ctrl-Cs have been collected and not yet read.
static CANCELS: AtomicUsize = AtomicUsize::new(0);
/// What is left of the message being read.
static UNREAD: IrqLock<Chunk> = IrqLock::new(Chunk::new_const());

fn is_polled() -> bool {
    cmdline::get().is_on("quarry.polled_input")
}

fn next_serial_byte() -> Option<u8> {
    PORT.lock().as_mut()?.try_receive_byte().ok()
}

pub(crate) fn init() {
    if is_polled() {
        return;
    }
    MAILBOX.call_once(|| {
        Mailbox::new("serial-input", GUARANTEED_MESSAGES).expect("memory for the console")
    });
    let has_port = PORT.lock().as_mut().map(|uart| uart.enable_interrupts(IER::DATA_READY));
    let devices = [
        ("serial port", has_port, 4, apic::SERIAL),
        ("PS/2 keyboard", keyboard::init(), 1, apic::KEYBOARD),
    ];
    for (name, found, irq, vector) in devices {
        if found.is_none() {
            log::info!("there is no {name}");
        } else if io_apic::route(irq, vector).is_none() {
            log::warn!("the {name} cannot interrupt; reading it on each tick");
        }
    }
    if devices.iter().all(|(_, found, ..)| found.is_none()) {
        log::warn!("with neither a serial port nor a PS/2 keyboard, nothing can be typed");
    }
}

/// Called on each tick, so that typing works even if the firmware is wrong about interrupt lines.
pub(crate) fn poll() {
    if IS_AWAITED.load(Relaxed) && cpu::id() == cpu::BOOT {
        collect();
    }
}

/// Moves bytes from the devices to the mailbox. An edge-triggered device interrupts again only once
/// it has been emptied.
pub(crate) fn collect() {
    let Some(mailbox) = MAILBOX.get() else { return };
    let is_ready = || PORT.lock().as_mut().is_some_and(|uart| uart.ready_to_receive().is_ok());
    let chunk = || core::iter::from_fn(next_serial_byte).take(FIFO_SIZE).collect();
    let counted = |chunk: Chunk| {
        CANCELS.fetch_add(chunk.iter().filter(|&&byte| byte == CTRL_C).count(), Relaxed);
        chunk
    };
    let post_one = || {
        let pauses = PAUSES.lock();
        let (from_port, from_keyboard) = (is_ready(), keyboard::is_ready());
        let has_posted = *pauses == 0
            && (from_port && mailbox.post_with(|| counted(chunk()))
                || from_keyboard && mailbox.post_with(|| counted(keyboard::read())));
        // A level-triggered line would interrupt without end for the bytes that stay in its device.
        io_apic::mask_level_triggered((from_port || from_keyboard) && !has_posted);
        has_posted
    };
    while post_one() {}
}

/// Runs `body` while whatever is typed stays in its device, so that input allocates nothing.
pub fn paused<R>(body: impl FnOnce() -> R) -> R {
    *PAUSES.lock() += 1;
    let result = body();
    *PAUSES.lock() -= 1;
    collect();
    result
}

/// Sleeps until a byte has been typed, and returns it.
pub fn read_byte() -> u8 {
    while is_polled() {
        match next_serial_byte() {
            Some(byte) => return byte,
            None => sched::sleep(Duration::from_millis(1)),
        }
    }
    loop {
        if let Some(byte) = UNREAD.lock().pop_at(0) {
            CANCELS.fetch_sub((byte == CTRL_C).into(), Relaxed);
            return byte;
        }
        collect();
        IS_AWAITED.store(true, Relaxed);
        let chunk = MAILBOX.wait().receive();
        IS_AWAITED.store(false, Relaxed);
        *UNREAD.lock() = chunk;
    }
}

/// Whether Ctrl-C has been pressed, and is still to be read.
#[cfg(feature = "demo")]
pub(crate) fn is_cancelled() -> bool {
    CANCELS.load(Relaxed) > 0
}

/// Runs `body`, listening for Ctrl-C. If one comes, all that was typed ahead of it is thrown away.
#[cfg(feature = "demo")]
pub(crate) fn cancellable<R>(body: impl FnOnce() -> R) -> R {
    IS_AWAITED.store(true, Relaxed);
    let result = body();
    IS_AWAITED.store(false, Relaxed);
    while is_cancelled() {
        read_byte();
    }
    result
}
