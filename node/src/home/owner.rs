//! A home has one owner. Other users call its node and cannot touch its files, and root acts as the owner,
//! so that it leaves no file that the node could not use.

use std::{os::unix::fs::MetadataExt, path::PathBuf, process::Command, sync::OnceLock, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::{
    fs::{Access, access},
    io::Errno,
    process::{Gid, Uid, geteuid},
    thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid},
};

use super::Home;
use crate::base::files;

/// The home whose owner root has acted as.
static BORROWED: OnceLock<PathBuf> = OnceLock::new();

/// On a thread with an owner's rights, keeps a program out of root's folders, which it could not read.
pub(crate) fn leave_roots_folders(command: &mut Command) {
    if let Some(home) = BORROWED.get().filter(|_| !geteuid().is_root()) {
        command.env("HOME", home);
        for name in ["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME"] {
            command.env_remove(name);
        }
    }
}

impl Home {
    /// Whether it is another user's, and this one cannot enter its keys and data.
    pub(crate) fn is_closed(&self) -> bool {
        self.other_owner().is_some()
            && access(self.data(""), Access::READ_OK | Access::EXEC_OK) == Err(Errno::ACCESS)
    }

    pub(crate) fn expect_open(&self) -> Result<()> {
        ensure!(!self.is_closed(), "only the owner of {} may do that; run it with sudo", self.0.display());
        Ok(())
    }

    /// Where this user's commands keep their own files, such as roots. For the owner, that is the home.
    pub(crate) fn workspace(&self) -> Result<Self> {
        if !self.is_closed() && self.owner_for_root().is_none() {
            return Ok(self.clone());
        }
        // `sudo` may leave the caller's HOME in place.
        let is_own = |state: &PathBuf| {
            let nearest = state.ancestors().find_map(|folder| folder.metadata().ok());
            !geteuid().is_root() || nearest.is_some_and(|found| found.uid() == 0)
        };
        let state = files::user_folder("XDG_STATE_HOME", ".local/state").filter(is_own);
        let state = state.or_else(|| geteuid().is_root().then(|| "/root/.local/state".into()));
        Ok(Self(state.context("HOME is not set; set it to this user's folder")?.join("attest")))
    }

    /// Runs work that writes in the home. For root, it runs on a thread that has only the owner's rights.
    pub(crate) fn as_owner<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        self.expect_open()?;
        if self.owner_for_root().is_none() {
            return work();
        }
        let ended = thread::scope(|scope| scope.spawn(|| self.become_owner().and_then(|()| work())).join());
        ended.map_err(|_| anyhow!("the work in {} crashed", self.0.display()))?
    }

    /// Root gives up its rights for the owner's, on this thread and all that it starts from now on.
    pub(crate) fn become_owner(&self) -> Result<()> {
        let Some((uid, gid)) = self.owner_for_root() else { return self.expect_open() };
        // The way to Nix's daemon may be through a group.
        let listed = Command::new("id")
            .args(["-G", &uid.to_string()])
            .output()
            .map(|it| it.stdout)
            .unwrap_or_default();
        let listed = String::from_utf8_lossy(&listed);
        let groups =
            Vec::from_iter(listed.split_whitespace().filter_map(|gid| gid.parse().ok()).map(Gid::from_raw));
        let (uid, gid) = (Uid::from_raw(uid), groups.first().copied().unwrap_or(Gid::from_raw(gid)));
        BORROWED.get_or_init(|| self.0.clone());
        set_thread_groups(&groups)
            .and_then(|()| set_thread_res_gid(gid, gid, gid))
            .and_then(|()| set_thread_res_uid(uid, uid, uid))
            .with_context(|| format!("cannot act as the owner of {}", self.0.display()))
    }

    fn owner_for_root(&self) -> Option<(u32, u32)> {
        self.other_owner().filter(|_| geteuid().is_root())
    }

    /// The user and group that own it, unless that is this user.
    fn other_owner(&self) -> Option<(u32, u32)> {
        let found = self.data("").metadata().or_else(|_| self.0.metadata()).ok()?;
        (found.uid() != geteuid().as_raw()).then_some((found.uid(), found.gid()))
    }
}
