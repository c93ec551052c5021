//! Typical mistakes, each planted in a solution by replacing some text.

pub struct Mistake {
    pub what: &'static str,
    pub edits: &'static [(&'static str, &'static str)],
    /// The step that must be the first to fail, and the failure's name. Where the mistake is to
    /// leave out a step's work, this also shows that no earlier step needs that work.
    pub step: usize,
    pub failure: &'static str,
}

const fn mistake(
    what: &'static str,
    (step, failure): (usize, &'static str),
    edits: &'static [(&'static str, &'static str)],
) -> Mistake {
    Mistake { what, edits, step, failure }
}

pub const ARENA: &[Mistake] = &[
    mistake(
        "returns the block's end",
        (1, "out of bounds"),
        &[("start.add(offset)", "start.add(end)")],
    ),
    mistake("never runs out", (2, "out of bounds"), &[("end > self.capacity", "false")]),
    mistake(
        "refuses an exact fit",
        (2, "refused"),
        &[("end > self.capacity", "end >= self.capacity")],
    ),
    mistake(
        "counts a refused block",
        (2, "refused"),
        &[("if end > self.cap", "self.used = end; if end > self.cap")],
    ),
    mistake(
        "aligns the offset",
        (3, "misaligned"),
        &[("let base = self.start.addr().get()", "let base = 0")],
    ),
    mistake("rewinds to the start", (4, "overlap"), &[("self.used = mark.0", "self.used = 0")]),
    mistake(
        "always moves to grow",
        (5, "refused"),
        &[("offset + old.size() == self.used", "false")],
    ),
    mistake(
        "moves without copying",
        (5, "contents lost"),
        &[("(block, old.size())", "(block, 0)")],
    ),
    mistake("overflows", (5, "panic"), &[("offset.checked_add(bytes)?", "offset + bytes")]),
    mistake("leaves an element unset", (6, "not filled"), &[("in 0..len", "in 1..len")]),
    mistake("sets one element too many", (6, "out of bounds"), &[("in 0..len", "in 0..=len")]),
];

pub const FRAMES: &[Mistake] = &[
    mistake(
        "rounds the start down",
        (2, "unsafe frame"),
        &[("self.start.div_ceil(PAGE)", "self.start / PAGE")],
    ),
    mistake(
        "does not join",
        (3, "lost frame"),
        &[(
            "old.start <= new.end && new.start <= old.end",
            "old.start < new.end && new.start < old.end",
        )],
    ),
    mistake(
        "joins only one span",
        (3, "frame twice"),
        &[(
            "while let Some(old) = self.remove(|old| old.start <= new",
            "if let Some(old) = self.remove(|old| old.start <= new",
        )],
    ),
    mistake(
        "drops the piece after a hole",
        (4, "lost frame"),
        &[("start: hole.end, end: old.end", "start: 0, end: 0")],
    ),
    mistake(
        "finds its own pieces again",
        (1, "hang"),
        &[("old.start < hole.end", "old.start <= hole.end")],
    ),
    mistake("uses frame 0", (5, "unsafe frame"), &[("map.cut(Span { start: 0, end: PAGE });", "")]),
    mistake(
        "believes empty regions",
        (5, "lost frame"),
        &[("region.start < region.end", "region.start < u64::MAX")],
    ),
    mistake(
        "overflows at the top",
        (5, "panic"),
        &[("self.start.div_ceil(PAGE)", "(self.start + PAGE - 1) / PAGE")],
    ),
    mistake(
        "passes over an exact fit",
        (6, "refused"),
        &[("run.count >= count", "run.count > count")],
    ),
    mistake("splits a span to take", (6, "panic"), &[("start - (PAGE - 1)", "start")]),
];

pub const BUDDY: &[Mistake] = &[
    mistake(
        "does not split",
        (2, "refused"),
        &[("(order.0..=Order::MAX.0).find", "(order.0..=order.0).find")],
    ),
    mistake(
        "lists the half that it returns",
        (2, "overlap"),
        &[("Frame(block.0 + size.frames())", "block")],
    ),
    mistake(
        "splits the largest block",
        (2, "fragmented"),
        &[("MAX.0).find_map", "MAX.0).rev().find_map")],
    ),
    mistake("does not merge", (3, "refused"), &[("while order < Order::MAX", "while false")]),
    mistake("adds to find the buddy", (3, "refused"), &[("block.0 ^ order", "block.0 + order")]),
    mistake(
        "merges with a split buddy",
        (3, "overlap"),
        &[("self.free_order(buddy) != Some(order)", "self.free_order(buddy).is_none()")],
    ),
    mistake(
        "leaves a stale back link",
        (1, "overlap"),
        &[("self.table[next.0].previous = previous;", "")],
    ),
    mistake(
        "looks past the table",
        (4, "panic"),
        &[("self.table.get(frame.0)?", "self.table[frame.0]")],
    ),
    mistake(
        "merges past the top",
        (4, "panic"),
        &[("while order < Order::MAX", "while order <= Order::MAX")],
    ),
    mistake("adds unaligned blocks", (5, "misaligned"), &[("aligned.min(fitting)", "fitting")]),
];

pub const SLAB: &[Mistake] = &[
    mistake("puts an object on the header", (1, "segfault"), &[("self.first + index", "index")]),
    mistake(
        "forgets the header's room",
        (2, "out of bounds"),
        &[("(self.order.bytes() - self.first) /", "self.order.bytes() /")],
    ),
    mistake("keeps a full slab listed", (2, "panic"), &[("self.with_room = slab.next;", "")]),
    mistake(
        "cuts the free list",
        (3, "forgotten object"),
        &[("FreeSlot { next: slab.free }", "FreeSlot { next: None }")],
    ),
    mistake(
        "loses a full slab",
        (4, "forgotten object"),
        &[("if slab.free.is_none() {\n            slab.next", "if false {\n            slab.next")],
    ),
    mistake(
        "does not align the first slot",
        (5, "misaligned"),
        &[("size_of::<Slab>().next_multiple_of(align)", "size_of::<Slab>()")],
    ),
    mistake("has no room for the link", (5, "misaligned"), &[(".max(align_of::<FreeSlot>())", "")]),
    mistake(
        "always takes one frame",
        (6, "wasteful"),
        &[("order.unwrap_or(LARGEST_SLAB)", "Order(0)")],
    ),
    mistake("does not count a free", (7, "slab kept"), &[("slab.in_use -= 1;", "")]),
    mistake(
        "reads a slab that it gave back",
        (7, "segfault"),
        &[("cast()), self.order) };", "cast()), self.order) }; rest = slab.next;")],
    ),
];

pub const MAGAZINE: &[Mistake] = &[
    mistake(
        "locks on a hit",
        (1, "miss"),
        &[("let round =", "drop(self.depot.lock()); let round =")],
    ),
    mistake("does not drain `previous`", (2, "leak"), &[("unload(&mut cpu.previous, slabs);", "")]),
    mistake(
        "never leaves one at the depot",
        (3, "depot unused"),
        &[("if depot.is_full()", "if true")],
    ),
    mistake(
        "never takes one from the depot",
        (3, "stranded"),
        &[("self.depot.lock().pop()?", "None?")],
    ),
    mistake(
        "has tiny magazines",
        (3, "too many misses"),
        &[
            ("ROUNDS: usize = 16", "ROUNDS: usize = 4"),
            ("MAGAZINES: usize = 8", "MAGAZINES: usize = 32"),
        ],
    ),
    mistake(
        "has only one magazine",
        (4, "miss"),
        &[
            ("if cpu.previous.is_full() {", "mem::swap(&mut cpu.loaded, &mut cpu.previous); {"),
            (
                "slabs) };\n                }\n                mem::swap(&mut cpu.loaded, &mut cpu.previous);",
                "slabs) }; }",
            ),
        ],
    ),
    mistake("overfills the depot", (5, "panic"), &[("if depot.is_full()", "if false")]),
    mistake(
        "looks, and takes later",
        (6, "panic"),
        &[(
            "let round =",
            "if !self.cpus.with(|cpu| cpu.loaded.is_empty()) { return Some(self.cpus.with(|cpu| cpu.loaded.pop()).unwrap().0); } let round =",
        )],
    ),
    mistake(
        "takes its own lock twice",
        (1, "deadlock"),
        &[("depot.push(magazine)", "self.depot.lock().push(magazine)")],
    ),
    mistake(
        "looks for room, and pushes later",
        (6, "panic"),
        &[(
            "Objects) {\n        self.cpus.with(|cpu| {\n            if",
            "Objects) { if !self.cpus.with(|cpu| cpu.loaded.is_full()) { return self.cpus.with(|cpu| cpu.loaded.push(Round(object))); } self.cpus.with(|cpu| { if",
        )],
    ),
    mistake(
        "lets go of the depot before it pushes",
        (6, "panic"),
        &[("depot.push(magazine)", "drop(depot); self.depot.lock().push(magazine)")],
    ),
    mistake(
        "drops guards out of order",
        (2, "deadlock"),
        &[(
            "let mut depot = self.depot.lock();\n        while",
            "let other = Lock::new(()); let first = other.lock(); let mut depot = self.depot.lock(); drop(first); while",
        )],
    ),
];

pub const KMALLOC: &[Mistake] = &[
    mistake(
        "adds only one run",
        (1, "memory unused"),
        &[("map.runs().for_each", "map.runs().filter(|run| run.first.0 < 20).for_each")],
    ),
    mistake(
        "frees one frame of a block",
        (2, "memory unused"),
        &[("containing(block), order)", "containing(block), Order(0))")],
    ),
    mistake(
        "has no size classes",
        (3, "memory unused"),
        &[(".max(SMALLEST_BYTES)", ".max(PAGE_BYTES)")],
    ),
    mistake("ignores alignment", (4, "misaligned"), &[(".max(layout.align())", "")]),
    mistake(
        "goes round the magazines",
        (5, "miss"),
        &[(
            "class.magazines.free(block, &Slabs(&class.slabs, &self.pages))",
            "Slabs(&class.slabs, &self.pages).free(block)",
        )],
    ),
    mistake("always moves", (6, "needless copy"), &[("rounded(new) == rounded(old)", "false")]),
    mistake(
        "copies the larger size",
        (6, "segfault"),
        &[("old.size().min(new_bytes)", "old.size()")],
    ),
    mistake(
        "shrinks but does not drain",
        (7, "memory unused"),
        &[("class.magazines.drain(&Slabs(&class.slabs, &self.pages));", "")],
    ),
    mistake(
        "calls itself to retry",
        (1, "stack overflow"),
        &[(
            "self.reclaim();\n            self.try_alloc(rounded(layout))",
            "NonNull::new(unsafe { self.alloc(layout) })",
        )],
    ),
    mistake(
        "frees without the alignment",
        (4, "leak"),
        &[(
            "expect(\"a block\"), rounded(layout))",
            "unwrap(), layout.size().max(16).next_power_of_two())",
        )],
    ),
    mistake(
        "frees before it copies",
        (8, "data race"),
        &[
            ("self.dealloc(block, old);", ""),
            ("moved.copy_from", "self.dealloc(block, old); moved.copy_from"),
        ],
    ),
    mistake("keeps the old block", (6, "leak"), &[("self.dealloc(block, old);", "")]),
    mistake(
        "shrinks before it drains",
        (7, "memory unused"),
        &[
            ("class.slabs.lock().shrink(&self.pages);", ""),
            (
                "class.magazines.drain(",
                "class.slabs.lock().shrink(&self.pages); class.magazines.drain(",
            ),
        ],
    ),
];
