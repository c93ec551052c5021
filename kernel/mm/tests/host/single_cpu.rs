//! The shortest port: a `StaticHeap` on the default `SingleCpu`, which cannot mask a process's signals.

use std::alloc::{GlobalAlloc, Layout};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};
use std::{env, thread};

use quarry_mm::SingleCpu;
use quarry_mm::heap::{Heap, StaticHeap};

/// Runs `work` in a process of its own, by running the calling test again there, and returns how that
/// process ended. In that process it exits instead of returning.
fn in_a_new_process(work: impl FnOnce()) -> Output {
    if env::var_os("QUARRY_IS_CHILD").is_some() {
        work();
        std::process::exit(0);
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", thread::current().name().unwrap()]);
    command.env("QUARRY_IS_CHILD", "1").env("RUST_BACKTRACE", "0").output().unwrap()
}

#[test]
#[cfg(target_os = "linux")]
fn a_heap_that_has_not_started_is_in_bss() {
    unsafe extern "C" {
        static __bss_start: u8;
        static _end: u8;
    }
    // SAFETY: it is a static, and only this thread uses it.
    static FIXED: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
    static PLAIN: Heap<SingleCpu> = Heap::new();
    let bss = &raw const __bss_start..&raw const _end;
    assert!(bss.contains(&(&raw const FIXED).cast()) && bss.contains(&(&raw const PLAIN).cast()));
}

#[test]
fn a_report_does_not_unwind_out_of_the_global_allocator() {
    // SAFETY: it is a static, and only this thread uses it.
    static HEAP: StaticHeap<{ 1 << 20 }> = unsafe { StaticHeap::new() };
    let output = in_a_new_process(|| {
        // SAFETY: the heap refuses the second free.
        _ = std::panic::catch_unwind(|| unsafe {
            let block = HEAP.alloc(Layout::new::<u64>());
            HEAP.dealloc(block, Layout::new::<u64>());
            HEAP.dealloc(block, Layout::new::<u64>());
        });
    });
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    assert!(String::from_utf8_lossy(&output.stderr).contains("double free"));
}
