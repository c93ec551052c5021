//! Turning the code addresses that a guest prints, as `[<0x1234>]`, into source locations.
//!
//! The kernel carries no symbol table. The host has the ELF file with its line tables, so it
//! can also name the functions that were inlined.

use std::cell::OnceCell;
use std::env;
use std::path::{Path, PathBuf};

use addr2line::Loader;

use super::checkout::Checkout;

/// The debug information of one ELF file, read when the first address is seen.
pub struct Symbols {
    elf: PathBuf,
    /// Source files are named relative to this folder.
    project: PathBuf,
    loader: OnceCell<Option<Loader>>,
}

impl Symbols {
    pub fn new(elf: &Path) -> Self {
        Self {
            elf: elf.to_owned(),
            project: Checkout::find().map_or_else(
                |_| env::current_dir().unwrap_or_default(),
                |checkout| checkout.root().to_owned(),
            ),
            loader: OnceCell::new(),
        }
    }

    /// Replaces each address in `line` by its function, file and line. The functions that it
    /// was inlined into follow on lines of their own. An unknown address stays as it is.
    pub fn rewrite(&self, line: &str) -> String {
        rewrite_with(line, |address| self.frames(address).unwrap_or_default())
    }

    /// What is at `address`, innermost function first.
    fn frames(&self, address: u64) -> Option<Vec<String>> {
        let loader = self.loader.get_or_init(|| Loader::new(&self.elf).ok()).as_ref()?;
        let mut found = Vec::new();
        let mut frames = loader.find_frames(address).ok()?;
        while let Ok(Some(frame)) = frames.next() {
            let name = frame.function.as_ref().and_then(|name| name.demangle().ok());
            let place = frame.location.and_then(|at| Some((self.short_path(at.file?), at.line)));
            found.push((name.map_or("?".into(), |name| without_generics(&name)), place));
        }
        // Line tables give bare names. The symbol table has the whole path of a function that was
        // not inlined.
        if let (Some(outermost), Some(symbol)) = (found.last_mut(), loader.find_symbol(address)) {
            outermost.0 = without_generics(&addr2line::demangle_auto(symbol.into(), None));
        }
        let describe = |(name, place)| match place {
            Some((file, Some(line))) => format!("{name} at {file}:{line}"),
            Some((file, None)) => format!("{name} at {file}"),
            None => name,
        };
        Some(found.into_iter().map(describe).collect())
    }

    /// Drops the part of a path that only says where this machine keeps things.
    fn short_path<'a>(&self, file: &'a str) -> &'a str {
        if let Some((_, registry)) = file.split_once("/registry/src/") {
            registry.split_once('/').map_or(registry, |(_, in_crate)| in_crate)
        } else if let Ok(relative) = Path::new(file).strip_prefix(&self.project) {
            relative.to_str().unwrap_or(file)
        } else {
            file.rfind("/library/").map_or(file, |at| &file[at + 1..])
        }
    }
}

/// Drops type arguments, which can run to hundreds of characters, but keeps `<T as Trait>`.
fn without_generics(name: &str) -> String {
    let mut short = String::new();
    let (mut depth, mut previous) = (0, ' ');
    for c in name.replace("::<", "<").chars() {
        match c {
            '<' if depth > 0 || previous.is_alphanumeric() || "_}".contains(previous) => depth += 1,
            '>' if depth > 0 && previous != '-' => depth -= 1,
            _ if depth == 0 => short.push(c),
            _ => {}
        }
        previous = c;
    }
    short
}

/// Whether a frame belongs to an allocator or to Rust's own library, and so cannot be the mistake.
fn is_plumbing(frame: &str) -> bool {
    const PLACES: [&str; 8] = [
        " at kernel/mm/src/",
        " at kernel/src/memory/global.rs",
        " at kernel/src/memory/platform.rs",
        " at kernel/src/demo/bugs/victim.rs",
        " at library/",
        " at allocator-api2-",
        "quarry_mm::",
        "__rust_",
    ];
    PLACES.iter().any(|place| frame.contains(place))
}

