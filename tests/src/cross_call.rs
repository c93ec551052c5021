//! Calls from one CPU to the others.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use quarry_kernel::base::{cpu, irq};
use quarry_kernel::sched::cross_call;
use quarry_kernel::task;

cases![reaches_each_cpu_once, reaches_one_chosen_cpu, concurrent_callers_do_not_deadlock];

fn reaches_each_cpu_once() {
    let calls = [const { AtomicUsize::new(0) }; cpu::MAX];
    cross_call::on_each_cpu(&|| {
        assert!(!irq::enabled());
        calls[cpu::id().index()].fetch_add(1, SeqCst);
    });
    for (index, calls) in calls.iter().enumerate() {
        assert_eq!(calls.load(SeqCst), usize::from(index < cpu::count()), "on CPU {index}");
    }
}

fn reaches_one_chosen_cpu() {
    for target in cpu::online() {
        let ran_on = AtomicUsize::new(0);
        cross_call::on_cpu(target, &|| _ = ran_on.fetch_add(1 << cpu::id().index(), SeqCst));
        assert_eq!(ran_on.load(SeqCst), 1 << target.index());
    }
}

/// There are more callers than CPUs, so they also compete for each CPU's slot.
fn concurrent_callers_do_not_deadlock() {
    let rounds = 200usize.div_ceil(cpu::count());
    let caller = |_| {
        for _ in 0..rounds {
            let calls = AtomicUsize::new(0);
            cross_call::on_each_cpu(&|| _ = calls.fetch_add(1, SeqCst));
            assert_eq!(calls.load(SeqCst), cpu::count());
        }
    };
    task::parallel("caller", cpu::count() + 2, caller).unwrap();
}
