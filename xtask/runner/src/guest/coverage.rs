//! The record of which code has run, for `--coverage`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result};

use crate::kernel::symbols::lines::{self, Lines};

/// The first address and the end of each block that ran, as the ELF file has them.
type Blocks = BTreeSet<(u64, u64)>;

/// The code that has run in any number of boots, by ELF file. Clones share one record, which is kept
/// once [`Coverage::start`] has been called.
#[derive(Clone, Debug, Default)]
pub struct Coverage(Arc<Mutex<Option<BTreeMap<PathBuf, Blocks>>>>);

impl Coverage {
    fn lock(&self) -> MutexGuard<'_, Option<BTreeMap<PathBuf, Blocks>>> {
        self.0.lock().expect("no holder panics")
    }

    pub fn start(&self) {
        *self.lock() = Some(BTreeMap::new());
    }

    pub(super) fn is_on(&self) -> bool {
        self.lock().is_some()
    }

    pub(super) fn update(&self, elf: &Path, change: impl FnOnce(&mut Blocks)) {
        change(self.lock().get_or_insert_default().entry(elf.to_owned()).or_default());
    }

    /// The source lines of every kernel that was booted, if any was, and whether each line ran.
    pub fn lines(&self) -> Result<Option<Lines>> {
        let mut all = None;
        for (elf, blocks) in self.lock().iter().flatten() {
            // Blocks overlap, so each start is paired with the furthest end of the blocks up to it.
            let reach = Vec::from_iter(blocks.iter().scan(0, |furthest, &(start, end)| {
                *furthest = end.max(*furthest);
                Some((start, *furthest))
            }));
            let has_run = |addresses: std::ops::Range<u64>| {
                let earlier = &reach[..reach.partition_point(|&(start, _)| start < addresses.end)];
                earlier.last().is_some_and(|&(_, end)| end > addresses.start)
            };
            lines::add(elf, has_run, all.get_or_insert_default())
                .with_context(|| format!("cannot read the line tables of {}", elf.display()))?;
        }
        Ok(all)
    }
}
