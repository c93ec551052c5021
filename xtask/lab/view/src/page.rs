//! The page: one HTML file that holds its style, its scripts and its data.
//!
//! The data is a list of steps, each with the rows it changed, so that the scripts can move either
//! way in time knowing nothing of allocators. They put the guest's words only into text nodes.

use quarry_trace::Fields;
use serde_json::{Value, json};

use super::dump::Dump;
use super::replay::{Replay, mismatches};

const FRAME: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPTS: &str = concat!(
    include_str!("page/state.js"),
    include_str!("page/notes.js"),
    include_str!("page/map.js"),
    include_str!("page/buddy.js"),
    include_str!("page/caches.js"),
    include_str!("page/objects.js"),
    include_str!("page/arenas.js"),
    include_str!("page/spaces.js"),
    include_str!("page/timeline.js"),
);

/// One command and what it did.
pub struct Chapter {
    pub command: String,
    /// What to look for, if the command is part of the tour.
    pub caption: &'static str,
    pub dump: Dump,
    pub failed: bool,
}

pub fn render(machine: &str, boot: &Dump, chapters: &[Chapter]) -> String {
    // With no `<` in it, nothing in the data can end its element.
    let data = describe(machine, boot, chapters).to_string().replace('<', "\\u003c");
    format!(
        "{FRAME}<style>\n{STYLE}</style>\n\
         <script type=\"application/json\" id=\"data\">{data}</script>\n\
         <script>\n{SCRIPTS}</script>\n"
    )
}

fn describe(machine: &str, boot: &Dump, chapters: &[Chapter]) -> Value {
    let mut state = boot.after.clone();
    let mut steps = vec![json!({ "kind": "boot", "changes": state.take_changes() })];
    let mut commands = Vec::new();
    for Chapter { command, caption, dump, failed } in chapters {
        let (index, first) = (commands.len(), steps.len());
        state.become_like(&dump.before);
        steps.push(json!({ "kind": "start", "command": index, "changes": state.take_changes() }));
        let mut replay = Replay::new(dump);
        for (place, step) in dump.steps.iter().enumerate() {
            replay.apply(&mut state, place);
            let Fields { kind, subject, numbers } = step.event.fields();
            steps.push(json!({
                "kind": kind, "command": index, "changes": state.take_changes(),
                "cpu": step.cpu, "task": step.task.to_string(), "subject": subject.as_str(),
                "numbers": numbers, "sentence": step.sentence,
            }));
        }

        let mismatches = mismatches(&state, &dump.after);
        state.become_like(&dump.after);
        commands.push(json!({
            "text": command, "caption": caption, "output": dump.output, "failed": failed,
            "first": first, "last": steps.len(),
            "omitted": dump.omitted_events, "mismatches": mismatches.len(),
            "unexplained": Vec::from_iter(mismatches.iter().take(8).map(|key| format!("{key:?}"))),
        }));
        steps.push(json!({ "kind": "done", "command": index, "changes": state.take_changes() }));
    }
    let zones = boot.zones.iter();
    json!({
        "machine": machine,
        "cpus": boot.cpus,
        "zones": Vec::from_iter(zones.map(|(name, span)| json!([name, span.start, span.end]))),
        "ram": Vec::from_iter(boot.ram.iter().map(|(run, node)| [run.start, run.end, *node])),
        "cpuNodes": boot.cpu_nodes,
        "commands": commands,
        "steps": steps,
    })
}
