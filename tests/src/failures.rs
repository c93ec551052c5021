//! Sweeps that fail the first allocation an operation makes, then the second, and so on.

use alloc::vec::Vec;

use quarry_kernel::base::cpu;
use quarry_kernel::memory::{Holdings, caches, reclaim, vmem};
use quarry_kernel::task::{self, ArenaError, SpawnError};
use quarry_mm::cache::{CacheSpec, CreateError};
use quarry_mm::{AllocError, AllocFlags, FailPoint, PAGE_BYTES};

use crate::support::{Stamped, with_cache};

cases![
    task_spawn.timeout(120),
    several_spawns_are_all_or_nothing.timeout(120),
    vmalloc.timeout(120),
    arena_growth.timeout(120),
    cache_creation.timeout(120),
    magazine_growth.timeout(120),
];

/// Fails each allocation of `operation` at `point` in turn, from empty caches. Each time the audit
/// must be clean and nothing lost. Returns how many of the failures came back as `expected`; the
/// allocators work around the others, as when a smaller slab will do.
pub fn sweep<E: PartialEq + core::fmt::Debug>(
    point: FailPoint,
    expected: E,
    operation: impl Fn() -> Result<(), E>,
) -> usize {
    let all_steps = || {
        let (before, mut errors) = (Holdings::measure().unwrap(), 0);
        for nth in 1.. {
            let (result, injected) = caches().with_failure(point, nth, &operation).unwrap();
            let after = Holdings::measure().unwrap();
            assert!(
                after == before,
                "failing allocation {nth} lost:\n{}",
                after.changes_since(before)
            );
            match result {
                Ok(()) if !injected => break,
                Ok(()) => {}
                Err(error) => {
                    assert!(injected && error == expected, "allocation {nth}: {error:?}");
                    errors += 1;
                }
            }
        }
        errors
    };
    reclaim::paused(|| task::on_cpu(cpu::BOOT, all_steps))
}

fn task_spawn() {
    let spawn = || task::spawn("doubtful", || 7).map(|handle| assert_eq!(handle.join(), Some(7)));
    assert!(
        sweep(FailPoint::Page, SpawnError::OutOfMemory, spawn) >= 16,
        "each frame of the stack"
    );
    assert!(sweep(FailPoint::Slab, SpawnError::OutOfMemory, spawn) >= 1);
}

fn several_spawns_are_all_or_nothing() {
    let spawn_three = || {
        let ran = core::sync::atomic::AtomicUsize::new(0);
        let result = task::parallel("trio", 3, |_| {
            _ = ran.fetch_add(1, core::sync::atomic::Ordering::SeqCst)
        });
        assert_eq!(ran.into_inner(), if result.is_ok() { 3 } else { 0 });
        result
    };
    assert!(sweep(FailPoint::Slab, SpawnError::OutOfMemory, spawn_three) >= 4);
}

/// The area is made to run into a page table that does not exist yet, part-way through a batch.
fn vmalloc() {
    const TABLE_SPAN: usize = 512 * PAGE_BYTES;
    const PAGES: usize = 40;
    let map = |pages| vmem().alloc(pages * PAGE_BYTES, "test", AllocFlags::KERNEL);
    let mut padding = Vec::new();
    loop {
        crate::support::reclaim_everything();
        let start = map(PAGES).unwrap().as_ptr().addr().get();
        let pages_left = (start.next_multiple_of(TABLE_SPAN) - start) / PAGE_BYTES;
        if (1..=16).contains(&pages_left) {
            break;
        }
        crate::support::reclaim_everything();
        padding.push(map(if pages_left > 2 * PAGES { PAGES } else { 8 }).unwrap());
    }
    let operation = || map(PAGES).map(drop);
    assert!(
        sweep(FailPoint::Page, AllocError::OutOfMemory, operation) > PAGES,
        "frames and tables"
    );
    assert!(sweep(FailPoint::Slab, AllocError::OutOfMemory, operation) >= 1, "the range's node");
}

fn arena_growth() {
    let grow = || {
        task::with_arena(|arena| {
            let result = arena.scope(|scope| {
                let first = scope.alloc(*b"kept")?;
                let result =
                    [3000, 3000, 9000, 30_000, 200_000].into_iter().try_for_each(|bytes| {
                        scope
                            .alloc_layout(core::alloc::Layout::array::<u8>(bytes).unwrap())
                            .map(drop)
                    });
                assert_eq!(first, b"kept");
                result
            });
            arena.release();
            result.map_err(ArenaError::Alloc)
        })?
    };
    let expected = ArenaError::Alloc(AllocError::OutOfMemory);
    assert!(sweep(FailPoint::Arena, expected, grow) >= 4);
    assert!(sweep(FailPoint::Page, expected, grow) >= 2);
}

fn cache_creation() {
    let create =
        || caches().create(CacheSpec::new("doubtful", 72, 8)).map(|cache| cache.destroy().unwrap());
    assert!(sweep(FailPoint::Slab, CreateError::OutOfMemory, create) >= 1);
    sweep(FailPoint::Page, CreateError::OutOfMemory, create);
}

/// A missing magazine is never the caller's problem, so only the objects themselves can fail.
fn magazine_growth() {
    const OBJECTS: usize = 24;
    with_cache(512, |cache| {
        let churn = || {
            let objects: [_; OBJECTS] =
                core::array::from_fn(|stamp| Stamped::new(cache, stamp, AllocFlags::KERNEL));
            objects.iter().all(Option::is_some).then_some(()).ok_or(())
        };
        assert!(sweep(FailPoint::Slab, (), churn) >= OBJECTS);
        sweep(FailPoint::Page, (), churn);
    });
}
