//! One node: its home, its process, and what a user does with it.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use attest_protocol::{KeyId, PublicKey, SecretKey, nix::NarInfo, text};
use rustix::process::Signal;
use serde_json::Value;

use crate::{Must, Package, Ran, Response, Running, Store, run, wait_for, wait_until};

/// An attest home with a Nix store of its own. Dropping it kills its process.
#[derive(Debug)]
pub struct Node {
    // First, so that the process ends before the store lets go of the folder.
    process: Option<Running>,
    /// The store that it builds in and serves from.
    pub store: Store,
    attest: PathBuf,
    home: PathBuf,
    wrapper: Vec<String>,
    memory_cap: Option<u64>,
    variables: Vec<(String, String)>,
    id: Value,
    earlier_logs: String,
}

impl Node {
    /// It has no identity until its home is made.
    pub(crate) fn new(attest: PathBuf, home: PathBuf, store: Store, wrapper: Vec<String>) -> Self {
        let (id, earlier_logs) = (Value::Null, String::new());
        Self {
            process: None,
            store,
            attest,
            home,
            wrapper,
            memory_cap: None,
            variables: Vec::new(),
            id,
            earlier_logs,
        }
    }

    /// Its commands, and the node from its next start, run another `attest` binary.
    pub fn use_program(&mut self, attest: impl Into<PathBuf>) {
        self.attest = attest.into();
    }

    /// Reads `attest id` again, as after a key rotation.
    #[track_caller]
    pub fn reload_id(&mut self) {
        self.id = self.attest(&["id", "--json"]).ok().json();
    }

    /// Its name.
    pub fn name(&self) -> &str {
        self.id["name"].as_str().unwrap_or("a node")
    }

    /// Its public signing key.
    pub fn key(&self) -> &str {
        self.id["public_key"].as_str().must("find the signing key")
    }

    /// The same key, as the protocol names it.
    pub fn key_id(&self) -> KeyId {
        self.key().parse::<PublicKey>().must("read a key").id()
    }

    /// The public key of its binary cache.
    pub fn cache_key(&self) -> &str {
        self.id["cache_key"].as_str().must("find the cache key")
    }

    /// The multiaddr to dial it at.
    pub fn address(&self) -> &str {
        self.id["addresses"][0].as_str().must("find an address")
    }

    /// The URL of its binary cache.
    pub fn url(&self) -> String {
        format!("http://{}", self.id["http"].as_str().must("find the HTTP address"))
    }

    /// Its home folder.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Its secret signing key, for a mock that plays a thief.
    pub fn secret_key(&self) -> SecretKey {
        fs::read_to_string(self.home.join("keys/signing.key")).must("read a key").parse().must("parse a key")
    }

    /// `attest ARGS` for this home.
    pub fn command(&self, args: &[&str]) -> Command {
        // The cap also counts what the allocator has only set aside, which it would do 128 MiB at a time.
        let small_steps = || ["env", "MIMALLOC_ARENA_RESERVE=32MiB", "prlimit"].map(String::from);
        let cap = self.memory_cap.map(|bytes| [&small_steps()[..], &[format!("--data={bytes}")]].concat());
        let attest = self.attest.display().to_string();
        let words: Vec<_> = self.wrapper.iter().chain(cap.iter().flatten()).chain([&attest]).collect();
        let mut command = self.store.command(words[0]);
        command.args(&words[1..]).arg("--home").arg(&self.home).args(args).envs(self.variables.clone());
        command
    }

    /// Runs `attest ARGS` for this home.
    #[track_caller]
    pub fn attest(&self, args: &[&str]) -> Ran {
        run(&mut self.command(args))
    }

    /// Sets `TABLE.NAME` in its `config.toml`.
    #[track_caller]
    pub fn set(&self, setting: &str, value: impl Into<toml_edit::Value>) {
        let (file, (table, name)) =
            (self.home.join("config.toml"), setting.split_once('.').must("find a dot"));
        let text = fs::read_to_string(&file).must("read config.toml");
        let mut config: toml_edit::DocumentMut = text.parse().must("parse config.toml");
        config.entry(table).or_insert(toml_edit::table())[name] = toml_edit::value(value);
        replace(&file, &config.to_string());
    }

