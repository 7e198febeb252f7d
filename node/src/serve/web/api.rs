//! `/api/v1`. `dashboards/web/openapi.json` describes it, and a test holds the two together.

use std::sync::Arc;

use attest_protocol::nix::StorePath;
use axum::{
    Json, Router,
    extract::{Path, State, rejection::PathRejection},
    http::{StatusCode, Uri, header},
    response::{IntoResponse, Response},
    routing::{MethodRouter, get},
};
use serde::Serialize;

use super::{Refusal, Web, params::Params, path_of};

const OPENAPI: &str = include_str!("../../../../dashboards/web/openapi.json");

pub(super) fn routes() -> Router<Arc<Web>> {
    let missing = async || {
        refuse(Refusal(StatusCode::NOT_FOUND, "there is no such endpoint; see /api/v1/openapi.json".into()))
    };
    let report = |State(web), which: Result<Path<(String, u64)>, PathRejection>, uri| {
        answer(web, uri, |web, _| web.report(&which.map_err(Refusal::bad)?.0))
    };
    Router::new()
        .route("/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/overview", view(|web, _| web.overview()))
        .route("/history", view(Web::history))
        .route("/outputs", view(Web::outputs))
        .route("/outputs/{name}", view_of_output(|web, out, _| web.output(out)))
        .route("/outputs/{name}/dependencies", view_of_output(Web::dependencies))
        .route("/disputes", view(Web::disputes))
        .route("/failures", view(Web::failed))
        .route("/requests", view(Web::requests))
        .route("/reports", view(|web, _| web.flakes()))
        .route("/reports/{id}/{number}", get(report))
        .route("/signers", view(Web::signers))
        .route("/queue", view(Web::queue))
        .route("/{*rest}", get(missing))
}

fn view<T: Serialize + 'static>(read: fn(&Web, &Params) -> Result<T, Refusal>) -> MethodRouter<Arc<Web>> {
    get(move |State(web), uri| answer(web, uri, read))
}

fn view_of_output<T: Serialize + 'static>(
    read: fn(&Web, &StorePath, &Params) -> Result<T, Refusal>,
) -> MethodRouter<Arc<Web>> {
    get(move |State(web), name: Result<Path<String>, PathRejection>, uri| {
        answer(web, uri, move |web, params| {
            read(web, &path_of(&name.map_err(Refusal::bad)?).map_err(Refusal::bad)?, params)
        })
    })
}

async fn answer<T: Serialize>(
    web: Arc<Web>,
    uri: Uri,
    read: impl FnOnce(&Web, &Params) -> Result<T, Refusal> + Send + 'static,
) -> Response {
    let work = web.work(move |web| Ok(Json(read(web, &Params::of(&uri)?)?).into_response()));
    work.await.unwrap_or_else(refuse)
}

fn refuse(Refusal(status, error): Refusal) -> Response {
    (status, Json(serde_json::json!({ "error": error }))).into_response()
}
