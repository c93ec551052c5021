//! The reserve pool, the handle table and the ring, as the kernel uses them.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::base::cpu;
use quarry_kernel::memory::pages;
use quarry_kernel::sched::{cross_call, timer};
use quarry_kernel::task::{self, MAX_TASKS, Mailbox, SpawnError};

use crate::support::{is_drainable, last_cpu, on_all_cpus, without_memory};

cases![
    handlers_post_messages_when_memory_has_run_out,
    messages_from_all_cpus_keep_their_order,
    a_joined_tasks_id_goes_stale,
    too_many_tasks_is_an_error.timeout(120),
    the_log_keeps_whole_recent_lines_from_all_cpus,
];

/// Runs `body`, which must leave the mailbox empty and keep no reference to it.
fn with_mailbox<T: 'static>(guaranteed: usize, body: impl FnOnce(&'static Mailbox<T>)) {
    let mailbox = Box::into_raw(Box::new(Mailbox::new("test-mail", guaranteed).unwrap()));
    // SAFETY: the box is live until `body` has finished with it.
    unsafe {
        body(&*mailbox);
        assert!((*mailbox).try_receive().is_none());
        drop(Box::from_raw(mailbox));
    }
}

fn handlers_post_messages_when_memory_has_run_out() {
    require!(is_drainable(), "too much memory to drain");
    // The reserve is several slabs, so what is left over in the last cannot stand in for it.
    with_mailbox::<[usize; 32]>(100, |mailbox| {
        without_memory(|_| {
            for _ in 0..3 {
                let posted = AtomicUsize::new(0);
                cross_call::on_cpu(last_cpu(), &|| {
                    while mailbox.post_with(|| [posted.fetch_add(1, SeqCst); _]) {}
                });
                let posted = posted.into_inner();
                assert!((100..150).contains(&posted), "{posted} messages");
                assert!((0..posted).all(|number| mailbox.receive()[31] == number));
            }
        });
    });
}

fn messages_from_all_cpus_keep_their_order() {
    const EACH: usize = 5;
    with_mailbox(4, |mailbox| {
        let sent = [const { AtomicUsize::new(0) }; cpu::MAX];
        let hook = || {
            let sent = &sent[cpu::id().index()];
            if sent.load(SeqCst) < EACH {
                mailbox.post_with(|| (cpu::id(), sent.fetch_add(1, SeqCst)));
            }
        };
        timer::with_hook(Duration::from_millis(2), hook, || {
            let mut expected = [0; cpu::MAX];
            for _ in 0..EACH * cpu::count() {
                let (cpu, number) = mailbox.receive();
                assert_eq!(core::mem::replace(&mut expected[cpu.index()], number + 1), number);
            }
        });
    });
}

fn a_joined_tasks_id_goes_stale() {
    let first = task::spawn("first", task::current_id).unwrap();
    let id = first.id();
    assert_eq!(&id.info().unwrap().name, "first");
    assert_eq!(first.join(), Some(Some(id)));
    let second = task::spawn("second", || ()).unwrap();
    assert_eq!(second.id().number(), id.number() + MAX_TASKS as u64, "the same slot");
    assert!(id.info().is_none());
    assert!(task::list().any(|task| task.id == second.id() && &task.name == "second"));
}

fn too_many_tasks_is_an_error() {
    require!(pages().free_frames() > 20 * MAX_TASKS, "too little memory for that many stacks");
    let room = MAX_TASKS - task::list().count();
    let handles: Vec<_> = (0..room).map(|_| task::spawn("crowd", || ()).unwrap()).collect();
    assert_eq!(task::spawn("extra", || ()).err(), Some(SpawnError::TooManyTasks));
    drop(handles);
    assert_eq!(task::spawn("extra", || 1).unwrap().join(), Some(1));
}

fn the_log_keeps_whole_recent_lines_from_all_cpus() {
    let each = 450usize.div_ceil(cpu::count());
    log::info!("the oldest line");
    on_all_cpus(|cpu| {
        (0..each).for_each(|line| log::info!("{cpu} {line} {:=<1$}$", "", 20 + line % 70))
    });
    let history = format!("{}", quarry_kernel::machine::log::history());
    assert!(!history.contains("the oldest line") && history.lines().count() > 100);
    let mut last_seen = [None; cpu::MAX];
    for text in history.lines() {
        let words: Vec<_> = text.split_once("] ").unwrap().1.split(' ').collect();
        let [cpu, line] = [0, 1].map(|index| words[index].parse::<usize>().unwrap());
        assert_eq!(words[2].len(), 21 + line % 70, "{text}");
        assert!(last_seen[cpu].replace(line).is_none_or(|last| last + 1 == line), "{text}");
    }
    assert!(last_seen.into_iter().flatten().all(|line| line == each - 1));
}
