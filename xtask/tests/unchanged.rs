//! Kernels that know nothing of Quarry, as disk images. Each is one boot sector that prints a text.

mod common;

use std::fs;
use std::process::Command;

use common::{fails, succeeds, xtask};
use tempfile::TempDir;

/// Real-mode code for each way to end.
const HANG: &[u8] = &[0xf4, 0xeb, 0xfd];
const RESET: &[u8] = &[0xb0, 0xfe, 0xe6, 0x64];
const POWER_OFF: &[u8] = &[0xba, 0x04, 0x06, 0xb8, 0x00, 0x20, 0xef];
const SUCCESS: &[u8] = &[0xb0, 0x10, 0xe6, 0xf4];
const WRITE_3_TO_0X501: &[u8] = &[0xb0, 0x03, 0xba, 0x01, 0x05, 0xee];

const TWO_PASS: &str = "Running 2 tests\nos::boxes...\t[ok]\nos::vectors...\t[ok]\n";

/// A folder with `os.img` in it.
struct Project(TempDir);

impl Project {
    fn printing(text: &str, ending: &[u8]) -> Self {
        let [len, at] = [text.len() as u16, 0x7c40].map(u16::to_le_bytes);
        // cli; cld; ds = 0; si = the text; cx = its length; dx = the serial port; rep outsb
        let start = [0xfa, 0xfc, 0x31, 0xc0, 0x8e, 0xd8, 0xbe, at[0], at[1], 0xb9, len[0], len[1]];
        let mut disk = [&start[..], &[0xba, 0xf8, 0x03, 0xf3, 0x6e], ending, HANG].concat();
        disk.resize(0x40, 0);
        disk.extend(text.bytes());
        disk.resize(510, 0);
        disk.extend([0x55, 0xaa]);
        let project = Self(tempfile::tempdir().unwrap());
        project.write("os.img", disk);
        project
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn keeps(&self, metadata: &str) {
        self.write(
            "Cargo.toml",
            format!("[package]\nname = 'os'\n[lib]\npath = 'os.rs'\n{metadata}"),
        );
    }

    fn xtask(&self, words: &str) -> Command {
        let mut command = xtask(words);
        command.current_dir(&self.0);
        command
    }

    fn test(&self, words: &str) -> Command {
        self.xtask(&format!("test --image os.img {words}"))
    }
}

#[test]
fn cases_are_named_counted_and_written_as_junit() {
    let project = Project::printing(TWO_PASS, SUCCESS);
    succeeds(&mut project.test("--junit out.xml --test-threads=1 --color never")).has(&[
        "test os::boxes ... ok",
        "test os::vectors ... ok",
        "2 passed, 0 failed",
    ]);
    let xml = fs::read_to_string(project.0.path().join("out.xml")).unwrap();
    assert!(xml.contains(r#"name="os::vectors""#), "{xml}");
}

#[test]
fn a_hang_or_reset_names_the_running_case_and_those_never_reached() {
    let text = "Running 4 tests\nos::boxes...\t[ok]\nos::timer...\t";
    for (ending, reason) in [(HANG, "timed out after"), (RESET, "the guest reset")] {
        let limit = if ending == HANG { "--timeout 8" } else { "" };
        fails(&mut Project::printing(text, ending).test(limit)).has(&[
            &format!("---- os::timer: {reason}"),
            "test case 4 ... never reached",
            "1 passed, 1 failed, 2 skipped",
        ]);
    }
}

#[test]
fn a_power_off_is_a_success_and_a_reset_is_not() {
    let text = "KTAP version 1\n1..1\nok 1 lists\n";
    succeeds(&mut Project::printing(text, POWER_OFF).test("")).has(&["test lists ... ok"]);
    fails(&mut Project::printing(text, RESET).test("")).has(&["exit: the guest reset"]);
}

#[test]
fn what_cannot_work_is_said() {
    let project = Project::printing(TWO_PASS, SUCCESS);
    assert_eq!(fails(&mut project.test("--list")).has(&["cannot list"]).stdout, "");
    succeeds(&mut project.test("boxes")).has(&["runs all its cases", "1 filtered out"]);
    fails(&mut project.test("zebra")).has(&["no test matches `zebra`"]);
    fails(&mut project.test("--matrix")).has(&["needs a bootloader_api kernel"]);
    fails(&mut project.test("--qemu-args=-nonsense")).has(&["QEMU failed", "-nonsense"]);
}

#[test]
fn a_filter_never_hides_a_failure() {
    let project =
        Project::printing("Running 2 tests\nos::boxes...\t[failed]\nError: oops\n", SUCCESS);
    fails(&mut project.test("vectors")).has(&["---- os::boxes: failed ----", "Error: oops"]);
}

#[test]
fn bootimages_keys_work_and_the_command_line_wins() {
    let project = Project::printing(TWO_PASS, WRITE_3_TO_0X501);
    project.keeps(
        "[package.metadata.bootimage]\ntest-success-exit-code = 7\ntest-args = ['-m', '64', \
         '-device', 'isa-debug-exit', '-serial', 'stdio', '-display', 'none', '-device', 'edu']",
    );
    succeeds(&mut project.test("")).has(&["-m 64", "2 passed"]);
    fails(&mut project.test("--success-exit-code 9")).has(&["exited with status 7"]);
}

#[test]
fn any_option_can_be_kept_in_the_manifest() {
    let project = Project::printing(TWO_PASS, SUCCESS);
    project.keeps("[package.metadata.quarry]\nimage = 'os.img'\ntest = { cpus = 2 }");
    succeeds(&mut project.xtask("test")).has(&["2 CPUs", "2 passed"]);
    succeeds(&mut project.xtask("run")).has(&["1 CPU", "os::boxes...\t[ok]"]);
    project.keeps("[package.metadata.quarry]\ncpu = 2");
    fails(&mut project.test("")).has(&["Cargo.toml does not suit `test`", "--cpu"]);
}
