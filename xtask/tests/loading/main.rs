//! Getting other people's kernels and ramdisks into memory, and naming their addresses.

#[path = "../common/mod.rs"]
mod common;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use common::{fails, succeeds, xtask};
use tempfile::TempDir;

/// Two guests that start together could both choose the usual port.
static DEBUGGER_PORT: Mutex<()> = Mutex::new(());

/// One build of `guest.rs`, in a folder of its own.
struct Guest(TempDir);

impl Guest {
    fn build(rustflags: &str) -> Self {
        let guest = Self(tempfile::tempdir().unwrap());
        guest.write(
            "Cargo.toml",
            "[package]\nname = 'os'\nedition = '2024'\n[[bin]]\nname = 'os'\npath = 'os.rs'",
        );
        guest.write("os.rs", include_str!("guest.rs"));
        let mut build = guest.xtask("cargo build --target-dir .");
        succeeds(build.env("RUSTFLAGS", rustflags).env_remove("CARGO_ENCODED_RUSTFLAGS"));
        guest
    }

    fn elf(&self) -> PathBuf {
        self.0.path().join("x86_64-unknown-none/debug/os")
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn xtask(&self, words: &str) -> Command {
        let mut command = xtask(words);
        command.current_dir(&self.0);
        command
    }

    fn with_kernel(&self, words: &str) -> Command {
        let mut command = self.xtask(words);
        command.arg("--kernel").arg(self.elf());
        command
    }

    fn run(&self, words: &str) -> Command {
        self.with_kernel(&format!("run --cpus 1 --timeout 120 {words}"))
    }
}

#[test]
fn a_64_bit_multiboot_kernel_gets_its_ramdisk_whatever_that_is_called() {
    let guest = Guest::build("--cfg multiboot -Crelocation-model=static");
    for (name, contents) in [("my files,v2.tar", "all of it\n"), ("empty", "")] {
        guest.write(name, contents);
        assert_eq!(succeeds(guest.run("").args(["--ramdisk", name])).stdout, contents);
    }

    let mut image = guest.with_kernel("image --out disks");
    let written = succeeds(image.args(["--ramdisk", "my files,v2.tar"]));
    assert_eq!(written.stdout, "disks/os-bios.img\n");
    succeeds(&mut guest.xtask("run --timeout 120 --image disks/os-bios.img")).has(&["all of it\n"]);

    let mut elf = fs::read(guest.elf()).unwrap();
    let header = elf.windows(4).position(|word| word == 0x1bad_b002_u32.to_le_bytes()).unwrap();
    // The flag moves into the checksum.
    (elf[header + 6], elf[header + 10]) = (0, elf[header + 10] + 1);
    fs::write(guest.elf(), &elf).unwrap();
    fails(&mut guest.run("")).has(&["only if its header has the address fields"]);

    // The ELF header's number for aarch64.
    elf[18] = 183;
    fs::write(guest.elf(), &elf).unwrap();
    fails(&mut guest.run("--ramdisk os.rs")).has(&["QEMU gives no --ramdisk to an aarch64 ELF"]);
}

#[test]
fn a_machine_on_which_the_loader_would_halt_is_refused() {
    let guest = Guest::build("--cfg large");
    guest.write("empty", "");
    fs::File::create(guest.0.path().join("large")).unwrap().set_len(150 << 20).unwrap();
    for (words, qemu_args, cause) in [
        ("", "-vga none", "the BIOS loader needs a graphics card"),
        ("--memory 110M", "", "the guest has 110M of memory, and the loader needs at least 1"),
        ("--firmware uefi", "-m size=96", "the guest has 96M"),
        ("--ramdisk large", "", "the guest has 256M of memory, and the loader needs at least 2"),
    ] {
        fails(guest.run(words).args(["--qemu-args", qemu_args])).has(&[cause]);
    }
    let mut fits = guest.run("--memory 128M --ramdisk empty");
    succeeds(fits.args(["--qemu-args", "-vga none -device VGA"])).has(&["loaded at"]);
}

#[test]
fn a_kernel_is_loaded_with_its_symbols_and_debug_information() {
    let guest = Guest::build("");
    succeeds(&mut guest.with_kernel("image --firmware bios --out ."));
    let [elf, disk] =
        [guest.elf(), guest.0.path().join("os-bios.img")].map(|it| fs::read(it).unwrap());
    assert!((0..disk.len()).step_by(512).any(|at| disk[at..].starts_with(&elf)));
}

#[test]
fn the_debugger_and_symbolize_find_a_kernel_at_a_random_address() {
    let guest = Guest::build("");
    let mut run = guest.run("--gdb");
    let _turn = DEBUGGER_PORT.lock();
    let run = run.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut run = run.spawn().unwrap();
    let mut progress = BufReader::new(run.stderr.take().unwrap()).lines().map(Result::unwrap);
    let attach = progress.find(|line| line.starts_with("gdb ")).unwrap();
    let word_after = |words| attach.split_once(words).unwrap().1.split([' ', '\'']).next().unwrap();
    let mut debugger = loop {
        assert!(run.try_wait().unwrap().is_none(), "{}", String::from_iter(progress));
        match TcpStream::connect(word_after("target remote ")) {
            Ok(stream) => break stream,
            Err(_) => thread::sleep(Duration::from_millis(20)),
        }
    };
    // gdb's packet for `continue`.
    debugger.write_all(b"$c#63").unwrap();
    let log = String::from_utf8(run.wait_with_output().unwrap().stdout).unwrap();
    let offset = word_after("symbol-file -o ");
    assert!(log.contains(&format!("loaded at {offset}\n")), "{attach}\n{log}");

    guest.write("log", log);
    succeeds(&mut guest.with_kernel(&format!("symbolize log --offset {offset}")))
        .has(&["in labelled and labelled\n"]);
}

#[test]
fn a_full_disk_leaves_the_old_image() {
    let guest = Guest::build("");
    let (images, image) = (guest.0.path().join("images"), "images/os-bios.img");
    fs::create_dir(&images).unwrap();
    guest.write(image, "the old image");
    let make = "image --firmware bios --out";
    succeeds(&mut guest.with_kernel(&format!("{make} .")));
    let blocks = guest.0.path().join("os-bios.img").metadata().unwrap().len() / 512 - 1;
    let mut limited = Command::new("/bin/sh");
    limited.args([
        "-c",
        &format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" {make} images --kernel \"$1\""),
    ]);
    fails(limited.arg(common::XTASK).arg(guest.elf()).current_dir(&guest.0)).has(&["cannot write"]);
    assert_eq!(fs::read_to_string(guest.0.path().join(image)).unwrap(), "the old image");
    assert_eq!(fs::read_dir(images).unwrap().count(), 1);
}

#[test]
fn a_kill_before_the_guest_has_printed_leaves_no_temporary_file() {
    let (guest, tmp) = (Guest::build(""), tempfile::tempdir().unwrap());
    let mut run = guest.run("--gdb");
    let _turn = DEBUGGER_PORT.lock();
    run.env("TMPDIR", tmp.path()).stdin(Stdio::null()).stderr(Stdio::piped());
    let mut run = run.spawn().unwrap();
    let mut progress = BufReader::new(run.stderr.take().unwrap()).lines().map(Result::unwrap);
    progress.find(|line| line.starts_with("gdb ")).unwrap();
    let files = || fs::read_dir(&tmp).unwrap().count();
    assert_eq!(files(), 1, "the boot disk's folder");
    run.kill().and_then(|()| run.wait()).unwrap();
    let is_clean = |_| {
        thread::sleep(Duration::from_millis(20));
        files() == 0
    };
    assert!((0..1500).any(is_clean));
}
