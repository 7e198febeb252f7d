//! How a call and its reply travel.
//!
//! A connection carries one call: a line of JSON, answered by a line of JSON and, for some calls, by
//! bytes up to its end. The call `a/b` is the line `{"a": {"b": ARGUMENTS}}`, and one without
//! arguments may end in the bare name, as in `{"a": "b"}`.

use std::{
    collections::BTreeMap,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;

use crate::home::Home;

/// A call, with the type of its reply.
pub(crate) trait Call: Serialize {
    /// Its name on the wire.
    const NAME: &str;
    type Reply: Serialize + DeserializeOwned;
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Answer<T> {
    pub result: Result<T, String>,
    /// What is wrong with the settings files.
    pub warnings: Vec<String>,
}

/// A call's line, without its end.
pub(crate) fn encode<C: Call>(call: &C) -> serde_json::Result<String> {
    let nest = |inner, name| format!(r#"{{"{name}":{inner}}}"#);
    Ok(C::NAME.rsplit('/').fold(serde_json::to_string(call)?, nest))
}

/// Gives `read` each way to take a line as a name and arguments, until it understands one.
pub(super) fn decode<T>(line: &[u8], read: impl Fn(&str, &RawValue) -> Option<T>) -> Option<T> {
    let (outer, rest) = split(serde_json::from_slice(line).ok()?)?;
    read(&outer, rest)
        .or_else(|| split(rest).and_then(|(inner, rest)| read(&format!("{outer}/{inner}"), rest)))
}

fn split(json: &RawValue) -> Option<(String, &RawValue)> {
    if let Ok(name) = serde_json::from_str(json.get()) {
        return Some((name, RawValue::NULL));
    }
    let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(json.get()).ok()?;
    fields.pop_first().filter(|_| fields.is_empty())
}

/// What a caller may do. Each has a socket, whose permissions say who can connect.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Any user of the machine.
    Anyone,
    /// A member of `users.group`.
    Member,
    Owner,
}

/// Calls `open` with a name of one of the home's sockets. A socket's path holds only 107 bytes, so a
/// longer one goes through an open handle on its folder.
pub(crate) fn with_socket<T>(
    home: &Home,
    role: Role,
    open: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let (folder, name) = role.socket(home);
    let path = folder.join(name);
    if path.as_os_str().len() < 100 {
        return open(&path);
    }
    let folder = rustix::fs::open(folder, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    open(&PathBuf::from(format!("/proc/self/fd/{}/{name}", folder.as_raw_fd())))
}

impl Role {
    /// The folder and the name of its socket.
    pub(crate) fn socket(self, home: &Home) -> (PathBuf, &'static str) {
        match self {
            Self::Anyone => (home.path().to_owned(), "users.sock"),
            Self::Member => (home.path().to_owned(), "members.sock"),
            Self::Owner => (home.data(""), "control.sock"),
        }
    }
}
