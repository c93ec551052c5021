//! Frees that the heap refuses with nothing turned on.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use quarry_mm::hosted::MachineBuilder;
use quarry_mm::{FaultKind, PAGE_BYTES};

use crate::support::*;

/// An object of the table, a larger object, a medium block, a run and an area.
const KINDS: [usize; 5] = [64, 6000, 70_000, 1 << 20, 5 << 20];

fn bytes(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn small_heap() -> MachineBuilder {
    with_ram_at(MIB..3 * MIB).vmalloc_window(0)
}

#[test]
fn bad_frees_of_large_blocks_are_always_refused() {
    run(with_mib(32), || {
        // SAFETY: the heap checks any pointer that is not into a slab.
        let refusal = |pointer| unsafe {
            heap().free(pointer);
            the_fault().kind
        };
        let (large, mapped) =
            (Held::kmalloc(70_000, KERNEL).unwrap(), Held::kmalloc(5 << 20, KERNEL).unwrap());
        let (theirs, stack) = (page(KERNEL), vmem().alloc(1, "stack", KERNEL).unwrap());
        for offset in [8, PAGE_BYTES] {
            let inside =
                |held: &Held<'_>| held.start.map_addr(|start| start.saturating_add(offset));
            assert_eq!(refusal(inside(&large)), FaultKind::InteriorPointer);
            assert_eq!(refusal(inside(&mapped)), FaultKind::InteriorPointer);
        }
        for pointer in [theirs.as_ptr(), stack.as_ptr(), NonNull::from(&0)] {
            assert_eq!(refusal(pointer), FaultKind::ForeignPointer);
        }
        let stale = [large.start, mapped.start];
        drop((large, mapped));
        assert_eq!(stale.map(refusal), [FaultKind::DoubleFree; 2]);
    });
}

#[test]
fn two_deallocs_in_a_row_are_refused_outside_the_classes() {
    for (builder, sizes) in
        [(with_mib(32), &KINDS[2..]), (small_heap(), &[8, 64, 4096, 6000, 300_000])]
    {
        run(builder, || {
            for (layout, is_alone) in
                sizes.iter().flat_map(|&size| [(bytes(size), true), (bytes(size), false)])
            {
                // SAFETY: the first free is right, and the heap refuses the second.
                unsafe {
                    let _below = (!is_alone).then(|| Held::kmalloc(layout.size(), KERNEL).unwrap());
                    let start = GlobalAlloc::alloc(heap(), layout);
                    heap().dealloc(start, layout);
                    heap().dealloc(start, layout);
                }
                assert_eq!(the_fault().kind, FaultKind::DoubleFree, "{layout:?}");
            }
        });
    }
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "layouts are checked only with debug assertions")]
fn a_layout_of_the_wrong_size_is_refused_for_every_kind_of_allocation() {
    for (builder, sizes) in [(with_mib(32), &KINDS[..]), (small_heap(), &KINDS[..3])] {
        run(builder, || {
            for &size in sizes {
                let others = KINDS.into_iter().filter(|&other| other != size);
                // SAFETY: the heap refuses every call but the first and the last.
                unsafe {
                    let start = GlobalAlloc::alloc(heap(), bytes(size));
                    for wrong in others.chain([size / 8, size / 2 - 8, size * 2]).map(bytes) {
                        heap().dealloc(start, wrong);
                        assert_eq!(the_fault().kind, FaultKind::WrongSize, "{size} as {wrong:?}");
                        assert!(GlobalAlloc::realloc(heap(), start, wrong, size).is_null());
                        assert_eq!(the_fault().kind, FaultKind::WrongSize, "{size} as {wrong:?}");
                    }
                    heap().dealloc(start, bytes(size));
                }
            }
        });
    }
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "layouts are checked only with debug assertions")]
fn a_foreign_pointer_is_refused_whatever_its_layout() {
    for builder in [with_mib(32), small_heap()] {
        run(builder, || {
            let (mut local, theirs) = ([0_u64; 8], page(KERNEL));
            for pointer in [local.as_mut_ptr().cast(), theirs.as_ptr().as_ptr()] {
                for layout in KINDS.map(bytes) {
                    // SAFETY: the heap refuses it.
                    unsafe { heap().dealloc(pointer, layout) };
                    assert_eq!(the_fault().kind, FaultKind::ForeignPointer);
                }
            }
        });
    }
}
