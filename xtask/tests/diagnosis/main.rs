//! Why a kernel died, and which of its lines ran. The kernel here is a debug build that QEMU loads,
//! which is quick. `adopt` tries the other loaders, profiles and CPUs.

#[path = "../common/mod.rs"]
mod common;
mod deaths;

use std::{fs, thread};

use common::{fails, succeeds, xtask};
use deaths::{CLASSIC, Kernel, marked};

fn kernel() -> Kernel {
    Kernel::build("multiboot", "dev")
}

#[test]
fn each_classic_death_is_explained() {
    let kernel = kernel();
    for (action, parts) in CLASSIC {
        kernel.check("test", action, parts);
    }
}

#[test]
fn the_report_reaches_run_and_junit_and_fault_messages_get_names() {
    let (kernel, (action, parts)) = (kernel(), CLASSIC[1]);
    kernel.check("run", action, parts);
    fails(&mut kernel.command("test --junit out.xml", action));
    kernel.check_text(&fs::read_to_string(kernel.dir().join("out.xml")).unwrap(), parts);

    let (file, line) = marked("page_fault");
    fails(&mut kernel.command("run", "reported_fault"))
        .has(&[&format!(" (os::write_to_nowhere at {file}:{line}),"), "status 35"]);
}

#[test]
fn a_kernel_that_waits_or_is_slow_is_left_to_finish() {
    let kernel = &kernel();
    thread::scope(|scope| {
        for action in ["idle", "slow", "polling"] {
            scope.spawn(move || {
                let printed = succeeds(&mut kernel.command("run", action));
                assert_eq!(printed.stdout, format!("starting {action}\n"));
                assert_eq!(printed.stderr.lines().count(), 1, "{}", printed.stderr);
            });
        }
    });
}

#[test]
fn coverage_shows_the_branch_that_ran_and_adds_up_over_cargos_programs() {
    let kernel = kernel();
    let counts = || {
        let lcov = fs::read_to_string(kernel.dir().join("out.info")).unwrap();
        assert!(!lcov.contains("library/core"), "{lcov}");
        let record = lcov.split("end_of_record").find(|it| it.contains("/src/main.rs\n")).unwrap();
        ["main", "positive", "negative", "recurse"].map(|name| {
            record.split_once(&format!("\nDA:{},", marked(name).1)).unwrap().1.as_bytes()[0] - b'0'
        })
    };
    succeeds(&mut kernel.command("test --coverage out.info", "branch")).has(&["%  src/main.rs"]);
    assert_eq!(counts(), [1, 1, 0, 0]);
    fails(&mut kernel.command("run --coverage out.info", "overflow"));
    assert_eq!(counts(), [1, 0, 0, 1]);

    for action in ["branch", "other_branch"] {
        let mut runner = xtask("runner");
        runner.arg(kernel.copy(action, &format!("{action}-0123456789abcdef")));
        succeeds(runner.current_dir(kernel.dir()).env("QUARRY_COVERAGE", "out.info"));
    }
    assert_eq!(counts(), [1, 1, 1, 0]);
    fails(&mut kernel.command("test --coverage src", "branch")).has(&["cannot write src"]);
}
