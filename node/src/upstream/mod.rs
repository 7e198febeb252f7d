//! Reading files from another HTTP binary cache, or from the host of a published log. All of it blocks.

pub(crate) mod compression;
mod http;
mod locations;
pub(crate) mod netrc;
pub(crate) mod proxy;
mod tls;

use std::{
    fs::File,
    io::{self, Cursor, ErrorKind, Read},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use attest_protocol::{
    nix::{Digest, NarInfo, PathInfo, STORE_DIR},
    text,
};

pub(crate) use self::http::Http;
use self::{compression::Bytes, http::Answer, locations::Location};
use crate::{
    base::limits::{PATIENCE, allowance},
    home::{CacheUrl, Scope, priority_in},
};

/// A node that gets a request under this name asks no cache in turn, so two nodes cannot loop.
pub(crate) const USER_AGENT: &str = "attest";
/// A node's `nix-cache-info` comes with this header, since its cache key can have any name.
pub(crate) const NODE_HEADER: &str = "attest-node";
/// Begins the reason for an answer that did not end.
pub(crate) const BROKE_OFF: &str = "its answer broke off";
const WANTS_LOGIN: &str = "it wants a login (HTTP 401)";
/// A narinfo with 3,691 references has 200 kB.
pub(crate) const NARINFO_BYTES: u64 = 2 << 20;
/// A real `nix-cache-info` has three short lines.
const CACHE_INFO_BYTES: u64 = 4096;
/// A cache that takes a connection and then keeps a small file back must not stall an install for long.
const SMALL_FILE_WITHIN: Duration = Duration::from_secs(20);
/// Its `nix-cache-info` tells whether it is there at all, often after a wait for another file.
const CACHE_INFO_WITHIN: Duration = Duration::from_secs(10);

/// A file of a log may take as long as so many bytes take on the slowest link.
const LARGE_FILE_BYTES: u64 = 4 << 20;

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

/// A binary cache, to be asked.
#[derive(Clone, Copy)]
pub(crate) struct Upstream<'a>(&'a Http, &'a CacheUrl);

/// The version of a file that was last read.
#[derive(Clone, Default)]
pub(crate) struct Version(reqwest::header::HeaderMap);

/// A NAR as a cache has it, yet to be read.
pub(crate) struct Packed {
    compression: String,
    body: Bytes<'static>,
}

impl Http {
    pub(crate) fn cache<'a>(&'a self, url: &'a CacheUrl) -> Upstream<'a> {
        Upstream(self, url)
    }

    /// Asks a binary cache about itself. A `?priority=` in the URL stands, as in Nix.
    pub(crate) fn inspect(&self, url: &str) -> Result<Inspected> {
        let cache = CacheUrl::try_from(url.to_owned()).map_err(|error| BadUrl(error.to_string()))?;
        let own =
            self.cache(&cache).priority().with_context(|| format!("the cache {cache} cannot be used now"))?;
        Ok(Inspected { url: cache.to_string(), priority: priority_in(url).or(Some(own)) })
    }
}

impl Upstream<'_> {
    /// Its narinfo for a hash part, if it has one.
    pub(crate) fn narinfo(&self, digest: Digest) -> Result<Option<NarInfo>> {
        let Some((narinfo, location)) = self.listing(digest)? else { return Ok(None) };
        if let Ok(info) = narinfo.info() {
            self.0.locations.note(self.1, &info, location);
        }
        Ok(Some(narinfo))
    }

    /// Nothing of it is checked but its form.
    fn listing(&self, digest: Digest) -> Result<Option<(NarInfo, Location)>> {
        let Some(answer) =
            self.0.get(self.1, &format!("{digest}.narinfo"), Scope::Machine, SMALL_FILE_WITHIN)?
        else {
            return Ok(None);
        };
        let (reach, narinfo) = (answer.reach, NarInfo::parse(&small_file(answer, NARINFO_BYTES)?));
        let narinfo = narinfo
            .map_err(|error| anyhow!("its narinfo is not valid: {}", text::one_line(&error.to_string())))?;
        let (url, compression) = (narinfo.url().to_owned(), narinfo.compression().to_owned());
        Ok(Some((narinfo, Location { url, compression, reach })))
    }

    /// The priority that it gives itself. Fails unless it is a binary cache for `/nix/store`, and no node.
    pub(crate) fn priority(&self) -> Result<u32> {
        let answer = self.0.get(self.1, "nix-cache-info", Scope::Machine, CACHE_INFO_WITHIN)?;
        let answer =
            answer.context("it gives out no nix-cache-info, so it is no binary cache or wants a login")?;
        ensure!(answer.header(NODE_HEADER).is_none(), IsNode);
        read_cache_info(&small_file(answer, CACHE_INFO_BYTES)?)
    }

    /// A small file, unless it is still the version that was last read.
    pub(crate) fn changed_file(
        &self,
        name: &str,
        limit: u64,
        last: &Version,
    ) -> Result<Option<(Vec<u8>, Version)>> {
        let answer = self.0.get_unless(self.1, name, Scope::Machine, SMALL_FILE_WITHIN, &last.0)?;
        let answer =
            answer.ok_or_else(|| Unreachable(format!("it has no file `{name}`, or keeps it private")))?;
        let version = Version(answer.conditions());
        (!answer.is_unchanged()).then(|| Ok((small_file(answer, limit)?, version))).transpose()
    }

    /// At most `limit` bytes of a file, as they come.
    pub(crate) fn file(&self, name: &str, limit: u64) -> Result<Bytes<'static>> {
        let answer = self.0.get(self.1, name, Scope::Machine, allowance(LARGE_FILE_BYTES))?;
        body(answer.context("it is missing")?, limit)
    }

    /// Begins to download the NAR of `info`, if it lists the path. The download may take `share` times
    /// as long as it would on the slowest link.
    pub(crate) fn nar(&self, info: &PathInfo, share: u64) -> Result<Option<Packed>> {
        let get = |Location { url, compression, reach }| -> Result<_> {
            let limit = compression::most_packed(&compression, info.nar_size);
            let answer =
                self.0.get(self.1, &url, reach, PATIENCE + allowance(limit.saturating_mul(share)))?;
            answer.map(|answer| Ok(Packed { compression, body: body(answer, limit)? })).transpose()
        };
        if let Some(location) = self.0.locations.take(self.1, info)
            && let Some(packed) = get(location)?
        {
            return Ok(Some(packed));
        }
        let Some((narinfo, location)) = self.listing(info.path.digest())? else { return Ok(None) };
        ensure!(is_same_nar(&narinfo.info()?, info), "it offers other contents than the accepted ones");
        get(location)?.context("it lacks the NAR that it lists").map(Some)
    }
}

