//! The simulated machine's RAM. Touching a frame that has not been opened is a segfault.

use std::ops::Range;
use std::ptr;

use kit::machine::DIRECT_MAP;
use kit::{Order, PAGE_BYTES};

/// The size of the physical address space.
pub const BYTES: usize = 5 << 30;
/// A frame whose number does not fit in 16 bits, and whose address does not fit in 32.
pub const HIGH_FRAME: usize = 1 << 20;
/// What memory holds before it is written. As a pointer it leads nowhere.
pub const RUBBISH: u8 = 0xdb;
/// Filling more than this with rubbish would slow every trial.
const MOST_RUBBISH_BYTES: usize = 512 << 10;

/// Sets aside addresses for it. Each trial then starts with a copy in which nothing is open.
pub fn reserve() {
    // The same place each time, if it is free, so that a run can be repeated exactly.
    let (wish, align) = (ptr::without_provenance_mut(1 << 44), Order::MAX.bytes());
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: without `MAP_FIXED` this replaces nothing.
    let start = unsafe { libc::mmap(wish, BYTES + align, libc::PROT_NONE, flags, -1, 0) };
    assert!(start != libc::MAP_FAILED, "no addresses for the simulated memory");
    DIRECT_MAP.set(start.map_addr(|address| address.next_multiple_of(align)).cast());
}

/// Lets `frames` be read and written.
pub fn open(frames: Range<usize>) {
    assert!(frames.end * PAGE_BYTES <= BYTES);
    // A host with larger pages, such as an ARM Mac, has to open the neighbouring frames too.
    // SAFETY: this only reads a constant.
    let host_page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let Range { start, end } = addresses(frames);
    let start = start - start % host_page;
    let (start, bytes) = (pointer(start).as_ptr(), end.next_multiple_of(host_page) - start);
    // SAFETY: they are inside the reserved addresses.
    let status = unsafe { libc::mprotect(start.cast(), bytes, libc::PROT_READ | libc::PROT_WRITE) };
    assert_eq!(status, 0, "cannot open the simulated memory");
}

/// Fills `frames`, which are open, with rubbish, unless there are a great many.
pub fn spoil(frames: Range<usize>) {
    if frames.len() * PAGE_BYTES <= MOST_RUBBISH_BYTES {
        fill(addresses(frames), RUBBISH);
    }
}

/// The physical addresses of `frames`.
pub fn addresses(frames: Range<usize>) -> Range<usize> {
    frames.start.saturating_mul(PAGE_BYTES)..frames.end.saturating_mul(PAGE_BYTES)
}

/// The physical address that `pointer` leads to, which is huge if it leads somewhere else.
pub fn physical(pointer: *const u8) -> usize {
    pointer.addr().wrapping_sub(DIRECT_MAP.get().addr())
}

/// `text`, with each pointer into the memory written as the story would write it.
pub fn with_physical_addresses(text: &str) -> String {
    let mut pieces = text.split("0x");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        let number = usize::from_str_radix(&piece[..piece.len() - rest.len()], 16);
        match number.map(|address| physical(ptr::without_provenance(address))) {
            Ok(at @ ..BYTES) => format!("{text}{at:#x}{rest}"),
            _ => format!("{text}0x{piece}"),
        }
    })
}

pub fn pointer(address: usize) -> ptr::NonNull<u8> {
    ptr::NonNull::new(DIRECT_MAP.get().wrapping_add(address)).expect("an address in memory")
}

pub fn fill(addresses: Range<usize>, value: u8) {
    assert!(addresses.end <= BYTES);
    // SAFETY: they are inside the reserved addresses, where the grader keeps nothing of its own.
    unsafe { pointer(addresses.start).write_bytes(value, addresses.len()) };
}

/// The first of `addresses` that does not hold `value`.
pub fn first_other(addresses: Range<usize>, value: u8) -> Option<usize> {
    assert!(addresses.end <= BYTES);
    // SAFETY: as in `fill`, and the learner's code is not running.
    let bytes =
        unsafe { std::slice::from_raw_parts(pointer(addresses.start).as_ptr(), addresses.len()) };
    // All are equal if each equals the next, and that comparison is a quick one.
    if bytes.first().is_none_or(|&first| first == value && bytes[1..] == bytes[..bytes.len() - 1]) {
        return None;
    }
    bytes.iter().position(|&byte| byte != value).map(|offset| addresses.start + offset)
}
