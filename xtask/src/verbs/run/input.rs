//! Holding input back until the kernel can take it.
//!
//! Firmware and loaders read the serial port too, and a driver empties it as it starts. Nothing
//! tells when an arbitrary kernel is ready, so its output is taken as the sign.

use std::sync::mpsc::Receiver;
use std::time::Duration;

use crate::setup::Firmware;

/// Waits until `printed` says that the kernel has printed something. One that prints nothing is
/// taken to be running after several times as long as its firmware needs.
pub fn wait_for_kernel(printed: &Receiver<()>, firmware: Firmware) {
    let seconds = match firmware {
        Firmware::Bios => 5,
        Firmware::Uefi => 15,
    };
    let _ = printed.recv_timeout(Duration::from_secs(seconds));
}
