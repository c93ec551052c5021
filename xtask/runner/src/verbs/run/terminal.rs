//! Joining the user's terminal to a guest's serial port.
//!
//! A serial line carries no width, so Quarry's shell asks for it at each prompt. We answer in the
//! terminal's place, which works on every terminal, and again whenever the window changes. The
//! question also shows that the guest edits lines. Until it comes, Ctrl-C quits, as it must for a
//! kernel that would ignore it; from then on it is the guest's.

use std::io::{self, Read, Write};
use std::sync::mpsc::{self, Sender, TryRecvError};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::base::text::printable;
use crate::guest::{Deadline, End, Event, Exit, Expected, Guest, GuestArgs};
use crate::setup::Firmware;

const CTRL_C: u8 = 3;
/// Ctrl-], and Ctrl-\ for keyboards that make a bracket hard to type. No guest is sent them.
const QUIT_KEYS: [u8; 2] = [0x1d, 0x1c];
const ASK_SIZE: &[u8] = b"\x1b[18t";

/// How long keys wait while the guest is silent.
const POLL: Duration = Duration::from_millis(10);
/// If Ctrl-C has brought no prompt by then, the user is told the way out.
const PATIENCE: Duration = Duration::from_secs(3);

/// Passes keys to the guest and its output to the screen until it ends or the user quits.
pub fn attach(mut guest: Guest, args: &GuestArgs, firmware: Firmware) -> Result<()> {
    let deadline = args.timeout.filter(|_| !args.gdb).map_or(Deadline::NEVER, Deadline::after);

    let _raw = RawMode::enter().context("cannot set up the terminal")?;
    let mut input = guest.input()?;
    // A hung guest stops reading, so writing to it has a thread of its own.
    let (to_guest, unsent) = mpsc::channel::<Vec<u8>>();
    let (kernel_printed, printed) = mpsc::sync_channel(1);
    thread::spawn(move || {
        super::input::wait_for_kernel(&printed, firmware);
        unsent.iter().try_for_each(|bytes| input.write_all(&bytes))
    });
    let (typist, typed) = mpsc::channel();
    thread::spawn(move || {
        let mut keys = [0; 1024];
        while let Ok(len @ 1..) = io::stdin().read(&mut keys)
            && typist.send(keys[..len].to_vec()).is_ok()
        {}
    });

    let mut link = Link { to_guest, told: None, matched: 0, hint_due: Deadline::NEVER };
    let mut firmware_line = (firmware == Firmware::Uefi).then(Vec::new);
    loop {
        if deadline.left().is_none() {
            return finish(guest, Event::TimedOut);
        }
        match typed.try_recv() {
            Ok(keys) if !link.quits(&keys) => {
                guest.forget_evidence();
                link.pass(keys);
            }
            Err(TryRecvError::Empty) => {}
            _ => return Ok(writeln!(io::stdout())?),
        }
        match guest.next_raw(Deadline::after(POLL))? {
            Ok(bytes) => {
                let bytes = after_uefi(&mut firmware_line, bytes);
                if !bytes.is_empty() {
                    // This fails once the keys no longer wait.
                    let _ = kernel_printed.try_send(());
                    link.show(&bytes)?;
                }
            }
            Err(Event::TimedOut) if !guest.is_stuck() => {}
            Err(end) => return finish(guest, end),
        }
        link.keep_up()?;
    }
}

/// The part of `bytes` that is to be shown. UEFI clears and resizes the terminal as it starts, and
/// says what it loads. All that is dropped, a `line` at a time, until the first other text comes.
fn after_uefi(line: &mut Option<Vec<u8>>, bytes: Vec<u8>) -> Vec<u8> {
    let Some(so_far) = line else { return bytes };
    so_far.extend(bytes);
    let (text, has_ended) = (printable(&String::from_utf8_lossy(so_far)), so_far.ends_with(b"\n"));
    let is_like = |start: &&str| text.starts_with(start) || start.starts_with(&text);
    if !["BdsDxe: loading", "BdsDxe: starting"].iter().any(is_like) {
        *line = None;
        return (text + if has_ended { "\n" } else { "" }).into_bytes();
    } else if has_ended {
        so_far.clear();
    }
    Vec::new()
}

/// What we know of the guest's line editor.
struct Link {
    to_guest: Sender<Vec<u8>>,
    /// The rows and columns last reported, once the guest has asked.
    told: Option<(u16, u16)>,
    /// How much of [`ASK_SIZE`] the output so far ends with. That much is held back.
    matched: usize,
    hint_due: Deadline,
}

impl Link {
    fn quits(&self, keys: &[u8]) -> bool {
        keys.iter().any(|key| QUIT_KEYS.contains(key) || *key == CTRL_C && self.told.is_none())
    }

    fn pass(&mut self, bytes: Vec<u8>) {
        if bytes.contains(&CTRL_C) {
            self.hint_due = self.hint_due.min(Deadline::after(PATIENCE));
        }
        // A guest that has gone is noticed by its output ending.
        let _ = self.to_guest.send(bytes);
    }

    fn tell_size(&mut self) {
        let (rows, columns) = *self.told.insert(size());
        self.pass(format!("\x1b[8;{rows};{columns}t").into_bytes());
    }

    fn show(&mut self, bytes: &[u8]) -> io::Result<()> {
        let mut shown = Vec::new();
        for &byte in bytes {
            if byte != ASK_SIZE[self.matched] {
                shown.extend(&ASK_SIZE[..std::mem::take(&mut self.matched)]);
            }
            if byte != ASK_SIZE[self.matched] {
                shown.push(byte);
            } else if self.matched + 1 < ASK_SIZE.len() {
                self.matched += 1;
            } else {
                (self.matched, self.hint_due) = (0, Deadline::NEVER);
                self.tell_size();
            }
        }
        io::stdout().write_all(&shown).and_then(|()| io::stdout().flush())
    }

    fn keep_up(&mut self) -> io::Result<()> {
        if self.told.is_some_and(|told| told != size()) {
            self.tell_size();
        }
        if self.hint_due.left().is_none() {
            self.hint_due = Deadline::NEVER;
            writeln!(io::stdout(), "\nThe guest has not answered Ctrl-C yet. Ctrl-] ends it.")?;
        }
        Ok(())
    }
}

/// The terminal's rows and columns, or zeros if it does not know them.
fn size() -> (u16, u16) {
    termios::tcgetwinsize(io::stdin()).map_or((0, 0), |size| (size.ws_row, size.ws_col))
}

fn finish(mut guest: Guest, event: Event) -> Result<()> {
    match guest.end_of(&event) {
        // Closing the window is another way for the user to quit.
        Some(End::Exited(Exit::Host(what))) if what == Exit::CLOSED_WINDOW => Ok(()),
        Some(End::Continued) | None => bail!("the guest sent {event:?} with no runner listening"),
        Some(end) => guest.check_step(end, Expected::Boot),
    }
}

/// While this lives, keys reach us at once and unechoed: the guest edits the line.
struct RawMode {
    saved: Termios,
}

impl RawMode {
    fn enter() -> io::Result<Self> {
        let saved = termios::tcgetattr(io::stdin())?;
        let mut raw = saved.clone();
        // Ctrl-C and Ctrl-\ arrive as keys, so we always leave by a path that restores the terminal.
        raw.local_modes -=
            LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG | LocalModes::IEXTEN;
        raw.special_codes[SpecialCodeIndex::VMIN] = 1;
        raw.special_codes[SpecialCodeIndex::VTIME] = 0;
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
        Ok(Self { saved })
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // This fails only if the terminal has gone.
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.saved);
    }
}
