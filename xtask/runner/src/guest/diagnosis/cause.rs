//! Saying in one sentence why a CPU does not go on.

use std::collections::BTreeMap;

use super::faults::{self, with_article};
use super::program::Program;
use super::snapshot::{Fault, Snapshot};
use super::unwind::{Frame, Kind, MOST_FRAMES};
use crate::guest::log::{Activity, Source};
use crate::kernel::symbols::Location;

/// With one function on the stack this often, an overflow is likely even if no guard page was hit.
const DEEP_RECURSION: usize = 200;
/// How many frames are searched for a panic or for the kernel's own code.
const NEAR_FRAMES: usize = 64;

pub fn is_panic_symbol(symbol: &str) -> bool {
    // The handler's own symbol says nothing: the compiler merges functions that only loop.
    symbol.contains("4core9panicking") || symbol == "panic"
}

fn is_panic(location: &Location) -> bool {
    let is_in_core = |place: &String| place.contains("core/src/panicking.rs");
    location.function.starts_with("core::panicking")
        || location.function == "panic"
            && location.place.as_ref().is_none_or(|it| !it.contains(".rs:"))
        || location.place.as_ref().is_some_and(is_in_core)
}

pub fn is_lock(location: &Location) -> bool {
    let name = location.function.to_lowercase().replace("block", "").replace("clock", "");
    name.contains("lock") || name.contains("mutex")
}

fn locations(frames: &[Frame], program: &Program) -> Vec<Location> {
    frames.iter().take(NEAR_FRAMES).flat_map(|frame| program.locations(frame.place)).collect()
}

/// The innermost of `locations` that the kernel's author wrote.
fn own(locations: &[Location]) -> Option<&Location> {
    locations.iter().find(|location| !location.is_dependency).or(locations.first())
}

/// Where the first of `frames` is, as words that follow a verb or a noun.
pub fn place(frames: &[Frame], program: &Program) -> String {
    let pc = frames.first().map_or(0, |frame| frame.pc);
    let is_inside = frames.first().is_some_and(|frame| program.contains(frame.place));
    match own(&locations(frames, program)) {
        Some(location) if is_inside => format!("in {location}"),
        Some(location) => format!("at {pc:#x}, outside the kernel's code, under {location}"),
        None if is_inside || !program.is_known() => format!("at {pc:#x}"),
        None => format!("at {pc:#x}, outside the kernel's code"),
    }
}

pub fn has_panicked(snapshot: &Snapshot, program: &Program) -> bool {
    locations(&snapshot.frames, program).iter().any(is_panic)
}

/// How much a CPU's state says about the guest's failure. The report leads with the highest.
pub fn rank(snapshot: &Snapshot, program: &Program) -> impl Ord + use<> {
    let Snapshot { cpu, frames, fault, .. } = snapshot;
    (
        fault.as_ref().map(|fault| fault.frame == 0),
        has_panicked(snapshot, program),
        !cpu.is_halted && !snapshot.is_in_empty_loop,
        program.contains(frames[0].place),
        cpu.is_masked,
        snapshot.interrupted().is_some(),
        std::cmp::Reverse(cpu.index),
    )
}

/// The cause of a hang or a triple fault. `looping` are the frames that stayed while the CPU ran.
pub fn explain(
    snapshot: &Snapshot,
    looping: &[Frame],
    activity: &Activity,
    program: &Program,
) -> String {
    let recursion = recursion(&snapshot.frames, program);
    let at_least = if snapshot.frames.len() == MOST_FRAMES { "at least " } else { "" };
    let mut cause = match &snapshot.fault {
        Some(fault) if fault.is_stack_overflow => {
            return match recursion {
                Some((names, depth)) => {
                    format!("a stack overflow: {names} recursed {at_least}{depth} times")
                }
                None => {
                    format!("a stack overflow {}", place(&snapshot.frames[fault.frame..], program))
                }
            };
        }
        // A stack with no guard page grows into whatever is below it.
        Some(_) if snapshot.has_damaged_tables => {
            let what = "the page tables are damaged";
            return match recursion {
                Some((names, depth)) => {
                    format!(
                        "a stack overflow: {names} recursed {at_least}{depth} times, and {what}"
                    )
                }
                None => format!("{what} {}", place(&snapshot.frames, program)),
            };
        }
        Some(fault) => explain_fault(snapshot, fault, program),
        None => explain_hang(snapshot, looping, activity, program),
    };
    if let Some((names, depth @ DEEP_RECURSION..)) = recursion {
        cause +=
            &format!("; {names} recursed {at_least}{depth} times, so a stack overflow is likely");
    }
    cause
}