/// Whether a frame is one of those at the bottom of every task's stack, or every command's.
fn is_foundation(frame: &str) -> bool {
    ["task/spawn.rs", "boot.rs", "demo/shell/mod.rs"]
        .iter()
        .any(|file| frame.contains(&format!(" at kernel/src/{file}")))
}

/// Rewrites a memory report's `stack:` line as one frame per line, without the plumbing.
fn rewrite_stack(line: &str, frames_at: impl Fn(u64) -> Vec<String>) -> Option<String> {
    let (indent, words) = line.split_once("stack: ")?;
    let address =
        |word: &str| u64::from_str_radix(word.strip_prefix("[<0x")?.strip_suffix(">]")?, 16).ok();
    let addresses: Vec<u64> = words.split_whitespace().map(address).collect::<Option<_>>()?;
    let mut frames: Vec<String> = addresses.into_iter().flat_map(frames_at).collect();
    if !frames.iter().all(|frame| is_plumbing(frame)) {
        frames.retain(|frame| !is_plumbing(frame));
    }
    while frames.len() > 3 && frames.last().is_some_and(|frame| is_foundation(frame)) {
        frames.pop();
    }
    (indent.trim().is_empty() && !frames.is_empty())
        .then(|| indent.to_owned() + &frames.join(&format!("\n{indent}")))
}

fn rewrite_with(line: &str, frames_at: impl Fn(u64) -> Vec<String>) -> String {
    if let Some(stack) = rewrite_stack(line, &frames_at) {
        return stack;
    }
    let (mut first, mut callers) = (String::new(), String::new());
    let mut rest = line;
    while let Some((before, after)) = rest.split_once("[<0x") {
        first += before;
        let resolved = after.split_once(">]").and_then(|(digits, tail)| {
            let frames = frames_at(u64::from_str_radix(digits, 16).ok()?);
            (!frames.is_empty()).then_some((frames, tail))
        });
        let Some((frames, tail)) = resolved else {
            first += "[<0x";
            rest = after;
            continue;
        };
        let indent = first.chars().count();
        for caller in &frames[1..] {
            callers += &format!("\n{:indent$}  inlined into {caller}", "");
        }
        first += &frames[0];
        rest = tail;
    }
    first + rest + &callers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewrite(line: &str) -> String {
        rewrite_with(line, |address| match address {
            0x10 => vec!["f at a.rs:1".into()],
            0x20 => vec!["inner at b.rs:2".into(), "outer at c.rs:3".into()],
            0x30 => vec!["pop at kernel/mm/src/a.rs:4".into(), "new at library/b.rs:5".into()],
            _ => Vec::new(),
        })
    }

    #[test]
    fn addresses_become_locations() {
        assert_eq!(rewrite("[<0x10>] and [<0x0010>]!"), "f at a.rs:1 and f at a.rs:1!");
        assert_eq!(
            rewrite("0: [<0x20>] x"),
            "0: inner at b.rs:2 x\n     inlined into outer at c.rs:3"
        );
    }

    #[test]
    fn a_reported_stack_starts_outside_the_allocator() {
        assert_eq!(
            rewrite("  stack: [<0x30>] [<0x20>] [<0x30>] [<0x10>]"),
            "  inner at b.rs:2\n  outer at c.rs:3\n  f at a.rs:1"
        );
        assert_eq!(
            rewrite("stack: [<0x30>]"),
            "pop at kernel/mm/src/a.rs:4\nnew at library/b.rs:5"
        );
        assert_eq!(rewrite("  stack: [<0x99>]"), "  stack: [<0x99>]");
        assert_eq!(rewrite("my stack: [<0x10>]"), "my stack: f at a.rs:1");
    }

    #[test]
    fn type_arguments_are_dropped() {
        assert_eq!(without_generics("{closure#0}<A<fn() -> B>, C>"), "{closure#0}");
        assert_eq!(without_generics("<a::B<T> as C>::f::<u8>"), "<a::B as C>::f");
    }

    #[test]
    fn anything_else_is_kept() {
        for line in ["[<0x99>]", "[<0x", "[<0xzz>]", "[<0x11111111111111111>]", "0x10"] {
            assert_eq!(rewrite(line), line);
        }
        assert_eq!(rewrite("[<0x [<0x10>]"), "[<0x f at a.rs:1");
    }
}
