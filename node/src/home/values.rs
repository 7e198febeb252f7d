//! The kinds of value in `config.toml`, each with an error that shows how one is written.

use std::{net::SocketAddr, time::Duration};

use attest_protocol::text;
use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, de};

pub(super) const DEFAULT_HTTP: &str = "127.0.0.1:7340";
/// Below this, Nix cannot even start.
const LEAST_MEMORY: ByteSize = ByteSize::mib(256);

/// How much of the followed logs a node keeps.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Keep {
    #[default]
    All,
    Age(Duration),
    Size(ByteSize),
}

impl<'de> Deserialize<'de> for Keep {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from).unwrap_or_default();
        let text = text.trim();
        let written = || de::value::StrDeserializer::<D::Error>::new(text);
        let keep = match (duration(written()), size(written())) {
            _ if text == "all" => Some(Self::All),
            // A bare number names no unit, and "6M" may be months or megabytes.
            _ if text.ends_with(|last: char| last.is_ascii_digit()) => None,
            (Ok(age), Err(_)) => Some(Self::Age(age)),
            (Err(_), Ok(size)) if size.0 > 0 => Some(Self::Size(size)),
            _ => None,
        };
        keep.ok_or_else(|| de::Error::custom("not an age like \"90d\", a size like \"2 GiB\", or \"all\""))
    }
}

/// Reads `HOST:PORT`, where the host is an IP address or `localhost`.
pub(super) fn parse_host_and_port(text: &str) -> Result<SocketAddr, String> {
    let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
    address.map_err(|_| format!("`{}` is not an address and port, like {DEFAULT_HTTP}", text::one_line(text)))
}

pub(super) fn host_and_port<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    parse_host_and_port(&String::deserialize(from)?).map_err(de::Error::custom)
}

pub(super) fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    let parsed = String::deserialize(from).ok().and_then(|text| humantime::parse_duration(text.trim()).ok());
    let whole = parsed.filter(|duration| (1..1 << 31).contains(&duration.as_secs()));
    whole.ok_or_else(|| de::Error::custom("not a time of a second or more, like \"90s\" or \"2h\""))
}

pub(super) fn size<'de, D: Deserializer<'de>>(from: D) -> Result<ByteSize, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Written {
        Bytes(u64),
        Text(String),
    }
    let size = Written::deserialize(from).ok().and_then(|written| match written {
        Written::Bytes(bytes) => Some(ByteSize(bytes)),
        Written::Text(text) => text.trim().parse().ok(),
    });
    size.ok_or_else(|| de::Error::custom("not a size, like \"500 MiB\" or \"1.5 GiB\""))
}

pub(super) fn some_size<'de, D: Deserializer<'de>>(from: D) -> Result<Option<ByteSize>, D::Error> {
    size(from).map(Some)
}

pub(super) fn memory<'de, D: Deserializer<'de>>(from: D) -> Result<ByteSize, D::Error> {
    let size = size(from).ok().filter(|size| *size >= LEAST_MEMORY);
    size.ok_or_else(|| de::Error::custom(format!("not a size of {LEAST_MEMORY} or more, like \"8 GiB\"")))
}

pub(super) fn patterns<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    let patterns = Vec::<String>::deserialize(from)?;
    match patterns.iter().any(|pattern| pattern.trim().is_empty()) {
        true => {
            Err(de::Error::custom("an empty pattern fits no package; take it out, or write \"*\" for all"))
        }
        false => Ok(patterns),
    }
}
