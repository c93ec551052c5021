//! Running a kernel's test cases.
//!
//! A boot costs seconds and a case milliseconds, so one boot runs case after case, each when
//! we name it. We therefore always know which case a panic, hang or reset belongs to. It
//! costs that case and that boot; the rest run after a new one.

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::program::without_hash;
use super::report::Suite;
use super::selection::{ALL_CASES, Selection};
use super::unchanged::Follower;
use crate::base::status;
use crate::guest::{
    Case, CaseResult, Control, Deadline, End, Event, Exit, Expected, Guest, Launch, Log,
    MOST_CASES, Machine, Outcome, Results, too_many_cases,
};
use crate::kernel::Kernel;
use crate::setup::Firmware;

/// For a case that names no limit of its own.
const CASE_LIMIT: Duration = Duration::from_secs(60);
const BOOT_LIMIT: Duration = Duration::from_secs(120);
/// A short `--timeout` is meant for the cases, and should not stop a boot that is known to work.
const LEAST_BOOT_LIMIT: Duration = Duration::from_secs(20);

/// What the firmware and the loader are allowed on top of the limit, before a kernel's first words.
const BIOS_TIME: Duration = Duration::from_secs(3);
const UEFI_TIME: Duration = Duration::from_secs(15);

/// The most that the names and expected messages of a kernel's cases may add up to.
const MOST_ANNOUNCED_BYTES: usize = MOST_CASES * 256;

const SILENT_CASE: &str = "(The case printed nothing. If no case of this kernel ever starts, see whether \
                           an interrupt handler reads the serial port and takes the runner's orders.)";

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
    /// Whether the kernel is known to announce its cases, so that its boot is not one of them.
    pub has_harness: bool,
    /// Whether it is known to be a debug build, which gets longer time limits.
    pub is_debug: bool,
    pub machine: Machine,
    pub selection: Selection,
    pub scope: Scope,
    /// The user's limit for each case.
    pub timeout: Option<Duration>,
}

/// What a guest did up to the moment that it wanted an order, or ended.
struct Step {
    end: End,
    /// The cases that it announced.
    cases: Vec<Case>,
    /// What it printed. The results have this only for a failure.
    log: Log,
    results: Results,
}

impl Step {
    /// The step as one case, which fails if any of its results does.
    fn into_case(self, name: &str) -> CaseResult {
        let decisive = self.results.first_failure().map(|(case, _)| case).or(self.results.last());
        let outcome = decisive.map_or(Outcome::Passed, |case| case.outcome.clone());
        CaseResult { log: self.log, ..CaseResult::new(name, outcome) }
    }
}

/// A case, and the line that runs it.
struct Order {
    case: Case,
    line: String,
}

/// The order for each case. A case with the name of an earlier one is asked for by its number among
/// those of that name, which a kernel must either understand or fail.
fn orders(cases: Vec<Case>) -> impl Iterator<Item = Order> {
    let mut seen = HashMap::<String, usize>::new();
    cases.into_iter().map(move |mut case| {
        let number = *seen.entry(case.name.clone()).and_modify(|count| *count += 1).or_insert(1);
        let mut line = format!("run {}", case.name);
        if number > 1 {
            line += &format!(" {number}");
            case.name += &format!("#{number}");
        }
        Order { case, line }
    })
}

