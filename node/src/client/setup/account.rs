//! The user whose node it is: whoever runs setup, or whoever called `sudo`.

use std::{
    env,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use rustix::process::geteuid;

use super::actor::Actor;
use crate::home::Home;

#[derive(Debug, Clone)]
pub(super) struct Account {
    pub name: String,
    pub uid: u32,
    /// Their `HOME`.
    pub folder: PathBuf,
    /// Runs commands as them.
    pub actor: Actor,
}

impl Account {
    pub(super) fn find() -> Result<Self> {
        let uid = geteuid().as_raw();
        if let Some(name) =
            env::var("SUDO_USER").ok().filter(|name| uid == 0 && !["", "root"].contains(&&**name))
        {
            let (name, uid, gid, folder) = look_up(&name).with_context(|| {
                format!("SUDO_USER is `{name}`, who is no user of this machine; unset it")
            })?;
            let actor = Actor::User { name: name.clone(), uid, gid, folder: folder.clone() };
            return Ok(Self { name, uid, folder, actor });
        }
        let (name, listed) = look_up(&uid.to_string()).map(|(name, _, _, folder)| (name, folder)).unzip();
        let folder = env::var_os("HOME").map(PathBuf::from).filter(|folder| folder.is_absolute()).or(listed);
        let folder = folder.context("HOME is not set; set it to this user's folder")?;
        Ok(Self { name: name.unwrap_or(uid.to_string()), uid, folder, actor: Actor::Me })
    }

    /// The home that is meant. Under `sudo`, the default is the caller's and not root's.
    pub(super) fn home(&self, named: &Home) -> Result<Home> {
        let is_default = Home::new(None).is_ok_and(|default| default.path() == named.path());
        let home = match self.actor {
            Actor::User { .. } if is_default && !named.path().starts_with(&self.folder) => {
                Home::new(Some(&self.folder.join(".local/share/attest")))?
            }
            _ => named.clone(),
        };
        ensure!(
            home.data("").metadata().ok().is_none_or(|found| found.uid() == self.uid),
            "{} does not belong to {}; run this as its owner, or choose another --home",
            home.path().display(),
            self.name
        );
        Ok(home)
    }

    /// Who does what needs root, or else what the user can do.
    pub(super) fn actor(&self, as_root: bool) -> Actor {
        match as_root {
            true if geteuid().is_root() => Actor::Me,
            true => Actor::Sudo,
            false => self.actor.clone(),
        }
    }

    /// Whether they can write a file, or make it.
    pub(super) fn can_write(&self, path: &Path) -> bool {
        let nearest = path.ancestors().find(|path| path.exists()).unwrap_or(path);
        self.actor.script(r#"test -w "$1""#, nearest, b"").is_ok()
    }

    /// Whether a list such as Nix's `trusted-users` names them.
    pub(super) fn is_among(&self, list: &[&str]) -> bool {
        let groups = self.actor.run(self.actor.command("id").arg("-Gn")).unwrap_or_default();
        list.iter().any(|entry| match entry.strip_prefix('@') {
            Some(group) => groups.split_whitespace().any(|theirs| theirs == group),
            None => *entry == "*" || *entry == self.name,
        })
    }

    /// Whether their Nix reaches a store through a daemon.
    pub(super) fn has_daemon(&self, store: &str) -> bool {
        let state = PathBuf::from(env::var_os("NIX_STATE_DIR").unwrap_or("/nix/var/nix".into()));
        let socket =
            env::var_os("NIX_DAEMON_SOCKET_PATH").map_or(state.join("daemon-socket/socket"), PathBuf::from);
        match store.split('?').next().unwrap_or_default() {
            "" | "auto" => state.exists() && (!self.can_write(&state) || (self.uid == 0 && socket.exists())),
            named => named == "daemon" || named.starts_with("unix://"),
        }
    }

    /// The folder of their settings.
    pub(super) fn config_folder(&self) -> PathBuf {
        let set = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from);
        let is_theirs = |set: &PathBuf| matches!(self.actor, Actor::Me) || set.starts_with(&self.folder);
        set.filter(|set| set.is_absolute() && is_theirs(set)).unwrap_or(self.folder.join(".config"))
    }
}

/// A user's name, id, group and folder.
fn look_up(name_or_id: &str) -> Option<(String, u32, u32, PathBuf)> {
    let line = Actor::Me.run(Command::new("getent").args(["passwd", "--", name_or_id])).ok()?;
    let [name, _, uid, gid, _, folder, ..] = line.split(':').collect::<Vec<_>>()[..] else { return None };
    Some((name.to_owned(), uid.parse().ok()?, gid.parse().ok()?, folder.into()))
}