fn explain_fault(snapshot: &Snapshot, fault: &Fault, program: &Program) -> String {
    let (exception, frames) = (&fault.exception, &snapshot.frames[fault.frame..]);
    let name = with_article(&faults::name(snapshot.cpu.isa, exception));
    let is_jump = exception.address == Some(exception.pc);
    let what = match exception.address {
        _ if exception.source != Source::Fault => format!("{name} came {}", place(frames, program)),
        // Where page 0 is mapped, the CPU runs what is there until something faults.
        _ if exception.pc < 4096 && frames.len() > 1 && !program.contains(exception.pc) => {
            format!("a call through a null pointer {}", place(&frames[1..], program))
        }
        Some(address) if is_jump => {
            let caller = frames.get(1..).filter(|it| !it.is_empty()).map(|it| place(it, program));
            let caller = caller.map_or(String::new(), |place| format!(" {place}"));
            format!("a jump to {address:#x}, where there is no code,{caller}")
        }
        Some(address) => format!("{name} at address {address:#x} {}", place(frames, program)),
        None => format!("{name} {}", place(frames, program)),
    };
    match fault.frame {
        0 => format!("{}, with no working handler", what.trim_end_matches(',')),
        _ => format!("{}, whose handler does not return", what.trim_end_matches(',')),
    }
}

fn explain_hang(
    snapshot: &Snapshot,
    looping: &[Frame],
    activity: &Activity,
    program: &Program,
) -> String {
    let Snapshot { cpu, frames, .. } = snapshot;
    let (all, here) = (locations(frames, program), place(looping, program));
    if let Some(last) = all.iter().rposition(is_panic) {
        let mut site = own(&all[last + 1..]).cloned().unwrap_or_else(|| all[last].clone());
        site.place = site.place.or(snapshot.panic_place.clone());
        return format!("a panic in {site}, whose handler does not end the run");
    }
    let innermost = &frames[..snapshot.interrupted().unwrap_or(frames.len())];
    let near = locations(innermost, program);
    let own_at = near.iter().position(|location| !location.is_dependency).unwrap_or(0);
    let is_in_lock = near.iter().take(own_at + 1).any(is_lock);
    // The place that asked for a lock says more than the lock's own code.
    let is_user = |location: &&Location| !location.is_dependency && !is_lock(location);
    let waiter = near.iter().find(is_user).filter(|_| is_in_lock);
    let waiter = waiter.map_or(here.clone(), |location| format!("in {location}"));
    match (activity, snapshot.interrupted()) {
        _ if cpu.is_halted && cpu.is_masked => format!("a halt with interrupts off {here}"),
        _ if cpu.is_halted => format!("the kernel is idle, and waits for an interrupt {here}"),
        _ if snapshot.is_in_empty_loop => format!("an endless loop {here}"),
        (Activity::Repeating(_), Some(at)) => {
            let handler = match frames[at].kind {
                Kind::Interrupted { vector: Some(vector) } => {
                    format!("the handler of interrupt {vector}")
                }
                _ => "an interrupt handler".to_owned(),
            };
            let holder = place(&frames[at..], program);
            format!(
                "a deadlock: {handler} spins {waiter}, and the code that it interrupted {holder} cannot run"
            )
        }
        (Activity::Repeating(_), None) if is_in_lock => {
            format!("a deadlock: the kernel spins {waiter}, on a lock that is never released")
        }
        (Activity::Repeating(_), None) => {
            format!(
                "an endless loop or a deadlock {here}, which waits for memory that nothing changes"
            )
        }
        _ if is_in_lock => format!("the kernel waits for a lock {waiter}, which may be a deadlock"),
        (Activity::Polling(what), _) => format!("the kernel polls {what} {here}"),
        _ => format!("an endless loop, or slow code, {here}"),
    }
}

/// The functions that are on the stack most often, and how often, if any is there a few times.
fn recursion(frames: &[Frame], program: &Program) -> Option<(String, usize)> {
    // By function: how often it is there, and the place of a call in it.
    let mut counts = BTreeMap::<u64, (usize, u64)>::new();
    for frame in frames {
        if let Some((function, _)) = program.function(frame.place) {
            let (count, place) = counts.entry(function.start).or_default();
            (*count, *place) = (*count + 1, frame.place);
        }
    }
    let depth = counts.values().map(|&(count, _)| count).max().filter(|&depth| depth >= 3)?;
    let frequent = counts.values().filter(|(count, _)| 2 * count > depth);
    let mut found =
        Vec::from_iter(frequent.filter_map(|&(_, place)| own(&program.locations(place)).cloned()));
    if found.iter().any(|location| !location.is_dependency) {
        found.retain(|location| !location.is_dependency);
    }
    Some((Vec::from_iter(found.iter().take(3).map(Location::to_string)).join(" and "), depth))
}
