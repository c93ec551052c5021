//! Reading `-d exec,cpu` while QEMU runs one instruction at a time.
//!
//! The log then has all of a CPU's registers before each instruction. Whatever a CPU reads from
//! memory or from a clock passes through its registers or flags. So CPUs that only return to states
//! that they were in before, and that read no device, are in a loop that they cannot leave.

use std::collections::{BTreeMap, BTreeSet};

/// A CPU that passes through more states than this is taken to be getting somewhere. A spin lock
/// has up to 200 in a debug build.
const MOST_STATES: usize = 500;

/// What the CPUs that are not halted are doing.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Activity {
    /// They repeat the same states. These are the addresses of the instructions.
    Repeating(BTreeSet<u64>),
    /// One of them reads what this names: a device or a system register.
    Polling(String),
    /// Their registers keep taking new values.
    Changing,
    #[default]
    Unknown,
}

pub struct Steps {
    /// For each CPU that has to be seen, how many instructions it has run since the last new state.
    repeated: BTreeMap<usize, usize>,
    states: BTreeSet<String>,
    addresses: BTreeSet<u64>,
    /// The lines of the state that is being read.
    state: String,
    pub conclusion: Option<Activity>,
}

impl Steps {
    pub fn of(cpus: &[usize]) -> Self {
        let repeated = cpus.iter().map(|&cpu| (cpu, 0)).collect();
        let (states, addresses, state) = Default::default();
        Self { repeated, states, addresses, state, conclusion: None }
    }

    pub fn read(&mut self, line: &str) {
        if self.conclusion.is_some() || line.starts_with("Stopped execution") {
            return;
        } else if let Some(step) = line.strip_prefix("Trace ") {
            return self.read_step(step);
        }
        if matches!(line.get(..4), Some("RAX=" | "EAX=" | " PC=" | " pc ")) {
            if self.states.insert(std::mem::take(&mut self.state)) {
                self.repeated.values_mut().for_each(|count| *count = 0);
            }
            if self.states.len() > MOST_STATES * self.repeated.len().max(1) {
                self.conclusion = Some(Activity::Changing);
            }
        }
        self.state += line;
    }

    /// Reads `CPU: HOST_ADDRESS [SEGMENT/PC/FLAGS/FLAGS]`.
    fn read_step(&mut self, step: &str) {
        let cpu = step.split(':').next().and_then(|cpu| cpu.parse().ok()).unwrap_or(0);
        self.addresses
            .extend(step.split('/').nth(1).and_then(|it| u64::from_str_radix(it, 16).ok()));
        *self.repeated.entry(cpu).or_default() += 1;
        // A loop may pass through one state more than once.
        if self.repeated.values().all(|&count| count > 2 * self.states.len() + 16) {
            self.conclusion = Some(Activity::Repeating(std::mem::take(&mut self.addresses)));
        }
    }

    pub fn note_device_read(&mut self, device: &str) {
        self.conclusion.get_or_insert_with(|| Activity::Polling(format!("the device `{device}`")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn conclusion(cpus: &[usize], value_at: fn(usize) -> usize) -> Option<Activity> {
        let mut steps = Steps::of(cpus);
        for step in 0..5000 {
            steps.read(&format!("Trace 0: 0x7f00 [00/{:x}/00/00]", 0x10 + step % 2));
            steps.read(&format!("RAX={} RIP={}", value_at(step), step % 2));
        }
        steps.conclusion
    }

    #[test]
    fn only_a_loop_that_every_running_cpu_was_seen_in_is_repeating() {
        let repeating = Activity::Repeating([0x10, 0x11].into());
        assert_eq!(conclusion(&[0], |step| step % 6), Some(repeating));
        assert_eq!(conclusion(&[0], |step| step / 2), Some(Activity::Changing));
        assert_eq!(conclusion(&[0, 1], |step| step % 6), None);
    }
}
