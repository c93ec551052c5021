//! The global allocator.

use alloc::alloc as global;
use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::alloc::Layout;

use quarry_kernel::memory::{HEAP, Holdings, early, vmem};
use quarry_mm::AllocFlags;

use crate::support::{bytes_at, free_lists, on_all_cpus, rng};

cases![
    collections_work_on_every_cpu,
    every_alignment_is_honoured,
    odd_sizes_leave_the_free_lists_as_they_were,
    a_vector_grows_from_a_size_class_into_vmalloc,
    early_blocks_can_be_resized_and_freed,
    the_leak_check_counts_medium_blocks,
];

fn collections_work_on_every_cpu() {
    on_all_cpus(|cpu| {
        let mut map: BTreeMap<_, _> =
            (0..200).map(|key| (key.to_string(), Box::new(key + cpu.index()))).collect();
        map.retain(|key, _| key.len() == 2);
        assert_eq!(map.into_values().map(|value| *value).sum::<usize>(), 4905 + 90 * cpu.index());
    });
}

fn every_alignment_is_honoured() {
    for align in (0..=23).map(|power| 1usize << power) {
        for size in [1, 24, 5000, 70_000] {
            let layout = Layout::from_size_align(size, align).unwrap();
            // SAFETY: the size is not zero, and the block is freed with its layout.
            unsafe {
                let block = global::alloc_zeroed(layout);
                assert!(!block.is_null() && block.addr().is_multiple_of(align), "{layout:?}");
                assert_eq!(block.add(size - 1).replace(1), 0);
                global::dealloc(block, layout);
            }
        }
    }
}

fn odd_sizes_leave_the_free_lists_as_they_were() {
    let mut rng = rng();
    let mut blocks = Vec::with_capacity(400);
    let before = free_lists();
    for _ in 0..blocks.capacity() {
        let limit = 1 << rng.u32(1..17);
        let layout = Layout::from_size_align(rng.usize(..limit) | 1, 1 << rng.u32(..14)).unwrap();
        let (block, fill) = (HEAP.alloc_layout(layout, AllocFlags::KERNEL).unwrap(), rng.u8(..));
        // SAFETY: the block is new.
        let bytes = unsafe { bytes_at(block, layout.size()) };
        bytes.fill(fill);
        blocks.push((block, bytes, fill));
    }
    rng.shuffle(&mut blocks);
    for (block, bytes, fill) in blocks.drain(..) {
        assert!(bytes.iter().step_by(7).all(|&byte| byte == fill));
        // SAFETY: it is the heap's, and is freed once.
        unsafe { HEAP.free(block) };
    }
    assert_eq!(free_lists(), before);
}

fn a_vector_grows_from_a_size_class_into_vmalloc() {
    let mut rows: Vec<[u32; 256]> = Vec::new();
    while size_of_val(&*rows) <= 4 << 20 {
        rows.reserve_exact(1 + rows.len() / 2);
        rows.resize(rows.capacity(), [rows.len() as u32; 256]);
    }
    assert!(vmem().contains(rows.as_ptr().addr()));
    assert!(rows.is_sorted_by_key(|row| row[255]) && rows[1] == [1; 256]);
}

fn early_blocks_can_be_resized_and_freed() {
    let early_vector = || {
        let block = early::allocate(Layout::new::<[u8; 100]>()).unwrap();
        // SAFETY: the global allocator takes back what the early heap gives out.
        unsafe { Vec::from_raw_parts(block.as_ptr(), 0, 100) }
    };
    let before = early::used_bytes();
    let (dropped, mut grown) = (early_vector(), early_vector());
    grown.extend(0..100);
    assert!(early::owns(grown.as_ptr()) && early::used_bytes() >= before + 200);
    grown.extend(100..200);
    assert!(!early::owns(grown.as_ptr()) && grown.iter().copied().eq(0..200));
    drop(dropped);
    assert_eq!(early::used_bytes(), before);
}

fn the_leak_check_counts_medium_blocks() {
    let first = Vec::<u8>::with_capacity(70_000);
    require!(HEAP.medium_block_at(first.as_ptr().addr()).is_some(), "there are no medium blocks");
    let before = Holdings::measure().unwrap();
    let leaked = core::hint::black_box(Vec::<u8>::with_capacity(70_000));
    let during = Holdings::measure().unwrap();
    drop(leaked);
    assert_eq!(Holdings::measure().unwrap(), before);
    assert_ne!(during, before);
    assert_eq!(during.changes_since(before).to_string(), "  +1 medium blocks\n");
}
