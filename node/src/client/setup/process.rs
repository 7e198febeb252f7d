//! The node as a detached process, where there is no service.

use std::{
    ffi::OsString,
    fs,
    io::Write,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::{Path, PathBuf},
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use super::account::Account;
use crate::{base::processes, home::Home};

/// Longer than a node takes to end its builds.
const STOP_WITHIN: Duration = Duration::from_secs(30);

/// One process. Its id alone may since have passed to another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Process {
    pub pid: i32,
    /// The machine's boot, and the time since then at which the process began.
    born: String,
}

pub(super) fn log_file(home: &Home) -> PathBuf {
    home.path().join("node.log")
}

impl Process {
    /// Starts a node, which waits until `note` has succeeded. So none runs that undo does not know of.
    pub(super) fn start(
        owner: &Account,
        program: &Path,
        home: &Home,
        search_path: &OsString,
        note: impl FnOnce(Self) -> Result<()>,
    ) -> Result<()> {
        let script = r#"read -r _; umask 077; exec "$0" --home "$1" node </dev/null >>"$2" 2>&1"#;
        let mut command = owner.actor.command("sh");
        command.args(["-ec", script]).args([program, home.path(), &log_file(home)]);
        // In a group of its own, it is out of reach of the terminal's signals.
        command.env("PATH", search_path).current_dir("/").process_group(0);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let mut child = child.context("cannot start the node")?;
        let pid = i32::try_from(child.id())?;
        note(Self { pid, born: birth(pid).context("the node ended as it started")? })?;
        child
            .stdin
            .take()
            .map(|mut input| writeln!(input))
            .transpose()
            .context("the node ended as it started")?;
        Ok(())
    }

    pub(super) fn is_running(&self) -> bool {
        birth(self.pid).as_ref() == Some(&self.born)
    }

    /// Ends it, if it still runs and is the owner's.
    pub(super) fn stop(&self, owner: &Account) -> Result<()> {
        let is_theirs =
            fs::metadata(format!("/proc/{}", self.pid)).is_ok_and(|found| found.uid() == owner.uid);
        let Some(pid) = Pid::from_raw(self.pid.max(0)).filter(|_| is_theirs) else { return Ok(()) };
        for signal in [Signal::TERM, Signal::KILL] {
            if self.is_running() {
                // It may have ended by itself.
                let _ = kill_process(pid, signal);
            }
            let start = Instant::now();
            while start.elapsed() < STOP_WITHIN {
                if !self.is_running() {
                    return Ok(());
                }
                thread::sleep(Duration::from_millis(20));
            }
        }
        bail!("the node, process {}, does not end; run this again when it has", self.pid)
    }
}

/// When a process began, unless it has ended.
fn birth(pid: i32) -> Option<String> {
    let fields = processes::stat(pid)?;
    let (state, threads, ticks) = (fields.first()?.as_str(), fields.get(17)?.as_str(), fields.get(19)?);
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    (!matches!((state, threads), ("Z" | "X", "0" | "1"))).then(|| format!("{} {ticks}", boot.trim()))
}
