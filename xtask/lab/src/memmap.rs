//! What the page allocator makes of a machine's memory map.

use anyhow::{Context, Result, ensure};
use quarry_mm::hosted::{Hosted, Machine};
use quarry_mm::memmap::{MAX_ADDRESS, MapError, MemoryMap, Region};
use quarry_mm::page::{PageAllocator, PageStats, ZoneStats};
use quarry_mm::{Frame, NodeId, Order, PAGE_BYTES, Topology};
use serde_json::{Value, json};

use crate::bootlog::{self, Kind, Layout};
use crate::input::Input;
use crate::machine::{self, NoAddressSpace};
use crate::output::{JSON_VERSION, Report, Table, percent, size};

/// Holes are made smaller in steps of this size, which keeps the alignment of every block.
const HOLE_STEP_BYTES: u64 = 1 << 30;

/// Below this address, a frame's zone depends on its address.
const LOW_ZONES_END: u64 = 4 << 30;

/// A page allocator that has just started.
struct Start {
    printed: bootlog::Map,
    map: MemoryMap,
    layout: Layout,
    totals: PageStats,
    zones: Vec<ZoneStats>,
}

/// Starts a page allocator on the map in a boot log, and describes it.
pub fn run(input: Input) -> Result<Report> {
    let mut printed = bootlog::read(input)?;
    for (line, entry) in printed.entries.iter().filter(|(_, entry)| entry.kind == Kind::Usable) {
        let (end, limit) = (entry.addresses.end, size(MAX_ADDRESS));
        ensure!(
            end <= MAX_ADDRESS,
            "line {line}: usable memory ends at {end:#x}, past the limit of {limit}"
        );
    }
    let map = usable_part(&printed)?;
    ensure!(
        map.usable_frames() > 0,
        "{} has no whole frame of usable memory{}",
        origin(&printed),
        printed.notes
    );
    let layout = printed.nodes.layout(&map, &mut printed.notes);
    let started = match simulate(&map, &layout.topology) {
        Err(error) if error.is::<NoAddressSpace>() => {
            printed.notes.assume(
                "this computer cannot reserve the map's whole span of addresses, so its holes are \
                 made smaller, and so is the table that finds a frame's descriptor",
            );
            with_small_holes(&map, &layout.topology).and_then(|(map, nodes)| simulate(&map, &nodes))
        }
        started => started,
    };
    let (totals, zones) = started.with_context(|| origin(&printed))?;
    let start = Start { printed, map, layout, totals, zones };
    Ok(start.printed.notes.attach(Report { text: start.text(), json: start.json() }))
}

fn simulate(map: &MemoryMap, topology: &Topology) -> Result<(PageStats, Vec<ZoneStats>)> {
    machine::simulate(Machine::builder().map(map).nodes(topology, &[NodeId::FIRST]), |machine| {
        // SAFETY: the machine is new, so nothing else uses its memory.
        let pages = unsafe { PageAllocator::<Hosted>::start(&machine.map().ram()) }?;
        pages.audit().context("the audit failed")?;
        Ok((pages.stats(), pages.zones().collect()))
    })
}

/// The same machine, with its memory moved down until each hole above the low zones is small.
fn with_small_holes(map: &MemoryMap, topology: &Topology) -> Result<(MemoryMap, Topology)> {
    let ends = [0].into_iter().chain(map.runs().map(|run| run.end.address()));
    let removed = Vec::from_iter(ends.zip(map.runs()).map(|(end, next)| {
        let from = end.max(LOW_ZONES_END).next_multiple_of(HOLE_STEP_BYTES) + HOLE_STEP_BYTES;
        from..next.start.address() / HOLE_STEP_BYTES * HOLE_STEP_BYTES
    }));
    let moved = |address: u64| {
        let below = removed.iter().map(|hole| hole.end.min(address).saturating_sub(hole.start));
        address - below.sum::<u64>()
    };
    let mut nodes = Topology::new();
    topology.nodes().try_for_each(|node| nodes.add_node(node))?;
    for (range, node) in topology.ranges() {
        nodes.add_memory(node, moved(range.start)..moved(range.end))?;
    }
    let runs = map.runs().map(|run| moved(run.start.address())..moved(run.end.address()));
    Ok((MemoryMap::new(runs.map(Region::usable))?, nodes))
}

fn usable_part(printed: &bootlog::Map) -> Result<MemoryMap, MapError> {
    MemoryMap::new(printed.entries.iter().map(|(_, entry)| match entry.kind {
        Kind::Usable => Region::usable(entry.addresses.clone()),
        Kind::Reserved | Kind::Unknown => Region::reserved(entry.addresses.clone()),
    }))
}

