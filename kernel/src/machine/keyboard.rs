//! A PS/2 keyboard with the US layout. Its keys become the bytes that a terminal would send.

use arrayvec::ArrayVec;
use pc_keyboard::layouts::Us104Key;
use pc_keyboard::{DecodedKey, HandleControl, KeyCode, PS2Keyboard, ScancodeSet1};
use x86_64::instructions::port::Port;

use super::acpi::machine;
use crate::base::sync::IrqLock;
use crate::base::time::{Duration, Instant};

const DATA: u16 = 0x60;
/// Gives the controller's status when read, and takes a command when written.
const CONTROL: u16 = 0x64;
const HAS_BYTE: u8 = 1 << 0;
const IS_BUSY: u8 = 1 << 1;
const BYTE_IS_FROM_MOUSE: u8 = 1 << 5;
const PATIENCE: Duration = Duration::from_millis(100);

/// `None` on a machine that has no controller.
static DECODER: IrqLock<Option<PS2Keyboard<Us104Key, ScancodeSet1>>> = IrqLock::new(None);

fn read_port(port: u16) -> u8 {
    // SAFETY: on a PC both ports belong to the keyboard controller, or to nothing.
    unsafe { Port::new(port).read() }
}

fn wait_for(condition: impl Fn(u8) -> bool) -> Option<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        // The clock is read first, so that being preempted cannot use up the last look.
        let is_late = Instant::now() > deadline;
        if condition(read_port(CONTROL)) {
            return Some(());
        } else if is_late {
            return None;
        }
    }
}

fn send(port: u16, byte: u8) -> Option<()> {
    // SAFETY: as in `read_port`.
    wait_for(|status| status & IS_BUSY == 0).map(|()| unsafe { Port::new(port).write(byte) })
}

fn receive() -> Option<u8> {
    wait_for(|status| status & HAS_BYTE != 0).map(|()| read_port(DATA))
}

/// Sets the controller up, whatever state the firmware left it in. `None` if it does not answer.
pub fn init() -> Option<()> {
    const DISABLE_KEYBOARD: u8 = 0xad;
    const DISABLE_MOUSE: u8 = 0xa7;
    const READ_SETTINGS: u8 = 0x20;
    const WRITE_SETTINGS: u8 = 0x60;
    const INTERRUPTS: u8 = 1 << 0;
    const KEYBOARD_DISABLED: u8 = 1 << 4;
    const TRANSLATES_TO_SET_1: u8 = 1 << 6;
    const START_SCANNING: u8 = 0xf4;
    if !machine().may_have_8042 || read_port(CONTROL) == 0xff {
        return None;
    }
    send(CONTROL, DISABLE_KEYBOARD)?;
    send(CONTROL, DISABLE_MOUSE)?;
    // Throw away what was typed before.
    wait_for(|status| (status & HAS_BYTE != 0).then(|| read_port(DATA)).is_none())?;
    send(CONTROL, READ_SETTINGS)?;
    let settings = receive()? & !KEYBOARD_DISABLED | INTERRUPTS | TRANSLATES_TO_SET_1;
    send(CONTROL, WRITE_SETTINGS)?;
    send(DATA, settings)?;
    send(DATA, START_SCANNING)?;
    // A keyboard acknowledges that. If there is none, one may yet be plugged in.
    let _ = receive();
    let control = HandleControl::MapLettersToUnicode;
    *DECODER.lock() = Some(PS2Keyboard::new(ScancodeSet1::new(), Us104Key, control));
    Some(())
}

/// Whether [`read`] has something to take.
pub fn is_ready() -> bool {
    DECODER.lock().is_some() && read_port(CONTROL) & HAS_BYTE != 0
}

/// Takes one byte from the controller, and returns what that types. A key's release types nothing.
pub fn read<const ROOM: usize>() -> ArrayVec<u8, ROOM> {
    let mut buffer = [0; 4];
    let sequence = match next_key() {
        Some(DecodedKey::RawKey(KeyCode::ArrowUp)) => "\x1b[A",
        Some(DecodedKey::RawKey(KeyCode::ArrowDown)) => "\x1b[B",
        Some(DecodedKey::RawKey(KeyCode::ArrowRight)) => "\x1b[C",
        Some(DecodedKey::RawKey(KeyCode::ArrowLeft)) => "\x1b[D",
        Some(DecodedKey::RawKey(KeyCode::Home)) => "\x1b[H",
        Some(DecodedKey::RawKey(KeyCode::End)) => "\x1b[F",
        Some(DecodedKey::Unicode('\x7f')) => "\x1b[3~",
        Some(DecodedKey::Unicode(c)) => c.encode_utf8(&mut buffer),
        _ => "",
    };
    sequence.bytes().collect()
}

fn next_key() -> Option<DecodedKey> {
    let mut decoder = DECODER.lock();
    let (decoder, status) = (decoder.as_mut()?, read_port(CONTROL));
    let byte = (status & HAS_BYTE != 0).then(|| read_port(DATA));
    let event = decoder.add_byte(byte.filter(|_| status & BYTE_IS_FROM_MOUSE == 0)?).ok()??;
    decoder.process_keyevent(event)
}
