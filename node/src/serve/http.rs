//! The HTTP port. Nothing on it changes state.

use std::{convert::Infallible, net::SocketAddr, sync::Arc};

use anyhow::Result;
use axum::{Router, http::StatusCode, routing::get};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};

use super::{
    accept,
    binary_cache::{self, BinaryCache},
};
use crate::base::{cannot_listen, limits};

/// Bytes in a request's head, and so in a connection's buffer for reading.
const HEAD_BYTES: usize = 64 << 10;

/// The threads that answer on the port. They look up and sign narinfos themselves, and four outrun any client.
pub(crate) fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4))
}

pub(crate) async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| cannot_listen(&address, "http.listen", &error))
}

/// `pages` are the routes of the web page.
pub(crate) async fn serve(listener: TcpListener, cache: Arc<BinaryCache>, pages: Router) -> Result<()> {
    let routes = binary_cache::routes(cache.clone()).route("/healthz", get("ok\n")).merge(pages);
    let routes = routes.fallback((StatusCode::NOT_FOUND, "no such file\n"));
    let attend = |(connection, _)| attend(connection, cache.clone(), routes.clone());
    accept::serve(limits::HTTP_CONNECTIONS, || listener.accept(), attend).await
}

async fn attend(connection: TcpStream, cache: Arc<BinaryCache>, routes: Router) {
    drop(connection.set_nodelay(true));
    // A client that stops reading would hold a NAR's slot for ever. Only the kernel sees each byte that it takes.
    drop(SockRef::from(&connection).set_tcp_user_timeout(Some(limits::PATIENCE)));
    let (cache, routes) = (&cache, &TowerToHyperService::new(routes));
    let answer = service_fn(|request: hyper::Request<_>| async move {
        match BinaryCache::asked(&request) {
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
