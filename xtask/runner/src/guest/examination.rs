//! When a [`Guest`] is examined, and how the diagnosis joins its results.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use super::diagnosis::{self, Diagnosis, Occasion, Target, Watch};
use super::{End, Exit, Guest, Results};
use crate::base::report;

impl Guest {
    /// Examines a guest that has reset, and looks at any other if that is due.
    pub(super) fn check_health(&mut self) {
        if self.monitor.take_reset() {
            self.examine(&Occasion::Reset);
            self.monitor.quit();
        } else if self.watch.is_due() {
            let is_stuck = self.with_target(|target, watch| watch.is_stuck(target));
            if is_stuck {
                self.examine(&Occasion::Stuck(self.watch.activity.clone()));
                self.is_stuck = !self.stays_open;
            }
            if is_stuck && let Some(found) = self.diagnosis.take_if(|_| self.stays_open) {
                let Diagnosis { cause, details } = found;
                report(format_args!("\nThe guest has stopped for good: {cause}\n{details}"));
                report("Its screen stays on show until you quit.");
            }
        }
    }

    /// If QEMU does not answer, the failure stands without a diagnosis.
    fn examine(&mut self, occasion: &Occasion) {
        self.diagnosis = self.with_target(|target, _| diagnosis::examine(target, occasion)).ok();
    }

    /// Calls `ask`, and takes the guest's output from the queue meanwhile,
    /// since QEMU does not answer while it waits to write.
    fn with_target<T>(&mut self, ask: impl FnOnce(&Target, &mut Watch) -> T) -> T {
        let Self { monitor, log, code, symbols, scratch, output, watch, .. } = self;
        let arch = self.machine.board.arch();
        let target = Target { arch, monitor, log, code, symbols, scratch: scratch.path() };
        let is_done = &AtomicBool::new(false);
        let (answer, messages) = thread::scope(|scope| {
            let drain = scope.spawn(move || {
                let mut messages = Vec::new();
                while !is_done.load(Ordering::Relaxed) {
                    messages.extend(output.try_iter());
                    thread::park_timeout(Duration::from_millis(10));
                }
                messages
            });
            let answer = ask(&target, watch);
            is_done.store(true, Ordering::Relaxed);
            drain.thread().unpark();
            (answer, drain.join().expect("draining does not panic"))
        });
        messages.into_iter().for_each(|message| self.accept(message));
        answer
    }

    /// Adds the diagnosis to the last failure of a step that came to this `end`.
    pub(super) fn explain(&mut self, end: &End, results: &mut Results) {
        if matches!(end, End::TimedOut(_)) {
            self.examine(&Occasion::TimedOut);
        }
        let is_reset = matches!(end, End::Exited(Exit::TripleFault | Exit::Reboot | Exit::Reset));
        let applies = is_reset || matches!(end, End::TimedOut(_) | End::Stuck);
        self.report = self.diagnosis.take_if(|_| applies).map(|Diagnosis { cause, details }| {
            match results.add_cause(&end.failure().unwrap_or_default(), &cause) {
                true => format!("\n{details}"),
                false => format!("\nAfter that, the guest stopped: {cause}\n{details}"),
            }
        });
        if let Some(report) = &self.report {
            results.add_report(report);
        }
    }
}
