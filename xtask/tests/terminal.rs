//! `cargo xtask run` on a real terminal: keys go into a pty, and an emulator shows what comes out.

mod common;

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use common::{fails, succeeds, xtask};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, LocalModes, Winsize};
use serde_json::Value;
use tempfile::{NamedTempFile, TempDir};

const ROWS: u16 = 50;
const PROMPT: &str = "quarry> ";
const PATIENCE: Duration = Duration::from_secs(120);

/// Left to itself, an interactive `run` would compile a kernel of its own, for quick rebuilds.
static KERNEL: LazyLock<String> = LazyLock::new(|| {
    let build = "cargo build --release --package quarry-kernel --bin quarry --message-format=json";
    let executable =
        |line| serde_json::from_str::<Value>(line).ok()?["executable"].as_str().map(str::to_owned);
    succeeds(&mut xtask(build)).stdout.lines().rev().find_map(executable).unwrap()
});

struct Terminal {
    run: Child,
    keys: File,
    device: File,
    output: Receiver<Vec<u8>>,
    emulator: vt100::Parser,
    /// It holds the socket of QEMU's monitor.
    folder: TempDir,
}

impl Terminal {
    fn boot(columns: u16) -> Self {
        let mut run = xtask("run --cpus 2 --timeout 600 --cmdline no_background_reclaim");
        run.args(["--kernel", &KERNEL]);
        let mut terminal = Self::start(run, columns);
        terminal.wait_for("lists every command.");
        terminal.clear();
        terminal
    }

    fn start(mut run: Command, columns: u16) -> Self {
        let keys = File::from(pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap());
        pty::grantpt(&keys).and_then(|()| pty::unlockpt(&keys)).unwrap();
        let name = pty::ptsname(&keys, Vec::new()).unwrap();
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_NOCTTY);
        let device = options.open(OsStr::from_bytes(name.as_bytes())).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let socket = folder.path().join("monitor");
        let monitor = format!("-monitor 'unix:{},server=on,wait=off'", socket.display());
        run.args(["--qemu-args", &monitor]);
        let end = || device.try_clone().unwrap();
        let run = run.stdin(end()).stdout(end()).stderr(end()).spawn().unwrap();

