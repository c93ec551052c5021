//! Recognising panics, memory bugs and failures in a line, and telling them from mere mentions.

/// If the line begins a panic report, the part of the message that is on this line.
///
/// Rust's `panicked at FILE:LINE` counts anywhere in a line. Other forms, such as Linux's
/// `Kernel panic - not syncing` and xv6's `panic: acquire`, count only at its start.
pub fn panic_message(line: &str) -> Option<&str> {
    let lower = line.to_ascii_lowercase();
    if let Some(at) = find_unquoted(&lower, "panicked at") {
        let rest = line[at + "panicked at".len()..].trim_start();
        let (place, message) = rest.split_once(' ').unwrap_or((rest, ""));
        if has_line_number(place) {
            return Some(message);
        } else if let Some(quoted) = rest.strip_prefix('\'') {
            // Before Rust 1.73 the message came first: `panicked at 'MESSAGE', FILE:LINE`.
            return Some(quoted.rsplit_once("', ").map_or(quoted, |(message, _)| message));
        }
    }
    let start = lower.trim_start_matches([' ', '\t', '!', '*', '=', '-', '[']);
    let word = start.trim_start_matches("kernel").trim_start_matches([' ', '_']);
    let rest = word.strip_prefix("panicked").or(word.strip_prefix("panic"))?;
    let message = &line[line.len() - rest.len()..];
    let is_report = match rest.trim_start().chars().next() {
        None | Some('!' | '(' | '*') => true,
        Some(':') => !rest.starts_with("::"),
        // In lower case, `[panic]` may be the tag of a module that is starting up.
        Some(']') => line.contains("PANIC") || rest.split(' ').any(has_line_number),
        _ => [" - ", " at ", " in ", " on cpu", " on hart", " occurred", " ==", " --"]
            .iter()
            .any(|next| rest.starts_with(next)),
    };
    // What precedes the message says where it happened: the CPU, the task or the source line.
    is_report.then(|| match message.split_once(": ") {
        Some((place, message)) if place.starts_with(' ') => message,
        _ => message,
    })
}

/// Whether a line of a panic report only gives a place in the source, as `  at src/a.rs:7` does.
pub fn is_place(line: &str) -> bool {
    line.trim()
        .strip_prefix("at ")
        .is_some_and(|place| !place.contains(' ') && has_line_number(place))
}

fn has_line_number(word: &str) -> bool {
    let mut parts = word.split(':').skip(1);
    parts.any(|part| part.starts_with(|c: char| c.is_ascii_digit()))
}

/// Whether the line begins one of quarry-mm's reports.
pub fn is_memory_bug(line: &str) -> bool {
    find_unquoted(line, "memory bug: ").is_some()
}

/// Where `phrase` occurs, unless it follows a quotation mark or the word "no".
fn find_unquoted(line: &str, phrase: &str) -> Option<usize> {
    line.match_indices(phrase).map(|(at, _)| at).find(|&at| {
        let before = &line[..at];
        let is_quoted = before.ends_with(['"', '`', '\'']) && !before.ends_with("panicked at '");
        let last_word = before.trim_end().rsplit(' ').next().unwrap_or_default();
        !is_quoted && !last_word.eq_ignore_ascii_case("no")
    })
}

/// Whether a tag in brackets or before a colon says how something went, and so is not a logger's.
pub fn is_verdict_tag(tag: &str) -> bool {
    let tag = tag.to_ascii_lowercase();
    let words = ["ok", "pass", "passed", "skip", "skipped", "ignored", "fail", "failed", "failure"];
    words.contains(&tag.trim_matches([' ', ':'])) || tag.contains("panic")
}

/// Whether a line that is no case's result still says that a test failed.
pub fn is_failure(line: &str) -> bool {
    let text = line.trim();
    if is_failed_summary(text) {
        return true;
    } else if text.starts_with('#') {
        return false;
    }
    let is_word = |word: &str| ["FAIL", "FAILED"].contains(&word);
    let is_tag = |tag: &str| is_word(&tag.trim().to_ascii_uppercase());
    let first_tag = text.strip_prefix('[').and_then(|rest| rest.split_once(']'));
    let last_tag = text.strip_suffix(']').and_then(|rest| rest.rsplit_once('['));
    // In `FAILED: 0` the word is only the label of a count.
    let mut words = text.split([' ', '\t', '.', ':', '!', '-']).filter(|word| !word.is_empty());
    let (first, second) = (words.next(), words.clone().next());
    let (last, before_last) = (words.next_back(), words.next_back().or(first));
    let has_not_ok = text.split_once(": not ok ").is_some_and(|(tag, rest)| {
        !tag.contains(' ') && rest.starts_with(|c: char| c.is_ascii_digit())
    });
    first_tag.is_some_and(|(tag, _)| is_tag(tag))
        || last_tag.is_some_and(|(_, tag)| is_tag(tag))
        || first.is_some_and(is_word) && second != Some("0")
        || last.is_some_and(is_word) && before_last != Some("0")
        || text.starts_with("not ok ")
        || has_not_ok
}

/// Whether the line sums up a run with failures: `test result: FAILED`, `3 passed, 2 failed`,
/// `1 of 5 tests failed` or `# Totals: pass:3 fail:2`.
pub fn is_failed_summary(line: &str) -> bool {
    let lower = line.to_ascii_lowercase();
    if !lower.contains("fail") {
        return false;
    } else if lower.trim_start().starts_with("test result: failed") {
        return true;
    }
    let spaced = lower.replace([':', '='], " : ");
    let words = Vec::from_iter(
        spaced
            .split([' ', '\t', ',', ';', '.', '!', '(', ')', '|'])
            .filter(|word| !word.is_empty()),
    );
    let is_count = |word: &str| {
        word.split('/').next().and_then(|it| it.parse::<u64>().ok()).is_some_and(|count| count > 0)
    };
    let is_about_tests = words.iter().any(|word| ["pass", "passed", "tests"].contains(word));
    let counts_failures = |at: usize| match (&words[..at], &words[at + 1..]) {
        (_, [":", count, ..]) if count.parse::<u64>().is_ok() => is_about_tests && is_count(count),
        // In `3 failed attempts` the word is an adjective.
        (_, [next, ..]) if next.ends_with('s') && *next != "tests" => false,
        ([.., count, "of", _, "test" | "tests"] | [.., count, "test" | "tests"], _) => {
            is_count(count)
        }
        ([.., count], _) => is_about_tests && is_count(count),
        ([], _) => false,
    };
    let is_label = |word: &str| ["fail", "failed", "failure", "failures"].contains(&word);
    (0..words.len()).any(|at| is_label(words[at]) && counts_failures(at))
}
