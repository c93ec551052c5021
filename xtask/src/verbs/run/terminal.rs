//! Joining the user's terminal to a guest's serial port.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::guest::{Deadline, Event, Exit, Guest, GuestArgs};

const CTRL_C: u8 = 3;

/// How often the screen loop looks up to see whether the user has quit.
const QUIT_POLL: Duration = Duration::from_millis(50);

/// Passes keys to the guest and its output to the screen until it ends or the user quits.
pub fn attach(mut guest: Guest, args: &GuestArgs) -> Result<()> {
    let deadline = args.timeout.filter(|_| !args.gdb).map_or(Deadline::NEVER, Deadline::after);

    // UEFI clears and resizes the terminal as it starts. Reading by lines drops that.
    let first = loop {
        match guest.next(deadline)? {
            Event::Line(line) if line.is_empty() => {}
            event => break event,
        }
    };
    let Event::Line(line) = first else {
        return finish(first);
    };
    println!("{line}");

    let _raw = RawMode::enter().context("cannot set up the terminal")?;
    let quit = Arc::new(AtomicBool::new(false));
    let mut input = guest.take_input().context("the guest's input is taken")?;
    thread::spawn({
        let quit = Arc::clone(&quit);
        move || {
            let keys = io::stdin().lock().bytes().map_while(Result::ok);
            // A guest that has gone is reported by the loop below.
            keys.take_while(|&key| key != CTRL_C).for_each(|key| drop(input.write_all(&[key])));
            quit.store(true, Ordering::Relaxed);
        }
    });

    let mut screen = io::stdout();
    while !quit.load(Ordering::Relaxed) {
        ensure!(deadline.left().is_some(), "timed out");
        match guest.next_raw(Deadline::after(QUIT_POLL))? {
            Ok(bytes) => screen.write_all(&bytes).and_then(|()| screen.flush())?,
            Err(Event::TimedOut) => {}
            Err(end) => return finish(end),
        }
    }
    Ok(writeln!(screen)?)
}

fn finish(event: Event) -> Result<()> {
    match event {
        Event::Exited(Exit::Success) => Ok(()),
        Event::Exited(exit) => bail!("{exit}"),
        Event::TimedOut => bail!("timed out"),
        other => bail!("the guest sent {other:?} with no runner listening"),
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
        // Ctrl-C arrives as a key too, so that we leave by a path that restores the terminal.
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
