//! A kernel that gives the heap all of RAM, so that guard pages can stop a read after free.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::boxed::Box;
use core::arch::global_asm;
use core::hint::black_box;

use bootloader_api::config::Mapping;
use bootloader_api::{BootInfo, BootloaderConfig, entry_point};
use debugging::exit;
use quarry_mm::SingleCpu;
use quarry_mm::cache::debug::DebugRules;
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::memmap::Ram;
use quarry_mm::vmem::X86Mapper;
use x86_64::VirtAddr;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::{InterruptDescriptorTable, InterruptStackFrame};

#[global_allocator]
static HEAP: Heap<SingleCpu> = Heap::new();

// SAFETY: nothing else is mapped in the 512 GiB around these addresses.
static MAPPER: X86Mapper<SingleCpu> =
    unsafe { X86Mapper::new(&HEAP, 0x5000_0000_0000..0x5010_0000_0000) };

static CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    config
};

entry_point!(main, config = &CONFIG);

fn main(boot: &'static mut BootInfo) -> ! {
    let ram = Ram::from_boot_info(boot).expect("physical memory is mapped");
    let rules = DebugRules::parse("G").expect("the letters are known");
    let config = HeapConfig::new().mapper(&MAPPER).debug(rules);
    // SAFETY: the bootloader leaves usable frames to us, and this kernel starts no second CPU.
    unsafe { HEAP.start(&ram, config) }.expect("there is memory for a heap");

    let table = Box::leak(Box::new(InterruptDescriptorTable::new()));
    // SAFETY: that code is a handler for an exception that has an error code.
    unsafe { table.page_fault.set_handler_addr(VirtAddr::from_ptr(page_fault_entry as *const ())) };
    table.load();

    // This needs several page tables, and the audit compares them with vmalloc's own records.
    let large = black_box(alloc::vec![1_u8; 5 << 20]);
    HEAP.audit().expect("the heap adds up");
    drop(large);

    read_after_free();
    exit(0x10)
}

#[inline(never)]
fn read_after_free() {
    let counter = black_box(Box::into_raw(Box::new(0_u64))); // allocates it
    // SAFETY: none. This is the use after free.
    unsafe {
        drop(Box::from_raw(counter)); // frees it
        black_box(black_box(counter).read_volatile()); // touches it
    }
}

// With a nightly compiler, an `extern "x86-interrupt"` handler takes the place of this entry.
global_asm!("page_fault_entry: lea rdi, [rsp + 8]", "call {}", sym page_fault);

unsafe extern "C" {
    fn page_fault_entry();
}

extern "C" fn page_fault(frame: &InterruptStackFrame) -> ! {
    let address = Cr2::read_raw() as usize;
    let [instruction, stack] =
        [frame.instruction_pointer, frame.stack_pointer].map(|it| it.as_u64() as usize);
    // SAFETY: those are the registers of the kernel code that faulted.
    unsafe { HEAP.report_page_fault(address, instruction, stack) };
    panic!("page fault at {address:#x}");
}
