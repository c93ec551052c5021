//! Kernels that know nothing of Quarry, as disk images. Each is one boot sector that prints a text.

mod common;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use common::{fails, succeeds, xtask};
use tempfile::TempDir;

/// Real-mode code for each way to end.
const HANG: &[u8] = &[0xf4, 0xeb, 0xfd];
const RESET: &[u8] = &[0xb0, 0xfe, 0xe6, 0x64];
const POWER_OFF: &[u8] = &[0xba, 0x04, 0x06, 0xb8, 0x00, 0x20, 0xef];
const SUCCESS: &[u8] = &[0xb0, 0x10, 0xe6, 0xf4];
/// blog_os writes 32 bits.
const WIDE_SUCCESS: &[u8] = &[0x66, 0xb8, 0x10, 0x00, 0x00, 0x00, 0x66, 0xe7, 0xf4];
const FAILURE: &[u8] = &[0xb0, 0x11, 0xe6, 0xf4];
/// Enters protected mode with no usable interrupt table, and executes an invalid instruction.
const TRIPLE_FAULT: &[u8] = &[0x0f, 0x20, 0xc0, 0x0c, 0x01, 0x0f, 0x22, 0xc0, 0x0f, 0x0b];
/// Jumps back to the start of the boot sector.
const RESTART: &[u8] = &[0xea, 0x00, 0x7c, 0x00, 0x00];
const WRITE_3_TO_0X501: &[u8] = &[0xb0, 0x03, 0xba, 0x01, 0x05, 0xee];

const TWO_PASS: &str = "Running 2 tests\nos::boxes...\t[ok]\nos::vectors...\t[ok]\n";

/// A folder with `os.img` in it.
struct Project(TempDir);

