//! Telling from QEMU's exit how its guest ended.

use std::fmt;
use std::process::ExitStatus;

/// The PC's exit device turns a value into the status `value << 1 | 1`. These are 0x10 and 0x11.
const SUCCESS: i32 = 33;
const FAILURE: i32 = 35;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// It gave the status that means success, or turned the machine off.
    Success,
    Failure,
    /// It made QEMU exit with some other status.
    Status(i32),
    /// The machine reset, which is what a triple fault does.
    Reset,
    /// QEMU itself failed, or was killed.
    Qemu(String),
}

impl Exit {
    /// `reason` is the monitor's, and `success` the status that the user says means success.
    pub(super) fn new(
        status: ExitStatus,
        reason: Option<&str>,
        stderr: &str,
        success: Option<u8>,
    ) -> Self {
        let complaints =
            Vec::from_iter(stderr.lines().filter(|line| !line.contains("warning:"))).join("\n");
        match (status.code(), reason, success) {
            // QEMU exits with 0 after each of these, as it does after a power-off.
            (_, Some("guest-reset"), _) => Self::Reset,
            (_, Some("guest-panic"), _) => Self::Failure,
            (_, Some("host-signal" | "host-error"), _) | (None, ..) => {
                Self::Qemu(if complaints.is_empty() { status.to_string() } else { complaints })
            }
            // QEMU's own errors give 1, and the dynamic loader's 127.
            (Some(1 | 127), ..) if !complaints.is_empty() => Self::Qemu(complaints),
            (Some(code), _, Some(success)) if code == i32::from(success) => Self::Success,
            (Some(0 | SUCCESS), _, None) => Self::Success,
            (Some(FAILURE), ..) => Self::Failure,
            (Some(code), ..) => Self::Status(code),
        }
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Success => write!(f, "the guest exited early"),
            Self::Failure => write!(f, "the guest exited with failure"),
            Self::Status(code) => {
                write!(
                    f,
                    "the guest exited with status {code}, which is not the --success-exit-code"
                )
            }
            Self::Reset => write!(f, "the guest reset (triple fault)"),
            Self::Qemu(complaint) => write!(f, "QEMU failed: {complaint}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn each_ending_is_told_apart() {
        let qemu = |complaint: &str| Exit::Qemu(complaint.to_owned());
        for (code, reason, stderr, success, exit) in [
            (33, None, "qemu: warning: old CPU\n", None, Exit::Success),
            (35, None, "", None, Exit::Failure),
            (1, None, "", None, Exit::Status(1)),
            (1, None, "", Some(1), Exit::Success),
            (33, None, "", Some(1), Exit::Status(33)),
            (0, Some("guest-shutdown"), "", None, Exit::Success),
            (0, Some("guest-shutdown"), "", Some(33), Exit::Status(0)),
            (0, Some("guest-reset"), "", Some(0), Exit::Reset),
            (1, None, "no such device\n", Some(1), qemu("no such device")),
            (0, Some("host-signal"), "terminating\n", None, qemu("terminating")),
        ] {
            assert_eq!(Exit::new(ExitStatus::from_raw(code << 8), reason, stderr, success), exit);
        }
        assert!(matches!(Exit::new(ExitStatus::from_raw(9), None, "", None), Exit::Qemu(_)));
    }
}
