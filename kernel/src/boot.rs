//! From the bootloader's jump to the first task.

use bootloader_api::config::Mapping;
use bootloader_api::{BootInfo, BootloaderConfig};
use spin::Once;

use crate::base::{cpu, gdt, layout, root, time};
#[cfg(feature = "demo")]
use crate::demo::screen;
use crate::entry::{idt, smp};
use crate::machine::power::{self, Status};
use crate::machine::{self, acpi, apic, clock, cmdline, console, io_apic};
use crate::memory::{self, reclaim};
use crate::task;

#[doc(hidden)]
pub use bootloader_api;

/// Makes `$main`, a `fn() -> Status`, the first task. The machine powers off when it returns.
#[macro_export]
macro_rules! entry {
    ($main:path) => {
        fn kernel_entry(info: &'static mut $crate::boot::bootloader_api::BootInfo) -> ! {
            // SAFETY: only the bootloader calls this, once, having followed `CONFIG`.
            unsafe { $crate::boot::start(info, $main) }
        }
        $crate::boot::bootloader_api::entry_point!(kernel_entry, config = &$crate::boot::CONFIG);
    };
}

/// What the kernel asks of the bootloader.
pub const CONFIG: BootloaderConfig = {
    let mut config = BootloaderConfig::new_default();
    config.mappings.physical_memory = Some(Mapping::FixedAddress(layout::DIRECT_MAP_START));
    config.mappings.dynamic_range_start = Some(layout::LOADER_START);
    config.kernel_stack_size = 256 * 1024;
    config
};

static RAMDISK: Once<&'static [u8]> = Once::new();

/// The file that the bootloader loaded beside the kernel, if there is one.
pub fn ramdisk() -> Option<&'static [u8]> {
    RAMDISK.get().copied()
}

/// Brings the machine up and runs `main` as the first task.
///
/// # Safety
/// Call it once, straight from a bootloader that was given [`CONFIG`].
pub unsafe fn start(info: &'static mut BootInfo, main: fn() -> Status) -> ! {
    time::start();
    // SAFETY: this is the first code on the boot CPU, and the stacks are given to no other.
    unsafe {
        cpu::enter(cpu::BOOT);
        gdt::load(gdt::boot_cpu_stacks());
    }
    idt::load();
    root::init();
    console::init();
    info.memory_regions.iter().for_each(|region| layout::extend_direct_map(region.end));
    // This cannot fail. It comes before the screen, since it tells whether QEMU can be asked if
    // anybody is looking.
    acpi::init(info.rsdp_addr.into_option(), apic::boot_cpu());
    #[cfg(feature = "demo")]
    screen::init(info.framebuffer.take());
    cmdline::init();
    machine::log::init();
    log::info!("Quarry {}", env!("CARGO_PKG_VERSION"));
    log::info!("command line: {}", cmdline::get().as_str());

    if let Some(&start) = info.ramdisk_addr.as_ref() {
        let len = info.ramdisk_len as usize;
        // SAFETY: the bootloader mapped the ramdisk there, and nothing unmaps or writes it.
        RAMDISK.call_once(|| unsafe { core::slice::from_raw_parts(start as *const u8, len) });
    }

    acpi::log();
    machine::nodes::init(&info.memory_regions);
    io_apic::init();
    apic::init();
    clock::calibrate();
    let startup_page = smp::find_startup_page(&info.memory_regions).ok();
    // SAFETY: the map is the bootloader's own, and no frame in it has been touched.
    unsafe { memory::init(&info.memory_regions, startup_page) };

    task::table::init();

    let first_task = move || {
        smp::start_other_cpus();
        // SAFETY: every CPU has left the start-up page or been reset, and `acpi::init` is long done.
        unsafe { memory::take_back(startup_page) };
        task::Builder::new("reclaim").spawn_daemon(reclaim::run).expect("memory for reclaim");
        task::input::init();
        memory::slab_debug::log_coverage();
        #[cfg(feature = "demo")]
        screen::start();
        power::off(main())
    };
    task::Builder::new("main")
        .spawn_daemon(first_task)
        .unwrap_or_else(|error| panic!("cannot start the first task: {error}"));
    smp::run_cpu()
}