impl Project {
    fn printing(text: &str, ending: &[u8]) -> Self {
        let [len, at] = [text.len() as u16, 0x7c80].map(u16::to_le_bytes);
        // cli; cld; ds = 0; si = the text; cx = its length; dx = the serial port; rep outsb
        let start = [0xfa, 0xfc, 0x31, 0xc0, 0x8e, 0xd8, 0xbe, at[0], at[1], 0xb9, len[0], len[1]];
        let mut disk = [&start[..], &[0xba, 0xf8, 0x03, 0xf3, 0x6e], ending, HANG].concat();
        disk.resize(0x80, 0);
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

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// Starts a test, and returns once it has shown a case that passed.
    fn start(&self, words: &str) -> Child {
        let mut test = self.test(words);
        let mut child = test.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with("... ok")));
        child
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
    let xml = project.read("out.xml");
    assert!(xml.contains(r#"name="os::vectors""#), "{xml}");
}

#[test]
fn a_hang_or_reset_names_the_running_case_and_those_never_reached() {
    let text = "Running 4 tests\nos::boxes...\t[ok]\nos::timer...\t";
    for (ending, reason) in [(HANG, "the guest can never go on"), (RESET, "the guest reset")] {
        fails(&mut Project::printing(text, ending).test("")).has(&[
            &format!("---- os::timer: {reason}"),
            "test case 4 ... never reached",
            "0 ignored; 0 measured; 0 filtered out; 2 never reached;",
            "1 passed, 1 failed, 2 skipped",
        ]);
    }
}

#[test]
fn a_power_off_is_a_success_and_a_reset_is_not() {
    let text = "KTAP version 1\n1..1\nok 1 lists\n";
    succeeds(&mut Project::printing(text, POWER_OFF).test("")).has(&["test lists ... ok"]);
    fails(&mut Project::printing(text, RESET).test(""))
        .has(&["exit: the guest reset (it asked for a reboot)"]);
}

#[test]
fn lines_may_end_in_any_way() {
    let text = "1..4\rok 1 a\r\nok 2 b\n\rnot ok 3 c\rok 4 d";
    fails(&mut Project::printing(text, SUCCESS).test("")).has(&["3 passed, 1 failed"]);
}

#[test]
fn what_cannot_work_is_said() {
    let project = Project::printing(TWO_PASS, SUCCESS);
    succeeds(&mut project.test("boxes")).has(&["runs all its cases", "1 filtered out"]);
    fails(&mut project.test("zebra")).has(&["no test matches `zebra`"]);
    fails(&mut project.test("--matrix")).has(&["needs a bootloader_api kernel"]);
    fails(&mut project.test("--qemu-args=-nonsense")).has(&["QEMU failed", "-nonsense"]);
}

/// These are the command lines that cargo-nextest gives a test program.
#[test]
fn a_kernel_without_the_harness_is_listed_as_one_case() {
    for (text, ending) in [(TWO_PASS, HANG), ("no cases\n", SUCCESS), ("", FAILURE)] {
        let project = Project::printing(text, ending);
        let listed = succeeds(&mut project.test("--list --format terse --junit out.xml"));
        assert_eq!(listed.stdout, "all_cases: test\n");
        assert!(!project.0.path().join("out.xml").exists());
    }
    let project = Project::printing(TWO_PASS, SUCCESS);
    assert_eq!(succeeds(&mut project.test("--list zebra")).stdout, "");
    fails(&mut project.test("--list --qemu-args=-nonsense")).has(&["QEMU failed"]);
    succeeds(&mut project.test("--exact all_cases --nocapture")).has(&["2 passed, 0 failed"]);
}

#[test]
fn writes_to_a_data_disk_are_kept() {
    // es = 0; then the BIOS writes the boot sector from 0x7c00 to the start of the second disk.
    let copy = b"\x1e\x07\xb8\x01\x03\xbb\x00\x7c\xb9\x01\x00\xba\x81\x00\xcd\x13";
    let project = Project::printing("", &[copy, SUCCESS].concat());
    let first_sector = |name| fs::read(project.0.path().join(name)).unwrap()[..512].to_vec();
    project.write("data,1.img", vec![0; 1 << 20]);
    succeeds(&mut project.test("--list --disk data,1.img"));
    assert_eq!(first_sector("data,1.img"), [0; 512]);
    project.keeps("[package.metadata.quarry]\ndisk = ['data,1.img']");
    succeeds(&mut project.test(""));
    assert_eq!(first_sector("data,1.img"), first_sector("os.img"));
    fails(&mut project.test("--disk absent.img")).has(&["absent.img", "truncate -s"]);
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

#[test]
fn a_triple_fault_is_named_even_if_qemu_only_pauses_and_the_users_log_is_shown() {
    let project = Project::printing("", TRIPLE_FAULT);
    let printed =
        fails(&mut project.test("--qemu-args=-no-shutdown --qemu-args=-d --qemu-args=int"));
    printed.has(&["the guest reset (triple fault)", "v=06"]);
    for ours in ["CPU Reset", "serial_write", "qemu_system_shutdown_request"] {
        assert!(!printed.stderr.contains(ours), "{}", printed.stderr);
    }
}

#[test]
fn the_first_way_of_ending_stands() {
    // dx = the serial port; then `al` = each byte, and out
    let bytes = b"panic: too late\n".iter().flat_map(|&byte| [0xb0, byte, 0xee]);
    let panic = [vec![0xba, 0xf8, 0x03], bytes.collect()].concat();
    let ending = |parts: &[&[u8]]| Project::printing("started\n", &parts.concat());
    fails(&mut ending(&[FAILURE, SUCCESS]).test("")).has(&["status 35"]);
    let by_port_92 = [0xb0, 0x03, 0xe6, 0x92];
    let by_port_cf9 = [0xba, 0xf9, 0x0c, 0xb0, 0x06, 0xee];
    let by_output_port = [0xb0, 0xd1, 0xe6, 0x64, 0xb0, 0xfe, 0xe6, 0x60];
    for reboot in [RESET, &by_port_92, &by_port_cf9, &by_output_port] {
        fails(&mut ending(&[reboot, SUCCESS]).test("")).has(&["asked for a reboot"]);
    }
    for first in [SUCCESS, WIDE_SUCCESS, POWER_OFF] {
        let printed = succeeds(&mut ending(&[first, &panic, FAILURE]).test("--nocapture"));
        assert!(printed.stdout.starts_with("started\ntest boot ... ok"), "{}", printed.stdout);
    }
}

#[test]
fn run_and_test_give_one_verdict() {
    for (text, reason) in [
        ("panicked at src/main.rs:9:5:\n", "powered off after a panic"),
        ("memory bug: double free\n", "reported a memory bug"),
        ("1..1\nnot ok 1 lists\n", "lists: failed"),
    ] {
        let project = Project::printing(text, POWER_OFF);
        for verb in ["run", "test"] {
            fails(&mut project.xtask(&format!("{verb} --image os.img"))).has(&[reason]);
        }
    }
}

#[test]
fn a_guest_that_the_host_ends_has_failed() {
    let project = Project::printing(TWO_PASS, HANG);
    for (option, command, cause) in [
        ("-monitor", "quit\n", "ended by the monitor's `quit`"),
        // gdb's packet for `kill`, after the byte that stops the guest.
        ("-gdb", "\x03+$k#6b", "ended by the debugger"),
    ] {
        let child = project
            .start(&format!("--qemu-args={option} --qemu-args=unix:socket,server=on,wait=off"));
        let mut socket = UnixStream::connect(project.0.path().join("socket")).unwrap();
        socket.write_all(command.as_bytes()).unwrap();
        let ended = child.wait_with_output().unwrap();
        let printed = String::from_utf8_lossy(&ended.stdout);
        assert!(!ended.status.success() && printed.contains(cause), "{printed}");
    }
}

#[test]
fn a_kernel_that_restarts_its_tests_is_stopped() {
    let printed = fails(&mut Project::printing(TWO_PASS, RESTART).test("--timeout 1 --skip os::"));
    assert!(printed.stdout.contains("timed out") || printed.stdout.contains("more than 250000"));
}

#[test]
fn what_qemu_says_does_not_change_a_success_into_its_own_failure() {
    let project = Project::printing(TWO_PASS, &[0xb0, 0x00, 0xe6, 0xf4]);
    let mut test =
        project.test("--success-exit-code 1 --qemu-args=-trace --qemu-args=runstate_set");
    succeeds(&mut test).has(&["runstate_set", "2 passed"]);
    fails(&mut project.test("--success-exit-code 1 --qemu-args=-nonsense")).has(&["QEMU failed"]);
}

#[test]
fn junit_is_green_only_after_a_pass() {
    let project = Project::printing(TWO_PASS, SUCCESS);
    succeeds(&mut project.test("--junit green.xml"));
    let after = |run: &dyn Fn()| {
        project.write("out.xml", project.read("green.xml"));
        run();
        assert!(project.read("out.xml").contains("<failure "), "{}", project.read("out.xml"));
    };
    for words in ["--firmware coreboot", "--image absent", "--matrix", "zebra"] {
        after(&|| _ = fails(&mut project.test(&format!("--junit out.xml {words}"))));
    }
    after(&|| {
        let (_, closed) = std::io::pipe().unwrap();
        fails(project.test("--junit out.xml").stdout(closed));
    });
    project.write(
        "hangs.img",
        fs::read(Project::printing(TWO_PASS, HANG).0.path().join("os.img")).unwrap(),
    );
    after(&|| {
        let mut child = project.start("--junit out.xml --image hangs.img");
        child.kill().unwrap();
        child.wait().unwrap();
    });

    // A limit on the size of files stands in for a full disk.
    project.write("out.xml", project.read("green.xml"));
    let mut limited = Command::new("sh");
    limited.args([
        "-c",
        r#"trap '' XFSZ; ulimit -f 0; exec "$0" test --image os.img --junit out.xml"#,
    ]);
    fails(limited.arg(common::XTASK).current_dir(&project.0)).has(&["cannot write out.xml"]);
    assert!(!project.0.path().join("out.xml").exists());
}

/// Any ELF file can stand for cargo's test program, since `--image` is what boots.
#[test]
fn cargos_programs_get_libtests_options_and_share_junit_through_wrappers() {
    let project = Project::printing(TWO_PASS, SUCCESS);
    project.write(
        "bad.img",
        fs::read(Project::printing("", FAILURE).0.path().join("os.img")).unwrap(),
    );
    for (link, target) in [("cargo", "/bin/sh"), ("os-0123456789abcdef", common::XTASK)] {
        std::os::unix::fs::symlink(target, project.0.path().join(link)).unwrap();
    }
    let runner =
        |words: &str| project.xtask(&format!("runner --image os.img os-0123456789abcdef {words}"));
    succeeds(&mut runner("--bench --test zebra -m 64")).has(&["-m 64", "2 filtered out"]);
    assert_eq!(succeeds(&mut runner("--list --format terse --ignored")).stdout, "");

    let wrapped = r#"sh -c '"$0" runner --image $1 os-0123456789abcdef; :' "$0""#;
    let mut cargo = Command::new(project.0.path().join("cargo"));
    cargo.args(["-c", &format!("{wrapped} bad.img; {wrapped} os.img; :"), common::XTASK]);
    succeeds(cargo.current_dir(&project.0).env("QUARRY_JUNIT", "out.xml"));
    let xml = project.read("out.xml");
    assert!(xml.contains(r#""quarry-xtask" tests="3" skipped="0" failures="1""#), "{xml}");
    assert!(xml.contains(r#"classname="os on bios"#), "{xml}");
}
