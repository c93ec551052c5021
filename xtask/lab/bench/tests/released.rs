//! The page workloads still build against the release:
//! `cargo test -p quarry-host-bench --test released`.

use std::process::Command;

use serde_json::Value;

#[test]
fn the_release_is_timed_beside_today() {
    let mut bench = Command::new(env!("CARGO_BIN_EXE_quarry-host-bench"));
    let output = bench.args(["pages-9-shuffled-x2", "--rounds", "1", "--json"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let row = report["timings"]["pages-9-shuffled-x2"].as_object().unwrap();
    assert_eq!(Vec::from_iter(row.keys()), ["quarry", "release 5305f12"], "{output:?}");
}