        let (mut screen, (sender, output)) = (keys.try_clone().unwrap(), mpsc::channel());
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(len @ 1..) = screen.read(&mut bytes)
                && sender.send(bytes[..len].to_vec()).is_ok()
            {}
        });
        let emulator = vt100::Parser::new(ROWS, columns, 0);
        let mut terminal = Self { run, keys, device, output, emulator, folder };
        terminal.resize(columns);
        terminal
    }

    fn resize(&mut self, columns: u16) {
        let size = Winsize { ws_row: ROWS, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 };
        termios::tcsetwinsize(&self.keys, size).unwrap();
        self.emulator.screen_mut().set_size(ROWS, columns);
    }

    fn press(&mut self, keys: &str) -> &mut Self {
        self.keys.write_all(keys.as_bytes()).unwrap();
        self
    }

    fn order_qemu(&self, order: &str) {
        let mut monitor = UnixStream::connect(self.folder.path().join("monitor")).unwrap();
        writeln!(monitor, "{order}").unwrap();
        // The monitor shows its prompt once at first, and again when it has obeyed.
        let mut reply = Vec::new();
        while String::from_utf8_lossy(&reply).matches("(qemu)").count() < 2 {
            let mut byte = [0];
            monitor.read_exact(&mut byte).unwrap();
            reply.extend(byte);
        }
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, is_so: impl Fn(&vt100::Screen) -> bool) -> String {
        let deadline = Instant::now() + PATIENCE;
        while !is_so(self.emulator.screen()) {
            match self.output.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(bytes) => self.emulator.process(&bytes),
                Err(_) => panic!("{what:?} never came:\n{}", self.emulator.screen().contents()),
            }
        }
        self.emulator.screen().contents()
    }

    #[track_caller]
    fn wait_for(&mut self, text: &str) -> String {
        self.wait_until(text, |screen| screen.contents().contains(text))
    }

    /// Waits until the screen shows only the prompt and `line`, with the cursor at `cursor` in it.
    #[track_caller]
    fn shows(&mut self, line: &str, cursor: usize) {
        let text = format!("{PROMPT}{line}");
        self.wait_until(&format!("{text} with the cursor at {cursor}"), |screen| {
            let (columns, (row, column)) = (screen.size().1, screen.cursor_position());
            let rows = screen.rows(0, columns).map(|row| format!("{row:0$}", usize::from(columns)));
            String::from_iter(rows).trim_end() == text.trim_end()
                && usize::from(row * columns + column) == PROMPT.len() + cursor
        });
    }

    fn clear(&mut self) {
        self.wait_until("a prompt", |screen| screen.contents().trim_end().ends_with("quarry>"));
        self.press("clear\r").shows("", 0);
    }

    /// The lines of `meminfo` that a leak would change.
    fn memory_in_use(&mut self) -> Vec<String> {
        let screen = self.press("shrink; audit; meminfo\r").wait_for("Shootdowns");
        self.clear();
        let names = ["  InUse", "  InBlocks", "LargeHeap", "Pages", "Arenas", "VmallocUsed"];
        let lines = screen.lines().filter(|line| names.iter().any(|name| line.starts_with(name)));
        let lines = Vec::from_iter(lines.map(str::to_owned));
        assert!(screen.contains("audit: ok") && lines.len() == names.len(), "{screen}");
        lines
    }

    fn ends_tidily(mut self) {
        assert!(self.run.wait().unwrap().success());
        let modes = termios::tcgetattr(&self.device).unwrap().local_modes;
        assert!(modes.contains(LocalModes::ECHO | LocalModes::ICANON | LocalModes::ISIG));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // These fail only if it has ended already.
        let _ = self.run.kill();
        let _ = self.run.wait();
    }
}

