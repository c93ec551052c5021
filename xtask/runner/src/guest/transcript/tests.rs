use super::recorder::MOST_UNREACHED;
use super::*;
use crate::guest::Exit;

/// The ways to end: with the success status, by a power-off, or badly for the reason given.
const HUNG: Option<&str> = Some("hung");
const POWER_OFF: Option<&str> = Some("power off");

fn read(printed: &str) -> Transcript {
    let mut transcript = Transcript::default();
    for line in printed.lines() {
        match line.strip_prefix("@quarry ") {
            Some(control) => transcript.note(&Control::parse(control).unwrap()),
            None => transcript.read(line, line),
        }
    }
    transcript
}

fn results(printed: &str, trouble: Option<&str>) -> Results {
    let end = match trouble {
        None => End::Exited(Exit::SuccessStatus),
        POWER_OFF => End::Exited(Exit::PowerOff),
        Some(reason) => End::Abandoned(reason.into()),
    };
    read(printed).finish(end, Expected::Boot)
}

/// Checks that each text, followed by a power-off, `passes` or does not.
#[track_caller]
fn check_all(passes: bool, texts: &[&str]) {
    let wrong = texts.iter().filter_map(|text| {
        let results = results(text, POWER_OFF);
        let failure = results.first_failure().map(|(case, reason)| (&case.name, reason));
        (failure.is_none() != passes).then(|| format!("{text:?}: {failure:?}\n"))
    });
    let wrong = String::from_iter(wrong);
    assert!(wrong.is_empty(), "\n{wrong}");
}

/// Each case as `name=outcome`.
#[track_caller]
fn check(printed: &str, trouble: Option<&str>, expected: &str) {
    let show = |case: &CaseResult| match &case.outcome {
        Outcome::Passed => format!("{}=ok", case.name),
        Outcome::Failed(why) => format!("{}={why}", case.name),
        Outcome::Skipped(why) => format!("{}=skip({why})", case.name),
        Outcome::NeverReached => format!("{}=unreached", case.name),
    };
    assert_eq!(Vec::from_iter(results(printed, trouble).iter().map(show)).join(", "), expected);
}

#[test]
fn blog_os_and_its_descendants() {
    check("Running 2 tests\na::b...\t[ok]\na::c...\t[ok]", None, "a::b=ok, a::c=ok");
    check("Running 1 tests\ntrivial assertion... [ok]", None, "trivial assertion=ok");
    check("Running 1 tests\n  1. timer works.........[ok]", None, "timer works=ok");
    check("[INFO] Running 1 tests\n[INFO] a...\t[OK] (3 ms)", None, "a=ok");
    check("should_fail... [ok]", None, "should_fail=ok");
    check("lone::case...\t[test did not panic]", Some("exit"), "lone::case=did not panic");
    check("lone::case...\t", None, "lone::case=the guest exited early");
    check("Running 0 tests", None, "");
}

#[test]
fn what_a_case_prints_is_neither_a_case_nor_a_verdict() {
    check(
        "Running 1 tests\na...\twait...\n[ok] driver\nmore_io... done\n[failed]",
        Some("exit"),
        "a=failed",
    );
    check("Running 1 tests\nSetting up...\na...\thello[ok]", None, "a=ok");
    check("Loading...\nInit GDT... [ok]\nok\nok then", None, "boot=ok");
    check("running 2 tests\ntest a ... hiok\ntest b ... x\nok", None, "a=ok, b=ok");
}

#[test]
fn a_failure_keeps_what_is_printed_after_its_verdict() {
    let printed = "Running 3 tests\na...\t[ok]\nb...\t[failed]\n\nError: 0 != 1";
    check(printed, Some("exit"), "a=ok, b=failed, case 3=unreached");
    assert_eq!(results(printed, Some("exit"))[1].log.text(), "b...\t[failed]\n\nError: 0 != 1\n");
}

#[test]
fn a_bad_ending_is_never_lost() {
    check("Running 3 tests\na...\t[ok]\nb...\t", HUNG, "a=ok, b=hung, case 3=unreached");
    check("Running 2 tests\na...\t[ok]", HUNG, "a=ok, case 2=hung");
    check("Running 2 tests\na...\t[ok]", None, "a=ok, case 2=the guest exited early");
    check("Running 1 tests\na...\t", None, "a=the guest exited early");
    check("Running 1 tests\na...\t[ok]", HUNG, "a=ok, exit=hung");
    check("Booting...", HUNG, "boot=hung");
    assert_eq!(results("Running 99999999999 tests", HUNG).len(), 1 + MOST_UNREACHED);
}

