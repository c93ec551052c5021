//! Options that a project keeps in its `Cargo.toml`.
//!
//! They are turned into the words that the user could have typed, and go before those that the
//! user did type. So there is one parser, every option can be kept, and the command line wins.

use std::path::Path;

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value};

use crate::base::status;

/// bootimage's own limit, in seconds.
const BOOTIMAGE_TIMEOUT: u32 = 300;

/// The options for `verb`, `run` or `test`, in a `metadata` table from the folder `dir`.
pub fn options(metadata: &Value, verb: &str, dir: &Path) -> Result<Vec<String>> {
    let mut words = Vec::new();
    if let Some(table) = metadata["bootimage"].as_object() {
        words = of_bootimage(table, verb).context("in metadata.bootimage")?;
    }
    let ours = &metadata["quarry"];
    for (key, value) in [ours, &ours[verb]].into_iter().filter_map(Value::as_object).flatten() {
        let word = match (&**key, value) {
            ("run" | "test", Value::Object(_)) | (_, Value::Bool(false)) => continue,
            (_, Value::Bool(true)) => Some(format!("--{key}")),
            ("qemu-args", Value::Array(_)) => Some(qemu_args(strings(key, value)?)?),
            ("disk", Value::Array(_)) => {
                let files = strings(key, value)?.into_iter().map(|file| dir.join(file));
                words.extend(files.map(|file| format!("--disk={}", file.display())));
                continue;
            }
            (
                "kernel" | "image" | "ramdisk" | "disk" | "junit" | "coverage",
                Value::String(file),
            ) => Some(format!("--{key}={}", dir.join(file).display())),
            (_, Value::String(text)) => Some(format!("--{key}={text}")),
            (_, Value::Number(number)) => Some(format!("--{key}={number}")),
            _ => bail!("metadata.quarry: `{key}` cannot be {value}"),
        };
        words.extend(word);
    }
    Ok(words)
}

fn of_bootimage(table: &Map<String, Value>, verb: &str) -> Result<Vec<String>> {
    let is_test = verb == "test";
    let mut words = Vec::from_iter(is_test.then(|| format!("--timeout={BOOTIMAGE_TIMEOUT}")));
    let ignore = |what: &str| status("Warning", format_args!("ignoring bootimage's {what}"));
    if let Some(command) = table.get("run-command") {
        let mut command = strings("run-command", command)?;
        // We supply the program and the boot disk.
        if let Some(disk @ 1..) = command.iter().position(|word| word.contains("{}")) {
            command.drain(disk - usize::from(command[disk - 1].starts_with('-'))..=disk);
        }
        match command.split_first() {
            Some((program, args)) if program.contains("qemu-system") => {
                words.push(qemu_args(args.to_vec())?)
            }
            _ => ignore("run-command, which does not start QEMU"),
        }
    }
    for (key, value) in table {
        match (&**key, is_test) {
            ("test-args", true) | ("run-args", false) => {
                words.push(qemu_args(strings(key, value)?)?)
            }
            ("test-timeout", true) => words.push(format!("--timeout={value}")),
            ("test-success-exit-code", true) => words.push(format!("--success-exit-code={value}")),
            ("test-no-reboot", true) if *value == false => {
                ignore("test-no-reboot: a reset fails its case")
            }
            ("test-args" | "run-args" | "test-timeout" | "test-success-exit-code", _) => {}
            ("test-no-reboot" | "run-command" | "build-command", _) => {}
            _ => bail!("bootimage has no key `{key}`"),
        }
    }
    Ok(words)
}

fn strings<'a>(key: &str, value: &'a Value) -> Result<Vec<&'a str>> {
    let list = value.as_array().and_then(|list| list.iter().map(Value::as_str).collect());
    list.with_context(|| format!("`{key}` must be a list of strings"))
}

fn qemu_args(args: Vec<&str>) -> Result<String> {
    Ok(format!("--qemu-args={}", shlex::try_join(args)?))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_verb_gets_its_own_keys_and_ours_come_last() {
        let metadata = json!({
            "bootimage": {
                "run-command": ["qemu-system-x86_64", "-drive", "format=raw,file={}", "-s"],
                "run-args": ["-name", "my os"],
                "test-args": ["-serial", "stdio"],
                "test-success-exit-code": 33,
            },
            "quarry": { "image": "os.iso", "run": { "display": true }, "test": { "timeout": 5 } },
        });
        let words = |verb| options(&metadata, verb, Path::new("/os")).unwrap().join("|");
        assert_eq!(
            words("run"),
            "--qemu-args=-s|--qemu-args=-name 'my os'|--image=/os/os.iso|--display"
        );
        assert_eq!(
            words("test"),
            "--timeout=300|--qemu-args=-s|--qemu-args=-serial stdio|--success-exit-code=33|--image=/os/os.iso|--timeout=5"
        );
    }

    #[test]
    fn a_key_that_makes_no_sense_is_named() {
        for (metadata, key) in [
            (json!({ "bootimage": { "test-arg": [] } }), "`test-arg`"),
            (json!({ "bootimage": { "test-args": "-s" } }), "`test-args`"),
            (json!({ "quarry": { "cpus": [1] } }), "`cpus`"),
        ] {
            let error = options(&metadata, "test", Path::new("")).unwrap_err();
            assert!(format!("{error:#}").contains(key), "{error:#}");
        }
    }
}
