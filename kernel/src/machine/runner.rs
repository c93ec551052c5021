//! Control lines for the program that drives the guest over the serial port.

use core::fmt;

use spin::Once;

use super::{console, qemu};
use crate::println;

pub(crate) const PREFIX: &str = "@quarry ";
const PROTOCOL_VERSION: &[u8] = b"1";

/// Whether a runner that speaks this version of the protocol is listening.
pub fn is_present() -> bool {
    static PRESENT: Once<bool> = Once::new();
    *PRESENT.call_once(|| {
        let mut version = [0; 8];
        qemu::read_file("opt/quarry/runner", &mut version)
            .and_then(|len| version.get(..len))
            .is_some_and(|version| version.trim_ascii() == PROTOCOL_VERSION)
    })
}

/// Tells the runner `message`, on a line of its own. Without a runner it prints nothing.
pub fn send(message: impl fmt::Display) {
    if is_present() {
        console::finish_line();
        println!("{PREFIX}{message}");
    }
}
