//! Reading what the guest's `dump` command prints. The crate [`quarry_trace`] specifies the format.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::str::Split;

use anyhow::{Context, Result, bail, ensure};
use quarry_trace::{Event, VERSION};

use super::state::{Chunk, FRAME_BYTES, Key, Magazine, Pending, Place, Row, State};

/// No name can hold a tab, so no command's output can pass for a record.
const MARKER: &str = "dump\t";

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
    /// The state before the command, unless the guest stopped before it had described that.
    pub before: Option<State>,
    pub steps: Vec<Step>,
    /// The steps that came after the guest's limit.
    pub omitted_steps: u64,
    /// The state after the command, unless the guest stopped first.
    pub after: Option<State>,
    pub output: Vec<String>,
    /// A name that two caches had at once. Events do not tell such caches apart.
    pub ambiguous_name: Option<String>,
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
    /// The magazine that the step makes or fills, if it is part of a refill.
    pub refill: Option<Refill>,
}

/// A CPU's empty magazine that is being refilled from the slabs.
#[derive(Clone)]
pub struct Refill {
    pub cache: String,
    pub place: Place,
    pub capacity: u64,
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
            refill: None,
        }
    }
}

/// Builds a [`Dump`] from the lines that the guest prints.
#[derive(Default)]
pub struct Reader {
    dump: Dump,
    /// The snapshot that is being read, if one is.
    snapshot: Option<State>,
    /// The objects that each CPU has named for its next step.
    members: HashMap<u64, Vec<u64>>,
    /// The strides of the slabs about to be reported, by their first object's address.
    layouts: BTreeMap<u64, u64>,
    /// The depots' magazines, from the top down, each with its cache and its node.
    in_depots: Vec<(String, u64, Magazine)>,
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

    /// All that has been read, which is only the start of a dump if the guest stopped.
    pub fn finish(self) -> Dump {
        self.dump
    }

