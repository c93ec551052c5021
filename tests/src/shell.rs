//! The shell's line editor, its arguments and its errors.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use core::time::Duration;

use quarry_kernel::demo::shell::editor::{Editor, LINE_BYTES, Line};
use quarry_kernel::demo::shell::{self, Args};

use quarry_kernel::base::cpu;
use quarry_kernel::memory::{pages, trace};
use quarry_kernel::sched::timer;
use quarry_kernel::task::{self, input};
use quarry_trace::Event;

use crate::support::{is_drainable, press_keys, try_press_key, without_memory};

cases![
    editing_keys_change_the_line,
    history_recalls_lines_and_keeps_the_draft,
    tab_completes_commands_and_arguments,
    an_overlong_line_is_refused,
    numbers_are_read_as_people_write_them,
    mistakes_are_named,
    the_reporting_commands_succeed,
    whatis_touches_nothing_that_is_not_mapped,
    scope_gives_back_what_it_allocated,
    the_shell_works_without_memory,
    typing_does_not_disturb_an_audit,
    ctrl_c_stops_a_task_that_touches_pages,
];

fn editor() -> Editor {
    Editor::new("> ", |prefix| "buddyinfo".starts_with(prefix).then_some("buddyinfo"))
}

/// The last line that `keys` complete.
fn typed(editor: &mut Editor, keys: &str) -> Line {
    keys.bytes().filter_map(|byte| editor.feed(byte)).last().unwrap().unwrap()
}

fn editing_keys_change_the_line() {
    for (keys, line) in [
        ("helq\x7fp\r", "help"),
        ("help\r\n", "help"),
        ("hlp\x1b[D\x1b[De\n", "help"),
        ("elp\x1b[Hh\x1b[F me\r", "help me"),
        ("xhelp\x01\x1b[3~\r", "help"),
        ("help me now\x17\x17\r", "help "),
        ("abcdef\x02\x02\x0b\x02\x15\r", "d"),
        ("\x7f\x1b[D\x1b[C\x1b[1;5D\x1b[15~ok\r", "ok"),
        ("bud\t\r", "buddyinfo"),
        ("oops\x03", ""),
        ("\x04", "poweroff"),
    ] {
        assert_eq!(&typed(&mut editor(), keys), line, "typed {keys:?}");
    }
}

fn history_recalls_lines_and_keeps_the_draft() {
    let editor = &mut editor();
    assert_eq!(&typed(editor, "one\rtwo\rtwo\r\r\x1b[A\x1b[A\r"), "one");
    assert_eq!(&typed(editor, "dra\x1b[A\x1b[A\x1b[B\x1b[B\x1b[Bft\r"), "draft");
    for letter in 'a'..='z' {
        typed(editor, &alloc::format!("{letter}\r"));
    }
    assert_eq!(&typed(editor, &("\x10".repeat(40) + "\r")), "k", "the oldest of sixteen");
}

fn tab_completes_commands_and_arguments() {
    let editor = &mut Editor::for_commands("> ");
    for (keys, line) in [
        ("bud\t", "buddyinfo "),
        ("sl\t\t", "slab"),
        ("audit;zo\t", "audit;zoneinfo "),
        ("cache kmalloc-307\t", "cache kmalloc-3072 "),
        ("bug double-fr\t", "bug double-free"),
        ("help pagety\t\t", "help pagetypeinfo "),
        ("explain --all pages 0 --z\tdma3\t", "explain --all pages 0 --zone dma32 "),
        ("pages 0 --direct --d\t", "pages 0 --direct --d"),
        ("alloc 8 --cpu l\t--a\t", "alloc 8 --cpu last --arena "),
        ("free a\t\t", "free all --cpu "),
        ("whatis f\tl\t", "whatis frame l"),
        ("leaks m\t", "leaks mark "),
        ("expl 8\x02\x02\tpages ", "explain pages 8"),
        ("nothing a\t", "nothing a"),
    ] {
        assert_eq!(&typed(editor, &alloc::format!("{keys}\r")), line, "typed {keys:?}");
    }
}

fn an_overlong_line_is_refused() {
    let editor = &mut editor();
    assert_eq!(typed(editor, &("x".repeat(LINE_BYTES) + "\r")).len(), LINE_BYTES);
    assert!((0..=LINE_BYTES).all(|_| editor.feed(b'x').is_none()));
    assert!(editor.feed(b'\r').unwrap().unwrap_err().message().contains("longer than 256"));
    assert_eq!(&typed(editor, "next\r"), "next");
}

fn numbers_are_read_as_people_write_them() {
    let number = |text| Args::new(text).number("N").ok();
    assert_eq!(number("12"), Some(12));
    assert_eq!(number("0xffff_8000_0000_0000"), Some(0xffff_8000_0000_0000));
    assert_eq!(number("4k"), Some(4096));
    assert_eq!(number("10,000"), Some(10_000));
    for bad in ["", "K", "0x", "-1", "1.5", "12x", "é", "99999999999999999999", "99999999999T"] {
        assert_eq!(number(bad), None, "{bad:?}");
    }
}