#[test]
fn libtest_with_its_logs_and_not_what_they_quote() {
    let printed = "running 3 tests\ntest a - should panic ... ok\ntest b ... FAILED\n\
                   test c ... ignored, slow\n\nfailures:\n\n---- b stdout ----\nrunning 1 test\n\
                   test quoted ... ok\n\nfailures:\n    b\n\ntest result: FAILED.\n\n\
                   running 1 test\ntest src/lib.rs - d (line 3) ... ok";
    check(printed, Some("exit"), "a=ok, b=failed, c=skip(slow), src/lib.rs - d (line 3)=ok");
    assert!(
        results(printed, None)[1].log.text().ends_with("running 1 test\ntest quoted ... ok\n\n")
    );
}

const KTAP: &str = "\
KTAP version 1
1..3
    KTAP version 1
    # Subtest: list
    # module: list_test
    1..3
    ok 1 push
    ok 2 pop # SKIP no memory
        KTAP version 1
        # Subtest: sizes
        ok 1 size 8
        # sizes: EXPECTATION FAILED...
        not ok 2 size 16
    not ok 3 sizes
not ok 1 list
    KTAP version 1
    1..2
    ok 1 - first
    ok 2 - second
ok 2 unnamed
ok 3 plain";

#[test]
fn ktap_is_read_to_its_leaves_with_or_without_timestamps() {
    let expected = "list::push=ok, list::pop=skip(no memory), list::sizes::size 8=ok, \
                    list::sizes::size 16=failed, unnamed::first=ok, unnamed::second=ok, plain=ok";
    check(KTAP, None, expected);
    let stamped =
        String::from_iter(KTAP.lines().map(|line| format!("<6>[    1.25][ T1] {line}\n")));
    check(&stamped, None, expected);
    assert!(results(KTAP, None)[3].log.text().contains("EXPECTATION FAILED"));
}

#[test]
fn ktap_that_stops_says_where() {
    let upto = |end: &str| &KTAP[..KTAP.find(end).unwrap()];
    let rest = "case 2=unreached, case 3=unreached";
    check(
        upto("    ok 2 pop"),
        HUNG,
        &format!("list::push=ok, list::case 2 (after push)=hung, list::case 3=unreached, {rest}"),
    );
    let so_far = "list::push=ok, list::pop=skip(no memory), list::sizes::size 8=ok";
    check(
        upto("        not ok 2"),
        HUNG,
        &format!("{so_far}, list::sizes::case 2 (after size 8)=hung, {rest}"),
    );
    check("1..2\nok 1 a\nBail out! no disk", None, "a=ok, case 2 (after a)=Bail out! no disk");
    check("1..2\nok 1 a", None, "a=ok, case 2 (after a)=the guest exited early");
}

#[test]
fn the_other_forms_of_tap() {
    check("ok 1 a\nnot ok 2 b # todo soon\nok 3\n1..3", None, "a=ok, b=skip(todo soon), case 3=ok");
    check(
        "TAP version 14\n1..1\n# Subtest: s\n    1..1\n    ok 1 a\nnot ok 1 s",
        None,
        "s::a=ok, s=failed",
    );
    check(
        "KTAP version 1\n1..1\nok 1 a\nKTAP version 1\n1..1\nok 1 b # TIMEOUT 3 s",
        None,
        "a=ok, b=TIMEOUT 3 s",
    );
}

#[test]
fn any_loggers_prefix_is_taken_off() {
    for prefix in [
        "INFO : ",
        "info: ",
        "[INFO ] ",
        "[ INFO]: src/tests.rs@12: ",
        "[WARN  os::tests] ",
        "[serial] ",
        "12:00:01.250 DEBUG os::tests: ",
        "0.125 | ",
        "kunit: ",
        "(cpu 0) ",
    ] {
        let lines = KTAP.lines().map(|line| format!("{prefix}{line}\n"));
        let names = |results: Results| {
            Vec::from_iter(results.iter().map(|case| format!("{} {}", case.name, case.outcome)))
        };
        assert_eq!(
            names(results(&String::from_iter(lines), None)),
            names(results(KTAP, None)),
            "{prefix}"
        );
    }
    check("INFO  1..2\nINFO  ok 1 a\nERROR not ok 2 b", None, "a=ok, b=failed");
}

