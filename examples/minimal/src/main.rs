//! The least a kernel must do to make quarry-mm its global allocator.

#![no_std]
#![no_main]

extern crate alloc;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::fmt::{self, Write};
use core::panic::PanicInfo;

use bootloader_api::config::Mapping;
use bootloader_api::{BootInfo, BootloaderConfig, entry_point};
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::memmap::Ram;
use quarry_mm::{Frame, SingleCpu, report};
use uart_16550::{Config, Uart16550Tty};
use x86_64::VirtAddr;
use x86_64::instructions::{hlt, port::Port};
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageTableFlags, Size2MiB,
};

static CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Mapping::Dynamic);
    config
};

#[global_allocator]
static HEAP: Heap<SingleCpu> = Heap::new();

entry_point!(main, config = &CONFIG);

fn main(boot: &'static mut BootInfo) -> ! {
    let ram = Ram::from_boot_info(boot).expect("physical memory is mapped");
    // SAFETY: the bootloader leaves usable frames to us, and this kernel starts no second CPU.
    unsafe { HEAP.start(&ram, HeapConfig::new()) }.expect("there is memory for a heap");

    let squares: Vec<u64> = (0..10_000).map(|n| n * n).collect();
    let roots: BTreeMap<_, _> =
        squares.iter().zip(0..).map(|(n, root)| (format!("{n}"), root)).collect();
    print(format_args!("the root of 1522756 is {}\n", roots["1522756"]));
    print(format_args!("{}", report::buddyinfo(HEAP.pages())));

    map_a_large_page();

    drop((squares, roots));
    let audit = HEAP.audit().expect("the heap adds up");
    assert_eq!(audit.objects.live, 0);
    print(format_args!("{audit}\n"));
    exit(0x10)
}

/// The x86_64 crate takes the frame and the new page tables from the heap's page allocator.
fn map_a_large_page() {
    let mut frames = HEAP.pages();
    let root = frames.address_of(Frame::containing(Cr3::read().0.start_address().as_u64()));
    let direct_map = VirtAddr::from_ptr(frames.address_of(Frame::new(0)));
    let page = Page::<Size2MiB>::containing_address(VirtAddr::new(0x4444_4440_0000));
    let frame = frames.allocate_frame().expect("2 MiB is free");
    let flags = PageTableFlags::PRESENT | PageTableFlags::WRITABLE;
    // SAFETY: nothing else uses the page tables, the page or the frame.
    unsafe {
        let mut tables = OffsetPageTable::new(&mut *root.cast(), direct_map);
        tables.map_to(page, frame, flags, &mut frames).expect("the page is unused").flush();
        page.start_address().as_mut_ptr::<u8>().write_bytes(0, 2 << 20);
    }
    print(format_args!("mapped {page:?} to {frame:?}\n"));
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    print(format_args!("{info}\n"));
    exit(0x11)
}

fn print(text: fmt::Arguments) {
    // SAFETY: 0x3f8 is the first serial port, and only this function drives it.
    if let Ok(mut port) = unsafe { Uart16550Tty::new_port(0x3f8, Config::default()) } {
        let _ = port.write_fmt(text);
    }
}

/// Ends QEMU. The runner takes 0x10 for success and 0x11 for failure.
fn exit(code: u32) -> ! {
    // SAFETY: the port is QEMU's exit device, or nothing.
    unsafe { Port::new(0xf4).write(code) };
    loop {
        hlt();
    }
}
