//! Turning tracing and failure injection on and off, for every layer at once.

use super::Caches;
use super::index::{QUICK_GROUP, on_each_cpu};

use crate::{CannotWait, FailPoint, Platform};

impl<P: Platform> Caches<P> {
    /// From now on, passes each step of every layer to [`Platform::trace`].
    pub fn start_tracing(&self) -> Result<(), CannotWait> {
        self.rewire(|| self.pages.start_tracing())
    }

    /// Undoes [`start_tracing`](Self::start_tracing).
    pub fn stop_tracing(&self) -> Result<(), CannotWait> {
        self.rewire(|| self.pages.stop_tracing())
    }

    /// Runs `work`, failing the `nth` request that this task makes at `point`, counting from one.
    /// Returns its result, and whether it got as far as that request. One task at a time may do so.
    pub fn with_failure<R>(
        &self,
        point: FailPoint,
        nth: usize,
        work: impl FnOnce() -> R,
    ) -> Result<(R, bool), CannotWait> {
        self.rewire(|| self.pages.start_failing(point, nth))?;
        let mut failed = false;
        let result = {
            // Even if `work` unwinds, no later request may fail.
            let _stop = scopeguard::guard((), |()| failed = self.pages.stop_failing() && nth > 0);
            work()
        };
        self.rewire(|| ())?;
        Ok((result, failed))
    }

    /// Throws a switch, and has every CPU set its gates to match.
    fn rewire(&self, throw: impl FnOnce()) -> Result<(), CannotWait> {
        let walk = self.pages.reclaimer().lock()?;
        throw();
        on_each_cpu::<P, QUICK_GROUP>(self.walk(&walk), |cache| {
            cache.magazines().inspect_this_cpu(cache.gate(), |_| ())
        });
        Ok(())
    }
}
