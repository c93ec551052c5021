//! Quarry's allocators on other people's machines and workloads.
//!
//! [`input`] turns a file into lines, and [`bootlog`], [`trace`] and [`slabinfo`] make sense of
//! them, keeping [`notes`] of what they assume and skip. [`memmap`] and [`replay`] give the result
//! to the real allocators, on a simulated machine.

/// A regular expression that ignores case and is compiled once. Matching takes linear time.
macro_rules! regex {
    ($($part:expr),+ $(,)?) => {{
        static REGEX: std::sync::LazyLock<regex::Regex> = std::sync::LazyLock::new(|| {
            regex::Regex::new(&["(?i)", $($part),+].concat()).expect("the pattern is valid")
        });
        &*REGEX
    }};
}

pub mod bootlog;
pub mod input;
mod machine;
pub mod memmap;
pub mod notes;
pub mod output;
pub mod replay;
pub mod slabinfo;
// Depending on the runner instead would add its whole compile time to the first `memmap`.
#[path = "../../runner/src/base/text.rs"]
mod text;
pub mod trace;
