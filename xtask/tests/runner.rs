//! The runner against guests that go wrong in every way, and the options that drive it.

mod common;

use std::fs::{self, File};
use std::path::PathBuf;

use common::{fails, succeeds, xtask};

#[test]
fn every_kind_of_failure_is_named_and_the_rest_still_run() {
    let dir = tempfile::tempdir().unwrap();
    let junit = dir.path().join("results.xml");
    let mut run = xtask("test --qemu sabotage:: --cmdline quarry.sabotage --cpus 1 --junit");
    let printed = fails(run.arg(&junit));
    printed.has(&[
        "---- sabotage::panic: panicked ----",
        "---- sabotage::hang: timed out after",
        "---- sabotage::triple_fault: the guest reset (triple fault): ",
        "triple_fault at tests/src/sabotage.rs:",
        "---- sabotage::early_exit: the guest exited",
        "---- sabotage::leak_frame: failed ----",
        "---- sabotage::leak_object: failed ----",
        "---- sabotage::stray_access: ",
        "the case's task ended without returning",
        "---- sabotage::no_panic: did not panic ----",
        "+1 in cache kmalloc-112\nto see where",
        "test sabotage::passes ... ok",
        "1 passed, 9 failed",
    ]);
    // The serial log comes with the failure, its backtrace named and its control lines gone.
    printed.has(&[" at tests/src/"]);
    assert!(!printed.stdout.contains("@quarry"), "{}", printed.stdout);
    assert_eq!(fs::read_to_string(junit).unwrap().matches("<failure ").count(), 9);
}

#[test]
fn a_leak_under_slab_debug_names_its_call_site() {
    let mut run = xtask("test --qemu leak_object --cpus 1 --cmdline");
    fails(run.arg("quarry.sabotage slab_debug"))
        .has(&["1 of kmalloc-112 allocated", " at tests/src/sabotage.rs:"]);
}

#[test]
fn the_harness_gets_its_orders_though_an_interrupt_handler_reads_the_serial_port() {
    succeeds(&mut xtask("test --qemu --cpus 2 --timeout 20 --cmdline quarry.plain_harness"))
        .has(&["3 passed"]);
}

#[test]
fn a_listing_obeys_the_filters_and_runs_nothing() {
    let mut list =
        xtask("test --qemu --list sabotage::pa --skip passes --cmdline quarry.sabotage --cpus 1");
    assert_eq!(succeeds(&mut list).stdout, "sabotage::panic: test\n");
}

#[test]
fn a_loader_that_panics_is_named_with_its_message() {
    let build =
        succeeds(&mut xtask("cargo build --release -p quarry-kernel --message-format=json"));
    let built = build.stdout.lines().rev().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    // Marked as a core dump, which the loader cannot load.
    let mut bytes = fs::read(built.unwrap()).unwrap();
    bytes[16] = 4;
    let broken = tempfile::NamedTempFile::new().unwrap();
    fs::write(&broken, bytes).unwrap();
    fails(xtask("test --cpus 1 --kernel").arg(broken.path()))
        .has(&["---- boot: the bootloader failed", "panicked at"]);
}

#[test]
fn exec_runs_every_command_and_fails_if_one_does() {
    let printed =
        fails(xtask("run --cpus 1 --cmdline quarry.bench=a=1,b=2 --exec").arg("nonsense; help"));
    assert!(printed.stdout.contains("poweroff"), "{}", printed.stdout);
    assert!(printed.stderr.ends_with("error: failed: nonsense\n"), "{}", printed.stderr);
}

