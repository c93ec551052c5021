//! Working out how and by whom a guest was ended.
//!
//! QEMU's exit status cannot tell. It is 0 after a power-off, a reset, the monitor's `quit` and a
//! bare failure code on RISC-V, and newer versions let the guest run on and replace it. So the
//! status is consulted last, after the guest's first request to stop and the monitor's events.

use std::fmt;
use std::process::ExitStatus;

use super::{Accel, Machine};
use crate::setup::Arch;

/// The status that a write of 0x10 to a PC's exit port stands for.
const PC_SUCCESS: i32 = 33;

/// How a run of QEMU ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The guest gave the status that means success.
    SuccessStatus,
    /// The guest turned the machine off, or gave status 0.
    PowerOff,
    /// The guest gave some other status.
    Status(i32),
    /// The guest told a device that it had failed, and gave no status.
    Failure,
    TripleFault,
    /// The guest asked for a reset.
    Reboot,
    /// The machine reset, and QEMU does not say why.
    Reset,
    /// Something on the host, which this names, ended the guest.
    Host(String),
    /// QEMU itself failed, with this message.
    Qemu(String),
}

/// The first request to stop the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Request {
    /// A write of this value to a PC's exit port.
    ExitPort(u8),
    /// A write of `code << 16 | 0x3333` to RISC-V's test device.
    FailureCode(u16),
    /// A write of 0x5555 to RISC-V's test device.
    PassCode,
    /// A power-off by any other device.
    Shutdown,
    TripleFault,
    /// A write to a device that resets the machine.
    Reboot,
    /// gdb's `kill`.
    DebuggerKill,
}

/// What the monitor announced.
#[derive(Clone, Debug, Default)]
pub(super) struct Announced {
    /// Whether the guest ever ran.
    pub has_started: bool,
    /// Why the machine first stopped: QMP's `ShutdownCause`, or `watchdog`.
    pub cause: Option<String>,
}

/// All that is known about a QEMU that has exited.
pub(super) struct Observed {
    pub request: Option<Request>,
    pub announced: Announced,
    pub status: ExitStatus,
    /// The last of QEMU's error messages.
    pub errors: String,
}

impl Exit {
    /// What [`Exit::Host`] holds when the user has closed QEMU's window.
    pub const CLOSED_WINDOW: &str = "closing QEMU's window";

