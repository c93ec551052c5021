use serde_json::{Value, json};

use super::*;
use crate::input::tests::input;

fn replay(text: &str) -> Value {
    run(input(text), None).unwrap().json
}

fn error(text: &str) -> String {
    format!("{:#}", run(input(text), None).unwrap_err())
}

fn event(cpu: usize, seconds: f64, text: &str) -> String {
    format!("sh-9 [{cpu:03}] ..... {seconds:.6}: {text}\n")
}

fn sum(object: &Value) -> u64 {
    object.as_object().unwrap().values().map(|value| value.as_u64().unwrap()).sum()
}

#[test]
fn a_messy_trace_is_counted_exactly() {
    let events = [
        (0, "kmalloc: ptr=a0 bytes_req=100 gfp_flags=__GFP_ZERO"),
        (0, "kmem_cache_alloc: ptr=b0 name=kmalloc-64 bytes_req=60 bytes_alloc=64"),
        (1, "kmem_cache_alloc_node: ptr=c0 bytes_req=600"),
        (1, "kmalloc: ptr=d0 bytes_req=50000"),
        (2, "kfree: ptr=b0"),
        (2, "kmalloc: ptr=a0 bytes_req=30"),
        (0, "kfree: ptr=0"),
        (0, "kfree: ptr=b0"),
        (0, "kmalloc: ptr=10 bytes_req=0"),
        (0, "kmalloc: ptr=0 bytes_req=8"),
        (0, "kmalloc: ptr=e0 bytes_req=18446744073709551615"),
        (0, "kmalloc: ptr=f0"),
        (0, "sched_switch: prev_comm=sh"),
        (1, "mm_page_alloc: pfn=8 order=3 migratetype=1"),
        (1, "mm_page_alloc: pfn=8 order=3 migratetype=1 gfp_flags=__GFP_ZERO"),
        (1, "mm_page_alloc: pfn=9000 order=18"),
        (2, "mm_page_free: pfn=8 order=3"),
        (2, "mm_page_free_batched: pfn=8 order=0"),
        (2, "mm_page_free: pfn=7 order=0"),
    ];
    let report = replay(
        &(events.map(|(cpu, text)| event(cpu, 1.0, text)).concat() + "CPU:1 [LOST 5 EVENTS]"),
    );
    for (key, value) in [
        ("cpus", 3),
        ("caches", 2),
        ("object_allocs", 7),
        ("page_allocs", 3),
        ("frees_on_another_cpu", 1),
        ("peak_live_bytes", 50_760),
        ("peak_live_frames", 8),
        ("leaked_frames", 0),
    ] {
        assert_eq!(report[key], value, "{key}");
    }
    let oddities = json!({
        "null_frees": 1, "unmatched_frees": 1, "reused_addresses": 1, "unmatched_page_frees": 1,
        "reused_frames": 1, "zero_size_allocs": 1, "failed_allocs": 1, "refused_allocs": 2,
        "lost_events": 5, "unreadable_events": 1, "other_lines": 1,
    });
    assert_eq!(report["oddities"], oddities);
    assert_eq!(
        (&report["served_by"]["cpu_list"], sum(&report["at_peak"])),
        (&json!(1), report["peak_held_bytes"].as_u64().unwrap())
    );
}

#[test]
fn a_block_that_linux_split_is_freed_in_parts() {
    let events = [
        "mm_page_alloc: pfn=16 order=3",
        "mm_page_free: pfn=16 order=0",
        "mm_page_free_batched: pfn=16 order=0",
        "mm_page_free: pfn=20 order=1",
        "mm_page_alloc: pfn=64 order=3",
        "mm_page_free: pfn=23 order=0",
    ];
    let report = replay(&events.map(|text| event(0, 1.0, text)).concat());
    assert_eq!((&report["peak_live_frames"], &report["leaked_frames"]), (&json!(5 + 8), &json!(0)));
    assert_eq!(sum(&report["oddities"]), 0);
}

