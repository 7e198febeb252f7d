//! Making the changes, and taking them back if one fails.

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use attest_protocol::text;
use toml_edit::DocumentMut;

use super::{
    nix_conf::{self, Edited},
    process::{self, Process},
    survey::Setup,
    systemd::{self, Service, UNIT},
    undo::Undo,
};
use crate::{base::files, client::Client};

/// A node repairs its database as it starts, if it must.
const START_WITHIN: Duration = Duration::from_secs(90);

/// A file's bytes before this run changed them, and whether root writes it.
type Saved = (PathBuf, Vec<u8>, bool);

impl Setup {
    /// Makes the changes, and returns what the user should know. If one fails, all are taken back;
    /// only a new home stays, since keys are never deleted.
    pub fn apply(mut self) -> Result<Vec<String>> {
        self.changes()?;
        self.owner.actor.expect_able()?;
        self.owner.actor(self.needs_root()?).expect_able()?;
        self.make_home()?;
        let (was_set_up, mut saved) = (self.record.finished, Vec::new());
        let error = match self.change_all(&mut saved) {
            Ok(notes) => return Ok(notes),
            Err(error) => error,
        };
        let Self { owner, home, record, .. } = self;
        let restore = |(file, bytes, as_root): &Saved| owner.actor(*as_root).overwrite(file, bytes);
        let restored = saved.iter().rev().try_for_each(restore);
        let undone = if was_set_up { Ok(Vec::new()) } else { Undo { owner, home, record }.apply() };
        Err(match restored.and(undone) {
            Ok(_) if was_set_up => anyhow!(
                "{error:#}. Nix still asks the node; run this again once that is mended, or run `attest setup --undo`"
            ),
            Ok(_) => anyhow!("{error:#}. The changes were taken back"),
            Err(second) => anyhow!(
                "{error:#}. Taking the changes back failed too ({second:#}); run `attest setup --undo`"
            ),
        })
    }

    fn needs_root(&self) -> Result<bool> {
        let mut needs =
            self.restarts_daemon()? || (self.service.is_some_and(Service::as_root) && self.starts_node()?);
        for conf in &self.confs {
            needs |= conf.as_root && self.conf_lines(conf)?.is_some();
        }
        Ok(needs)
    }

    /// The owner's own process makes it, so that no file in it is root's.
    fn make_home(&mut self) -> Result<()> {
        let Some(init) = self.init.take() else { return Ok(()) };
        let mut command = self.owner.actor.command(&self.program);
        command.arg("--home").arg(self.home.path()).args([
            "init",
            "--builder",
            &format!("--name={}", init.name),
        ]);
        command.args(init.nix_store.iter().map(|store| format!("--nix-store={store}")));
        command.args(init.http.iter().map(|http| format!("--http={http}")));
        command.args(init.listen.iter().map(|listen| format!("--listen={listen}")));
        self.owner
            .actor
            .run(&mut command)
            .with_context(|| format!("cannot make the home as {}", self.owner.name))?;
        self.record.listen = init.listen;
        self.note()
    }

    fn change_all(&mut self, saved: &mut Vec<Saved>) -> Result<Vec<String>> {
        let (starts_node, daemon_is_stale, mut notes) =
            (self.starts_node()?, self.daemon_is_stale()?, Vec::new());
        self.record.search_path = self.nix.search_path.to_str().map(str::to_owned);
        if self.enables_builder()? {
            let mut config: DocumentMut = files::read_text(&self.home.config_file())?.parse()?;
            config.entry("builder").or_insert(toml_edit::table())["enabled"] = toml_edit::value(true);
            self.replace(&self.home.config_file(), &config.to_string(), false, saved)?;
            notes.extend((!starts_node).then(|| "Restart the node, so that it builds.".to_owned()));
        }
        let edits = self.policy_edits()?;
        if !edits.is_empty() {
            self.replace(&self.home.policy_file(), &self.home.policy_after(&edits)?, false, saved)?;
        }
        if starts_node {
            self.record.process.iter().try_for_each(|process| process.stop(&self.owner))?;
            self.record.process = None;
            notes.extend(match self.service {
                Some(service) => self.start_service(service, saved)?,
                None => self.start_process()?,
            });
        }
        self.await_node()?;

        self.edit_confs(saved)?;
        if daemon_is_stale && !(self.may_restart_daemon() && systemd::restart_daemon(&self.owner)?) {
            notes.push(systemd::RESTART_DAEMON.to_owned());
        }
        self.record.finished = true;
        self.note().map(|()| notes)
    }