#[test]
fn a_wrapped_line_edits_like_a_short_one() {
    let mut terminal = Terminal::boot(31);
    let seed = std::env::var("QUARRY_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("QUARRY_SEED={seed}");
    let mut rng = fastrand::Rng::with_seed(seed);
    for columns in [31, 20, 97] {
        terminal.resize(columns);
        terminal.press("\x03").wait_for("^C");
        terminal.clear();
        let (mut line, mut at) = (String::new(), 0_usize);
        for _ in 0..60 {
            // Half of the runs end exactly at the edge of the screen.
            let to_edge = usize::from(columns) - (PROMPT.len() + line.len()) % usize::from(columns);
            let count = if rng.bool() { to_edge } else { rng.usize(1..40) };
            let (back, on) = (at.saturating_sub(count), line.len().min(at + count));
            let (keys, cut, text, cursor) = match rng.u8(..10) {
                0..4 if line.len() + count <= 256 => {
                    let text = String::from_iter((0..count).map(|_| rng.alphanumeric()));
                    (text.clone(), at..at, text, at + count)
                }
                0..5 => ("\x7f".repeat(count), back..at, String::new(), back),
                5 => ("\x1b[3~".repeat(count), at..on, String::new(), at),
                6 => ("\x1b[D".repeat(count), at..at, String::new(), back),
                7 => ("\x1b[C".repeat(count), at..at, String::new(), on),
                8 => ("\x1b[H".into(), at..at, String::new(), 0),
                _ => ("\x1b[F".into(), at..at, String::new(), line.len()),
            };
            line.replace_range(cut, &text);
            at = cursor;
            terminal.press(&keys).shows(&line, at);
        }
        terminal.press("\x0c").shows(&line, at);
    }
    terminal.press("\x03clear\rslab\t").wait_for("quarry> slab\nslabinfo  slabtop\nquarry> slab");
    terminal.press("\x03exit\r");
    terminal.ends_tidily();
}

#[test]
fn ctrl_c_cancels_a_command_and_leaks_nothing() {
    let mut terminal = Terminal::boot(200);
    terminal.press("stress 2000\r").wait_for("all contents intact");
    terminal.clear();
    let before = terminal.memory_in_use();
    for (options, is_keyboard) in [("", false), ("--exhaust 1000000", false), ("", true)] {
        terminal.press(&format!("stress 1T {options}; poweroff\r")).wait_for("stress: seed");
        thread::sleep(Duration::from_millis(200));
        if is_keyboard {
            terminal.order_qemu("sendkey ctrl-c");
        } else {
            terminal.press("poweroff\r\x03");
        }
        terminal.wait_for("stress: cancelled\nquarry> ");
        terminal.clear();
        assert_eq!(terminal.memory_in_use(), before);
    }

    terminal.order_qemu("stop");
    terminal.press("\x03").wait_for("Ctrl-] ends it");
    terminal.press("\x1d");
    terminal.ends_tidily();
}

#[test]
fn a_script_cannot_hold_keys() {
    fails(xtask("run --exec").arg("stress\x03")).has(&["control character"]);
}

/// A disk whose boot sector prints `greeting`, and then echoes its input up to a `q`.
fn echoing_kernel(greeting: &str) -> NamedTempFile {
    let mut disk = [
        // cli; cld; ds = 0; si = the greeting; cx = its length; dx = the serial port; rep outsb
        &[0xfa, 0xfc, 0x31, 0xc0, 0x8e, 0xd8, 0xbe, 0x40, 0x7c, 0xb9, greeting.len() as u8, 0][..],
        &[0xba, 0xf8, 0x03, 0xf3, 0x6e],
        // Wait for a byte, read it and print it, until it is a `q`.
        &[0xb2, 0xfd, 0xec, 0xa8, 0x01, 0x74, 0xf9, 0xb2, 0xf8, 0xec, 0xee, 0x3c, b'q', 0x75, 0xf1],
        // Write 0x10 to the exit device, and halt.
        &[0xb0, 0x10, 0xe6, 0xf4, 0xf4, 0xeb, 0xfd],
    ]
    .concat();
    disk.resize(0x40, 0);
    disk.extend(greeting.bytes());
    disk.resize(510, 0);
    disk.extend([0x55, 0xaa]);
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, disk).unwrap();
    file
}

#[test]
fn any_kernel_shows_its_first_prompt_and_gets_keys() {
    let (disk, mut run) = (echoing_kernel("login: "), xtask("run --timeout 120 --image"));
    run.arg(disk.path());
    let mut terminal = Terminal::start(run, 80);
    terminal.wait_for("login:");
    terminal.press("root").wait_for("login: root");
    terminal.press("q");
    terminal.ends_tidily();
}

#[test]
fn piped_input_reaches_any_kernel_whole() {
    // Far more than a serial port holds.
    let text = String::from_iter((0..300).map(|number| format!("line {number}\n"))) + "q";
    let (disk, input) = (echoing_kernel("ready\n"), NamedTempFile::new().unwrap());
    std::fs::write(&input, &text).unwrap();
    let mut run = xtask("run --timeout 120 --image");
    run.arg(disk.path()).stdin(input.reopen().unwrap());
    assert_eq!(succeeds(&mut run).stdout, format!("ready\n{text}\n"));
}

#[test]
fn a_named_kernel_with_a_shell_is_still_asked_one_command_at_a_time() {
    let input = NamedTempFile::new().unwrap();
    std::fs::write(&input, "nonsense\ncmdline\n").unwrap();
    let mut run = xtask("run --cpus 1 --timeout 120 --kernel");
    fails(run.arg(&*KERNEL).stdin(input.reopen().unwrap()))
        .has(&["quarry> cmdline", "error: failed: nonsense"]);
}
