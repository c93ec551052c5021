//! What `bench cost` measures stays within its limits.

use std::sync::LazyLock;

use serde_json::Value;

use crate::common::{succeeds, xtask};

/// Measuring also checks quarry-mm with its oldest Rust, with and without its features.
static QUARRY: LazyLock<Value> = LazyLock::new(|| {
    let json = succeeds(&mut xtask("bench cost --json")).stdout;
    serde_json::from_str::<Value>(&json).unwrap()["quarry"].take()
});

#[test]
fn the_cost_is_within_its_limits() {
    for (key, limit) in [
        ("glue_lines", 7),
        ("least_ram_bytes", 32 << 10),
        ("stack_release_bytes", 4 << 10),
        ("stack_debug_bytes", 16 << 10),
        // The aim is 20 KB. Until it is met, this catches growth.
        ("code_bytes", 45_000),
    ] {
        let figure = QUARRY[key].as_u64().unwrap();
        assert!((1..=limit).contains(&figure), "{key} is {figure}, and the limit is {limit}");
    }
    assert_eq!(QUARRY["data_bytes"], 0, "the heap takes room in the kernel's image");
    assert_eq!(QUARRY["oldest_rust"], "1.85");
}

#[test]
fn what_a_kernel_does_not_use_is_not_linked() {
    let bytes_from = |place: &str| -> u64 {
        let files = QUARRY["code_bytes_by_file"].as_object().unwrap().iter();
        files.filter(|(file, _)| file.starts_with(place)).map(|(_, n)| n.as_u64().unwrap()).sum()
    };
    for used in ["mm/src/buddy", "mm/src/slab", "core/src/"] {
        assert!(bytes_from(used) > 500, "no code is counted to {used}");
    }
    // Debugging, poisoning and compaction leave the few instructions that ask whether they are on.
    for (unused, limit) in [
        ("mm/src/vmem", 0),
        ("mm/src/report", 0),
        ("mm/src/base/wording", 0),
        ("core/src/fmt", 0),
        ("mm/src/page/compact", 50),
        ("mm/src/page/vacate", 0),
        ("mm/src/page/nodes", 0),
        ("mm/src/cache/nodes", 0),
        ("mm/src/cache/moving", 0),
        ("mm/src/cache/deferred", 0),
        ("mm/src/magazine/limbo", 0),
        ("mm/src/cache/debug", 200),
        ("mm/src/page/poison", 200),
    ] {
        let bytes = bytes_from(unused);
        assert!(bytes <= limit, "{bytes} bytes of {unused} are linked");
    }
}