    fn record(&mut self, record: &str) -> Result<()> {
        if let Some(step) = record.strip_prefix("event\t") {
            self.add(Step::new(quarry_trace::Step::parse(step)?));
            return Ok(());
        }
        let mut fields = Fields(record.split('\t'));
        let dump = &mut self.dump;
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
            "snapshot" => self.snapshot = Some(State::default()),
            "events" => self.dump.before = self.finish_snapshot(),
            "end" => {
                dump.omitted_steps = fields.number()?;
                self.dump.after = self.finish_snapshot();
            }
            "cache" => self.read_cache(fields)?,
            "magazine" => self.read_magazine(fields)?,
            "chunk" => self.read_chunk(fields)?,
            kind => read_row(self.snapshot()?, kind, fields)?,
        }
        Ok(())
    }

    fn snapshot(&mut self) -> Result<&mut State> {
        self.snapshot.as_mut().context("only a snapshot can have this record")
    }

    fn finish_snapshot(&mut self) -> Option<State> {
        let mut state = self.snapshot.take()?;
        for (cache, node, magazine) in self.in_depots.drain(..).rev() {
            state.push_to_depot(&cache, node, Some(magazine));
        }
        Some(state)
    }

    fn read_cache(&mut self, mut fields: Fields) -> Result<()> {
        let (name, bytes, rounds) = (fields.text()?, fields.number()?, fields.number()?);
        let (key, row) =
            (Key::Cache(name.clone()), Row::Cache { bytes, rounds, pool: fields.text()? });
        if self.snapshot()?.get(&key).is_some() {
            self.dump.ambiguous_name = Some(name);
        }
        self.snapshot()?.set(key, Some(row));
        Ok(())
    }

    fn read_magazine(&mut self, mut fields: Fields) -> Result<()> {
        // The number is that of the CPU, or of the depot's node.
        let (cache, place, number) = (fields.text()?, fields.text()?, fields.number()?);
        let magazine = Magazine { capacity: fields.number()?, rounds: fields.numbers()? };
        let place = match place.as_str() {
            "loaded" => Place::Loaded(number),
            "previous" => Place::Previous(number),
            "remote" => Place::Remote(number),
            "deferred" => {
                self.snapshot()?.set_pending(&magazine.rounds, Some(Pending::Deferred));
                return Ok(());
            }
            "depot" => {
                self.in_depots.push((cache, number, magazine));
                return Ok(());
            }
            _ => bail!("`{place}` is not a place for a magazine"),
        };
        self.snapshot()?.set(Key::Magazine(cache, place), Some(Row::Magazine(magazine)));
        Ok(())
    }

    /// Adds a chunk to the snapshot, or else to its task's latest step in an arena.
    fn read_chunk(&mut self, mut fields: Fields) -> Result<()> {
        let (task, address, bytes) = (fields.number()?, fields.number()?, fields.number()?);
        let chunk = Chunk { address, bytes, used: fields.number()?..fields.number()? };
        ensure!(chunk.used.start <= chunk.used.end, "the pointer is before the chunk");
        let Some(state) = &mut self.snapshot else {
            let is_its_step =
                |it: &&mut Step| it.task == task && it.event.fields().kind.starts_with("arena.");
            let step = self.dump.steps.iter_mut().rfind(is_its_step);
            step.context("the chunk follows no step of its arena")?.chunks.push(chunk);
            return Ok(());
        };
        let mut chunks = match state.get(&Key::Arena(task)) {
            Some(Row::Arena { chunks, .. }) => chunks.clone(),
            _ => Vec::new(),
        };
        chunks.push(chunk);
        state.set(Key::Arena(task), Some(Row::Arena { chunks, scopes: Vec::new() }));
        Ok(())
    }

    /// Marks the steps of the refill that `cpu` has just finished, in which it took `rounds` objects.
    /// They come after it found the depot empty, and it had interrupts masked from then on.
    fn mark_refill(&mut self, cpu: u64, mut rounds: u64, refill: &Refill) {
        for step in self.dump.steps.iter_mut().rev().filter(|step| step.cpu == cpu) {
            match step.event {
                Event::DepotEmpty { .. } => break,
                Event::SlabTake { objects, .. } if rounds > 0 => {
                    rounds = rounds.saturating_sub(objects)
                }
                Event::NewMagazine { .. } => {}
                _ => continue,
            }
            step.refill = Some(refill.clone());
        }
    }

    /// Adds a step, or keeps a detail for the step that it belongs to.
    fn add(&mut self, mut step: Step) {
        let members = self.members.entry(step.cpu).or_default();
        match step.event {
            Event::Member { object, .. } => return members.push(object),
            Event::Layout { first_object, stride, .. } => {
                return self.layouts.extend([(first_object, stride)]);
            }
            Event::Refill { is_remote, capacity, rounds, .. } => {
                let place = if is_remote == 1 { Place::Remote } else { Place::Loaded }(step.cpu);
                let refill = Refill { cache: step.cache, place, capacity };
                return self.mark_refill(step.cpu, rounds, &refill);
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
        "offline" => (
            Key::Offline(fields.number()?, fields.text()?),
            Row::Offline { frames: fields.number()? },
        ),
        "page" => {
            let (frame, page) = (fields.number()?, (fields.number()?, fields.number()?));
            state.edit_mappers(frame, |pages| pages.push(page));
            return Ok(());
        }
        "slab" => (
            Key::Slab(fields.number()?),
            Row::Slab { objects: fields.number()?, taken: fields.number()?, cache: fields.text()? },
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
        assert_eq!(reader.read("dump\tbegin\t3\t4").unwrap(), None);
        assert_eq!(reader.read("dump end 0").unwrap(), Some("dump end 0"));
        assert_eq!(reader.read("half a line dump\tsnapshot").unwrap(), Some("half a line "));
        assert!(reader.finish().before.is_none(), "the snapshot was not finished");
    }

    #[test]
    fn bad_records_are_named() {
        for (line, cause) in [
            ("dump\tbegin\t2\t4", "the dump has version 2, and only 3 can be read"),
            ("dump\tslots\t1\t2 x\t0\t8\t0", "`x` is not a number"),
            ("dump\tram\t1", "a field is missing"),
            ("dump\tram\t1\tmany", "`many` is not a number"),
            ("dump\tram\t18446744073709551615\t1", "too many frames"),
            ("dump\tevent\t0\t1\tpage.take", "a field is missing"),
            ("dump\tmagazine\tdemo\tlost\t0\t5\t", "`lost` is not a place"),
            ("dump\tnothing\t0", "no such record"),
        ] {
            let mut reader = Reader::default();
            reader.read("dump\tsnapshot").unwrap();
            let error = format!("{:#}", reader.read(line).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
