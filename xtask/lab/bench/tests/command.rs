//! The benchmark as a user runs it. No figure that depends on the clock is judged.

use std::process::{Command, Output};

use serde_json::Value;

fn bench(args: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_quarry-host-bench")).args(args).output().unwrap()
}

#[test]
fn every_allocator_runs_and_is_reported_and_drawn() {
    let chart = tempfile::NamedTempFile::new().unwrap();
    let path = chart.path().to_str().unwrap();
    let output = bench(&["pair", "arena-scopes", "--rounds", "1", "--json", "--svg", path]);
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let rows = report["timings"].as_object().unwrap().iter();
    let rows: Vec<_> =
        rows.map(|(name, row)| (name.as_str(), row.as_object().unwrap().len())).collect();
    assert_eq!(rows, [("arena-scopes", 3), ("pair", 7)]);
    assert_eq!(std::fs::read_to_string(path).unwrap().matches("<rect x=").count(), 2 + 3);
}

#[test]
fn two_threads_bring_their_baselines() {
    let output = bench(&["two-threads", "--peers", "talc", "--rounds", "1", "--json"]);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let rows: Vec<_> = report["timings"].as_object().unwrap().keys().collect();
    assert_eq!(rows, ["kmalloc-random", "one-thread", "two-threads", "two-threads-aged"]);
}

#[test]
fn talc_fills_a_small_heap_as_it_does_in_its_own_benchmark() {
    let output = bench(&["fill-once", "efficiency-2m", "talc"]);
    let bytes: f64 = serde_json::from_slice(&output.stdout).unwrap();
    // With its own generator and five seeds, that gives 86.7% to 87.4%.
    assert!((0.86..0.88).contains(&(bytes / f64::from(2 << 20))), "{bytes}");
}

#[test]
fn bad_arguments_are_refused_before_any_work() {
    for (args, cause) in [
        (&["piar"][..], "no workload matches `piar`"),
        (&["--peers", "jemalloc"], "the heaps are quarry, mimalloc"),
        (&["--svg", "no/such/chart.svg"], "no/such is not a folder"),
        (&["--trace", "Cargo.toml"], "Cargo.toml: no kmalloc"),
    ] {
        let output = bench(args);
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
}
