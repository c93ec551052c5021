//! Mistakes that only races or extreme values show, each planted in several designs. A design is a
//! file of `designs`, `others` or the solutions.

use std::fs;

use crate::common::{Printed, fails};
use crate::{Edits, Folder, edited, root};

/// A folder that holds one design, and the name of its lab.
pub fn folder(design: &str, edits: Edits) -> (Folder, String) {
    let (dir, file) = design.split_once('/').unwrap();
    let parent = if dir == "solutions" { "course" } else { "xtask/tests/grade" };
    let text = fs::read_to_string(root().join(format!("{parent}/{design}.rs"))).unwrap();
    let (folder, lab) = (Folder::new(), file.split('-').next().unwrap());
    fs::write(folder.file(lab), edited(&text, edits)).unwrap();
    (folder, lab.to_owned())
}

/// Checks that each design, with its edits, fails with that name. Returns the reports.
fn catches(cases: &[(&str, &str, Edits)]) -> Vec<Printed> {
    let check = |&(design, failure, edits): &(&str, &str, Edits)| {
        let (folder, lab) = folder(design, edits);
        let printed = fails(&mut folder.grade(&lab));
        println!("{design} {edits:?}\n{}", printed.stdout);
        printed.has(&[&format!(": {failure}\n")]);
        printed
    };
    cases.iter().map(check).collect()
}

/// The same, and each report has a short table with a line of the learner's in both columns.
fn catches_races(cases: &[(&str, &str, Edits)]) {
    for printed in catches(cases) {
        let rows = Vec::from_iter(printed.stdout.lines().filter_map(|line| line.split_once(" |")));
        assert!(rows.len() <= 32, "{}", printed.stdout);
        assert!(rows.iter().any(|row| row.0.contains(".rs:")), "{}", printed.stdout);
        assert!(rows.iter().any(|row| row.1.contains(".rs:")), "{}", printed.stdout);
    }
}

const POP_AFTER_WITH: Edits = &[(
    "cpu.loaded.pop()\n        });",
    "Some(&raw mut cpu.loaded) }).and_then(|loaded| unsafe { (*loaded).pop() });",
)];

#[test]
fn a_race_is_explained_as_the_page_shows_it_and_alike_each_time() {
    let page = fs::read_to_string(root().join("course/5-magazine.md")).unwrap();
    let shown = page.rsplit("```text\n").next().unwrap().split("```").next().unwrap();
    // Each has a folder of its own, so the second is not a kept verdict.
    let case = ("solutions/magazine", "data race", POP_AFTER_WITH);
    let reports = catches(&[case, case]).into_iter().map(|printed| {
        printed.has(&[shown]);
        Vec::from_iter(
            printed.stdout.lines().map(|line| line.rsplit('/').next().unwrap().to_owned()),
        )
    });
    assert!(reports.collect::<Vec<_>>().windows(2).all(|pair| pair[0] == pair[1]));
}

#[test]
fn a_cpus_value_used_after_with_is_caught() {
    catches_races(&[
        (
            "solutions/magazine",
            "data race",
            &[(
                "cpu.loaded.push(Round(object));\n        });",
                "&raw mut cpu.loaded }).as_mut().unwrap().push(Round(object));",
            )],
        ),
        // Only the read of the slot is outside.
        (
            "designs/magazine-spin",
            "data race",
            &[
                (
                    "mine.pop()\n        });",
                    "mine.len = mine.len.checked_sub(1)?; Some(&raw const mine.items[mine.len]) });",
                ),
                (
                    "object.or_else",
                    "object.and_then(|slot| NonNull::new(unsafe { *slot })).or_else",
                ),
            ],
        ),
        (
            "others/magazine",
            "data race",
            &[(
                "self.0.with(|mine| mine.trim(0, slabs))",
                "(*self.0.with(|mine| &raw mut *mine)).trim(0, slabs)",
            )],
        ),
        // The list is copied out and written back, so every access is inside some `with`.
        (
            "designs/magazine-lock-free",
            "leak",
            &[(
                "self.cpus.with(List::pop) {",
                "{ let mut copy = self.cpus.with(|l| List { ..*l }); let o = copy.pop(); self.cpus.with(|l| *l = copy); o } {",
            )],
        ),
        (
            "designs/kmalloc-tickets",
            "data race",
            &[(
                "self.spare.with(Option::take)",
                "unsafe { (*self.spare.with(|s| &raw mut *s)).take() }",
            )],
        ),
    ]);
}

