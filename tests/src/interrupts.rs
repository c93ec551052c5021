//! Allocating in interrupt handlers, on top of tasks that are allocating.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::cpu;
use quarry_kernel::base::sync::IrqLock;
use quarry_kernel::memory::{HEAP, Hoard, pages, vmem};
use quarry_kernel::sched::{cross_call, timer};
use quarry_kernel::task;
use quarry_mm::{AllocFlags, Order, PAGE_BYTES};

use crate::support::*;

cases![
    a_fast_timer_shares_a_cache_with_refills_and_flushes,
    a_fast_timer_shares_the_heap_and_the_page_lists,
    a_handler_frees_what_only_a_task_could_allocate,
    a_box_in_a_handler_draws_on_the_reserve,
    a_handler_is_told_that_it_cannot_wait,
];

/// Repeats `body` on one CPU until `handler` has interrupted it many times.
fn under_a_fast_timer(handler: impl Fn() + Sync, mut body: impl FnMut()) {
    let interruptions = AtomicUsize::new(0);
    let hook = || {
        handler();
        interruptions.fetch_add(usize::from(cpu::id() == last_cpu()), SeqCst);
    };
    let period = Duration::from_micros(30) * cpu::count() as u32;
    task::on_cpu(last_cpu(), || {
        timer::with_hook(period, hook, || {
            while interruptions.load(SeqCst) < scaled(2000) / cpu::count() {
                body();
            }
        });
    });
}

fn a_fast_timer_shares_a_cache_with_refills_and_flushes() {
    with_cache(96, |cache| {
        let kept = IrqLock::new(None);
        let handler = || {
            let stamps: [usize; 7] = core::array::from_fn(|index| !index);
            let objects =
                stamps.map(|stamp| Stamped::new(cache, stamp, AllocFlags::ATOMIC).unwrap());
            let _last_ticks = kept.lock().replace(objects);
        };
        let mut rounds = 0;
        under_a_fast_timer(handler, || {
            drop(Stamped::many(cache, 300));
            rounds += 1;
            if rounds % 4 == 0 {
                cache.shrink();
            }
        });
    });
}

fn a_fast_timer_shares_the_heap_and_the_page_lists() {
    let work = |count: usize, flags| {
        let mut frames = Hoard::default();
        let boxes: Vec<_> = (0..count).map(|index| Box::new([index ^ count; 20])).collect();
        (0..count).for_each(|_| frames.push(pages().alloc(Order::MIN, flags).unwrap()));
        assert!(boxes.iter().enumerate().all(|(index, values)| **values == [index ^ count; 20]));
    };
    under_a_fast_timer(|| work(3, AllocFlags::ATOMIC), || work(300, AllocFlags::KERNEL));
}

fn a_handler_frees_what_only_a_task_could_allocate() {
    let area = vmem().alloc(8 * PAGE_BYTES, "test", AllocFlags::KERNEL).unwrap();
    let huge = Vec::<u8>::with_capacity(5 << 20);
    let parcel = IrqLock::new(Some((area, huge)));
    let areas = vmem().stats().areas;
    cross_call::on_cpu(last_cpu(), &|| drop(parcel.lock().take()));
    assert!(vmem().stats().areas <= areas - 2);
}

fn a_box_in_a_handler_draws_on_the_reserve() {
    require!(is_drainable(), "too much memory to drain");
    let fits = || Vec::<u8>::new().try_reserve_exact(PAGE_BYTES).is_ok();
    let _everything = Hoard::take_all(AllocFlags::KERNEL);
    assert!(!quarry_kernel::memory::faults::expecting_out_of_memory(fits));
    cross_call::on_cpu(last_cpu(), &|| assert!(fits()));
}

fn a_handler_is_told_that_it_cannot_wait() {
    require!(cpu::count() > 1, "with one CPU, there is nothing to wait for");
    cross_call::on_each_cpu(&|| {
        assert!(vmem().purge().is_err() && HEAP.audit().is_err());
    });
}
