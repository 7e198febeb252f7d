//! Nix processes that stay for many calls.
//!
//! Starting Nix takes longer than a small build, and far longer than a question to the store. So work
//! that calls it often keeps a `nix-daemon --stdio`, which is what Nix itself talks to over `ssh-ng://`. That has
//! the caller's rights and settings, and remembers nothing of the store between calls.
//!
//! A session is only ever a quicker way. Where one cannot start, or a question fails, the caller starts the usual
//! program, which also says what is wrong.

pub(super) mod wire;

use std::{
    fmt, fs,
    os::unix::{fs::symlink, process::ExitStatusExt},
    path::{Component, Path, PathBuf},
    process::{Child, ChildStdin, ChildStdout, ExitStatus, Stdio},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::nix::{STORE_DIR, StorePath};
use parking_lot::Mutex;
use rustix::process::Pid;

use super::{
    About, Nix,
    build::{Mode, Ran, Watcher},
};
use crate::base::{files::Scratch, random};

/// How long a session takes new calls. Nix reads its settings once, and keeps all that it has touched from the
/// garbage collector until it ends.
pub(crate) const SESSION_LIFE: Duration = Duration::from_secs(5);
/// Sessions that may wait for a call. Any other ends with its own.
const IDLE: usize = 8;

type Wire = wire::Wire<ChildStdout, ChildStdin>;

/// The sessions of one piece of work. They end with the last driver that has them.
pub(super) struct Sessions {
    /// What starts them.
    nix: Nix,
    builds: Option<Builds>,
    idle: Mutex<Vec<Session>>,
    /// When one last failed to start.
    failed: Mutex<Option<Instant>>,
}

/// What sessions that also build are started with.
struct Builds {
    timeout: Duration,
    scratch: PathBuf,
    is_recent: bool,
}

/// Dropping it waits for its process, which ends once its input does.
pub(crate) struct Session {
    process: Option<(Wire, Child)>,
    nix: Nix,
    started: Instant,
    _temporary: Option<Scratch>,
}

impl Nix {
    /// The same store, with sessions for questions and roots.
    pub(crate) fn in_sessions(&self) -> Self {
        self.with_sessions(None)
    }

    /// The same, and builds under this `timeout` run in them too if they get their settings there.
    ///
    /// Before 2.22 that takes a store without a daemon. Only Nix's own client knows which of the user's settings to pass
    /// on to one, and an older `nix-daemon --stdio` may just relay our bytes.
    pub(crate) fn building_in_sessions(&self, about: &About, timeout: Duration, scratch: &Path) -> Self {
        let is_recent = about.release() >= Some((2, 22)) && !about.version.contains("Lix");
        let builds = Builds { timeout, scratch: scratch.into(), is_recent };
        self.with_sessions((is_recent || self.has_no_daemon()).then_some(builds))
    }

    /// Whether the store's name shows that. One that Nix chooses by itself may have a daemon.
    fn has_no_daemon(&self) -> bool {
        self.uri.as_deref().is_some_and(|uri| uri.starts_with('/') || uri.starts_with("local"))
    }

    fn with_sessions(&self, builds: Option<Builds>) -> Self {
        let nix = Self { sessions: None, ..self.clone() };
        let sessions = Sessions { nix, builds, idle: Mutex::default(), failed: Mutex::default() };
        Self { sessions: Some(Arc::new(sessions)), ..self.clone() }
    }

    /// The sessions that wait for a call, for the caller to drop where it may block.
    pub(crate) fn take_idle_sessions(&self) -> Vec<Session> {
        self.sessions.as_ref().map(|sessions| std::mem::take(&mut *sessions.idle.lock())).unwrap_or_default()
    }

    /// The answer of a session, if one gives it.
    pub(super) fn ask<T>(&self, question: impl FnOnce(&mut Wire) -> Result<T>) -> Option<T> {
        let sessions = self.own_sessions()?;
        let mut session = sessions.take()?;
        let answer = question(session.wire()?).and_then(|answer| sessions.put_back(session).map(|()| answer));
        answer.inspect_err(|error| tracing::debug!("asking Nix: {error:#}")).ok()
    }

    /// Roots valid paths, at links that are named as `nix-store --add-root` names them. Returns whether it could.
    pub(super) fn root_in_session(&self, link: &Path, paths: &[StorePath]) -> bool {
        let suffix = |index: usize| if index == 0 { String::new() } else { format!("-{}", index + 1) };
        self.ask(|wire| add_roots(wire, link, (0..paths.len()).map(suffix), paths)).is_some()
    }

    /// Adds a text file, whose references must be valid, and roots it at `link`. Returns whether it could.
    pub(super) fn add_text_in_session(
        &self,
        name: &str,
        text: &[u8],
        references: &[StorePath],
        link: &Path,
    ) -> bool {
        let add = |wire: &mut Wire| {
            wire.add_temp_roots(references)?;
            ensure!(wire.missing(references)?.is_empty(), "a reference of {name} is not in the store");
            let path = wire.add_text(name, text, references)?;
            add_roots(wire, link, [String::new()].into_iter(), &[path])
        };
        self.ask(add).is_some()
    }

    /// Builds all outputs under [`Mode::Build`], and roots them at `link`. `None` means that nothing was tried.
    pub(super) fn build_in_session(
        &self,
        drv: &StorePath,
        link: &Path,
        timeout: Duration,
    ) -> Option<Result<Ran>> {
        let sessions = self.own_sessions().filter(|it| {
            it.builds.as_ref().is_some_and(|builds| builds.timeout == timeout)
                && (it.nix.cores, it.nix.hides_credentials) == (self.cores, self.hides_credentials)
        })?;
        let derivation = self.derivation(drv).ok()?;
        let (names, outs): (Vec<_>, Vec<_>) =
            derivation.outputs().map(|(name, out)| Some((name, out?))).collect::<Option<_>>()?;
        plain(link).ok()?;
        let (mut session, mut watcher) = (sessions.take()?, Watcher::new(self.tap.clone()));
        let wire = session.wire()?;
        if wire.build(drv, &names, &mut |line| watcher.hear(line)).is_err() {
            // Nix's own end says something only if it was not the one that we asked for.
            let failed =
                |status: ExitStatus| if status.success() { ExitStatus::from_raw(1 << 8) } else { status };
            return Some(session.end().map(|status| watcher.ended(failed(status))));
        }
        let suffix = |name: &&str| if *name == "out" { String::new() } else { format!("-{name}") };
        let rooted =
            add_roots(wire, link, names.iter().map(suffix), &outs).context("cannot root a build's outputs");
        Some(rooted.and_then(|()| sessions.put_back(session)).map(|()| watcher.ended(ExitStatus::default())))
    }

    /// A driver for another store, or with other settings, has no use for those of the one that it was made from.
    fn own_sessions(&self) -> Option<&Sessions> {
        let is_alike = |nix: &Self| {
            (&nix.uri, &nix.options, &nix.connection) == (&self.uri, &self.options, &self.connection)
        };
        self.sessions.as_deref().filter(|sessions| is_alike(&sessions.nix))
    }
}

impl Sessions {
    /// A session that is part of this thread's work.
    fn take(&self) -> Option<Session> {
        let old = Vec::from_iter(self.idle.lock().extract_if(.., |it| it.started.elapsed() >= SESSION_LIFE));
        drop(old);
        let idle = self.idle.lock().pop();
        if let Some(session) = idle.filter(|session| session.hand_to(Some(thread::current().id()))) {
            return Some(session);
        }
        if self.failed.lock().is_some_and(|at| at.elapsed() < SESSION_LIFE) {
            return None;
        }
        let note = |error: &anyhow::Error| {
            tracing::debug!("starting `nix-daemon --stdio`: {error:#}");
            *self.failed.lock() = Some(Instant::now());
        };
        self.start().inspect_err(note).ok()
    }

    /// Fails after a stop, as the end of any Nix does.
    fn put_back(&self, mut session: Session) -> Result<()> {
        if session.started.elapsed() < SESSION_LIFE && session.hand_to(None) {
            let mut idle = self.idle.lock();
            if idle.len() < IDLE {
                idle.push(session);
                return Ok(());
            }
        }
        session.end().map(drop)
    }

    fn start(&self) -> Result<Session> {
        let (nix, mut command) = (self.nix.clone(), self.nix.command("nix-daemon"));
        let temporary = self.builds.as_ref().map(|builds| Scratch::new(&builds.scratch)).transpose()?;
        command.envs(temporary.iter().map(|folder| ("TMPDIR", folder.path())));
        if let Some(builds) = &self.builds {
            nix.set_terms(&mut command, Mode::Build, builds.timeout);
            if builds.is_recent {
                // With this it is a client of the machine's daemon, like `nix-store`.
                command.args(["--extra-experimental-features", "mounted-ssh-store", "--process-ops"]);
            }
            // The hook is another Nix for each build, which only says that there are no remote builders. An older
            // Nix, as a daemon may be, cannot do without it.
            if builds.is_recent && nix.has_no_daemon() {
                command.args(["--option", "build-hook", ""]);
            }
        }
        command.arg("--stdio").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = nix.spawn(&mut command)?;
        let pipes = child.stdout.take().zip(child.stdin.take()).context("Nix has no pipes");
        match pipes.and_then(|(from, to)| Wire::greet(from, to)) {
            Ok(wire) => Ok(Session {
                process: Some((wire, child)),
                nix,
                started: Instant::now(),
                _temporary: temporary,
            }),
            Err(error) => nix.wait(child).and(Err(error)),
        }
    }
}

impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Sessions")
    }
}