/// Gives a lab a `Lock` of its own, whose guard runs `$lock` and `$unlock` on the flag `held`.
macro_rules! own_lock {
    ($rest:literal, $lock:literal, $unlock:literal) => {
        concat!(
            "use kit::{", $rest, "}; use core::sync::atomic::{*, Ordering::*};",
            "pub struct Lock<T>(AtomicU8, core::cell::UnsafeCell<T>); unsafe impl<T> Sync for Lock<T> {}",
            "pub struct Guard<'a, T> { lock: &'a Lock<T> }",
            "impl<T> Lock<T> { fn new(value: T) -> Self { Self(0.into(), value.into()) }",
            "fn lock(&self) -> Guard<'_, T> { let held = &self.0; ", $lock, "; Guard { lock: self } } }",
            "impl<T> Drop for Guard<'_, T> { fn drop(&mut self) { let held = &self.lock.0; ", $unlock, " } }",
            "impl<T> core::ops::Deref for Guard<'_, T> { type Target = T; fn deref(&self) -> &T { unsafe { &*self.lock.1.get() } } }",
            "impl<T> core::ops::DerefMut for Guard<'_, T> { fn deref_mut(&mut self) -> &mut T { unsafe { &mut *self.lock.1.get() } } }",
        )
    };
}

const MAGAZINE_KIT: &str = "use kit::{Lock, Objects, PerCpu};";
const KMALLOC_KIT: &str = "use kit::{Frame, Lock, Objects, Order, Pages, Region};";

#[test]
fn a_lock_that_does_not_mask_interrupts_is_caught() {
    const COUNTING_LOCK: &str = own_lock!(
        "Objects, PerCpu",
        "while held.fetch_add(1, Acquire) != 0 { held.fetch_sub(1, Relaxed); }",
        "held.fetch_sub(1, Release);"
    );
    const SPIN_LOCK: &str = own_lock!(
        "Objects, PerCpu",
        "while held.swap(1, Acquire) == 1 {}",
        "held.store(0, Release)"
    );
    catches_races(&[
        ("solutions/magazine", "deadlock", &[(MAGAZINE_KIT, SPIN_LOCK)]),
        ("others/magazine", "deadlock", &[(MAGAZINE_KIT, SPIN_LOCK)]),
        // Each try at this lock changes it.
        ("others/magazine", "deadlock", &[(MAGAZINE_KIT, COUNTING_LOCK)]),
        (
            "designs/magazine-spin",
            "deadlock",
            &[("self.cpus.with(|_| self.depot(", "(self.depot(")],
        ),
        (
            "designs/kmalloc-tickets",
            "deadlock",
            &[("self.with(|buddy| unsafe", "self.unmasked(|buddy| unsafe")],
        ),
    ]);
}

#[test]
fn shared_data_under_no_lock_or_a_broken_one_is_caught() {
    const NO_LOCK: &str = own_lock!("Objects, PerCpu", "", "");
    catches_races(&[
        ("solutions/magazine", "data race", &[(MAGAZINE_KIT, NO_LOCK)]),
        ("others/magazine", "data race", &[(MAGAZINE_KIT, NO_LOCK)]),
        // Interrupts are masked, so only another CPU shows these.
        ("designs/magazine-spin", "data race", &[("self.held.swap(true, Acquire)", "false")]),
        (
            "designs/magazine-spin",
            "data race",
            &[(
                "self.held.swap(true, Acquire)",
                "self.held.load(Acquire) || { self.held.store(true, Relaxed); false }",
            )],
        ),
        (
            "designs/magazine-spin",
            "data race",
            &[("store(false, Release)", "store(false, Relaxed)")],
        ),
        ("designs/magazine-lock-free", "data race", &[(".wrapping_add(TAG)", "")]),
        (
            "others/kmalloc",
            "data race",
            &[(KMALLOC_KIT, own_lock!("Frame, Objects, Order, Pages, Region", "", ""))],
        ),
    ]);
}

