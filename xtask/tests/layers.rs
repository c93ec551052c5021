//! Imports point down only: no module may lead back to itself through its siblings.
//!
//! Siblings are compared at every depth. All that a folder imports counts as the folder's, and
//! an item counts as belonging to the module that defines it, whoever re-exports it. A module may
//! use its parent's own items and its children's. Unit tests may use anything.
//!
//! quarry-mm's core calls its optional parts by name, so imports from outside `ext` into it do not count.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A crate's root file, and the circles that it is known to have, each as a list of its members.
/// A circle may lose members, but not gain any.
const CRATES: &[(&str, &[&str])] = &[
    ("kernel/mm/src/lib.rs", &[]),
    ("kernel/src/lib.rs", &[]),
    ("kernel/firmware/src/lib.rs", &[]),
    ("kernel/harness/src/lib.rs", &[]),
    ("kernel/trace/src/lib.rs", &[]),
    ("xtask/src/main.rs", &[]),
    ("xtask/runner/src/lib.rs", &[]),
    ("xtask/lab/src/lib.rs", &[]),
    ("xtask/lab/bench/src/main.rs", &[]),
    ("xtask/lab/view/src/lib.rs", &[]),
];

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let mut found = String::new();
    for (root, known) in CRATES {
        for (members, imports) in Crate::read(&checkout.join(root)).circles() {
            let is_known = |list: &&str| members.iter().all(|m| list.split(' ').any(|n| n == m));
            if !known.iter().any(is_known) {
                found += &format!("{root}: a circle of {}\n{imports}", members.join(" "));
            }
        }
    }
    assert!(found.is_empty(), "\n{found}");
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let circles = |back: &str| {
        let root = tempfile::NamedTempFile::new().unwrap();
        let source = format!(
            "pub use a::inner::Up; pub use a::inner as alias; pub use a::all::*;
             mod a {{
                 pub mod inner {{ pub struct Up; use crate::b::Down; }}
                 pub mod all {{ pub fn any() {{}} #[macro_export] macro_rules! say {{ () => {{}} }} }}
             }}
             mod b {{ pub struct Down(crate::c::C); }}
             mod c {{ {back} }}"
        );
        fs::write(&root, source).unwrap();
        Vec::from_iter(Crate::read(root.path()).circles().into_keys())
    };
    for back in [
        "use crate::a::inner::Up;",
        "use crate::{c::x, a::{self}};",
        "use super::Up as Down;",
        "fn f() { g(crate::alias::Up) }",
        "fn f() { crate::any() }",
        "macro_rules! m { () => { $crate::say!() } }",
        "mod deep { use super::super::a::*; }",
    ] {
        assert_eq!(circles(back), [["a", "b", "c"]], "{back}");
    }
    for harmless in ["/// [`crate::a`]\nstruct C;", "#[cfg(test)] mod tests { use crate::a; }"] {
        assert!(circles(harmless).is_empty(), "{harmless}");
    }
}

/// A path from the crate's root.
type Name = Vec<String>;

#[derive(Default)]
struct Crate {
    modules: BTreeSet<Name>,
    /// Every `struct`, `fn` and so on, under the module that holds it.
    items: BTreeSet<Name>,
    /// Each name that a `use` makes, and what it stands for. A glob's name ends in `*`.
    aliases: Vec<(Name, Name)>,
    /// Each module, with each path that it mentions.
    mentions: BTreeSet<(Name, Name)>,
}

impl Crate {
    fn read(root: &Path) -> Self {
        let mut found = Self::default();
        found.scan(tokens_of(root), &[], root.parent().unwrap());
        found
    }

    /// Notes what `code` defines and mentions. The files of its child modules are in `dir`.
    fn scan(&mut self, code: TokenStream, module: &[String], dir: &Path) {
        let tokens = Vec::from_iter(code);
        let word = |at: usize| tokens.get(at).map(word_of).unwrap_or_default();
        let (mut at, mut is_test) = (0, false);
        while at < tokens.len() {
            let named = [module, &[word(at + 1)]].concat();
            match (&*word(at), &tokens[at]) {
                ("mod", _) => {
                    let dir = dir.join(word(at + 1));
                    if !std::mem::take(&mut is_test) {
                        let body = match &tokens[at + 2] {
                            TokenTree::Group(body) => body.stream(),
                            _ if dir.join("mod.rs").exists() => tokens_of(&dir.join("mod.rs")),
                            _ => tokens_of(&dir.with_extension("rs")),
                        };
                        self.scan(body, &named, &dir);
                        self.modules.insert(named);
                    }
                    at += 2;
                }
                ("use", _) => {
                    is_test = false;
                    let end = (at..tokens.len()).find(|&end| word(end) == ";").unwrap_or(at + 1);
                    self.scan_use(&tokens[at + 1..end], module, module.to_vec());
                    at = end;
                }
                ("crate" | "super", _) if word(at + 1) == ":" => {
                    let mut path = step(module.to_vec(), word(at));
                    while word(at + 1) == ":" && word(at + 2) == ":" {
                        at += 3;
                        path = step(path, word(at));
                    }
                    self.mentions.insert((module.to_vec(), path));
                }
                ("struct" | "enum" | "trait" | "type" | "fn" | "const" | "static", _) => {
                    is_test = false;
                    self.items.insert(named);
                }
                // An exported macro appears in the crate's root.
                ("macro_rules", _) => {
                    self.aliases.push((vec![word(at + 2)], [module, &[word(at + 2)]].concat()));
                }
                (_, TokenTree::Group(group)) => {
                    // A module with a `#[path]` is another crate's, and is checked there.
                    let text = group.to_string().replace(' ', "");
                    is_test |= group.delimiter() == Delimiter::Bracket
                        && (text.contains("(test") || text.starts_with("[path="));
                    self.scan(group.stream(), module, dir);
                }
                _ => {}
            }
            at += 1;
        }
    }

    /// Notes each branch of a `use` whose path so far is `stem`.
    fn scan_use(&mut self, tree: &[TokenTree], module: &[String], stem: Name) {
        for branch in tree.split(|token| word_of(token) == ",").filter(|branch| !branch.is_empty())
        {
            let words = Vec::from_iter(branch.iter().map(word_of));
            let steps = words.iter().take_while(|word| *word != "as").filter(|word| *word != ":");
            let path = steps.cloned().fold(stem.clone(), step);
            if let Some(TokenTree::Group(group)) = branch.last() {
                self.scan_use(&Vec::from_iter(group.stream()), module, path);
            } else if let Some(name) = words.last().filter(|&word| word != "self").or(path.last()) {
                self.aliases.push(([module, std::slice::from_ref(name)].concat(), path.clone()));
                self.mentions.insert((module.to_vec(), path));
            }
        }
    }

    /// The module that defines what `path` names, following re-exports at most `hops` times.
    fn home(&self, path: &[String], hops: u32) -> Name {
        let depth = (1..=path.len()).take_while(|&n| self.modules.contains(&path[..n])).count();
        let (module, rest) = path.split_at(depth);
        for (alias, target) in self.aliases.iter().filter(|_| hops > 0 && !rest.is_empty()) {
            if alias == &path[..=depth] && rest[0] != "*" {
                return self.home(&[target, &rest[1..]].concat(), hops - 1);
            } else if alias.split_last() == Some((&"*".to_owned(), module)) {
                let home = self.home(&[&target[..target.len() - 1], rest].concat(), hops - 1);
                if self.items.contains(&[&home, &rest[..1]].concat()) {
                    return home;
                }
            }
        }
        module.to_vec()
    }

    /// The members of each circle, with one example of each import between them.
    fn circles(&self) -> BTreeMap<Vec<String>, String> {
        let mut imports = BTreeMap::new();
        for (user, path) in &self.mentions {
            let home = self.home(path, 5);
            let fork = user.iter().zip(&home).position(|(a, b)| a != b);
            if let Some(fork) = fork.filter(|&fork| home[..=fork] != ["ext"]) {
                let example = format!("    {} uses {}\n", user.join("::"), path.join("::"));
                imports.insert((user[..=fork].join("::"), home[..=fork].join("::")), example);
            }
        }
        let mut reaches = BTreeSet::from_iter(imports.keys().cloned());
        let modules = BTreeSet::from_iter(imports.keys().map(|(user, _)| user));
        for &via in &modules {
            let into = reaches.iter().filter(|pair| &pair.1 == via);
            let onward = || reaches.iter().filter(|pair| &pair.0 == via);
            let longer = into.flat_map(|a| onward().map(|b| (a.0.clone(), b.1.clone())));
            reaches.extend(Vec::from_iter(longer));
        }
        let mutual = |a: &String, b: &String| {
            reaches.contains(&(a.clone(), b.clone())) && reaches.contains(&(b.clone(), a.clone()))
        };
        let mut circles = BTreeMap::<_, String>::new();
        for ((user, _), example) in imports.iter().filter(|((a, b), _)| mutual(a, b)) {
            let members = modules.iter().filter(|other| mutual(user, other));
            *circles.entry(members.map(|&name| name.clone()).collect()).or_default() += example;
        }
        circles
    }
}

fn tokens_of(file: &Path) -> TokenStream {
    let text = fs::read_to_string(file);
    text.unwrap_or_else(|error| panic!("{}: {error}", file.display())).parse().unwrap()
}

/// The text of a name or a punctuation mark. Anything else is empty.
fn word_of(token: &TokenTree) -> String {
    match token {
        TokenTree::Ident(_) | TokenTree::Punct(_) => token.to_string(),
        _ => String::new(),
    }
}

/// `path`, followed by one more word.
fn step(mut path: Name, word: String) -> Name {
    match &*word {
        "crate" => path.clear(),
        "super" => drop(path.pop()),
        "self" | "" => {}
        _ => path.push(word),
    }
    path
}
