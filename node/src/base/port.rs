//! Explaining why a port cannot be had.

use std::{fmt::Display, io};

use anyhow::anyhow;

pub(crate) fn cannot_listen(address: &dyn Display, setting: &str, error: &io::Error) -> anyhow::Error {
    let (cause, first) = match error.kind() {
        io::ErrorKind::AddrInUse => ("the port is already in use".to_owned(), "stop what uses it, or "),
        io::ErrorKind::AddrNotAvailable => ("this machine has no such address".to_owned(), ""),
        _ => (error.to_string(), ""),
    };
    anyhow!("cannot listen on {address}: {cause}; {first}change `{setting}` in config.toml")
}