fn mistakes_are_named() {
    for (line, message) in [
        ("frobnicate", "unknown command `frobnicate`"),
        ("powerof", "did you mean `poweroff`?"),
        ("hlep", "did you mean `help`?"),
        ("lsabinfo", "did you mean `slabinfo`?"),
        ("AUDIT", "did you mean `audit`?"),
        ("buddy", "did you mean `buddyinfo`?"),
        ("ls", "`help` lists them all"),
        ("cache", "NAME is missing"),
        ("cache kmalloc-63", "no cache is called `kmalloc-63`"),
        ("slabtop many", "COUNT should be a number"),
        ("stress --seed", "the seed is missing"),
        ("stress --tasks 5000", "no more than 1000 tasks"),
        ("stress --fast", "unexpected argument `--fast`"),
        ("scope 8 (8", "a `(` has no `)`"),
        ("scope 8) (", "a `)` has no `(`"),
        ("scope (x)", "BYTES should be a number"),
        ("scope (((((((((1)))))))))", "at most 8 deep"),
        ("poweroff now", "unexpected argument `now`"),
        ("help nothing; poweroff", "unknown command `nothing`"),
    ] {
        let error = shell::execute(line).unwrap_err();
        assert!(error.message().contains(message), "`{line}` gave `{}`", error.message());
    }
    shell::execute(" ; help;; poweroff --help # poweroff").unwrap();
}

const REPORTS: &str = "memmap; meminfo; buddyinfo; zoneinfo; pagetypeinfo; vmallocinfo; slabinfo; \
                       slabtop 3; cache task; cache cache; shrink; audit; tasks; cpus; dmesg";

fn the_reporting_commands_succeed() {
    shell::execute(REPORTS).unwrap();
    shell::execute("tour; taskcost; cmdline").unwrap();
}

/// People ask about the address of a crash, so it is likely to be one that faults.
fn whatis_touches_nothing_that_is_not_mapped() {
    let block = alloc::vec![0_u8; 8 << 20];
    let start = block.as_ptr().addr();
    let ask = |address: usize| shell::execute(&alloc::format!("whatis {address:#x}")).unwrap();
    // The block, the guards on both sides of it, and then the block once it is unmapped.
    [start, start - 1, start + block.len()].into_iter().for_each(ask);
    drop(block);
    // The others are frame 0, the VGA hole, a frame beyond the RAM and an address of no allocator.
    [start, 0, 0xa_0000, 1 << 41, usize::MAX].into_iter().for_each(ask);
}

fn scope_gives_back_what_it_allocated() {
    let used = || task::current_id().and_then(task::TaskId::info).unwrap().arena.used_bytes;
    let before = used();
    shell::execute("scope 100 (70K (50)) 200").unwrap();
    assert_eq!(used(), before);
    // This one fails two scopes deep, after it has allocated in both.
    shell::execute("scope 100 (6000 (2000G))").unwrap_err();
    assert_eq!(used(), before);
}

/// Whoever has just allocated everything wants to look at the result.
fn the_shell_works_without_memory() {
    require!(is_drainable(), "too much memory to drain");
    without_memory(|_| {
        shell::execute(REPORTS).unwrap();
        for line in ["stress", "tour", "taskcost"] {
            assert!(
                shell::execute(line).unwrap_err().message().contains("out of memory"),
                "{line}"
            );
        }
    });
}

// Scancodes. Setting a key's top bit releases it.
const KEY_A: u8 = 0x1e;
const KEY_C: u8 = 0x2e;
const CONTROL: u8 = 0x1d;

/// Each key is mailed in a message that the interrupt handler allocates.
fn typing_does_not_disturb_an_audit() {
    let typed = AtomicUsize::new(0);
    let type_one = || {
        if cpu::id() == cpu::BOOT && try_press_key(KEY_A) {
            typed.fetch_add(1, SeqCst);
        }
    };
    for _ in 0..10 {
        let audit = || shell::execute("shrink; audit").unwrap();
        timer::with_hook(Duration::from_micros(200), type_one, audit);
        (0..typed.swap(0, SeqCst)).for_each(|_| assert_eq!(input::read_byte(), b'a'));
    }
}

fn ctrl_c_stops_a_task_that_touches_pages() {
    require!(is_drainable(), "too much memory to drain");
    let failures = pages().stats().failures;
    press_keys(&[CONTROL]);
    let is_pressed = AtomicBool::new(false);
    let press_at_first_fault = |step: &trace::Step| {
        if matches!(step.event, Event::PageZeroed { .. }) && !is_pressed.load(SeqCst) {
            is_pressed.store(try_press_key(KEY_C), SeqCst);
        }
    };
    let touch = || shell::execute("map 1T; touch 1 0 1000000 --task");
    let error = trace::watch(&press_at_first_fault, touch).unwrap().unwrap_err();
    assert_eq!(error.message(), "cancelled");
    assert_eq!(pages().stats().failures, failures, "the task went on until memory ran out");
    assert_eq!(input::read_byte(), 3);
    press_keys(&[CONTROL | 0x80, KEY_A]);
    assert_eq!(input::read_byte(), b'a');
}
