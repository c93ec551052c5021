//! Tests of what the public API cannot reach. The rest are in `tests/host`.

mod audit;
mod geometry;
mod pages;
