//! The text of a `memory bug:` report: how a [`Fault`] and its [`Site`]s are displayed.

use core::fmt::{self, Display, Formatter};

use super::fault::{Dump, Fault, FaultKind, Site};
use super::show;

/// Writes the name of the task that has this [`Platform::task`](crate::Platform::task) number, as
/// in ``task `init` ``.
pub type TaskNamer = fn(u64, &mut Formatter<'_>) -> fmt::Result;

const NAME_BY_NUMBER: TaskNamer = |task, f| write!(f, "task {task}");

impl Site {
    /// Displays the site, using `name_task` to name its task. The return addresses follow on one
    /// line, after `stack:`.
    pub fn display_with(&self, name_task: TaskNamer) -> impl Display {
        show(move |f| {
            write!(f, "by {} on CPU {}", show(|f| name_task(self.task, f)), self.cpu)?;
            if let Some(location) = self.location {
                write!(f, " at {}:{}", location.file(), location.line())?;
            }
            if !self.frames().is_empty() {
                f.write_str("\n    stack:")?;
            }
            self.frames().iter().try_for_each(|address| write!(f, " [<{address:#x}>]"))
        })
    }
}

impl Display for Site {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.display_with(NAME_BY_NUMBER).fmt(f)
    }
}

impl Fault {
    /// Displays the report, using `name_task` to name the tasks in it.
    pub fn display_with(&self, name_task: TaskNamer) -> impl Display {
        show(move |f| {
            self.write_heading(f)?;
            self.dump.iter().try_for_each(|dump| self.write_dump(dump, f))?;
            let last = (if self.is_precise { "touched" } else { "noticed" }, Some(&self.noticed));
            let earlier = [("allocated", self.allocated.as_ref()), ("freed", self.freed.as_ref())];
            for (verb, site) in earlier.into_iter().chain([last]) {
                if let Some(site) = site {
                    write!(f, "\n  {verb} {}", site.display_with(name_task))?;
                }
            }
            write!(f, "\n  hint: {}", self.hint())
        })
    }

    fn write_heading(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "memory bug: {}", self.kind)?;
        match self.cache {
            Some(cache) => write!(f, " in cache {cache}\n  object {:#x}", self.address)?,
            None => write!(f, "\n  address {:#x}", self.address)?,
        }
        if self.bytes != 0 {
            write!(f, " of {} bytes, offset {}", self.bytes, self.offset)?;
        }
        self.freed_to.iter().try_for_each(|cache| write!(f, ", freed to {cache}"))
    }

    fn write_dump(&self, dump: &Dump, f: &mut Formatter<'_>) -> fmt::Result {
        let rows = (dump.offset..).step_by(Dump::ROW_BYTES);
        for (start, row) in rows.zip(dump.bytes().chunks(Dump::ROW_BYTES)) {
            write!(f, "\n  {start:+6}:")?;
            for (offset, byte) in (start..).zip(row) {
                write!(f, "{}{byte:02x}", if offset == self.offset { '>' } else { ' ' })?;
            }
        }
        let is_marked = (0..dump.bytes().len() as isize).contains(&(self.offset - dump.offset));
        write!(f, "\n          ({}", if is_marked { "> marks the offset; " } else { "" })?;
        f.write_str(match self.cache {
            Some(_) => "cc is red zone, 6b freed, 5a not yet written)",
            None => "aa fills a free page)",
        })
    }

    /// The last line of the report, which says what the mistake means and where to look for it.
    fn hint(&self) -> &'static str {
        match (self.kind, self.is_precise) {
            (FaultKind::DoubleFree, _) => {
                "It was free already, so this free was refused. Look for two owners of one pointer."
            }
            (FaultKind::WrongCache, _) => {
                "An object goes back to the cache that it came from. This free was refused."
            }
            (FaultKind::InteriorPointer, _) => {
                "The pointer was moved after allocation. This free was refused: free the original."
            }
            (FaultKind::ForeignPointer, _) => {
                "No allocation of this allocator is there, so the free was refused. The pointer may\n        \
                 be to a stack or a static, be another allocator's, or have been freed long ago."
            }
            (FaultKind::WrongSize, _) => {
                "Pages are freed with the order or count that they were allocated with. These are\n        \
                 still allocated."
            }
            (FaultKind::Overflow | FaultKind::Underflow, true) => {
                "That instruction went outside the object, onto a guard page. Check its index."
            }
            (FaultKind::Overflow, false) => {
                "Something wrote past the end, before it was noticed. Check the lengths and indices\n        \
                 in the code that allocated it. Guard pages would stop the very instruction."
            }
            (FaultKind::Underflow, false) => {
                "Something wrote before the start, before it was noticed. Look for a negative index,\n        \
                 or a long overflow of the object before it."
            }
            (FaultKind::UseAfterFree, true) => {
                "That instruction used a pointer which was kept after the free."
            }
            (FaultKind::UseAfterFree, false) => {
                "Something kept a pointer and wrote through it after the free. Whoever noticed is\n        \
                 only the next to come by: start from the code that freed it."
            }
            (FaultKind::CorruptFreePointer, _) => {
                "A free object holds the link to the next, and a write after free or an overflow\n        \
                 changed it. The rest of this slab's free list was given up."
            }
        }
    }
}

impl Display for Fault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.display_with(NAME_BY_NUMBER).fmt(f)
    }
}