#[test]
fn stdin_is_a_script_however_it_was_saved() {
    let script = tempfile::NamedTempFile::new().unwrap();
    let text = "\u{feff}# a comment\r\n\r\nhelp\r\ncmdline";
    fs::write(&script, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let printed = succeeds(xtask("run --cpus 1").stdin(File::open(&script).unwrap()));
    let commands: Vec<&str> =
        printed.stdout.lines().filter_map(|line| line.strip_prefix("quarry> ")).collect();
    assert!(commands.ends_with(&["help", "cmdline"]), "{}", printed.stdout);
}

#[test]
fn bad_options_are_refused_with_their_cause() {
    for (words, cause) in [
        ("run --memory lots", "such as 256M"),
        ("run --cpus 0", "1..=255"),
        ("run --firmware coreboot", "bios, uefi"),
        ("run --timeout 0", "positive number"),
        ("run --kernel Cargo.toml", "not an ELF file"),
        ("run --kernel absent", "cannot read absent"),
        ("run --ramdisk src", "not a file"),
        ("test --matrix --cpus 2", "cannot be used with"),
        ("test --junit Cargo.toml/results.xml", "cannot write"),
        ("bench kernel --accel kvm", "only --accel tcg"),
        ("symbolize absent.log", "cannot read absent.log"),
        ("runner", "no ELF file"),
        ("run --image Cargo.toml", "not a raw disk"),
        ("run --qemu-args '", "not closed"),
    ] {
        fails(&mut xtask(words)).has(&[cause]);
    }
    succeeds(&mut xtask("runner --help")).has(&["[package.metadata.quarry]"]);
    fails(xtask("image --kernel").arg(common::XTASK)).has(&["needs bootloader_api"]);
}

#[test]
fn a_bios_disk_boots_with_a_large_ramdisk_and_refuses_one_past_its_limit() {
    let ramdisk = tempfile::NamedTempFile::new().unwrap();
    let with_mib = |mib: u64| {
        ramdisk.as_file().set_len(mib << 20).unwrap();
        let mut run = xtask("run --cpus 1 --timeout 120 --exec audit --ramdisk");
        run.arg(ramdisk.path());
        run
    };
    succeeds(&mut with_mib(33)).has(&["audit: ok"]);
    fails(&mut with_mib(1001)).has(&["can read 1000 MiB"]);
}

/// A checkout with a test that aborts its program, and a failing one that the filter leaves out.
#[test]
fn a_host_filter_chooses_by_name_and_an_abort_is_named() {
    let dir = tempfile::tempdir().unwrap();
    for (file, text) in [
        ("Cargo.toml", "[workspace]\nresolver = '3'\nmembers = ['kernel/mm', 'xtask']"),
        ("xtask/Cargo.toml", "[package]\nname = 'rival'\nedition = '2024'"),
        ("xtask/src/lib.rs", "#[test]\nfn other() { panic!() }"),
        ("kernel/mm/Cargo.toml", "[package]\nname = 'mm'\nedition = '2024'"),
        (
            "kernel/mm/src/lib.rs",
            "#[test]\nfn buddy_a() {}\n#[test]\nfn other() { panic!() }\nmod buddy;",
        ),
        (
            "kernel/mm/src/buddy.rs",
            "#[test]\nfn dies() { std::process::abort() }\n#[test]\nfn z() {}",
        ),
    ] {
        fs::create_dir_all(dir.path().join(file).parent().unwrap()).unwrap();
        fs::write(dir.path().join(file), text).unwrap();
    }
    for threads in [1, 2] {
        let mut test = xtask(&format!("test --host buddy --test-threads {threads}"));
        let printed = fails(test.current_dir(&dir).env_remove("CARGO_TARGET_DIR"));
        printed.has(&["FAILED buddy::dies [host]: aborted", "\n2 passed, 1 failed"]);
        assert!(!printed.stderr.contains("xtask/src/lib.rs"));
    }
}

#[cfg(target_os = "linux")]
mod lifetime {
    use std::io::{BufRead, BufReader};
    use std::os::unix::process::CommandExt;
    use std::process::{self, Stdio};
    use std::thread;
    use std::time::{Duration, Instant};

    use rustix::process::{Pid, Signal, kill_process, kill_process_group};

    use super::*;

    /// Starts a guest, lets `end` do away with the runner, and waits for QEMU to go too.
    fn check(name: &str, end: fn(Pid) -> rustix::io::Result<()>) {
        let mark = format!("quarry.bench={name}-{}", process::id());
        let mut runner = xtask(&format!("run --cpus 1 --cmdline {mark}"));
        runner.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        // A shell's background job ignores Ctrl-C, and passes that on to all that it starts.
        // SAFETY: `signal` may be called between `fork` and `exec`.
        unsafe {
            runner.pre_exec(|| {
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(())
            })
        };
        let mut runner = runner.process_group(0).spawn().unwrap();
        // Held open, so that nothing but the signal can end the runner.
        let _input = runner.stdin.take();
        let mut output = BufReader::new(runner.stdout.take().unwrap()).lines();
        output.next().expect("the guest did not start").unwrap();
        assert!(qemu_is_running(&mark));

        end(Pid::from_child(&runner)).unwrap();
        runner.wait().unwrap();
        let killed = Instant::now();
        while qemu_is_running(&mark) {
            assert!(killed.elapsed() < Duration::from_secs(30), "QEMU outlived its runner");
            thread::sleep(Duration::from_millis(10));
        }
    }

    fn qemu_is_running(mark: &str) -> bool {
        let argument = format!("opt/quarry/cmdline,string={mark}");
        fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("cmdline")).ok())
            .any(|cmdline| cmdline.contains(&argument))
    }

    #[test]
    fn qemu_ends_on_ctrl_c() {
        check("interrupted", |runner| kill_process_group(runner, Signal::INT));
    }

    #[test]
    fn qemu_ends_when_the_runner_is_killed() {
        check("killed", |runner| kill_process(runner, Signal::KILL));
    }
}
