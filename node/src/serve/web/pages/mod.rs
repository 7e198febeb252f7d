//! The web page: HTML made on the node, with no script. `maud` escapes every value, and nothing
//! here uses its way around that.

mod chart;
mod failures;
mod lists;
mod output;
mod overview;
mod parts;
mod queue;
mod reports;
mod requests;
mod signers;
mod site;
mod terms;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State, rejection::PathRejection},
    http::{StatusCode, Uri, header},
    response::{Html, IntoResponse, Redirect, Response},
    routing::{MethodRouter, get},
};
use maud::{DOCTYPE, Markup, html};

pub(crate) use self::site::site;
use super::{Refusal, Web, params::Params, path_of};

const STYLE: &str = include_str!("../../../../../dashboards/web/style.css");
const ICON: &str = include_str!("../../../../../dashboards/web/icon.svg");
const SECTIONS: [(&str, &str); 8] = [
    ("/", "Overview"),
    ("/outputs", "Outputs"),
    ("/disputes", "Disputes"),
    ("/failures", "Failures"),
    ("/reports", "Reports"),
    ("/signers", "Signers"),
    ("/requests", "Requests"),
    ("/queue", "Queue"),
];

enum Shown {
    Page { title: String, body: Markup },
    Elsewhere(String),
}

impl From<(String, Markup)> for Shown {
    fn from((title, body): (String, Markup)) -> Self {
        Self::Page { title, body }
    }
}

pub(super) fn routes() -> Router<Arc<Web>> {
    let output = |State(web), name: Result<Path<String>, PathRejection>, uri| {
        show(web, uri, |web, params| {
            output::page(web, &path_of(&name.map_err(Refusal::bad)?).map_err(Refusal::bad)?, params)
        })
    };
    let report = |State(web), which: Result<Path<(String, u64)>, PathRejection>, uri| {
        show(web, uri, |web, _| {
            Ok(reports::revision(&web.report(&which.map_err(Refusal::bad)?.0)?, reports::Links::Node).into())
        })
    };
    Router::new()
        .route("/", page(overview::page))
        .route("/outputs", page(lists::outputs))
        .route("/outputs/{name}", get(output))
        .route("/disputes", page(lists::disputes))
        .route("/failures", page(failures::page))
        .route("/requests", page(requests::page))
        .route(
            "/reports",
            page(|web, _| Ok(reports::index(&web.flakes()?.flakes, reports::Links::Node).into())),
        )
        .route("/reports/{id}/{number}", get(report))
        .route("/signers", page(signers::page))
        .route("/queue", page(queue::page))
        .route("/style.css", get(([(header::CONTENT_TYPE, "text/css; charset=utf-8")], STYLE)))
        .route("/icon.svg", get(([(header::CONTENT_TYPE, "image/svg+xml")], ICON)))
}

fn page(draw: fn(&Web, &Params) -> Result<Shown, Refusal>) -> MethodRouter<Arc<Web>> {
    get(move |State(web), uri| show(web, uri, draw))
}

async fn show(
    web: Arc<Web>,
    uri: Uri,
    draw: impl FnOnce(&Web, &Params) -> Result<Shown, Refusal> + Send + 'static,
) -> Response {
    let params = Params::of(&uri);
    let query = params.as_ref().map(|params| params.q.clone()).unwrap_or_default();
    let (status, title, body) = match web.work(move |web| draw(web, &params?)).await {
        Ok(Shown::Page { title, body }) => (StatusCode::OK, title, body),
        Ok(Shown::Elsewhere(link)) => return Redirect::to(&link).into_response(),
        Err(Refusal(status, problem)) => {
            let title = status.canonical_reason().unwrap_or("Error");
            (status, title.to_owned(), html! { h1 { (title) } p.notice.bad { (problem) } })
        }
    };
    (status, Html(frame(&web.name, uri.path(), &query, &title, &body).into_string())).into_response()
}

fn frame(node: &str, path: &str, query: &str, title: &str, body: &Markup) -> Markup {
    let here = |link: &str| path == link || (link != "/" && path.starts_with(link));
    html! {
        (DOCTYPE)
        html lang="en" {
            (head(node, title, "/"))
            body {
                a.skip href="#main" { "Skip to the content" }
                header {
                    div.bar {
                        p.brand { img src="/icon.svg" alt="" width="22" height="22"; b { "attest" } span { (node) } }
                        nav aria-label="Sections" {
                            @for (link, name) in SECTIONS {
                                a href=(link) aria-current=[here(link).then_some("page")] { (name) }
                            }
                        }
                        form role="search" action="/outputs" {
                            input type="search" name="q" value=(query) maxlength="600" accesskey="s"
                                aria-label="Name or store path" placeholder="Name or store path";
                            button { "Search" }
                        }
                    }
                }
                main #main { (body) (terms::legend(body)) }
                footer {
                    "Verdicts are this node's own, under its policy. Times are UTC, as signers state them. "
                    a href="/api/v1/openapi.json" { "API" } " · " a href="/metrics" { "Metrics" }
                }
            }
        }
    }
}

/// `base` stands before the names of the page's own files.
fn head(node: &str, title: &str, base: &str) -> Markup {
    html! {
        head {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { (title) " · " (node) " · attest" }
            link rel="icon" href={ (base) "icon.svg" };
            link rel="stylesheet" href={ (base) "style.css" };
        }
    }
}
