//! Headless Chromium, driven over WebDriver. It can reach nothing but 127.0.0.1.

use std::net::{SocketAddr, TcpStream};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::client::Client;
use crate::process::{Process, free_address, system, wait_until};

const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    address: SocketAddr,
    /// The path of its session.
    session: String,
    _driver: Process,
    _home: TempDir,
}

impl Default for Browser {
    fn default() -> Self {
        let (address, home) = (free_address(), tempfile::tempdir().unwrap());
        let driver =
            Process::start(system("chromedriver", &format!("--port={}", address.port())).env("HOME", home.path()));
        wait_until("ChromeDriver to listen", || TcpStream::connect(address).is_ok());
        // Chromium's sandbox does not start as root.
        let flags =
            Vec::from_iter(FLAGS.into_iter().chain(rustix::process::geteuid().is_root().then_some("--no-sandbox")));
        let options = json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "ALL" } });
        let mut browser = Self { address, session: "/session".into(), _driver: driver, _home: home };
        let started = browser.post("", json!({ "capabilities": { "alwaysMatch": options } }));
        browser.session = format!("/session/{}", started["sessionId"].as_str().unwrap());
        browser
    }
}

impl Browser {
    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    pub fn click(&self, selector: &str) {
        let found = self.post("/element", json!({ "using": "css selector", "value": selector }));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/click"), json!({}));
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    /// The text of each element that matches and is shown.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let shown = format!("[...document.querySelectorAll({})].filter(it => it.checkVisibility())", json!(selector));
        serde_json::from_value(self.evaluate(&format!("{shown}.map(it => it.textContent)"))).unwrap()
    }

    /// What has been written to the console since the last call. A broken security policy shows there.
    pub fn console(&self) -> Value {
        self.post("/se/log", json!({ "type": "browser" }))
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let reply = Client::new(self.address).ask(self.request("POST", path, &body.to_string()));
        assert_eq!(reply.status, 200, "{}", reply.json());
        reply.json()["value"].take()
    }

    fn request(&self, method: &str, path: &str, body: &str) -> String {
        let (session, host, len) = (&self.session, self.address, body.len());
        format!("{method} {session}{path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {len}\r\n\r\n{body}")
    }
}

impl Drop for Browser {
    /// Chromium would outlive a driver that is only killed.
    fn drop(&mut self) {
        let _ = Client::new(self.address).try_ask(self.request("DELETE", "", ""));
    }
}
