//! What every layer stands on.

pub mod progress;
pub mod text;
