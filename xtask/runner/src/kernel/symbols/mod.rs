//! Turning the code addresses that a guest prints, as `[<0x1234>]`, into source locations.
//!
//! The kernel carries no symbol table. The host has the ELF file with its line tables, so it
//! can also name the functions that were inlined.

pub mod code;
pub mod lines;

use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{env, fmt, fs};

use addr2line::Loader;
use object::{Object, ObjectSection, ObjectSymbol, SectionKind, SymbolKind};

/// The debug information of one ELF file, read when the first address is seen.
pub struct Symbols {
    elf: PathBuf,
    load_offset: u64,
    /// Source files are named relative to this folder.
    project: PathBuf,
    loader: OnceCell<Option<Loader>>,
    functions: OnceCell<Vec<Function>>,
}

/// An entry of the symbol table that names code.
pub struct Function {
    pub addresses: Range<u64>,
    pub symbol: String,
}

/// A place in the source.
#[derive(Clone)]
pub struct Location {
    pub function: String,
    /// The file and the line, if they are known.
    pub place: Option<String>,
    /// Whether it is in Rust's own library or in a downloaded crate.
    pub is_dependency: bool,
    file: Option<PathBuf>,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.function)?;
        self.place.as_ref().map_or(Ok(()), |place| write!(f, " at {place}"))
    }
}

/// One call in a stack.
struct Frame {
    /// Its function, and its file and line if they are known.
    text: String,
    /// Whether it is in an allocator or in Rust's own library, and so cannot be the mistake.
    is_library: bool,
}

impl Symbols {
    pub fn new(elf: &Path) -> Self {
        let here = env::current_dir().unwrap_or_default();
        let outermost = here.ancestors().filter(|dir| dir.join("Cargo.toml").is_file()).last();
        Self {
            elf: elf.to_owned(),
            load_offset: 0,
            project: outermost.unwrap_or(&here).to_owned(),
            loader: OnceCell::new(),
            functions: OnceCell::new(),
        }
    }

    /// For a kernel that prints addresses `load_offset` above those in its ELF file.
    pub fn loaded_at(self, load_offset: u64) -> Self {
        Self { load_offset, ..self }
    }

    /// Replaces each address in `line` by its function, file and line. The functions that it
    /// was inlined into follow on lines of their own. An unknown address stays as it is.
    pub fn rewrite(&self, line: &str) -> String {
        rewrite_with(line, |address| {
            let frame = |location: Location| Frame {
                text: location.to_string(),
                is_library: is_library_function(&location.function)
                    || location.file.is_some_and(|file| is_library_file(&file)),
            };
            self.locations(address.wrapping_sub(self.load_offset)).into_iter().map(frame).collect()
        })
    }

    pub fn elf(&self) -> &Path {
        &self.elf
    }

    /// What is at `address` in the ELF file, innermost function first.
    pub fn locations(&self, address: u64) -> Vec<Location> {
        let loader = self.loader.get_or_init(|| Loader::new(&self.elf).ok()).as_ref();
        let mut found = Vec::new();
        let mut frames = loader.and_then(|loader| loader.find_frames(address).ok());
        while let Some(Ok(Some(frame))) = frames.as_mut().map(|frames| frames.next()) {
            let name = frame.function.as_ref().and_then(|name| name.demangle().ok());
            let place = frame.location.and_then(|at| Some((at.file?, at.line)));
            found.push((name.map_or("?".into(), |name| without_generics(&name)), place));
        }
        // Line tables give bare names. The symbol table has the whole path of a function that was
        // not inlined.
        if let Some(Function { symbol, .. }) = self.function(address) {
            let place = found.pop().and_then(|(_, place)| place);
            found.push((without_generics(&addr2line::demangle_auto(symbol.into(), None)), place));
        }
        let describe = |(function, place): (String, Option<(&str, Option<u32>)>)| Location {
            is_dependency: match place {
                Some((file, _)) => is_dependency(Path::new(file)),
                None => is_dependency_function(&function),
            },
            function,
            file: place.map(|(file, _)| file.into()),
            place: place.map(|(file, line)| match line {
                Some(line) => format!("{}:{line}", self.short_path(file)),
                None => self.short_path(file).to_owned(),
            }),
        };
        found.into_iter().map(describe).collect()
    }

