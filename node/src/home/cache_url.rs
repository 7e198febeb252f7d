//! The URL of a binary cache, as the settings give it.

use std::{fmt, net::IpAddr, path::PathBuf};

use anyhow::{Context, Result, anyhow};
use attest_protocol::text;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde::Deserialize;

/// The parameters with which Nix names a client's certificate and its key.
const IDENTITY: [&str; 2] = ["tls-certificate", "tls-private-key"];

/// The URL of a binary cache. It is shown and compared without its login, parameters and final slash.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct CacheUrl {
    shown: String,
    whole: Url,
}

impl CacheUrl {
    /// Whether the URL holds a user's name, a password or a client's certificate.
    pub(crate) fn has_login(&self) -> bool {
        self.login().is_some() || self.identity().is_some()
    }

    /// The user's name and password.
    pub(crate) fn login(&self) -> Option<(String, String)> {
        let login = [self.whole.username(), self.whole.password().unwrap_or_default()];
        (login != ["", ""])
            .then(|| login.map(|part| percent_decode_str(part).decode_utf8_lossy().into_owned()).into())
    }

    /// The files of the client's certificate and of its key, which may be one.
    pub(crate) fn identity(&self) -> Option<[PathBuf; 2]> {
        let [certificate, key] = IDENTITY.map(|name| {
            self.whole.query_pairs().find(|(it, _)| it == name).map(|(_, file)| PathBuf::from(&*file))
        });
        Some([certificate.clone()?, key.or(certificate)?])
    }

    /// With its login, for the one file that may hold that.
    pub(super) fn reveal(&self) -> &str {
        self.whole.as_str()
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.whole.scheme() == "https"
    }

    /// Whether a URL has this one's scheme, host and port.
    pub(crate) fn is_origin_of(&self, url: &Url) -> bool {
        self.whole.origin() == url.origin()
    }

    /// One of its files, or whatever else a narinfo's `URL` names.
    pub(crate) fn file(&self, name: &str) -> Result<Url> {
        Self::follow(&format!("{}/", self.shown).parse()?, name.trim_start_matches('/'))
    }

    /// Where a cache's link leads. The result has no login, which the cache could use to choose another's.
    pub(crate) fn follow(from: &Url, link: &str) -> Result<Url> {
        let to = from.join(link).ok().filter(is_http).map(without_login);
        to.context("it points to something that is no http or https URL")
    }

    /// A URL's host, if that is an IP address.
    pub(crate) fn address_in(url: &Url) -> Option<IpAddr> {
        url.host_str()?.trim_matches(['[', ']']).parse().ok()
    }
}

impl TryFrom<String> for CacheUrl {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        let text = text.trim();
        // The parser would mend much that is likelier to be a slip, such as a password with a slash in it.
        let authority = text.split_once("://").and_then(|(_, rest)| rest.split(['/', '?', '#']).next());
        let is_plain = !text.contains(|it: char| it.is_whitespace() || it.is_control())
            && authority.is_some_and(|it| !it.is_empty() && (it.contains('@') || !it.ends_with(':')));
        let whole = text.parse().ok().filter(|url| is_plain && is_http(url)).ok_or_else(|| {
            let shown = text::one_line(text.rsplit('@').next().unwrap_or_default());
            anyhow!("`{shown}` is not a mirror's URL or a cache's, like https://cache.example.org")
        })?;
        // Nix users paste these with `?priority=…`, which is no part of the address.
        let shown =
            hide_login(text).split(['?', '#']).next().unwrap_or_default().trim_end_matches('/').to_owned();
        Ok(Self { shown, whole })
    }
}

impl PartialEq for CacheUrl {
    fn eq(&self, other: &Self) -> bool {
        self.shown == other.shown
    }
}

impl Eq for CacheUrl {}

impl fmt::Display for CacheUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

impl fmt::Debug for CacheUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.shown.fmt(f)
    }
}

/// Any URL, without the user's name and password that it may have.
pub(crate) fn hide_login(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    format!("{scheme}://{}", &rest[authority.rfind('@').map_or(0, |at| at + 1)..])
}

fn is_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.has_host()
}

fn without_login(mut url: Url) -> Url {
    // These fail only for a URL without a host.
    let _ = (url.set_password(None), url.set_username(""));
    url
}

/// The `?priority=` of a URL, as Nix users write it.
pub(crate) fn priority_in(url: &str) -> Option<u32> {
    url.trim().split_once('?')?.1.split('&').find_map(|pair| pair.strip_prefix("priority=")?.parse().ok())
}
