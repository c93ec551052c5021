//! Deciding whether a guest passed. `docs/runner.md` has [`judge`] as a table, row for row.
//!
//! A run is judged in steps: a boot, a test case, a shell command, or what follows the last case.
//! The run passes if none of its steps fails.

use std::fmt;
use std::time::Duration;

use super::Exit;

/// The verdict on one step.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Passed,
    /// With the reason.
    Skipped(String),
    /// With the reason.
    Failed(String),
    /// The kernel announced the case, and ended before its turn. An earlier step has failed.
    NeverReached,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Passed => write!(f, "ok"),
            Self::Skipped(reason) if reason.is_empty() => write!(f, "ignored"),
            Self::Skipped(reason) => write!(f, "ignored, {reason}"),
            Self::Failed(_) => write!(f, "FAILED"),
            Self::NeverReached => write!(f, "never reached"),
        }
    }
}

/// What the guest printed during a step that bears on its verdict.
#[derive(Default)]
pub struct Evidence {
    /// The result that the guest itself gave.
    pub result: Option<Outcome>,
    /// How the results differ from those that the guest announced or began.
    pub broken_plan: Option<String>,
    pub panic: Option<Panic>,
    /// How many `memory bug:` reports there were, and how many the guest claimed as deliberate.
    pub memory_bugs: usize,
    pub claimed_bugs: usize,
}

/// The latest panic report.
pub struct Panic {
    pub first_line: String,
    /// The report, without the panic's place in the source.
    pub message: String,
}

/// How a step ended.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum End {
    /// The guest went on to its next case, or asked for its next order.
    #[default]
    Continued,
    /// The guest sent the control line `panic`.
    Panicked,
    TimedOut(Duration),
    /// The guest can never go on, so the runner did not wait for the time limit.
    Stuck,
    Exited(Exit),
    /// The runner could not follow the guest any further, for this reason.
    Abandoned(String),
}

impl End {
    /// The reason that a step which ends like this fails, if the end alone decides that.
    pub(super) fn failure(&self) -> Option<String> {
        match judge(&Evidence::default(), self, Expected::Boot) {
            Outcome::Failed(reason) => Some(reason),
            _ => None,
        }
    }
}

/// What a step has to do to pass.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expected<'a> {
    /// A boot asks for an order or ends the run, and needs no result.
    Boot,
    /// A test case gives a result.
    Result,
    /// A test case panics, with this text in the message.
    Panic(&'a str),
    /// A shell command gives a result or ends the run.
    ResultOrExit,
    /// The order `exit` ends the run.
    Exit,
}

/// The verdict on a step. The first row that applies decides.
pub fn judge(evidence: &Evidence, end: &End, expected: Expected) -> Outcome {
    let Evidence { result, broken_plan, panic, memory_bugs, claimed_bugs } = evidence;
    let message = panic.as_ref().map_or("", |panic| &panic.message);
    let has_exited = matches!(end, End::Exited(_));
    let panic_claims_bugs = *end == End::Panicked && message.contains("memory bug:");

    let reason = match (end, expected, result) {
        // 1. The time limit passed, the guest can never go on, or its output could not be followed.
        (End::Stuck, ..) => "the guest can never go on".to_owned(),
        (End::TimedOut(time), ..) => format!("timed out after {time:.0?}"),
        (End::Abandoned(reason), ..) => reason.clone(),
        // 2. The run ended with neither the success status nor a power-off.
        (End::Exited(exit), ..) if !matches!(exit, Exit::SuccessStatus | Exit::PowerOff) => {
            exit.to_string()
        }
        // 3. The guest powered off after a panic message.
        (End::Exited(Exit::PowerOff), ..) if let Some(panic) = panic => {
            format!("the guest powered off after a panic: {}", panic.first_line)
        }
        // 4. The guest announced a panic that was not the expected one.
        (End::Panicked, Expected::Panic(text), None) if !message.contains(text) => {
            format!("panicked, but without `{text}`")
        }
        (End::Panicked, ..) if result.is_some() || !matches!(expected, Expected::Panic(_)) => {
            "panicked".to_owned()
        }
        // 5. The guest reported a failure.
        (.., Some(Outcome::Failed(reason))) => reason.clone(),
        // 6. A report of a memory bug was not claimed.
        _ if memory_bugs > claimed_bugs && !panic_claims_bugs => {
            "an allocator reported a memory bug".to_owned()
        }
        // 7. The results do not match the plan.
        _ if let Some(reason) = broken_plan => reason.clone(),
        // 8. The step did not do what it had to.
        (_, Expected::Result | Expected::Panic(_), _) if has_exited => EXITED_EARLY.to_owned(),
        (End::Continued, Expected::Exit, _) => "the guest did not exit".to_owned(),
        (End::Continued, Expected::Panic(_), Some(Outcome::Passed)) => "did not panic".to_owned(),
        (End::Continued, _, None) if expected != Expected::Boot => NO_RESULT.to_owned(),
        // 9. The guest skipped the case.
        (.., Some(Outcome::Skipped(reason))) => return Outcome::Skipped(reason.clone()),
        // 10. There is evidence of success, and none of failure.
        _ => return Outcome::Passed,
    };
    Outcome::Failed(reason)
}

