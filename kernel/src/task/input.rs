//! Input from the serial port.
//!
//! The interrupt handler mails what has arrived to the reading task. With no room for a message
//! it leaves the bytes in the port, for the reader to collect once it has caught up.

use arrayvec::ArrayVec;
use spin::Once;
use uart_16550::spec::FIFO_SIZE;
use uart_16550::spec::registers::IER;

use super::mailbox::Mailbox;
use crate::base::sync::IrqLock;
use crate::machine::apic;
use crate::machine::console::PORT;

/// Enough to type a command that frees memory, after all of it has been allocated.
const GUARANTEED_MESSAGES: usize = 8;

type Chunk = ArrayVec<u8, FIFO_SIZE>;

static MAILBOX: Once<Mailbox<Chunk>> = Once::new();
/// What is left of the message being read.
static UNREAD: IrqLock<Chunk> = IrqLock::new(Chunk::new_const());

pub(crate) fn init() {
    MAILBOX.call_once(|| {
        Mailbox::new("serial-input", GUARANTEED_MESSAGES).expect("memory for the console")
    });
    apic::route_serial();
    if let Some(uart) = &mut *PORT.lock() {
        uart.enable_interrupts(IER::DATA_READY);
    }
}

/// Moves bytes from the port to the mailbox. The port interrupts again only once it is empty.
pub(crate) fn collect() {
    let is_ready = || PORT.lock().as_mut().is_some_and(|uart| uart.ready_to_receive().is_ok());
    let next_byte = || PORT.lock().as_mut()?.try_receive_byte().ok();
    let chunk = || core::iter::from_fn(next_byte).take(FIFO_SIZE).collect();
    while is_ready() && MAILBOX.wait().post_with(chunk) {}
}

/// Sleeps until a byte has been typed, and returns it.
pub fn read_byte() -> u8 {
    loop {
        if let Some(byte) = UNREAD.lock().pop_at(0) {
            return byte;
        }
        collect();
        let chunk = MAILBOX.wait().receive();
        *UNREAD.lock() = chunk;
    }
}
