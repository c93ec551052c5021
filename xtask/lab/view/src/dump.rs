//! Reading what the guest's `dump` command prints. `docs/view.md` is the specification.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::str::Split;

use anyhow::{Context, Result, bail, ensure};
use quarry_trace::Event;

use super::state::{Chunk, DEFERRED, FRAME_BYTES, Key, Magazine, Place, Row, State};

/// No name can hold a tab, so no command's output can pass for a record.
const MARKER: &str = "dump\t";
const VERSION: u64 = 2;

/// One command's effect.
#[derive(Clone, Default)]
pub struct Dump {
    pub cpus: u64,
    /// Each zone's name and the frames it spans.
    pub zones: Vec<(String, Range<u64>)>,
    /// The frames that the page allocator manages, and their nodes.
    pub ram: Vec<(Range<u64>, u64)>,
    /// Each CPU's node.
    pub cpu_nodes: Vec<u64>,
    pub before: State,
    pub steps: Vec<Step>,
    /// The events that came after the guest's limit.
    pub omitted_events: u64,
    pub after: State,
    pub output: Vec<String>,
}

/// One of the guest's steps, and what the records around it add.
#[derive(Clone)]
pub struct Step {
    pub cpu: u64,
    pub task: u64,
    pub event: Event,
    pub sentence: String,
    /// The cache that it is about, or nothing.
    pub cache: String,
    /// The objects that a slab got back, or that a grace period released.
    pub objects: Vec<u64>,
    /// A new slab's first object and stride.
    pub layout: Option<(u64, u64)>,
    /// The arena after the step, if the guest described it.
    pub chunks: Vec<Chunk>,
}

impl Step {
    pub fn new(
        quarry_trace::Step { cpu, task, event, sentence }: quarry_trace::Step<&str>,
    ) -> Self {
        Self {
            cpu,
            task,
            event,
            sentence: sentence.to_owned(),
            cache: event.cache().unwrap_or_default().to_string(),
            objects: Vec::new(),
            layout: None,
            chunks: Vec::new(),
        }
    }
}

#[derive(Default)]
pub struct Reader {
    dump: Dump,
    snapshots: usize,
    ended: bool,
    /// The objects that each CPU has named for its next step.
    members: HashMap<u64, Vec<u64>>,
    /// The strides of the slabs about to be reported, by their first object's address.
    layouts: BTreeMap<u64, u64>,
    /// The depots' magazines, from the top down, each with its snapshot's number and its cache.
    in_depots: Vec<(usize, String, u64, Magazine)>,
}

struct Fields<'a>(Split<'a, char>);

impl Fields<'_> {
    fn text(&mut self) -> Result<String> {
        self.0.next().map(str::to_owned).context("a field is missing")
    }

    fn number(&mut self) -> Result<u64> {
        let text = self.text()?;
        text.parse().ok().with_context(|| format!("`{text}` is not a number"))
    }

    fn numbers(&mut self) -> Result<Vec<u64>> {
        let text = self.text()?;
        text.split_whitespace().map(|word| Fields(word.split('\t')).number()).collect()
    }

    fn span(&mut self) -> Result<Range<u64>> {
        let first = self.number()?;
        Ok(first..first.checked_add(self.number()?).context("too many frames")?)
    }
}

