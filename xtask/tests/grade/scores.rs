//! Right designs pass, and their scores follow their costs.

use std::fs;

use serde_json::Value;

use crate::common::{fails, succeeds, xtask};
use crate::designs::{PACKED, TWO_MORE_LOCKS, folder};
use crate::{Edits, Folder, root};

fn score(design: &str, edits: Edits) -> u64 {
    let (folder, lab) = folder(design, edits);
    let printed = succeeds(&mut folder.grade(&format!("{lab} --json")));
    serde_json::from_str::<Value>(&printed.stdout).unwrap()["labs"][0]["score"].as_u64().unwrap()
}

#[test]
fn right_designs_pass_and_lose_no_points_for_growth() {
    let fenced = [
        ("swap(true, Acquire)", "compare_exchange_weak(false, true, Relaxed, Relaxed).is_err()"),
        ("// SAFETY: the lock is held.", "core::sync::atomic::fence(Acquire);"),
        (
            "self.held.store(false, Release)",
            "core::sync::atomic::fence(Release); self.held.store(false, Relaxed)",
        ),
    ];
    let by_maximum = [
        ("held: AtomicBool", "held: AtomicUsize"),
        ("held: false.into()", "held: 0.into()"),
        (
            "swap(true, Acquire)",
            if cfg!(target_arch = "x86_64") {
                "fetch_max(1, Acquire) == 1"
            } else {
                "fetch_or(1, Acquire) == 1"
            },
        ),
        ("store(false, Release)", "store(0, Release)"),
    ];
    let unaligned = [
        PACKED,
        ("slot.write(FreeSlot { next: free })", "slot.write_unaligned(FreeSlot { next: free })"),
        ("slot.read()", "slot.read_unaligned()"),
        (
            "slot.write(FreeSlot { next: slab.free })",
            "slot.write_unaligned(FreeSlot { next: slab.free })",
        ),
    ];
    for (design, edits) in [
        ("designs/magazine-spin", &[][..]),
        ("designs/magazine-spin", &fenced),
        ("designs/magazine-spin", &by_maximum),
        ("designs/magazine-lock-free", &[]),
        ("others/magazine", &[]),
        // Both orders are taken under the depot's lock, so they cannot meet.
        ("solutions/magazine", &TWO_MORE_LOCKS),
        ("designs/kmalloc-tickets", &[]),
        ("solutions/slab", &unaligned),
        ("others/buddy", &[]),
    ] {
        assert!(score(design, edits) >= 90, "{design} {edits:?}");
    }
}

#[test]
fn a_design_that_is_linear_passes_and_scores_lower() {
    let walk =
        |list, next| format!("let mut at = {list}; while let Some(it) = at {{ at = {next}; }}");
    let slabs = walk("self.with_room", "unsafe { it.as_ref().next }") + " let offset =";
    let slots = walk("slab.free", "unsafe { it.read().next }") + " let slot = object.cast";
    let rounds = "assert!(cpu.loaded.items.iter().take(cpu.loaded.len).flatten().all(|r| r.0 != object)); cpu.loaded.push(";
    for (design, edits, most) in [
        ("designs/buddy-intrusive", &[][..], 75),
        ("designs/buddy-scan", &[], 75),
        ("solutions/slab", &[("let offset =", &*slabs)], 80),
        ("solutions/slab", &[("let slot = object.cast", &*slots)], 80),
        ("solutions/magazine", &[("cpu.loaded.push(", rounds)], 99),
    ] {
        let score = score(design, edits);
        assert!((60..=most).contains(&score), "{design} {edits:?} scores {score}");
    }
    let page = fs::read_to_string(root().join("course/README.md")).unwrap();
    let shown = page.rsplit("```text\n").next().unwrap().split("```").next().unwrap();
    succeeds(&mut folder("designs/buddy-intrusive", &[]).0.grade("buddy")).has(&[shown]);
}

#[test]
fn json_has_each_labs_steps_and_score_whether_or_not_it_passes() {
    let folder = Folder::new();
    folder.write("arena", &[]).write("frames", &[("map.cut(Span { start: 0, end: PAGE });", "")]);
    fs::write(folder.file("slab"), "not Rust").unwrap();
    let json = serde_json::from_str::<Value>(&fails(&mut folder.grade("--json")).stdout).unwrap();
    let labs = json["labs"].as_array().unwrap();
    assert_eq!(Vec::from_iter(labs.iter().map(|lab| &lab["score"])), [100, 40, 0, 0, 0, 0]);
    assert_eq!(json["score"], 23);
    let steps = labs[1]["steps"].as_array().unwrap().iter().map(|step| &step["passed"]);
    assert_eq!(Vec::from_iter(steps), [true, true, true, true, false, false]);
    assert_eq!(labs[1]["failure"]["name"], "unsafe frame");
    assert_eq!(labs[3]["failure"]["name"], "compile error");
    assert_eq!(labs[0]["costs"][0]["yours"]["growth"], 1.0);
    assert_eq!(labs[0]["waste"]["yours"], labs[0]["waste"]["solution"]);
    assert_eq!(fs::read_dir(folder.0.path()).unwrap().count(), 3, "the folder was written to");
    fails(&mut xtask("grade kernel --json")).has(&["has no score"]);
}
