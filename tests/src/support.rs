//! What many cases need.

use alloc::vec::Vec;
use core::arch::asm;
use core::ptr::NonNull;

use quarry_kernel::base::cpu::{self, CpuId};
use quarry_kernel::base::text::Bytes;
use quarry_kernel::machine::cmdline;
use quarry_kernel::memory::{self, Hoard, Kernel, faults};
use quarry_kernel::{println, task};
use quarry_mm::cache::{CacheSpec, RawCache};
use quarry_mm::page::Pressure;
use quarry_mm::{AllocFlags, Order};

/// The highest-numbered CPU: with more than one, never the boot CPU.
pub fn last_cpu() -> CpuId {
    CpuId::new(cpu::count() - 1)
}

/// Runs `body` on every CPU at once, in a task pinned to each.
pub fn on_all_cpus(body: impl Fn(CpuId) + Sync) {
    let pinned = |index| task::on_cpu(CpuId::new(index), || body(CpuId::new(index)));
    task::parallel("pinned", cpu::count(), pinned).expect("memory for a task per CPU");
}

/// Sleeps until `condition` holds. If it never does, the runner's timeout fails the case.
pub fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        task::sleep(core::time::Duration::from_millis(1));
    }
}

/// Has the keyboard controller take `scancode` as if the keyboard had sent it. Returns false, and
/// does nothing, if the kernel has not yet read the previous one.
pub fn try_press_key(scancode: u8) -> bool {
    let status: u8;
    // SAFETY: the ports are the controller's, and this changes none of its settings.
    unsafe {
        asm!("in al, 0x64", out("al") status);
        if status & 1 == 0 {
            asm!("out 0x64, al", in("al") 0xd2u8);
            asm!("out 0x60, al", in("al") scancode);
        }
    }
    status & 1 == 0
}

/// Sends each of `scancodes` as soon as the controller has room.
pub fn press_keys(scancodes: &[u8]) {
    scancodes.iter().for_each(|&scancode| wait_until(|| try_press_key(scancode)));
}

/// A generator whose seed is printed, and can be set with `quarry.seed=` on the command line.
pub fn rng() -> fastrand::Rng {
    let seed =
        cmdline::get().value("quarry.seed").map_or(1, |seed| seed.parse().expect("a number"));
    println!("quarry.seed={seed}");
    fastrand::Rng::with_seed(seed)
}

/// `count`, or a tenth of it in an unoptimised build, which is more than ten times slower.
pub const fn scaled(count: usize) -> usize {
    if cfg!(debug_assertions) { count / 10 } else { count }
}

/// Whether taking all of memory is quick, and cheap for the host.
pub fn is_drainable() -> bool {
    Bytes::of_frames(memory::pages().managed_frames()) <= Bytes(512 << 20)
}

/// Runs `body` with not one frame free, the reserve included, and no cache holding any.
pub fn without_memory<R>(body: impl FnOnce(&mut Hoard) -> R) -> R {
    let mut hoard = Hoard::take_all(AllocFlags::KERNEL);
    take_the_rest(&mut hoard);
    faults::expecting_out_of_memory(|| body(&mut hoard))
}

/// Takes the reserve, and what the low zones hold back from ordinary requests.
pub fn take_the_rest(hoard: &mut Hoard) {
    // An atomic request cannot fetch what it left on the lists of a CPU that it has moved from.
    task::on_cpu(cpu::BOOT, || {
        reclaim_everything();
        for zone in [AllocFlags::KERNEL, AllocFlags::DMA32, AllocFlags::DMA] {
            hoard.take_more(AllocFlags::ATOMIC | zone);
        }
    });
    assert_eq!(memory::pages().free_frames(), 0);
}

/// Takes large blocks until at most 40 MiB is free, so that filling the rest is quick.
pub fn all_but_a_little() -> Hoard {
    let mut hoard = Hoard::default();
    while Bytes::of_frames(memory::pages().free_frames()) > Bytes(40 << 20) {
        let Ok(block) = memory::pages().alloc(Order::PAGEBLOCK, AllocFlags::NO_RETRY) else {
            break;
        };
        hoard.push(block);
    }
    hoard
}

pub fn reclaim_everything() {
    memory::pages().reclaim(Pressure::Critical).unwrap();
}

/// The free blocks of each order in each kind of zone, once nothing is cached. It allocates nothing.
pub fn free_lists() -> [[usize; Order::COUNT]; 3] {
    reclaim_everything();
    let mut lists = [[0; Order::COUNT]; 3];
    for zone in memory::pages().zones() {
        let list = &mut lists[zone.zone as usize];
        Order::all().for_each(|order| list[order.index()] += zone.free_blocks(order));
    }
    lists
}

/// Runs `body` on a new cache with slabs of its own, which must be empty afterwards.
pub fn with_cache<R>(bytes: usize, body: impl FnOnce(&RawCache<Kernel>) -> R) -> R {
    let cache = memory::caches().create(CacheSpec::new("test", bytes, 8).never_merge()).unwrap();
    let result = body(&cache);
    cache.destroy().unwrap();
    result
}

/// An object that holds a stamp, and may go to another CPU. It frees itself, checking the stamp.
pub struct Stamped<'a> {
    cache: &'a RawCache<Kernel>,
    pub object: NonNull<usize>,
    pub stamp: usize,
}

// SAFETY: it owns the object, and any CPU may free one.
unsafe impl Send for Stamped<'_> {}

impl<'a> Stamped<'a> {
    pub fn new(cache: &'a RawCache<Kernel>, stamp: usize, flags: AllocFlags) -> Option<Self> {
        let object = cache.alloc(flags).ok()?.cast();
        // SAFETY: the object is new, and `with_cache` aligns it for a word.
        unsafe { object.write(stamp) };
        Some(Self { cache, object, stamp })
    }

    /// `count` objects, stamped with their indices.
    pub fn many(cache: &'a RawCache<Kernel>, count: usize) -> Vec<Self> {
        (0..count).map(|stamp| Self::new(cache, stamp, AllocFlags::KERNEL).unwrap()).collect()
    }
}

impl Drop for Stamped<'_> {
    fn drop(&mut self) {
        // SAFETY: the object is this value's.
        unsafe {
            assert_eq!(self.object.read(), self.stamp, "two owners of one object");
            self.cache.free(self.object.cast());
        }
    }
}

/// The memory of an allocation, as bytes.
///
/// # Safety
/// The caller owns that much at `start` for `'a`, and reads only what has been written.
pub unsafe fn bytes_at<'a>(start: NonNull<u8>, len: usize) -> &'a mut [u8] {
    // SAFETY: by the contract.
    unsafe { NonNull::slice_from_raw_parts(start, len).as_mut() }
}
