//! Machines that check themselves, and allocations that check their contents.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Mutex;
use std::{env, iter, slice, thread};

use fastrand::Rng;
use quarry_mm::cache::debug::DebugRules;
use quarry_mm::cache::{CacheSpec, Caches, RawCache};
use quarry_mm::heap::{Audit, Heap, HeapConfig};
use quarry_mm::hosted::{Hosted, Machine, MachineBuilder};
use quarry_mm::memmap::{MemoryMap, Ram, Region, Regions};
use quarry_mm::page::{PageAllocator, Pages, Pressure, ZoneStats};
use quarry_mm::vmem::Vmem;
use quarry_mm::{AllocError, AllocFlags, CpuId, Event, Fault, Frame, Order, Zone, report};

pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const KERNEL: AllocFlags = AllocFlags::KERNEL;

pub fn seeded() -> Rng {
    let seed = env::var("QUARRY_SEED").map_or(1, |text| text.parse().expect("a decimal seed"));
    println!("QUARRY_SEED={seed}");
    Rng::with_seed(seed)
}

/// A number from 1 to `2^bits`, about as likely in one power of two as in another.
pub fn any_size(rng: &mut Rng, bits: u32) -> usize {
    let most = 1 << rng.u32(0..=bits);
    rng.usize(1..=most)
}

/// Whether a random test should be allocating at `step`. It fills and drains by turns.
pub fn filling(rng: &mut Rng, step: usize, period: usize) -> bool {
    (rng.u8(..4) > 0) == (step / period).is_multiple_of(2)
}

/// Keeps `value` for ever, where the leak sanitizer can see that it is meant.
pub fn keep<T>(value: T) -> &'static mut T {
    static KEPT: Mutex<Vec<usize>> = Mutex::new(Vec::new());
    let kept = Box::leak(Box::new(value));
    KEPT.lock().unwrap().push(std::ptr::from_mut(kept).addr());
    kept
}

pub fn take_any<T>(rng: &mut Rng, values: &mut Vec<T>) -> Option<T> {
    (!values.is_empty()).then(|| values.swap_remove(rng.usize(..values.len())))
}

pub fn with_mib(mebibytes: u64) -> MachineBuilder {
    Machine::builder().memory(mebibytes * MIB)
}

pub fn with_ram(addresses: &[Range<u64>]) -> MachineBuilder {
    Machine::builder().map(&MemoryMap::new(addresses.iter().cloned().map(Region::usable)).unwrap())
}

pub fn with_ram_at(addresses: Range<u64>) -> MachineBuilder {
    with_ram(slice::from_ref(&addresses))
}

pub fn debugged(rules: &'static str) -> MachineBuilder {
    with_mib(32).cpus(2).debug(DebugRules::parse(rules).unwrap())
}

/// Runs `test` on a new machine, which it must leave as it found it, with no fault unread.
pub fn run(builder: MachineBuilder, test: impl FnOnce()) {
    run_unchecked(builder, || {
        let before = settle();
        test();
        assert_eq!(settle(), before, "the machine is not as it was at the start");
        assert_no_fault();
    });
}

/// Runs a `test` that damages or leaks memory on purpose.
pub fn run_unchecked(builder: MachineBuilder, test: impl FnOnce()) {
    // SAFETY: a test's threads enter no other machine until it returns.
    let machine = unsafe { builder.build() }.unwrap();
    test();
    // SAFETY: tests keep nothing of their machines.
    unsafe { machine.destroy() };
}

/// Runs `test` with a heap that starts on `ram`, within the memory of a machine that has more.
pub fn run_on(builder: MachineBuilder, ram: Ram<impl Regions>, test: impl FnOnce()) {
    // SAFETY: a test's threads enter no other machine until it returns, and keep nothing of it.
    unsafe {
        let machine = builder.build_bare().unwrap();
        machine.heap().start(&ram, HeapConfig::new()).unwrap();
        test();
        assert_no_fault();
        settle();
        machine.destroy();
    }
}