    /// The function that holds `address` in the ELF file.
    pub fn function(&self, address: u64) -> Option<&Function> {
        let functions = self.functions.get_or_init(|| functions(&self.elf).unwrap_or_default());
        let after = functions.partition_point(|function| function.addresses.start <= address);
        let function = functions[..after].last()?;
        function.addresses.contains(&address).then_some(function)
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

/// The functions in an ELF file's symbol table, by address.
///
/// The table also has labels inside functions: RISC-V has one for most addresses that code loads.
/// So a symbol with no size counts only outside every function, where it names assembly code.
fn functions(elf: &Path) -> Option<Vec<Function>> {
    let bytes = fs::read(elf).ok()?;
    let file = object::File::parse(&*bytes).ok()?;
    let mut symbols = Vec::from_iter(file.symbols().filter(|symbol| {
        let is_internal = |name: &str| name.is_empty() || name.starts_with(['.', '$']);
        symbol.kind() != SymbolKind::Data && !symbol.name().is_ok_and(is_internal)
    }));
    symbols.sort_by_key(|symbol| (symbol.address(), symbol.size() == 0));
    let (mut functions, mut covered_to) = (Vec::new(), 0);
    for symbol in symbols {
        let section = symbol.section_index().and_then(|index| file.section_by_index(index).ok());
        let Some(code) = section.filter(|section| section.kind() == SectionKind::Text) else {
            continue;
        };
        let start = symbol.address();
        let end = match symbol.size() {
            0 if start < covered_to => continue,
            0 => code.address().saturating_add(code.size()),
            size => {
                covered_to = start.saturating_add(size);
                covered_to
            }
        };
        functions.push(Function { addresses: start..end, symbol: symbol.name().ok()?.to_owned() });
    }
    Some(functions)
}

/// Whether `file` belongs to Rust's own library or to a crate that cargo downloaded.
fn is_dependency(file: &Path) -> bool {
    const PLACES: [&str; 5] = [
        "/registry/src/",
        "/git/checkouts/",
        "library/core/",
        "library/alloc/",
        "library/compiler-builtins/",
    ];
    let file = file.to_string_lossy();
    let is_in_toolchain = file.starts_with("/rustc/") || file.starts_with("/rust/deps/");
    is_in_toolchain || PLACES.iter().any(|place| file.contains(place))
}

/// With no file to go by, whether `name` is in Rust's own library or in a crate that most kernels use.
fn is_dependency_function(name: &str) -> bool {
    let path = name.trim_start_matches('<').split("::").next().unwrap_or_default();
    ["core", "alloc", "compiler_builtins", "__rustc", "spin", "x86_64", "riscv"].contains(&path)
}

/// Whether `name` is one of quarry-mm's functions, a kernel's `Platform` or an allocator's entry.
fn is_library_function(name: &str) -> bool {
    name.trim_start_matches('<').starts_with("quarry_mm::")
        || name.contains(" as quarry_mm::") && name.contains("::Platform>")
        || name.contains("__rust_")
}

/// Whether `file` is in an allocator or in Rust's own library, wherever cargo found those.
fn is_library_file(file: &Path) -> bool {
    const PLACES: [&str; 7] = [
        "/kernel/src/memory/global.rs",
        "/kernel/src/memory/platform.rs",
        "/kernel/src/demo/bugs/victim.rs",
        "library/core/src/",
        "library/alloc/src/",
        "library/compiler-builtins/",
        "/allocator-api2",
    ];
    let has_any = |places: &[&str]| places.iter().any(|it| file.to_string_lossy().contains(it));
    // A dependency's folder can have any name, so its manifest decides, if the source is still there.
    let package = file.ancestors().find(|dir| dir.ends_with("src")).and_then(Path::parent);
    let is_quarry_mm = match package.and_then(|dir| fs::read_to_string(dir.join("Cargo.toml")).ok())
    {
        Some(manifest) => manifest.lines().any(|line| line == r#"name = "quarry-mm""#),
        None => has_any(&["kernel/mm/src/", "quarry-mm"]),
    };
    is_quarry_mm || has_any(&PLACES)
}

/// Whether a frame is one of those at the bottom of every task's stack, or every command's.
fn is_foundation(frame: &str) -> bool {
    ["task/spawn.rs", "boot.rs", "demo/shell/mod.rs"]
        .iter()
        .any(|file| frame.contains(&format!(" at kernel/src/{file}")))
}

/// Rewrites a memory report's `stack:` line as one frame per line, without the libraries' frames.
fn rewrite_stack(line: &str, frames_at: impl Fn(u64) -> Vec<Frame>) -> Option<String> {
    let (indent, words) = line.split_once("stack: ")?;
    let address =
        |word: &str| u64::from_str_radix(word.strip_prefix("[<0x")?.strip_suffix(">]")?, 16).ok();
    let addresses: Vec<u64> = words.split_whitespace().map(address).collect::<Option<_>>()?;
    let mut frames: Vec<Frame> = addresses.into_iter().flat_map(frames_at).collect();
    if !frames.iter().all(|frame| frame.is_library) {
        frames.retain(|frame| !frame.is_library);
    }
    while frames.len() > 3 && frames.last().is_some_and(|frame| is_foundation(&frame.text)) {
        frames.pop();
    }
    let frames = Vec::from_iter(frames.into_iter().map(|frame| frame.text));
    (indent.trim().is_empty() && !frames.is_empty())
        .then(|| indent.to_owned() + &frames.join(&format!("\n{indent}")))
}

fn rewrite_with(line: &str, frames_at: impl Fn(u64) -> Vec<Frame>) -> String {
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
            callers += &format!("\n{:indent$}  inlined into {}", "", caller.text);
        }
        first += &frames[0].text;
        rest = tail;
    }
    first + rest + &callers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewrite(line: &str) -> String {
        let frames = |texts: [&str; 2], is_library| {
            let texts = texts.into_iter().filter(|text| !text.is_empty());
            Vec::from_iter(texts.map(|text| Frame { text: text.to_owned(), is_library }))
        };
        rewrite_with(line, |address| match address {
            0x10 => frames(["f at a.rs:1", ""], false),
            0x20 => frames(["inner at b.rs:2", "outer at c.rs:3"], false),
            0x30 => frames(["pop at kernel/mm/src/a.rs:4", "new at library/b.rs:5"], true),
            _ => Vec::new(),
        })
    }

    #[test]
    fn the_allocator_is_known_wherever_its_source_is() {
        let dir = tempfile::tempdir().unwrap();
        for (folder, name) in [("third-party/heap", "quarry-mm"), ("kernel/mm", "my-own-mm")] {
            let package = dir.path().join(folder);
            fs::create_dir_all(&package).unwrap();
            fs::write(package.join("Cargo.toml"), format!("[package]\nname = \"{name}\"")).unwrap();
            assert_eq!(is_library_file(&package.join("src/a/b.rs")), name == "quarry-mm");
        }
        for (file, is_library) in [
            ("/gone/git/checkouts/quarry-12ab/34cd/kernel/mm/src/a.rs", true),
            ("/gone/registry/src/index/quarry-mm-0.1.0/src/a.rs", true),
            ("/rustc/12ab/library/alloc/src/boxed.rs", true),
            ("/gone/library/my-os/src/main.rs", false),
        ] {
            assert_eq!(is_library_file(Path::new(file)), is_library, "{file}");
        }
        assert!(is_library_function("<quarry_mm::Heap as core::alloc::GlobalAlloc>::alloc"));
        assert!(!is_library_function("<os::Dentries as quarry_mm::Shrinker>::scan"));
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