impl Session {
    fn wire(&mut self) -> Option<&mut Wire> {
        self.process.as_mut().map(|(wire, _)| wire)
    }

    /// Returns whether it can go on.
    fn hand_to(&self, owner: Option<thread::ThreadId>) -> bool {
        self.process
            .as_ref()
            .is_some_and(|(_, child)| self.nix.children.hand_to(Pid::from_child(child), owner))
    }

    fn end(&mut self) -> Result<ExitStatus> {
        let (wire, child) = self.process.take().context("Nix has ended")?;
        drop(wire);
        self.nix.wait(child)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        drop(self.end());
    }
}

/// Does what `nix-store --add-root` does, with a suffix to `link` for each path.
fn add_roots(
    wire: &mut Wire,
    link: &Path,
    suffixes: impl Iterator<Item = String>,
    paths: &[StorePath],
) -> Result<()> {
    let link = plain(link)?;
    let links = Vec::from_iter(suffixes.map(|suffix| format!("{link}{suffix}")));
    // First, so that what is valid now stays so.
    wire.add_temp_roots(paths)?;
    ensure!(wire.missing(paths)?.is_empty(), "a path to be rooted is not in the store");
    let draft = format!("{link}.tmp-{}", hex::encode(random::<8>()?));
    for (link, path) in links.iter().map(Path::new).zip(paths) {
        let is_ours = link.read_link().is_ok_and(|target| target.starts_with(STORE_DIR));
        ensure!(is_ours || link.symlink_metadata().is_err(), "{} is in the way", link.display());
        let make = || {
            link.parent().map_or(Ok(()), fs::create_dir_all)?;
            symlink(path.to_string(), &draft).and_then(|()| fs::rename(&draft, link))
        };
        make().with_context(|| format!("cannot make {}", link.display()))?;
    }
    wire.add_indirect_roots(&Vec::from_iter(links.iter().map(String::as_str)))
}

/// A link's path as text, if Nix would take it for the same file.
fn plain(link: &Path) -> Result<&str> {
    let is_plain = link.is_absolute() && link.components().all(|part| part != Component::ParentDir);
    link.to_str().filter(|_| is_plain).with_context(|| format!("{} is not a plain path", link.display()))
}