pub fn ram(addresses: Range<u64>) -> Ram<impl Regions> {
    Ram::new(move || [Region::usable(addresses.clone())]).unwrap()
}

/// Reclaims everything, and returns the free lists and the audit.
pub fn settle() -> (String, Audit) {
    reclaim(Pressure::Critical);
    (report::buddyinfo(pages()).to_string(), audit())
}

pub fn machine() -> &'static Machine {
    Machine::current()
}

pub fn heap() -> &'static Heap<Hosted> {
    machine().heap()
}

pub fn pages() -> &'static PageAllocator<Hosted> {
    heap().pages()
}

pub fn caches() -> &'static Caches<Hosted> {
    heap().caches()
}

pub fn vmem() -> &'static Vmem<Hosted> {
    heap().vmem().unwrap()
}

pub fn zone(zone: Zone) -> ZoneStats {
    pages().zones().find(|stats| stats.zone == zone).unwrap()
}

pub fn zone_of(frame: Frame) -> Zone {
    pages().zone_limits().zone_of(frame)
}

/// Allocates the very frame `frame`.
pub fn alloc_at(frame: Frame, flags: AllocFlags) -> Result<Pages<'static, Hosted>, AllocError> {
    pages().alloc_range_at(frame..frame + 1, flags)
}

pub fn order(order: usize) -> Order {
    Order::new(order).unwrap()
}

pub fn enter(cpu: usize) {
    machine().enter(CpuId::new(cpu));
}

pub fn reclaim(pressure: Pressure) -> usize {
    pages().reclaim(pressure).unwrap()
}

#[track_caller]
pub fn audit() -> Audit {
    heap().audit().unwrap()
}

#[track_caller]
pub fn assert_no_fault() {
    if let Some(fault) = machine().take_faults().first() {
        panic!("unexpected {fault}");
    }
}

/// The one fault that has been reported since the last look.
#[track_caller]
pub fn the_fault() -> Fault {
    let mut faults = machine().take_faults();
    assert_eq!(faults.len(), 1, "{faults:#?}");
    faults.remove(0)
}

pub fn traced<R>(work: impl FnOnce() -> R) -> (R, Vec<Event>) {
    caches().start_tracing().unwrap();
    let result = work();
    caches().stop_tracing().unwrap();
    (result, machine().take_events())
}

pub fn page(flags: AllocFlags) -> Pages<'static, Hosted> {
    pages().alloc(Order::MIN, flags).unwrap()
}

/// Every frame that `flags` can get, one at a time.
pub fn hoard(flags: AllocFlags) -> Vec<Pages<'static, Hosted>> {
    iter::from_fn(|| pages().alloc(Order::MIN, flags).ok()).collect()
}

/// Takes all memory and gives back every other frame.
pub fn fragment() -> Vec<Pages<'static, Hosted>> {
    let mut held = hoard(KERNEL);
    held.extend(hoard(AllocFlags::ATOMIC));
    held.extend(hoard(AllocFlags::ATOMIC | AllocFlags::DMA));
    held.retain(|page| page.frame().number().is_multiple_of(2));
    held
}

/// # Safety
///
/// The bytes can be read.
pub unsafe fn is_filled(start: NonNull<u8>, bytes: usize, with: u8) -> bool {
    // SAFETY: by the contract.
    let memory = unsafe { slice::from_raw_parts(start.as_ptr(), bytes) };
    bytes == 0 || memory[0] == with && memory[1..] == memory[..bytes - 1]
}

/// A byte that is not zero, and differs from this thread's last 254.
pub fn next_tag() -> u8 {
    thread_local!(static TAG: Cell<u8> = const { Cell::new(0) });
    TAG.set(TAG.get() % u8::MAX + 1);
    TAG.get()
}

