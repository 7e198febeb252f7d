//! Running builds, and watching that they really run.

use std::{
    collections::{BTreeSet, HashMap},
    fmt,
    io::{self, BufRead, BufReader, Read},
    path::Path,
    process::{Command, ExitStatus, Stdio},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use attest_protocol::nix::StorePath;
use serde::Deserialize;
use serde_json::Value;

use super::{
    Nix, printed,
    process::{PATHS_PER_CALL, Tail, cause},
};
use crate::base::limits;

/// In Nix's `internal-json` log: the activity of one build, and one line of a build's output.
const BUILD_ACTIVITY: u64 = 105;
const BUILD_LOG_LINE: u64 = 101;
/// Longer lines of that log are cut.
pub(super) const LINE_BYTES: u64 = 1 << 20;

/// Bytes in a list of what Nix would download: some 200,000 paths.
const LISTING_BYTES: usize = 16 << 20;

/// What to ask of Nix.
#[derive(Clone, Copy)]
pub(crate) enum Mode {
    /// Make the outputs valid by any means that the caller's settings allow.
    Obtain,
    /// Build the missing outputs here.
    Build,
    /// Build present outputs again here, and compare.
    Check,
}

/// What one run of Nix did.
pub(crate) struct Ran {
    /// The derivations that it started to build on this machine.
    pub built: Vec<StorePath>,
    /// Its error, if it failed.
    pub error: Option<String>,
    /// Whether it failed because a check gave other contents.
    pub differs: bool,
    /// The end of the builds' output.
    pub log: String,
}

/// Hears each line that a build prints, after the name of its package.
#[derive(Clone)]
pub(super) struct Tap(Arc<Listener>);

type Listener = dyn Fn(&str, &str) + Send + Sync;

impl fmt::Debug for Tap {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Tap")
    }
}

/// One line of Nix's log.
#[derive(Deserialize)]
pub(super) struct Line {
    action: String,
    id: Option<u64>,
    #[serde(rename = "type")]
    kind: Option<u64>,
    level: Option<u64>,
    #[serde(default)]
    fields: Vec<Value>,
    msg: Option<String>,
}

impl Line {
    /// A daemon sends no level with a message, and Nix's own client takes each for an error.
    pub(super) fn message(text: String) -> Self {
        Self {
            action: "msg".into(),
            id: None,
            kind: None,
            level: Some(0),
            fields: Vec::new(),
            msg: Some(text),
        }
    }

    pub(super) fn of_activity(action: &str, id: u64, kind: u64, fields: Vec<Value>) -> Self {
        Self { action: action.into(), id: Some(id), kind: Some(kind), level: None, fields, msg: None }
    }
}

impl Nix {
    /// The same store, whose builds tell `hear` of each line that they print, after the name of their package.
    pub(crate) fn tapped(&self, hear: impl Fn(&str, &str) + Send + Sync + 'static) -> Self {
        Self { tap: Some(Tap(Arc::new(hear))), ..self.clone() }
    }

    /// Realises derivations, each with the names of the wanted outputs, or none for all. Results
    /// are rooted at `link`. `work` becomes the folder for temporary files.
    pub(crate) fn realise(
        &self,
        wanted: &[(StorePath, Vec<&str>)],
        mode: Mode,
        link: &Path,
        work: &Path,
        timeout: Duration,
    ) -> Result<Ran> {
        if let ([(drv, outputs)], Mode::Build) = (wanted, mode)
            && outputs.is_empty()
            && let Some(ran) = self.build_in_session(drv, link, timeout)
        {
            return ran;
        }
        self.watch(self.to_realise(wanted, mode, link, timeout).env("TMPDIR", work).stdin(Stdio::null()))
    }

