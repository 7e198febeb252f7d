//! What a request can ask for.

use std::{fmt::Display, str::FromStr};

use axum::{extract::Query, http::Uri};
use serde::Deserialize;

use super::{Refusal, survey::Filter};

/// Items on a page, unless the request says.
const DEFAULT_LIMIT: usize = 50;
const MOST_ITEMS: usize = 200;
const MOST_DAYS: usize = 1000;
/// Bytes in a query string: room for three store paths, escaped.
const QUERY_BYTES: usize = 2048;

/// The query string. Each endpoint reads the parts that it has a use for.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Params {
    pub q: String,
    pub filter: Option<Filter>,
    after: Option<String>,
    limit: Option<usize>,
    days: Option<usize>,
}

impl Params {
    pub(super) fn of(uri: &Uri) -> Result<Self, Refusal> {
        if uri.query().is_some_and(|query| query.len() > QUERY_BYTES) {
            return Err(Refusal::bad(format!("the query is over {QUERY_BYTES} bytes; shorten it")));
        }
        let Query(params) = Query::<Self>::try_from_uri(uri)
            .map_err(|error| Refusal::bad(format!("{}; see /api/v1/openapi.json", error.body_text())))?;
        for (name, value, most) in [("limit", params.limit, MOST_ITEMS), ("days", params.days, MOST_DAYS)] {
            if value.is_some_and(|value| !(1..=most).contains(&value)) {
                return Err(Refusal::bad(format!("`{name}` must be from 1 to {most}")));
            }
        }
        Ok(params)
    }

    pub(super) fn limit(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_LIMIT)
    }

    pub(super) fn days(&self) -> usize {
        self.days.unwrap_or(30)
    }

    pub(super) fn after<T: FromStr>(&self) -> Result<Option<T>, Refusal> {
        let bad = |_| Refusal::bad("`after` is not a place in this list; pass the `next` of the page before");
        self.after.as_deref().map(str::parse).transpose().map_err(bad)
    }

    /// The query string that asks for the same list, with this filter and from this place.
    pub(super) fn link(&self, filter: Option<Filter>, after: Option<&str>) -> String {
        let limit = self.limit.map(|limit| limit.to_string());
        let q = Some(self.q.as_str()).filter(|q| !q.is_empty());
        let parts =
            [("q", q), ("filter", filter.map(Filter::name)), ("limit", limit.as_deref()), ("after", after)];
        let pair = |(name, value): (&str, Option<&str>)| Some(format!("{name}={}", escape(value?)));
        format!("?{}", parts.into_iter().filter_map(pair).collect::<Vec<_>>().join("&"))
    }
}

/// Text as part of a URL. Store names may hold `?`, `=` and `+`.
pub(super) fn escape(text: impl Display) -> String {
    let byte = |byte: u8| match byte {
        b'-' | b'.' | b'_' | b'~' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.to_string().bytes().map(byte).collect()
}