    fn start_service(&mut self, service: Service, saved: &mut Vec<Saved>) -> Result<Option<String>> {
        let (folder, link) = (service.folder(&self.owner), service.link(&self.owner));
        self.record.service = Some(service);
        self.record.note_folders(link.parent().unwrap_or(&folder), service.as_root());
        self.note()?;
        if let Some(text) = self.unit_text(service)? {
            self.owner.actor(service.as_root()).make_folder(&folder)?;
            self.replace(&service.file(&self.owner), &text, service.as_root(), saved)?;
        }
        service.call(&self.owner, &["daemon-reload"])?;
        service.call(&self.owner, &["enable", UNIT])?;
        let log = service.command_line("journalctl", "-u attest");
        service
            .call(&self.owner, &["restart", UNIT])
            .with_context(|| format!("the node did not start (`{log}` says why)"))?;
        let note = "The node runs while you are logged in. `loginctl enable-linger` keeps it running.";
        Ok((!service.as_root()).then(|| note.to_owned()))
    }

    fn start_process(&mut self) -> Result<Option<String>> {
        let Self { owner, program, home, nix, record, .. } = self;
        Process::start(owner, program, home, &nix.search_path, |process| {
            record.process = Some(process);
            record.write(home, owner)
        })?;
        Ok(Some(
            "The node runs without a service, and will not survive a reboot. Run this again after one."
                .into(),
        ))
    }

    fn await_node(&self) -> Result<()> {
        let (client, start) = (Client::new(self.home.clone()), Instant::now());
        while let Err(error) = client.expect_running() {
            if self.record.process.as_ref().is_some_and(|process| !process.is_running()) {
                let log = fs::read(process::log_file(&self.home)).unwrap_or_default();
                let log = String::from_utf8_lossy(&log);
                let last = text::one_line(log.lines().last().unwrap_or("it logged nothing"));
                bail!("the node did not start: {}", last.trim_start_matches("error: "));
            }
            ensure!(start.elapsed() < START_WITHIN, "the node does not answer: {error:#}");
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    fn edit_confs(&mut self, saved: &mut Vec<Saved>) -> Result<()> {
        let words = Vec::from_iter(
            [self.url.clone()].into_iter().chain(self.cache_key()?.map(|key| key.to_string())),
        );
        for (index, conf) in self.confs.iter().enumerate() {
            let Some(lines) = self.conf_lines(conf)? else { continue };
            let (file, as_root, before) = (&conf.file, conf.as_root, nix_conf::read(&conf.file)?);
            let earlier = self.record.edited.extract_if(.., |edited| edited.file == *file).next();
            let fresh =
                || Edited { file: file.clone(), as_root, made: before.is_none(), ..Edited::default() };
            let mut edited = Edited { words: words.clone(), ..earlier.unwrap_or_else(fresh) };
            let after = edited.add(before.as_deref().unwrap_or_default(), &lines);
            let folder = file.parent().unwrap_or(file);
            self.record.edited.push(edited);
            self.record.note_folders(folder, as_root);
            self.record.for_daemon |= index == 0 && self.has_daemon;
            self.record.restarts_daemon |= index == 0 && self.may_restart_daemon();
            self.note()?;
            self.owner.actor(as_root).make_folder(folder)?;
            self.owner.actor(as_root).overwrite(file, &after)?;
            saved.extend(before.map(|bytes| (file.clone(), bytes, as_root)));
        }
        self.nix.of_user().map(drop)
    }

    fn replace(&self, file: &Path, text: &str, as_root: bool, saved: &mut Vec<Saved>) -> Result<()> {
        let before = nix_conf::read(file)?;
        self.owner.actor(as_root).replace(file, text.as_bytes())?;
        saved.extend(before.map(|bytes| (file.to_owned(), bytes, as_root)));
        Ok(())
    }

    /// Saves the record, which must be on disk before each change that it names.
    fn note(&self) -> Result<()> {
        self.record.write(&self.home, &self.owner)
    }
}