    pub(super) fn to_realise(
        &self,
        wanted: &[(StorePath, Vec<&str>)],
        mode: Mode,
        link: &Path,
        timeout: Duration,
    ) -> Command {
        let mut command = self.command("nix-store");
        command.args(["--realise", "--log-format", "internal-json", "--indirect", "--add-root"]).arg(link);
        self.set_terms(&mut command, mode, timeout);
        if matches!(mode, Mode::Check) {
            command.arg("--check");
        }
        command.args(wanted.iter().map(|(drv, outputs)| match &outputs[..] {
            [] => drv.to_string(),
            _ => format!("{drv}!{}", outputs.join(",")),
        }));
        command
    }

    /// Gives a command the settings under which it may build.
    pub(super) fn set_terms(&self, command: &mut Command, mode: Mode, timeout: Duration) {
        let timeout = timeout.as_secs().to_string();
        set(command, &[("sandbox", "true"), ("sandbox-fallback", "false"), ("timeout", &timeout)]);
        // What a daemon keeps of a failed build belongs to root, and nothing ever removes it.
        set(command, &[("keep-failed", "false")]);
        // `timeout` is the one limit, so that a result does not depend on what root has set for other builds.
        set(command, &[("max-silent-time", "0")]);
        if matches!(mode, Mode::Obtain) {
            // A substituter that is down must not fail what can be built.
            set(command, &[("fallback", "true")]);
        } else {
            set(command, &[("builders", ""), ("substitute", "false")]);
        }
        // Inputs that are built side by side would each take so many cores.
        if self.cores.is_some() || !matches!(mode, Mode::Obtain) {
            command.args(["--max-jobs", "1"]);
        }
        command.args(self.cores.iter().flat_map(|cores| ["--cores".to_owned(), cores.to_string()]));
    }

    /// Runs a command that builds, and reads its log.
    pub(super) fn watch(&self, command: &mut Command) -> Result<Ran> {
        let mut child = self.spawn(command.stdout(Stdio::null()).stderr(Stdio::piped()))?;
        let mut watcher = Watcher::new(self.tap.clone());
        child.stderr.take().into_iter().for_each(|log| watcher.follow(log));
        Ok(watcher.ended(self.wait(child)?))
    }

    /// The paths of this store that Nix puts in every sandbox.
    pub(crate) fn sandbox_paths(&self) -> Result<Vec<StorePath>> {
        let listed = self.settings()?.remove("sandbox-paths").unwrap_or_default();
        let sources =
            listed.split_whitespace().filter_map(|entry| entry.trim_end_matches('?').rsplit('=').next());
        let paths = Vec::from_iter(
            sources.filter_map(|source| Vec::from_iter(source.split('/').take(4)).join("/").parse().ok()),
        );
        self.present(paths)
    }

    /// The end of the log that Nix has kept of a build, or nothing.
    pub(crate) fn build_log(&self, drv: &StorePath) -> String {
        let (mut command, mut log) = (self.command("nix-store"), Tail::new(limits::BUILD_LOG_BYTES));
        command.args(["--read-log", &drv.to_string(), "--option", "substitute", "false"]);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
        if let Ok(mut child) = self.spawn(&mut command) {
            drop(child.stdout.take().map(|mut stdout| io::copy(&mut stdout, &mut log)));
            drop(self.wait(child));
        }
        log.into_text()
    }

    /// Gets as many of `paths` as the substituters have, and builds nothing. Returns those still missing.
    pub(crate) fn try_substitute(&self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        let missing = Vec::from_iter(self.missing(paths)?);
        if missing.is_empty() {
            return Ok(BTreeSet::new());
        }
        let flags = ["--realise", "--keep-going", "--ignore-unknown", "--fallback", "--max-jobs", "0"];
        // A substituter may be a bucket too, and nothing is built here.
        let open = self.clone().beside_log(None);
        // What Nix could not get shows in the store, and whoever needs it reports that.
        drop(open.over_paths(&flags, &missing).inspect_err(|error| tracing::debug!("{error:#}")));
        self.missing(&missing)
    }

