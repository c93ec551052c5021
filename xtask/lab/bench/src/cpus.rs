//! Starting two threads together, each on a processor of its own.

use std::cell::Cell;
use std::hint::spin_loop;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::machine;

/// The time from the first side's start to the last one's end. Each is given a function to call
/// just before it starts its clock, which waits for the other.
pub fn on_two_cpus(
    first: impl FnOnce(&dyn Fn()) -> Duration + Send,
    second: impl FnOnce(&dyn Fn()) -> Duration + Send,
) -> Duration {
    let line = StartingLine::new(2);
    let spans = thread::scope(|scope| {
        let first = scope.spawn(|| pinned(0, || line.run(first)));
        let second = scope.spawn(|| pinned(1, || machine::as_second_cpu(|| line.run(second))));
        [first, second].map(|thread| thread.join().expect("a thread failed"))
    });
    overall(&spans)
}

/// Runs `work` with this thread tied to a processor for good. Left alone, the scheduler takes
/// longer than a sample to part two threads.
pub fn pinned<R>(cpu: usize, work: impl FnOnce() -> R) -> R {
    // The first and last processors are the least likely to be two halves of one core.
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    if let Some(&core) = [cores.first(), cores.last()][cpu] {
        core_affinity::set_for_current(core);
    }
    work()
}

/// Threads that take turns on one processor must not look as if they ran side by side.
pub fn overall(spans: &[Range<Instant>]) -> Duration {
    let (start, end) =
        (spans.iter().map(|span| span.start).min(), spans.iter().map(|span| span.end).max());
    end.zip(start).map_or(Duration::ZERO, |(end, start)| end - start)
}

/// Counts the threads still to arrive.
pub struct StartingLine(AtomicUsize);

impl StartingLine {
    pub fn new(threads: usize) -> Self {
        Self(AtomicUsize::new(threads))
    }

    /// When `side`'s clock started and stopped.
    pub fn run(&self, side: impl FnOnce(&dyn Fn()) -> Duration) -> Range<Instant> {
        let start = Cell::new(Instant::now());
        let time = side(&|| {
            self.0.fetch_sub(1, Relaxed);
            while self.0.load(Relaxed) > 0 {
                spin_loop();
            }
            start.set(Instant::now());
        });
        start.get()..start.get() + time
    }
}
