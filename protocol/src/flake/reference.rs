//! Reading a flake reference without Nix, which would fetch the flake.

use std::fmt;

use super::Pin;
use crate::{DecodeError, text};

/// Settings that change what a flake holds or sees, in the order in which an origin lists them.
const OPTIONS: [&str; 4] = ["exportIgnore", "lfs", "shallow", "submodules"];
const FORGES: [&str; 3] = ["github", "gitlab", "sourcehut"];
const TRANSPORTS: [&str; 4] = ["git", "http", "https", "ssh"];

/// The part of `FLAKE#ATTR` before the `#`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reference {
    base: String,
    /// Names with their values, still escaped.
    query: Vec<(String, String)>,
}

impl Reference {
    /// Splits a reference. Whether it makes sense is for Nix to say.
    pub fn new(text: &str) -> Self {
        let (base, query) = text.split_once('?').unwrap_or((text, ""));
        let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        Self { base: base.into(), query: pairs.map(|(name, value)| (name.into(), value.into())).collect() }
    }

    /// What it fixes, or `None` if it must be locked first.
    pub fn pin(&self) -> Result<Option<Pin>, DecodeError> {
        let Some(pin) = self.stated()?.filter(|pin| pin.anchors().next().is_some()) else { return Ok(None) };
        pin.check().map(|()| Some(pin))
    }

    /// What it says of the flake, pinned or not, if its kind is one that evaluations know.
    pub fn stated(&self) -> Result<Option<Pin>, DecodeError> {
        let (scheme, rest) = self.base.split_once(':').unwrap_or(("", &self.base));
        let mut rev = self.value("rev");
        let mut origin = match scheme.split('+').next().unwrap_or_default() {
            "path" if rest.starts_with('/') => "path".to_owned(),
            kind @ ("git" | "hg") => kind.to_owned(),
            "tarball" | "http" | "https" | "file" => "tarball".to_owned(),
            forge if FORGES.contains(&forge) => {
                let mut parts = rest.splitn(3, '/');
                let (Some(owner), Some(name)) = (parts.next(), parts.next()) else { return Ok(None) };
                let is_hash = |part: &&str| part.len() == 40 && part.bytes().all(|b| b.is_ascii_hexdigit());
                rev = rev.or(parts.next().filter(is_hash).map(str::to_owned));
                let host = self.value("host").unwrap_or_default();
                format!("{forge}:{host}/{owner}/{name}").to_lowercase()
            }
            _ => return Ok(None),
        };
        // Nix would name the flake's store path after it, and the flake can see that path.
        if self.value("name").is_some() {
            return Ok(None);
        }
        for option in OPTIONS.into_iter().filter(|option| self.value(option).as_deref() == Some("1")) {
            origin = format!("{origin}+{option}");
        }
        Ok(Some(Pin {
            origin,
            dir: self.value("dir").unwrap_or_default().trim_matches('/').to_owned(),
            rev: rev.map(|rev| rev.to_lowercase()),
            nar_hash: self.parsed("narHash")?,
            rev_count: self.parsed("revCount")?,
            last_modified: self.parsed("lastModified")?,
        }))
    }

    /// Whether it plainly names something on the network, and so nothing on the reader's disk.
    pub fn is_remote(&self) -> bool {
        self.base.split_once(':').is_some_and(|(scheme, rest)| {
            let transport = scheme.rsplit('+').next().unwrap_or_default();
            FORGES.contains(&scheme) || (TRANSPORTS.contains(&transport) && rest.starts_with("//"))
        })
    }

    /// The same, with nothing that Nix could take on trust. Given a hash as well as a revision, it
    /// uses any tree with that hash that it has, and believes the revision, count and date.
    #[must_use]
    pub fn unassuming(mut self) -> Self {
        if self.stated().is_ok_and(|pin| pin.is_some_and(|pin| pin.has_history() && pin.rev.is_some())) {
            let assumed = ["narHash", "revCount", "lastModified", "__final"];
            self.query.retain(|(name, _)| !assumed.contains(&unescape(name).as_str()));
        }
        self
    }

    /// The same, with a setting replaced or left out.
    #[must_use]
    pub fn with(mut self, name: &str, value: Option<&str>) -> Self {
        if self.value(name).as_deref() != value {
            let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._".contains(&byte) {
                true => char::from(byte).to_string(),
                false => format!("%{byte:02X}"),
            };
            self.query.retain(|(known, _)| known != name);
            self.query.extend(value.map(|value| (name.to_owned(), value.bytes().map(escape).collect())));
        }
        self
    }

    /// Whether a setting is given twice, so that Nix might read another value than we do.
    pub(crate) fn is_ambiguous(&self) -> bool {
        let names: std::collections::BTreeSet<_> = self.query.iter().map(|(name, _)| name).collect();
        names.len() < self.query.len() || names.iter().any(|name| name.contains('%'))
    }

    fn value(&self, name: &str) -> Option<String> {
        self.query.iter().find(|(known, _)| known == name).map(|(_, value)| unescape(value))
    }

    fn parsed<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>, DecodeError> {
        let refuse = |value: &str| DecodeError(format!("`{}` is not a valid {name}", text::one_line(value)));
        self.value(name).map(|value| value.parse().map_err(|_| refuse(&value))).transpose()
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.base)?;
        let mut pairs = self.query.iter().enumerate();
        pairs.try_for_each(|(at, (name, value))| {
            write!(f, "{}{name}={value}", if at == 0 { '?' } else { '&' })
        })
    }
}

/// Undoes percent-encoding. A `%` that starts no escape stays.
pub(super) fn unescape(text: &str) -> String {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    while let Some((&first, after)) = rest.split_first() {
        let escaped = after.get(..2).filter(|_| first == b'%').and_then(|digits| hex::decode(digits).ok());
        rest = if escaped.is_some() { &after[2..] } else { after };
        bytes.extend(escaped.unwrap_or_else(|| vec![first]));
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
