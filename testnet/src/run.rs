//! Running a program and judging what it did.

use std::{
    fmt,
    fs::File,
    io::{Read, Seek},
    os::unix::fs::FileExt,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::{Must, wait_for};

/// Runs a command to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Ran {
    Running::start(command).finish()
}

/// A process that is killed, by its id, when this is dropped.
#[derive(Debug)]
pub struct Running {
    line: String,
    child: Child,
    // Files, because a full pipe would block the process and an orphan would hold it open.
    stdout: File,
    stderr: File,
}

impl Running {
    /// Starts a command with nothing on its standard input.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().must("make a file for output"));
        let [out, err] = [&stdout, &stderr].map(|file| file.try_clone().must("share a file"));
        let child = command.stdin(Stdio::null()).stdout(out).stderr(err).spawn();
        let child = child.must(&format!("start `{line}` (scripts/install-needs installs what tests need)"));
        Self { line, child, stdout, stderr }
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Whether it has ended.
    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().must("look at a process").is_some()
    }

    /// What it has written to standard error so far.
    pub fn stderr(&self) -> String {
        let mut bytes = vec![0; self.stderr.metadata().must("measure output").len() as usize];
        self.stderr.read_exact_at(&mut bytes, 0).must("read output");
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// `kill -9`, unless it has ended.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        // Until it has been waited for, its id cannot pass to another process.
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.child), signal).must("signal a process");
        }
    }

    /// Waits for its end.
    #[track_caller]
    pub fn finish(mut self) -> Ran {
        let status =
            wait_for(&format!("`{}` ends", self.line), || self.child.try_wait().must("look at a process"));
        let mut bytes = Vec::new();
        self.stdout.rewind().and_then(|()| self.stdout.read_to_end(&mut bytes)).must("read output");
        let stdout = String::from_utf8_lossy(&bytes).into_owned();
        Ran { line: self.line.clone(), code: status.code(), stdout, stderr: self.stderr(), bytes }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// What a command did. Each check shows all of it on failure, and returns it for the next.
#[derive(Debug, Clone)]
#[must_use = "check how it ended"]
pub struct Ran {
    line: String,
    /// Its exit code, unless a signal ended it.
    pub code: Option<i32>,
    /// Its standard output, as text.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
    /// Its standard output, as it was.
    pub bytes: Vec<u8>,
}

impl Ran {
    /// Checks that it succeeded.
    #[track_caller]
    pub fn ok(&self) -> &Self {
        self.exits(0)
    }

    /// Checks its exit code.
    #[track_caller]
    pub fn exits(&self, code: i32) -> &Self {
        assert!(self.code == Some(code), "expected exit code {code} from {self}");
        self
    }

    /// Checks that it ended by itself, and not with 0.
    #[track_caller]
    pub fn fails(&self) -> &Self {
        assert!(self.code.is_some_and(|code| code != 0), "expected a failure from {self}");
        self
    }

    /// Checks that standard output has `text`.
    #[track_caller]
    pub fn prints(&self, text: &str) -> &Self {
        assert!(self.stdout.contains(text), "expected `{text}` on stdout from {self}");
        self
    }

    /// Checks that either stream has `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> &Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "expected `{text}` from {self}");
        self
    }

    /// Checks that it failed with one line on standard error, which has each of `words`.
    #[track_caller]
    pub fn refuses(&self, words: &[&str]) -> &Self {
        assert!(matches!(self.code, Some(1 | 2)), "expected exit code 1 or 2 from {self}");
        assert!(self.stdout.is_empty() && self.stderr.lines().count() == 1, "expected one line from {self}");
        words.iter().fold(self, |ran, word| ran.says(word))
    }

    /// Its standard output, without the space around it.
    pub fn text(&self) -> String {
        self.stdout.trim().to_owned()
    }

    /// Its standard output, as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).must(&format!("read JSON from {self}"))
    }
}

impl fmt::Display for Ran {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let code = self.code.map_or("a signal".into(), |code| format!("code {code}"));
        let [stdout, stderr] =
            [&self.stdout, &self.stderr].map(|text| attest_protocol::text::tail(text, 8000));
        write!(f, "`{}`, which ended with {code}\n--- stdout\n{stdout}--- stderr\n{stderr}", self.line)
    }
}

/// A program of one of the servers that `scripts/install-needs` unpacks.
pub fn server(name: &str) -> Command {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/servers/usr");
    let program = ["bin", "sbin"].map(|bin| folder.join(bin).join(name)).into_iter().find(|it| it.exists());
    Command::new(program.must(&format!("find {name}; run scripts/install-needs")))
}