    /// Those of `paths` that the store lacks and the substituters have. It downloads none.
    pub(crate) fn substitutable(&self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        let mut found = BTreeSet::new();
        for paths in paths.chunks(PATHS_PER_CALL) {
            let mut command = self.command("nix-store");
            command
                .args(["--realise", "--dry-run", "--ignore-unknown", "--fallback"])
                .args(paths.iter().map(ToString::to_string));
            let mut child =
                self.spawn(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()))?;
            let mut said = Tail::new(LISTING_BYTES);
            drop(child.stderr.take().map(|mut stderr| io::copy(&mut stderr, &mut said)));
            self.wait(child)?;
            found.append(&mut printed::to_be_fetched(&said.into_text()));
        }
        Ok(paths.iter().filter(|path| found.contains(path)).cloned().collect())
    }

    /// Gets a `.drv` file from the substituters, and builds nothing.
    pub(crate) fn try_substitute_derivation(&self, drv: &StorePath) -> Result<()> {
        let (mut command, expression) =
            (self.command("nix-instantiate"), format!("builtins.storePath \"{drv}\""));
        self.output(command.args(["--eval", "--read-write-mode", "--expr", &expression])).map(drop)
    }
}

fn set(command: &mut Command, options: &[(&str, &str)]) {
    command.args(options.iter().flat_map(|(name, value)| ["--option", name, value]));
}

/// What Nix's log of a run shows.
pub(super) struct Watcher {
    built: Vec<StorePath>,
    log: Tail,
    /// The root cause: later errors only say that something depended on it.
    first_error: Option<String>,
    said: Tail,
    tap: Option<Tap>,
    /// The place in `built` of each activity of Nix's.
    activities: HashMap<Option<u64>, usize>,
}

impl Watcher {
    pub(super) fn new(tap: Option<Tap>) -> Self {
        let (log, said) = (Tail::new(limits::BUILD_LOG_BYTES), Tail::new(4096));
        Self { built: Vec::new(), log, first_error: None, said, tap, activities: HashMap::new() }
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub(super) fn of(log: impl Read) -> Self {
        let mut watcher = Self::new(None);
        watcher.follow(log);
        watcher
    }

    fn follow(&mut self, log: impl Read) {
        let (mut log, mut line) = (BufReader::new(log), Vec::new());
        while log.by_ref().take(LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|count| count > 0) {
            self.read(&String::from_utf8_lossy(&line));
            line.clear();
        }
    }

    pub(super) fn ended(self, status: ExitStatus) -> Ran {
        let said = self.first_error.unwrap_or_else(|| self.said.into_text());
        let error = (!status.success()).then(|| cause(&said, status));
        let differs = error.as_ref().is_some_and(|error| error.contains("may not be deterministic"));
        Ran { built: self.built, error, differs, log: self.log.into_text() }
    }

    fn read(&mut self, text: &str) {
        match text.strip_prefix("@nix ").and_then(|json| serde_json::from_str(json).ok()) {
            Some(line) => self.hear(line),
            None => self.said.push(text.as_bytes()),
        }
    }

    pub(super) fn hear(&mut self, line: Line) {
        let field = |index: usize| line.fields.get(index).and_then(Value::as_str);
        match (line.action.as_str(), line.kind) {
            // The second field names the machine, if it is another.
            ("start", Some(BUILD_ACTIVITY)) if field(1) == Some("") => {
                self.activities.insert(line.id, self.built.len());
                self.built.extend(field(0).and_then(|drv| drv.parse().ok()));
            }
            ("result", Some(BUILD_LOG_LINE)) => {
                self.log.push(field(0).unwrap_or_default().as_bytes());
                self.log.push(b"\n");
                if let (Some(Tap(hear)), Some(place)) = (&self.tap, self.activities.get(&line.id)) {
                    let name = self.built.get(*place).map_or("", |drv| drv.name().trim_end_matches(".drv"));
                    hear(name, field(0).unwrap_or_default());
                }
            }
            ("msg", _) => {
                let message = attest_protocol::text::printable(&line.msg.unwrap_or_default());
                if line.level == Some(0) && message.starts_with("error:") {
                    self.first_error.get_or_insert(message);
                }
            }
            _ => {}
        }
    }
}