    /// Replaces its `policy.toml`, as an editor would.
    pub fn replace_policy(&self, text: &str) {
        replace(&self.home.join("policy.toml"), text);
    }

    /// From its next start, neither it nor a command given to it can allocate more than this.
    pub fn cap_memory(&mut self, bytes: u64) {
        self.memory_cap = Some(bytes);
    }

    /// Its commands, and the node from its next start, have these variables in place of the last such.
    pub fn set_variables(&mut self, variables: &[(&str, &str)]) {
        self.variables =
            variables.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect();
    }

    /// Starts `attest node` and waits until it is healthy.
    #[track_caller]
    pub fn start(&mut self) {
        self.launch();
        wait_until(&format!("{} is healthy", self.name()), || {
            assert!(self.is_running(), "{} ended as it started:\n{}", self.name(), self.log());
            self.is_healthy()
        });
    }

    /// Starts `attest node` and does not wait.
    #[track_caller]
    pub fn launch(&mut self) {
        assert!(self.process.is_none(), "{} is already started", self.name());
        let mut command = self.command(&["node"]);
        command.envs(std::env::var_os("ATTEST_LOG").map(|filter| ("ATTEST_LOG", filter)));
        self.process = Some(Running::start(&mut command));
    }

    /// The id of its process.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().must("find a running node").pid()
    }

    /// Whether its process was started and has not ended.
    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| !process.has_ended())
    }

    /// Whether `/healthz` says that all is well.
    pub fn is_healthy(&self) -> bool {
        let url = format!("{}/healthz", self.url());
        match self.wrapper.split_first() {
            None => Response::fetch("GET", &url).is_ok_and(|response| response.status == 200),
            Some((program, args)) => {
                run(self.store.command(program).args(args).args(["busybox", "wget", "-qO-", &url])).code
                    == Some(0)
            }
        }
    }

    /// Asks it to stop, and checks that it does so cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.end(Signal::TERM).ok();
    }

    /// Waits for a process that ends by itself.
    #[track_caller]
    pub fn finish(&mut self) -> Ran {
        self.process.take().must("find a started node").finish()
    }

    /// `kill -9`.
    #[track_caller]
    pub fn kill(&mut self) {
        let ran = self.end(Signal::KILL);
        assert!(ran.code.is_none(), "{} had ended before it was killed: {ran}", self.name());
    }

    #[track_caller]
    fn end(&mut self, signal: Signal) -> Ran {
        let mut process = self.process.take().must("end a node that is not started");
        process.signal(signal);
        let ran = process.finish();
        self.earlier_logs += &ran.stderr;
        ran
    }

    /// All that it has logged, over all its starts.
    pub fn log(&self) -> String {
        self.earlier_logs.clone() + &self.process.as_ref().map(Running::stderr).unwrap_or_default()
    }

    /// Gives a key a vote here.
    #[track_caller]
    pub fn trust(&self, key: &str) {
        self.attest(&["trust", "add", key]).ok();
    }

    /// Sets how many operators must agree.
    #[track_caller]
    pub fn quorum(&self, votes: u32) {
        self.attest(&["trust", "quorum", &votes.to_string()]).ok();
    }

    /// Lets a key submit builds here.
    #[track_caller]
    pub fn allow(&self, key: &str) {
        self.attest(&["allow", key]).ok();
    }

    /// Stays connected to an address.
    #[track_caller]
    pub fn peer(&self, address: &str) {
        self.attest(&["peer", "add", address]).ok();
    }

    /// Trusts a builder, connects to it, and has it allow this node.
    #[track_caller]
    pub fn employ(&self, builder: &Node) {
        builder.allow(self.key());
        self.trust(builder.key());
        self.peer(builder.address());
    }

    /// `attest submit --wait`.
    #[track_caller]
    pub fn submit(&self, package: &Package) -> Ran {
        self.submit_with(package, &["--wait", "--timeout", "100s"])
    }

    /// `attest submit` with the given flags.
    #[track_caller]
    pub fn submit_with(&self, package: &Package, flags: &[&str]) -> Ran {
        run(self.command(&["submit"]).args(package.target()).args(flags))
    }

    /// The first result of `attest query --json`.
    #[track_caller]
    pub fn query(&self, target: &str) -> Value {
        self.attest(&["query", target, "--json"]).json()["results"][0].take()
    }

    /// The status of an output.
    #[track_caller]
    pub fn status(&self, out: &str) -> String {
        self.query(out)["status"].as_str().must("find a status").to_owned()
    }

    /// Waits until an output has a status, and returns its result.
    #[track_caller]
    pub fn await_status(&self, out: &str, status: &str) -> Value {
        let what = format!("{out} is {status} at {}", self.name());
        wait_for(&what, || Some(self.query(out)).filter(|result| result["status"] == status))
    }

    /// Waits until an output has this many votes, and returns its result.
    #[track_caller]
    pub fn await_votes(&self, out: &str, count: usize) -> Value {
        let enough = |result: &Value| result["votes"].as_array().is_some_and(|votes| votes.len() == count);
        wait_for(&format!("{out} has {count} votes at {}", self.name()), || {
            Some(self.query(out)).filter(enough)
        })
    }

    /// Sends a request to its HTTP port. `path` has no leading slash.
    #[track_caller]
    pub fn http(&self, method: &str, path: &str) -> Response {
        Response::fetch(method, &format!("{}/{path}", self.url())).must(&format!("{method} /{path}"))
    }

    /// The same for a `GET` while it may be restarting.
    pub fn try_get(&self, path: &str) -> Option<Response> {
        Response::fetch("GET", &format!("{}/{path}", self.url())).ok()
    }

    /// The problems that `attest status` names, one a line.
    #[track_caller]
    pub fn problems(&self) -> String {
        let status = self.attest(&["status", "--json"]).ok().json();
        let lines = status["problems"].as_array().must("find the problems").iter().filter_map(Value::as_str);
        lines.map(|line| format!("{line}\n")).collect()
    }

    /// Waits until `attest status` names a problem with these words.
    #[track_caller]
    pub fn await_problem(&self, words: &str) {
        wait_until(&format!("{} has the problem `{words}`", self.name()), || self.problems().contains(words));
    }

    /// The narinfo of a store path, or `None` for a 404.
    #[track_caller]
    pub fn narinfo(&self, path: &str) -> Option<NarInfo> {
        let response = self.http("GET", &format!("{}.narinfo", &path["/nix/store/".len()..][..32]));
        assert!(
            matches!(response.status, 200 | 404),
            "narinfo gave {}: {}",
            response.status,
            response.text()
        );
        (response.status == 200).then(|| NarInfo::parse(&response.body).must("read a narinfo"))
    }

    /// The sum of the series at `/metrics` that begin with `prefix`.
    #[track_caller]
    pub fn metric(&self, prefix: &str) -> f64 {
        let text = self.http("GET", "metrics").text();
        let series = text.lines().filter(|line| line.starts_with(prefix));
        series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum()
    }
}

impl Store {
    /// Has stock Nix fetch a path from a node's cache, with building forbidden.
    #[track_caller]
    pub fn install(&self, cache: &Node, path: &str) -> Ran {
        let mut args = vec!["--realise", path, "--max-jobs", "0"];
        let url = cache.url();
        args.extend(["--option", "substituters", &url, "--option", "trusted-public-keys", cache.cache_key()]);
        self.nix_store(&args)
    }
}

/// All at once, so that a running node never reads half of it.
fn replace(file: &Path, text: &str) {
    let draft = file.with_extension("draft");
    fs::write(&draft, text).and_then(|()| fs::rename(&draft, file)).must("write a settings file");
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the end of {}'s log\n{}", self.name(), text::tail(&self.log(), 6000));
        }
    }
}
