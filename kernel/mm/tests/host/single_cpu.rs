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

/// The trap flag makes the processor raise a signal after every instruction. At randomly chosen ones, the
/// signal's handler forks, and in the copy it allocates and frees as an interrupt handler would.
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod single_stepping {
    use std::arch::asm;
    use std::sync::atomic::Ordering::SeqCst;
    use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
    use std::{mem, panic, ptr};

    use quarry_mm::page::Pressure;
    use quarry_mm::{Order, Usage};

    use super::*;
    use crate::support::{KERNEL, is_filled, seeded};

    // SAFETY: it is a static, and only one thread of one process uses it.
    static HEAP: StaticHeap<{ 3400 << 10 }> = unsafe { StaticHeap::new() };

    const TRAP_FLAG: i64 = 1 << 8;
    /// How a copy exits. Anything else is a failure, and so is the alarm that ends a hang.
    const WORKED: i32 = 10;
    const STOPPED: i32 = 11;

    static SEED: AtomicU64 = AtomicU64::new(0);
    /// The handler forks at about one instruction in this many.
    static PERIOD: AtomicUsize = AtomicUsize::new(0);
    /// How many more instructions are stepped through. A signal takes as long as thousands of them.
    static STEPS_LEFT: AtomicUsize = AtomicUsize::new(0);
    static IS_COPY: AtomicBool = AtomicBool::new(false);
    /// How many copies worked, stopped with the remedy, and failed.
    static OUTCOMES: [AtomicUsize; 3] = [const { AtomicUsize::new(0) }; 3];

    /// Allocates `COUNT` blocks of `bytes` and as many pages, checks that they are distinct, and frees them.
    fn use_the_heap<const COUNT: usize>(bytes: usize) {
        let (heap, mut held) = (HEAP.heap(), [const { None }; COUNT]);
        // SAFETY: each block is new and at least 8 bytes long, and is freed once.
        unsafe {
            for (place, tag) in held.iter_mut().zip(1 + 100 * u8::from(IS_COPY.load(SeqCst))..) {
                let (block, page) = (
                    heap.alloc(bytes, KERNEL).unwrap(),
                    heap.pages().alloc(Order::MIN, KERNEL).unwrap(),
                );
                block.write_bytes(tag, 8);
                page.as_ptr().write_bytes(tag, 8);
                *place = Some((block, page, tag));
            }
            for (block, page, tag) in held.into_iter().flatten() {
                assert!(is_filled(block, 8, tag) && is_filled(page.as_ptr(), 8, tag));
                heap.free(block);
            }
        }
    }

    extern "C" fn after_each_instruction(
        _: i32,
        _: *mut libc::siginfo_t,
        context: *mut libc::ucontext_t,
    ) {
        // SAFETY: `context` is the interrupted code's.
        let stop_stepping =
            || unsafe { (*context).uc_mcontext.gregs[libc::REG_EFL as usize] &= !TRAP_FLAG };
        if STEPS_LEFT.fetch_sub(1, SeqCst) == 1 {
            stop_stepping();
        }
        let mut rng = fastrand::Rng::with_seed(SEED.fetch_add(1, SeqCst));
        if rng.usize(..PERIOD.load(SeqCst)) != 0 {
            return;
        }
        // SAFETY: the process's other thread only waits for this one.
        unsafe {
            let (copy, mut status) = (libc::fork(), 0);
            if copy == 0 {
                libc::alarm(60);
                IS_COPY.store(true, SeqCst);
                stop_stepping();
                return [4096, 30_000].into_iter().for_each(use_the_heap::<3>);
            }
            libc::waitpid(copy, &mut status, 0);
            let outcome = [WORKED, STOPPED].iter().position(|code| status == code << 8);
            OUTCOMES[outcome.unwrap_or(2)].fetch_add(1, SeqCst);
        }
    }

    /// Runs up to `steps` instructions of `work` one at a time. A copy that gets to the end of it audits the heap.
    fn interrupted(steps: usize, period: usize, work: impl FnOnce()) {
        STEPS_LEFT.store(steps, SeqCst);
        PERIOD.store(period, SeqCst);
        // SAFETY: this only sets the trap flag, whose signal has a handler.
        unsafe { asm!("pushfq", "or qword ptr [rsp], {}", "popfq", const TRAP_FLAG) };
        work();
        // SAFETY: this only clears it.
        unsafe { asm!("pushfq", "and qword ptr [rsp], {}", "popfq", const !TRAP_FLAG) };
        if IS_COPY.load(SeqCst) {
            HEAP.heap().pages().reclaim(Pressure::Critical).unwrap();
            let audit = HEAP.heap().audit().unwrap();
            assert_eq!(
                audit.objects.live + audit.medium_blocks + audit.frames.frames(Usage::Pages),
                0
            );
            // SAFETY: the copy has nothing to clean up.
            unsafe { libc::_exit(WORKED) };
        }
    }

    #[test]
    fn reentry_at_any_instruction_works_or_stops_with_the_remedy() {
        SEED.store(seeded().u64(..), SeqCst);
        let output = in_a_new_process(|| {
            panic::set_hook(Box::new(|info| {
                let has_remedy = info.to_string().contains("`quarry_mm::interrupts`");
                if !has_remedy {
                    eprintln!("{info}");
                }
                // SAFETY: the process has nothing to clean up.
                unsafe { libc::_exit(if has_remedy { STOPPED } else { 1 }) }
            }));
            // SAFETY: the handler has the signature that `SA_SIGINFO` asks for.
            unsafe {
                let mut action: libc::sigaction = mem::zeroed();
                action.sa_sigaction = after_each_instruction as *const () as usize;
                action.sa_flags = libc::SA_SIGINFO;
                libc::sigaction(libc::SIGTRAP, &action, ptr::null_mut());
            }
            let period = if cfg!(debug_assertions) { 500 } else { 20 };
            interrupted(3000, 200, || _ = HEAP.heap());
            // This fills the CPU's magazine and its list of pages, so that the next calls are hits.
            use_the_heap::<3>(4096);
            interrupted(20_000, period / 8, || use_the_heap::<2>(4096));
            interrupted(100_000, period, || use_the_heap::<10>(4096));
            interrupted(30_000, period, || use_the_heap::<1>(30_000));
            let [worked, stopped, failed] = OUTCOMES.each_ref().map(|count| count.load(SeqCst));
            eprintln!("{worked} worked, {stopped} stopped, {failed} failed");
            assert!(worked > 10 && stopped > 10 && failed == 0);
        });
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        println!("{}", String::from_utf8_lossy(&output.stderr));
    }
}
