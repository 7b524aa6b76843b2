//! Headless Chromium, driven through WebDriver. It resolves no name but the one that tests point at loopback.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt as _;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::serve::client::Connection;
use crate::support::{CommandExt, Running, wait_for};

pub(super) const STRANGERS_NAME: &str = "stranger.example";
pub(super) const TAB: &str = "\u{e004}";
pub(super) const ENTER: &str = "\u{e007}";

pub(super) struct Browser {
    driver: Running,
    address: String,
    session: String,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub(super) fn start() -> Self {
        let (mut driver, profile) = (Command::new("chromedriver"), tempfile::tempdir().unwrap());
        driver.arg("--port=0").env("HOME", profile.path()).env("TMPDIR", profile.path()).process_group(0);
        let mut driver = driver.stdout(Stdio::piped()).stderr(Stdio::null()).start();
        let mut lines = BufReader::new(driver.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let port =
            lines.find_map(|line| Some(line.split_once("successfully on port ")?.1.trim_end_matches('.').to_owned()));
        let mut browser =
            Self { driver, address: format!("127.0.0.1:{}", port.unwrap()), session: String::new(), _profile: profile };
        // Chromium's own sandbox needs namespaces, which a container may refuse.
        let flags = "--headless --no-sandbox --disable-gpu --no-proxy-server --disable-background-networking \
            --disable-component-update --disable-dev-shm-usage";
        let names = format!("--host-resolver-rules=MAP {STRANGERS_NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        let args: Vec<_> = flags.split_whitespace().chain([&*names]).collect();
        let wishes = json!({"goog:chromeOptions": {"args": args}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let session = browser.ask("", json!({"capabilities": {"alwaysMatch": wishes}})).unwrap();
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn ask(&self, path: &str, body: Value) -> Result<Value, Value> {
        let (mut connection, body) = (Connection::open(&self.address), body.to_string());
        let head = format!(
            "POST /session{}{path} HTTP/1.1\r\nHost: {}\r\nContent-Length: {}",
            self.session,
            self.address,
            body.len()
        );
        connection.write(format!("{head}\r\n\r\n{body}").as_bytes());
        let reply = connection.reply();
        if reply.status == 200 { Ok(reply.json()["value"].take()) } else { Err(reply.json()) }
    }

    pub(super) fn open(&self, url: &str) -> &Self {
        self.ask("/url", json!({"url": url})).unwrap();
        self
    }

    /// Null while a page is being left.
    pub(super) fn evaluate(&self, expression: &str) -> Value {
        self.ask("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).unwrap_or_default()
    }

    pub(super) fn text(&self) -> String {
        self.evaluate("document.body.innerText").as_str().unwrap_or_default().into()
    }

    pub(super) fn wait_for(&self, words: &str) -> &Self {
        wait_for(&format!("{words:?}, after:\n{}", self.text()), || self.text().contains(words).then_some(()));
        self
    }

    /// Clicks the first link or button with these words, until `result` shows. A list that has just changed takes no click.
    pub(super) fn click(&self, words: &str, result: &str) -> &Self {
        let wanted =
            json!({"using": "xpath", "value": format!("//*[self::a or self::button][contains(., '{words}')]")});
        wait_for(&format!("{result:?} after a click on {words:?} in:\n{}", self.text()), || {
            let found = self.ask("/element", wanted.clone()).unwrap_or_default();
            if let Some(element) = found.as_object().and_then(|found| found.values().next()?.as_str()) {
                let _ = self.ask(&format!("/element/{element}/click"), json!({}));
            }
            (0..20).any(|_| self.text().contains(result)).then_some(())
        });
        self
    }

    pub(super) fn press(&self, key: &str) {
        let keys = ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        self.ask("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": keys}]})).unwrap();
    }

    pub(super) fn emulate(&self, command: &str, params: Value) {
        self.ask("/goog/cdp/execute", json!({"cmd": format!("Emulation.{command}"), "params": params})).unwrap();
    }

    /// What the console has shown since this was last called.
    pub(super) fn errors(&self) -> Value {
        self.ask("/se/log", json!({"type": "browser"})).unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let group = rustix::process::Pid::from_child(&self.driver.0);
        let _ = rustix::process::kill_process_group(group, rustix::process::Signal::KILL);
    }
}
