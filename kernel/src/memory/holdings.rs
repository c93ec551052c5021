//! What is really in use, for finding leaks.

use core::fmt;

use quarry_mm::page::Pressure;
use quarry_mm::{AuditError, Usage};

use super::{HEAP, early, reclaim};

/// Slabs are left out: their number depends on where the objects lie, and those are counted. So are
/// the frames of medium blocks.
const OWNED: [Usage; 5] =
    [Usage::Pages, Usage::Heap, Usage::Vmalloc, Usage::Arena, Usage::PageTable];

/// Everything that somebody has allocated and not freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holdings {
    frames: [usize; OWNED.len()],
    objects: usize,
    medium_blocks: usize,
    caches: usize,
    early_bytes: usize,
}

impl Holdings {
    /// Empties every cache, audits all layers and counts what is left. Background reclaim is paused
    /// meanwhile, and nothing else may be allocating.
    pub fn measure() -> Result<Self, AuditError> {
        reclaim::paused(Self::count)
    }

    fn count() -> Result<Self, AuditError> {
        HEAP.pages().reclaim(Pressure::Critical)?;
        let audit = HEAP.audit()?;
        let medium = |usage| if usage == Usage::Heap { HEAP.medium_stats().frames } else { 0 };
        Ok(Self {
            frames: OWNED.map(|usage| audit.frames.frames(usage) - medium(usage)),
            medium_blocks: audit.medium_blocks,
            objects: audit.objects.live,
            caches: audit.objects.caches,
            early_bytes: early::used_bytes(),
        })
    }

    /// Each figure that differs from `before`, one per line.
    pub fn changes_since(self, before: Self) -> impl fmt::Display {
        fmt::from_fn(move |f| {
            let mut line = |what: fmt::Arguments, now: usize, then: usize| {
                let change = now as isize - then as isize;
                if change == 0 { Ok(()) } else { writeln!(f, "  {change:+} {what}") }
            };
            for (index, usage) in OWNED.iter().enumerate() {
                line(format_args!("frames ({usage})"), self.frames[index], before.frames[index])?;
            }
            line(format_args!("objects"), self.objects, before.objects)?;
            line(format_args!("medium blocks"), self.medium_blocks, before.medium_blocks)?;
            line(format_args!("caches"), self.caches, before.caches)?;
            line(format_args!("bytes of the early heap"), self.early_bytes, before.early_bytes)
        })
    }
}
