//! Running a kernel's test cases.
//!
//! A boot costs seconds and a case milliseconds, so one boot runs case after case, each when
//! we name it. We therefore always know which case a panic, hang or reset belongs to. It
//! costs that case and that boot; the rest run after a new one.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::report::{CaseResult, Log, Outcome, Suite};
use super::selection::Selection;
use super::unchanged::Follower;
use crate::base::status;
use crate::guest::{Case, Control, Deadline, Event, Exit, Guest, Launch, Machine};
use crate::kernel::Kernel;
use crate::kernel::checkout::Profile;
use crate::setup::Firmware;

/// For a case that names no limit of its own.
const CASE_LIMIT: Duration = Duration::from_secs(60);
const BOOT_LIMIT: Duration = Duration::from_secs(120);
/// A short `--timeout` is meant for the cases, and should not stop a boot that is known to work.
const LEAST_BOOT_LIMIT: Duration = Duration::from_secs(20);

/// What the firmware and the loader are allowed on top of the limit, before a kernel's first words.
const BIOS_TIME: Duration = Duration::from_secs(3);
const UEFI_TIME: Duration = Duration::from_secs(15);

/// Which of the selected cases a shape runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scope {
    All,
    /// Those that need no reboot, where booting is slow.
    OneBoot,
    Named(&'static str),
}

impl Scope {
    pub fn includes(self, case: &Case) -> bool {
        match self {
            Self::All => true,
            Self::OneBoot => !case.alone && case.should_panic.is_none(),
            Self::Named(part) => case.name.contains(part),
        }
    }
}

/// One kernel's cases on one machine.
#[derive(Clone)]
pub struct QemuSuite {
    pub kernel: Kernel,
    /// Whether it is the checkout's.
    pub is_own: bool,
    pub profile: Profile,
    pub machine: Machine,
    pub selection: Selection,
    pub scope: Scope,
    /// The user's limit for each case.
    pub timeout: Option<Duration>,
}

/// What a guest said up to the moment that it wanted input, or died.
#[derive(Default)]
struct Turn {
    log: Log,
    cases: Vec<Case>,
    verdict: Option<Outcome>,
    /// Set if the guest will say no more.
    death: Option<Death>,
}

enum Death {
    Panic,
    CleanExit,
    Other(String),
}

impl Death {
    fn reason(&self) -> String {
        match self {
            Self::Panic => "panicked".to_owned(),
            Self::CleanExit => Exit::Success.to_string(),
            Self::Other(reason) => reason.clone(),
        }
    }
}

impl QemuSuite {
    pub fn run(&self) -> Result<Suite> {
        let started = Instant::now();
        let mut suite = Suite { name: self.name(), ..Suite::default() };
        status("Testing", &suite.name);
        let mut follower = Follower::new(&self.selection);
        let (guest, boot) = self.boot(Some(&mut follower))?;
        let mut cases = boot.cases.clone();
        cases.retain(|case| self.selection.includes(&case.name) && self.scope.includes(case));
        let mut filtered_out = boot.cases.len() - cases.len();

        if let Some(death) = &boot.death {
            let is_clean = matches!(death, Death::CleanExit) && boot.cases.is_empty();
            (suite.cases, filtered_out) =
                follower.finish((!is_clean).then(|| death.reason()).as_deref())?;
        } else if self.selection.list {
            for case in &cases {
                writeln!(io::stdout(), "{}: test", case.name)?;
            }
            return Ok(suite);
        } else {
            // Those that end a boot go last, which saves one.
            cases.sort_by_key(|case| (case.alone, case.should_panic.is_some()));
            suite.cases = self.run_cases(&cases, guest, boot)?;
        }
        suite.time = started.elapsed();
        suite.print_ending(filtered_out)?;
        Ok(suite)
    }

    fn run_cases(
        &self,
        cases: &[Case],
        mut guest: Guest,
        mut boot: Turn,
    ) -> Result<Vec<CaseResult>> {
        let mut out = io::stdout();
        writeln!(out, "\nrunning {} test{}", cases.len(), if cases.len() == 1 { "" } else { "s" })?;
        let mut results = Vec::new();
        let mut spent = false;
        for (index, case) in cases.iter().enumerate() {
            let note = if case.should_panic.is_some() { " - should panic" } else { "" };
            write!(out, "test {}{note} ... ", case.name)?;
            out.flush()?;
            if boot.death.is_none() && (spent || case.alone && index > 0) {
                drop(guest);
                (guest, boot) = self.boot(None)?;
            }

            let started = Instant::now();
            let (outcome, log) = if let Some(death) = &boot.death {
                (Outcome::Failed(format!("the reboot failed: {}", death.reason())), Log::default())
            } else {
                guest.send(&format!("run {}", case.name));
                let limit = self.timeout.unwrap_or(self.slowed(case.timeout.unwrap_or(CASE_LIMIT)));
                let turn = self.listen(&mut guest, limit, None)?;
                let outcome = judge(case, &turn);
                // After a failure the kernel's state is in doubt, and must not taint the next case.
                spent = turn.death.is_some() || case.alone || matches!(outcome, Outcome::Failed(_));
                (outcome, turn.log)
            };
            writeln!(out, "{}", outcome)?;
            let (printed, mut log) = (log, boot.log.clone());
            log.push(&format!("(case starts)\n{}", printed.text()));
            results.push(CaseResult {
                name: case.name.clone(),
                outcome,
                log,
                time: started.elapsed(),
            });
        }

        if !spent && boot.death.is_none() {
            guest.send("exit");
            let turn = self.listen(&mut guest, self.slowed(CASE_LIMIT), None)?;
            if !matches!(turn.death, Some(Death::CleanExit)) {
                let reason =
                    turn.death.map_or("the guest did not exit".into(), |death| death.reason());
                results.push(CaseResult {
                    log: turn.log,
                    ..CaseResult::new("exit", Outcome::Failed(reason))
                });
            }
        }
        Ok(results)
    }

