//! What comes before an event's name: its CPU and its time.
//!
//! ```text
//! sh-9 [003] d.h1.  5.250000:                           ftrace, trace-cmd
//! sh 9 [003]  5.250000:                                 perf script
//! sh-9   3d.h1.  5.250000:                              trace-cmd report -l
//! sh-9   3d.h1.  12us+:                                 the latency format
//! sh 9 3 0 00000000 0000002a [4f1a] 0.012ms (+0.001ms):    the same, verbose
//! 5.250000 |  3)  sh-9  |  /*                           the graph tracer
//! ```
//!
//! Every search runs backwards, because a task may call itself anything.

/// The CPU and the seconds, as far as `context` gives them.
pub(super) fn parse(context: &str) -> (Option<usize>, Option<f64>) {
    let words: Vec<&str> = context.split_whitespace().rev().collect();
    if let [delta, time, _, _, _, _, cpu, ..] = words[..]
        && delta.ends_with("ms):")
    {
        return (cpu.parse().ok(), seconds(time));
    }
    let find = |read: fn(&str) -> Option<usize>| words.iter().find_map(|word| read(word));
    let cpu = find(|word| bracketed(word).or_else(|| before_flags(word)))
        .or_else(|| find(|word| word.strip_suffix(')')?.parse().ok()));
    let graph_time = || {
        let column = words.windows(3).find(|three| three[0].ends_with(')') && three[1] == "|")?;
        column[2].parse().ok()
    };
    (cpu, words.iter().find_map(|word| seconds(word)).or_else(graph_time))
}

fn bracketed(word: &str) -> Option<usize> {
    word.strip_prefix('[')?.strip_suffix(']')?.parse().ok()
}

/// Reads `3d.h1.`, whose first flag says whether interrupts were off, and whose second is no digit.
fn before_flags(word: &str) -> Option<usize> {
    let (cpu, flags) = word.split_at(word.find(|c: char| !c.is_ascii_digit())?);
    let is_flags = matches!(flags.as_bytes(), [b'.' | b'd' | b'D' | b'b' | b'X', second, _, ..] if !second.is_ascii_digit())
        && flags.chars().all(|flag| flag == '.' || flag.is_ascii_alphanumeric());
    cpu.parse().ok().filter(|_| is_flags)
}

/// Clocks that count something else print neither a fraction nor a unit.
fn seconds(word: &str) -> Option<f64> {
    // A mark after the unit says how long the wait for the next event was.
    let stamp = word.trim_end_matches([':', '+', '!', '#', '*', '@', '$']);
    let (number, per_second) = match (stamp.strip_suffix("us"), stamp.strip_suffix("ms")) {
        (Some(number), _) => (number, 1e6),
        (_, Some(number)) => (number, 1e3),
        _ if word.ends_with(':') && stamp.contains('.') => (stamp, 1.0),
        _ => return None,
    };
    Some(number.parse::<f64>().ok()? / per_second)
}
