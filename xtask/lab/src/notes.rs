//! What a reader assumed about a file, and which of its lines it left out.

use std::fmt::{self, Display};

use serde_json::{Value, json};

use crate::output::Report;

/// A reader's account of its choices. Every line that looks like data is either used or counted
/// here.
#[derive(Debug, Default)]
pub struct Notes {
    assumed: Vec<String>,
    skipped: Vec<Skipped>,
}

#[derive(Debug)]
struct Skipped {
    reason: &'static str,
    count: u64,
    first_line: u64,
}

impl Notes {
    /// Records a choice that the file left open, once.
    pub(crate) fn assume(&mut self, what: impl Into<String>) {
        let what = what.into();
        if !self.assumed.contains(&what) {
            self.assumed.push(what);
        }
    }

    /// Records that `line` was not used.
    pub(crate) fn skip(&mut self, reason: &'static str, line: u64) {
        match self.skipped.iter_mut().find(|skipped| skipped.reason == reason) {
            Some(skipped) => {
                skipped.count += 1;
                skipped.first_line = skipped.first_line.min(line);
            }
            None => self.skipped.push(Skipped { reason, count: 1, first_line: line }),
        }
    }

    /// Puts the notes above a report's text, and into its JSON.
    pub(crate) fn attach(&self, Report { text, mut json }: Report) -> Report {
        let skipped = |&Skipped { reason, count, first_line }| json!({ "reason": reason, "count": count, "first_line": first_line });
        json["assumed"] = json!(self.assumed);
        json["skipped"] = self.skipped.iter().map(skipped).collect::<Value>();
        let notes = self.to_string();
        let text = if notes.is_empty() { text } else { format!("{}\n\n{text}", notes.trim()) };
        Report { text, json }
    }

    #[cfg(test)]
    pub(crate) fn skipped_lines(&self) -> usize {
        self.skipped.iter().map(|skipped| skipped.count as usize).sum()
    }
}

/// Each note starts a new line, so that they can follow an error message.
impl Display for Notes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.assumed.iter().try_for_each(|what| write!(f, "\nAssumed: {what}."))?;
        self.skipped.iter().try_for_each(|Skipped { reason, count, first_line }| match count {
            1 => write!(f, "\nSkipped line {first_line}: {reason}."),
            _ => write!(f, "\nSkipped {count} lines, from line {first_line}: {reason}."),
        })
    }
}
