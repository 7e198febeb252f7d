//! A flake as Nix has fetched it.

use anyhow::{Context, Result};
use attest_protocol::{
    flake::{Pin, Reference},
    text,
};
use serde_json::Value;

pub(crate) struct Locked {
    /// A reference that gives the same flake again.
    pub url: String,
    /// All that it can see of itself, or why an evaluation of it cannot be attested.
    pub pin: Result<Pin, &'static str>,
    /// What `nix flake metadata --json` said.
    pub metadata: Value,
}

impl Locked {
    /// `as_written` says that Nix took its lock file as it is.
    pub(crate) fn read(json: &str, as_written: bool) -> Result<Self> {
        const UNEXPECTED: &str = "cannot read what `nix flake metadata` gave";
        let metadata: Value = serde_json::from_str(json).context(UNEXPECTED)?;
        let url =
            metadata["url"].as_str().or(metadata["resolvedUrl"].as_str()).context(UNEXPECTED)?.to_owned();
        let locked = &metadata["locked"];
        let pin = match Reference::new(&url).stated()? {
            None => Err("is of a kind that builders do not evaluate"),
            Some(pin) if pin.has_history() && !locked["rev"].is_string() => Err("is a dirty tree"),
            _ if !as_written || !inputs(&metadata).all(|(_, input)| is_fixed(input)) => {
                Err("has inputs that its lock file does not fix")
            }
            Some(pin) => Ok(Pin {
                rev: locked["rev"].as_str().map(str::to_owned),
                nar_hash: Some(locked["narHash"].as_str().context(UNEXPECTED)?.parse()?),
                rev_count: locked["revCount"].as_u64(),
                last_modified: locked["lastModified"].as_u64(),
                ..pin
            }),
        };
        Ok(Self { url, pin, metadata })
    }

    /// What to ask others about. Only some Nix versions give a tarball a date, so that is left open.
    pub(crate) fn question_pin(&self) -> Result<Pin, &'static str> {
        let pin = self.pin.clone()?;
        Ok(Pin { last_modified: pin.last_modified.filter(|_| pin.origin != "tarball"), ..pin })
    }

    /// The name of a locked input that lies on the disk of whoever evaluates.
    pub(crate) fn local_input(&self) -> Option<String> {
        let is_remote = |input: &Value| match input["url"].as_str() {
            Some(url) => Reference::new(url).is_remote(),
            None => is_inside(input) || !matches!(input["type"].as_str(), Some("path" | "indirect")),
        };
        inputs(&self.metadata).find(|(_, input)| !is_remote(input)).map(|(name, _)| text::one_line(name))
    }
}

fn inputs(metadata: &Value) -> impl Iterator<Item = (&String, &Value)> {
    let nodes = metadata["locks"]["nodes"].as_object().into_iter().flatten();
    nodes.filter_map(|(name, node)| Some((name, node.get("locked")?)))
}

/// Whether an input is a folder of the flake that names it.
fn is_inside(input: &Value) -> bool {
    input["path"].as_str().is_some_and(|path| !path.starts_with('/'))
}

fn is_fixed(input: &Value) -> bool {
    let has_history = matches!(input["type"].as_str(), Some("git" | "hg"));
    is_inside(input) || input[if has_history { "rev" } else { "narHash" }].is_string()
}
