//! The workloads of two threads, each of which stands for a CPU.

use std::alloc::GlobalAlloc;
use std::hint::black_box;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use super::{empty_slots, kmalloc_random, repeat};
use crate::client::Client;
use crate::cpus::on_two_cpus;

/// Objects change threads this many at a time, so that the channel costs little beside the heap.
const PARCEL: usize = 256;

const PARCELS_IN_FLIGHT: usize = 8;

/// Two new threads run `kmalloc-random` on a heap that other work has shuffled.
pub fn side_by_side(heap: &Client<'_, impl GlobalAlloc + Sync>, pairs: usize) -> Duration {
    let half = |ready: &dyn Fn()| {
        kmalloc_random(heap, &mut |time| {
            ready();
            time(pairs / 2)
        })
    };
    on_two_cpus(half, half)
}

/// One thread allocates objects of 64 bytes, and the other frees them.
pub fn producer_and_consumer(heap: &Client<'_, impl GlobalAlloc + Sync>, pairs: usize) -> Duration {
    let (send_full, full) = mpsc::sync_channel(PARCELS_IN_FLIGHT);
    let (send_empty, empty) = mpsc::sync_channel(PARCELS_IN_FLIGHT);
    for _ in 0..PARCELS_IN_FLIGHT {
        send_empty.send(empty_slots(PARCEL)).expect("the receiver is here");
    }
    let bytes = black_box(64);
    let produce = move |ready: &dyn Fn()| {
        ready();
        repeat(pairs / PARCEL, || {
            let mut parcel = receive(&empty);
            parcel.iter_mut().for_each(|slot| *slot = Some(heap.alloc(bytes)));
            send_full.send(parcel).expect("the consumer waits for every parcel");
        })
    };
    let consume = move |ready: &dyn Fn()| {
        ready();
        repeat(pairs / PARCEL, || {
            let mut parcel = receive(&full);
            parcel.iter_mut().for_each(|slot| heap.clear(slot));
            // The producer does not wait for the last few.
            let _ = send_empty.send(parcel);
        })
    };
    on_two_cpus(produce, consume)
}

/// Polls, since going to sleep would cost more than a parcel does.
fn receive<T>(channel: &Receiver<T>) -> T {
    loop {
        match channel.try_recv() {
            Ok(parcel) => return parcel,
            Err(mpsc::TryRecvError::Empty) => thread::yield_now(),
            Err(error) => panic!("the other thread failed: {error}"),
        }
    }
}
