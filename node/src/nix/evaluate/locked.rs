//! A flake as Nix has fetched it.

use anyhow::{Context, Result};
use attest_protocol::{
    flake::{Pin, Reference},
    text,
};
use serde_json::Value;

/// What a flake can turn on for itself, with `inputs.self`.
const OWN_OPTIONS: [&str; 2] = ["lfs", "submodules"];

pub(crate) struct Locked {
    /// A reference that gives the same flake again.
    pub url: String,
    /// All that it can see of itself, or why an evaluation of it cannot be attested.
    pub pin: Result<Pin, &'static str>,
    /// What `nix flake metadata --json` said.
    pub metadata: Value,
}

const UNEXPECTED: &str = "cannot read what `nix flake metadata` gave";

pub(in crate::nix) fn parse(json: &str) -> Result<Value> {
    let metadata = serde_json::from_str(json).ok();
    metadata
        .filter(|it: &Value| it.is_object() && (it["locked"].is_object() || it["locked"].is_null()))
        .context(UNEXPECTED)
}

/// The flake's reference, if Nix has locked it and given no hash. A dirty tree needs none.
pub(super) fn url_without_hash(metadata: &Value) -> Option<&str> {
    let locked = metadata.get("locked").filter(|locked| locked.get("narHash").is_none())?;
    metadata["url"].as_str().filter(|_| locked["rev"].is_string() || !has_history(locked))
}

impl Locked {
    /// `as_written` says that Nix took its lock file as it is.
    pub(crate) fn new(metadata: Value, as_written: bool) -> Result<Self> {
        let printed = metadata["url"].as_str().or(metadata["resolvedUrl"].as_str()).context(UNEXPECTED)?;
        let (reference, locked) = (whole_reference(printed, &metadata), &metadata["locked"]);
        let pin = match (reference.stated()?, locked["narHash"].as_str()) {
            (None, _) => Err("is of a kind that builders do not evaluate"),
            (Some(pin), _) if pin.has_history() && !locked["rev"].is_string() => Err("is a dirty tree"),
            _ if !as_written || !inputs(&metadata).all(|(_, input)| is_fixed(input)) => {
                Err("has inputs that its lock file does not fix")
            }
            (_, None) => Err("gets no hash from this Nix"),
            (Some(pin), Some(hash)) => Ok(Pin {
                rev: locked["rev"].as_str().map(str::to_owned),
                nar_hash: Some(hash.parse()?),
                rev_count: locked["revCount"].as_u64(),
                last_modified: locked["lastModified"].as_u64(),
                ..pin
            }),
        };
        Ok(Self { url: reference.to_string(), pin, metadata })
    }

    /// What to ask others about. Only some Nix versions give a tarball a date, and whether a shallow
    /// clone has a count of revisions depends on how it is named, so those are left open.
    pub(crate) fn question_pin(&self) -> Result<Pin, &'static str> {
        let pin = self.pin.clone()?;
        Ok(Pin {
            last_modified: pin.last_modified.filter(|_| pin.origin != "tarball"),
            rev_count: pin.rev_count.filter(|_| !pin.origin.contains("+shallow")),
            ..pin
        })
    }

    /// The same flake as Nix prints its reference, if the flake has turned on options for itself.
    pub(crate) fn other_pin(&self) -> Option<Pin> {
        let (pin, locked) = (self.pin.clone().ok()?, &self.metadata["locked"]);
        let own = OWN_OPTIONS.into_iter().filter(|option| locked[option] == true);
        let origin = own
            .fold(Reference::new(&self.url), |it, option| it.with(option, Some("1")))
            .stated()
            .ok()??
            .origin;
        (origin != pin.origin).then_some(Pin { origin, ..pin })
    }

    /// Nix's flags for evaluating it.
    pub(super) fn purity(&self) -> &'static [&'static str] {
        if self.pin.is_ok() { &["--option", "pure-eval", "true"] } else { &["--impure"] }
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

/// A reference that gives the flake all that it sees here. The one that Nix prints lacks a tarball's
/// revision, and on 2.8 the submodules. It also has the options that the flake turned on for itself, while
/// users ask without them.
fn whole_reference(printed: &str, metadata: &Value) -> Reference {
    let (mut reference, locked) = (Reference::new(printed), &metadata["locked"]);
    for option in
        OWN_OPTIONS.into_iter().filter(|option| locked[option] == true && metadata["resolved"].is_object())
    {
        reference = reference.with(option, (metadata["resolved"][option] == true).then_some("1"));
    }
    let restored: &[&str] = match locked["type"].as_str() {
        Some("tarball") if locked["rev"].is_string() => &["narHash", "rev", "revCount", "lastModified"],
        Some("tarball" | "path") => &["narHash"],
        _ => &[],
    };
    for name in restored {
        if let Some(value) =
            locked[name].as_str().map(str::to_owned).or(locked[name].as_u64().map(|it| it.to_string()))
        {
            reference = reference.with(name, Some(&value));
        }
    }
    reference
}

fn has_history(input: &Value) -> bool {
    matches!(input["type"].as_str(), Some("git" | "hg"))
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
    is_inside(input) || input[if has_history(input) { "rev" } else { "narHash" }].is_string()
}
