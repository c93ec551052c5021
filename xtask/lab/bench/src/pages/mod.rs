//! Today's page allocator beside the released one.
//!
//! One program cannot hold both without depending on the release, so each runs [`rows`] in a child
//! process, and they take turns like any other trials. LLFree would be the peer to beat, but it is
//! not published as a crate.

mod release;
pub mod rows;

use std::cell::RefCell;
use std::env;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
pub use release::NAME as RELEASE_NAME;

use crate::peers::Peer;
use crate::timing::Trial;

pub fn trials(wanted: &dyn Fn(&str) -> bool) -> Result<Vec<Trial<'static>>> {
    let rows: Vec<_> = rows::all().filter(|row| wanted(&row.name)).collect();
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let today = Server::start(Command::new(env::current_exe()?).arg("serve-pages"))?;
    let mut servers = vec![(Peer::Quarry.name(), today)];
    if let Some(program) = release::build()? {
        servers.push((RELEASE_NAME, Server::start(&mut Command::new(program))?));
    }
    let mut trials = Vec::new();
    for row in rows {
        trials.extend(servers.iter().cloned().map(|(allocator, server)| Trial {
            workload: &row.name,
            allocator,
            operations: row.operations(),
            run: Box::new(move |passes| {
                server.borrow_mut().time(&row.name, passes).expect("a child process failed")
            }),
        }));
    }
    Ok(trials)
}

/// A process in [`rows::serve`].
struct Server {
    child: Child,
    answers: BufReader<ChildStdout>,
}

impl Server {
    fn start(command: &mut Command) -> Result<Rc<RefCell<Self>>> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(child.stdout.take().context("its output is piped")?);
        Ok(Rc::new(RefCell::new(Self { child, answers })))
    }

    fn time(&mut self, row: &str, passes: usize) -> Result<Duration> {
        writeln!(self.child.stdin.as_mut().context("its input is piped")?, "{row} {passes}")?;
        let mut answer = String::new();
        self.answers.read_line(&mut answer)?;
        Ok(Duration::from_nanos(answer.trim().parse()?))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // This closes its input, which ends it. A failure has been reported by `time`.
        let _ = self.child.wait();
    }
}
