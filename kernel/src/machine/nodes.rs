//! Which memory is near which CPU: what the ACPI tables say, if the memory map bears it out.

use bootloader_api::info::{MemoryRegion, MemoryRegionKind};
use quarry_mm::Topology;
use spin::Once;

use super::acpi::machine;
use super::apic;
use crate::base::cpu;
use crate::base::text::Bytes;

/// The SRAT may leave out this much usable memory, as it may in Linux. More shows it to be wrong.
const SLACK: Bytes = Bytes(1 << 20);

static TOPOLOGY: Once<&'static Topology> = Once::new();

/// The nodes, if there are several.
pub fn topology() -> Option<&'static Topology> {
    TOPOLOGY.get().copied()
}

pub fn init(regions: &[MemoryRegion]) {
    let topology = &machine().nodes.topology;
    if topology.nodes().len() == 1 {
        return;
    }
    let usable = regions.iter().filter(|region| region.kind == MemoryRegionKind::Usable);
    let unlisted = Bytes(usable.map(|it| topology.unlisted_bytes(it.start..it.end)).sum());
    if unlisted > SLACK {
        return log::warn!("ACPI: the SRAT leaves out {unlisted} of RAM; going on with one node");
    }
    TOPOLOGY.call_once(|| topology);
    join();
}

/// Puts the calling CPU on its node. Each does so before it allocates.
pub fn join() {
    topology().inspect(|_| cpu::set_node(machine().nodes.of_cpu(apic::own_id())));
}
