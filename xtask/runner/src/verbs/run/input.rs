//! Holding input back until the kernel can take it.
//!
//! Firmware and loaders read the serial port too, and a driver empties it as it starts. Nothing
//! tells when an arbitrary kernel is ready, so its output is taken as the sign.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use crate::base::file;
use crate::kernel::{Boot, Kernel};
use crate::setup::Firmware;

/// A kernel whose output has paused for this long has finished starting.
const PAUSE: Duration = Duration::from_millis(500);
/// One whose output never pauses is given this long.
const LONGEST_START: Duration = Duration::from_secs(5);

/// Passes our stdin as it is to a kernel that does not ask for it a line at a time.
pub struct Pipe {
    kernel_printed: SyncSender<()>,
    /// Set by whichever comes first: the thread that passes stdin on, or [`Pipe::cancel`].
    is_stdin_taken: Arc<AtomicBool>,
}

impl Pipe {
    /// `port` is the serial port of the guest that runs `kernel`.
    pub fn start(mut port: File, kernel: &Kernel, firmware: Firmware) -> Self {
        let (kernel_printed, printed) = mpsc::sync_channel(1);
        let is_stdin_taken = Arc::new(AtomicBool::new(false));
        let is_taken = Arc::clone(&is_stdin_taken);
        let file = match &kernel.boot {
            Boot::Image(image) => image.file.clone(),
            _ => kernel.file().to_owned(),
        };
        thread::spawn(move || {
            // A kernel that looks for this word will ask for each line, however long it takes to start.
            if file::contains(&file, b"quarry.batch").unwrap_or(false) {
                return;
            }
            wait_for_kernel(&printed, firmware);
            let started = Instant::now();
            while printed.recv_timeout(PAUSE).is_ok() && started.elapsed() < LONGEST_START {}
            if !is_taken.swap(true, Ordering::Relaxed) {
                // A guest that has gone is noticed by its output ending.
                let _ = io::copy(&mut io::stdin(), &mut port);
            }
        });
        Self { kernel_printed, is_stdin_taken }
    }

    /// Takes note of a line of the guest's output.
    pub fn see(&self, line: &str) {
        if !line.trim().is_empty() {
            // This fails if an earlier line is still to be noticed, or if the wait is over.
            let _ = self.kernel_printed.try_send(());
        }
    }

    /// Leaves stdin to the caller. Returns false if it is too late for that.
    pub fn cancel(&self) -> bool {
        !self.is_stdin_taken.swap(true, Ordering::Relaxed)
    }
}

/// Waits until `printed` says that the kernel has printed something. One that prints nothing is
/// taken to be running after several times as long as its firmware needs.
pub fn wait_for_kernel(printed: &Receiver<()>, firmware: Firmware) {
    let seconds = match firmware {
        Firmware::Bios => 5,
        Firmware::Uefi => 15,
    };
    let _ = printed.recv_timeout(Duration::from_secs(seconds));
}
