//! Trimming the size classes, so that the medium blocks can reuse their memory.
//!
//! One free object in a magazine keeps its whole slab. A few such slabs take little memory, but they lie
//! scattered over all the memory that the classes have used, and break it into pieces that are too
//! short for medium blocks. So before the medium blocks take more pages, the classes are trimmed if the
//! memory in use has changed much since the last time. A steady workload causes no trimming.
//!
//! A caller that cannot wait may have interrupts masked. So it trims only one class, and leaves the next
//! to the next caller. An atomic request trims nothing.

use core::sync::atomic::Ordering::Relaxed;

use super::Heap;
use super::classes::HAS_CLASSES;
use crate::cache::CacheRef;
use crate::page::Pressure;
use crate::page::zone::Watermark;
use crate::{AllocFlags, Platform};

/// The classes are trimmed when the memory in use has risen by one part in this many.
const RISE_SHARE: usize = 8;

/// They are also trimmed when it has fallen to one part in this many.
const FALL_SHARE: usize = 4;

/// Less memory in use than this counts as this much, since trimming would gain too little.
const MIN_FRAMES: usize = 256;

/// A caller that cannot wait passes over a class whose depots hold more objects than this.
const MAX_OBJECTS_WITHOUT_WAITING: usize = 256;

impl<P: Platform> Heap<P> {
    /// Returns the classes' idle memory to the buddy allocators, if that is due. It does not reach other
    /// CPUs' magazines, so it never waits.
    pub(super) fn trim_classes_if_due(&self, flags: AllocFlags) {
        let (pages, last) = (self.pages(), self.frames_at_trim.load(Relaxed).max(MIN_FRAMES));
        let in_use = pages.frames_outside_buddies().max(MIN_FRAMES);
        let is_due = !(last / FALL_SHARE..=last + last / RISE_SHARE).contains(&in_use);
        let is_atomic = Watermark::lowest_for::<P>(flags) == Watermark::Zero;
        if !HAS_CLASSES || !is_due || is_atomic || pages.is_instrumented() {
            return;
        }
        let trim = |class: CacheRef<'_, P>| {
            class.unload_this_cpu();
            class.trim(Pressure::Low);
        };
        let trimmed_bytes = self.trimmed_class_bytes.swap(0, Relaxed);
        let is_next = |class: &CacheRef<'_, P>| {
            class.bytes > trimmed_bytes
                && class.taken.load(Relaxed) > 0
                && class.objects_in_depots() <= MAX_OBJECTS_WITHOUT_WAITING
        };
        if P::can_wait() {
            self.classes.iter().for_each(trim);
        } else if let Some(class) = self.classes.iter().find(is_next) {
            self.trimmed_class_bytes.store(class.bytes, Relaxed);
            return trim(class);
        }
        self.frames_at_trim.store(in_use, Relaxed);
        self.caches().shrink_internal_pools();
        pages.nodes.drain_this_cpu();
    }
}