    /// The first boot has a `follower`, in case the kernel never asks for orders.
    fn boot(&self, follower: Option<&mut Follower>) -> Result<(Guest, Turn)> {
        let mut guest = Launch::new(&self.kernel, &self.machine)?.start()?;
        let limit = match self.timeout {
            Some(limit) if follower.is_some() && !self.is_own => limit,
            Some(limit) => limit.max(LEAST_BOOT_LIMIT),
            None => self.slowed(BOOT_LIMIT),
        };
        let turn = self.listen(&mut guest, limit, follower)?;
        Ok((guest, turn))
    }

    fn listen(
        &self,
        guest: &mut Guest,
        limit: Duration,
        mut follower: Option<&mut Follower>,
    ) -> Result<Turn> {
        let firmware = if self.machine.firmware == Firmware::Uefi { UEFI_TIME } else { BIOS_TIME };
        let mut allowed = if follower.is_some() { limit + firmware } else { limit };
        let mut started = Instant::now();
        let mut turn = Turn::default();
        let death = loop {
            let left = allowed.saturating_sub(started.elapsed());
            match guest.next(if self.machine.gdb { Deadline::NEVER } else { Deadline::after(left) })
            {
                Ok(Event::Line(line)) => {
                    if self.hear(&line, &mut turn, &mut follower)? {
                        (started, allowed) = (Instant::now(), limit);
                    }
                }
                Ok(Event::Control(Control::Ready)) => return Ok(turn),
                Ok(Event::Control(Control::Case(case))) => turn.cases.push(case),
                Ok(Event::Control(Control::Ok)) => {
                    turn.verdict = turn.verdict.or(Some(Outcome::Passed))
                }
                Ok(Event::Control(Control::Failed)) => {
                    turn.verdict = Some(Outcome::Failed("failed".into()))
                }
                Ok(Event::Control(Control::Skipped(why))) => {
                    turn.verdict = turn.verdict.or(Some(Outcome::Skipped(why)));
                }
                Ok(Event::Control(Control::Bench(..))) => {}
                Ok(Event::Control(Control::Panic)) => break Death::Panic,
                Ok(Event::Exited(Exit::Success)) => break Death::CleanExit,
                Ok(Event::Exited(exit)) => break Death::Other(exit.to_string()),
                Ok(Event::TimedOut) => {
                    let reason = format!("timed out after {:.0?}", started.elapsed());
                    if let Some(line) = guest.unfinished_line() {
                        self.hear(&line, &mut turn, &mut follower)?;
                    }
                    break Death::Other(reason);
                }
                Err(error) => break Death::Other(format!("{error:#}")),
            }
        };
        Ok(Turn { death: Some(death), ..turn })
    }

    /// Returns whether the time limit starts again.
    fn hear(
        &self,
        line: &str,
        turn: &mut Turn,
        follower: &mut Option<&mut Follower>,
    ) -> Result<bool> {
        if self.selection.nocapture {
            writeln!(io::stdout(), "{line}")?;
        }
        turn.log.push(line);
        follower.as_mut().map_or(Ok(false), |follower| follower.hear(line))
    }

    /// Limits are written for a release build on a few CPUs.
    fn slowed(&self, limit: Duration) -> Duration {
        let build = if self.profile == Profile::Debug { 4 } else { 1 };
        limit * build * u32::from(self.machine.cpus.div_ceil(4))
    }

    fn name(&self) -> String {
        let file = self.kernel.file().file_name().unwrap_or_default().display();
        let profile = if self.profile == Profile::Debug { " (debug)" } else { "" };
        let name = format!("{file}{profile} on {}, {}", self.machine, self.machine.cmdline);
        name.trim_end_matches([',', ' ']).to_owned()
    }
}

fn judge(case: &Case, turn: &Turn) -> Outcome {
    let failed = |reason: &str| Outcome::Failed(reason.to_owned());
    match (&turn.death, &turn.verdict, &case.should_panic) {
        (Some(Death::Panic), None, Some(text)) if turn.log.text().contains(text) => Outcome::Passed,
        (Some(Death::Panic), None, Some(text)) => {
            failed(&format!("panicked, but without `{text}`"))
        }
        (Some(death), ..) => failed(&death.reason()),
        (None, Some(Outcome::Passed), Some(_)) => failed("did not panic"),
        (None, Some(verdict), _) => verdict.clone(),
        (None, None, _) => failed("the guest gave no verdict"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expected_panic_must_be_a_panic_and_say_the_right_thing() {
        let case = Case { should_panic: Some("double free".into()), ..Case::default() };
        let ending = |log: &str, verdict, death| {
            let mut turn = Turn { verdict, death, ..Turn::default() };
            turn.log.push(log);
            judge(&case, &turn)
        };
        assert_eq!(ending("a double free", None, Some(Death::Panic)), Outcome::Passed);
        for wrong in [
            ending("out of memory", None, Some(Death::Panic)),
            ending("double free", None, Some(Death::CleanExit)),
            ending("double free", Some(Outcome::Passed), None),
            ending("double free", Some(Outcome::Passed), Some(Death::Panic)),
            ending("double free", None, None),
        ] {
            assert!(matches!(wrong, Outcome::Failed(_)), "{wrong:?}");
        }
    }
}
