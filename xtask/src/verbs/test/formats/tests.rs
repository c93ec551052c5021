use super::*;

const HUNG: Option<&str> = Some("hung");

fn results(printed: &str, trouble: Option<&str>) -> Vec<CaseResult> {
    let mut transcript = Transcript::default();
    printed.lines().for_each(|line| transcript.read(line));
    transcript.finish(trouble)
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
    check("lone::case...\t", None, "lone::case=ok");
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