#[test]
fn tap_must_keep_to_its_plan() {
    check_all(
        false,
        &[
            "TAP version 14",
            "TAP version 13\nok 1 a",
            "ok 1 a\nok 2 b",
            "1..1\nok 1 a\nok 2 b",
            "1..0\nok 1 a",
            "ok 1 a\nok 2 b\n1..1",
            "ok 1 a\n1..2",
            "1..2\nok 1 a\nok 1 a",
            "1..2\nok 1 a\nok 3 c",
            "1..99999999999999999999999\nok 1 a",
            "1..2\nok 1 a\nok so far",
            "1..2\nok so far\nok 1 a",
            "1..2\nok 1 a\nok",
            "KTAP version 1\n1..1\nok so far",
            "1..2\nok 1 a\nKTAP version 1\n1..1\nok 1 a",
            "1..1\n    1..2\n    ok 1 a\nok 1 suite",
            "1..1\n    1..1\n    ok 1 a",
            "    # Subtest: s\n    1..1\nok 1 - s",
            "1..1\n    not ok 1 a\n    1..1\nok 1 suite",
            "Bail out!",
            "1..1\nok 1 a\nBAIL OUT! late",
            "1..1\nnot ok 1 a # todos remain",
            "1..1\nnot ok 1 a \\# TODO",
            "1..1\nnot ok\ta",
            "1..2\nnot ok 1 a\n    1..1\n    not ok 1 b\nnot ok 2 suite # TODO",
            "1..1\n    1..1\nmemory bug: double free\n    not ok 1 a\nnot ok 1 suite # TODO",
            "1..2\nok 1 a\n  ---\n  cut: off\nnot ok 2 b",
            "1..1\nok 1 a\nnot ok",
        ],
    );
}

#[test]
fn tap_in_every_good_form_passes() {
    check_all(
        true,
        &[
            "1..0 # SKIP no disk",
            "1..2\nok 2 b\nok 1 a",
            "1..2\nok\nok",
            "1..2\nok first\nok second\nok to power off",
            "ok 1 a\nok\nok 3 c\n1..3",
            "TAP version 14\nok - a\nok - b\n1..2",
            "KTAP version 1\n1..2\nok to go on\nok 1 a\nok then\nok 2 b",
            "1..2\n1..2\nok 1 a\nok 2 b",
            "1..2\n    ok 1 a\n    ok 2 b",
            "1..2\n    ok 1 a\nok 2 b",
            "1..2\nok 1 a\n    ok 2 b",
            "    1..2\nok 1 a\nok 2 b",
            "TAP version 14\n  ok 1 a\n  ok 2 b\n1..2",
            "1..1\n    ok 1 a\n    ok 2 b\n    1..2\nok 1 suite",
            "1..1\n    1..1\n    ok a\nok suite",
            "        ok 1 a\n        1..1\n    ok 1 inner\n    1..1\nok 1 outer\n1..1",
            "    # Subtest: s\n    1..1\n    ok 1 - a\nok 1 - s",
            "1..1\nok 1 a # error 5 was expected",
            "1..2\nnot ok 1 a #TODO later\nnot ok 2 b# todo: later",
            "1..1\nok 1 a\n  ---\n  log: |\n    Bail out!\n    1..9\n    panicked at a.rs:1:1\n  ...",
            "1..1\n# not ok 1 would be wrong\nok 1 a",
            "1..1\nok 1 memory bug: double free is caught",
            "1..1\n    1..3\n    ok 1 a # SKIP\nok 1 suite # SKIP",
            "1..4 CPUs are online",
            "1..1\n    1..2\n    ok 1 a\n    not ok 2 b\nnot ok 1 suite # TODO later",
            "1..1\n    1..1\n        1..1\n        not ok 1 a\n    not ok 1 inner\nok 1 outer # todo",
        ],
    );
}

