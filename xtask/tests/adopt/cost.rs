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
        // These four catch growth.
        ("code_bytes", 86_000),
        ("bare_code_bytes", 39_000),
        ("release_code_bytes", 170_000),
        ("bare_release_code_bytes", 79_000),
    ] {
        let figure = QUARRY[key].as_u64().unwrap();
        assert!((1..=limit).contains(&figure), "{key} is {figure}, and the limit is {limit}");
    }
    let call_bytes = QUARRY["call_site_bytes"].as_i64().unwrap();
    assert!(call_bytes <= 16, "a call takes {call_bytes} bytes more than linked_list_allocator's");
    assert_eq!(QUARRY["data_bytes"], 0, "the heap takes room in the kernel's image");
    assert_eq!(QUARRY["oldest_rust"], "1.85");
}

#[test]
fn what_a_kernel_does_not_use_is_not_linked() {
    let bytes_from = |build: &str, place: &str| -> u64 {
        let files = QUARRY[build].as_object().unwrap().iter();
        files.filter(|(file, _)| file.starts_with(place)).map(|(_, n)| n.as_u64().unwrap()).sum()
    };
    let (full, bare) = ("code_bytes_by_file", "bare_code_bytes_by_file");
    for used in ["mm/src/buddy", "mm/src/slab", "mm/src/ext", "core/src/"] {
        assert!(bytes_from(full, used) > 500, "no code is counted to {used}");
    }
    for (build, unused, limit) in [
        (full, "mm/src/ext/report", 0),
        (full, "mm/src/base/fault_report", 0),
        (full, "core/src/fmt", 0),
        (full, "mm/src/ext/moving", 50),
        (bare, "mm/src/ext", 0),
        (bare, "mm/src/cache/alloc", 100),
        (bare, "mm/src/magazine/depot", 0),
    ] {
        let bytes = bytes_from(build, unused);
        assert!(bytes <= limit, "{bytes} bytes of {unused} are linked");
    }
}
