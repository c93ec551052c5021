//! Quarry's side of `quarry-harness`: each case gets a task, and a check for leaks.
//!
//! After a case the allocators are audited, and must hold exactly what they held before it. A
//! memory bug that they reported fails it too, unless the case has claimed that with
//! `faults::take_count`. A page fault that ends any task is such a bug.

use alloc::vec::Vec;
use core::fmt;

use quarry_harness::{Case, Machine, Verdict};
use quarry_kernel::machine::console;
use quarry_kernel::machine::power::{self, Status};
use quarry_kernel::memory::{Holdings, caches, faults};
use quarry_kernel::{print, println, task};
use quarry_mm::cache::CacheId;
use quarry_mm::cache::debug::{Leak, LeakMark};

/// How many call sites a report of a leak shows.
const SITES: usize = 8;

pub struct Quarry;

impl Machine for Quarry {
    fn print_line(&self, line: fmt::Arguments) {
        console::finish_line();
        println!("{line}");
    }

    fn read_byte(&self) -> u8 {
        task::input::read_byte()
    }

    fn exit(&self, verdict: Verdict) -> ! {
        power::off(if verdict == Verdict::Passed { Status::Success } else { Status::Failure })
    }

    fn run(&self, case: Case) -> Verdict {
        // Allocated first, so that it is part of what is held both before and after.
        let mut live = Vec::with_capacity(caches().stats().count() + 1);
        let before = Holdings::measure().expect("a clean audit before the case");
        live.extend(caches().stats().map(|cache| (cache.id, cache.live)));
        let mark = caches().leak_mark();

        let short_name = case.name().rsplit("::").next().unwrap_or_default();
        let task = task::spawn(short_name, move || case.call());
        let has_returned = task.expect("memory for the case's task").join().is_some();

        match (Holdings::measure(), faults::take_count()) {
            (Err(error), _) => println!("the audit after the case failed: {error}"),
            (Ok(after), _) if after != before => {
                print!("the case leaked memory:\n{}", after.changes_since(before));
                name_leaks(&live, mark);
            }
            (_, bugs @ 1..) => println!("the allocators reported {bugs} unexpected memory bugs"),
            _ if !has_returned => println!("the case's task ended without returning"),
            (_, 0) => return Verdict::Passed,
        }
        Verdict::Failed
    }
}

/// Names each cache that has more or fewer objects in use than `before`, and where those that
/// are new since `mark` were allocated.
fn name_leaks(before: &[(CacheId, usize)], mark: LeakMark) {
    let mut has_grown = false;
    for cache in caches().stats().filter(|cache| !cache.internal) {
        match before.iter().find(|(id, _)| *id == cache.id) {
            None => println!("  cache {} is new, with {} in use", cache.name, cache.live),
            Some(&(_, live)) if live != cache.live => {
                println!("  {:+} in cache {}", cache.live as isize - live as isize, cache.name);
                has_grown |= cache.live > live;
            }
            Some(_) => {}
        }
    }
    let mut sites = [None; SITES];
    let summary = caches().leaks(mark, &mut sites).expect("a task can wait");
    for Leak { cache, site, objects, .. } in sites.iter().flatten() {
        println!("{objects} of {cache} allocated {site}");
    }
    if has_grown && summary.objects == 0 {
        println!("to see where they were allocated, add --cmdline slab_debug");
    }
}