fn origin(printed: &bootlog::Map) -> String {
    let lines = || printed.entries.iter().map(|(line, _)| *line);
    let (first, last) = (lines().min().unwrap_or(0), lines().max().unwrap_or(0));
    format!("the `{}` map in lines {first} to {last}", printed.label)
}

fn bytes_in(frames: usize) -> u64 {
    frames as u64 * PAGE_BYTES as u64
}

impl Start {
    /// The usable frames that went to the allocator's tables. It also leaves frame 0 alone.
    fn metadata_frames(&self) -> usize {
        let has_frame_zero = self.map.runs().next().is_some_and(|run| run.start.number() == 0);
        self.totals.usable_frames - self.totals.managed_frames - usize::from(has_frame_zero)
    }

    fn has_nodes(&self) -> bool {
        self.layout.topology.nodes().len() > 1
    }

    fn zone_name(&self, zone: &ZoneStats) -> String {
        let node = if self.has_nodes() {
            format!("node {} ", self.layout.number(zone.node))
        } else {
            String::new()
        };
        format!("{node}{}", zone.zone)
    }

    /// The usable frames of `node`, and the free ones.
    fn frames_on(&self, node: NodeId) -> (usize, usize) {
        // A node's memory goes on up to the next range, as in `Topology::node_of`.
        let mut borders: Vec<_> = self
            .layout
            .topology
            .ranges()
            .skip(1)
            .map(|(range, _)| Frame::containing(range.start.saturating_add(PAGE_BYTES as u64 - 1)))
            .collect();
        borders.extend(self.map.runs().flat_map(|run| [run.start, run.end]));
        borders.sort_unstable();
        let is_usable = |frame| self.map.runs().any(|run| run.contains(&frame));
        let pieces = borders
            .windows(2)
            .filter(|it| self.layout.topology.node_of(it[0]) == node && is_usable(it[0]));
        let zones = self.zones.iter().filter(|zone| zone.node == node);
        (pieces.map(|it| it[1] - it[0]).sum(), zones.map(|zone| zone.free_frames).sum())
    }

    fn text(&self) -> String {
        let mut regions = Table::new(&["<first byte", "<last byte", "size", "<type", "<"]);
        for (_, entry) in
            self.printed.entries.iter().filter(|(_, entry)| !entry.addresses.is_empty())
        {
            let (first, end) = (entry.addresses.start, entry.addresses.end);
            let verdict = match entry.kind {
                Kind::Usable => "RAM",
                Kind::Reserved => "",
                Kind::Unknown => "unknown type, so not used",
            };
            regions.row(&[
                &format!("{first:#015x}"),
                &format!("{:#015x}", end - 1),
                &size(end - first),
                &entry.name,
                &verdict,
            ]);
        }
        let mut runs = Table::new(&["<merged, whole frames", "frames", "size"]);
        for run in self.map.runs() {
            let frames = run.end - run.start;
            runs.row(&[&format!("{}..{}", run.start, run.end), &frames, &size(bytes_in(frames))]);
        }
        let mut nodes = Table::new(&["<node", "usable frames", "size", "free frames"]);
        for node in self.layout.topology.nodes() {
            let (usable, free) = self.frames_on(node);
            nodes.row(&[&self.layout.number(node), &usable, &size(bytes_in(usable)), &free]);
        }
        let nodes = if self.has_nodes() { nodes.to_string() } else { String::new() };
        let mut zones = Table::new(&["<zone", "free frames", "size", "min", "low", "high"]);
        for zone @ ZoneStats { free_frames, marks, .. } in &self.zones {
            zones.row(&[
                &self.zone_name(zone),
                free_frames,
                &size(bytes_in(*free_frames)),
                &marks.min,
                &marks.low,
                &marks.high,
            ]);
        }
        let orders: Vec<String> = Order::all().map(|order| order.to_string()).collect();
        let mut blocks = Table::new(
            &["<free blocks of order"]
                .into_iter()
                .chain(orders.iter().map(String::as_str))
                .collect::<Vec<_>>(),
        );
        for zone in &self.zones {
            let counts = Order::all().map(|order| zone.free_blocks(order).to_string());
            let cells: Vec<String> = [self.zone_name(zone)].into_iter().chain(counts).collect();
            blocks.row(&cells.iter().map(|cell| cell as _).collect::<Vec<_>>());
        }
        let (usable, metadata) = (self.totals.usable_frames, self.metadata_frames());
        format!(
            "Read {}.\n{regions}{runs}{nodes}{zones}{blocks}\n\
             usable:            {usable} frames, {}\n\
             metadata:          {metadata} frames, {} ({}); a descriptor is {} bytes\n\
             free:              {} frames, {}\n\
             lost to alignment: {} bytes\n",
            origin(&self.printed),
            size(bytes_in(usable)),
            size(bytes_in(metadata)),
            percent(metadata as u64, usable as u64),
            self.totals.descriptor_bytes,
            self.totals.free_frames,
            size(bytes_in(self.totals.free_frames)),
            self.map.unaligned_bytes(),
        )
    }