pub(super) const EXITED_EARLY: &str = "the guest exited early";
pub(super) const NO_RESULT: &str = "the guest gave no result";

#[cfg(test)]
mod tests {
    use super::*;

    const ENDS: [End; 3] =
        [End::Continued, End::Exited(Exit::SuccessStatus), End::Exited(Exit::PowerOff)];
    const STEPS: [Expected; 5] = [
        Expected::Boot,
        Expected::Result,
        Expected::Panic("too large"),
        Expected::ResultOrExit,
        Expected::Exit,
    ];

    fn passed() -> Evidence {
        Evidence { result: Some(Outcome::Passed), ..Evidence::default() }
    }

    fn panicked(message: &str) -> Evidence {
        let panic = Panic { first_line: "panicked at a.rs:1".into(), message: message.into() };
        Evidence { panic: Some(panic), ..Evidence::default() }
    }

    fn fails(evidence: &Evidence, end: &End, expected: Expected) -> bool {
        matches!(judge(evidence, end, expected), Outcome::Failed(_))
    }

    #[test]
    fn no_result_makes_up_for_a_bad_end() {
        let exits = [Exit::Status(35), Exit::Failure, Exit::TripleFault, Exit::Reset];
        let exits = exits.into_iter().chain([Exit::Host("quit".into()), Exit::Qemu("bad".into())]);
        let others = [End::Panicked, End::TimedOut(Duration::ZERO), End::Abandoned("bad".into())];
        for end in exits.map(End::Exited).chain(others).chain([End::Stuck]) {
            assert!(STEPS.iter().all(|&step| fails(&passed(), &end, step)), "{end:?}");
        }
    }

    #[test]
    fn no_end_makes_up_for_evidence_of_failure() {
        for evidence in [
            Evidence { result: Some(Outcome::Failed("failed".into())), ..passed() },
            Evidence { broken_plan: Some("no plan".into()), ..passed() },
            Evidence { memory_bugs: 1, ..passed() },
        ] {
            for end in &ENDS {
                assert!(STEPS.iter().all(|&step| fails(&evidence, end, step)), "{end:?}");
            }
        }
    }

    #[test]
    fn each_step_needs_its_own_evidence_of_success() {
        let table = |evidence: &Evidence| {
            STEPS.map(|step| ENDS.each_ref().map(|end| u8::from(!fails(evidence, end, step))))
        };
        let silent = Evidence::default();
        assert_eq!(table(&silent), [[1, 1, 1], [0, 0, 0], [0, 0, 0], [0, 1, 1], [0, 1, 1]]);
        assert_eq!(table(&passed()), [[1, 1, 1], [1, 0, 0], [0, 0, 0], [1, 1, 1], [0, 1, 1]]);
        assert_eq!(table(&panicked("")), [[1, 1, 0], [0, 0, 0], [0, 0, 0], [0, 1, 0], [0, 1, 0]]);
    }

    #[test]
    fn an_expected_panic_must_be_a_panic_and_say_the_right_thing() {
        let expected = Expected::Panic("double free");
        assert!(!fails(&panicked("a double free"), &End::Panicked, expected));
        assert!(fails(&panicked("out of memory"), &End::Panicked, expected));
        assert!(fails(&panicked("double free"), &End::Exited(Exit::SuccessStatus), expected));
        let after_a_result = Evidence { result: Some(Outcome::Passed), ..panicked("double free") };
        assert!(fails(&after_a_result, &End::Panicked, expected));
        let after_a_bug = Evidence { memory_bugs: 1, ..panicked("double free") };
        assert!(fails(&after_a_bug, &End::Panicked, expected));
        let quoting = Evidence { memory_bugs: 1, ..panicked("memory bug: double free") };
        assert!(!fails(&quoting, &End::Panicked, expected));
    }
}
