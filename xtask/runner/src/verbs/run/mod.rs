//! `run`: boot a kernel and talk to its shell.

mod input;
mod terminal;

use std::env;
use std::io::{self, IsTerminal, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;

use super::test::coverage;
use crate::base::{file, status, text};
use crate::guest::{Guest, GuestArgs, Launch, Machine, Reply, Shell, split_commands};
use crate::kernel::{Boot, Kernel, KernelArgs};
use input::Pipe;

const FIRST_VNC_PORT: u16 = 5900;

/// Boot the kernel and give a shell. With no terminal, read commands from stdin.
#[derive(clap::Args)]
pub struct Args {
    /// Run these commands, separated by semicolons, and succeed only if they all do
    #[arg(long, value_name = "COMMANDS")]
    exec: Option<String>,
    /// Show the guest's screen: in a window, or over VNC where there is no desktop
    #[arg(long)]
    display: bool,
    /// Save the guest's screen after the last command, as PNG or PPM
    #[arg(long, value_name = "FILE", requires = "exec")]
    screenshot: Option<PathBuf>,
    #[command(flatten)]
    coverage: coverage::Args,
    #[command(flatten)]
    pub guest: GuestArgs,
    #[command(flatten)]
    pub kernel: KernelArgs,
}

impl Args {
    /// Whether a person will type at the guest.
    pub fn is_interactive(&self) -> bool {
        self.exec.is_none() && io::stdin().is_terminal()
    }
}

/// What the caller knows about the shell of a kernel that speaks the runner protocol.
pub struct KnownShell {
    /// Tells a person how to leave.
    pub keys: &'static str,
    /// Runs before the commands on stdin.
    pub first_command: &'static str,
    /// Runs after all other commands, and turns the machine off.
    pub last_command: &'static str,
}

/// Boots the result of `kernel`, which is called once the options have been checked.
pub fn command(
    args: &Args,
    known: Option<&KnownShell>,
    kernel: impl FnOnce() -> Result<Kernel>,
) -> Result<()> {
    args.coverage.collect(&args.guest, &args.kernel, io::stderr(), || boot(args, known, kernel))
}

fn boot(
    args: &Args,
    known: Option<&KnownShell>,
    kernel: impl FnOnce() -> Result<Kernel>,
) -> Result<()> {
    let commands = args.exec.as_deref().map(split_commands).transpose()?;
    let (interactive, kernel) = (args.is_interactive(), kernel()?);

    let machine = args.guest.apply(Machine::usual_for(&kernel));
    let machine = if interactive { machine } else { Shell::machine(machine) };
    let mut launch = Launch::new(&kernel, &machine)?;
    if args.display {
        show_screen(&mut launch)?;
    } else if matches!(kernel.boot, Boot::Image(_)) {
        status("Note", "this is the serial port; --display shows the screen");
    }
    launch.has_viewer = args.display || args.screenshot.is_some();
    launch.has_typist = interactive;
    launch.stays_open = args.display || machine.has_own_display();
    if interactive {
        let keys = known.map_or("Ctrl-] quits", |shell| shell.keys);
        status("Booting", format_args!("{machine}; {keys}"));
        return terminal::attach(launch.start()?, &args.guest, machine.firmware);
    }

    status("Booting", &machine);
    if args.screenshot.as_deref().is_some_and(is_png) {
        launch.qemu.require((7, 1), "a screenshot that is not a .ppm file")?;
    }
    let shell = Shell::new(launch.start()?, &args.guest);
    let mut session = Session { shell, failed: Vec::new(), powered_off: false };
    match commands {
        Some(commands) => {
            session.boot(io::stderr(), |_| ())?;
            for command in &commands {
                status("Running", command);
                session.run(command)?;
            }
        }
        None if let Some(shell) = known => {
            session.boot(io::stdout(), |_| ())?;
            session.run(shell.first_command)?;
            session.run_stdin()?;
        }
        None => {
            let pipe = Pipe::start(session.shell.guest().input()?, &kernel, machine.firmware);
            // Only a kernel that speaks the protocol ends its boot by asking for a line.
            loop {
                session.boot(io::stdout(), |line| pipe.see(line))?;
                if pipe.cancel() || session.powered_off {
                    break;
                }
            }
            session.run_stdin()?;
        }
    }
    if let Some(file) = &args.screenshot {
        save_screen(session.shell.guest(), file)?;
    }
    if let Some(shell) = known.filter(|_| !session.powered_off) {
        session.run(shell.last_command)?;
    }
    ensure!(session.failed.is_empty(), "failed: {}", session.failed.join("; "));
    Ok(())
}

/// A shell fed from a script. A command that fails does not stop those after it.
struct Session {
    shell: Shell,
    failed: Vec<String>,
    powered_off: bool,
}

impl Session {
    fn boot(&mut self, mut log: impl Write, see: impl Fn(&str)) -> Result<()> {
        let show = |line: &str| {
            see(line);
            writeln!(log, "{line}")
        };
        let reply = self.shell.wait(show).context("the boot failed")?;
        self.powered_off = reply == Reply::PoweredOff;
        Ok(())
    }

    fn run(&mut self, command: &str) -> Result<()> {
        ensure!(!self.powered_off, "the guest powered off before `{command}`");
        let reply = self.shell.run(command, |line| writeln!(io::stdout(), "{line}"));
        match reply.with_context(|| format!("`{command}` did not finish"))? {
            Reply::Ok => {}
            Reply::Failed => self.failed.push(command.to_owned()),
            Reply::PoweredOff => self.powered_off = true,
        }
        Ok(())
    }

    /// Shows each command after a prompt, so that the output reads like a session.
    fn run_stdin(&mut self) -> Result<()> {
        if self.powered_off {
            return Ok(());
        }
        for line in text::Lines::new(io::stdin().lock()) {
            for command in split_commands(&line?)? {
                writeln!(io::stdout(), "quarry> {command}")?;
                self.run(&command)?;
                if self.powered_off {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

fn show_screen(launch: &mut Launch) -> Result<()> {
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    if cfg!(target_os = "macos") || is_set("DISPLAY") || is_set("WAYLAND_DISPLAY") {
        match launch.qemu.with_window() {
            Ok((qemu, display)) => {
                (launch.qemu, launch.display) = (qemu, display.to_owned());
                return Ok(());
            }
            Err(error) => status("Warning", format_args!("no window: {error:#}")),
        }
    }
    let is_free =
        |screen: &u16| TcpListener::bind((Ipv4Addr::LOCALHOST, FIRST_VNC_PORT + screen)).is_ok();
    let Some(screen) = (0..100).find(is_free) else { bail!("no VNC port is free") };
    status("Showing", format_args!("the screen at vnc://127.0.0.1:{}", FIRST_VNC_PORT + screen));
    launch.display = format!("vnc=127.0.0.1:{screen}");
    Ok(())
}

fn is_png(screenshot: &Path) -> bool {
    screenshot.extension().is_none_or(|ending| ending != "ppm")
}

fn save_screen(guest: &Guest, picture: &Path) -> Result<()> {
    file::write_with(picture, |new| {
        let mut request = json!({ "filename": path::absolute(new)?.display().to_string() });
        // A QEMU that knows only PPM refuses to be told so.
        if is_png(picture) {
            request["format"] = "png".into();
        }
        guest.monitor.execute("screendump", request).map(drop)
    })?;
    status("Saved", picture.display());
    Ok(())
}
