//! Objects that are never freed, for `leaks` to find.

use core::ptr::NonNull;

use arrayvec::ArrayVec;
use quarry_mm::cache::debug::DebugFlags;

use super::Bug;
use super::victim::{OBJECT_BYTES, Victim};
use crate::base::sync::IrqLock;
use crate::demo::Error;
use crate::memory::{caches, faults};
use crate::println;

pub(super) const BUGS: &[Bug] = &[Bug::new("leak", "allocate three objects and forget them", leak)];

const OBJECTS: usize = 3;

/// The objects are not quite forgotten, so that the mistake can be undone.
struct Leaked {
    victim: Victim,
    objects: ArrayVec<NonNull<u8>, OBJECTS>,
}

// SAFETY: any CPU may free an object.
unsafe impl Send for Leaked {}

static LEAKED: IrqLock<Option<Leaked>> = IrqLock::new(None);

fn leak() -> Result<(), Error> {
    unleak();
    let victim = Victim::with_checks(DebugFlags::TRACK)?;
    let mut leaked = Leaked { victim, objects: ArrayVec::new() };
    let mark = caches().leak_mark();
    // Hidden from the optimiser, which would unroll the loop into three call sites.
    while !core::hint::black_box(&mut leaked.objects).is_full() {
        leaked.objects.push(leaked.victim.alloc(OBJECT_BYTES)?);
    }
    let mut sites = [None; 8];
    caches().leaks(mark, &mut sites).map_err(Error::new)?;
    let is_here = |file: &str| file == file!();
    let mut found = sites.iter().flatten();
    let ours = found.find(|leak| leak.site.location.is_some_and(|at| is_here(at.file())));
    let ours = ours.filter(|leak| leak.objects == OBJECTS);
    let ours = ours.ok_or_else(|| Error::new("the leak was not found"))?;
    println!("{}", ours.display_with(faults::name_task));
    println!("`leaks` shows them until `bug unleak`, or the next `bug leak`");
    let previous = LEAKED.lock().replace(leaked);
    drop(previous);
    Ok(())
}

/// Frees what the `leak` mistake left behind, and says how many objects that was.
pub fn unleak() -> usize {
    let leaked = LEAKED.lock().take();
    leaked.map_or(0, |leaked| leaked.objects.len())
}

impl Drop for Leaked {
    fn drop(&mut self) {
        // SAFETY: nobody else has them.
        self.objects.iter().for_each(|&object| unsafe { self.victim.free(object) });
    }
}
