//! The page allocator, over the real map.

use alloc::vec::Vec;

use bootloader_api::info::MemoryRegionKind;
use quarry_kernel::base::cpu;
use quarry_kernel::memory::{self, Kernel, pages, reclaim};
use quarry_kernel::task;
use quarry_mm::page::Pages;
use quarry_mm::{AllocError, AllocFlags, Frame, Order, PAGE_BYTES, Usage};

use crate::support::{bytes_at, free_lists, last_cpu, on_all_cpus, reclaim_everything};

cases![
    the_totals_add_up,
    the_highest_frame_holds_data,
    memory_above_the_pci_hole_is_used,
    flags_choose_the_zone,
    zeroing_clears_a_used_block,
    top_order_blocks_do_not_merge_further,
    an_exact_run_costs_its_length_and_resizes_in_place,
    each_cpu_has_lists_that_reclaim_drains,
    a_frame_can_be_freed_on_another_cpu,
];

fn holds_data(block: &Pages<Kernel>) -> bool {
    // SAFETY: the block is the caller's.
    let bytes = unsafe { bytes_at(block.as_ptr(), PAGE_BYTES) };
    bytes.iter_mut().zip(0usize..).for_each(|(byte, index)| *byte = (index % 251) as u8);
    core::hint::black_box(bytes)
        .iter()
        .zip(0usize..)
        .all(|(&byte, index)| byte == (index % 251) as u8)
}

fn usable_regions() -> impl Iterator<Item = core::ops::Range<u64>> {
    let usable =
        memory::firmware_map().iter().filter(|region| region.kind == MemoryRegionKind::Usable);
    usable.map(|region| region.start..region.end)
}

/// Whatever the size, and whichever zones are empty. A reserved entry far above the RAM costs
/// nothing: the tables follow the frames that exist.
fn the_totals_add_up() {
    let whole_frames = |range: core::ops::Range<u64>| {
        (range.end / PAGE_BYTES as u64).saturating_sub(range.start.div_ceil(PAGE_BYTES as u64))
    };
    let in_map = usable_regions().map(whole_frames).sum::<u64>() as usize;
    let stats = pages().stats();
    // The start-up page is both usable and taken back.
    assert_eq!(stats.usable_frames, in_map + memory::frames_taken_back() - 1);
    assert_eq!(
        pages().zones().map(|zone| zone.managed_frames).sum::<usize>(),
        stats.managed_frames
    );
    assert_eq!(pages().census().total(), stats.managed_frames);
    let table_bytes = (stats.usable_frames - stats.managed_frames) * PAGE_BYTES;
    let allowed = stats.usable_frames * 33 + cpu::count() * PAGE_BYTES + 128 * 1024;
    assert!(
        stats.descriptor_bytes <= 32 && table_bytes <= allowed,
        "{table_bytes} bytes of tables"
    );
}

fn the_highest_frame_holds_data() {
    let end = Frame::containing(usable_regions().map(|region| region.end).max().unwrap());
    let is_managed = |&frame: &Frame| pages().extent_at(frame).is_some();
    let highest = (0..end.number()).rev().map(Frame::new).find(is_managed).unwrap();
    let stats = pages().stats();
    assert!(end - highest <= 1 + stats.usable_frames - stats.managed_frames);
    require!(
        pages().extent_at(highest).unwrap().usage == Usage::Free,
        "the kernel is already using the highest frame"
    );
    assert!(holds_data(&pages().alloc_range_at(highest..highest + 1, AllocFlags::KERNEL).unwrap()));
}

fn memory_above_the_pci_hole_is_used() {
    use MemoryRegionKind::{Bootloader, UnknownBios, UnknownUefi, Usable};
    let is_usable = |frame: Frame| {
        memory::firmware_map().iter().any(|region| {
            matches!(region.kind, Usable | Bootloader | UnknownBios(3) | UnknownUefi(9))
                && (region.start..region.end).contains(&frame.address())
        })
    };
    for extent in pages().extents().take_while(|extent| extent.first.address() < 6 << 30) {
        let last = extent.first + (extent.frames - 1);
        assert!(is_usable(extent.first) && is_usable(last), "{extent:?} is not all RAM");
        assert_eq!(
            pages().zone_limits().zone_of(extent.first),
            pages().zone_limits().zone_of(last)
        );
    }
    // With several nodes, this CPU's own may have no high memory.
    let (topology, mut flags) = (pages().topology(), AllocFlags::KERNEL);
    if topology.nodes().count() > 1 {
        flags = flags.on_node(topology.node_of(pages().runs().last().unwrap().start));
    }
    let block = pages().alloc(Order::MIN, flags).unwrap();
    let has_high_memory = usable_regions().any(|region| region.end > 4 << 30);
    assert_eq!(block.frame().address() >= 4 << 30, has_high_memory);
    assert!(holds_data(&block));
}

