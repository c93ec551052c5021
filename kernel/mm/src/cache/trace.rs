//! Turning tracing and failure injection on and off, for every layer at once.

use super::state::{Caches, on_each_cpu};
use crate::base::instrumentation::Modes;
use crate::{CannotWait, FailPoint, Platform};

/// How many caches' fast paths a CPU enables or disables in one cross-CPU call.
const CACHES_PER_CALL: usize = 64;

impl<P: Platform> Caches<P> {
    /// From now on, passes each step of every layer to [`Platform::trace`].
    pub fn start_tracing(&self) -> Result<(), CannotWait> {
        self.change_switches(|| self.pages.instrumentation.enable(Modes::TRACE))
    }

    /// Undoes [`start_tracing`](Self::start_tracing).
    pub fn stop_tracing(&self) -> Result<(), CannotWait> {
        self.change_switches(|| self.pages.instrumentation.disable(Modes::TRACE))
    }

    /// Runs `work`, and fails the `nth` request that this task makes at `point`, counting from one.
    /// Returns the result, and whether `work` got as far as that request. Only one task at a time
    /// may call this.
    pub fn with_failure<R>(
        &self,
        point: FailPoint,
        nth: usize,
        work: impl FnOnce() -> R,
    ) -> Result<(R, bool), CannotWait> {
        let instrumentation = &self.pages.instrumentation;
        self.change_switches(|| instrumentation.start_injecting(point, nth))?;
        let mut failed = false;
        let result = {
            // Even if `work` unwinds, no later request may fail.
            let _stop =
                scopeguard::guard((), |()| failed = instrumentation.stop_injecting() && nth > 0);
            work()
        };
        self.change_switches(|| ())?;
        Ok((result, failed))
    }

    /// Has `change` turn tracing or failure injection on or off, and then disables or enables each
    /// CPU's fast path to match.
    fn change_switches(&self, change: impl FnOnce()) -> Result<(), CannotWait> {
        let reclaim = self.pages.reclaimer().lock()?;
        change();
        // The fast path's bounds are set anew whenever the slow path has had the magazines.
        on_each_cpu::<P, CACHES_PER_CALL>(self.iter(&reclaim), |it| it.with_magazines(|_, _| ()));
        Ok(())
    }
}
