//! Headless Chromium, driven through the DevTools protocol on a pipe.
//!
//! It runs in a network namespace with no interfaces. Each request that it makes is handed to the
//! test, which fetches it from the node, and fails if it is for anywhere else.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::Duration,
};

use attest_testnet::{Must, Net, Node};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde_json::{Value, json};

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);
const HEADERS: [&str; 5] = [
    "content-type",
    "content-security-policy",
    "location",
    "x-content-type-options",
    "cross-origin-resource-policy",
];

pub(super) struct Browser<'a> {
    node: &'a Node,
    process: Child,
    messages: Receiver<Value>,
    session: Option<Value>,
    calls: u64,
    loads: u64,
    /// What it has logged as an error: a refused style or script, or a failed request.
    pub errors: Vec<String>,
}

impl<'a> Browser<'a> {
    pub(super) fn start(net: &Net, node: &'a Node) -> Self {
        let profile = net.path().join("browser");
        // Chromium reads the protocol from descriptor 3 and writes it to 4. The namespace of
        // process ids ends all of its helpers with it.
        let mut process = Command::new("unshare")
            .args(["--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child", "sh", "-c"])
            .args([r#"exec chromium-headless-shell "$@" 3<&0 4>&1 </dev/null >&2"#, "sh"])
            .args(["--remote-debugging-pipe", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"])
            .args([
                "--disable-background-networking",
                "--no-proxy-server",
                "--host-resolver-rules=MAP * ~NOTFOUND",
            ])
            .args(["--hide-scrollbars", "--log-level=3", &format!("--user-data-dir={}", profile.display())])
            .env_clear()
            .envs([("PATH", "/usr/bin:/bin".as_ref()), ("HOME", net.path()), ("TMPDIR", net.path())])
            .envs([("DBUS_SYSTEM_BUS_ADDRESS", "disabled:"), ("DBUS_SESSION_BUS_ADDRESS", "disabled:")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, messages) = mpsc::channel();
        let frames = BufReader::new(process.stdout.take().unwrap()).split(0).map_while(Result::ok);
        thread::spawn(move || {
            frames.map(|it| serde_json::from_slice(&it).unwrap()).try_for_each(|it| sender.send(it))
        });

        let mut browser =
            Self { node, process, messages, session: None, calls: 0, loads: 0, errors: Vec::new() };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut attached =
            browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}));
        browser.session = Some(attached["sessionId"].take());
        for domain in ["Page", "Log", "Fetch"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser.call("Emulation.setFocusEmulationEnabled", json!({"enabled": true}));
        browser.screen(1120, "light");
        browser
    }

    pub(super) fn screen(&mut self, width: u32, scheme: &str) {
        let size = json!({"width": width, "height": 760, "deviceScaleFactor": 1, "mobile": width < 600});
        self.call("Emulation.setDeviceMetricsOverride", size);
        self.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
    }

    pub(super) fn open(&mut self, path: &str) {
        let url = format!("{}/{path}", self.node.url());
        self.load(|browser| drop(browser.call("Page.navigate", json!({"url": url}))));
    }

    pub(super) fn tab(&mut self) {
        self.press("Tab", 9, "");
    }

    /// Presses Enter on something that leads to another page.
    pub(super) fn enter(&mut self) {
        self.load(|browser| browser.press("Enter", 13, "\r"));
    }

    pub(super) fn type_in(&mut self, text: &str) {
        self.call("Input.insertText", json!({"text": text}));
    }

    /// The value of an expression in the page.
    pub(super) fn read(&mut self, expression: &str) -> Value {
        let mut answer =
            self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}));
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer}");
        answer["result"]["value"].take()
    }

    /// A property of each element that a selector matches.
    pub(super) fn each(&mut self, selector: &str, property: &str) -> Vec<Value> {
        let all =
            self.read(&format!("Array.from(document.querySelectorAll({selector:?}), it => it.{property})"));
        serde_json::from_value(all).unwrap()
    }

    /// A computed style of each element that a selector matches.
    pub(super) fn styles(&mut self, selector: &str, name: &str) -> Vec<Value> {
        self.each(selector, &format!("computedStyleMap().get({name:?}).toString()"))
    }

    /// Saves the whole page, if `ATTEST_SCREENSHOTS` names a folder.
    pub(super) fn screenshot(&mut self, name: &str) {
        let Some(folder) = std::env::var_os("ATTEST_SCREENSHOTS") else { return };
        let size = self.call("Page.getLayoutMetrics", json!({}))["cssContentSize"].take();
        let clip = json!({"x": 0, "y": 0, "width": size["width"], "height": size["height"], "scale": 1});
        let shot = self.call("Page.captureScreenshot", json!({"clip": clip, "captureBeyondViewport": true}));
        let png = STANDARD.decode(shot["data"].as_str().unwrap()).unwrap();
        fs::create_dir_all(&folder)
            .and_then(|()| fs::write(Path::new(&folder).join(format!("{name}.png")), png))
            .unwrap();
    }

    fn press(&mut self, key: &str, code: u32, text: &str) {
        for (kind, text) in [("keyDown", text), ("keyUp", "")] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text}),
            );
        }
    }

    fn load(&mut self, cause: impl FnOnce(&mut Self)) {
        let before = self.loads;
        cause(self);
        while self.loads == before {
            self.receive();
        }
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let id = self.send(method, params);
        loop {
            let mut message = self.receive();
            if message["id"] == id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }

    fn send(&mut self, method: &str, params: Value) -> u64 {
        self.calls += 1;
        let mut message = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            message["sessionId"] = session.clone();
        }
        self.process
            .stdin
            .as_mut()
            .unwrap()
            .write_all(format!("{message}\0").as_bytes())
            .must("write to Chromium");
        self.calls
    }

    fn receive(&mut self) -> Value {
        let message = self
            .messages
            .recv_timeout(PATIENCE)
            .must("hear from Chromium (scripts/install-needs installs it)");
        let params = &message["params"];
        match message["method"].as_str().unwrap_or_default() {
            "Page.loadEventFired" => self.loads += 1,
            "Page.javascriptDialogOpening" => panic!("a script ran: {params}"),
            "Log.entryAdded" if params["entry"]["level"] == "error" => self.errors.push(params.to_string()),
            "Fetch.requestPaused" => self.relay(params),
            _ => {}
        }
        message
    }

    fn relay(&mut self, paused: &Value) {
        let url = paused["request"]["url"].as_str().unwrap();
        let path =
            url.strip_prefix(&format!("{}/", self.node.url())).must(&format!("find {url} on the node"));
        let response = self.node.http("GET", path);
        let header = |name| Some(json!({"name": name, "value": response.header(name)?}));
        let answer = json!({
            "requestId": paused["requestId"],
            "responseCode": response.status,
            "responseHeaders": HEADERS.into_iter().filter_map(header).collect::<Vec<_>>(),
            "body": STANDARD.encode(&response.body),
        });
        self.send("Fetch.fulfillRequest", answer);
    }
}

impl Drop for Browser<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