#[test]
fn data_used_after_its_guard_was_dropped_is_caught() {
    catches_races(&[
        // Only large blocks show this one.
        (
            "solutions/kmalloc",
            "data race",
            &[(
                "self.0.lock().free(block, order)",
                "let mut guard = self.0.lock(); let buddy = &raw mut *guard; if order.0 > 5 { drop(guard) } (*buddy).free(block, order)",
            )],
        ),
        (
            "solutions/kmalloc",
            "data race",
            &[(
                "self.0.lock().alloc(order)",
                "let buddy = ptr::from_mut(&mut *self.0.lock()); unsafe { (*buddy).alloc(order) }",
            )],
        ),
        (
            "solutions/kmalloc",
            "data race",
            &[(
                "self.0.lock().free(block, order)",
                "let buddy = ptr::from_mut(&mut *self.0.lock()); (*buddy).free(block, order)",
            )],
        ),
        (
            "solutions/kmalloc",
            "data race",
            &[(
                "class.slabs.lock().shrink(",
                "let cache = ptr::from_mut(&mut *class.slabs.lock()); (*cache).shrink(",
            )],
        ),
        (
            "others/kmalloc",
            "data race",
            &[(
                "self.back.lock().1.free(",
                "let back = ptr::from_mut(&mut *self.back.lock()); (*back).1.free(",
            )],
        ),
        (
            "designs/kmalloc-tickets",
            "data race",
            &[(
                "self.with(|buddy| buddy.alloc(order))",
                "unsafe { (*self.with(|buddy| &raw mut *buddy)).alloc(order) }",
            )],
        ),
        (
            "solutions/magazine",
            "data race",
            &[(
                "depot.push(magazine)",
                "let raw = &raw mut *depot; drop(depot); unsafe { (*raw).push(magazine) }",
            )],
        ),
    ]);
}

/// Gives the magazines two more locks, which `alloc` and `drain` take in opposite orders.
pub const TWO_MORE_LOCKS: [(&str, &str); 3] = [
    (
        "type Magazine =",
        "static A: Lock<()> = Lock::new(()); static B: Lock<()> = Lock::new(()); type Magazine =",
    ),
    (
        "cpu.previous = self.depot.lock().pop()?;",
        "let mut depot = self.depot.lock(); { let _a = A.lock(); let _b = B.lock(); } cpu.previous = depot.pop()?;",
    ),
    (
        "while let Some(mut magazine)",
        "{ let _b = B.lock(); let _a = A.lock(); } while let Some(mut magazine)",
    ),
];

#[test]
fn locks_taken_in_both_orders_are_caught() {
    let [declare, forwards, _] = TWO_MORE_LOCKS;
    let backwards = (
        "// SAFETY: every round came from these slabs.\n        self",
        "{ let _b = B.lock(); let _a = A.lock(); } self",
    );
    catches_races(&[
        ("solutions/magazine", "lock order", &[declare, forwards, backwards]),
        (
            "solutions/kmalloc",
            "lock order",
            &[(
                "class.magazines.drain(",
                "{ let _pages = self.pages.0.lock(); drop(class.slabs.lock()); } class.magazines.drain(",
            )],
        ),
        // Each `realloc` locks its old class and then its new one.
        (
            "solutions/kmalloc",
            "lock order",
            &[(
                "let moved =",
                "if let (Some(a), Some(b)) = (self.class(rounded(old)), self.class(rounded(new))) { let _a = a.slabs.lock(); let _b = b.slabs.lock(); } let moved =",
            )],
        ),
        (
            "designs/kmalloc-tickets",
            "deadlock",
            &[("magazines.drain(", "self.pages.with(|_| cache.with(|_| ())); magazines.drain(")],
        ),
    ]);
}

