//! Reading files from another HTTP binary cache. It sends no credentials. All of it blocks.

use std::{
    io::{ErrorKind, Read},
    sync::LazyLock,
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::{
    nix::{Digest, NarInfo, PathInfo, STORE_DIR},
    text,
};
use ureq::{
    Body,
    http::Response,
    tls::{RootCerts, TlsConfig},
};

use crate::{
    base::limits::{CACHE_QUESTIONS, PATIENCE, allowance},
    home::{CacheUrl, priority_in},
};

/// A node that gets a request under this name asks no cache in turn, so two nodes cannot loop.
pub(crate) const USER_AGENT: &str = "attest";
/// A node's `nix-cache-info` comes with this header, since its cache key can have any name.
pub(crate) const NODE_HEADER: &str = "attest-node";
const WANTS_LOGIN: &str = "it wants a login (HTTP 401)";
/// A narinfo with 3,691 references has 200 kB.
const NARINFO_BYTES: u64 = 2 << 20;
/// A real `nix-cache-info` has three short lines.
const CACHE_INFO_BYTES: u64 = 4096;
/// A cache that is down must not stall an install for long.
const CONNECT_WITHIN: Duration = Duration::from_secs(5);
/// Nor must one that takes a connection and then keeps a small file back.
const SMALL_FILE_WITHIN: Duration = Duration::from_secs(20);
/// Its `nix-cache-info` tells whether it is there at all, often after a wait for another file.
const CACHE_INFO_WITHIN: Duration = Duration::from_secs(10);
/// The pauses before a second and a third try.
const RETRY_AFTER: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];

static AGENT: LazyLock<ureq::Agent> = LazyLock::new(|| {
    let tls = TlsConfig::builder().root_certs(RootCerts::PlatformVerifier).build();
    let config = ureq::Agent::config_builder().tls_config(tls).http_status_as_error(false).max_redirects(3);
    config
        .timeout_connect(Some(CONNECT_WITHIN))
        .timeout_recv_response(Some(PATIENCE))
        .timeout_per_read(Some(PATIENCE))
        .max_idle_connections(2 * CACHE_QUESTIONS)
        .max_idle_connections_per_host(CACHE_QUESTIONS)
        .user_agent(USER_AGENT)
        .build()
        .into()
});

/// The cache gave no answer. That says nothing of the file that was asked for.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Unreachable(String);

/// The cache is an attest node.
#[derive(Debug, thiserror::Error)]
#[error("it is an attest node, whose signature only repeats the votes of others")]
pub struct IsNode;

/// What a binary cache says of itself.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Inspected {
    /// Its URL, without a query or a final slash.
    pub url: String,
    /// Its place in Nix's order, where a lower number comes first.
    pub priority: Option<u32>,
}

/// The text is no URL of an HTTP binary cache, so nothing was asked.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadUrl(String);

/// Asks a binary cache about itself, without credentials. A `?priority=` in the URL stands, as in Nix.
pub fn inspect(url: &str) -> Result<Inspected> {
    let cache = CacheUrl::try_from(url.to_owned()).map_err(|error| BadUrl(error.to_string()))?;
    let own = Upstream(&cache).priority().with_context(|| format!("the cache {cache} cannot be used now"))?;
    Ok(Inspected { url: cache.to_string(), priority: priority_in(url).or(Some(own)) })
}

/// What a node calls a NAR. It names the path, for the verdict, and the version, so that the URL never changes its meaning.
pub(crate) fn nar_name(info: &PathInfo) -> String {
    format!("{}-{}.nar", info.path.digest(), info.nar_hash.to_string().trim_start_matches("sha256:"))
}

impl Unreachable {
    /// Whether the cache is up, and only refuses those who do not log in.
    pub(crate) fn wants_login(&self) -> bool {
        self.0 == WANTS_LOGIN
    }
}

/// A binary cache, to be asked.
#[derive(Clone, Copy)]
pub(crate) struct Upstream<'a>(pub &'a CacheUrl);

