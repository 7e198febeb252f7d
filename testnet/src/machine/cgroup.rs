//! A control group for a machine's systemd, which takes all below its own for itself.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// A new group below the tests' own. It goes when this is dropped, if nothing runs in it.
#[derive(Debug)]
pub(super) struct Cgroup(PathBuf);

impl Cgroup {
    pub(super) fn new() -> Option<Self> {
        let (mounts, groups) =
            (fs::read_to_string("/proc/mounts").ok()?, fs::read_to_string("/proc/self/cgroup").ok()?);
        let mount =
            mounts.lines().find(|line| line.split(' ').nth(2) == Some("cgroup2"))?.split(' ').nth(1)?;
        let own = groups.lines().find_map(|line| line.strip_prefix("0::"))?;
        let made = tempfile::Builder::new().prefix("attest-").tempdir_in(format!("{mount}{own}"));
        Some(Self(made.ok()?.keep()))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

/// A group's files cannot be removed, and go with it.
fn remove(group: &Path) {
    let below = fs::read_dir(group).into_iter().flatten().flatten().map(|entry| entry.path());
    below.filter(|path| path.is_dir()).for_each(|path| remove(&path));
    let _ = fs::remove_dir(group);
}