#[test]
fn kselftests_subtests_are_cases() {
    let printed = "TAP version 13\n1..2\n# selftests: mm: map\n# TAP version 13\n# 1..2\n\
                   # # a remark\n# ok 1 fixed\n# not ok 2 huge\n# # Totals: pass:1 fail:1\n\
                   not ok 1 selftests: mm: map # exit=1\nok 2 selftests: mm: other";
    let expected =
        "selftests: mm: map::fixed=ok, selftests: mm: map::huge=failed, selftests: mm: other=ok";
    check(printed, None, expected);
    check_all(false, &["1..1\n# 1..1\n# not ok 1 a\nok 1 s", "1..1\n# 1..2\n# ok 1 a\nok 1 s"]);
}

#[test]
fn a_count_may_be_announced_twice_and_formats_may_nest() {
    let two_crates = "running 3 tests in 2 crates\nrunning 1 tests in crate a\ntest a ... ok\n";
    check(
        &format!("{two_crates}running 2 tests in crate b\ntest b ... ok\ntest c ... ok"),
        None,
        "a=ok, b=ok, c=ok",
    );
    check_all(false, &[two_crates, "1..1\nok 1 a\nRunning 2 tests"]);
    check_all(
        true,
        &[
            "Running 1 tests\nRunning 1 tests\na...\t[ok]",
            "running 2 tests\ntest a ... ok\ntest result: ok. 1 passed; 0 failed; 1 filtered out.",
            "Running 2 tests\nKTAP version 1\n1..2\nok 1 a\nok 2 b",
            "1..1\nrunning 1 test\ntest a ... ok",
            "KTAP version 1\n1..1\nrunning 3 tests of the parser\nheap::grow...\t\nok 1 a",
            "1..1\nrunning 3 tests of the parser\nok 1 a",
            "running 1 test\ntest a ... \n1..3\nnot ok 1 sample\nBail out!\nok",
            "running 1 test\ntest a ... running 5 tests\nok",
            "Running 2 tests\na...\t[ok]\n1..4\nok 1 step\nb...\t[ok]",
        ],
    );
}

#[test]
fn a_failure_counts_in_any_form_and_so_does_a_missing_result() {
    check_all(
        false,
        &[
            "test result: FAILED. 1 passed; 1 failed",
            "4 passed, 1 failed",
            "1 of 5 tests failed",
            "2 tests failed",
            "Tests: 9, Failures: 2",
            "# Totals: pass:3 fail:1 xfail:0",
            "SOME TESTS FAILED",
            "the heap grows... [failed]",
            "the heap grows... FAILED",
            "the heap grows...\n[failed]",
            "test the heap grows ... FAILED",
            "[  FAILED  ] Heap.Grows",
            "--- FAIL: grows",
            "[FAIL] grows",
            "tests: not ok 2 pop",
            "Running 1 tests\na...\t[ok]\nanother one... [failed]",
            "Running 2 tests\na...\t[ok]\nLoading a driver... ok",
            "test a ... ",
            "heap::grows...",
            "a...\t\nb...\t[ok]",
            "running 1 test\ntest a ... \ntest result: ok. 0 passed; 0 failed",
            "running 2 tests\ntest a ... ok\nfailures:\ntest b ... FAILED",
            "@quarry failed",
            "@quarry case a",
        ],
    );
    check_all(
        true,
        &[
            "",
            "5 passed, 0 failed",
            "PASSED: 5 FAILED: 0",
            "5 PASSED, 0 FAILED",
            "# Totals: pass:3 fail:0 xfail:2",
            "the allocation failed, so the cache shrinks",
            "login tests passed after 3 failed attempts",
            "Probing the floppy... failed",
            "Probing the floppy... [failed]\nRunning 1 tests\na...\t[ok]",
            "mm::init... done",
            "Loading...\tdone",
            "Running 1 tests\nfailed_allocation...\t[ok]",
        ],
    );
}

