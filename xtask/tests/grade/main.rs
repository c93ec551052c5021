//! Proves `cargo xtask grade`: it passes correct labs, however designed, and fails wrong ones.
//!
//! Nothing here reads or writes a learner's `course/work`.

#[path = "../common/mod.rs"]
mod common;
mod designs;
mod exercises;
mod mistakes;
mod scores;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use common::{Printed, fails, succeeds, xtask};
use mistakes::Mistake;

const LABS: [&str; 6] = ["arena", "frames", "buddy", "slab", "magazine", "kmalloc"];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn solution(lab: &str) -> String {
    fs::read_to_string(root().join(format!("course/solutions/{lab}.rs"))).unwrap()
}

/// Pieces of text, each of which occurs once, and their replacements.
type Edits<'a> = &'a [(&'a str, &'a str)];

fn edited(text: &str, edits: Edits) -> String {
    edits.iter().fold(text.to_owned(), |text, (from, to)| {
        assert_eq!(text.matches(from).count(), 1, "`{from}` in:\n{text}");
        text.replace(from, to)
    })
}

/// A folder of labs, which starts empty.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::Builder::new().prefix("my \"labs\" ").tempdir().unwrap())
    }

    fn file(&self, lab: &str) -> PathBuf {
        self.0.path().join(format!("{lab}.rs"))
    }

    /// Writes a lab's solution, with `edits`.
    fn write(&self, lab: &str, edits: Edits) -> &Self {
        fs::write(self.file(lab), edited(&solution(lab), edits)).unwrap();
        self
    }

    fn grade(&self, words: &str) -> Command {
        let mut command = xtask(&format!("grade {words} --dir"));
        command.arg(self.0.path());
        command
    }
}

/// The calls that a failure's report lists.
fn story(printed: &Printed) -> Vec<&str> {
    let story = printed.stdout.split("that does it:\n\n").nth(1).unwrap_or_default();
    let lines = story.lines().take_while(|line| !line.is_empty());
    lines
        .filter(|line| !line.starts_with("     "))
        .map(|line| line.split(" ->").next().unwrap().trim())
        .collect()
}

#[test]
fn the_solutions_pass_every_step_of_their_pages_without_any_tools() {
    let cache = tempfile::tempdir().unwrap();
    let printed = succeeds(xtask("grade --solutions").env("QUARRY_CACHE", cache.path()));
    assert_eq!(fs::read_dir(cache.path()).unwrap().count(), 0, "something was set up");
    assert_eq!(printed.stdout.matches("score 100").count(), LABS.len(), "{}", printed.stdout);
    let introduction = fs::read_to_string(root().join("course/README.md")).unwrap();
    for (index, lab) in LABS.iter().enumerate() {
        let page =
            fs::read_to_string(root().join(format!("course/{}-{lab}.md", index + 1))).unwrap();
        let steps = Vec::from_iter(page.split("\n## Step ").skip(1));
        printed.has(&[&format!("{lab:9} {0} of {0} steps  done", steps.len())]);
        let is_code = |line: &&str| !line.is_empty() && !line.starts_with("//");
        let lines = solution(lab).lines().map(str::trim).filter(is_code).count();
        let row = introduction.lines().find(|row| row.contains(&format!("| [{}. ", index + 1)));
        assert!(
            row.unwrap().contains(&format!("| {} steps, {lines} lines |", steps.len())),
            "the size of {lab}"
        );
        assert!(steps.iter().all(|step| step.contains("Hint 1")), "a step of {lab} has no hint");
    }
}

#[test]
fn the_skeletons_compile_and_fail() {
    let printed = fails(xtask("grade --dir").arg(root().join("course/skeletons")));
    assert!(printed.stderr.ends_with("\n0 of 6 labs pass so far.\n"), "{}", printed.stderr);
    assert_eq!(printed.stdout.matches("steps  not started").count(), 6, "{}", printed.stdout);
    assert_eq!(printed.stdout.matches(" 0 of ").count(), 6, "{}", printed.stdout);
}

#[test]
fn the_introduction_shows_a_real_failure() {
    let readme = fs::read_to_string(root().join("course/README.md")).unwrap();
    let shown = readme.split("```text\n").nth(1).unwrap().split("```").next().unwrap();
    let unaligned = [("let base = self.start.addr().get()", "let base = 0")];
    fails(&mut Folder::new().write("arena", &unaligned).grade("arena")).has(&[shown]);
}

