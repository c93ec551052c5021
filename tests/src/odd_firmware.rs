//! The shell's kernel, on ACPI tables that it has first patched as the ramdisk says.
//!
//! QEMU's tables are always right, so this is how a real boot meets wrong ones. A patch is a
//! table's signature, an offset, a count, and that many bytes. The table's checksum is then mended,
//! unless it is what was patched. The signature `LAPI` stands for the boot CPU's local APIC, and
//! takes the four bytes of a register.

#![no_std]
#![no_main]

use core::slice;

use bootloader_api::BootInfo;
use quarry_kernel::base::layout::direct_map;
use quarry_kernel::boot;
use quarry_kernel::demo::shell;

const CHECKSUM: usize = 9;
const LOCAL_APIC: u64 = 0xfee0_0000;

bootloader_api::entry_point!(patch_and_boot, config = &boot::CONFIG);

fn word_at(address: u64) -> u32 {
    // SAFETY: all physical memory is mapped.
    unsafe { direct_map(address).cast().read_unaligned() }
}

fn find_table(rsdp: u64, signature: [u8; 4]) -> u64 {
    let rsdt = u64::from(word_at(rsdp + 16));
    let entries = (rsdt + 36..rsdt + u64::from(word_at(rsdt + 4))).step_by(4);
    let mut tables = entries.map(|entry| u64::from(word_at(entry)));
    tables.find(|&table| word_at(table).to_le_bytes() == signature).expect("the table exists")
}

fn patch_and_boot(info: &'static mut BootInfo) -> ! {
    let start = info.ramdisk_addr.into_option().expect("there is a ramdisk") as *const u8;
    // SAFETY: the bootloader mapped the ramdisk there.
    let mut patches = unsafe { slice::from_raw_parts(start, info.ramdisk_len as usize) };
    while let &[a, b, c, d, at, count, ref rest @ ..] = patches {
        let (offset, (bytes, later)) = (usize::from(at), rest.split_at(count.into()));
        patches = later;
        if [a, b, c, d] == *b"LAPI" {
            let value = u32::from_le_bytes(bytes.try_into().expect("four bytes"));
            // SAFETY: the APIC is mapped, and the kernel has not used it yet.
            unsafe { direct_map(LOCAL_APIC + u64::from(at)).cast().write_volatile(value) };
            continue;
        }
        let address = find_table(info.rsdp_addr.into_option().expect("ACPI"), [a, b, c, d]);
        let (start, len) = (direct_map(address).as_ptr(), word_at(address + 4) as usize);
        // SAFETY: the table is in RAM, and nothing else is running.
        let table = unsafe { slice::from_raw_parts_mut(start, len) };
        table[offset..][..bytes.len()].copy_from_slice(bytes);
        if offset != CHECKSUM {
            table[CHECKSUM] = table.iter().fold(table[CHECKSUM], |sum, &it| sum.wrapping_sub(it));
        }
    }
    // SAFETY: the bootloader followed `CONFIG`, and only the tables have changed since.
    unsafe { boot::start(info, shell::run) }
}
