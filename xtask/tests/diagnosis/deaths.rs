//! Building the kernel in `kernel/`, and what the report of each of its deaths must say.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::common::{fails, succeeds, xtask};

const SOURCES: [(&str, &str); 3] = [
    ("main.rs", include_str!("kernel/main.rs")),
    ("pc.rs", include_str!("kernel/pc.rs")),
    ("virt.rs", include_str!("kernel/virt.rs")),
];

/// Each classic death, and parts of its report in their order. `@name` stands for the file and line
/// that the kernel marks so, which only a build with line tables can give.
pub const CLASSIC: [(&str, &[&str]); 8] = [
    (
        "overflow",
        &[
            "(triple fault): a stack overflow: os::recurse",
            "recursed",
            "1. page fault",
            "@recurse",
            "more times",
            "os::act",
            "@act_overflow",
        ],
    ),
    (
        "page_fault",
        &[
            "a page fault at address 0xdeadbee8 in os::write_to_nowhere",
            "@page_fault",
            "1. page fault on a write to 0xdeadbee8, which is not mapped",
            "2. double fault",
            "3. triple fault",
            "os::act",
            "@act_page_fault",
        ],
    ),
    (
        "invalid_opcode",
        &[
            "an invalid opcode in os::machine::invalid_opcode",
            "1. invalid opcode",
            "double fault",
            "os::act",
        ],
    ),
    ("null_call", &["a call through a null pointer in os::call_null", "@null_call", "os::act"]),
    (
        "halt",
        &[
            "can never go on: a halt with interrupts off",
            "CPU 0: halted",
            "os::halt",
            "@halt",
            "os::act",
            "@act_halt",
        ],
    ),
    // A release build has this line too, since the panic itself holds it.
    (
        "panic",
        &[
            "can never go on: a panic in os::check_size at src/main.rs:",
            "panic_fmt",
            "@panic",
            "os::act",
        ],
    ),
    (
        "deadlock",
        &[
            "can never go on: a deadlock: the handler of interrupt 32 spins in os::on_timer",
            "@handler",
            "interrupted in os::hold_lock",
            "@holder",
            "--- interrupt 32 ---",
            "os::act",
        ],
    ),
    (
        "endless",
        &[
            "timed out after",
            "an endless loop, or slow code, in os::count_for_ever",
            "@endless",
            "os::act",
        ],
    ),
];

/// The number of the line that ends in `// @name`, after its file's path.
pub fn marked(name: &str) -> (String, usize) {
    let find = |(file, text): (&str, &str)| {
        let index = text.lines().position(|line| line.ends_with(&format!("// @{name}")))?;
        Some((format!("src/{file}"), index + 1))
    };
    SOURCES.into_iter().find_map(find).unwrap()
}

/// One build of the kernel, in a project of its own.
pub struct Kernel {
    dir: TempDir,
    elf: Vec<u8>,
    has_lines: bool,
}

impl Kernel {
    /// `machine` is a target other than x86_64, or a loader that `kernel/pc.rs` knows. `profile` is
    /// `dev`, `release`, or `lines` for a release build with line tables.
    pub fn build(machine: &str, profile: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let write = |name: &str, text: &str| fs::write(dir.path().join(name), text).unwrap();
        fs::create_dir(dir.path().join("src")).unwrap();
        SOURCES.iter().for_each(|(file, text)| write(&format!("src/{file}"), text));
        write(
            "Cargo.toml",
            "[package]\nname = 'os'\nedition = '2024'\n\
             [profile.lines]\ninherits = 'release'\ndebug = 'line-tables-only'",
        );
        // The 32-bit RISC-V kernel runs in place of the firmware.
        let (target, start) = match machine {
            "api" => ("x86_64-unknown-none", None),
            "multiboot" | "pvh" => ("x86_64-unknown-none", Some("0x100000")),
            "riscv64gc-unknown-none-elf" => (machine, Some("0x80200000")),
            "riscv32imac-unknown-none-elf" => (machine, Some("0x80000000")),
            _ => (machine, Some("0x40200000")),
        };
        let mut build =
            xtask(&format!("cargo rustc --profile {profile} --target {target} --target-dir ."));
        build.args(["--", "--cfg", &format!("loader=\"{machine}\"")]);
        if let Some(start) = start {
            let sections = ".text : { KEEP(*(.start)) *(.text*) } .rodata : { *(.*rodata*) } \
                            .data : { *(.*data .data.* .got .bss* .sbss*) . += 64K; }";
            write(
                "link.ld",
                &format!("SECTIONS {{ . = {start}; {sections} stack_top = ALIGN(16); }}"),
            );
            build.args(["-Crelocation-model=static", "-Clink-arg=-Tlink.ld"]);
        }
        succeeds(
            build.current_dir(&dir).env_remove("RUSTFLAGS").env_remove("CARGO_ENCODED_RUSTFLAGS"),
        );
        let folder = dir.path().join(target).join(profile.replace("dev", "debug"));
        Self { elf: fs::read(folder.join("os")).unwrap(), dir, has_lines: profile != "release" }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Writes a copy of the kernel that does `action`, as the file `name`.
    pub fn copy(&self, action: &str, name: &str) -> PathBuf {
        let mut elf = self.elf.clone();
        let at =
            elf.windows(10).position(|bytes| bytes == b"action=...").unwrap() + "action=".len();
        elf[at..][..action.len()].copy_from_slice(action.as_bytes());
        fs::write(self.dir().join(name), elf).unwrap();
        self.dir().join(name)
    }

    /// The command line `words`, for a kernel that does `action`.
    pub fn command(&self, words: &str, action: &str) -> Command {
        let mut command = xtask(words);
        let name = format!("{action}-{}", words.replace(|c: char| !c.is_alphanumeric(), ""));
        command.arg("--kernel").arg(self.copy(action, &name)).current_dir(self.dir());
        command
    }

    /// Checks that `action` fails under `words` with a report that has `parts`, in their order.
    #[track_caller]
    pub fn check(&self, words: &str, action: &str, parts: &[&str]) {
        // Only the endless loop and the idle kernel should reach their limit.
        let seconds = if parts[0].starts_with("timed out") { 1 } else { 100 };
        let printed = fails(&mut self.command(&format!("{words} --timeout {seconds}"), action));
        self.check_text(&(printed.stdout + &printed.stderr), parts);
    }

    #[track_caller]
    pub fn check_text(&self, text: &str, parts: &[&str]) {
        let mut rest = text;
        for part in parts.iter().chain(&["os::main", "@main"]) {
            let part = match part.strip_prefix('@').map(marked) {
                Some((file, line)) if self.has_lines => format!(" at {file}:{line}"),
                Some(_) => continue,
                None => (*part).to_owned(),
            };
            let found = rest.split_once(&part);
            rest = found
                .unwrap_or_else(|| panic!("`{part}` is missing or out of place in:\n{text}"))
                .1;
        }
    }
}
