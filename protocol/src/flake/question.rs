//! From the attribute that a user typed to the one that Nix would take.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Pin, outcome::Outcome, pin::digest, reference::unescape};
use crate::{DecodeError, codec::bounded, limits, nix::Digest, status::Status, text};

/// A path from the top of a flake's outputs. It holds the system, as in `packages.x86_64-linux.hello`.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Attribute(
    #[serde(deserialize_with = "bounded::<_, _, { limits::ATTRIBUTE_DEPTH }>")] pub Vec<String>,
);

impl Attribute {
    /// The attribute of this one that has `name`.
    #[must_use]
    pub fn child(&self, name: &str) -> Self {
        Self(self.0.iter().cloned().chain([name.to_owned()]).collect())
    }

    /// Its key in an index.
    pub fn digest(&self) -> Digest {
        digest(&self.0)
    }

    pub(crate) fn check(&self) -> Result<(), DecodeError> {
        let long = self.0.iter().any(|name| name.len() > limits::FLAKE_TEXT_BYTES);
        if long || self.0.len() > limits::ATTRIBUTE_DEPTH {
            return Err(DecodeError::new("the attribute path is too long"));
        }
        Ok(())
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let spell = |name: &String| match name.contains(['.', '*', '^']) || name.is_empty() {
            true => format!("\"{name}\""),
            false => name.clone(),
        };
        f.write_str(&text::one_line(&self.0.iter().map(spell).collect::<Vec<_>>().join(".")))
    }
}

/// The part of `FLAKE#ATTR` after the `#`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selector {
    /// The names that were given.
    pub path: Attribute,
    /// Whether they start from the top, as after a leading dot.
    pub absolute: bool,
    /// Whether it stands for every package directly in that set, as with a last `*`.
    pub all: bool,
}

impl Selector {
    /// Reads an attribute path as Nix does. A choice of outputs after `^` is dropped.
    pub fn parse(typed: &str) -> Result<Self, DecodeError> {
        let refuse = |problem| DecodeError(format!("the attribute `{}` {problem}", text::one_line(typed)));
        let plain = unescape(typed.rsplit_once('^').map_or(typed, |(before, _)| before));
        let rest = plain.strip_prefix('.').unwrap_or(&plain);
        let all = rest == "*" || rest.ends_with(".*");
        let rest = if all { rest.strip_suffix(".*").unwrap_or_default() } else { rest };
        let mut quoted = false;
        let names = rest.split(|next| {
            quoted ^= next == '"';
            next == '.' && !quoted
        });
        let names: Vec<&str> = names.filter(|_| !rest.is_empty()).collect();
        if quoted {
            return Err(refuse("lacks a closing quote"));
        }
        if names.contains(&"") {
            return Err(refuse("has an empty name; remove the extra dot"));
        }
        let path = Attribute(names.iter().map(|name| name.replace('"', "")).collect());
        let selector = Self { path, absolute: plain.starts_with('.'), all };
        selector.candidates("").iter().try_for_each(Attribute::check).map(|()| selector)
    }

    /// Where Nix looks, in order.
    pub fn candidates(&self, system: &str) -> Vec<Attribute> {
        let under = |prefix: &[&str]| {
            Attribute(prefix.iter().map(ToString::to_string).chain(self.path.0.iter().cloned()).collect())
        };
        let sets = || vec![under(&["packages", system]), under(&["legacyPackages", system])];
        match (self.absolute, self.path.0.is_empty()) {
            (true, _) => vec![self.path.clone()],
            (false, true) if self.all => sets(),
            (false, true) => {
                vec![under(&["packages", system, "default"]), under(&["defaultPackage", system])]
            }
            (false, false) => [sets(), vec![self.path.clone()]].concat(),
        }
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let end = match (self.all, self.path.0.is_empty()) {
            (true, true) => "*",
            (true, false) => ".*",
            (false, true) if !self.absolute => "default",
            (false, _) => "",
        };
        write!(f, "{}{}{end}", if self.absolute { "." } else { "" }, self.path)
    }
}

/// "What is this attribute of this flake, on this system?"
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Question {
    /// The flake.
    pub flake: Pin,
    /// The attribute, as typed.
    pub selector: Selector,
    /// Whose packages are looked in first.
    pub system: String,
}

/// What is known of one attribute.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    /// The attribute.
    pub attribute: Attribute,
    /// The verdict on its evaluations.
    pub status: Status,
    /// What it is, if that is accepted.
    pub outcome: Option<Outcome>,
}

impl Selector {
    /// The answers for the first candidate that is not known to be missing: its own, or with `*`
    /// those of its members. `look` says what is known of one attribute.
    pub fn resolve<E>(
        &self,
        system: &str,
        mut look: impl FnMut(Attribute) -> Result<Answer, E>,
    ) -> Result<Vec<Answer>, E> {
        let mut first_miss = None;
        for candidate in self.candidates(system) {
            let mut answer = look(candidate)?;
            if matches!(answer.status, Status::Pending | Status::Unknown)
                && is_unlisted(&answer.attribute, &mut look)?
            {
                (answer.status, answer.outcome) = (Status::Accepted, Some(Outcome::Missing));
            }
            match &answer.outcome {
                Some(Outcome::Missing) => drop(first_miss.get_or_insert(answer)),
                Some(Outcome::Other(names)) if self.all => {
                    return names.iter().map(|name| look(answer.attribute.child(name))).collect();
                }
                _ => return Ok(vec![answer]),
            }
        }
        Ok(first_miss.into_iter().collect())
    }
}

/// Whether the nearest accepted set above an attribute lacks the name that would lead to it.
fn is_unlisted<E>(
    attribute: &Attribute,
    look: &mut impl FnMut(Attribute) -> Result<Answer, E>,
) -> Result<bool, E> {
    for (depth, name) in attribute.0.iter().enumerate().rev() {
        let above = look(Attribute(attribute.0[..depth].to_vec()))?;
        match above.outcome {
            Some(Outcome::Missing) => return Ok(true),
            Some(Outcome::Other(names)) => return Ok(names.binary_search(name).is_err()),
            None if above.status != Status::Disputed => {}
            _ => break,
        }
    }
    Ok(false)
}

impl Question {
    pub(crate) fn check(&self) -> Result<(), DecodeError> {
        self.flake.check()?;
        self.selector.candidates(&self.system).iter().try_for_each(Attribute::check)
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}#{}", self.flake, self.selector)
    }
}
