//! Reading a copy of `/proc/slabinfo`, version 2.0 or 2.1, or the output of `slabtop`.
//!
//! People sort these, filter them, and take them again and again into one file, so headings say
//! little. Every row is read by itself, and the caches' names show where a sample repeats.

mod row;
#[cfg(test)]
mod tests;

use std::collections::{HashSet, VecDeque};

use anyhow::{Result, ensure};
use quarry_mm::PAGE_BYTES;

use crate::input::Line;
use crate::notes::Notes;
use crate::output::size;

/// Linux's largest systems have a few thousand caches.
const MAX_CACHES: usize = 20_000;

/// Rows older than this many cannot belong to the last sample.
const REMEMBERED_ROWS: usize = 3 * MAX_CACHES;

const HEADINGS: [&str; 3] = ["slabinfo - version", "<active_objs>", "OBJ/SLAB"];

const EARLIER: &str = "earlier samples; the last one stands";

/// One of Linux's caches.
#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    /// What Linux calls it.
    pub name: String,
    /// The objects its slabs have room for: `num_objs`.
    pub objects: u64,
    /// The size of each, with Linux's padding.
    pub object_bytes: u64,
    /// The pages its slabs take, counted in Quarry's 4 KiB.
    pub pages: u64,
}

/// The last sample in a file.
#[derive(Debug)]
pub struct Dump {
    /// In the file's order.
    pub rows: Vec<Row>,
    /// What was assumed, and what became of the other lines.
    pub notes: Notes,
}

/// Collects the rows among the lines that it is given.
#[derive(Default)]
pub struct Reader {
    rows: VecDeque<row::Printed>,
    /// The headings that came before any row. Sorting leaves the others anywhere.
    leading: HashSet<&'static str>,
    /// The last of those, which begins a sample.
    last_heading_line: u64,
    notes: Notes,
    is_certain: bool,
}

impl Reader {
    /// Whether the lines so far are a dump.
    pub fn has_a_dump(&self) -> bool {
        self.is_certain || !self.rows.is_empty()
    }

    /// Reads one more line.
    pub fn push(&mut self, line: &Line) -> Result<()> {
        let text = &line.text;
        if regex!(r"slabinfo - version: *[013-9]").is_match(text) {
            return Err(line.error("only version 2 of this format can be read"));
        }
        if let Some(heading) = HEADINGS.into_iter().find(|&heading| text.contains(heading)) {
            self.is_certain = true;
            self.leading.extend(self.rows.is_empty().then_some(heading));
            if self.leading.contains(heading) {
                self.last_heading_line = line.number;
            }
        } else if let Some(row) = row::parse(line)? {
            self.rows.push_back(row::Printed { heading_line: self.last_heading_line, ..row });
            if self.rows.len() > REMEMBERED_ROWS {
                self.rows.pop_front().inspect(|old| self.notes.skip(EARLIER, old.line));
            }
        } else if regex!(r"\b(tunables|slabdata)\b.*\d").is_match(text) {
            self.notes.skip("the ends of wrapped rows", line.number);
        } else if regex!(r"\d +\d|\w+=\w+ \w+=").is_match(text) {
            self.notes.skip("numbers that are not a cache's whole row", line.number);
        }
        Ok(())
    }

    /// The last sample.
    pub fn finish(self) -> Result<Dump> {
        let (all, mut notes) = (Vec::from(self.rows), self.notes);
        let sample = last_sample(&all, &mut notes);
        ensure!(!sample.is_empty(), "the slabinfo dump lists no caches{notes}");
        ensure!(sample.len() <= MAX_CACHES, "the dump has more than {MAX_CACHES} caches");

        let page_bytes = sample.iter().map(|row| row.least_page_bytes).fold(0, u64::max);
        if page_bytes > PAGE_BYTES as u64 {
            notes.assume(format!(
                "Linux's pages are {}, the least that holds these slabs; \
                 both sides are counted in pages of 4 KiB",
                size(page_bytes)
            ));
        }
        sample.iter().filter_map(|row| row.assumed).for_each(|what| notes.assume(what));
        Ok(Dump { rows: sample.iter().map(|row| row.in_pages_of(page_bytes)).collect(), notes })
    }
}

/// Works back from the end, a run of adjacent rows at a time.
fn last_sample<'a>(all: &'a [row::Printed], notes: &mut Notes) -> Vec<&'a row::Printed> {
    let (mut sample, mut seen) = (Vec::<&row::Printed>::new(), HashSet::new());
    let mut rest = all;
    while let Some(last) = rest.last() {
        // With nothing between two samples, the row that ends one also ends the other.
        let is_cut = |pair: &[row::Printed]| {
            pair[0].line + 1 != pair[1].line || pair[0].cache() == last.cache()
        };
        let run;
        (rest, run) = rest.split_at(rest.windows(2).rposition(is_cut).map_or(0, |at| at + 1));

        let caches: HashSet<_> = run.iter().map(row::Printed::cache).collect();
        let repeats = caches.iter().filter(|&cache| seen.contains(cache)).count();
        // A short list under a heading of its own is an excerpt, which only brings rows up to date.
        let has_ended = sample.first().is_some_and(|row| row.heading_line > last.line);
        let is_earlier = repeats * 2 > caches.len() || has_ended && sample.len() * 2 > run.len();
        // Linux lets caches share a name, but few do.
        let has_namesakes = (run.len() - caches.len()) * 4 <= caches.len();
        let mut in_run = HashSet::new();
        for row in run.iter().rev() {
            let is_again = !in_run.insert(row.cache());
            if is_earlier || seen.contains(&row.cache()) || is_again && !has_namesakes {
                notes.skip(EARLIER, row.line);
                continue;
            }
            if is_again {
                notes.assume("the few rows that share a name and a size are different caches");
            }
            sample.push(row);
        }
        if repeats > 0 && !is_earlier {
            notes.assume("the last rows are an excerpt, and the other caches have not changed");
        }
        seen.extend(caches);
    }
    sample.reverse();
    sample
}