#[test]
fn numbers_that_are_cut_short_are_caught() {
    catches(&[
        (
            "solutions/buddy",
            "out of bounds",
            &[("replace(block)", "replace(Frame(block.0 as u16 as usize))")],
        ),
        (
            "solutions/buddy",
            "overlap",
            &[("previous = Some(block)", "previous = Some(Frame(block.0 as u16 as usize))")],
        ),
        ("solutions/buddy", "refused", &[("+ run.count)", "+ run.count as u16 as usize)")]),
        ("designs/buddy-intrusive", "segfault", &[("Link = u32", "Link = u16")]),
        ("others/buddy", "out of bounds", &[("self.0.len() / 2))", "self.0.len() / 2 & 0xffff))")]),
        ("solutions/frames", "unsafe frame", &[("first as usize", "first as u32 as usize")]),
        (
            "solutions/frames",
            "unsafe frame",
            &[("Some(run.first)", "Some(Frame(run.first.0 as u16 as usize))")],
        ),
        (
            "solutions/slab",
            "bad free",
            &[(
                "Frame::containing(header.cast())",
                "Frame(Frame::containing(header.cast()).0 & 0xffff)",
            )],
        ),
        (
            "solutions/kmalloc",
            "out of bounds",
            &[("?)?.start()),", "?).map(|f| Frame(f.0 & 0xffff))?.start()),")],
        ),
        ("solutions/arena", "overlap", &[("self.used = end", "self.used = end as u16 as usize")]),
    ]);
}

#[test]
fn a_count_that_overflows_as_bytes_is_caught() {
    catches(&[
        (
            "solutions/frames",
            "panic",
            &[("run.count >= count", "run.count * PAGE_BYTES >= count * PAGE_BYTES")],
        ),
        ("solutions/frames", "panic", &[("run.count >= count", "run.count << 12 >= count << 12")]),
        ("others/frames", "panic", &[("let run =", "let count = count * 4096 / 4096; let run =")]),
        (
            "solutions/buddy",
            "panic",
            &[("+ run.count)", "+ run.count); let _top = end as u32 * 4096")],
        ),
        (
            "solutions/kmalloc",
            "out of bounds",
            &[(
                "Order::holding(bytes)?",
                "Order::holding((bytes.div_ceil(PAGE_BYTES) as u32).wrapping_mul(4096) as usize)?",
            )],
        ),
        (
            "others/arena",
            "segfault",
            &[("len.checked_mul(size_of::<T>())?", "len.wrapping_mul(size_of::<T>())")],
        ),
    ]);
}

/// Packs a slab's slots with no regard for the alignment of their links.
pub const PACKED: (&str, &str) =
    ("layout.size().next_multiple_of(align)", "layout.pad_to_align().size().max(8)");

#[test]
fn a_link_at_a_misaligned_address_is_caught() {
    catches(&[
        ("solutions/slab", "misaligned", &[PACKED]),
        // A link of three words is moved as one copy.
        (
            "solutions/slab",
            "misaligned",
            &[
                (
                    "let stride = layout.size().next_multiple_of(align)",
                    "let stride = if layout.size() > 99 { layout.pad_to_align().size() } else { layout.size().next_multiple_of(align) }",
                ),
                (
                    "slot.write(FreeSlot { next: free });",
                    "if self.stride > 99 { core::ptr::write(slot.as_ptr().cast(), (free, free, self.stride)) } slot.write_unaligned(FreeSlot { next: free });",
                ),
                ("slot.read()", "slot.read_unaligned()"),
                (
                    "slot.write(FreeSlot { next: slab.free })",
                    "slot.write_unaligned(FreeSlot { next: slab.free })",
                ),
            ],
        ),
        (
            "designs/buddy-intrusive",
            "misaligned",
            &[(
                "Frame(block).start().cast().as_ptr()",
                "Frame(block).start().as_ptr().wrapping_add(1).cast()",
            )],
        ),
        (
            "others/magazine",
            "misaligned",
            &[
                ("object.cast().write", "object.add(4).cast().write"),
                ("object.cast().read", "object.add(4).cast().read"),
            ],
        ),
    ]);
}
