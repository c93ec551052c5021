//! Linux's workloads on Quarry's allocators.
//!
//! A trace is streamed, and only what is live is remembered. Its page events include the pages of
//! Linux's own slabs, so objects and pages go to separate allocators, each with memory of its own.

mod contents;
mod dump;
mod ledger;
mod objects;
mod pages;
mod report;
mod tally;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, bail, ensure};
use quarry_mm::heap::{Heap, HeapConfig};
use quarry_mm::hosted::{Hosted, Machine};
use quarry_mm::memmap::{MemoryMap, Ram, Region};
use quarry_mm::page::{PageAllocator, Pressure};
use quarry_mm::{CpuId, Name, Order, ZoneLimits};
use rustix::process::{Resource, getrlimit};

use crate::input::{Input, Line};
use crate::output::Report;
use crate::trace::{self, Action, Event, Record};
use crate::{machine, slabinfo};
use objects::Objects;
use pages::Pages;
use tally::{Oddity, Tally};

/// The most CPUs that a replay simulates. A trace's further ones share them.
pub const MAX_CPUS: usize = 1024;

/// The memory of each of the two allocators. Only what is touched costs anything.
const MEMORY_BYTES: u64 = 32 << 30;

/// Under a limit on address space, each allocator's memory is at most this share of the limit. The
/// rest is for the replay's own records.
const SHARE_OF_LIMIT: u64 = 4;

/// Without a heading, this many events are read ahead to count the CPUs.
const LOOK_AHEAD_EVENTS: usize = 100_000;

/// After this many idle seconds the background task has nothing left to trim.
const MAX_IDLE_SECONDS: u64 = 16;

/// Replays a trace or a slabinfo dump, whichever `input` turns out to be. `cpus` overrides the
/// trace's count.
pub fn run(mut input: Input, cpus: Option<usize>) -> Result<Report> {
    let (mut tally, mut ahead, mut cpus) = (Tally::default(), Vec::new(), cpus);
    let mut slabs = slabinfo::Reader::default();
    while ahead.len() < cpus.map_or(LOOK_AHEAD_EVENTS, |_| 1) {
        let Some(line) = input.next().transpose()? else { break };
        let record = trace::parse(&line.text);
        if ahead.is_empty() && matches!(record, Record::Other | Record::Blank) {
            slabs.push(&line)?;
        }
        if slabs.has_a_dump() {
            input.try_for_each(|line| slabs.push(&line?))?;
            return dump::rebuild(&slabs.finish()?);
        }
        if let Record::Heading { cpus: stated, .. } = record {
            cpus = cpus.or(stated);
        }
        ahead.extend(tally.sift(&line, record).map(|event| (line.number, event)));
    }
    let seen = ahead
        .iter()
        .filter_map(|(_, event)| event.cpu)
        .max()
        .map_or(1, |highest| highest.saturating_add(1));
    let cpus = cpus.unwrap_or(seen).clamp(1, MAX_CPUS);
    with_allocators(cpus, |machine, pages| {
        let (objects, pages) = (Objects::new(machine.heap())?, Pages::new(pages));
        let mut replay = Replay { machine, cpus, objects, pages, tally, seconds: None };
        ahead.into_iter().try_for_each(|(line, event)| replay.play(line, event))?;
        for line in input {
            let line: Line = line?;
            if let Some(event) = replay.tally.sift(&line, trace::parse(&line.text)) {
                replay.play(line.number, event)?;
            }
        }
        replay.finish()
    })
}

