//! The HTTP port. Nothing on it changes state.

use std::{fmt::Display, io, net::SocketAddr, sync::Arc};

use anyhow::{Result, anyhow};
use axum::{routing::get, serve::ListenerExt};
use tokio::net::TcpListener;

use crate::{cache, control::Desk, web};

pub(crate) async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| cannot_listen(&address, "http.listen", &error))
}

pub(crate) async fn serve(listener: TcpListener, desk: Arc<Desk>) -> io::Result<()> {
    let pages = web::routes(&desk).map_err(io::Error::other)?;
    let routes = cache::routes(desk.reporter.cache.clone()).route("/healthz", get("ok\n")).merge(pages);
    axum::serve(listener.tap_io(|connection| drop(connection.set_nodelay(true))), routes).await
}

pub(crate) fn cannot_listen(address: &dyn Display, setting: &str, error: &io::Error) -> anyhow::Error {
    let (cause, first) = match error.kind() {
        io::ErrorKind::AddrInUse => ("the port is already in use".to_owned(), "stop what uses it, or "),
        io::ErrorKind::AddrNotAvailable => ("this machine has no such address".to_owned(), ""),
        _ => (error.to_string(), ""),
    };
    anyhow!("cannot listen on {address}: {cause}; {first}change `{setting}` in config.toml")
}
