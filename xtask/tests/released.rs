//! What was released still works: every public path, and the programs written against it.
//!
//! This builds an old commit, so it needs the history, and runs only when named:
//! `cargo test -p xtask --test released`.

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{fails, succeeds, xtask};
use serde_json::Value;

const RELEASE: &str = "5305f12";

#[test]
fn every_public_path_is_still_there() {
    let release = unpack_release("paths");
    for (package, options) in [
        ("quarry-mm", "--no-default-features --target x86_64-unknown-none"),
        ("quarry-mm", "--no-default-features --features hosted --target host-tuple"),
        ("quarry-kernel", ""),
    ] {
        let then = public_paths(&release, package, options, "");
        let now = public_paths(checkout(), package, options, "--document-hidden-items");
        assert!(then.len() > 100, "{then:?}");
        // The members of an item from another crate are not listed, and are taken on trust.
        let trusted = Vec::from_iter(now.iter().filter_map(|path| path.strip_suffix('*')));
        let lost =
            then.difference(&now).filter(|path| !trusted.iter().any(|stem| path.starts_with(stem)));
        let lost = Vec::from_iter(lost);
        assert!(lost.is_empty(), "{package} {options} has lost {lost:#?}");
    }
}

#[test]
fn the_released_tests_compile_and_the_released_example_boots() {
    let release = unpack_release("programs");
    let edit = |file: &str, old: &str, new: &str| {
        let text = fs::read_to_string(release.join(file)).unwrap();
        assert!(text.contains(old), "{file} has no `{old}`");
        fs::write(release.join(file), text.replace(old, new)).unwrap();
    };
    // Only the programs stay. Their libraries are today's.
    let today = |path: &str| format!("{:?}", checkout().join(path));
    fs::remove_dir_all(release.join("kernel/mm/src")).unwrap();
    fs::copy(checkout().join("Cargo.lock"), release.join("Cargo.lock")).unwrap();
    let workspace = fs::read_to_string(release.join("Cargo.toml")).unwrap();
    let shared = &workspace[workspace.find("[workspace.package]").unwrap()..];
    let members = "[workspace]\nresolver = '3'\nmembers = ['kernel/mm', 'tests']\n";
    fs::write(release.join("Cargo.toml"), format!("{members}{shared}")).unwrap();
    edit("kernel/mm/Cargo.toml", r#"name = "quarry-mm""#, r#"name = "host-tests""#);
    edit("kernel/mm/Cargo.toml", r#"".""#, &today("kernel/mm"));
    edit("tests/Cargo.toml", r#""../kernel""#, &today("kernel"));
    edit("tests/Cargo.toml", r#""../kernel/mm""#, &today("kernel/mm"));
    let bare = today("kernel/mm") + ", default-features = false";
    edit("examples/minimal/Cargo.toml", r#""../../kernel/mm""#, &bare);

    let run = |words| succeeds(in_tree(&mut xtask(words), &release));
    run("cargo check --package host-tests --test host --target host-tuple");
    run("cargo check --package quarry-tests");
    run("cargo build --release --manifest-path examples/minimal/Cargo.toml");
    let example = target().join("kernel/x86_64-unknown-none/release/minimal");
    succeeds(xtask("test --cpus 1 --kernel").arg(example)).has(&["1 passed, 0 failed"]);
}

#[test]
fn the_released_shell_commands_exist() {
    let page = git(&["show", &format!("{RELEASE}:docs/shell.md")]);
    let table = page.split("\n## ").find(|section| section.starts_with("Commands")).unwrap();
    let commands =
        table.lines().filter_map(|line| line.strip_prefix("| `")?.split([' ', '`']).next());
    let commands = Vec::from_iter(commands.map(|command| format!("\n  {command} ")));
    assert!(commands.len() > 20, "{commands:?}");
    fails(&mut xtask("run --cpus 1 --exec help;nonsense"))
        .has(&["error: failed: nonsense"])
        .has(&Vec::from_iter(commands.iter().map(String::as_str)));
}

#[test]
fn the_released_options_exist() {
    let page = git(&["show", &format!("{RELEASE}:docs/testing.md")]);
    let ours = page.split("## Testing your own kernel").next().unwrap();
    let verbs = ["run", "test", "bench kernel"];
    let help = verbs.map(|verb| succeeds(xtask(verb).arg("--help")).stdout).concat();
    let words = ours.split(|c: char| c != '-' && !c.is_ascii_lowercase());
    for option in words.filter(|word| word.starts_with("--") && !word.ends_with('-')) {
        assert!(help.contains(option), "{option} is gone");
    }
}

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn target() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("released")
}

fn in_tree<'a>(command: &'a mut Command, tree: &Path) -> &'a mut Command {
    command.current_dir(tree).env("CARGO_TARGET_DIR", target())
}

fn git(args: &[&str]) -> String {
    succeeds(Command::new("git").args(args).current_dir(checkout())).stdout
}

fn unpack_release(name: &str) -> PathBuf {
    let dir = target().join(name);
    if dir.exists() {
        fs::remove_dir_all(&dir).unwrap();
    }
    fs::create_dir_all(&dir).unwrap();
    git(&["archive", RELEASE, "--output", dir.join("all.tar").to_str().unwrap()]);
    succeeds(Command::new("tar").args(["-xf", "all.tar"]).current_dir(&dir));
    dir
}

/// Every module, item, field, variant, method and trait implementation, by each of its paths.
fn public_paths(tree: &Path, package: &str, options: &str, rustdoc: &str) -> BTreeSet<String> {
    let json = "-Zunstable-options --output-format=json";
    let mut document =
        xtask(&format!("cargo rustdoc --lib -p {package} {options} -- {json} {rustdoc}"));
    let name = package.replace('-', "_");
    let written = || {
        let targets = fs::read_dir(target().join("kernel")).into_iter().flatten();
        let files = targets.map(|dir| dir.unwrap().path().join(format!("doc/{name}.json")));
        files.into_iter().find(|file| file.exists())
    };
    // Cargo would not notice that the file is from the other tree.
    while let Some(stale) = written() {
        fs::remove_file(stale).unwrap();
    }
    succeeds(in_tree(&mut document, tree));
    let all: Value = serde_json::from_slice(&fs::read(written().unwrap()).unwrap()).unwrap();
    let mut paths = BTreeSet::new();
    add_members(&all["index"], &all["root"], &name, &mut paths);
    paths
}

/// Adds what the item `id`, reached as `path`, holds.
fn add_members(index: &Value, id: &Value, path: &str, paths: &mut BTreeSet<String>) {
    let Some((kind, item)) =
        index[id.to_string()]["inner"].as_object().and_then(|inner| inner.iter().next())
    else {
        paths.insert(format!("{path}::*"));
        return;
    };
    if let id @ Value::Number(_) = &item["type"]["resolved_path"]["id"]
        && kind == "type_alias"
    {
        return add_members(index, id, path, paths);
    }
    let lists = [
        "/items",
        "/impls",
        "/variants",
        "/fields",
        "/kind/plain/fields",
        "/kind/tuple",
        "/kind/struct/fields",
    ];
    let members = lists.iter().filter_map(|list| item.pointer(list)?.as_array()).flatten();
    for id in members.filter(|id| !id.is_null()) {
        let member = &index[id.to_string()];
        let (import, block) = (&member["inner"]["use"], &member["inner"]["impl"]);
        if let Some(name) =
            block["trait"]["path"].as_str().and_then(|name| name.rsplit("::").next())
        {
            let is_promised = block["is_synthetic"] == false || ["Send", "Sync"].contains(&name);
            if is_promised && block["blanket_impl"].is_null() && block["is_negative"] == false {
                paths.insert(format!("{path}::(impl {name})"));
            }
        } else if block.is_object() {
            add_members(index, id, path, paths);
        } else if import["is_glob"] == true {
            add_members(index, &import["id"], path, paths);
        } else if let Some(name) = member["name"].as_str().or(import["name"].as_str()) {
            let inner = format!("{path}::{name}");
            paths.insert(inner.clone());
            add_members(index, if import.is_object() { &import["id"] } else { id }, &inner, paths);
        }
    }
}
