//! Which tests to run and how to show them, in the words of `cargo test`.

/// The one case that a kernel without the harness is listed as. As a filter, it selects every case
/// of any kernel.
pub(super) const ALL_CASES: &str = "all_cases";

#[derive(Clone, clap::Args)]
pub struct Selection {
    /// Run only tests whose names contain one of these
    #[arg(value_name = "FILTER")]
    pub filters: Vec<String>,
    /// Leave out tests whose names contain this
    #[arg(long, value_name = "FILTER")]
    pub skip: Vec<String>,
    /// Match whole names
    #[arg(long)]
    pub exact: bool,
    /// List the tests without running them
    #[arg(long)]
    pub list: bool,
    /// Show what each test prints, as it runs
    #[arg(long, aliases = ["no-capture", "show-output"])]
    pub nocapture: bool,
    /// How many host tests run at once; a kernel's cases always run one at a time
    #[arg(long, value_name = "N")]
    pub test_threads: Option<std::num::NonZeroU16>,
    /// Run the host's ignored tests too
    #[arg(long)]
    pub include_ignored: bool,
    /// Run only the host's ignored tests; a kernel has none
    #[arg(long, conflicts_with = "include_ignored")]
    pub ignored: bool,

    // Editors and cargo pass these to a runner. Our output is plain and short already.
    #[arg(long = "quiet", short = 'q', hide = true)]
    _quiet: bool,
    #[arg(long = "color", hide = true)]
    _color: Option<String>,
    #[arg(long = "format", hide = true, value_parser = ["pretty", "terse"])]
    _format: Option<String>,
    // A kernel has one kind of case, so `cargo bench` runs the same ones as `cargo test`.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
    #[arg(long = "test", hide = true)]
    _test: bool,
    #[arg(short = 'Z', hide = true, value_parser = ["unstable-options"])]
    _unstable: Option<String>,
}

impl Selection {
    pub fn includes(&self, name: &str) -> bool {
        (self.filters.is_empty() || self.matches(&self.filters, name)) && !self.skips(name)
    }

    fn skips(&self, name: &str) -> bool {
        self.matches(&self.skip, name)
    }

    pub fn is_everything(&self) -> bool {
        self.filters.is_empty() && self.skip.is_empty()
    }

    fn matches(&self, filters: &[String], name: &str) -> bool {
        filters.iter().any(|filter| if self.exact { name == filter } else { name.contains(filter) })
    }
}