/// An allocation filled with one byte. Dropping it checks that it still is, and frees it.
pub struct Held<'c> {
    pub start: NonNull<u8>,
    pub bytes: usize,
    pub tag: u8,
    /// `None` for the heap.
    cache: Option<&'c RawCache<Hosted>>,
}

// SAFETY: it owns its memory, and any CPU may free that.
unsafe impl Send for Held<'_> {}

impl<'c> Held<'c> {
    /// # Safety
    ///
    /// The bytes are the caller's, and from `cache` or else the heap.
    pub unsafe fn adopt(
        start: NonNull<u8>,
        bytes: usize,
        flags: AllocFlags,
        cache: Option<&'c RawCache<Hosted>>,
    ) -> Self {
        let tag = next_tag();
        // SAFETY: by the contract.
        unsafe {
            assert!(!flags.contains(AllocFlags::ZERO) || is_filled(start, bytes, 0), "not zeroed");
            start.write_bytes(tag, bytes);
        }
        Self { start, bytes, tag, cache }
    }

    pub fn kmalloc(bytes: usize, flags: AllocFlags) -> Result<Self, AllocError> {
        // SAFETY: the allocation is new.
        heap().alloc(bytes, flags).map(|start| unsafe { Self::adopt(start, bytes, flags, None) })
    }

    pub fn address(&self) -> usize {
        self.start.addr().get()
    }

    pub fn span(&self) -> Range<usize> {
        self.address()..self.address() + self.bytes
    }

    /// Checks the contents, and leaves the freeing to the caller.
    pub fn into_raw(self) -> NonNull<u8> {
        self.check();
        ManuallyDrop::new(self).start
    }

    fn check(&self) {
        // SAFETY: the bytes are this value's.
        assert!(unsafe { is_filled(self.start, self.bytes, self.tag) }, "overwritten while in use");
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.check();
            // SAFETY: that is where it came from.
            unsafe {
                match self.cache {
                    Some(cache) => cache.free(self.start),
                    None => heap().free(self.start),
                }
            }
        }
    }
}

/// A raw cache that must be destroyable when it is dropped.
pub struct TestCache {
    raw: Option<RawCache<Hosted>>,
    pub bytes: usize,
}

impl TestCache {
    /// A cache called `test`, with slabs of its own.
    pub fn of(bytes: usize) -> Self {
        Self::new(CacheSpec::new("test", bytes, 1).never_merge())
    }

    pub fn new(spec: CacheSpec<'_>) -> Self {
        let raw = caches().create(spec).unwrap();
        Self { bytes: raw.stats().object_bytes, raw: Some(raw) }
    }

    pub fn try_hold(&self, flags: AllocFlags) -> Result<Held<'_>, AllocError> {
        // SAFETY: the object is new.
        self.alloc(flags).map(|start| unsafe { Held::adopt(start, self.bytes, flags, Some(self)) })
    }

    pub fn hold(&self) -> Held<'_> {
        self.try_hold(KERNEL).unwrap()
    }

    pub fn hold_many(&self, count: usize) -> Vec<Held<'_>> {
        iter::repeat_with(|| self.hold()).take(count).collect()
    }
}

impl Deref for TestCache {
    type Target = RawCache<Hosted>;

    fn deref(&self) -> &RawCache<Hosted> {
        self.raw.as_ref().unwrap()
    }
}

impl Drop for TestCache {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.raw.take().unwrap().destroy().unwrap();
        }
    }
}

/// The model that every allocator shares: what is out never overlaps.
#[derive(Default)]
pub struct Ledger(BTreeMap<usize, usize>);

impl Ledger {
    #[track_caller]
    pub fn add(&mut self, span: Range<usize>) {
        let below = self.0.range(..span.end).next_back();
        assert!(below.is_none_or(|(_, &end)| end <= span.start), "{span:x?} overlaps {below:x?}");
        self.0.insert(span.start, span.end);
    }

    pub fn remove(&mut self, start: usize) {
        self.0.remove(&start).unwrap();
    }
}