impl Upstream<'_> {
    /// Its narinfo for a hash part, if it has one. Nothing in it is checked but its form.
    pub(crate) fn narinfo(&self, digest: Digest) -> Result<Option<NarInfo>> {
        let answer = self.ask(&format!("{digest}.narinfo"), SMALL_FILE_WITHIN)?;
        let bytes = answer.map(|answer| small_file(answer, NARINFO_BYTES)).transpose()?;
        let invalid = |error: attest_protocol::DecodeError| {
            anyhow!("its narinfo is not valid: {}", text::one_line(&error.to_string()))
        };
        bytes.map(|bytes| NarInfo::parse(&bytes).map_err(invalid)).transpose()
    }

    /// The priority that it gives itself. Fails unless it is a binary cache for `/nix/store`, and no node.
    pub(crate) fn priority(&self) -> Result<u32> {
        let answer = self.ask("nix-cache-info", CACHE_INFO_WITHIN)?;
        let answer =
            answer.context("it gives out no nix-cache-info, so it is no binary cache or wants a login")?;
        ensure!(!answer.headers().contains_key(NODE_HEADER), IsNode);
        read_cache_info(&small_file(answer, CACHE_INFO_BYTES)?)
    }

    /// At most `limit` bytes of a file, or `None` if there is no such file.
    pub(crate) fn get(&self, file: &str, limit: u64) -> Result<Option<impl Read + use<>>, Unreachable> {
        let answer = self.ask(file, PATIENCE + allowance(limit))?;
        Ok(answer.map(|answer| answer.into_body().into_reader().take(limit)))
    }

    /// Like Nix, it tries again after a fault that is likely to pass.
    fn ask(&self, file: &str, within: Duration) -> Result<Option<Response<Body>>, Unreachable> {
        let call =
            || AGENT.get(format!("{}/{file}", self.0)).config().timeout_global(Some(within)).build().call();
        let mut answer = call();
        for pause in RETRY_AFTER {
            if is_passing(&answer) {
                thread::sleep(pause);
                answer = call();
            }
        }
        let response = answer.map_err(|error| {
            Unreachable(format!("it cannot be reached: {}", text::one_line(&error.to_string())))
        })?;
        match response.status().as_u16() {
            200 => Ok(Some(response)),
            // S3 says 403 for a file that it does not have.
            403 | 404 | 410 => Ok(None),
            401 => Err(Unreachable(WANTS_LOGIN.into())),
            status => Err(Unreachable(format!("it answers with HTTP {status}"))),
        }
    }
}

/// A refused connection is not among these, so that a laptop without a network waits for nothing.
fn is_passing(answer: &Result<Response<Body>, ureq::Error>) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    match answer {
        Ok(response) => matches!(response.status().as_u16(), 408 | 429 | 500 | 502..=504),
        Err(ureq::Error::Io(error)) => matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof),
        Err(_) => false,
    }
}

fn small_file(answer: Response<Body>, limit: u64) -> Result<Vec<u8>> {
    let (mut body, mut bytes) = (answer.into_body().into_reader().take(limit + 1), Vec::new());
    body.read_to_end(&mut bytes).map_err(|error| Unreachable(format!("its answer broke off: {error}")))?;
    ensure!(bytes.len() as u64 <= limit, "its answer is over the limit of {limit} bytes");
    Ok(bytes)
}

/// The priority in a `nix-cache-info`. Nix takes one that gives none for 0.
pub(crate) fn read_cache_info(bytes: &[u8]) -> Result<u32> {
    let text = String::from_utf8_lossy(bytes);
    let field =
        |name| text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim);
    let known = ["StoreDir", "WantMassQuery", "Priority"].into_iter().any(|name| field(name).is_some());
    ensure!(known, "its nix-cache-info is not that of a binary cache");
    ensure!(field("StoreDir").is_none_or(|folder| folder == STORE_DIR), "it is not a cache for {STORE_DIR}");
    let priority = field("Priority").map_or(Ok(0), str::parse::<i32>);
    Ok(priority.context("the Priority in its nix-cache-info is not a number")?.max(0).unsigned_abs())
}
