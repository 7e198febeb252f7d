//! The HTTP port. Nothing on it changes state.

use std::{convert::Infallible, net::SocketAddr, sync::Arc};

use anyhow::Result;
use axum::{Router, http::StatusCode, routing::get};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::net::{TcpListener, TcpStream};

use super::{accept, control::Desk, web};
use crate::{
    base::{cannot_listen, limits},
    nars::{self, Cache},
};

/// Bytes in a request's head, and so in a connection's buffer for reading.
const HEAD_BYTES: usize = 64 << 10;

pub(crate) async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| cannot_listen(&address, "http.listen", &error))
}

pub(crate) async fn serve(listener: TcpListener, desk: Arc<Desk>) -> Result<()> {
    let cache = &desk.reporter.cache;
    let routes = nars::routes(cache.clone()).route("/healthz", get("ok\n")).merge(web::routes(&desk)?);
    let routes = routes.fallback((StatusCode::NOT_FOUND, "no such file\n"));
    let attend = |(connection, _)| attend(connection, cache.clone(), routes.clone());
    accept::serve(limits::HTTP_CONNECTIONS, || listener.accept(), attend).await
}

async fn attend(connection: TcpStream, cache: Arc<Cache>, routes: Router) {
    drop(connection.set_nodelay(true));
    let (cache, routes) = (&cache, &TowerToHyperService::new(routes));
    let answer = service_fn(|request: hyper::Request<_>| async move {
        match Cache::asked(&request) {
            Some(digest) => Ok::<_, Infallible>(cache.narinfo(digest, request.headers()).await),
            None => routes.call(request).await,
        }
    });
    let mut http = http1::Builder::new();
    http.timer(hyper_util::rt::TokioTimer::new())
        .header_read_timeout(limits::HTTP_IDLE)
        .max_buf_size(HEAD_BYTES);
    drop(http.serve_connection(TokioIo::new(connection), answer).await);
}
