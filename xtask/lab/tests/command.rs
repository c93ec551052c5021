//! `memmap` and `replay` as a user runs them.

use std::fs::{self, File};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

const LOG: &str = "samples/qemu-512m.log";

fn lab(args: &[&str], stdin: impl Into<Stdio>) -> Output {
    Command::new(env!("CARGO_BIN_EXE_quarry-lab")).args(args).stdin(stdin).output().unwrap()
}

#[test]
fn a_file_and_standard_input_give_the_same_json() {
    let from_file = lab(&["memmap", LOG, "--json"], Stdio::null());
    let report: Value = serde_json::from_slice(&from_file.stdout).unwrap();
    assert_eq!(report["usable_frames"], 0x9f + 0x1ffe0 - 0x100);
    for args in [&["memmap", "--json"][..], &["memmap", "-", "--json"]] {
        assert_eq!(lab(args, File::open(LOG).unwrap()), from_file);
    }
}

#[test]
fn a_directory_like_sys_firmware_memmap_is_read() {
    let directory = concat!(env!("CARGO_TARGET_TMPDIR"), "/memmap");
    for (number, start, end) in [(0, "0x0", "0x9ffff"), (1, "0x100000", "0x7ffffff")] {
        fs::create_dir_all(format!("{directory}/{number}")).unwrap();
        for (file, value) in [("start", start), ("end", end), ("type", "System RAM")] {
            fs::write(format!("{directory}/{number}/{file}"), format!("{value}\n")).unwrap();
        }
    }
    let output = lab(&["memmap", directory, "--json"], Stdio::null());
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(report["usable_frames"], 0xa0 + 0x8000 - 0x100);
}

#[test]
fn the_manual_shows_the_real_output() {
    let output = String::from_utf8(lab(&["memmap", LOG], Stdio::null()).stdout).unwrap();
    let manual = fs::read_to_string("../../docs/memmap.md").unwrap();
    assert!(manual.contains(&format!("```text\n{output}```")), "it is now:\n{output}");
}

#[cfg(target_os = "linux")]
#[test]
fn a_limit_on_address_space_changes_no_count() {
    let trace = concat!(env!("CARGO_TARGET_TMPDIR"), "/one-allocation.trace");
    let event = "sh-9 [001] 5.25: kmalloc: call_site=f ptr=ffff0100 bytes_req=100 bytes_alloc=128";
    fs::write(trace, event).unwrap();
    for (verb, file, key) in [("replay", trace, "peak_held_bytes"), ("memmap", LOG, "free_frames")]
    {
        let args = [verb, file, "--json"];
        let mut limited = Command::new("/bin/sh");
        limited.args(["-c", r#"ulimit -v 1000000 && exec "$0" "$@""#]);
        let limited = limited.arg(env!("CARGO_BIN_EXE_quarry-lab")).args(args).output().unwrap();
        let [limited, free] = [limited, lab(&args, Stdio::null())].map(|output| {
            assert!(output.status.success(), "{output:?}");
            serde_json::from_slice::<Value>(&output.stdout).unwrap()[key].as_u64().unwrap()
        });
        assert_eq!(limited, free, "{verb}");
    }
}

#[test]
fn an_error_names_the_file_and_prints_no_result() {
    for (args, message) in [
        (["memmap", "Cargo.toml"], "error: Cargo.toml: no memory map found"),
        (["memmap", "-"], "error: standard input: no memory map found"),
        (["replay", "absent"], "error: absent: cannot open it"),
        (["replay", "src"], "error: src: cannot read it"),
        (["replay", LOG], "error: samples/qemu-512m.log: this is neither"),
    ] {
        let output = lab(&args, Stdio::null());
        assert!(String::from_utf8_lossy(&output.stderr).starts_with(message), "{output:?}");
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    }
}
