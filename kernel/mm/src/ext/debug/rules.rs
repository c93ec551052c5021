//! Choosing what to debug, in the syntax of Linux's `slab_debug=`.

use core::fmt;

bitflags::bitflags! {
    /// The checks for one cache. Each of them implies [`CONSISTENCY`](Self::CONSISTENCY).
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
    pub struct DebugFlags: u8 {
        /// `F`: refuse double frees, and frees of pointers that are not this cache's objects.
        const CONSISTENCY = 1 << 0;
        /// `Z`: red zones, against overflow and underflow.
        const RED_ZONES = 1 << 1;
        /// `P`: poison free objects, against writes after free.
        const POISON = 1 << 2;
        /// `U`: record who allocated and freed each object.
        const TRACK = 1 << 3;
        /// `G`: put each object against an unmapped page, and unmap it when it is freed.
        const GUARD_PAGES = 1 << 4;
    }
}

const LETTERS: [(char, DebugFlags); 5] = [
    ('F', DebugFlags::CONSISTENCY),
    ('Z', DebugFlags::RED_ZONES),
    ('P', DebugFlags::POISON),
    ('U', DebugFlags::TRACK),
    ('G', DebugFlags::GUARD_PAGES),
];

impl DebugFlags {
    /// `FZPU`: everything but guard pages.
    pub const STANDARD: Self = Self::all().difference(Self::GUARD_PAGES);

    fn of_letter(letter: char) -> Option<Self> {
        LETTERS.iter().find(|(known, _)| known.eq_ignore_ascii_case(&letter)).map(|entry| entry.1)
    }

    fn of_letters(letters: &str) -> Self {
        if letters.is_empty() {
            return Self::STANDARD;
        }
        letters.rsplit('-').take(1).flat_map(str::chars).filter_map(Self::of_letter).collect()
    }
}

impl fmt::Display for DebugFlags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.write_str("-");
        }
        LETTERS
            .iter()
            .filter(|(_, flag)| self.contains(*flag))
            .try_for_each(|(letter, _)| letter.fmt(f))
    }
}

/// A letter that names no check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RulesError {
    /// The letter.
    pub letter: char,
}

impl fmt::Display for RulesError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "unknown flag {:?}: use F, Z, P, U, G or -, then a comma before any cache names",
            self.letter
        )
    }
}

impl core::error::Error for RulesError {}

/// Which caches get which checks.
///
/// The text is blocks separated by `;`. A block is letters, then any cache names, separated by `,`.
/// No letters means `FZPU`, and `-` means none. A name may end in `*`. A cache takes the first
/// block that names it, or else the last block that has no names.
///
/// ```
/// use quarry_mm::cache::debug::{DebugFlags, DebugRules};
///
/// let rules = DebugRules::parse("Z;FZPU,kmalloc-*,task;-,dentry")?;
/// assert_eq!(rules.flags_for("kmalloc-64"), DebugFlags::STANDARD);
/// assert_eq!(rules.flags_for("dentry"), DebugFlags::empty());
/// assert_eq!(rules.flags_for("inode"), DebugFlags::RED_ZONES);
/// # Ok::<(), quarry_mm::cache::debug::RulesError>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct DebugRules {
    text: Option<&'static str>,
}

impl DebugRules {
    /// No debugging.
    pub const NONE: Self = Self { text: None };

    /// `FZPU` for everything, like a bare `slab_debug`.
    pub const STANDARD: Self = Self { text: Some("") };

    /// The name by which rules and reports mean the heap's allocations that are in no size class:
    /// medium blocks, runs of pages and vmalloc areas. In a heap under 3 MiB, that is all of them.
    pub const OTHER: &'static str = "kmalloc-other";

    /// Whether the heap's allocations outside its size classes get any checks.
    pub(crate) fn checks_blocks(&self) -> bool {
        !self.flags_for(Self::OTHER).is_empty()
    }

    /// Whether a rule singles out size classes, so that even a small heap must have them.
    pub(crate) fn names_classes(&self) -> bool {
        self.patterns().any(|it| it.starts_with("kmalloc-") && !Self::matches(it, Self::OTHER))
    }

    /// Reads what follows `slab_debug=`.
    pub fn parse(text: &'static str) -> Result<Self, RulesError> {
        let rules = Self { text: Some(text) };
        let mut letters = rules.blocks().flat_map(|(letters, _)| letters.chars());
        let unknown = letters.find(|&it| it != '-' && DebugFlags::of_letter(it).is_none());
        unknown.map_or(Ok(rules), |letter| Err(RulesError { letter }))
    }

    /// The cache names and patterns in the text.
    pub fn patterns(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.blocks().flat_map(|(_, names)| names.split(',')).filter(|name| !name.is_empty())
    }

    /// Whether `pattern` chooses the cache called `name`.
    pub fn matches(pattern: &str, name: &str) -> bool {
        pattern.split_once('*').map_or(pattern == name, |(prefix, _)| name.starts_with(prefix))
    }

    /// The checks for the cache called `name`.
    pub fn flags_for(&self, name: &str) -> DebugFlags {
        let matches = |pattern| Self::matches(pattern, name);
        let named = self.blocks().find(|(_, names)| names.split(',').any(matches));
        let block = named.or_else(|| self.blocks().filter(|(_, names)| names.is_empty()).last());
        block.map_or(DebugFlags::empty(), |(letters, _)| DebugFlags::of_letters(letters))
    }

    /// Whether any cache could get guard pages.
    pub(super) fn has_guard_pages(&self) -> bool {
        self.blocks()
            .any(|(letters, _)| DebugFlags::of_letters(letters).contains(DebugFlags::GUARD_PAGES))
    }

    /// Each block's letters and names.
    fn blocks(&self) -> impl Iterator<Item = (&'static str, &'static str)> + use<> {
        let blocks = self.text.into_iter().flat_map(|text| {
            text.split(';').filter(move |block| !block.is_empty() || text.is_empty())
        });
        blocks.map(|block| block.split_once(',').unwrap_or((block, "")))
    }
}
