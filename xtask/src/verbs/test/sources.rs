//! Finding tests in source files, so that a filter builds only what it needs.
//!
//! This reads lines as rustfmt lays them out, and is no compiler. Where it cannot tell, it says
//! that a test may be there.

use std::fs;
use std::path::Path;

use super::selection::Selection;

/// What the source of one library, program or test file shows.
#[derive(Default)]
pub struct Index {
    /// Each test's name, and the first line of its file's documentation.
    tests: Vec<(String, String)>,
    /// For each example in the documentation, the words that its name is made of.
    examples: Vec<String>,
    /// The text of files whose tests are named by a macro.
    unclear: Vec<String>,
    /// Whether a module's file could not be found.
    has_gap: bool,
}

impl Index {
    pub fn read(root: &Path) -> Self {
        let mut index = Self::default();
        index.read_file(root, root.parent().unwrap_or(root), "");
        index
    }

    /// `module` is the file's path with `::` after it, and its child modules are in `dir`.
    fn read_file(&mut self, file: &Path, dir: &Path, module: &str) {
        let Ok(text) = fs::read_to_string(file) else { return self.has_gap = true };
        let subject =
            text.lines().next().and_then(|line| line.strip_prefix("//!")).unwrap_or_default();
        // The inline modules that we are in, each with its indentation.
        let mut inline: Vec<(usize, &str)> = Vec::new();
        let (mut is_test, mut in_fence, mut has_example, mut owner) = (false, false, false, "");
        for line in text.lines() {
            let code = line.trim_start();
            let indent = line.len() - code.len();
            let path = || {
                module.to_owned()
                    + &String::from_iter(inline.iter().flat_map(|(_, name)| [*name, "::"]))
            };
            if let Some(doc) = code.strip_prefix("///").or(code.strip_prefix("//!")) {
                if let Some(language) = doc.trim().strip_prefix("```") {
                    has_example |=
                        !in_fence && !["text", "sh", "toml", "console"].contains(&language);
                    in_fence = !in_fence;
                }
                if code.starts_with("//!") && std::mem::take(&mut has_example) {
                    self.examples.push(format!("{} {}", file.display(), path()));
                }
            } else if code.starts_with("#[") || code.starts_with("#![") {
                is_test |= code.starts_with("#[test]");
                has_example |= code.contains("doc = include_str!");
            } else if std::mem::take(&mut has_example) {
                self.examples.push(format!("{} {} {owner} {code}", file.display(), path()));
            }

            let item = code
                .strip_prefix("pub")
                .map_or(code, |rest| rest.split_once(' ').unwrap_or_default().1);
            if let Some(name) = item.strip_prefix("mod ").and_then(|rest| rest.strip_suffix(';')) {
                let dir =
                    inline.iter().fold(dir.to_owned(), |dir, (_, name)| dir.join(name)).join(name);
                let file = Some(dir.join("mod.rs"))
                    .filter(|file| file.exists())
                    .unwrap_or(dir.with_extension("rs"));
                self.read_file(&file, &dir, &format!("{}{name}::", path()));
            } else if let Some((_, rest)) =
                code.split_once("fn ").filter(|_| is_test && !code.starts_with("//"))
            {
                is_test = false;
                match rest.split('(').next().filter(|name| !name.contains('$')) {
                    Some(name) => self.tests.push((path() + name, subject.to_lowercase())),
                    None => self.unclear.push(format!("{module} {text}")),
                }
            } else if let Some(name) =
                item.strip_prefix("mod ").and_then(|rest| rest.strip_suffix(" {"))
            {
                inline.push((indent, name));
            } else if code == "}" {
                inline.pop_if(|(opened, _)| *opened == indent);
            } else if code.starts_with("impl") {
                owner = code;
            }
        }
    }

    /// The tests in files whose subject, their first line, has a filter among its words.
    pub fn about(&self, filters: &[String]) -> Vec<String> {
        let is_about = |subject: &str| {
            let mut words = subject.split(|c: char| !c.is_alphanumeric() && c != '_');
            words.any(|word| filters.iter().any(|filter| filter.eq_ignore_ascii_case(word)))
        };
        self.tests
            .iter()
            .filter(|(_, subject)| is_about(subject))
            .map(|(name, _)| name.clone())
            .collect()
    }

    pub fn may_have_test(&self, selection: &Selection) -> bool {
        self.has_gap
            || self.tests.iter().any(|(name, _)| selection.includes(name))
            || self.unclear.iter().any(|text| may_name(text, &selection.filters))
    }

    pub fn may_have_example(&self, filters: &[String]) -> bool {
        self.examples.iter().any(|words| may_name(words, filters))
    }
}

/// Whether `text` has all the parts of some filter, or there is no filter.
fn may_name(text: &str, filters: &[String]) -> bool {
    let is_there = |filter: &String| {
        filter
            .split(" (line ")
            .take(1)
            .flat_map(|name| name.split([':', ' ']))
            .all(|part| text.contains(part))
    };
    filters.is_empty() || filters.iter().any(is_there)
}

/// Whether the source under `dir` could hold a case that matches one of `filters`.
pub fn mention(dir: &Path, filters: &[String]) -> bool {
    fn gather(dir: &Path, all: &mut String) {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                if !name.starts_with('.') && !path.join("CACHEDIR.TAG").exists() {
                    gather(&path, all);
                }
            } else if name.ends_with(".rs") || name == "Cargo.toml" {
                // A crate's name has underscores where its package's has hyphens.
                let text = name + "\n" + &fs::read_to_string(path).unwrap_or_default();
                all.extend([text.replace('-', "_"), text]);
            }
        }
    }
    let mut all = String::new();
    gather(dir, &mut all);
    may_name(&all, filters)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tests_are_found_by_name_and_by_subject() {
        let dir = tempfile::tempdir().unwrap();
        let write = |name, text: &str| {
            fs::write(dir.path().join(name), text.replace('@', "#[test]\n")).unwrap()
        };
        write(
            "lib.rs",
            "pub(crate) mod page;\nmod inner {\n    @    fn a() {\n    }\n}\n@fn b() {}\nfn c() {}\n",
        );
        write(
            "page.rs",
            "//! The buddy.\n@#[should_panic]\nfn d() {}\nimpl T {\n/// ```\n/// ```\nfn e() {}\n",
        );
        let index = Index::read(&dir.path().join("lib.rs"));
        assert_eq!(
            Vec::from_iter(index.tests.iter().map(|(name, _)| name)),
            ["page::d", "inner::a", "b"]
        );
        assert_eq!(index.about(&["Buddy".into()]), ["page::d"]);
        assert!(index.about(&["bud".into()]).is_empty());
        assert!(
            index.may_have_example(&["page::T::e".into()])
                && !index.may_have_example(&["inner".into()])
        );
        assert!(
            mention(dir.path(), &["page::d".into()])
                && !mention(dir.path(), &["page::zebra".into()])
        );
    }
}
