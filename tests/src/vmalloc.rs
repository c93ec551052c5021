//! vmalloc, on real page tables and TLBs.

use core::arch::asm;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use quarry_kernel::base::{cpu, layout, probe};
use quarry_kernel::memory::{Hoard, Kernel, pages, reclaim, vmem};
use quarry_kernel::sched::cross_call;
use quarry_kernel::task;
use quarry_mm::vmem::VmBlock;
use quarry_mm::{AllocFlags, Order, PAGE_BYTES, Usage};

use crate::support::{bytes_at, on_all_cpus, reclaim_everything, scaled};

cases![
    an_area_lies_between_guard_pages,
    a_large_area_takes_page_tables_and_returns_them,
    no_cpu_sees_an_old_mapping_at_a_reused_address,
    shootdowns_are_batched,
    all_cpus_map_and_unmap_at_once,
    task_stacks_are_areas,
    no_cpu_sees_a_table_before_it_is_empty,
];

/// An area whose every page starts with `stamp`, and its address.
fn stamped_area(pages: usize, stamp: usize) -> (VmBlock<'static, Kernel>, usize) {
    let area = vmem().alloc(pages * PAGE_BYTES, "test", AllocFlags::KERNEL).unwrap();
    for page in 0..pages {
        // SAFETY: the page is in the area.
        unsafe { area.as_ptr().add(page * PAGE_BYTES).cast().write_volatile(stamp) };
    }
    let address = area.as_ptr().addr().get();
    (area, address)
}

fn an_area_lies_between_guard_pages() {
    let (area, start) = stamped_area(3, 7);
    let _neighbour = stamped_area(3, 8);
    assert_eq!(probe::read_word(start + 2 * PAGE_BYTES), Some(7));
    assert_eq!(probe::read_word(start - 8), None);
    assert_eq!(probe::read_word(start + 3 * PAGE_BYTES), None);
    task::on_cpu(cpu::BOOT, || {
        assert_eq!(probe::read_word(start), Some(7));
        drop(area);
        assert_eq!(probe::read_word(start), None, "the CPU that frees it forgets it at once");
    });
}

fn a_large_area_takes_page_tables_and_returns_them() {
    let tables = || pages().census().frames(Usage::PageTable);
    reclaim_everything();
    let before = tables();
    let area = vmem().alloc(6 << 20, "test", AllocFlags::ZERO).unwrap();
    assert!(tables() >= before + 2);
    // SAFETY: the area is ours.
    let bytes = unsafe { bytes_at(area.as_ptr(), area.bytes()) };
    for (index, page) in bytes.chunks_mut(PAGE_BYTES).enumerate() {
        assert_eq!(core::mem::replace(&mut page[99], index as u8), 0);
        let frame = vmem().translate(page.as_ptr().addr()).unwrap();
        // SAFETY: the same byte, through the direct map.
        assert_eq!(unsafe { pages().address_of(frame).add(99).read_volatile() }, index as u8);
    }
    drop(area);
    reclaim_everything();
    assert_eq!(tables(), before);
}

/// Every CPU loads the mapping into its TLB, so one that missed the shootdown could still read.
fn no_cpu_sees_an_old_mapping_at_a_reused_address() {
    let all_read = |address, stamp| {
        cross_call::on_each_cpu(&|| assert_eq!(probe::read_word(address), stamp));
    };
    reclaim::paused(|| {
        vmem().purge().unwrap();
        let (area, address) = stamped_area(1, 1);
        all_read(address, Some(1));
        drop(area);
        assert_ne!(stamped_area(1, 0).1, address, "not reused before a shootdown");
        vmem().purge().unwrap();
        all_read(address, None);
        let (_area, reused) = stamped_area(1, 2);
        assert_eq!(reused, address);
        all_read(address, Some(2));
    });
}

fn shootdowns_are_batched() {
    reclaim::paused(|| {
        let before = vmem().stats().shootdowns;
        (0..1000).for_each(|stamp| drop(stamped_area(1, stamp)));
        let shootdowns = vmem().stats().shootdowns - before;
        assert!((1..=10).contains(&shootdowns), "{shootdowns} for 1000 frees");
    });
}

/// Each CPU also reads the area that another has just made, while page tables come and go.
fn all_cpus_map_and_unmap_at_once() {
    let stamps = AtomicUsize::new(0);
    on_all_cpus(|me| {
        let neighbour = cpu::CpuId::new((me.index() + 1) % cpu::count());
        for round in 0..scaled(800) / cpu::count() {
            let stamp = stamps.fetch_add(1, SeqCst);
            let (_area, address) = stamped_area(1 + round % 5, stamp);
            cross_call::on_cpu(neighbour, &|| assert_eq!(probe::read_word(address), Some(stamp)));
            if stamp.is_multiple_of(100) {
                reclaim_everything();
            }
        }
    });
}

fn task_stacks_are_areas() {
    let local = 0u8;
    let area = vmem().area_at((&raw const local).addr()).unwrap();
    assert_eq!(area.purpose, "task-stack");
    assert_eq!(probe::read_word(area.addresses.start - 8), None);
}

/// One CPU does what the hardware may do at any time: it follows the tables towards an address,
/// while another adds tables there from frames that were full of garbage.
fn no_cpu_sees_a_table_before_it_is_empty() {
    require!(cpu::count() > 1, "needs two CPUs");
    const GARBAGE: usize = 0x5a5a_5a5b;
    let entry = |table: usize, index: usize| {
        let table = layout::direct_map(table as u64 & 0x000f_ffff_ffff_f000);
        // SAFETY: the table is in the direct map.
        unsafe { table.cast::<usize>().add(index % 512).read_volatile() }
    };
    let root: usize;
    // SAFETY: it only reads a register.
    unsafe { asm!("mov {}, cr3", out(reg) root) };
    let (target, is_done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let watch = || {
        while !is_done.load(SeqCst) {
            // A table is not freed before every CPU has answered a call, so not while this looks.
            let _masked = quarry_kernel::base::irq::Masked::new();
            let address = target.load(SeqCst);
            let next = |table, shift| Some(entry(table, address >> shift)).filter(|it| it & 1 != 0);
            if let Some(table) = [39, 30, 21].into_iter().try_fold(root, next) {
                assert_ne!(entry(table, 511), GARBAGE, "a live table holds garbage");
            }
        }
    };
    let map = || {
        for _ in 0..scaled(200) {
            reclaim_everything();
            // These frames are the next to be handed out, to the area and to its tables.
            let mut dirty = Hoard::default();
            for _ in 0..1000 {
                let page = pages().alloc(Order::MIN, AllocFlags::KERNEL).unwrap();
                // SAFETY: it is the last word of our page.
                unsafe { page.as_ptr().cast::<usize>().add(511).write_volatile(GARBAGE) };
                dirty.push(page);
            }
            drop(dirty);
            // Its end is under a new table, and the next round's area will be in the same place.
            let area = vmem().alloc(2 << 20, "test", AllocFlags::KERNEL).unwrap();
            target.store(area.as_ptr().addr().get() + area.bytes() - 1, SeqCst);
        }
        is_done.store(true, SeqCst);
    };
    let roles: [&(dyn Fn() + Sync); 2] = [&watch, &map];
    task::parallel("tables", 2, |it| task::on_cpu(cpu::CpuId::new(it), roles[it])).unwrap();
}
