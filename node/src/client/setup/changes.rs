//! The difference between what is and what setup wants, for the user to read and for `apply` to do.

use anyhow::{Result, ensure};
use attest_protocol::trust::Policy;

use super::{
    Change, caches, nix_conf,
    overrides::is_generated,
    process,
    survey::Setup,
    systemd::{self, Service, UNIT},
    unit::Unit,
};
use crate::{client::Client, home::Edit, verdicts::TrustReport};

impl Setup {
    /// What would be done, in order. It is empty if all is set up.
    pub fn changes(&self) -> Result<Vec<Change>> {
        let (home, mut changes) = (self.home.path().display(), Vec::new());
        if let Some(init) = &self.init {
            let mut lines = vec![format!("Nix reaches it at {}", self.url)];
            lines.extend(
                init.listen.first().map(|at| format!("it listens only on {at}, until it gets a peer")),
            );
            lines.extend(init.nix_store.iter().map(|store| format!("its store is {store}")));
            changes.push(Change::new(
                format!("Make the home of a builder named {} in {home}", init.name),
                lines,
            ));
        } else if self.enables_builder()? {
            changes
                .push(Change::new(format!("Set in {home}/config.toml"), ["builder.enabled = true".into()]));
        }
        changes.extend(self.policy_change()?);
        match self.service {
            Some(service) => {
                if let Some(text) = self.unit_text(service)? {
                    let what = format!("Write {}", service.file(&self.owner).display());
                    changes.push(Change::new(what, text.lines().map(str::to_owned)));
                }
                if self.starts_node()? {
                    changes
                        .push(Change::new(format!("Enable and start {UNIT}, as {}", self.owner.name), None));
                }
            }
            None if self.starts_node()? => {
                let log = format!("it logs to {}", process::log_file(&self.home).display());
                changes.push(Change::new("Start the node as a detached process".into(), [log]));
            }
            None => {}
        }
        for conf in &self.confs {
            let Some(lines) = self.conf_lines(conf)? else { continue };
            let (file, shown) = (conf.file.display(), lines.iter().map(|line| hide_logins(line)));
            ensure!(
                !is_generated(&conf.file),
                "{file} is a link into the Nix store, which setup cannot edit; run `attest init`, and put its lines where that file is generated"
            );
            changes.push(Change::new(format!("Add to the end of {file}"), shown));
        }
        if self.restarts_daemon()? {
            changes.push(Change::new("Restart nix-daemon.service".into(), None));
        }
        if changes.is_empty() && !self.record.finished {
            changes.push(Change::new(format!("Note in {home} that all is set up"), None));
        }
        Ok(changes)
    }

    /// What the user changes after a first setup is theirs to keep.
    pub(super) fn enables_builder(&self) -> Result<bool> {
        Ok(!self.record.finished && self.init.is_none() && !self.home.config()?.builder.enabled)
    }

    /// Before there is a home, they lack its own key.
    pub(super) fn policy_edits(&self) -> Result<Vec<Edit>> {
        let mut edits = self.caches.edits(&self.voters);
        let before = self.trust_after(&[])?;
        if !self.record.finished && self.init.is_none() {
            let own = self.home.identity()?.public_key;
            let votes = before.signers.iter().any(|it| it.key.id() == own.id() && it.operator.is_some());
            edits.splice(..0, (!votes).then_some(Edit::Trust(own, None)));
        }
        edits.extend(
            (!self.record.finished && !before.serves_unconfirmed).then_some(Edit::ServeUnconfirmed(true)),
        );
        Ok(edits)
    }

    fn policy_change(&self) -> Result<Option<Change>> {
        const OWN: &str = "count this machine's own builds";
        let edits = self.policy_edits()?;
        let after = self.trust_after(&edits)?;
        let mut lines = Vec::from_iter(self.init.as_ref().map(|_| OWN.to_owned()));
        lines.extend(edits.iter().filter_map(|edit| match edit {
            Edit::Trust(..) => Some(OWN.to_owned()),
            Edit::TrustCache { url, key, operator, .. } => Some(format!(
                "count what {} has signed at {url}, for the operator `{}`",
                key.name(),
                operator.as_deref().unwrap_or("caches")
            )),
            Edit::ServeUnconfirmed(_) => Some(
                "serve a path without a quorum on a cache's signature, unless builds contradict it".into(),
            ),
            _ => None,
        }));
        if lines.is_empty() {
            return Ok(None);
        }
        if self.init.is_none() {
            lines.extend(
                after
                    .rules
                    .first()
                    .map(|rule| format!("this is laxer than now: a path will need {}", rule.rule)),
            );
            lines.extend(
                after.deep.then(|| "`deep = true` stays, so a cache's signature alone serves nothing".into()),
            );
        }
        Ok(Some(Change::new(
            format!("Write in {} that the node will", self.home.policy_file().display()),
            lines,
        )))
    }

    fn trust_after(&self, edits: &[Edit]) -> Result<TrustReport> {
        TrustReport::of_policy(Policy::parse(&self.home.policy_after(edits)?)?)
    }

    /// The unit, unless it is in place.
    pub(super) fn unit_text(&self, service: Service) -> Result<Option<String>> {
        let Self { owner, program, home, nix, has_daemon, .. } = self;
        let text = Unit { service, owner, program, home, nix, has_daemon: *has_daemon }.text()?;
        Ok((nix_conf::read(&service.file(owner))?.as_deref() != Some(text.as_bytes())).then_some(text))
    }

    /// Whether the node must be started, or started again.
    pub(super) fn starts_node(&self) -> Result<bool> {
        let client = Client::new(self.home.clone());
        let is_running = client.expect_running().is_ok();
        let is_stale =
            self.enables_builder()? || client.warnings().iter().any(|it| it.contains("restart the node"));
        Ok(match self.service {
            Some(service) => {
                !is_running
                    || is_stale
                    || !service.link(&self.owner).exists()
                    || self.unit_text(service)?.is_some()
            }
            // One that the user started is theirs to restart.
            None => {
                !is_running || (is_stale && self.record.process.as_ref().is_some_and(|it| it.is_running()))
            }
        })
    }

    /// Whether a daemon has yet to read the machine's file.
    pub(super) fn daemon_is_stale(&self) -> Result<bool> {
        let Some(conf) = self.confs.first().filter(|_| self.has_daemon) else { return Ok(false) };
        Ok(self.conf_lines(conf)?.is_some() || (!self.record.finished && !self.record.edited.is_empty()))
    }

    pub(super) fn restarts_daemon(&self) -> Result<bool> {
        Ok(self.daemon_is_stale()? && self.may_restart_daemon() && systemd::runs_daemon(&self.owner))
    }

    /// systemd's daemon reads `/etc/nix`. Whoever can write there without root may well have none.
    pub(super) fn may_restart_daemon(&self) -> bool {
        let has_root = rustix::process::geteuid().is_root() || self.confs.iter().any(|conf| conf.as_root);
        self.has_daemon && !self.nix.is_redirected() && has_root
    }
}

fn hide_logins(line: &str) -> String {
    Vec::from_iter(line.split(' ').map(caches::without_login)).join(" ")
}
