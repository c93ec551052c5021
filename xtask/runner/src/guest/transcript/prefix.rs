//! Taking off what a logger puts at the start of each line.

const LEVELS: [&str; 9] =
    ["trace", "debug", "info", "notice", "warn", "warning", "error", "log", "kernel"];

/// Removes timestamps, levels and tags, as in `<6>[    1.25][ T1] ` or `INFO  mm::heap: `.
#[derive(Default)]
pub struct Prefix {
    /// Any other text that stood before TAP's version line, without its digits and spaces.
    learnt: String,
}

impl Prefix {
    pub fn strip<'a>(&mut self, line: &'a str) -> &'a str {
        let text = strip_usual(line);
        if let Some((before, version)) = text.split_once("TAP version ")
            && version.trim().parse::<u8>().is_ok()
            && let before = before.trim_end_matches('K').trim()
            && before.ends_with([':', ']', '>', '|', ')'])
            && !before.starts_with('#')
        {
            self.learnt = before.chars().filter(|&c| !varies(c)).collect();
        }
        let mut rest = text;
        for expected in self.learnt.chars() {
            let Some(after) = rest.trim_start_matches(varies).strip_prefix(expected) else {
                return text;
            };
            rest = after;
        }
        if self.learnt.is_empty() { text } else { without_one_space(rest) }
    }
}

fn varies(c: char) -> bool {
    c.is_ascii_digit() || c.is_whitespace()
}

/// One space belongs to the prefix. Any more are TAP's indentation.
fn without_one_space(text: &str) -> &str {
    text.strip_prefix(' ').unwrap_or(text)
}

fn strip_usual(line: &str) -> &str {
    let (mut rest, mut after_level) = (line, false);
    loop {
        let text = rest.trim_start();
        let bracketed = text.strip_prefix(['[', '<']).and_then(|tag| tag.split_once([']', '>']));
        let (tag, after) = bracketed.or(text.split_once(' ')).unwrap_or((text, ""));
        let is_level = tag
            .split([' ', ':'])
            .any(|word| LEVELS.iter().any(|level| word.eq_ignore_ascii_case(level)));
        let is_prefix = match bracketed {
            // The brackets are part of a case's name.
            Some(_) if after.starts_with("::") || after.starts_with("...") => false,
            // `[<0x10>]` is a code address, and `[failed]` is a result.
            Some(_) => !tag.contains('<') && !super::signs::is_verdict_tag(tag),
            // A level in lower case is more likely the first word of a sentence.
            None if is_level && !tag.contains("::") => {
                tag.ends_with(':') || !tag.contains(char::is_lowercase)
            }
            None if rest.len() < line.len() && [":", "|", "-", ">"].contains(&tag) => true,
            // The module or the source line that logged the message.
            None if after_level && tag.ends_with(':') => !super::signs::is_verdict_tag(tag),
            None => is_timestamp(tag),
        };
        if !is_prefix {
            return rest;
        }
        after_level |= is_level;
        rest = if bracketed.is_some() { without_one_space(after) } else { after };
    }
}

/// Matches `0.125`, `12:00:01:` and `2026-01-31T12:00:01Z`, but neither `1..2` nor `1.`.
fn is_timestamp(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit())
        && word.trim_end_matches(['.', ':']).contains(['.', ':'])
        && !word.contains("..")
        && word.chars().all(|c| c.is_ascii_digit() || ".:-TZs".contains(c))
}