/// Runs `work` on a machine whose heap has half of the memory, and a bare page allocator the rest.
fn with_allocators(
    cpus: usize,
    work: impl FnOnce(&'static Machine, &'static PageAllocator<Hosted>) -> Result<Report> + Send,
) -> Result<Report> {
    let limit = getrlimit(Resource::As).current.unwrap_or(u64::MAX);
    let bytes = MEMORY_BYTES.min(1 << (limit / SHARE_OF_LIMIT).max(1).ilog2());
    let [start, middle, end] = [0, 1, 2].map(|part| Order::MAX.bytes() as u64 + part * bytes);
    let ram = |start, end| {
        Ram::new(move || [Region::usable(start..end)]).map(|ram| ram.zones(ZoneLimits::NONE))
    };
    let map = MemoryMap::new([Region::usable(start..end)])?;
    machine::simulate(Machine::builder().map(&map).cpus(cpus), |machine| {
        // SAFETY: the machine is new, and the two halves share no frame.
        let pages = unsafe {
            machine.heap().start(&ram(start, middle)?, HeapConfig::new())?;
            PageAllocator::start(&ram(middle, end)?)?
        };
        work(machine, pages)
    })
}

struct Replay {
    machine: &'static Machine,
    cpus: usize,
    objects: Objects,
    pages: Pages,
    tally: Tally,
    /// The time of the last event that had one.
    seconds: Option<f64>,
}

impl Replay {
    fn play(&mut self, line: u64, event: Event) -> Result<()> {
        let mut note = |oddity| self.tally.note(oddity, line, 1);
        match event.cpu {
            None => note(Oddity::NoCpu),
            Some(cpu) if cpu >= self.cpus => note(Oddity::FoldedCpu),
            Some(_) => {}
        }
        let cpu = CpuId::new(event.cpu.unwrap_or(0) % self.cpus);
        self.machine.enter(cpu);

        match (self.seconds, event.seconds) {
            (_, None) => note(Oddity::NoTime),
            (Some(before), Some(now)) if now < before => note(Oddity::BackInTime),
            (Some(before), Some(now)) => {
                for _ in 0..(now as u64 - before as u64).min(MAX_IDLE_SECONDS) {
                    self.machine.heap().pages().balance()?;
                }
            }
            (None, Some(_)) => {}
        }
        self.seconds = event.seconds.or(self.seconds);
        let outcome = match event.action {
            Action::AllocObject { .. } | Action::AllocPages { .. } if event.key == 0 => {
                Ok(Some(Oddity::FailedInLinux))
            }
            Action::AllocObject { bytes, cache, flags } => {
                self.objects.alloc(event.key, cpu, bytes, cache, flags)
            }
            Action::FreeObject => self.objects.free(event.key, cpu),
            Action::AllocPages { order, flags } => self.pages.alloc(event.key, cpu, order, flags),
            Action::FreePages { order } => self.pages.free(event.key, order),
            Action::FreePagesAgain => self.pages.free(event.key, None).map(|_| None),
        };
        outcome.with_context(|| format!("line {line}"))?.into_iter().for_each(note);
        Ok(())
    }

    fn finish(self) -> Result<Report> {
        let (objects, pages) = (self.objects.finish()?, self.pages.finish()?);
        if objects.allocs + pages.allocs == 0 {
            bail!(self.tally.why_nothing_was_allocated());
        }
        Ok(report::trace(self.cpus, &objects, &pages, &self.tally))
    }
}

/// The frames that `pages` has handed out and not been given back.
fn frames_in_use(pages: &PageAllocator<Hosted>) -> usize {
    pages.zones().map(|zone| zone.managed_frames - zone.free_frames - zone.cpu_list_frames).sum()
}

/// Audits a heap that should have nothing live, and returns the frames that it cannot give back.
fn frames_at_rest(heap: &Heap<Hosted>) -> Result<usize> {
    heap.pages().reclaim(Pressure::Critical)?;
    let audit = heap.audit().context("the audit failed")?;
    ensure!(
        audit.objects.live == 0,
        "the audit found {} objects that nobody holds",
        audit.objects.live
    );
    Ok(audit.frames.in_use())
}

/// As much of `text` as makes a cache's name, leaving room for a suffix.
fn cache_name(text: &str) -> String {
    text.chars().filter(char::is_ascii_graphic).take(Name::MAX_BYTES - 8).collect()
}