    pub(super) fn new(observed: Observed, machine: &Machine) -> Self {
        let Observed { request, announced, status, errors } = observed;
        let is_pc = machine.board.arch() == Arch::X86_64;
        let of_status = |code: i32| match machine.success_status.map(i32::from) {
            None | Some(0) if code == 0 => Self::PowerOff,
            None if is_pc && code == PC_SUCCESS => Self::SuccessStatus,
            Some(success) if code == success => Self::SuccessStatus,
            _ => Self::Status(code),
        };
        let host = |what: &str| Self::Host(what.to_owned());
        let qemu =
            || Self::Qemu(if errors.is_empty() { status.to_string() } else { errors.clone() });
        match (request, announced.cause.as_deref(), status.code()) {
            (_, Some("watchdog"), _) => host("its watchdog"),
            (Some(Request::DebuggerKill), ..) => host("the debugger"),
            (Some(Request::ExitPort(value)), ..) => of_status((value << 1 | 1).into()),
            (Some(Request::FailureCode(0)), ..) => Self::Failure,
            (Some(Request::FailureCode(code)), ..) => of_status(code.into()),
            (Some(Request::PassCode), ..) => of_status(0),
            (Some(Request::TripleFault), ..) => Self::TripleFault,
            (Some(Request::Reboot), ..) => Self::Reboot,
            (Some(Request::Shutdown), ..) if is_pc => of_status(0),
            (Some(Request::Shutdown), _, Some(code)) => of_status(code),
            (_, Some("guest-shutdown"), Some(code)) => of_status(code),
            (_, Some("guest-panic"), _) => Self::Failure,
            // Under KVM a triple fault happens outside QEMU, which then cannot log it.
            (_, Some("guest-reset"), _) if machine.accel == Accel::Kvm => Self::Reset,
            (_, Some("guest-reset"), _) => Self::Reboot,
            (_, Some("host-qmp-quit"), _) => host("the monitor's `quit`"),
            (_, Some("host-qmp-system-reset"), _) => host("the monitor's `system_reset`"),
            (_, Some("host-signal"), _) => host("a signal to QEMU"),
            (_, Some("host-ui"), _) => host(Self::CLOSED_WINDOW),
            (_, Some(_), _) | (.., None) => qemu(),
            // QEMU's own errors give 1, and the dynamic loader's 127.
            (.., Some(0 | 1 | 127)) if !announced.has_started => qemu(),
            // Only by semihosting can a guest exit with 0 and leave no other sign.
            (.., Some(0)) if is_pc => qemu(),
            (.., Some(code)) => of_status(code),
        }
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SuccessStatus => write!(f, "the guest exited with success"),
            Self::PowerOff => write!(f, "the guest powered off"),
            Self::Status(code) => {
                write!(
                    f,
                    "the guest exited with status {code}, which is not the --success-exit-code"
                )
            }
            Self::Failure => write!(f, "the guest exited with failure"),
            Self::TripleFault => write!(f, "the guest reset (triple fault)"),
            Self::Reboot => write!(f, "the guest reset (it asked for a reboot)"),
            Self::Reset => write!(f, "the guest reset"),
            Self::Host(what) => write!(f, "the guest was ended by {what}"),
            Self::Qemu(message) => write!(f, "QEMU failed: {message}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::super::Board;
    use super::Request::*;
    use super::*;

    #[test]
    fn each_ending_is_told_apart() {
        let (pc, riscv) = (Board::Pc, Board::Virt(Arch::Riscv64));
        let arm = Board::Virt(Arch::Aarch64);
        let qemu = Exit::Qemu("last words".into());
        let host = |what: &str| Exit::Host(what.into());
        for (board, success_status, request, cause, code, exit) in [
            (pc, None, Some(ExitPort(0x10)), "host-qmp-quit", 35, Exit::SuccessStatus),
            (pc, None, Some(ExitPort(0x11)), "guest-shutdown", 33, Exit::Status(35)),
            (pc, Some(1), Some(ExitPort(0)), "", 1, Exit::SuccessStatus),
            (pc, Some(1), Some(ExitPort(0x10)), "", 33, Exit::Status(33)),
            (pc, Some(1), None, "", 1, Exit::SuccessStatus),
            (pc, None, Some(Shutdown), "", 35, Exit::PowerOff),
            (pc, None, None, "", 0, qemu.clone()),
            (pc, None, Some(Shutdown), "guest-reset", 0, Exit::PowerOff),
            (pc, Some(33), None, "guest-shutdown", 0, Exit::Status(0)),
            (pc, Some(0), None, "guest-reset", 0, Exit::Reboot),
            (pc, None, Some(TripleFault), "guest-reset", 0, Exit::TripleFault),
            (pc, None, None, "guest-panic", 0, Exit::Failure),
            (pc, None, None, "host-signal", 0, host("a signal to QEMU")),
            (pc, None, Some(Shutdown), "watchdog", 0, host("its watchdog")),
            (arm, None, Some(DebuggerKill), "guest-shutdown", 0, host("the debugger")),
            (arm, None, None, "", 0, Exit::PowerOff),
            (arm, None, None, "", 33, Exit::Status(33)),
            (arm, Some(1), None, "", 1, Exit::SuccessStatus),
            (riscv, None, Some(FailureCode(33)), "", 33, Exit::Status(33)),
            (riscv, None, Some(FailureCode(256)), "", 0, Exit::Status(256)),
            (riscv, Some(0), Some(FailureCode(0)), "", 0, Exit::Failure),
            (riscv, Some(5), Some(FailureCode(5)), "guest-panic", 5, Exit::SuccessStatus),
            (riscv, None, Some(PassCode), "guest-panic", 1, Exit::PowerOff),
        ] {
            let cause = Some(cause.to_owned()).filter(|cause| !cause.is_empty());
            let announced = Announced { has_started: true, cause };
            let status = ExitStatus::from_raw(code << 8);
            let observed = Observed { request, announced, status, errors: "last words".into() };
            let machine = Machine { board, success_status, ..Machine::default() };
            assert_eq!(Exit::new(observed, &machine), exit, "{board:?}, {request:?}, {code}");
        }
    }

    #[test]
    fn a_qemu_that_was_killed_or_never_started_its_guest_has_failed() {
        let board = Board::Virt(Arch::Aarch64);
        let machine = Machine { board, success_status: Some(1), ..Machine::default() };
        for status in [9, 1 << 8, 0].map(ExitStatus::from_raw) {
            let (announced, errors) = Default::default();
            let observed = Observed { request: None, announced, status, errors };
            assert_eq!(Exit::new(observed, &machine), Exit::Qemu(status.to_string()));
        }
    }
}
