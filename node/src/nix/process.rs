//! Starting Nix, and reading what it says.

use std::{
    collections::VecDeque,
    io::{self, Read},
    process::{Child, Command, ExitStatus, Stdio},
    thread::{self, ThreadId},
};

use anyhow::{Context, Result, bail};
use attest_protocol::{nix::StorePath, text};
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use super::{Nix, children::Ending};
use crate::home::hide_login;

/// Bytes kept of what Nix says on failure.
const ERROR_BYTES: usize = 16 << 10;
/// Bytes of results from one call: far more than the description of the largest closure.
const OUTPUT_BYTES: u64 = 256 << 20;
/// Paths on one command line, well within the kernel's limit.
pub(super) const PATHS_PER_CALL: usize = 4000;

/// The last bytes that were written to it.
pub(super) struct Tail {
    bytes: VecDeque<u8>,
    limit: usize,
}

impl Tail {
    pub(super) fn new(limit: usize) -> Self {
        Self { bytes: VecDeque::new(), limit }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        self.bytes.drain(..self.bytes.len().saturating_sub(self.limit));
    }

    pub(super) fn into_text(self) -> String {
        text::printable(&String::from_utf8_lossy(&Vec::from(self.bytes)))
    }
}

impl io::Write for Tail {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Nix {
    /// Ends the Nix processes that one thread has running.
    pub(crate) fn interrupt(&self, thread: ThreadId) {
        self.children.interrupt(thread);
    }

    /// Runs Nix to its end and returns its results. A failure carries Nix's own error.
    pub(super) fn output(&self, command: &mut Command) -> Result<String> {
        self.output_from(command, Stdio::null())
    }

    pub(super) fn output_from(&self, command: &mut Command, input: Stdio) -> Result<String> {
        let mut child = self.spawn(command.stdin(input).stdout(Stdio::piped()).stderr(Stdio::piped()))?;
        let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
        let (mut results, mut said) = (Vec::new(), Tail::new(ERROR_BYTES));
        let read = thread::scope(|scope| {
            scope.spawn(|| stderr.map(|mut stderr| io::copy(&mut stderr, &mut said)));
            stdout.map(|stdout| stdout.take(OUTPUT_BYTES).read_to_end(&mut results))
        });
        let status = self.wait(child)?;
        read.transpose().context("cannot read from Nix")?;
        if !status.success() {
            bail!("Nix failed: {}", cause(&said.into_text(), status));
        }
        Ok(String::from_utf8_lossy(&results).into_owned())
    }

    /// Runs `nix-store` over any number of paths and joins the results.
    pub(super) fn over_paths(&self, flags: &[&str], paths: &[StorePath]) -> Result<String> {
        let run = |paths: &[StorePath]| {
            self.output(self.command("nix-store").args(flags).args(paths.iter().map(ToString::to_string)))
        };
        paths.chunks(PATHS_PER_CALL).map(run).collect()
    }

    pub(super) fn spawn(&self, command: &mut Command) -> Result<Child> {
        self.spawn_for(thread::current().id(), Ending::Ask, command)
    }

    /// Starts Nix as part of a thread's work.
    pub(super) fn spawn_for(&self, owner: ThreadId, ending: Ending, command: &mut Command) -> Result<Child> {
        self.children.spawn(owner, ending, command)
    }

    pub(super) fn wait(&self, mut child: Child) -> Result<ExitStatus> {
        let pid = Pid::from_child(&child);
        let exited = || waitid(WaitId::Pid(pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
        rustix::io::retry_on_intr(exited).context("cannot wait for Nix")?;
        let running = self.children.remove(pid);
        let status = child.wait().context("cannot wait for Nix")?;
        running.map(|()| status)
    }
}

/// The gist of what Nix said: its last error, on one line, without quoted source or build log.
pub(super) fn cause(said: &str, status: ExitStatus) -> String {
    let lines: Vec<&str> = said.lines().map(str::trim).filter(|line| !line.starts_with('>')).collect();
    let last_error = lines.iter().rposition(|line| line.starts_with("error:") && *line != "error:");
    let start = last_error.unwrap_or(lines.len().saturating_sub(3));
    let more = |line: &&&str| {
        let noise = ["(use '--show-trace", "Last ", "last ", "For full logs", "Output paths:", "Try '"];
        !line.is_empty() && !noise.iter().any(|start| line.starts_with(start))
    };
    let gist = lines[start..].iter().take_while(more).copied().collect::<Vec<_>>().join(" ");
    // Nix puts this note below the build's log.
    let note =
        lines[start..].iter().find(|line| line.starts_with("note: build failure") && !gist.contains(**line));
    let gist = note.map_or(gist.clone(), |note| format!("{gist} {note}"));
    match text::one_line(gist.trim_start_matches("error:")).trim_end_matches([';', '.']) {
        "" => format!("it ended with {status}"),
        gist => Vec::from_iter(gist.split(' ').map(hide_login)).join(" "),
    }
}
