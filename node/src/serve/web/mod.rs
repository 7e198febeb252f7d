//! The node's web page and its JSON API. Both only read, and both show the same `views`.

mod api;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod gauges;
mod pages;
mod params;
mod survey;
mod views;

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::Result;
use attest_protocol::{
    ReadError,
    nix::{PathError, STORE_DIR, StorePath},
};
use axum::{
    Router,
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use tokio::sync::Semaphore;

pub(crate) use self::pages::site;
use self::{gauges::Gauges, survey::Survey};
use super::status::StatusReader;
use crate::{
    base::{Metrics, blocking},
    builder::{Builder, backlog::Backlog, watch::Watches},
    home::Settings,
    logs::{Logs, OwnLog},
    requests::Requests,
    verdicts::{Reporter, Voters},
};

/// Requests that are worked on at once, so that the page cannot crowd out Nix's.
const AT_ONCE: usize = 2;
/// How long a request waits for its turn.
const WAIT: Duration = Duration::from_secs(20);

/// No script runs, and nothing is loaded from elsewhere, even if some text were to escape.
const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-cache"),
];

/// What the page is made from. It changes none of them.
pub(crate) struct Parts {
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub reporter: Arc<Reporter>,
    pub voters: Arc<Voters>,
    pub status: Arc<StatusReader>,
    pub requests: Arc<Requests>,
    pub builder: Option<Arc<Builder>>,
    pub backlog: Arc<Backlog>,
    pub watches: Arc<Watches>,
    pub settings: Arc<Settings>,
    pub metrics: Arc<Metrics>,
}

struct Web {
    parts: Parts,
    name: String,
    survey: Arc<Survey>,
    gauges: Gauges,
    turns: Arc<Semaphore>,
}

/// Why a request gets no answer, in one line.
struct Refusal(StatusCode, String);

/// The page, the API and `/metrics`. It starts the task that keeps their lists.
pub(crate) fn routes(parts: Parts) -> Result<Router> {
    let web = Web {
        name: parts.own.key().public().name().to_owned(),
        survey: Survey::start(parts.logs.clone(), parts.metrics.clone())?,
        gauges: Gauges::new(&parts.metrics)?,
        turns: Arc::new(Semaphore::new(AT_ONCE)),
        parts,
    };
    let for_browsers = pages::routes().nest("/api/v1", api::routes()).route_layer(middleware::from_fn(guard));
    Ok(for_browsers.route("/metrics", get(scrape)).with_state(Arc::new(web)))
}

async fn scrape(State(web): State<Arc<Web>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], blocking(move || web.gauges.scrape(&web)).await)
}

/// A site can point its own name at 127.0.0.1, and so read this port through a visitor's browser.
/// It cannot make the browser name an address, or `localhost`, as the host.
async fn guard(request: Request, next: Next) -> Response {
    let host = request.headers().get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let mut response = if host.is_some_and(|host| is_direct(host.host())) {
        next.run(request).await
    } else {
        let advice = "this page answers only to an IP address or `localhost`; \
                      open it by one, or have your proxy send one as `Host`\n";
        (StatusCode::MISDIRECTED_REQUEST, advice).into_response()
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn is_direct(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

impl Web {
    /// Runs work that reads the disk, in its turn. A client that leaves does not free the turn.
    async fn work<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let Ok(turn) = tokio::time::timeout(WAIT, self.turns.clone().acquire_owned()).await else {
            return Err(Refusal(StatusCode::SERVICE_UNAVAILABLE, "the page is busy; try again".into()));
        };
        let web = self.clone();
        blocking(move || {
            let _turn = turn;
            work(&web)
        })
        .await
    }
}

impl Refusal {
    fn bad(problem: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, attest_protocol::text::one_line(&problem.to_string()))
    }
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }
}

impl From<ReadError> for Refusal {
    fn from(error: ReadError) -> Self {
        anyhow::Error::from(error).into()
    }
}

fn path_of(base_name: &str) -> Result<StorePath, PathError> {
    format!("{STORE_DIR}/{base_name}").parse()
}