fn flags_choose_the_zone() {
    for (flags, limit) in [(AllocFlags::DMA, 16 << 20), (AllocFlags::DMA32, 4 << 30)] {
        let block = pages().alloc_exact(3, flags).unwrap();
        assert!((block.frame() + 3).address() <= limit && holds_data(&block));
    }
}

fn zeroing_clears_a_used_block() {
    let take = |flags| [(); 40].map(|()| pages().alloc(Order::MIN, flags).unwrap());
    task::on_cpu(last_cpu(), || {
        let used = take(AllocFlags::KERNEL).map(|block| holds_data(&block).then(|| block.frame()));
        let zeroed = take(AllocFlags::ZERO);
        assert!(zeroed.iter().any(|block| used.contains(&Some(block.frame()))));
        for block in zeroed {
            // SAFETY: the block is ours.
            assert_eq!(unsafe { bytes_at(block.as_ptr(), PAGE_BYTES) }, [0; PAGE_BYTES]);
        }
    });
}

fn top_order_blocks_do_not_merge_further() {
    let free_blocks = pages().zones().map(|zone| zone.free_blocks(Order::MAX)).sum::<usize>();
    require!(free_blocks >= 8, "needs eight free blocks of 4 MiB");
    let before = free_lists();
    for _ in 0..2 {
        let blocks = [(); 6].map(|()| pages().alloc(Order::MAX, AllocFlags::KERNEL).unwrap());
        let has_buddy = |block: &Pages<Kernel>| {
            blocks.iter().any(|other| other.frame() == block.frame().buddy(Order::MAX))
        };
        assert!(blocks.iter().any(has_buddy));
        drop(blocks);
        assert_eq!(free_lists(), before);
    }
}

fn an_exact_run_costs_its_length_and_resizes_in_place() {
    reclaim::paused(|| {
        let before = pages().free_frames();
        let mut run = pages().alloc_exact(5, AllocFlags::KERNEL).unwrap();
        let first = run.frame();
        for frames in [5, 8, 2, 7] {
            run.resize(frames, AllocFlags::KERNEL).unwrap();
            assert_eq!((run.frame(), pages().free_frames()), (first, before - frames));
        }
        let _neighbour = pages().alloc_range_at(first + 7..first + 8, AllocFlags::KERNEL).unwrap();
        assert_eq!(run.resize(8, AllocFlags::KERNEL), Err(AllocError::OutOfMemory));
        assert_eq!(run.frames(), 7);
    });
}

fn each_cpu_has_lists_that_reclaim_drains() {
    let zone = |cpu| {
        let near = task::on_cpu(cpu, || pages().local_node());
        pages().zones().filter(|zone| zone.node == near).last().unwrap()
    };
    let listed = |cpu| pages().cpu_list_frames(cpu, zone(cpu).zone);
    let one_pair = |cpu| {
        task::on_cpu(cpu, || drop(pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap()));
    };
    reclaim::paused(|| {
        reclaim_everything();
        cpu::online().for_each(one_pair);
        assert!(cpu::online().all(|cpu| listed(cpu) == zone(cpu).batch_frames), "one batch each");
        reclaim_everything();
        assert!(cpu::online().all(|cpu| listed(cpu) == 0));
    });
}

fn a_frame_can_be_freed_on_another_cpu() {
    let baskets: Vec<_> =
        cpu::online().map(|_| quarry_kernel::base::sync::IrqLock::new(Vec::new())).collect();
    on_all_cpus(|cpu| {
        let take = |index| pages().alloc_exact(1 + index % 4, AllocFlags::KERNEL).unwrap();
        let blocks = (0..(256 / cpu::count())).map(take).collect();
        *baskets[(cpu.index() + 1) % cpu::count()].lock() = blocks;
    });
    let mut frames: Vec<_> = Vec::new();
    for basket in &baskets {
        let blocks = basket.lock();
        frames.extend(
            blocks.iter().flat_map(|block| (0..block.frames()).map(|index| block.frame() + index)),
        );
    }
    frames.sort_unstable();
    assert!(frames.windows(2).all(|pair| pair[0] != pair[1]), "two CPUs were given one frame");
    on_all_cpus(|cpu| baskets[cpu.index()].lock().clear());
}
