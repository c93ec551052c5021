//! The lines of a report: exceptions and backtraces.

use super::faults;
use super::program::Program;
use super::snapshot::Snapshot;
use super::unwind::{Frame, Kind};
use crate::kernel::symbols::Location;

/// A longer backtrace is cut in the middle.
const MOST_LINES: usize = 60;
/// The longest cycle of calls that is shown only once.
const LONGEST_CYCLE: usize = 16;

/// Each CPU's state and backtrace. CPUs that have the same are listed together.
pub fn cpus(snapshots: &[Snapshot], program: &Program) -> Vec<String> {
    let mut groups = Vec::<(Vec<String>, Vec<String>)>::new();
    for snapshot in snapshots {
        let (index, lines) = (snapshot.cpu.index.to_string(), cpu(snapshot, program));
        match groups.iter_mut().find(|(_, other)| *other == lines) {
            Some((indexes, _)) => indexes.push(index),
            None => groups.push((vec![index], lines)),
        }
    }
    let with_heading = |(indexes, mut lines): (Vec<String>, Vec<String>)| {
        let plural = if indexes.len() == 1 { "" } else { "s" };
        lines[0] = format!("CPU{plural} {}: {}", indexes.join(", "), lines[0]);
        lines
    };
    groups.into_iter().flat_map(with_heading).collect()
}

fn cpu(snapshot: &Snapshot, program: &Program) -> Vec<String> {
    let Snapshot { cpu, frames, fault, .. } = snapshot;
    let is_outside = program.is_known() && !program.contains(frames[0].place);
    if cpu.is_halted && cpu.is_masked && is_outside && cpu.index > 0 {
        return vec!["halted outside the kernel".to_owned()];
    }
    let state = match fault {
        Some(fault) if fault.frame == 0 => "stopped by the exception",
        _ if cpu.is_halted => "halted",
        _ => "running",
    };
    let mut lines = Vec::new();
    let mut at = 0;
    while at < frames.len() {
        let (len, repeats) = cycle(&frames[at..]);
        for (index, frame) in frames.iter().enumerate().skip(at).take(len) {
            if let Kind::Interrupted { vector } = frame.kind {
                let fault = fault.as_ref().filter(|fault| fault.frame == index);
                // The handler is the double fault's if the first exception had none.
                let name = fault.map(|fault| {
                    vector.map_or_else(
                        || faults::name(cpu.isa, &fault.exception),
                        faults::vector_name,
                    )
                });
                let name = name.or(vector.map(|vector| format!("interrupt {vector}")));
                lines.push(format!("    --- {} ---", name.as_deref().unwrap_or("interrupt")));
            }
            lines.extend(frame_lines(frame, program));
        }
        match (len, repeats) {
            (_, 0) => {}
            (1, _) => lines.push(format!("    ... that frame {repeats} more times")),
            _ => lines.push(format!("    ... those {len} frames {repeats} more times")),
        }
        at += len * (repeats + 1);
        // Naming a frame is slow, so those that would be cut are passed over.
        if lines.len() > MOST_LINES * 3 / 4 && frames.len() - at > MOST_LINES / 4 {
            lines.push(format!("    ... {} more frames", frames.len() - at - MOST_LINES / 8));
            at = frames.len() - MOST_LINES / 8;
        }
    }
    lines.insert(0, format!("{state}, interrupts {}", if cpu.is_masked { "off" } else { "on" }));
    lines
}

/// The length of the cycle that `frames` start with, and how often it repeats after the first time.
fn cycle(frames: &[Frame]) -> (usize, usize) {
    let repeats = |len: usize| {
        let pairs = frames.iter().zip(frames.iter().skip(len));
        pairs.take_while(|(frame, later)| frame.place == later.place).count() / len
    };
    (1..=LONGEST_CYCLE)
        .map(|len| (len, repeats(len)))
        .find(|&(_, repeats)| repeats > 1)
        .unwrap_or((1, 0))
}

fn frame_lines(frame: &Frame, program: &Program) -> Vec<String> {
    let (pc, locations) = (frame.pc, program.locations(frame.place));
    let Some((function, _)) = program.function(frame.place).filter(|_| !locations.is_empty())
    else {
        let is_outside = program.is_known() && !program.contains(frame.place);
        return vec![format!(
            "    {pc:#x}{}",
            if is_outside { ", outside the kernel" } else { "" }
        )];
    };
    let line = |(depth, location): (usize, &Location)| match location.place {
        Some(_) if depth > 0 => format!("      inlined into {location}"),
        Some(_) => format!("    {location}"),
        None => format!("    {location} + {:#x}", pc - function.start),
    };
    locations.iter().enumerate().map(line).collect()
}

/// The exceptions behind a double or a triple fault.
pub fn chain(snapshot: &Snapshot, is_triple_fault: bool) -> Vec<String> {
    let Some(fault) = snapshot.fault.as_ref().filter(|_| snapshot.cpu.isa.is_x86()) else {
        return Vec::new();
    };
    if fault.chain.is_empty() {
        return vec![
            "(The exceptions were not logged, so the cause was deduced from the registers.)".into(),
        ];
    }
    let last = is_triple_fault.then(|| "triple fault, which resets the machine".to_owned());
    let links = fault.chain.iter().map(faults::describe).chain(last);
    let lines = links.zip(1..).map(|(link, number)| format!("    {number}. {link}"));
    [format!("Exceptions on CPU {}:", snapshot.cpu.index)].into_iter().chain(lines).collect()
}

/// What would make the backtraces better, if anything.
pub fn advice(snapshot: &Snapshot, program: &Program) -> Option<&'static str> {
    let inside =
        Vec::from_iter(snapshot.frames.iter().take(16).filter(|it| program.contains(it.place)));
    let has_line =
        |frame: &&Frame| program.locations(frame.place).iter().any(|it| it.place.is_some());
    if !program.is_known() {
        Some("(For names and backtraces, pass the kernel's ELF file as --kernel.)")
    } else if !inside.is_empty() && !inside.iter().any(has_line) {
        Some(
            "(The kernel has no debug information, so its callers were found by searching the stack.\n \
             For files and lines, set `debug = \"line-tables-only\"` in its cargo profile.)",
        )
    } else {
        None
    }
}
