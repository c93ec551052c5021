//! The page: one HTML file that holds its style, its scripts and its data.
//!
//! The data is a list of steps, each with the rows it changed, so that the scripts can move either
//! way in time knowing nothing of allocators. They put the guest's words only into text nodes.

use quarry_trace::{Fields, MAX_STEPS};
use serde_json::{Map, Value, json};

use super::dump::{Dump, Step};
use super::replay::{Replay, mismatches};
use super::state::State;

const MARKUP: &str = include_str!("page/page.html");
const STYLE: &str = concat!(include_str!("page/page.css"), include_str!("page/pictures.css"));
const SCRIPTS: &str = concat!(
    include_str!("page/state.js"),
    include_str!("page/elements.js"),
    include_str!("page/map.js"),
    include_str!("page/buddy.js"),
    include_str!("page/caches.js"),
    include_str!("page/objects.js"),
    include_str!("page/bars.js"),
    include_str!("page/spaces.js"),
    include_str!("page/notes.js"),
    include_str!("page/timeline.js"),
);

/// One command and what it did.
pub struct Command {
    pub text: String,
    /// What to look for, if the command is part of the tour.
    pub caption: &'static str,
    pub dump: Dump,
    pub outcome: Outcome,
}

/// How a command ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Finished,
    /// It reported an error, and the shell went on.
    Failed,
    /// The guest never came back to its prompt, for this reason.
    Stopped(String),
    /// The guest stopped in an earlier command.
    NotRun,
}

/// The page for `commands`. `boot` is a dump that was taken before the first of them.
pub fn render(machine: &str, boot: &Dump, commands: &[Command]) -> String {
    // With no `<` in it, nothing in the data can end its element.
    let data = describe(machine, boot, commands).to_string().replace('<', "\\u003c");
    format!(
        "{MARKUP}<style>\n{STYLE}</style>\n\
         <script type=\"application/json\" id=\"data\">{data}</script>\n\
         <script>\n{SCRIPTS}</script>\n"
    )
}

fn describe(machine: &str, boot: &Dump, commands: &[Command]) -> Value {
    let mut timeline =
        Timeline { state: boot.after.clone().unwrap_or_default(), steps: Vec::new() };
    timeline.add_step(json!({ "kind": "boot" }));
    let (run, not_run): (Vec<_>, Vec<_>) =
        commands.iter().partition(|command| command.outcome != Outcome::NotRun);
    let run = run.into_iter().enumerate().map(|(index, it)| timeline.add_command(index, it));
    let (run, zones) = (Vec::from_iter(run), boot.zones.iter());
    json!({
        "machine": machine,
        "cpus": boot.cpus,
        "zones": Vec::from_iter(zones.map(|(name, span)| json!([name, span.start, span.end]))),
        "ram": Vec::from_iter(boot.ram.iter().map(|(run, node)| [run.start, run.end, *node])),
        "cpuNodes": boot.cpu_nodes,
        "maxSteps": MAX_STEPS,
        "commands": run,
        "notRun": Vec::from_iter(not_run.iter().map(|command| &command.text)),
        "steps": timeline.steps,
    })
}

/// The page's steps so far, and the state after the last of them.
struct Timeline {
    state: State,
    steps: Vec<Value>,
}

impl Timeline {
    /// Adds `step`, with the changes to the state since the step before.
    fn add_step(&mut self, mut step: Value) {
        step["changes"] = self.state.take_changes().into();
        self.steps.push(step);
    }

    /// Adds the steps of a command, and returns its description.
    fn add_command(&mut self, index: usize, command: &Command) -> Value {
        let Command { text, caption, dump, outcome } = command;
        if let Some(before) =
            dump.before.as_ref().filter(|it| !it.differences(&self.state).is_empty())
        {
            self.state.copy_from(before);
            self.add_step(json!({ "kind": "background" }));
        }
        let first = self.steps.len();
        self.add_step(json!({ "kind": "start", "command": index }));

        let (mut replay, mut unexplained) = (Replay::new(dump), Vec::new());
        for (place, step) in dump.steps.iter().enumerate() {
            if !replay.apply(&mut self.state, place) {
                unexplained.push(format!("step {}", self.steps.len()));
            }
            self.add_step(describe_step(index, step));
        }
        if let Some(after) = &dump.after {
            if dump.omitted_steps == 0 {
                let keys = mismatches(&self.state, after);
                unexplained.extend(keys.iter().map(|key| format!("{key:?}")));
            }
            self.state.copy_from(after);
        }
        let last = self.steps.len();
        self.add_step(json!({ "kind": "end", "command": index }));

        let stopped = match outcome {
            Outcome::Stopped(reason) => Some(reason),
            _ => None,
        };
        json!({
            "text": text, "caption": caption, "output": dump.output,
            "failed": *outcome == Outcome::Failed, "stopped": stopped,
            "first": first, "last": last, "omitted": dump.omitted_steps,
            "hasSnapshot": dump.after.is_some(),
            "mismatches": unexplained.len(), "unexplained": unexplained[..unexplained.len().min(8)],
        })
    }
}

