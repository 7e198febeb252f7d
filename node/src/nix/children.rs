//! The Nix processes that are running, and ending them early.
//!
//! Nix is asked with SIGTERM, so that it cleans up. Older versions lose a signal that comes just before a
//! build starts, and then ignore every later one. So the builds of a Nix that goes on are killed, which it
//! takes for their failure. Killing Nix itself comes last, since its builds would outlive it.

use std::{
    collections::HashMap,
    io::ErrorKind,
    process::{Child, Command},
    sync::Arc,
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::base::processes::descendants;

/// How long Nix has to end its builds by itself.
const GRACE: Duration = Duration::from_secs(2);
/// How long it has to end, which includes removing a large build's files.
const LAST_GRACE: Duration = Duration::from_secs(30);
const STOPPING: &str = "the node is stopping";

/// How to end a Nix process early.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    /// Nix stops its builds and cleans up.
    Ask,
    /// For an evaluation: Nix ignores SIGTERM while it computes.
    Kill,
    /// The same, with all that it started. It must lead a process group.
    KillGroup,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Children(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// A process leaves before it is reaped, so no signal can reach a stranger with its id.
    running: HashMap<Pid, Running>,
    is_stopped: bool,
}

#[derive(Debug)]
struct Running {
    /// The thread whose work it is, unless it waits for some.
    owner: Option<ThreadId>,
    ending: Ending,
    /// When it was first asked to end.
    asked: Option<Instant>,
}

impl Ending {
    /// The process must not have been waited for, so that the id is still its own.
    pub(super) fn apply(self, pid: Pid) {
        // It may have ended by itself.
        let _ = match self {
            Self::Ask => kill_process(pid, Signal::TERM),
            Self::Kill => kill_process(pid, Signal::KILL),
            Self::KillGroup => kill_process_group(pid, Signal::KILL),
        };
    }
}

impl Children {
    /// Starts a process, unless all have been stopped.
    pub(super) fn spawn(&self, owner: ThreadId, ending: Ending, command: &mut Command) -> Result<Child> {
        let mut state = self.0.lock();
        ensure!(!state.is_stopped, STOPPING);
        let child = command.spawn().map_err(|error| {
            let program = command.get_program().display();
            match error.kind() {
                ErrorKind::NotFound => anyhow!(
                    "`{program}` is not on the PATH; install Nix (on Debian: apt-get install nix-bin)"
                ),
                _ => anyhow!("cannot start `{program}`: {error}"),
            }
        })?;
        state.running.insert(Pid::from_child(&child), Running { owner: Some(owner), ending, asked: None });
        Ok(child)
    }

    /// Makes a process part of another thread's work, or of none. Returns whether nobody has asked it to end.
    pub(super) fn hand_to(&self, pid: Pid, owner: Option<ThreadId>) -> bool {
        let mut state = self.0.lock();
        let is_stopped = state.is_stopped;
        let running = state.running.get_mut(&pid).filter(|running| !is_stopped && running.asked.is_none());
        running.map(|running| running.owner = owner).is_some()
    }

    /// Forgets a process that is about to be reaped. Fails after a stop, which may be what ended it.
    pub(super) fn remove(&self, pid: Pid) -> Result<()> {
        let mut state = self.0.lock();
        state.running.remove(&pid);
        ensure!(!state.is_stopped, STOPPING);
        Ok(())
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.0.lock().is_stopped
    }

    /// Ends all, and starts no more.
    pub(super) fn stop(&self) {
        let mut state = self.0.lock();
        state.is_stopped = true;
        state.running.iter_mut().for_each(|(pid, running)| self.end(*pid, running));
    }

    /// Ends those of one thread.
    pub(super) fn interrupt(&self, owner: ThreadId) {
        let mut state = self.0.lock();
        let theirs = state.running.iter_mut().filter(|(_, running)| running.owner == Some(owner));
        theirs.for_each(|(pid, running)| self.end(*pid, running));
    }

    fn end(&self, pid: Pid, running: &mut Running) {
        running.ending.apply(pid);
        if running.ending == Ending::Ask && running.asked.is_none() {
            let (this, asked) = (self.clone(), Instant::now());
            let insisting = thread::Builder::new().spawn(move || this.insist(pid, asked));
            running.asked = insisting.is_ok().then_some(asked);
        }
    }

    /// Returns once the process has ended.
    fn insist(&self, pid: Pid, asked: Instant) {
        loop {
            thread::sleep(GRACE);
            let state = self.0.lock();
            if state.running.get(&pid).is_none_or(|running| running.asked != Some(asked)) {
                return;
            }
            // Parents first, or a build's script could pass over a killed step and leave a wrong output.
            descendants(pid).into_iter().for_each(|below| Ending::Kill.apply(below));
            if asked.elapsed() >= LAST_GRACE {
                return Ending::Kill.apply(pid);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn a_process_that_outlasts_the_last_grace_is_killed() {
        let (children, asked) = (Children::default(), Instant::now() - LAST_GRACE);
        let mut child =
            children.spawn(thread::current().id(), Ending::Ask, Command::new("sleep").arg("60")).unwrap();
        let pid = Pid::from_child(&child);
        children.0.lock().running.get_mut(&pid).unwrap().asked = Some(asked);
        children.insist(pid, asked);
        assert_eq!(child.wait().unwrap().signal(), Some(Signal::KILL.as_raw()));
    }
}