    fn json(&self) -> Value {
        let region = |(_, entry): &(u64, bootlog::Entry)| json!({ "start": entry.addresses.start, "end": entry.addresses.end, "type": entry.name, "usable": entry.kind == Kind::Usable });
        let zone = |zone: &ZoneStats| {
            let free_blocks: Vec<usize> =
                Order::all().map(|order| zone.free_blocks(order)).collect();
            json!({ "name": zone.zone.to_string(), "node": self.layout.number(zone.node), "free_frames": zone.free_frames, "free_blocks": free_blocks })
        };
        let node = |node: NodeId| {
            let (usable, free) = self.frames_on(node);
            json!({ "node": self.layout.number(node), "usable_frames": usable, "free_frames": free })
        };
        json!({
            "version": JSON_VERSION,
            "source": self.printed.label,
            "usable_frames": self.totals.usable_frames,
            "free_frames": self.totals.free_frames,
            "metadata_bytes": bytes_in(self.metadata_frames()),
            "unaligned_bytes": self.map.unaligned_bytes(),
            "regions": self.printed.entries.iter().map(region).collect::<Value>(),
            "nodes": self.layout.topology.nodes().map(node).collect::<Value>(),
            "zones": self.zones.iter().map(zone).collect::<Value>(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::tests::input;

    fn report(entries: &[&str]) -> Result<Report> {
        run(input(
            &entries.iter().map(|entry| format!("BIOS-e820: [mem {entry}\n")).collect::<String>(),
        ))
    }

    #[test]
    fn every_frame_and_byte_is_accounted_for() {
        let Report { json, text } = report(&[
            "0x100000000-0x13fffffff] usable",
            "0x0-0x27ff] usable",
            "0x2800-0x4bff] usable",
            "0x1000000-0x1ffffff] usable",
            "0x1000800-0x10008ff] mystery",
            "0xfd00000000-0xffffffffff] reserved",
        ])
        .unwrap();
        let number = |value: &Value| value.as_u64().unwrap();
        let usable = 4 + 4095 + (1 << 18);
        assert_eq!(
            (number(&json["usable_frames"]), number(&json["unaligned_bytes"])),
            (usable, 0xc00 + 0xf00)
        );
        assert_eq!(
            number(&json["free_frames"]) + number(&json["metadata_bytes"]) / 4096 + 1,
            usable
        );

        let zones = json["zones"].as_array().unwrap();
        assert_eq!(
            zones.iter().map(|zone| &zone["name"]).collect::<Vec<_>>(),
            ["DMA", "DMA32", "Normal"]
        );
        assert_eq!(zones[1]["free_blocks"], json!([1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 3]));
        assert!(text.contains("mystery   unknown type"), "{text}");
        assert!(text.starts_with("Assumed: the unknown type `mystery` is not usable."), "{text}");
        assert_eq!(json["assumed"], json!(["the unknown type `mystery` is not usable"]));
    }

    #[test]
    fn terabytes_fit_and_cost_under_one_percent() {
        let json = report(&["0x100000-0x7fffffff] usable", "0x100000000-0x3ffffffffff] usable"])
            .unwrap()
            .json;
        assert_eq!(json["usable_frames"], (1_u64 << 30) - (1 << 19) - 256);
        assert!(json["metadata_bytes"].as_u64().unwrap() < (4 << 40) / 100);
    }

    const E820: &str =
        "BIOS-e820: [mem 0x0-0x9fbff] usable\nBIOS-e820: [mem 0x100000-0x2fffffff] usable\n";

    /// Each node's usable frames, and the notes.
    fn nodes(log: &str) -> (Vec<u64>, String) {
        let json = run(input(log)).unwrap().json;
        let nodes = json["nodes"].as_array().unwrap().iter();
        let frames = nodes.map(|node| node["usable_frames"].as_u64().unwrap()).collect();
        (frames, format!("{}{}", json["assumed"], json["skipped"]))
    }

    #[test]
    fn every_wording_of_nodes_gives_the_same_interleaved_machine() {
        let ranges =
            [(0, 0, 0x1000_0000), (2, 0x1000_0000, 0x2000_0000), (0, 0x2000_0000, 0x3000_0000)];
        let wordings: [fn(u8, u64, u64) -> String; 6] = [
            |n, a, b| format!("ACPI: SRAT: Node {n} PXM 7 [mem {a:#x}-{:#x}] hotplug", b - 1),
            |n, a, b| format!("[    0.000000] SRAT: Node {n} PXM {n} {a:x}-{b:x}"),
            |n, a, b| format!("SRAT: Node {n} PXM {n} {a:x}-{:x}", b - 1),
            |n, a, b| format!("(XEN) SRAT: Node {n} PXM {n} [{a:016x}, {:016x}]", b - 1),
            |n, a, b| format!("  node   {n}: [mem {a:#018x}-{:#018x}]", b - 1),
            |n, a, b| format!("    {n}: {:#010x} -> {:#010x}", a >> 12, b >> 12),
        ];
        for wording in wordings {
            let lines = ranges.map(|(node, start, end)| wording(node, start, end)).join("\n");
            assert_eq!(nodes(&format!("{E820}{lines}")).0, [0x2_0000 - 97, 0x1_0000], "{lines}");
        }
    }

    #[test]
    fn nodes_keep_their_numbers_and_memory_may_lie_at_any_address() {
        for far in [32_u64 << 40, 64 << 40, 1 << 50] {
            let log = format!(
                "node 0: [mem 0x80000000-0xbfffffff]\nnode 252: [mem {far:#x}-{:#x}]",
                far + (2 << 30) - 1
            );
            let Report { json, text } = run(input(&log)).unwrap();
            let nodes = json["nodes"].as_array().unwrap();
            let column = |key| Vec::from_iter(nodes.iter().map(|node| node[key].as_u64().unwrap()));
            assert_eq!(column("node"), [0, 252]);
            assert_eq!(column("usable_frames"), [1 << 18, 2 << 18]);
            assert!(
                column("free_frames")[1] > 1 << 18 && text.contains("node 252 Normal"),
                "{text}"
            );
        }
    }

    #[test]
    fn what_linux_made_of_the_last_boot_stands() {
        let srat = "SRAT: PXM 2 -> APIC 0x04 -> Node 2\nSRAT: Node 0 PXM 0 0-10000000\nSRAT: Node 1 PXM 1 10000000-30000000\n";
        let early = "Early memory node ranges\nnode 0: [mem 0x1000-0x1fffffff]\n";
        let rest = "node 1: [mem 0x20000000-0x2fffffff]\n";
        assert_eq!(nodes(&format!("{E820}{srat}{early}{rest}")).0, [0x2_0000 - 97, 0x1_0000, 0]);
        assert_eq!(nodes(&format!("{E820}{srat}{early}")).0, [0x1_0000 - 97, 0x2_0000, 0]);
        assert_eq!(nodes(&format!("{E820}{srat}Linux version 6.1\n{E820}")).0, [0x3_0000 - 97]);
        let (slot, clash) =
            ("SRAT: Node 1 PXM 1 [mem 0x0-0xffffffff] hotplug\n", "node 1: [mem 0x0-0x2fffffff]");
        assert_eq!(
            nodes(&format!("{E820}{slot}{srat}{early}{clash}")).0,
            [0x1_0000 - 97, 0x2_0000, 0]
        );
        assert_eq!(nodes(&format!("{early}{rest}")).0, [0x2_0000 - 1, 0x1_0000]);
    }

    #[test]
    fn nodes_that_make_no_sense_are_reported() {
        let many =
            String::from_iter((0..65).map(|n| format!("SRAT: PXM {n} -> APIC 0 -> Node {n}\n")));
        for (lines, count, note) in [
            (
                "SRAT: Node 0 PXM 0 0-20000000\nSRAT: Node 1 PXM 1 10000000-30000000",
                1,
                "on two nodes",
            ),
            (&many, 1, "more than 64 nodes"),
            ("SRAT: Node 0 PXM 0 0-10000000\nSRAT: Node 1 PXM 1 10000000-20000000", 2, "256.0 MiB"),
        ] {
            let (frames, notes) = nodes(&format!("{E820}{lines}"));
            assert!(frames.len() == count && notes.contains(note), "{frames:?} {notes}");
        }
        let cut = run(input(&format!("{E820}ACPI: SRAT: Node 1 PXM 1 [mem 0x1000-0x1f")));
        assert!(format!("{:#}", cut.unwrap_err()).contains("line 3"));
    }

    #[test]
    fn maps_that_cannot_be_run_say_why() {
        let error = |entry| format!("{:#}", report(&[entry]).unwrap_err());
        assert!(error("0x0-0xffffff] reserved").contains("no whole frame"));
        assert!(error("0x0-0x1fff] usable").contains("too little usable memory"));
        assert!(error("0x0-0xffffffffffffffff] usable").starts_with("line 1: usable memory ends"));
    }
}
