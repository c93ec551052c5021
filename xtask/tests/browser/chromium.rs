//! Driving a headless Chromium through its DevTools protocol, over a pair of pipes.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{succeeds, xtask};

/// The browser that set-up finds or fetches. If there is none, every test fails.
static PROGRAM: LazyLock<String> = LazyLock::new(|| {
    let printed = succeeds(&mut xtask("setup --browser"));
    printed.stdout.lines().find_map(|line| line.strip_prefix("chrome ")).unwrap().to_owned()
});

/// A browser with one tab.
pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    /// It holds the profile, and what the browser prints.
    folder: TempDir,
    session: Option<Value>,
    last_id: u64,
    /// The methods of the events that have arrived since the last page was asked for.
    events: Vec<Value>,
}

impl Browser {
    /// Opens `page` as a file.
    pub fn open(page: &Path) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // Chromium reads requests from descriptor 3, and writes replies to descriptor 4.
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >&2"#, &PROGRAM]);
        command.args(["--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-quic"]);
        command.args(["--no-first-run", "--disable-background-networking", "--disable-sync"]);
        command.args(["--disable-component-update", "--disable-smooth-scrolling"]);
        command.arg(format!("--user-data-dir={}", folder.path().join("profile").display()));
        // Chromium will not start as root with its sandbox.
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command.stderr(File::create(folder.path().join("log")).unwrap());
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser =
            Self { process, replies, folder, session: None, last_id: 0, events: Vec::new() };

        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        browser.call("Page.enable", json!({}));
        browser.call("Runtime.enable", json!({}));
        browser.set_size(1280, 800);
        browser.set_theme("light");
        browser.load("Page.navigate", json!({ "url": format!("file://{}", page.display()) }));
        browser
    }

    pub fn reload(&mut self) {
        self.load("Page.reload", json!({}));
    }

    pub fn set_size(&mut self, width: u32, height: u32) {
        let size =
            json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", size);
    }

    /// Asks for the `light` or the `dark` theme, and for no animation.
    pub fn set_theme(&mut self, theme: &str) {
        let features = [("prefers-color-scheme", theme), ("prefers-reduced-motion", "reduce")];
        let features = features.map(|(name, value)| json!({ "name": name, "value": value }));
        self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
    }

    /// Presses and releases a key, as a person would.
    pub fn press(&mut self, key: &str) {
        let (code, text) = match key {
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "ArrowRight" => (39, ""),
            _ => (0, ""),
        };
        for kind in ["keyDown", "keyUp"] {
            let event =
                json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// The value of `script`, once it has one if it is a promise. An exception fails the test.
    #[track_caller]
    pub fn run(&mut self, script: &str) -> Value {
        let request = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        let mut reply = self.call("Runtime.evaluate", request);
        if let Some(details) = reply.get("exceptionDetails") {
            panic!("{}", details["exception"]["description"].as_str().unwrap_or_default());
        }
        reply["result"]["value"].take()
    }

    pub fn save_screenshot(&mut self, file: &Path) {
        let reply = self.call("Page.captureScreenshot", json!({}));
        fs::write(file, BASE64_STANDARD.decode(reply["data"].as_str().unwrap()).unwrap()).unwrap();
    }

    /// Makes a request that loads a page, waits for that page, and adds the checks to it.
    fn load(&mut self, method: &str, parameters: Value) {
        self.events.clear();
        self.call(method, parameters);
        while !self.events.contains(&json!("Page.loadEventFired")) {
            self.receive();
        }
        self.run(concat!(
            include_str!("helpers.js"),
            include_str!("layout.js"),
            include_str!("facts.js")
        ));
    }

    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({ "id": self.last_id, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        // If the browser has ended, `receive` says why.
        _ = self.process.stdin.as_ref().unwrap().write_all(format!("{request}\0").as_bytes());
        loop {
            let mut message = self.receive();
            if message["id"] == self.last_id {
                assert!(message.get("error").is_none(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }

    fn receive(&mut self) -> Value {
        let mut bytes = Vec::new();
        self.replies.read_until(0, &mut bytes).unwrap();
        let log = || fs::read_to_string(self.folder.path().join("log")).unwrap();
        assert!(bytes.pop() == Some(0), "the browser ended:\n{}", log());
        let message: Value = serde_json::from_slice(&bytes).unwrap();
        assert!(message["method"] != "Runtime.exceptionThrown", "the page failed: {message:#}");
        self.events.extend(message.get("method").cloned());
        message
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // `wait` closes the pipe of requests, which makes the browser exit.
        _ = self.process.wait();
    }
}
