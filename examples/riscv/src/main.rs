//! A RISC-V kernel that runs quarry-mm on several harts, stresses it and audits it.
//!
//! The port is [`platform`] and [`memory`]. The rest is a machine to run on, and the test.

#![no_std]
#![no_main]

extern crate alloc;

mod hart;
mod item;
mod memory;
mod platform;
mod qemu;
mod stress;

use core::arch::global_asm;
use core::panic::PanicInfo;
use core::sync::atomic::Ordering::Relaxed;

use fdt::Fdt;
use quarry_mm::Usage;
use quarry_mm::page::Pressure;
use spin::Once;

use hart::{Interrupt, MAX_HARTS};
use memory::HEAP;
use qemu::{Exit, print_line};

global_asm!(
    include_str!("entry.s"),
    BITS = const usize::BITS,
    MAX_HARTS = const MAX_HARTS,
    STACK_SHIFT = const 17,
    start = sym start,
    trap = sym trap,
);

extern "C" fn start(_hart: usize, tree: usize) -> ! {
    /// The first hart here starts the heap, and the others wait for that.
    static FIRST: Once<quarry_mm::CpuId> = Once::new();

    hart::init();
    let first = *FIRST.call_once(|| {
        // SAFETY: the first hart is handed the device tree, and the others are held up.
        unsafe { boot(tree) };
        hart::id()
    });
    // SAFETY: the hart is set up.
    unsafe { hart::unmask() };
    platform::join();

    stress::run();
    if hart::id() == first {
        stress::finish();
        check();
        qemu::exit(Exit::Success);
    }
    loop {
        hart::sleep();
    }
}

/// # Safety
///
/// The device tree is at `address`, and no other hart uses the heap yet.
unsafe fn boot(address: usize) {
    let tree = hart::DIRECT_MAP.wrapping_add(address) as *const u8;
    // SAFETY: by the contract.
    let tree = unsafe { Fdt::from_ptr(tree) }.expect("there is a device tree");
    let harts = tree.cpus().count().min(MAX_HARTS);
    platform::HARTS.store(harts, Relaxed);
    // SAFETY: by the contract; and the stress is the only user of what is left over.
    unsafe { stress::prepare(memory::start(&tree, address)) };

    let (bits, map) = (usize::BITS, hart::DIRECT_MAP);
    print_line(format_args!("{harts} harts, {bits} bits, direct map at {map:#x}"));
    platform::harts().filter(|&other| other != hart::id()).for_each(hart::start);
}

extern "C" fn trap() {
    match hart::acknowledge() {
        Interrupt::Timer => {
            stress::tick();
            hart::restart_timer();
        }
        Interrupt::OtherHart => platform::answer(),
    }
}

/// With everything freed, every frame and object must be accounted for.
fn check() {
    // With no `Mapper`, this takes consecutive frames, and more than the buddy's largest block.
    drop(core::hint::black_box(alloc::vec![0_u8; 20 << 20]));

    print_line(HEAP.audit().expect("the heap adds up"));
    // Once the idle memory has been given back, what is left has leaked.
    HEAP.pages().reclaim(Pressure::Critical).expect("interrupts are on");
    let audit = HEAP.audit().expect("the heap adds up after reclaim");
    assert_eq!(audit.objects.live + audit.medium_blocks, 0, "objects leaked");
    assert_eq!(audit.frames.frames(Usage::Pages), 0, "frames leaked");
    assert_eq!(audit.frames.frames(Usage::Heap), 0, "large allocations leaked");
    print_line("the audit passed");
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    hart::mask();
    print_line(format_args!("hart {} {info}", hart::id()));
    qemu::exit(Exit::Failure)
}
