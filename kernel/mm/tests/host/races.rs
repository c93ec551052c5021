//! The safe calls that look at other people's objects, while those people are using them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;

use quarry_mm::cache::debug::{DebugFlags, LeakMark};
use quarry_mm::cache::{Cache, CacheSpec};
use quarry_mm::hosted::Hosted;
use quarry_mm::{CpuId, PAGE_BYTES};

use crate::support::*;

/// Two sites and a serial number.
const HISTORY_WORDS: usize = 2 * (3 + if cfg!(debug_assertions) { 24 } else { 12 }) + 1;

#[test]
fn a_history_is_never_read_from_a_slab_that_has_been_reused_or_while_it_is_half_written() {
    run(with_mib(8).cpus(2), || {
        let tracked = Cache::<[u64; 400], Hosted>::from_spec(
            caches,
            CacheSpec::new("tracked", 1, 1).debug(DebugFlags::TRACK),
        );
        let (machine, address, done) = (machine(), AtomicUsize::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                machine.enter(CpuId::new(1));
                for _ in 0..1500 {
                    let object = tracked.alloc([0; 400], KERNEL).unwrap();
                    let (start, first) =
                        (object.as_ptr().addr(), pages().frame_of(object.as_ptr().cast()).unwrap());
                    address.store(start, Relaxed);
                    drop(object);
                    machine.interrupt(|| tracked.raw().unwrap().shrink());
                    // The frame's next owner writes what would pass for a history, with 1 for a location.
                    if let Ok(page) = alloc_at(first, KERNEL) {
                        let mut forged = [1; HISTORY_WORDS + 1];
                        forged[HISTORY_WORDS] = (0..HISTORY_WORDS)
                            .fold(1, |sum: usize, _| sum.rotate_left(7).wrapping_add(1));
                        let offset = start % PAGE_BYTES + 3200 + 24;
                        // SAFETY: the page is ours, and the whole slot was in it.
                        unsafe { page.as_ptr().add(offset).cast().write(forged) };
                        thread::yield_now();
                    }
                }
                done.store(true, Relaxed);
            });
            while !done.load(Relaxed) {
                let mut leaks = [None; 2];
                caches().leaks(LeakMark::default(), &mut leaks).unwrap();
                let info = caches().object_at(address.load(Relaxed)).unwrap();
                let sites = info
                    .and_then(|info| info.allocated)
                    .into_iter()
                    .chain(leaks[0].map(|leak| leak.site));
                sites.for_each(|site| assert_eq!(site.location.unwrap().file(), file!()));
            }
        });
    });
}

#[test]
fn explaining_a_page_fault_reads_nothing_of_a_live_object() {
    run(debugged("G,guarded"), || {
        let cache = Cache::<u64, Hosted>::new(caches, "guarded");
        let mut object = cache.alloc(0, KERNEL).unwrap();
        let (address, value) = (std::ptr::from_ref(&*object).addr(), &mut *object);
        *value = 0x2222_2222_2222_2222;
        for address in [address, address + 8] {
            let report = caches().explain_page_fault(address).unwrap().to_string();
            assert!(
                report.contains("overflow in cache guarded") && !report.contains("22 22"),
                "{report}"
            );
        }
    });
}