impl Reader {
    /// Takes in one line, and returns whatever part of it is the command's own output.
    pub fn read<'a>(&mut self, line: &'a str) -> Result<Option<&'a str>> {
        let output = match line.split_once(MARKER) {
            None => Some(line),
            Some((text, record)) => {
                self.record(record).with_context(|| format!("the guest sent {line:?}"))?;
                Some(text).filter(|text| !text.is_empty())
            }
        };
        self.dump.output.extend(output.map(str::to_owned));
        Ok(output)
    }

    pub fn finish(mut self) -> Result<Dump> {
        ensure!(self.ended && self.snapshots == 2, "the dump is incomplete");
        for (snapshot, cache, node, magazine) in self.in_depots.into_iter().rev() {
            let state = if snapshot == 1 { &mut self.dump.before } else { &mut self.dump.after };
            state.deposit(&cache, node, Some(magazine));
        }
        Ok(self.dump)
    }

    fn record(&mut self, record: &str) -> Result<()> {
        if let Some(step) = record.strip_prefix("event\t") {
            self.add(Step::new(quarry_trace::Step::parse(step)?));
            return Ok(());
        }
        let mut fields = Fields(record.split('\t'));
        let dump = &mut self.dump;
        let state = if self.snapshots == 1 { &mut dump.before } else { &mut dump.after };
        match fields.text()?.as_str() {
            "begin" => {
                let version = fields.number()?;
                ensure!(
                    version == VERSION,
                    "the dump has version {version}, and only {VERSION} can be read"
                );
                dump.cpus = fields.number()?;
            }
            "zone" => dump.zones.push((fields.text()?, fields.span()?)),
            "ram" => dump.ram.push((fields.span()?, fields.number()?)),
            "cpu" => dump.cpu_nodes.push(fields.number().and_then(|_| fields.number())?),
            "page" => {
                let (frame, page) = (fields.number()?, (fields.number()?, fields.number()?));
                state.edit_mappers(frame, |pages| pages.push(page));
            }
            "snapshot" => self.snapshots += 1,
            "end" => (dump.omitted_events, self.ended) = (fields.number()?, true),
            "magazine" => {
                // The number is that of the CPU, or of the depot's node.
                let (cache, place, number) = (fields.text()?, fields.text()?, fields.number()?);
                let magazine = Magazine { capacity: fields.number()?, rounds: fields.numbers()? };
                let place = match place.as_str() {
                    "loaded" => Place::Loaded(number),
                    "previous" => Place::Previous(number),
                    "remote" => Place::Remote(number),
                    "deferred" => {
                        for object in magazine.rounds {
                            state.set(Key::Aside(object), Some(Row::Aside { why: DEFERRED }));
                        }
                        return Ok(());
                    }
                    _ => {
                        self.in_depots.push((self.snapshots, cache, number, magazine));
                        return Ok(());
                    }
                };
                state.set(Key::Rounds(cache, place), Some(Row::Rounds(magazine)));
            }
            "chunk" => {
                let (task, address, bytes) = (fields.number()?, fields.number()?, fields.number()?);
                let chunk = Chunk { address, bytes, used: fields.number()?..fields.number()? };
                ensure!(chunk.used.start <= chunk.used.end, "the pointer is before the chunk");
                let is_its_step = |it: &&mut Step| {
                    it.task == task && it.event.fields().kind.starts_with("arena.")
                };
                match (dump.steps.iter_mut().rfind(is_its_step), state.get(&Key::Arena(task))) {
                    (Some(step), _) if self.snapshots == 1 => step.chunks.push(chunk),
                    (_, known) => {
                        let mut chunks = match known {
                            Some(Row::Arena { chunks, .. }) => chunks.clone(),
                            _ => Vec::new(),
                        };
                        chunks.push(chunk);
                        state
                            .set(Key::Arena(task), Some(Row::Arena { chunks, scopes: Vec::new() }));
                    }
                }
            }
            kind => read_row(state, kind, fields)?,
        }
        Ok(())
    }

    /// Adds a step, or keeps a detail for the step that it belongs to.
    fn add(&mut self, mut step: Step) {
        let members = self.members.entry(step.cpu).or_default();
        match step.event {
            Event::Member { object, .. } => return members.push(object),
            Event::Layout { first_object, stride, .. } => {
                return self.layouts.extend([(first_object, stride)]);
            }
            Event::GraceOver { .. } => step.objects = std::mem::take(members),
            Event::SlabGive { objects, .. } => {
                step.objects = members.drain(..members.len().min(objects as usize)).collect();
            }
            Event::NewSlab { frame, .. } => {
                let above = self.layouts.range(frame.saturating_mul(FRAME_BYTES)..).next();
                let address = above.map(|(&address, _)| address);
                step.layout = address.and_then(|address| self.layouts.remove_entry(&address));
            }
            // Any that are left were refused, as a double free is.
            _ => members.clear(),
        }
        self.dump.steps.push(step);
    }
}

fn read_row(state: &mut State, kind: &str, mut fields: Fields) -> Result<()> {
    let (key, row) = match kind {
        "extent" => {
            let (span, usage, mobility) = (fields.span()?, fields.text()?, fields.text()?);
            state.set_mobility(span.clone(), &mobility);
            state.set_extent(span, &usage);
            return Ok(());
        }
        "slab" => (
            Key::Slab(fields.number()?),
            Row::Slab { objects: fields.number()?, taken: fields.number()?, cache: fields.text()? },
        ),
        "cache" => (
            Key::Cache(fields.text()?),
            Row::Cache { bytes: fields.number()?, rounds: fields.number()?, pool: fields.text()? },
        ),
        "task" => (
            Key::Task(fields.number()?),
            Row::Task {
                used_bytes: fields.number()?,
                peak_bytes: fields.number()?,
                chunk_bytes: fields.number()?,
                name: fields.text()?,
            },
        ),
        "slots" => (
            Key::Slots(fields.number()?),
            Row::Slots {
                list: fields.numbers()?,
                first: fields.number()?,
                stride: fields.number()?,
                unused: fields.number()?,
            },
        ),
        _ => bail!("the dump format has no such record"),
    };
    state.set(key, Some(row));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_is_told_from_records() {
        let mut reader = Reader::default();
        assert_eq!(reader.read("dump\tbegin\t2\t4").unwrap(), None);
        assert_eq!(reader.read("dump end 0").unwrap(), Some("dump end 0"));
        assert_eq!(reader.read("half a line dump\tsnapshot").unwrap(), Some("half a line "));
        assert_eq!(reader.finish().err().unwrap().to_string(), "the dump is incomplete");
    }

    #[test]
    fn bad_records_are_named() {
        for (line, cause) in [
            ("dump\tbegin\t1\t4", "the dump has version 1, and only 2 can be read"),
            ("dump\tslots\t1\t2 x\t0\t8\t0", "`x` is not a number"),
            ("dump\tram\t1", "a field is missing"),
            ("dump\tram\t1\tmany", "`many` is not a number"),
            ("dump\tram\t18446744073709551615\t1", "too many frames"),
            ("dump\tevent\t0\t1\tpage.take", "a field is missing"),
            ("dump\tnothing\t0", "no such record"),
        ] {
            let error = format!("{:#}", Reader::default().read(line).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
