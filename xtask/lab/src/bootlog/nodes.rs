//! Which node each range of memory is on, as Linux's boot log says.
//!
//! It says so twice. The SRAT's lines are the firmware's word, and name nodes without memory too.
//! "Early memory node ranges" is what Linux made of them, or of a device tree, and so it wins.

use std::collections::BTreeSet;
use std::ops::Range;

use quarry_mm::memmap::{MAX_REGIONS, MemoryMap};
use quarry_mm::{NodeId, Topology};

use super::{End, Row, hex, listings};
use crate::notes::Notes;

/// Ranges of addresses, each with the log's number for its node.
type Ranges = Vec<(u32, Range<u64>)>;

/// What the lines of one boot say.
#[derive(Debug, Default)]
pub struct Nodes {
    srat: Ranges,
    /// The SRAT's hot-pluggable ranges. A hypervisor may lay those over others.
    slots: Ranges,
    early: Ranges,
    /// The nodes that the SRAT gives a CPU, each with an empty range.
    with_cpus: Ranges,
    /// Whether the last line was the heading of the early ranges, or one of them.
    is_in_list: bool,
}

/// A machine's nodes. Linux's numbers may have gaps, and a [`Topology`]'s have none.
pub struct Layout {
    /// The nodes in the order of their numbers.
    pub topology: Topology,
    numbers: Vec<u32>,
}

impl Layout {
    /// The log's number for `node`.
    pub fn number(&self, node: NodeId) -> u32 {
        self.numbers.get(node.index()).copied().unwrap_or(0)
    }
}

impl Nodes {
    /// Whether the next line comes where one of the early ranges is expected.
    pub(super) fn is_in_list(&self) -> bool {
        self.is_in_list
    }

    /// Looks at any line. Returns whether it was one of the SRAT's.
    pub(super) fn take(&mut self, text: &str) -> Result<bool, String> {
        self.is_in_list &= text.is_empty();
        if regex!("linux version |provided physical ram map").is_match(text) {
            *self = Self::default();
        } else if regex!("memory node ranges|(active|memory) pfn ranges").is_match(text) {
            self.early.clear();
            self.is_in_list = true;
        } else if !regex!("srat:").is_match(text) {
            return Ok(false);
        } else if let Some(found) = regex!(r"srat: +pxm +\d+ +->.*-> +node +(\d+)").captures(text) {
            return add(&mut self.with_cpus, &found[1], 0..0).map(|()| true);
        } else if let Some(found) = regex!(r"srat: +node +(\d+)(?: +pxm\b(.*)|()$)").captures(text)
        {
            let (_, [node, rest]) = found.extract();
            let range = regex!(r"^ +\d+ +(?:\[(?:mem )?(\w+)[-,] ?(\w+)\]|(\w+)-(\w+))");
            let (_, [first, second]) = range.captures(rest).ok_or("expected START-END")?.extract();
            let (first, second) = (hex(first)?, hex(second)?);
            let list = if rest.contains("hotplug") { &mut self.slots } else { &mut self.srat };
            return add(list, node, End::guess(second).0.range(first, second)?).map(|()| true);
        }
        Ok(false)
    }

    /// Looks at any entry.
    pub(super) fn see(&mut self, row: &Row) -> Result<(), String> {
        if row.label != listings::NODES {
            return Ok(());
        }
        self.is_in_list = true;
        let node = row.entry.name.trim_start_matches(|c: char| !c.is_ascii_digit());
        add(&mut self.early, node, row.entry.addresses.clone())
    }

    /// The nodes of the machine whose usable memory is `map`. If the lines disagree, there is one.
    pub fn layout(&self, map: &MemoryMap, notes: &mut Notes) -> Layout {
        let all = [&self.srat, &self.slots, &self.early, &self.with_cpus].into_iter().flatten();
        let numbers = Vec::from_iter(BTreeSet::from_iter(all.map(|(node, _)| *node)));
        Layout { topology: self.topology(&numbers, map, notes), numbers }
    }

    fn topology(&self, numbers: &[u32], map: &MemoryMap, notes: &mut Notes) -> Topology {
        let id = |node: &u32| NodeId::new(numbers.partition_point(|other| other < node));
        let unlisted = |topology: &Topology| -> u64 {
            map.runs()
                .map(|run| topology.unlisted_bytes(run.start.address()..run.end.address()))
                .sum()
        };
        let from = |ranges: &[(u32, Range<u64>)], slots: &[(u32, Range<u64>)]| {
            let mut topology = Topology::new();
            for (node, addresses) in ranges {
                topology.add_memory(id(node), addresses.clone())?;
            }
            for (node, addresses) in slots {
                _ = topology.add_memory(id(node), addresses.clone());
            }
            topology.add_node(numbers.last().map_or(NodeId::FIRST, id)).map(|()| topology)
        };
        let (early, has_srat) = (from(&self.early, &[]), self.srat.len() + self.slots.len() > 0);
        // A paste may stop in the middle of the early ranges.
        let is_whole = early.as_ref().is_ok_and(|early| unlisted(early) <= SLACK_BYTES);
        match if has_srat && !is_whole { from(&self.srat, &self.slots) } else { early } {
            Ok(topology) => {
                if topology.nodes().len() > 1 && unlisted(&topology) > SLACK_BYTES {
                    let bytes = crate::output::size(unlisted(&topology));
                    notes.assume(format!(
                        "the {bytes} that the log puts on no node is on that of the memory below it"
                    ));
                }
                topology
            }
            Err(error) => {
                notes.assume(format!("there is one node, since in the log {error}"));
                Topology::new()
            }
        }
    }
}

/// Linux's ranges lack a few frames of the firmware's map, such as frame 0.
const SLACK_BYTES: u64 = 1 << 20;

/// Adds a range unless it is listed already, so that no log can make a list grow without bound.
fn add(list: &mut Ranges, node: &str, addresses: Range<u64>) -> Result<(), String> {
    let range = (node.parse().map_err(|_| "the node's number is too large")?, addresses);
    if !list.contains(&range) {
        if list.len() == MAX_REGIONS {
            return Err(format!("one boot lists more than {MAX_REGIONS} ranges"));
        }
        list.push(range);
    }
    Ok(())
}