impl Packed {
    /// Reads it all into memory, so that no decoder waits for the network.
    pub(crate) fn load(mut self) -> io::Result<Self> {
        let mut bytes = Vec::new();
        self.body.read_to_end(&mut bytes)?;
        Ok(Self { body: Box::new(Cursor::new(bytes)), ..self })
    }

    /// The caller bounds what it reads of the result.
    pub(crate) fn unpack(self) -> Result<Bytes<'static>> {
        compression::decompress(&self.compression, self.body)
    }
}

impl Unreachable {
    /// Whether the cache is up, and only refuses those who do not log in.
    pub(crate) fn wants_login(&self) -> bool {
        self.0.starts_with(WANTS_LOGIN)
    }

    /// The one behind an error, also if it came up while a body was read.
    pub(crate) fn behind(error: &anyhow::Error) -> Option<&Self> {
        error.downcast_ref().or_else(|| error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref())
    }

    fn login(netrc: Option<&Path>) -> Self {
        let closed = netrc
            .filter(|file| File::open(file).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied));
        let why = closed.map(|file| format!(", and this user may not read {}", file.display()));
        Self(format!("{WANTS_LOGIN}{}", why.unwrap_or_default()))
    }
}

/// What a node calls a NAR. It names the path, for the verdict, and the version, so that the URL never changes its meaning.
pub(crate) fn nar_name(info: &PathInfo) -> String {
    format!("{}-{}.nar", info.path.digest(), info.nar_hash.to_string().trim_start_matches("sha256:"))
}

/// Whether two descriptions are of one path with one NAR.
pub(crate) fn is_same_nar(one: &PathInfo, other: &PathInfo) -> bool {
    (&one.path, one.nar_hash, one.nar_size) == (&other.path, other.nar_hash, other.nar_size)
}

/// At most `limit` bytes of a body, without its `Content-Encoding`.
fn body(answer: Answer, limit: u64) -> Result<Bytes<'static>> {
    let encoding = answer.header("content-encoding").unwrap_or_default().to_owned();
    let sent = answer.take(compression::most_packed(&encoding, limit));
    Ok(Box::new(compression::decode(&encoding, Box::new(sent))?.take(limit)))
}

fn small_file(answer: Answer, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = body(answer, limit + 1).and_then(|mut body| Ok(body.read_to_end(&mut bytes)?));
    read.map_err(|error| match Unreachable::behind(&error) {
        Some(broken) => Unreachable(broken.0.clone()).into(),
        None => error.context("its answer cannot be decoded"),
    })?;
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
