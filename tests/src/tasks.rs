//! The scheduler.

use alloc::sync::Arc;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::cpu;
use quarry_kernel::base::time::Instant;
use quarry_kernel::sched::timer;
use quarry_kernel::task::{self, Builder, Signal};

use crate::support::last_cpu;

cases![
    join_returns_the_result,
    exit_ends_a_task_early,
    dropping_a_handle_waits_and_drops_the_result,
    sleep_lasts_at_least_as_long_as_asked,
    the_timer_preempts_a_busy_task,
    a_pinned_task_stays_on_its_cpu,
    tasks_migrate,
    signals_are_never_lost,
    a_handler_can_wake_a_task,
    many_sleepers_wake_by_signal_or_by_deadline,
    a_number_finds_its_own_task_only,
];

fn join_returns_the_result() {
    let words = [7u64; 100];
    let parent = task::spawn("parent", move || {
        task::spawn("child", move || words.iter().sum::<u64>()).unwrap().join()
    });
    assert_eq!(parent.unwrap().join(), Some(Some(700)));
}

fn exit_ends_a_task_early() {
    // SAFETY: the task has nothing on its stack.
    let handle = task::spawn("quitter", || -> u8 { unsafe { task::exit() } });
    assert_eq!(handle.unwrap().join(), None);
}

fn dropping_a_handle_waits_and_drops_the_result() {
    let finished = Arc::new(AtomicBool::new(false));
    let theirs = finished.clone();
    drop(task::spawn("unjoined", move || {
        task::sleep(Duration::from_millis(15));
        theirs.store(true, SeqCst);
        theirs
    }));
    assert!(finished.load(SeqCst));
    assert_eq!(Arc::strong_count(&finished), 1);
}

fn sleep_lasts_at_least_as_long_as_asked() {
    let sleeper = |index| {
        let (start, duration) = (Instant::now(), Duration::from_millis(15 * index as u64));
        task::sleep(duration);
        assert!(start.elapsed() >= duration);
    };
    task::parallel("sleeper", 4, sleeper).unwrap();
}

/// Two tasks on one CPU take turns without ever yielding.
fn the_timer_preempts_a_busy_task() {
    let turn = AtomicUsize::new(0);
    let spin = |me| {
        for round in 0..3 {
            while turn.load(SeqCst) != 2 * round + me {
                core::hint::spin_loop();
            }
            turn.fetch_add(1, SeqCst);
        }
    };
    task::parallel("spinner", 2, |me| task::on_cpu(last_cpu(), || spin(me))).unwrap();
    assert_eq!(turn.load(SeqCst), 6);
}

fn a_pinned_task_stays_on_its_cpu() {
    let stayed = || {
        (0..5).all(|_| {
            task::sleep(Duration::from_millis(1));
            cpu::id() == last_cpu()
        })
    };
    assert_eq!(Builder::new("pinned").pin(last_cpu()).spawn(stayed).unwrap().join(), Some(true));
}

fn tasks_migrate() {
    require!(cpu::count() > 1, "needs two CPUs");
    let moved = AtomicUsize::new(0);
    let count = cpu::count() + 1;
    let wander = |_| {
        let first = cpu::id();
        while cpu::id() == first && moved.load(SeqCst) < 2 {
            task::yield_now();
        }
        moved.fetch_add(1, SeqCst);
    };
    task::parallel("wanderer", count, wander).unwrap();
    assert_eq!(moved.load(SeqCst), count);
}

fn signals_are_never_lost() {
    let (signals, passes) = ([Signal::new(), Signal::new()], AtomicUsize::new(0));
    signals[0].raise();
    let player = |me: usize| {
        for round in 0..200 {
            signals[me].wait();
            assert_eq!(passes.fetch_add(1, SeqCst), 2 * round + me);
            signals[1 - me].raise();
        }
    };
    task::parallel("player", 2, player).unwrap();
}

fn a_handler_can_wake_a_task() {
    let (signal, raised) = (Signal::new(), AtomicBool::new(false));
    let hook = || {
        raised.store(true, SeqCst);
        signal.raise();
    };
    timer::with_hook(timer::PERIOD, hook, || signal.wait());
    assert!(raised.load(SeqCst));
}

/// There are more than the scheduler sweeps at once, and every other one leaves the list early.
fn many_sleepers_wake_by_signal_or_by_deadline() {
    let signals = [const { Signal::new() }; 50];
    let sleeper = |index: usize| {
        let (start, duration) = (Instant::now(), Duration::from_millis(index as u64 * 7 % 60));
        if index.is_multiple_of(2) {
            signals[index].wait_until(start + Duration::from_secs(3600));
        } else {
            signals[index].wait_until(start + duration);
            assert!(start.elapsed() >= duration);
            signals[index - 1].raise();
        }
    };
    task::parallel("sleeper", signals.len(), sleeper).unwrap();
}

fn a_number_finds_its_own_task_only() {
    let first = task::spawn("first", || ()).unwrap();
    let id = first.id();
    assert!(task::list().any(|task| task.id == id));
    drop(first);
    let second = task::spawn("second", || ()).unwrap();
    assert!(id.info().is_none());
    assert_eq!(task::name_of(id.number()).as_deref(), Some("first"));
    assert_eq!(task::name_of(second.id().number()).as_deref(), Some("second"));
    for absent in [0, u64::MAX, second.id().number() + ((task::MAX_TASKS as u64) << 32)] {
        assert_eq!(task::name_of(absent), None);
    }
}
