//! Each task's arena.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use quarry_kernel::base::cpu;
use quarry_kernel::memory::{pages, reclaim};
use quarry_kernel::sched::{cross_call, timer};
use quarry_kernel::task::{self, ArenaError, Builder, arena_scope, with_arena};
use quarry_mm::arena::ArenaStats;
use quarry_mm::{AllocError, Usage};

use crate::support::{reclaim_everything, wait_until};

cases![
    an_arena_follows_its_task_across_cpus,
    tasks_do_not_share_arenas,
    an_arena_is_released_when_its_task_exits,
    an_exit_inside_a_scope_loses_nothing,
    a_quota_binds_one_task_alone,
    a_handler_cannot_reach_the_interrupted_arena,
    a_second_claim_is_refused,
    chunks_are_reused_until_reclaim_wants_them,
    collections_grow_in_the_arena,
];

fn own_stats() -> ArenaStats {
    task::current_id().unwrap().info().unwrap().arena
}

fn arena_frames() -> usize {
    pages().census().frames(Usage::Arena)
}

fn an_arena_follows_its_task_across_cpus() {
    arena_scope(|scope| {
        let mut values = [None; cpu::MAX];
        for cpu in cpu::online() {
            values[cpu.index()] = Some(&*task::on_cpu(cpu, || scope.alloc(cpu::id().index()))?);
        }
        assert!(values.iter().flatten().map(|&&value| value).eq(0..cpu::count()));
        assert_eq!(own_stats().used_bytes, cpu::count() * size_of::<usize>());
        Ok(())
    })
    .unwrap();
    assert_eq!(
        (own_stats().used_bytes, own_stats().peak_bytes),
        (0, cpu::count() * size_of::<usize>())
    );
}

fn tasks_do_not_share_arenas() {
    let work = |index: usize| {
        let check = arena_scope(|outer| {
            let mine = outer.alloc_slice_with(3000, |_| index)?;
            for _ in 0..10 {
                outer.scope(|inner| inner.alloc_slice_with(1000, |_| !index).map(drop))?;
                task::yield_now();
            }
            Ok(mine.iter().all(|&value| value == index))
        });
        assert_eq!(check, Ok(true));
    };
    task::parallel("owner", 8, work).unwrap();
}

fn an_arena_is_released_when_its_task_exits() {
    let before = arena_frames();
    let keep = move || {
        with_arena(|arena| (0..100).for_each(|_| _ = arena.root().alloc([0u8; 1000]).unwrap()))
            .unwrap();
        arena_frames() - before
    };
    let handle = task::spawn("keeper", keep).unwrap();
    wait_until(|| handle.is_finished());
    assert_eq!(arena_frames(), before, "released at the exit, not at the join");
    assert!(handle.join().unwrap() >= 25);
}

fn an_exit_inside_a_scope_loses_nothing() {
    let before = arena_frames();
    // SAFETY: nothing on the task's stack is pinned or lent out.
    let quit =
        || arena_scope::<()>(|scope| scope.alloc([0u8; 9000]).map(|_| unsafe { task::exit() }));
    assert_eq!(task::spawn("quitter", quit).unwrap().join(), None);
    assert_eq!(arena_frames(), before);
    let heir = || (own_stats().peak_bytes, with_arena(|_| ()));
    assert_eq!(task::spawn("heir", heir).unwrap().join(), Some((0, Ok(()))));
}

fn a_quota_binds_one_task_alone() {
    let take = |bytes| arena_scope(|scope| scope.alloc_slice_with(bytes, |_| 0u8).map(drop));
    let both = move || [take(100_000), take(10_000)];
    let limited = Builder::new("limited").arena_quota(64 * 1024).spawn(both).unwrap();
    assert_eq!(limited.id().info().unwrap().arena.quota_bytes, Some(64 * 1024));
    assert_eq!(both(), [Ok(()), Ok(())]);
    assert_eq!(limited.join(), Some([Err(ArenaError::Alloc(AllocError::OverQuota)), Ok(())]));
    let heir = task::spawn("heir", both).unwrap();
    assert_eq!(heir.join(), Some([Ok(()), Ok(())]), "a reused task structure has no quota");
}

/// The task holds no claim, so it is not merely that the arena is busy.
fn a_handler_cannot_reach_the_interrupted_arena() {
    let interrupted = AtomicBool::new(false);
    let try_it = || assert_eq!(with_arena(|_| ()), Err(ArenaError::NotATask));
    let hook = || {
        try_it();
        interrupted.fetch_or(cpu::id() == cpu::BOOT, SeqCst);
    };
    let spin = || {
        interrupted.store(false, SeqCst);
        while !interrupted.load(SeqCst) {
            core::hint::spin_loop();
        }
    };
    timer::with_hook(timer::PERIOD, hook, || task::on_cpu(cpu::BOOT, spin));
    cross_call::on_each_cpu(&try_it);
}

fn a_second_claim_is_refused() {
    assert_eq!(with_arena(|_| with_arena(|_| ())), Ok(Err(ArenaError::AlreadyInUse)));
    assert_eq!(with_arena(|_| ()), Ok(()));
}

fn chunks_are_reused_until_reclaim_wants_them() {
    let fill = || {
        arena_scope(|scope| (0..200).try_for_each(|_| scope.alloc([1u8; 1000]).map(drop))).unwrap()
    };
    let before = arena_frames();
    reclaim::paused(|| {
        fill();
        let kept = arena_frames();
        assert!(kept >= before + 49);
        fill();
        assert_eq!(arena_frames(), kept);
        task::spawn("reclaimer", reclaim_everything).unwrap().join().unwrap();
        assert_eq!(arena_frames(), before + 1, "only the first page stays");
    });
}

fn collections_grow_in_the_arena() {
    arena_scope(|scope| {
        let mut numbers = allocator_api2::vec::Vec::new_in(&*scope);
        numbers.push(0u32);
        let start = numbers.as_ptr();
        (1..500).for_each(|number| numbers.push(number));
        assert_eq!(numbers.as_ptr(), start, "the last allocation grows in place");
        (500..50_000).for_each(|number| numbers.push(number));
        assert!(numbers.into_iter().eq(0..50_000));
        Ok(())
    })
    .unwrap();
}
