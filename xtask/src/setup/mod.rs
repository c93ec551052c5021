//! The runner's tools, and those that only Quarry's own tests and benchmarks need.

pub mod chromium;
pub mod oldest;

pub use quarry_runner::setup::*;

#[cfg(test)]
mod tests {
    #[test]
    fn the_runner_builds_with_the_pinned_version() {
        let channel = format!("channel = \"{}\"", super::RUST_VERSION);
        assert!(include_str!("../../../rust-toolchain.toml").contains(&channel));
    }
}
