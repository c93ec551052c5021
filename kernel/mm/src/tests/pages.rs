//! What the page layer promises to the layers above it.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::hosted::Machine;
use crate::memmap::Ram;
use crate::page::{Demand, PageAllocator, Remainder, Shrinker};
use crate::{AllocFlags, NodeId, SingleCpu, Topology, Usage};

#[test]
fn a_failing_atomic_request_on_a_single_cpu_reclaims_once() {
    struct Counting(AtomicUsize);
    impl Shrinker for Counting {
        fn shrink(&self, _: Demand) -> Remainder {
            self.0.fetch_add(1, Relaxed);
            Remainder::Nothing
        }
    }
    static CALLS: Counting = Counting(AtomicUsize::new(0));
    let mut memory = std::vec![0u8; 1 << 20];
    let ram = Ram::at(memory.as_mut_ptr(), memory.len()).unwrap();
    // SAFETY: the memory is the allocator's for as long as that is used, by this thread alone.
    let pages = unsafe { PageAllocator::<SingleCpu>::start(&ram) }.unwrap();
    pages.reclaimer().register_builtin(&CALLS).unwrap();
    while pages.alloc_extent(1, AllocFlags::ATOMIC, Usage::Pages).is_ok() {}
    assert_eq!((pages.free_frames(), CALLS.0.load(Relaxed)), (0, 1));
}

#[test]
fn permanent_data_is_on_the_node_that_is_named() {
    let (nodes, mut topology) = ([0, 1].map(NodeId::new), Topology::new());
    topology.add_memory(nodes[0], 0..8 << 20).unwrap();
    topology.add_memory(nodes[1], 8 << 20..16 << 20).unwrap();
    // SAFETY: the machine is used only here.
    let machine =
        unsafe { Machine::builder().memory(16 << 20).nodes(&topology, &nodes).build() }.unwrap();
    let pages = machine.heap().pages();
    for node in nodes.repeat(20) {
        let place = pages.permanent_in::<[u8; 700]>(AllocFlags::KERNEL.on_node(node)).unwrap();
        assert_eq!(topology.node_of(pages.table.map.frame_at(place.as_ptr().addr())), node);
    }
    assert!(pages.census().frames(Usage::Metadata) <= 14, "small values share frames");
    // SAFETY: as above.
    unsafe { machine.destroy() };
}