impl QemuSuite {
    pub fn run(&self) -> Result<Suite> {
        let started = Instant::now();
        let mut suite = Suite { name: self.name(), ..Suite::default() };
        // No kernel has ignored cases.
        if self.selection.ignored {
            return Ok(suite);
        }
        status("Testing", &suite.name);
        let mut follower = Follower::new(&self.selection);
        let (guest, mut boot) = self.boot(Some(&mut follower))?;
        let announced = boot.cases.len();
        let is_wanted = |Order { case, .. }: &Order| {
            self.selection.includes(&case.name) && self.scope.includes(case)
        };
        let mut orders = Vec::from_iter(orders(std::mem::take(&mut boot.cases)).filter(is_wanted));
        let mut filtered_out = announced - orders.len();

        let could_not_boot = matches!(boot.end, End::Abandoned(_) | End::Exited(Exit::Qemu(_)));
        if self.selection.list && boot.end != End::Continued && !could_not_boot && !self.has_harness
        {
            if self.selection.includes(ALL_CASES) {
                writeln!(io::stdout(), "{ALL_CASES}: test")?;
            }
            return Ok(suite);
        } else if boot.end != End::Continued {
            (suite.cases, filtered_out) = follower.finish(boot.results)?;
        } else if self.selection.list {
            for Order { case, .. } in &orders {
                writeln!(io::stdout(), "{}: test", case.name)?;
            }
            return Ok(suite);
        } else {
            // Those that end a boot go last, which saves one.
            orders.sort_by_key(|Order { case, .. }| (case.alone, case.should_panic.is_some()));
            suite.cases = self.run_cases(&orders, guest, boot)?.into_vec();
        }
        suite.time = started.elapsed();
        suite.print_ending(filtered_out)?;
        Ok(suite)
    }

    fn run_cases(&self, orders: &[Order], guest: Guest, boot: Step) -> Result<Results> {
        let mut out = io::stdout();
        let plural = if orders.len() == 1 { "" } else { "s" };
        writeln!(out, "\nrunning {} test{plural}", orders.len())?;
        let mut results = Results::default();
        let boot = boot.into_case("boot");
        // Every boot prints much the same, so only the first case that fails is given that.
        let mut boot_log = boot.failure().is_none().then(|| boot.log.clone());
        if boot_log.is_none() {
            results.push(boot);
        }
        // A guest that is ready for another case.
        let mut ready = Some(guest);
        let mut cannot_boot = false;
        for (index, order @ Order { case, .. }) in orders.iter().enumerate() {
            let note = if case.should_panic.is_some() { " - should panic" } else { "" };
            write!(out, "test {}{note} ... ", case.name)?;
            out.flush()?;
            ready.take_if(|_| case.alone && index > 0);
            if ready.is_none() && !cannot_boot {
                let (guest, boot) = self.boot(None)?;
                cannot_boot = boot.end != End::Continued;
                ready = (!cannot_boot).then_some(guest);
                let mut reboot = boot.into_case("reboot");
                if cannot_boot && reboot.failure().is_none() {
                    reboot.outcome = Outcome::Failed("the guest asked for no order".to_owned());
                }
                if reboot.failure().is_some() {
                    results.push(reboot);
                }
            }
            let mut result = match ready.take() {
                Some(guest) => self.run_case(order, guest, &mut ready)?,
                None => CaseResult::new(&case.name, Outcome::NeverReached),
            };
            writeln!(out, "{}", result.outcome)?;
            if let Some(mut log) = boot_log.take_if(|_| result.failure().is_some()) {
                log.push(&format!("(case starts)\n{}", result.log.text()));
                result.log = log;
            }
            results.push(result);
        }

        if let Some(mut guest) = ready {
            guest.send("exit");
            let limit = self.timeout.unwrap_or(CASE_LIMIT).max(LEAST_BOOT_LIMIT);
            let exit = self.listen(&mut guest, Expected::Exit, self.slowed(limit), None)?;
            if exit.results.first_failure().is_some() {
                results.push(exit.into_case("exit"));
            }
        }
        Ok(results)
    }

