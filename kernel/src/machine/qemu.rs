//! Two devices that only QEMU has: named files from the host, and an exit status to it.
//!
//! On another machine their ports may belong to anything, so they are never touched there.

use core::arch::x86_64::__cpuid;

use x86_64::instructions::port::Port;

use super::acpi;

const SELECTOR_PORT: u16 = 0x510;
const DATA_PORT: u16 = 0x511;
const SIGNATURE_KEY: u16 = 0;
const DIRECTORY_KEY: u16 = 0x19;
const EXIT_PORT: u16 = 0xf4;

/// QEMU's emulated CPU says so itself. On a real CPU, QEMU's tables declare its device.
fn is_present() -> bool {
    let leaf = __cpuid(0x4000_0000);
    let maker = [leaf.ebx, leaf.ecx, leaf.edx].map(u32::to_le_bytes);
    maker.as_flattened() == b"TCGTCGTCGTCG" || acpi::has_fw_cfg()
}

fn select(key: u16) {
    // SAFETY: this is QEMU, where the port belongs to fw_cfg or to nothing.
    unsafe { Port::new(SELECTOR_PORT).write(key) };
}

fn next_byte() -> u8 {
    // SAFETY: as in `select`.
    unsafe { Port::new(DATA_PORT).read() }
}

fn next<const BYTES: usize>() -> [u8; BYTES] {
    core::array::from_fn(|_| next_byte())
}

/// Copies as much of the fw_cfg file `name` as fits, and returns its whole length. The device
/// has one cursor, so only one CPU may read at a time.
pub fn read_file(name: &str, buffer: &mut [u8]) -> Option<usize> {
    is_present().then(|| select(SIGNATURE_KEY))?;
    if next() != *b"QEMU" {
        return None;
    }
    select(DIRECTORY_KEY);
    let (key, len) = (0..u32::from_be_bytes(next())).find_map(|_| {
        let len = u32::from_be_bytes(next()) as usize;
        let key = u16::from_be_bytes(next());
        let (_reserved, padded_name) = (next::<2>(), next::<56>());
        let found = padded_name.split(|&byte| byte == 0).next() == Some(name.as_bytes());
        found.then_some((key, len))
    })?;
    select(key);
    buffer.iter_mut().take(len).for_each(|byte| *byte = next_byte());
    Some(len)
}

/// Ends QEMU through its `isa-debug-exit` device. Returns if there is none.
pub fn exit(code: u8) {
    if is_present() {
        // SAFETY: in QEMU the port belongs to the exit device, or to nothing.
        unsafe { Port::new(EXIT_PORT).write(code) };
    }
}
