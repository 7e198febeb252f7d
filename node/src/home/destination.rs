//! Where a log is published: a folder, or a place in an S3 bucket, named as Nix names one.

use std::{fmt, path::PathBuf, str::FromStr};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::text;
use reqwest::Url;
use serde::Deserialize;

use super::cache_url::hide_login;

const FORMS: &str =
    "name a folder, or s3://BUCKET/PREFIX with `?endpoint=URL` and `&region=NAME` if they are needed";

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) enum Destination {
    Folder(PathBuf),
    S3(S3),
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct S3 {
    pub bucket: String,
    pub prefix: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    typed: String,
}

impl FromStr for Destination {
    type Err = anyhow::Error;

    /// A folder is taken from the current one.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let shown = text::one_line(hide_login(text).split('?').next().unwrap_or_default());
        let folder = match text.split_once("://") {
            Some(("s3", _)) => {
                return s3(text).map(Self::S3).with_context(|| format!("`{shown}` cannot be used"));
            }
            Some(("file", folder)) => folder,
            None if !text.starts_with("s3:") => text,
            _ => bail!("attest cannot write to `{shown}`; {FORMS}"),
        };
        std::path::absolute(folder)
            .map(Self::Folder)
            .ok()
            .with_context(|| format!("no place is named; {FORMS}"))
    }
}

fn s3(text: &str) -> Result<S3> {
    let url = Url::parse(text).ok().filter(|url| url.port().is_none()).context(FORMS)?;
    ensure!(hide_login(text) == text, "credentials belong in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
    let (mut endpoint, mut region, mut scheme) = (None, None, "https".to_owned());
    for (name, value) in url.query_pairs() {
        match &*name {
            "endpoint" => endpoint = Some(value.into_owned()),
            "region" => region = Some(value.into_owned()),
            "scheme" => scheme = value.into_owned(),
            _ => bail!("it has no parameter `{}`; {FORMS}", text::one_line(&name)),
        }
    }
    let endpoint = endpoint.map(|it| if it.contains("://") { it } else { format!("{scheme}://{it}") });
    let bucket = url.host_str().filter(|it| !it.is_empty()).context(FORMS)?.to_owned();
    let prefix =
        percent_encoding::percent_decode_str(url.path().trim_matches('/')).decode_utf8()?.into_owned();
    Ok(S3 { bucket, prefix, endpoint, region, typed: text.to_owned() })
}

impl TryFrom<String> for Destination {
    type Error = String;

    /// A node may start in any folder.
    fn try_from(text: String) -> Result<Self, String> {
        let is_whole = text.trim().starts_with('/') || text.contains(':');
        let parsed = text.parse().map_err(|error| format!("{error:#}"))?;
        if is_whole { Ok(parsed) } else { Err("name a folder by its whole path".into()) }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::S3(s3) => s3.typed.fmt(f),
        }
    }
}
