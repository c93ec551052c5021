//! The allocators' state as tables of rows, with a journal of changes.
//!
//! The commonest values have no row: a free block of the top order, a movable pageblock, an empty
//! arena. So a state's size follows the memory in use, not the memory present.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde_json::{Value, json};

pub const FREE: &str = "free";
pub const FRAME_BYTES: u64 = 4096;
pub const PAGEBLOCK_FRAMES: u64 = 512;
const TOP_ORDER_FRAMES: u64 = 1024;
const MOVABLE: &str = "Movable";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    /// By first frame, as are the next two.
    Extent(u64),
    Pageblock(u64),
    Slab(u64),
    Cache(String),
    Task(u64),
    /// By a slab's first frame.
    Slots(u64),
    /// By the cache's name and the magazine's place.
    Magazine(String, Place),
    /// An object that is not in use, in a magazine or free in its slab, by address.
    Pending(u64),
    /// By node and zone.
    Offline(u64, String),
    /// By frame.
    Mapped(u64),
    /// By task.
    Arena(u64),
}

/// Where a magazine is: with a CPU, or in a node's depot at some height in its stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Loaded(u64),
    Previous(u64),
    Remote(u64),
    Depot { node: u64, height: u64 },
}

/// Why an object that nobody uses is in no magazine and on no free list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pending {
    /// It has been freed, and waits for a grace period.
    Deferred,
    /// Its grace period is over, and it is about to be freed.
    Released,
    /// It is kept off the free list while its slab is being emptied.
    Isolated,
    /// It has left a magazine, and is about to go back to its slab.
    Returning,
}

/// Where an arena's pointer was when a scope opened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScopeStart {
    /// The current chunk's address and the pointer's offset in it, if the arena had a chunk.
    pub pointer: Option<(u64, u64)>,
    pub used_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Magazine {
    pub capacity: u64,
    /// The objects' addresses, of which the last leaves first.
    pub rounds: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    pub address: u64,
    pub bytes: u64,
    /// As offsets.
    pub used: Range<u64>,
}

