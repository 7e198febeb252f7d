//! Telling systemd how the node is doing.

use std::{
    env,
    ffi::OsStr,
    io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
};

use sd_notify::NotifyState;

/// Does nothing unless systemd started this process.
pub(crate) fn notify(states: &[NotifyState]) {
    let Some(socket) = env::var_os("NOTIFY_SOCKET") else { return };
    let message = String::from_iter(states.iter().map(|state| format!("{state}\n")));
    if let Err(error) = send(&socket, &message) {
        tracing::warn!("cannot write to NOTIFY_SOCKET: {error}");
    }
}

/// `sd_notify::notify` takes every name for a path, and a container's socket is often abstract.
fn send(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let sender = UnixDatagram::unbound()?;
    // A listener that has stopped reading must not stop the node.
    sender.set_write_timeout(Some(std::time::Duration::from_secs(1)))?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}
