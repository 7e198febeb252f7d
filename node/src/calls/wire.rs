//! How a call and its reply travel.
//!
//! A connection carries one call: a line of JSON, answered by a line of JSON and, for some calls, by
//! bytes up to its end. The call `a/b` is the line `{"a": {"b": ARGUMENTS}}`, and one without
//! arguments may end in the bare name, as in `{"a": "b"}`.

use std::{
    collections::BTreeMap,
    fs::File,
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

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