    /// Leaves `guest` in `ready` if it is fit for another case.
    fn run_case(
        &self,
        Order { case, line }: &Order,
        mut guest: Guest,
        ready: &mut Option<Guest>,
    ) -> Result<CaseResult> {
        let started = Instant::now();
        guest.send(line);
        let expected = case.should_panic.as_deref().map_or(Expected::Result, Expected::Panic);
        let limit = self.timeout.unwrap_or(self.slowed(case.timeout.unwrap_or(CASE_LIMIT)));
        let step = self.listen(&mut guest, expected, limit, None)?;
        let is_waiting = step.end == End::Continued;
        let result = CaseResult { time: started.elapsed(), ..step.into_case(&case.name) };
        // After a failure the kernel's state is in doubt, and must not taint the next case.
        *ready = (is_waiting && !case.alone && result.failure().is_none()).then_some(guest);
        Ok(result)
    }

    /// The first boot has a `follower`, in case the kernel never asks for orders.
    fn boot(&self, follower: Option<&mut Follower>) -> Result<(Guest, Step)> {
        let mut guest = Launch::new(&self.kernel, &self.machine)?.start()?;
        let limit = match self.timeout {
            Some(limit) if follower.is_some() && !self.has_harness => limit,
            Some(limit) => limit.max(LEAST_BOOT_LIMIT),
            None => self.slowed(BOOT_LIMIT),
        };
        let step = self.listen(&mut guest, Expected::Boot, limit, follower)?;
        Ok((guest, step))
    }

    fn listen(
        &self,
        guest: &mut Guest,
        expected: Expected,
        limit: Duration,
        mut follower: Option<&mut Follower>,
    ) -> Result<Step> {
        let firmware = if self.machine.firmware == Firmware::Uefi { UEFI_TIME } else { BIOS_TIME };
        let mut deadline =
            Deadline::after(if follower.is_some() { limit + firmware } else { limit });
        let (mut cases, mut announced_bytes, mut log) = (Vec::new(), 0, Log::default());
        let end = loop {
            let event = match guest.next(if self.machine.gdb { Deadline::NEVER } else { deadline })
            {
                Ok(event) => event,
                Err(error) => break End::Abandoned(format!("{error:#}")),
            };
            let end = guest.end_of(&event);
            let line = match event {
                Event::Line(line) => Some(line),
                Event::TimedOut => guest.unfinished_line(),
                Event::Control(Control::Case(case)) => {
                    announced_bytes +=
                        case.name.len() + case.should_panic.as_ref().map_or(0, String::len);
                    cases.push(case);
                    None
                }
                _ => None,
            };
            if let Some(line) = line {
                if self.selection.nocapture {
                    writeln!(io::stdout(), "{line}")?;
                }
                log.push(&line);
                if let Some(follower) = &mut follower {
                    deadline = follower.hear(&line, guest.transcript(), limit)?.unwrap_or(deadline);
                }
            }
            match end {
                Some(end) => break end,
                None if cases.len() > MOST_CASES || announced_bytes > MOST_ANNOUNCED_BYTES => {
                    break End::Abandoned(too_many_cases());
                }
                None => {}
            }
        };
        let results = guest.finish_step(end.clone(), expected);
        let is_case = matches!(expected, Expected::Result | Expected::Panic(_));
        if is_case && log.text().trim().is_empty() && matches!(end, End::TimedOut(_)) {
            log.push(SILENT_CASE);
        }
        if let Some(report) = guest.report() {
            log.push(report);
        }
        Ok(Step { results, end, cases, log })
    }

    /// Limits are written for a release build on a few CPUs.
    fn slowed(&self, limit: Duration) -> Duration {
        let build = if self.is_debug { 4 } else { 1 };
        limit * build * u32::from(self.machine.cpus.div_ceil(4))
    }

    fn name(&self) -> String {
        let file = self.kernel.file().file_name().unwrap_or_default().to_string_lossy();
        // The hash changes with every dependency, and CI servers follow a case by its suite's name.
        let file = without_hash(&file).unwrap_or(&file);
        let profile = if self.is_debug { " (debug)" } else { "" };
        let name = format!("{file}{profile} on {}, {}", self.machine, self.machine.cmdline);
        name.trim_end_matches([',', ' ']).to_owned()
    }
}