fn others() -> PathBuf {
    root().join("xtask/tests/grade/others")
}

#[test]
fn other_designs_pass_on_each_other() {
    succeeds(xtask("grade --dir").arg(others()))
        .has(&["on your arena, your frames, your buddy, your slab, your magazine"]);
}

fn catches(lab: &str, mistakes: &[Mistake]) {
    assert!(mistakes.len() >= 5);
    let (folder, mut wrong) = (Folder::new(), String::new());
    for Mistake { what, edits, step, failure } in mistakes {
        let printed = fails(&mut folder.write(lab, edits).grade(lab));
        let is_named = printed.stdout.contains(&format!("\nStep {step}: {failure}\n"));
        if !is_named || !(1..=12).contains(&story(&printed).len()) {
            wrong +=
                &format!("{what}: not `{failure}` in step {step}, briefly:\n{}\n", printed.stdout);
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn mistakes_in_an_arena_are_caught() {
    catches("arena", mistakes::ARENA);
}

#[test]
fn mistakes_in_a_frame_map_are_caught() {
    catches("frames", mistakes::FRAMES);
}

#[test]
fn mistakes_in_a_buddy_are_caught() {
    catches("buddy", mistakes::BUDDY);
}

#[test]
fn mistakes_in_a_slab_cache_are_caught() {
    catches("slab", mistakes::SLAB);
}

#[test]
fn mistakes_in_magazines_are_caught() {
    catches("magazine", mistakes::MAGAZINE);
}

#[test]
fn mistakes_in_kmalloc_are_caught() {
    catches("kmalloc", mistakes::KMALLOC);
}

#[test]
fn every_way_to_die_is_named_shrunk_and_drawn() {
    let folder = Folder::new();
    for (name, code) in [
        ("hang", "loop {}"),
        ("panic", "kit::println!(\"at {:?}\", self.start); panic!(\"oops\")"),
        ("segfault", "unsafe { self.start.add(1 << 20).write(0) }"),
        ("stack overflow", "self.alloc(layout);"),
        ("abort", "unsafe extern \"C\" { safe fn abort(); } abort()"),
    ] {
        let planted = format!("if self.used > 0 && layout.size() >= 3 {{ {code} }} let base =");
        let printed = fails(&mut folder.write("arena", &[("let base =", &planted)]).grade("1"));
        printed.has(&[&format!("Step 1: {name}\n"), "0x1000 |a....#", "arena.rs:"]);
        let shortest =
            ["Arena::new(0x1000, 5)", "a = alloc(size 1, align 1)", "b = alloc(size 3, align 1)"];
        assert_eq!(story(&printed), shortest, "{name}");
        if name == "panic" {
            printed.has(&["oops", "prints: at 0x1000\n"]);
        }
    }
}

#[test]
fn a_lab_runs_on_the_learners_earlier_ones_only_while_they_pass() {
    let folder = Folder::new();
    // This arena passes, and shows when it is in use: only a buddy asks it for such a slice.
    let marked = "assert!(size_of::<T>() == 8, \"my own arena\"); let first =";
    folder.write("buddy", &[]).write("arena", &[("let first =", marked)]);
    fails(&mut folder.grade("buddy")).has(&["on your arena", "my own arena"]);

    fs::write(folder.file("arena"), "fn broken( {").unwrap();
    succeeds(&mut folder.grade("buddy")).has(&["on our arena"]);
    fails(&mut folder.grade("arena")).has(&["compile error", "unclosed delimiter", "arena.rs:1"]);
    fails(&mut folder.grade("")).has(&["0 of 6 steps  compile error", "5 of 5 steps  done"]);
}

#[test]
fn a_file_is_read_as_editors_save_it_and_its_helpers_count() {
    let folder = Folder::new();
    let text =
        solution("arena").replace("end > self.capacity", "end > self.capacity + more::SLACK");
    let text = format!("\u{feff}{text}mod more;\n").replace('\n', "\r\n");
    fs::write(folder.file("arena"), text).unwrap();
    fs::write(folder.file("more"), "pub const SLACK: usize = 0;").unwrap();
    succeeds(&mut folder.grade("arena"));
    fs::write(folder.file("more"), "pub const SLACK: usize = 1;").unwrap();
    fails(&mut folder.grade("arena")).has(&["Step 2: out of bounds"]);
    fails(&mut xtask("grade heap")).has(&["the labs are arena, frames"]);
}

#[test]
fn a_pass_is_not_repeated_once_any_file_of_the_program_has_changed() {
    let (folder, elsewhere) = (Folder::new(), Folder::new());
    let (by_path, included) = (elsewhere.file("by path"), folder.0.path().join("table.in"));
    let more = format!(
        "mod util {{ mod frames; }} #[path = {by_path:?}] mod far; include!({included:?});"
    );
    fs::write(folder.file("arena"), solution("arena") + &more).unwrap();
    fs::create_dir(folder.0.path().join("util")).unwrap();
    let helpers = [folder.file("util/frames"), by_path, included];
    helpers.iter().for_each(|helper| fs::write(helper, "").unwrap());
    for helper in helpers {
        succeeds(&mut folder.grade("arena"));
        fs::write(&helper, "const BROKEN: u8 = ();").unwrap();
        fails(&mut folder.grade("arena")).has(&["compile error", "mismatched types"]);
        fs::write(&helper, "").unwrap();
    }
}

#[test]
fn the_kernel_boots_on_the_solutions_and_counts_their_instructions() {
    let printed = succeeds(&mut xtask("grade kernel --solutions"));
    assert_eq!(printed.stdout.matches("in interrupt handlers").count(), 4, "{}", printed.stdout);
    let rows =
        printed.stdout.lines().map(|line| line.split_whitespace().flat_map(str::parse::<f64>));
    assert_eq!(
        rows.filter(|row| row.clone().filter(|&count| count > 10.0).count() == 3).count(),
        9
    );
}

#[test]
fn the_kernel_runs_the_learners_code_in_interrupt_handlers() {
    let folder = Folder::new();
    let planted = "#[cfg(target_os = \"none\")]
        assert!(!quarry_kernel::base::cpu::in_handler(), \"my buddy, in a handler\");
        let (block, mut size) =";
    folder.write("buddy", &[("let (block, mut size) =", planted)]);
    fails(&mut folder.grade("kernel")).has(&[
        "our frames, your buddy, our slab",
        "my buddy, in a handler",
        "while running on 4 CPUs: panicked",
    ]);
}

/// A checkout whose `course/work` and hints are its own, and whose other files are links to ours.
fn fresh_checkout() -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    fs::create_dir(copy.path().join("course")).unwrap();
    for dir in ["", "course"] {
        for entry in fs::read_dir(root().join(dir)).unwrap().map(Result::unwrap) {
            if !["course", "work", "target"].contains(&entry.file_name().to_str().unwrap()) {
                symlink(entry.path(), copy.path().join(dir).join(entry.file_name())).unwrap();
            }
        }
    }
    copy
}

#[test]
fn a_learner_gets_skeletons_once_and_hints_one_at_a_time() {
    let checkout = fresh_checkout();
    let grade = |words| fails(xtask(words).current_dir(&checkout).env_remove("CARGO_TARGET_DIR"));
    grade("grade arena").has(&["Created course/work/kmalloc.rs", "goes at course/work/arena.rs:"]);
    let first = grade("grade arena --hint");
    assert!(first.stdout.contains("Hint 1 of 2") && !first.stdout.contains("Hint 2"));
    grade("grade arena --hint").has(&["Hint 2 of 2"]);

    let work = checkout.path().join("course/work");
    let rewrite = |from, to| fs::write(work.join("arena.rs"), solution("arena").replace(from, to));
    rewrite("self.used = mark.0", "kit::unwritten::<()>()").unwrap();
    grade("grade arena").has(&["next  4."]);
    rewrite("self.used = end", "self.used = 0").unwrap();
    grade("grade arena").has(&["Step 1: overlap", "has passed before", "See step 4"]);

    fs::write(work.join("slab.rs"), b"\xff not Rust").unwrap();
    fs::write(work.join("Cargo.toml"), "not TOML").unwrap();
    grade("grade").has(&["Lab 4: course/work/slab.rs", "compile error"]);
    assert_eq!(fs::read(work.join("slab.rs")).unwrap(), b"\xff not Rust");
    // What `cargo xtask test` and the formatter take to be the project does not include it.
    let mut metadata = Command::new(env!("CARGO"));
    metadata.args(["metadata", "--no-deps", "--format-version=1"]).current_dir(&checkout);
    assert!(!succeeds(&mut metadata).stdout.contains("course/work"));
}