#[test]
fn held_follows_live_and_waste_is_laid_at_the_right_cache() {
    let alloc =
        |key: usize, fields| event(0, 1.0, &format!("kmem_cache_alloc: ptr={key:x} {fields}"));
    let tight = (1..=2000).map(|key| alloc(key, "name=tight bytes_req=512"));
    let padded = (3001..=5000).map(|key| alloc(key, "name=padded bytes_req=136 bytes_alloc=192"));
    let report = replay(&tight.chain(padded).collect::<String>());
    assert_eq!(report["peak_live_bytes"], 2000 * (512 + 136));
    assert!(
        (2000 * (512 + 192)..2000 * (512 + 192) + 200_000)
            .contains(&report["peak_held_bytes"].as_u64().unwrap())
    );
    assert_eq!(report["most_wasteful"][0]["caches"], json!(["padded"]));
    assert_eq!(sum(&report["served_by"]), 4000);
}

#[test]
fn idle_seconds_let_the_background_task_trim() {
    let held_after = |pause_seconds: f64| {
        let burst = |seconds, text: &str| {
            (1..=4000)
                .map(|key| event(0, seconds, &format!("{text} ptr={key:x}")))
                .collect::<String>()
        };
        let trace = [
            burst(1.0, "kmalloc: bytes_req=256"),
            burst(1.0, "kfree:"),
            burst(1.0 + pause_seconds, "kmalloc: bytes_req=512"),
        ];
        replay(&trace.concat())["peak_held_bytes"].as_u64().unwrap()
    };
    let (busy, rested) = (held_after(0.0), held_after(1e15));
    assert!(rested < 4000 * (512 + 128) && rested <= busy, "{rested} against {busy}");
}

#[test]
fn what_the_clock_and_the_addresses_hide_is_counted() {
    let trace = [
        event(0, 9.0, "kmalloc: ptr=(____ptrval____) bytes_req=8"),
        event(0, 9.0, "kmalloc: ptr=a0 bytes_req=8"),
        event(0, 1.0, "kmalloc: ptr=b0 bytes_req=8"),
        "sh-9 [000] ..... 123456: kmalloc: ptr=c0 bytes_req=8".into(),
    ];
    assert_eq!(
        replay(&trace.concat())["oddities"],
        json!({ "hidden_pointers": 1, "steps_back_in_time": 1, "events_without_time": 1 })
    );
}

#[test]
fn cpus_come_from_the_option_then_the_heading() {
    let trace = format!("cpus=8\n{}", event(5, 1.0, "kmalloc: ptr=a0 bytes_req=8"));
    assert_eq!(replay(&trace)["cpus"], 8);
    let folded = run(input(&trace), Some(2)).unwrap().json;
    assert_eq!((&folded["cpus"], &folded["oddities"]), (&json!(2), &json!({ "folded_events": 1 })));
}

#[test]
fn a_real_trace_from_an_older_kernel_replays_cleanly() {
    let sample =
        Input::new(&include_bytes!("../../samples/files-and-sockets.trace.gz")[..]).unwrap();
    let report = run(sample, None).unwrap().json;
    assert_eq!(
        [&report["object_allocs"], &report["page_allocs"], &report["leaked_frames"]],
        [26890, 7213, 0]
    );
}

#[test]
fn a_dump_is_rebuilt_and_compared() {
    let report = replay(
        "slabinfo - version: 2.1\n\
         small 1 1130 32 113 1 : tunables 120 60 0 : slabdata 10 10 0\n\
         paged 3 3 8192 1 2 : tunables 8 4 0 : slabdata 3 3 0\n\
         empty 0 0 4194304 1 1024 : tunables 1 1 0 : slabdata 0 0 0\n",
    );
    assert_eq!(
        [&report["pages"], &report["linux_pages"], &report["leaked_frames"]],
        [9 + 6, 10 + 6, 0]
    );
}

#[test]
fn what_cannot_be_replayed_says_why() {
    assert!(error("hello\n").contains("neither a kmem trace"));
    assert!(
        error(&event(0, 1.0, "kmalloc: ptr=(____ptrval____) bytes_req=8"))
            .starts_with("line 1: the addresses are `(____ptrval____)`")
    );
    assert!(error(&event(0, 1.0, "kmalloc: ptr=a0")).starts_with("line 1: an event lacks"));
    assert!(error(&event(0, 1.0, "kfree: ptr=a0")).contains("allocates none"));
    assert!(
        error("huge 1 99999999999 64 64 1 : tunables 0 0 0 : slabdata 1 1 0")
            .contains("limit of 16.0 GiB")
    );
    assert!(
        error("void 1 1 0 64 1 : tunables 0 0 0 : slabdata 1 1 0").contains("objects of 0 bytes")
    );
}