/// A step for the scripts, which find the event's fields under the names that quarry-trace gives them.
fn describe_step(command: usize, step: &Step) -> Value {
    let Fields { kind, subject, numbers } = step.event.fields();
    let mut event = Map::from_iter(numbers.iter().map(|&(name, it)| (name.to_owned(), it.into())));
    event.insert("subject".to_owned(), subject.as_str().into());
    json!({
        "kind": kind, "command": command, "cpu": step.cpu, "task": step.task.to_string(),
        "event": event, "sentence": step.sentence,
    })
}

#[cfg(test)]
mod tests {
    use quarry_trace::Event;

    use super::*;
    use crate::Reader;

    /// A command whose dump has `records`, which are separated by commas and have `|` for a tab.
    fn command(records: &str, outcome: Outcome) -> Command {
        let mut reader = Reader::default();
        for record in records.split(", ") {
            reader.read(&format!("dump\t{}", record.replace('|', "\t"))).unwrap();
        }
        Command { text: "typed".to_owned(), caption: "", dump: reader.finish(), outcome }
    }

    fn page_of(commands: &[Command]) -> Value {
        describe("", &Dump::default(), commands)
    }

    fn kinds(page: &Value) -> Vec<&str> {
        page["steps"].as_array().unwrap().iter().map(|it| it["kind"].as_str().unwrap()).collect()
    }

    #[test]
    fn every_kind_of_step_has_a_note() {
        let is_step = |kind: &&&str| {
            let record = format!("0\t0\t{kind}\t1\t0 0 0 0 0 0\t");
            quarry_trace::Step::parse(&record).unwrap().event.is_step()
        };
        for kind in Event::KINDS.iter().filter(is_step) {
            assert!(include_str!("page/notes.js").contains(&format!("\"{kind}\":")), "{kind}");
        }
    }

    #[test]
    fn a_change_between_commands_gets_a_step_of_its_own() {
        let state = "snapshot, extent|0|1024|pages|Movable";
        let records = format!("{state}, events, {state}, end|0");
        let page = page_of(&[(); 2].map(|()| command(&records, Outcome::Finished)));
        assert_eq!(kinds(&page), ["boot", "background", "start", "end", "start", "end"]);
        assert_eq!(page["steps"][1]["changes"][0][0], "extents");
        assert_eq!(page["steps"][2]["changes"], json!([]));
    }

    #[test]
    fn a_command_that_stops_the_guest_keeps_its_steps() {
        let records = "snapshot, events, event|0|1|page.take||0 10|took it, snapshot, extent|0|1|slab|Movable";
        let stopped = command(records, Outcome::Stopped("it panicked".to_owned()));
        let page = page_of(&[stopped, command("begin|3|1", Outcome::NotRun)]);
        assert_eq!(kinds(&page), ["boot", "start", "page.take", "end"]);
        assert_eq!(page["steps"][2]["event"], json!({ "frame": 0, "order": 10, "subject": "" }));
        assert_eq!(page["steps"][3]["changes"], json!([]), "half a snapshot is not shown");
        assert_eq!(page["commands"][0]["stopped"], "it panicked");
        assert_eq!(page["notRun"], json!(["typed"]));
    }

    #[test]
    fn a_step_that_the_state_contradicts_is_reported_even_if_later_steps_are_left_out() {
        let unexplained = |object| {
            let records = format!(
                "snapshot, magazine|demo|loaded|0|5|64 128, events, \
                 event|0|1|cache.pop|demo|1 {object}|popped, snapshot, end|9"
            );
            page_of(&[command(&records, Outcome::Finished)])["commands"][0]["unexplained"].clone()
        };
        assert_eq!(unexplained(128), json!([]));
        assert_eq!(unexplained(64), json!(["step 3"]));
    }
}
