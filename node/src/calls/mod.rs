//! The control socket: the only way to change a running node. It lies in `data/`, which only the
//! home's owner can enter.
//!
//! A connection carries one call: a line of JSON, answered by a line of JSON and, for some calls,
//! by bytes up to its end. Both sides ship in one binary, so this is no public interface.

pub(crate) mod flakes;
pub(crate) mod ops;
pub(crate) mod store;

use std::{
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use attest_protocol::{
    KeyId,
    log::Hash,
    nix::{PathInfo, StorePath},
};
use serde::{Deserialize, Serialize};

use crate::home::Home;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Reload,
    Status,
    Query {
        targets: Vec<StorePath>,
        deep: bool,
    },
    Submit {
        targets: Vec<StorePath>,
        closure: bool,
        seconds: u64,
    },
    /// Each target with the names of its chosen outputs, or none for all.
    SubmitRuntime {
        targets: Vec<(StorePath, Vec<String>)>,
        closure: bool,
        seconds: u64,
    },
    /// The verdicts on what a request's targets need to run, as far as that is known.
    RuntimeResults(Hash),
    Progress(Hash),
    /// Signs what `attest check` saw of one derivation.
    Checked(crate::client::check::Builds),
    Audit {
        roots: Vec<StorePath>,
        deep: bool,
    },
    Differences(Vec<StorePath>),
    CacheDifferences(Vec<StorePath>),
    Exceptions {
        targets: Vec<StorePath>,
        operator: String,
    },
    /// Bytes follow.
    Nar {
        info: PathInfo,
        signers: Vec<KeyId>,
    },
    BuildLog {
        target: StorePath,
        builder: Option<String>,
    },
    /// Bytes follow.
    Proof {
        targets: Vec<StorePath>,
        deep: bool,
    },
    Retract {
        targets: Vec<StorePath>,
        reason: String,
    },
    Revoke {
        keep: u64,
        reason: String,
    },
    Rotate,
    VerifyDatabase,
    ResumeSigning,
    Store(crate::calls::store::Call),
    Flakes(crate::calls::flakes::Call),
    Ops(crate::calls::ops::Call),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Answer<T> {
    pub result: Result<T, String>,
    /// What is wrong with the settings files.
    pub warnings: Vec<String>,
}

/// Calls `open` with a name of the home's socket. A socket's path holds only 107 bytes, so a
/// longer one goes through an open handle on its folder.
pub(crate) fn with_socket<T>(home: &Home, open: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    const NAME: &str = "control.sock";
    let path = home.data(NAME);
    if path.as_os_str().len() < 100 {
        return open(&path);
    }
    let folder = File::open(home.data(""))?;
    open(&PathBuf::from(format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd())))
}
