//! Standing in for a node whose database takes long to open, because it is being indexed or repaired.
//!
//! systemd would give up on the node, and Nix fails builds while a substituter is down. So the node
//! says that it is ready, has nothing for Nix, and tells commands how far it has come.

use std::{convert::Infallible, time::Duration};

use anyhow::{Result, bail};
use axum::{Router, http::StatusCode, routing::get};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use sd_notify::NotifyState;
use tokio::sync::watch;

use super::{accept, binary_cache, control, http};
use crate::{
    base::{limits, systemd},
    home::{Config, Home},
};

/// Opening may be slow without saying so, as when it replays a journal on a slow disk.
const QUIET_FOR: Duration = Duration::from_secs(20);
const REPORT_EVERY: Duration = Duration::from_secs(2);

/// Begins once `work` tells of any, and goes on until it is dropped.
pub(crate) async fn stand_in(
    home: &Home,
    config: &Config,
    mut work: watch::Receiver<String>,
) -> Result<Infallible> {
    if let Ok(Err(_)) = tokio::time::timeout(QUIET_FOR, work.changed()).await {
        return std::future::pending().await;
    }
    let (listener, calls) = (http::bind(config.http.listen).await?, control::bind(home, config)?);
    let routes = binary_cache::describe(Router::new())
        .route("/healthz", get((StatusCode::SERVICE_UNAVAILABLE, "starting\n")))
        .fallback((StatusCode::NOT_FOUND, "the node is starting; see `attest status`\n"));
    let attend = |(connection, _)| {
        let mut http = http1::Builder::new();
        // A connection that was kept would go on reaching this, and not the node.
        http.timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(5)).keep_alive(false);
        let served =
            http.serve_connection(TokioIo::new(connection), TowerToHyperService::new(routes.clone()));
        async { drop(served.await) }
    };
    let report = async {
        loop {
            let state = work.borrow().clone();
            tracing::info!("{state}");
            systemd::notify(&[NotifyState::Ready, NotifyState::Status(&state)]);
            tokio::time::sleep(REPORT_EVERY).await;
        }
    };
    let reason = || format!("the node is {}, and serves nothing meanwhile; try again later", *work.borrow());
    tokio::select! {
        ended = accept::serve(limits::HTTP_CONNECTIONS, || listener.accept(), attend) => ended?,
        ended = control::refuse_all(calls, reason) => ended?,
        () = report => {}
    }
    bail!("the node stopped listening as it started")
}
