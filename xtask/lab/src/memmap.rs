//! What the page allocator makes of a machine's memory map.

use anyhow::{Context, Result, ensure};
use quarry_mm::memmap::{MAX_ADDRESS, MapError, MemoryMap, Region};
use quarry_mm::page::{PageAllocator, PageStats, ZoneStats};
use quarry_mm::{Order, PAGE_BYTES, hosted::Hosted};
use serde_json::{Value, json};

use crate::bootlog::{self, Kind};
use crate::input::Input;
use crate::machine;
use crate::output::{JSON_VERSION, Report, Table, percent, size};

/// Simulated memory is mapped into this process, which has 128 TiB of addresses in all.
const MAX_SIMULATED_ADDRESS: u64 = 64 << 40;

const _: () = assert!(MAX_SIMULATED_ADDRESS <= MAX_ADDRESS);

/// A page allocator that has just started.
struct Start {
    printed: bootlog::Map,
    map: MemoryMap,
    totals: PageStats,
    zones: Vec<ZoneStats>,
}

/// Starts a page allocator on the map in a boot log, and describes it.
pub fn run(input: Input) -> Result<Report> {
    let printed = bootlog::read(input)?;
    for (line, entry) in printed.entries.iter().filter(|(_, entry)| entry.kind == Kind::Usable) {
        let (end, limit) = (entry.addresses.end, size(MAX_SIMULATED_ADDRESS));
        ensure!(
            end <= MAX_SIMULATED_ADDRESS,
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
    let (totals, zones) = machine::simulate(&map, 1, |machine| {
        // SAFETY: the machine is new, so nothing else uses its memory.
        let pages = unsafe { PageAllocator::<Hosted>::new(machine.map()) }
            .with_context(|| origin(&printed))?;
        pages.audit().context("the audit failed")?;
        Ok((pages.stats(), pages.zones().collect()))
    })?;
    let start = Start { printed, map, totals, zones };
    Ok(start.printed.notes.attach(Report { text: start.text(), json: start.json() }))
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
        let mut zones = Table::new(&["<zone", "free frames", "size", "min", "low", "high"]);
        for ZoneStats { zone, free_frames, marks, .. } in &self.zones {
            zones.row(&[
                zone,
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
            let cells: Vec<String> = [zone.zone.to_string()].into_iter().chain(counts).collect();
            blocks.row(&cells.iter().map(|cell| cell as _).collect::<Vec<_>>());
        }
        let (usable, metadata) = (self.totals.usable_frames, self.metadata_frames());
        format!(
            "Read {}.\n{regions}{runs}{zones}{blocks}\n\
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
            json!({ "name": zone.zone.to_string(), "free_frames": zone.free_frames, "free_blocks": free_blocks })
        };
        json!({
            "version": JSON_VERSION,
            "source": self.printed.label,
            "usable_frames": self.totals.usable_frames,
            "free_frames": self.totals.free_frames,
            "metadata_bytes": bytes_in(self.metadata_frames()),
            "unaligned_bytes": self.map.unaligned_bytes(),
            "regions": self.printed.entries.iter().map(region).collect::<Value>(),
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

    #[test]
    fn maps_that_cannot_be_run_say_why() {
        let error = |entry| format!("{:#}", report(&[entry]).unwrap_err());
        assert!(error("0x0-0xffffff] reserved").contains("no whole frame"));
        assert!(error("0x0-0x1fff] usable").contains("too little usable memory"));
        assert!(error("0x0-0xffffffffffffffff] usable").starts_with("line 1: usable memory ends"));
    }
}