#[test]
fn a_power_off_fails_after_a_panic_but_not_after_a_mention_of_one() {
    let panics = [
        "panicked at src/main.rs:9:5:\nassertion failed",
        "panicked at 'oops', src/main.rs:9:5",
        "[kernel] Panicked at src/main.rs:9 oops",
        "[kernel] Panicked: oops",
        "loading the disk, thread 'main' panicked at src/a.rs:1:1:",
        "[    1.5] Kernel panic - not syncing: no init",
        "kernel panic on CPU 0 in task `a`: oops",
        "panic: acquire",
        "[PANIC] oops",
        "!!! KERNEL PANIC !!!",
        "ERROR: Panic: oops",
        "1..1\npanicked at a.rs:1:1:\nok 1 a",
    ];
    check_all(false, &panics);
    assert!(panics.iter().all(|text| results(text, None).first_failure().is_none()));
    check_all(
        true,
        &[
            "panic handler installed",
            "kernel panic handler installed",
            "[panic] handler installed",
            "command line: quiet panic=1",
            "panic=1",
            "nothing panicked at all",
            "looking for `panicked at a.rs:1`",
            "panic::is_caught...\t[ok]",
            "running 1 test\ntest a - should panic ... panicked at a.rs:1:1:\noops\nok",
        ],
    );
}

#[test]
fn a_memory_bug_fails_its_case_unless_it_is_claimed() {
    let reason = "an allocator reported a memory bug";
    let printed = "running 2 tests\ntest a ... memory bug: overflow\nok\ntest b ... ok";
    check(printed, None, &format!("a={reason}, b=ok"));
    assert!(results(printed, None)[0].log.text().contains("overflow"));
    check("1..1\nok 1 a\n[ 0.5] memory bug: overflow", None, &format!("a=ok, exit={reason}"));
    check_all(false, &["memory bug: a\nmemory bug: b\n@quarry claim 1"]);
    check_all(
        true,
        &[
            "memory bug: a\n@quarry claim 1",
            "@quarry claim 1\nmemory bug: a",
            "no memory bug: good",
        ],
    );
}

#[test]
fn an_expected_panic_is_looked_for_in_the_message_alone() {
    let passes = |printed: &str| {
        let transcript = read(&format!("@quarry ready\n{printed}"));
        transcript.finish(End::Panicked, Expected::Panic("overflow")).first_failure().is_none()
    };
    assert!(passes("panicked at a.rs:1:1:\nan\noverflow"));
    assert!(passes("kernel panic on CPU 0 in task `a` (1): stack overflow\n  at a.rs:1:1"));
    assert!(passes("a report of its own form, about an overflow"));
    assert!(!passes("trying an overflow\npanicked at a.rs:1:1:\nno memory"));
    assert!(!passes("panicked at src/overflow.rs:1:1:\nno memory"));
    assert!(!passes("kernel panic on CPU 0 in task `overflow` (1): oops\n  at overflow.rs:1:1"));
}

#[test]
fn a_restart_is_no_progress_and_a_flood_of_results_has_an_end() {
    for round in ["Running 1 tests\na...\t[ok]", "KTAP version 1\n1..1\nok 1 a", "a::b...\t[ok]"] {
        let mut transcript = read(round);
        let progress = transcript.last_progress();
        round.lines().for_each(|line| transcript.read(line, line));
        assert!(progress.is_some() && transcript.last_progress() == progress, "{round}");
    }
    let flood = "1..9999\nok 1 a\n".repeat(100);
    assert!(read(&flood).is_full() && results(&flood, None).len() < MOST_CASES + 10);
}

/// Whatever the lines are, reading them ends, and a bad ending is a failure.
#[test]
fn no_mixture_of_lines_hides_a_bad_ending() {
    const SEED: u64 = 1;
    let lines = KTAP.lines().map(str::trim).chain([
        "ok",
        "ok a",
        "not ok",
        "---",
        "...",
        "Bail out!",
        "running 2 tests",
        "a...\t",
        "[ok]",
        "test b ... FAILED",
        "failures:",
        "---- b stdout ----",
        "test result: ok. 1 filtered out",
        "é…",
    ]);
    let (lines, mut random) = (Vec::from_iter(lines), fastrand::Rng::with_seed(SEED));
    for _ in 0..2000 {
        let printed = String::from_iter((0..random.usize(..16)).map(|_| {
            let indent = ["", "", "", "  ", "    ", "        ", "# "][random.usize(..7)];
            format!("{indent}{}\n", lines[random.usize(..lines.len())])
        }));
        assert!(results(&printed, HUNG).first_failure().is_some(), "seed {SEED}:\n{printed}");
    }
}
