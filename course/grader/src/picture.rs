//! Drawing memory, and the steps of a race, as rows of characters.

use std::fmt::{self, Display};
use std::ops::Range;

/// The characters in a row.
pub const WIDTH: usize = 64;
/// Beyond this many rows, only those that are pointed at are drawn.
const MAX_ROWS: usize = 12;

#[derive(Default)]
pub struct Picture {
    text: String,
    rows: usize,
}

impl Picture {
    /// Draws `addresses` with a character for each `cell` bytes, and `^` under `suspect`.
    pub fn row(
        &mut self,
        label: &str,
        addresses: Range<usize>,
        cell: usize,
        suspect: &Range<usize>,
        paint: impl Fn(Range<usize>) -> char,
    ) {
        let cells = addresses.step_by(cell).map(|at| at..at + cell);
        let is_suspect = |cell: &Range<usize>| {
            !suspect.is_empty() && cell.start < suspect.end && suspect.start < cell.end
        };
        let marks =
            String::from_iter(cells.clone().map(|c| if is_suspect(&c) { '^' } else { ' ' }));
        self.rows += 1;
        if self.rows <= MAX_ROWS
            || marks.contains('^') && self.text.matches('\n').count() < 3 * MAX_ROWS
        {
            self.text += &format!("{label:>12} |{}|\n", String::from_iter(cells.map(paint)));
            if marks.contains('^') {
                self.text += &format!("{:12}  {marks}\n", "");
            }
        } else if self.rows == MAX_ROWS + 1 {
            self.text += &format!("{:>12}\n", "...");
        }
    }

    /// The rows, and under them the `key` to their characters.
    pub fn finish(self, key: &str) -> String {
        if self.rows == 0 { String::new() } else { format!("{}\n{key}\n", self.text) }
    }
}

/// A table in which time runs downwards, and each party to a race has a column.
pub struct Columns {
    headings: Vec<String>,
    rows: Vec<(usize, String)>,
}

impl Columns {
    pub fn new(headings: impl IntoIterator<Item = String>) -> Self {
        Self { headings: headings.into_iter().collect(), rows: Vec::new() }
    }

    pub fn row(&mut self, column: usize, text: String) {
        self.rows.push((column, text));
    }
}

impl Display for Columns {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| {
            let texts = self.rows.iter().filter(|row| row.0 == column).map(|row| &row.1);
            texts.chain([&self.headings[column]]).map(|text| text.chars().count()).max()
        };
        let widths = Vec::from_iter((0..self.headings.len()).filter_map(width));
        let mut line = |cell: &dyn Fn(usize) -> String| {
            let cells = widths.iter().enumerate().map(|(at, width)| format!("{:width$}", cell(at)));
            writeln!(f, "    {}", Vec::from_iter(cells).join(" | ").trim_end())
        };
        line(&|at| self.headings[at].clone())?;
        line(&|at| "-".repeat(widths[at]))?;
        self.rows.iter().try_for_each(|(column, text)| {
            line(&|at| if at == *column { text.clone() } else { String::new() })
        })
    }
}
