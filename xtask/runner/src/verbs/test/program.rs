//! Recognising cargo's test programs, and the run of cargo that started one.

use std::fs;
use std::iter;
use std::os::unix::process::parent_id;
use std::path::Path;
use std::process::Command;

use crate::base::process::capture;

/// Cargo runs a test under the name that it was compiled to, which ends in a hash.
pub fn is_test_program(elf: &Path) -> bool {
    let folder = elf.parent().and_then(Path::file_name).unwrap_or_default().to_string_lossy();
    let name = elf.file_name().unwrap_or_default().to_string_lossy();
    folder == "deps" || folder.starts_with("rustdoctest") || without_hash(&name).is_some()
}

/// The name of a test program without cargo's hash, if it has one.
pub fn without_hash(name: &str) -> Option<&str> {
    let (name, hash) = name.rsplit_once('-')?;
    (hash.len() == 16 && hash.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(name)
}

/// Text that is the same for all the test programs of one run of cargo, and for no others.
///
/// rustdoc or a wrapper script may stand between cargo and us, so this is the nearest ancestor that
/// is cargo, or else our parent. Process ids are reused, so it includes the time of starting.
pub fn run_of_cargo() -> String {
    let ancestors =
        iter::successors(Process::with_id(parent_id()), |child| Process::with_id(child.parent));
    let ancestors = Vec::from_iter(ancestors);
    let cargo = ancestors.iter().find(|it| ["cargo", "cargo-nextest"].contains(&&*it.name));
    match cargo.or(ancestors.first()) {
        Some(process) => format!("{} {}", process.id, process.started),
        None => parent_id().to_string(),
    }
}

struct Process {
    id: u32,
    parent: u32,
    name: String,
    started: String,
}

impl Process {
    fn with_id(id: u32) -> Option<Self> {
        if cfg!(target_os = "linux") {
            // See proc_pid_stat(5). The name is in brackets, and may itself hold brackets.
            let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
            let (name, fields) = stat.split_once('(')?.1.rsplit_once(") ")?;
            let field = |number: usize| fields.split(' ').nth(number - 3);
            let (parent, started) = (field(4)?.parse().ok()?, field(22)?.to_owned());
            return Some(Self { id, parent, name: name.to_owned(), started });
        }
        let column = |name: &str| {
            let text = capture(Command::new("ps").args(["-o", name, "-p", &id.to_string()]));
            text.ok().filter(|_| id != 0).map(|text| text.trim().to_owned())
        };
        let name = column("comm=")?.rsplit('/').next()?.to_owned();
        Some(Self { id, parent: column("ppid=")?.parse().ok()?, name, started: column("lstart=")? })
    }
}
