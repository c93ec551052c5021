//! The shell's `stress`, with a check that it did all that it claims.

use quarry_kernel::base::cpu;
use quarry_kernel::demo::stress::{self, Options, Report};
use quarry_kernel::println;

use crate::support::{free_lists, is_drainable, rng, scaled};

cases![
    a_short_run_is_short,
    every_layer_on_every_cpu.timeout(120),
    ten_million_operations_with_exhaustion.timeout(900)
];

fn run(operations: usize, exhaustions: usize) -> Report {
    let mut options = Options::default();
    (options.operations, options.exhaustions, options.seed) =
        (operations, exhaustions, rng().u64(..));
    let before = free_lists();
    let report = stress::run(options).unwrap();
    println!("{report}");
    assert_eq!(free_lists(), before);

    let Report { tasks, handlers, .. } = report;
    assert!(tasks.operations() >= operations);
    assert!(
        [tasks.pages, tasks.objects, tasks.heap, tasks.areas, tasks.arena]
            .iter()
            .all(|&count| count > 0)
    );
    assert!(handlers.operations() > 0 && report.handler_cpus == cpu::count());
    assert!(cpu::count() == 1 || tasks.remote_frees > 0 && tasks.migrations > 0);
    assert!(tasks.lockless_reads > 0 && (operations < 1_000_000 || report.moved > 0));
    assert!(
        tasks.touches > 0
            && (operations < 100_000 || tasks.clones > 0 && tasks.moves > operations / 10_000)
    );
    // With one CPU, a write meets a move only if the timer preempts the mover.
    assert!(operations < 1_000_000 || cpu::count() == 1 || report.writes_during_moves > 0);
    assert_eq!(report.exhaustions, exhaustions);
    assert_eq!(exhaustions > 0, tasks.refused > 0);
    report
}

fn a_short_run_is_short() {
    for operations in [0, 1, 10, 100] {
        let mut options = Options::default();
        options.operations = operations;
        let Report { tasks, handlers, .. } = stress::run(options).unwrap();
        // Each task may finish a step of nested scopes, and each CPU's handler takes one.
        let slack = operations.min(1) * (20 * options.tasks + 8 * cpu::count());
        let done = tasks.operations() + handlers.operations();
        assert!((operations..=4 * operations + slack).contains(&done), "{done} for {operations}");
    }
}

fn every_layer_on_every_cpu() {
    run(scaled(100_000), if is_drainable() { scaled(2).max(1) } else { 0 });
}

fn ten_million_operations_with_exhaustion() {
    require!(cpu::count() == 4 && is_drainable(), "it is for four CPUs and at most 512 MiB");
    require!(!cfg!(debug_assertions), "too slow in an unoptimised build");
    let Report { handlers, .. } = run(10_000_000, 20);
    assert!(
        [handlers.pages, handlers.objects, handlers.heap, handlers.refused]
            .iter()
            .all(|&count| count > 0)
    );
}
