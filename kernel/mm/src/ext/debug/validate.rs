//! Checking every red zone and all poison on demand.

use crate::cache::Caches;
use crate::{CannotWait, Fault, Platform};

impl<P: Platform> Caches<P> {
    /// Checks the red zones of everything that has them, and the poison of every free object, heap
    /// block and page, like Linux's `slabinfo -v`. Each damaged one goes to [`Platform::report`], and the
    /// result is how many there were. Other CPUs may allocate and free meanwhile.
    ///
    /// As in Linux, a damaged pattern is written again, so that one mistake gives one report. A free
    /// constructed object cannot be repaired, so it is reported until an allocation or reclaim sets it aside.
    pub fn validate(&self) -> Result<usize, CannotWait> {
        let reclaim = self.pages.reclaimer().lock_to_inspect()?;
        let mut count = self.pages.validate_free_pages();
        let report = &mut |fault: &Fault| {
            count += 1;
            P::report(fault);
        };
        self.for_each_padded(&reclaim, super::checks::validate::<P>, report);
        self.debug.validate_guarded(report);
        self.debug.validate_blocks(report);
        Ok(count)
    }
}
