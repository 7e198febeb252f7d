//! Taking back what setup changed outside the home. Each step does no harm if it is repeated, or if
//! setup never came that far.

use anyhow::Result;

use super::{
    Change,
    account::Account,
    nix_conf,
    record::Record,
    systemd::{self, UNIT},
};
use crate::home::Home;

/// What there is to undo.
#[derive(Debug)]
pub struct Undo {
    pub(super) owner: Account,
    pub(super) home: Home,
    pub(super) record: Record,
}

impl Undo {
    /// Reads what setup noted in a home. It changes nothing.
    pub fn survey(home: &Home) -> Result<Self> {
        let owner = Account::find()?;
        let home = owner.home(home)?;
        Ok(Self { record: Record::read(&home)?, owner, home })
    }

    /// The home, which stays. Under `sudo` it is the caller's.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// What would be done. It is empty if the home is not set up.
    pub fn changes(&self) -> Vec<Change> {
        let (record, mut changes) = (&self.record, Vec::new());
        for edited in &record.edited {
            changes.push(Change::new(format!("Take out of {}", edited.file.display()), edited.lines.clone()));
        }
        if self.restarts_daemon() {
            changes.push(Change::new("Restart nix-daemon.service".into(), None));
        }
        if let Some(service) = record.service {
            let file = service.file(&self.owner);
            changes
                .push(Change::new(format!("Stop and disable {UNIT}, and remove {}", file.display()), None));
        }
        if let Some(process) = record.process.as_ref().filter(|process| process.is_running()) {
            changes.push(Change::new(format!("Stop the node, process {}", process.pid), None));
        }
        if !record.folders.is_empty() {
            let folders = record.folders.iter().map(|(folder, _)| folder.display().to_string());
            changes
                .push(Change::new("Remove the folders that setup made, if they are empty".into(), folders));
        }
        changes
    }

    /// Does it, `nix.conf` first, so that Nix never asks a node that is gone. Returns what the user
    /// should know.
    pub fn apply(self) -> Result<Vec<String>> {
        let (Self { owner, home, record }, mut notes) = (&self, Vec::new());
        let of_service = record.service.is_some_and(|service| service.as_root());
        let as_root =
            of_service || self.restarts_daemon() || record.edited.iter().any(|edited| edited.as_root);
        owner.actor(as_root).expect_able()?;

        for edited in &record.edited {
            let (actor, Some(text)) = (owner.actor(edited.as_root), nix_conf::read(&edited.file)?) else {
                continue;
            };
            let left = edited.take_out(&text);
            if edited.made && left.is_empty() {
                actor.remove(&edited.file)?;
            } else if left != text {
                actor.overwrite(&edited.file, &left)?;
            }
            if let Some(url) =
                edited.words.first().filter(|url| String::from_utf8_lossy(&left).contains(*url))
            {
                notes.push(format!("A line of your own in {} still names {url}.", edited.file.display()));
            }
        }
        match if record.restarts_daemon { systemd::restart_daemon(owner) } else { Ok(!record.for_daemon) } {
            Ok(true) => {}
            Ok(false) => notes.push(systemd::RESTART_DAEMON.to_owned()),
            Err(error) => notes.push(format!("{} ({error:#})", systemd::RESTART_DAEMON)),
        }
        if let Some(service) = record.service {
            let (actor, file, runs) =
                (owner.actor(service.as_root()), service.file(owner), service.is_available(owner));
            if runs && file.exists() {
                service.call(owner, &["stop", UNIT])?;
                // It fails if the unit has not failed.
                drop(service.call(owner, &["reset-failed", UNIT]));
            }
            // `systemctl disable` would also remove an empty folder that was there before.
            actor.script(r#"rm -f "$1""#, &service.link(owner), b"")?;
            actor.script(r#"rm -f "$1" "$1.attest-new""#, &file, b"")?;
            if runs {
                service.call(owner, &["daemon-reload"])?;
            }
        }
        record.process.iter().try_for_each(|process| process.stop(owner))?;
        for (folder, as_root) in record.folders.iter().rev() {
            owner.actor(*as_root).remove_if_empty(folder);
        }
        record.undone().write(home, owner).map(|()| notes)
    }

    fn restarts_daemon(&self) -> bool {
        self.record.restarts_daemon && systemd::runs_daemon(&self.owner)
    }
}
