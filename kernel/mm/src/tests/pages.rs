//! What the page layer promises to the layers above it.

use crate::hosted::Machine;
use crate::{AllocFlags, NodeId, Topology, Usage};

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
