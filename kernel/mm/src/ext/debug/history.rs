//! What is recorded about an allocation: its kind, its state, and who allocated and freed it.

use core::mem::transmute;
use core::panic::Location;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::{CpuId, Site};

/// What kind of memory a [`Leak`](super::api::Leak) is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LeakKind {
    /// Objects of a cache, or of one of the heap's size classes.
    Object,
    /// The heap's medium blocks.
    MediumBlock,
    /// Runs of pages that the heap gave out.
    Run,
    /// vmalloc areas, the heap's among them.
    Area,
    /// Pages that the page allocator gave out.
    Pages,
}

/// Where a debugged allocation is in its life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    /// Free, and not constructed.
    Free = 1,
    /// Free, and constructed: it cannot be poisoned, so it has a checksum.
    FreeConstructed,
    InUse,
    /// Freed by `free_deferred`, and waiting for its readers.
    Deferred,
    /// A CPU is allocating, resizing or freeing it, so its patterns may be half written.
    Busy,
    /// A CPU that has interrupts masked is checking it. Whoever wants to make it busy waits.
    Validating,
    /// Found damaged, and kept out of use.
    SetAside,
}

#[derive(Clone, Copy, Default)]
pub(super) struct History {
    pub(super) allocated: Option<Site>,
    pub(super) freed: Option<Site>,
    /// The allocation's number, for telling which came after a mark.
    pub(super) serial: u64,
}

/// An `Option<Site>` as plain numbers, with no padding between them.
#[repr(C)]
struct PlainSite {
    task: u64,
    location: usize,
    /// One more than the CPU's number, or zero for no site.
    cpu: usize,
    frames: [usize; Site::DEPTH],
}

const NO_SITE: PlainSite = PlainSite { task: 0, location: 0, cpu: 0, frames: [0; Site::DEPTH] };

#[repr(C)]
struct Plain([PlainSite; 2], u64);

const WORDS: usize = size_of::<Plain>() / size_of::<usize>();

/// A history in an object's slot.
///
/// The words are atomic, because a search for leaks reads them while the object's user writes.
/// A long underflow of the next object can also reach them. So they are trusted only while they
/// match the checksum.
#[repr(C)]
pub(super) struct StoredHistory {
    words: [AtomicUsize; WORDS],
    checksum: AtomicUsize,
}

fn checksum_of(words: &[usize]) -> usize {
    words.iter().fold(1, |sum: usize, &word| sum.rotate_left(7).wrapping_add(word))
}

impl StoredHistory {
    pub(super) fn set(&self, history: History) {
        let plain = |site: Site| PlainSite {
            task: site.task,
            location: site.location.map_or(0, |at| ptr::from_ref(at).expose_provenance()),
            cpu: site.cpu.index() + 1,
            frames: site.frames,
        };
        let sites = [history.allocated, history.freed].map(|site| site.map_or(NO_SITE, plain));
        // SAFETY: both are nothing but integers.
        let words = unsafe { transmute::<Plain, [usize; WORDS]>(Plain(sites, history.serial)) };
        self.words.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
        self.checksum.store(checksum_of(&words), Relaxed);
    }

    /// `None` if it has been damaged, or is being written.
    pub(super) fn get(&self) -> Option<History> {
        let words = self.words.each_ref().map(|word| word.load(Relaxed));
        if checksum_of(&words) != self.checksum.load(Relaxed) {
            return None;
        }
        // SAFETY: both are nothing but integers.
        let Plain(sites, serial) = unsafe { transmute::<[usize; WORDS], Plain>(words) };
        let [allocated, freed] = sites.map(|PlainSite { task, location, cpu, frames }| {
            let cpu = CpuId::new(cpu.checked_sub(1)?);
            // SAFETY: even in a mix of two histories, this word is one that `set` stored.
            let location = unsafe { ptr::with_exposed_provenance::<Location>(location).as_ref() };
            Some(Site { location, task, cpu, frames })
        });
        Some(History { allocated, freed, serial })
    }
}