impl Chunk {
    pub fn is_spare(&self) -> bool {
        self.used.end == 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Row {
    Extent { frames: u64, usage: String },
    Pageblock { mobility: String },
    Slab { cache: String, objects: u64, taken: u64 },
    Cache { bytes: u64, rounds: u64, pool: String },
    Task { name: String, used_bytes: u64, peak_bytes: u64, chunk_bytes: u64 },
    Slots { first: u64, stride: u64, list: Vec<u64>, unused: u64 },
    Magazine(Magazine),
    Pending(Pending),
    Offline { frames: u64 },
    // Each page that maps the frame, as its space and address.
    Mapped(Vec<(u64, u64)>),
    // The current chunk is first, and so is the outermost scope.
    Arena { chunks: Vec<Chunk>, scopes: Vec<ScopeStart> },
}

impl Row {
    /// Whether this is what the absence of a row means.
    fn is_default(&self) -> bool {
        match self {
            Self::Extent { frames, usage } => *frames == TOP_ORDER_FRAMES && usage == FREE,
            Self::Pageblock { mobility } => mobility == MOVABLE,
            Self::Arena { chunks, scopes } => chunks.is_empty() && scopes.is_empty(),
            Self::Mapped(pages) => pages.is_empty(),
            _ => false,
        }
    }

    fn to_json(&self) -> Value {
        match self {
            Self::Extent { frames, usage } => json!({ "frames": frames, "usage": usage }),
            Self::Pageblock { mobility } => json!(mobility),
            Self::Slab { cache, objects, taken } => {
                json!({ "cache": cache, "objects": objects, "taken": taken })
            }
            Self::Cache { bytes, rounds, pool } => {
                json!({ "bytes": bytes, "rounds": rounds, "pool": pool })
            }
            Self::Task { name, used_bytes, peak_bytes, chunk_bytes } => json!({
                "name": name, "used": used_bytes, "peak": peak_bytes, "chunks": chunk_bytes,
            }),
            Self::Slots { first, stride, list, unused } => {
                json!({ "first": first, "stride": stride, "list": list, "unused": unused })
            }
            Self::Pending(why) => json!(format!("{why:?}").to_lowercase()),
            Self::Offline { frames } => json!(frames),
            Self::Mapped(pages) => json!(pages),
            Self::Magazine(Magazine { capacity, rounds }) => {
                json!({ "capacity": capacity, "rounds": rounds })
            }
            Self::Arena { chunks, scopes } => {
                let chunks = chunks.iter().map(|Chunk { address, bytes, used }| {
                    json!({ "address": address, "bytes": bytes, "from": used.start, "to": used.end })
                });
                let scopes = scopes.iter().map(|ScopeStart { pointer, used_bytes }| {
                    let (chunk, offset) = pointer.unzip();
                    json!({ "chunk": chunk, "offset": offset, "used": used_bytes })
                });
                json!({ "chunks": Vec::from_iter(chunks), "scopes": Vec::from_iter(scopes) })
            }
        }
    }
}

impl Key {
    /// The table's name and the key within it, as the page knows them.
    fn to_json(&self) -> (&'static str, Value) {
        match self {
            Self::Extent(frame) => ("extents", json!(frame)),
            Self::Pageblock(frame) => ("pageblocks", json!(frame)),
            Self::Slab(frame) => ("slabs", json!(frame)),
            Self::Cache(name) => ("caches", json!(name)),
            Self::Task(id) => ("tasks", json!(id.to_string())),
            Self::Slots(frame) => ("slots", json!(frame)),
            Self::Pending(address) => ("pending", json!(address)),
            Self::Offline(node, zone) => ("offline", json!(format!("{node} {zone}"))),
            Self::Mapped(frame) => ("mapped", json!(frame)),
            Self::Magazine(name, place) => {
                let (word, number, node) = match *place {
                    Place::Loaded(cpu) => ("loaded", cpu, 0),
                    Place::Previous(cpu) => ("previous", cpu, 0),
                    Place::Remote(cpu) => ("remote", cpu, 0),
                    Place::Depot { node, height } => ("depot", height, node),
                };
                ("magazines", json!(format!("{word} {number} {node} {name}")))
            }
            Self::Arena(id) => ("arenas", json!(id.to_string())),
        }
    }
}

#[derive(Clone, Default)]
pub struct State {
    rows: BTreeMap<Key, Row>,
    /// What each key held when the changes were last taken.
    journal: BTreeMap<Key, Option<Row>>,
}

impl State {
    pub fn get(&self, key: &Key) -> Option<&Row> {
        self.rows.get(key)
    }

    /// Gives each of `objects` a reason to be pending, or takes it away.
    pub fn set_pending(&mut self, objects: &[u64], why: Option<Pending>) {
        objects.iter().for_each(|&object| self.set(Key::Pending(object), why.map(Row::Pending)));
    }

    pub fn rows(&self) -> impl Iterator<Item = (&Key, &Row)> {
        self.rows.iter()
    }

    /// How many magazines with objects are in the depot that `cache` has on `node`.
    pub fn depot_height(&self, cache: &str, node: u64) -> u64 {
        let key = |height| Key::Magazine(cache.to_owned(), Place::Depot { node, height });
        self.rows.range(key(0)..=key(u64::MAX)).count() as u64
    }

    /// Puts `magazine` on top of those in a depot. The state leaves out a depot's empty ones.
    pub fn push_to_depot(&mut self, cache: &str, node: u64, magazine: Option<Magazine>) {
        let place = Place::Depot { node, height: self.depot_height(cache, node) };
        let magazine = magazine.filter(|it| !it.rounds.is_empty());
        self.set(Key::Magazine(cache.to_owned(), place), magazine.map(Row::Magazine));
    }

    /// Changes the list of the pages that map `frame`.
    pub fn edit_mappers(&mut self, frame: u64, edit: impl FnOnce(&mut Vec<(u64, u64)>)) {
        let mut pages = match self.get(&Key::Mapped(frame)) {
            Some(Row::Mapped(pages)) => pages.clone(),
            _ => Vec::new(),
        };
        edit(&mut pages);
        pages.sort_unstable();
        self.set(Key::Mapped(frame), Some(Row::Mapped(pages)));
    }

    pub fn set(&mut self, key: Key, row: Option<Row>) {
        let old = match row.filter(|row| !row.is_default()) {
            Some(row) => self.rows.insert(key.clone(), row),
            None => self.rows.remove(&key),
        };
        self.journal.entry(key).or_insert(old);
    }

    /// Makes `span` one extent. Those that it overlaps keep what lies outside it.
    pub fn set_extent(&mut self, span: Range<u64>, usage: &str) {
        let overlapped: Vec<_> = (self.rows.range(..Key::Extent(span.end)).rev())
            .map_while(|entry| match entry {
                (&Key::Extent(first), Row::Extent { frames, usage }) => {
                    (first + frames > span.start).then(|| (first..first + frames, usage.clone()))
                }
                _ => None,
            })
            .collect();
        for (old, usage) in overlapped {
            self.set(Key::Extent(old.start), None);
            self.insert_extent(old.start..span.start, &usage);
            self.insert_extent(span.end..old.end, &usage);
        }
        self.insert_extent(span, usage);
    }

    fn insert_extent(&mut self, span: Range<u64>, usage: &str) {
        if !span.is_empty() {
            let row = Row::Extent { frames: span.end - span.start, usage: usage.to_owned() };
            self.set(Key::Extent(span.start), Some(row));
        }
    }

    pub fn mobility(&self, frame: u64) -> &str {
        match self.get(&Key::Pageblock(frame - frame % PAGEBLOCK_FRAMES)) {
            Some(Row::Pageblock { mobility }) => mobility,
            _ => MOVABLE,
        }
    }

    /// Gives `mobility` to every pageblock that `span` touches.
    pub fn set_mobility(&mut self, span: Range<u64>, mobility: &str) {
        for block in span.start / PAGEBLOCK_FRAMES..span.end.div_ceil(PAGEBLOCK_FRAMES) {
            let row = Row::Pageblock { mobility: mobility.to_owned() };
            self.set(Key::Pageblock(block * PAGEBLOCK_FRAMES), Some(row));
        }
    }

    /// The keys whose rows are not as in `other`.
    pub fn differences(&self, other: &Self) -> BTreeSet<Key> {
        let keys = self.rows.keys().chain(other.rows.keys());
        keys.filter(|key| self.get(key) != other.get(key)).cloned().collect()
    }

    pub fn copy_from(&mut self, other: &Self) {
        for key in self.differences(other) {
            self.set(key.clone(), other.get(&key).cloned());
        }
    }

    /// The changes since the last call, each as `[table, key, old row, new row]`.
    pub fn take_changes(&mut self) -> Vec<Value> {
        let journal = std::mem::take(&mut self.journal);
        let changed = journal.iter().filter(|(key, old)| old.as_ref() != self.get(key));
        changed
            .map(|(key, old)| {
                let (table, name) = key.to_json();
                json!([
                    table,
                    name,
                    old.as_ref().map(Row::to_json),
                    self.get(key).map(Row::to_json)
                ])
            })
            .collect()
    }
}
