//! Two lasting threads, each running `kmalloc-random` on objects that it keeps between samples.
//!
//! They start on a new heap, so each thread's objects lie together. On an aged one they may lie
//! among the other's and share cache lines with them, which `two-threads-aged` measures.

use std::alloc::GlobalAlloc;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{PASS, kmalloc_random};
use crate::client::with_client;
use crate::cpus::{StartingLine, overall, pinned};
use crate::machine::{self, CPUS};

/// The rows for one thread and for two.
pub const WORKLOADS: [&str; CPUS] = ["one-thread", "two-threads"];

/// The pairs that each thread makes in a pass.
pub const PAIRS: usize = PASS;

/// Until it is dropped, nothing else may use its heap.
pub struct Crew(Vec<Worker>);

struct Worker {
    orders: Sender<(usize, Arc<StartingLine>)>,
    spans: Receiver<Range<Instant>>,
    thread: JoinHandle<Duration>,
}

impl Crew {
    pub fn new(heap: &'static (impl GlobalAlloc + Sync)) -> Self {
        Self((0..CPUS).map(|cpu| Worker::new(heap, cpu)).collect())
    }

    /// The time that `threads` of them take to make `passes` each.
    pub fn time(&self, threads: usize, passes: usize) -> Duration {
        let (workers, line) = (&self.0[..threads], Arc::new(StartingLine::new(threads)));
        for worker in workers {
            worker.orders.send((passes * PAIRS, line.clone())).expect("a thread failed");
        }
        overall(
            &workers
                .iter()
                .map(|worker| worker.spans.recv().expect("a thread failed"))
                .collect::<Vec<_>>(),
        )
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        for Worker { orders, thread, .. } in self.0.drain(..) {
            drop(orders);
            // A failure has been reported by `time`.
            let _ = thread.join();
        }
    }
}

impl Worker {
    fn new(heap: &'static (impl GlobalAlloc + Sync), cpu: usize) -> Self {
        let (orders, inbox) = mpsc::channel::<(usize, Arc<StartingLine>)>();
        let (outbox, spans) = mpsc::channel();
        let mut serve = move |time: &mut dyn FnMut(usize) -> Duration| {
            for (pairs, line) in &inbox {
                let span = line.run(|ready| {
                    ready();
                    time(pairs)
                });
                outbox.send(span).expect("the crew waits for every answer");
            }
            Duration::ZERO
        };
        let mut work = move || with_client(heap, |heap| kmalloc_random(heap, &mut serve));
        let thread = thread::spawn(move || {
            pinned(cpu, || if cpu == 0 { work() } else { machine::as_second_cpu(work) })
        });
        Self { orders, spans, thread }
    }
}
