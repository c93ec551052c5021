//! Tables, sizes and the last step of every command.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;

/// The version of every JSON object that the lab prints. Adding a key does not change it.
pub const JSON_VERSION: u32 = 1;

/// A command's result, in both its forms.
#[derive(Debug)]
pub struct Report {
    /// For people.
    pub text: String,
    /// For programs.
    pub json: serde_json::Value,
}

/// Columns of text. A heading that starts with `<` has its column aligned left, the others right.
pub struct Table {
    left_aligned: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Table {
    /// A table with no rows yet.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            left_aligned: headings.iter().map(|heading| heading.starts_with('<')).collect(),
            rows: vec![
                headings.iter().map(|heading| heading.trim_start_matches('<').to_owned()).collect(),
            ],
        }
    }

    /// Adds a row.
    pub fn row(&mut self, cells: &[&dyn Display]) {
        self.rows.push(cells.iter().map(ToString::to_string).collect());
    }
}

/// A table is set off by an empty line above it. One with no rows prints nothing.
impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.len() == 1 {
            return Ok(());
        }
        let width = |column| {
            self.rows
                .iter()
                .filter_map(|row| row.get(column))
                .map(|cell: &String| cell.chars().count())
                .max()
        };
        let widths: Vec<usize> = (0..self.left_aligned.len()).filter_map(width).collect();
        writeln!(f)?;
        self.rows.iter().try_for_each(|row| {
            let cells = row.iter().zip(&widths).zip(&self.left_aligned);
            let pad = |((cell, &width), &left)| {
                if left { format!("{cell:width$}") } else { format!("{cell:>width$}") }
            };
            writeln!(f, "{}", cells.map(pad).collect::<Vec<_>>().join("  ").trim_end())
        })
    }
}

/// A size in the unit that suits it.
pub fn size(bytes: u64) -> String {
    let step = bytes.checked_ilog(1024).unwrap_or(0);
    match ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][step as usize] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / 1024_f64.powi(step as i32)),
    }
}

/// `part` as a percentage of `whole`.
pub fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".into() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

/// Prints a line on stderr. Unlike `eprintln!`, it does not panic if that is a closed pipe.
pub fn progress(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Prints a command's result or its error. A reader that has seen enough, as `head` does, is no
/// error.
pub fn finish(result: Result<String>) -> ExitCode {
    let print = |text: String| match writeln!(io::stdout(), "{}", text.trim_matches('\n')) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    };
    match result.and_then(print) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            progress(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let mut table = Table::new(&["<name", "n"]);
        assert_eq!(table.to_string(), "");
        table.row(&[&"é", &100]);
        assert_eq!(table.to_string(), "\nname    n\né     100\n");
    }

    #[test]
    fn sizes_take_the_largest_unit_that_fits() {
        assert_eq!([0, 1023, 1536, u64::MAX].map(size), ["0 B", "1023 B", "1.5 KiB", "16.0 EiB"]);
    }
}
