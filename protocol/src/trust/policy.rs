//! `policy.toml`: whom the user trusts, and how many must agree.

use std::{
    collections::{BTreeMap, BTreeSet},
    num::NonZeroU32,
    time::Duration,
};

use serde::Deserialize;
use serde_spanned::Spanned;
use wildmatch::WildMatch;

use super::{
    CacheVoter,
    rule::{Member, Rule},
};
use crate::{
    KeyId, PublicKey, limits,
    text::{self, FileError},
};

/// Groups inside groups. It bounds the recursion over a rule.
const GROUP_DEPTH: usize = 16;
/// Puts a cache whose priority is not known after the public one, which has 40.
const DEFAULT_PRIORITY: u32 = 50;
const DEFAULT_QUORUM: NonZeroU32 = NonZeroU32::MIN.saturating_add(1);

/// A checked policy.
#[derive(Debug, Clone)]
pub struct Policy {
    pub(super) signers: Vec<Listed>,
    pub(super) follow: Vec<PublicKey>,
    main: Rule,
    packages: Vec<(WildMatch, Rule)>,
    deep: bool,
    caches: Vec<CacheVoter>,
    unconfirmed: Unconfirmed,
    max_age: Option<Duration>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Unconfirmed {
    #[default]
    Refuse,
    Serve,
}

#[derive(Debug, Clone)]
pub(super) struct Listed {
    pub key: PublicKey,
    pub operator: String,
    pub until: Option<u64>,
}

impl Policy {
    /// Reads and checks a policy. The empty text trusts nobody and needs two votes.
    pub fn parse(text: &str) -> Result<Self, FileError> {
        let file: File = text::parse_toml(text)?;
        let signers = file.signers(text)?;
        let caches = file.caches(text, &signers)?;
        let names = Names::new(text, &file, &signers, &caches)?;
        let members = file.members.clone().unwrap_or_else(|| names.ungrouped());
        let main = names.rule(None, file.quorum.unwrap_or(DEFAULT_QUORUM), &members, file.max_dissent)?;
        let mut packages = Vec::new();
        for package in &file.package {
            let (pattern, members) =
                (package.name.get_ref().trim(), package.members.as_ref().unwrap_or(&members));
            if pattern.is_empty() {
                let problem = "an empty `name` fits no package; give a name such as \"openssl\", or a pattern with * and ?";
                return Err(FileError::at(text, package.name.span(), problem));
            }
            let rule = names.rule(Some(pattern), package.quorum, members, package.max_dissent)?;
            packages.push((WildMatch::new(pattern), rule));
        }
        // A group that nothing uses is still checked, which also finds groups that contain each other.
        for group in &file.group {
            names.rule(None, group.quorum, std::slice::from_ref(&group.name), None)?;
        }
        let (follow, deep, unconfirmed) = (file.follow.clone(), file.deep, file.unconfirmed);
        let max_age = file.max_age.as_ref().map(|age| checked_age(text, age)).transpose()?;
        Ok(Self { signers, follow, main, packages, deep, caches, unconfirmed, max_age })
    }

    /// The rule for a store path's name: the first package rule that matches it, with or without
    /// its version, or else the main rule.
    pub fn rule_for(&self, name: &str) -> &Rule {
        // As in Nix, the version starts after the first dash that no letter follows.
        let version = name
            .match_indices('-')
            .find(|(at, _)| !name[at + 1..].starts_with(|c: char| c.is_ascii_alphabetic()));
        let bare = version.map_or(name, |(at, _)| &name[..at]);
        let matching =
            self.packages.iter().find(|(pattern, _)| pattern.matches(name) || pattern.matches(bare));
        matching.map_or(&self.main, |(_, rule)| rule)
    }

    /// The rule for a flake's attribute: that of its last name. The first two levels hold sets of
    /// all kinds of packages, so the main rule is theirs.
    pub fn rule_for_attribute(&self, attribute: &crate::flake::Attribute) -> &Rule {
        attribute.0.iter().skip(2).next_back().map_or(&self.main, |name| self.rule_for(name))
    }

    /// The main rule, then the package rules.
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        [&self.main].into_iter().chain(self.packages.iter().map(|(_, rule)| rule))
    }

    /// Whether only deeply accepted outputs are served.
    pub fn deep(&self) -> bool {
        self.deep
    }

    /// Whether a path without a quorum is served on a cache's signature, unless it is contradicted.
    pub fn serves_unconfirmed(&self) -> bool {
        self.unconfirmed == Unconfirmed::Serve
    }

    /// How old a log's signed time may be before a node sets the log aside.
    pub fn max_age(&self) -> Option<Duration> {
        self.max_age
    }

    /// The keys of binary caches, in Nix's order of priority.
    pub fn caches(&self) -> &[CacheVoter] {
        &self.caches
    }

    /// Takes the vote from a cache's key, because it signs for a party that has a vote already.
    pub fn bar_cache(&mut self, key: KeyId) {
        self.caches.iter_mut().filter(|cache| cache.key.id() == key).for_each(|cache| cache.barred = true);
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<u32>,
    quorum: Option<NonZeroU32>,
    members: Option<Vec<Spanned<String>>>,
    max_dissent: Option<u32>,
    max_age: Option<Spanned<String>>,
    #[serde(default)]
    deep: bool,
    #[serde(default)]
    unconfirmed: Unconfirmed,
    #[serde(default)]
    follow: Vec<PublicKey>,
    #[serde(default)]
    signer: Vec<FileSigner>,
    #[serde(default)]
    cache: Vec<FileCache>,
    #[serde(default)]
    group: Vec<FileGroup>,
    #[serde(default)]
    package: Vec<FilePackage>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileSigner {
    key: Spanned<PublicKey>,
    operator: Option<Spanned<String>>,
    until: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileCache {
    url: Spanned<String>,
    key: Spanned<PublicKey>,
    operator: Option<Spanned<String>>,
    priority: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileGroup {
    name: Spanned<String>,
    quorum: NonZeroU32,
    members: Vec<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FilePackage {
    name: Spanned<String>,
    quorum: NonZeroU32,
    members: Option<Vec<Spanned<String>>>,
    max_dissent: Option<u32>,
}

impl File {
    fn signers(&self, text: &str) -> Result<Vec<Listed>, FileError> {
        // One place is the node's own log.
        if self.signer.len() + self.follow.len() >= limits::SIGNERS {
            return Err(FileError::at(
                text,
                0..0,
                format!("a node follows fewer than {} keys", limits::SIGNERS),
            ));
        }
        let mut seen = BTreeSet::new();
        let mut listed = Vec::new();
        for signer in &self.signer {
            let key = signer.key.get_ref().clone();
            if !seen.insert(key.id()) {
                return Err(FileError::at(
                    text,
                    signer.key.span(),
                    "this key is listed twice; a key has one vote",
                ));
            }
            let operator = match &signer.operator {
                Some(operator) => checked_name(text, operator)?,
                None => key.name(),
            };
            listed.push(Listed { operator: operator.to_owned(), key, until: signer.until });
        }
        Ok(listed)
    }

    fn caches(&self, text: &str, signers: &[Listed]) -> Result<Vec<CacheVoter>, FileError> {
        let mut caches: Vec<CacheVoter> = Vec::new();
        for cache in &self.cache {
            let refuse = |problem: String| Err(FileError::at(text, cache.key.span(), problem));
            if caches.len() == limits::CACHES {
                return refuse(format!("a policy has at most {} caches", limits::CACHES));
            }
            let key = cache.key.get_ref().clone();
            let as_signer = signers.iter().find(|it| it.key.id() == key.id()).map(|it| &it.operator);
            let known = as_signer.or(caches.iter().find(|it| it.key.id() == key.id()).map(|it| &it.operator));
            let named = cache.operator.as_ref().map(|name| checked_name(text, name)).transpose()?;
            if let Some(known) = known.filter(|known| named.is_some_and(|named| named != *known)) {
                return refuse(format!("this key already votes for `{known}`, and a key has one vote"));
            }
            let operator = named.or(known.map(String::as_str)).unwrap_or(CacheVoter::SHARED_OPERATOR);
            let (url, priority) = checked_url(text, &cache.url)?;
            caches.push(CacheVoter {
                url,
                operator: operator.to_owned(),
                priority: cache.priority.or(priority).unwrap_or(DEFAULT_PRIORITY),
                barred: key.name().ends_with(CacheVoter::NODE_SUFFIX),
                key,
            });
        }
        caches.sort_by_key(|cache| cache.priority);
        Ok(caches)
    }
}

/// A cache's URL, and the priority that its query gives it, as in Nix's `substituters`.
fn checked_url(text: &str, url: &Spanned<String>) -> Result<(String, Option<u32>), FileError> {
    let (base, query) = url.get_ref().trim().split_once('?').unwrap_or((url.get_ref().trim(), ""));
    let rest = base.strip_prefix("https://").or(base.strip_prefix("http://")).unwrap_or_default();
    if rest.is_empty() || rest.starts_with(['/', ':']) || !rest.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(FileError::at(text, url.span(), "a cache's URL looks like https://cache.example.org"));
    }
    let priority = query.split('&').find_map(|pair| pair.strip_prefix("priority=")?.parse().ok());
    Ok((base.trim_end_matches('/').to_owned(), priority))
}

fn checked_age(text: &str, age: &Spanned<String>) -> Result<Duration, FileError> {
    let parsed = humantime::parse_duration(age.get_ref().trim()).ok();
    let problem = "`max_age` is a time of a second or more, like \"12h\" or \"3d\"";
    parsed
        .filter(|age| (1..1 << 31).contains(&age.as_secs()))
        .ok_or_else(|| FileError::at(text, age.span(), problem))
}

fn checked_name<'a>(text: &str, name: &'a Spanned<String>) -> Result<&'a str, FileError> {
    let trimmed = name.get_ref().trim();
    if trimmed.is_empty() || trimmed.len() > limits::NAME_BYTES || text::one_line(trimmed) != trimmed {
        let problem =
            format!("a name is 1 to {} bytes of plain text, with single spaces", limits::NAME_BYTES);
        return Err(FileError::at(text, name.span(), problem));
    }
    Ok(trimmed)
}

/// What the names in `members` lists stand for.
struct Names<'a> {
    text: &'a str,
    operators: BTreeSet<&'a str>,
    groups: BTreeMap<&'a str, &'a FileGroup>,
}

impl<'a> Names<'a> {
    fn new(
        text: &'a str,
        file: &'a File,
        signers: &'a [Listed],
        caches: &'a [CacheVoter],
    ) -> Result<Self, FileError> {
        let mut operators: BTreeSet<&str> = signers.iter().map(|signer| signer.operator.as_str()).collect();
        operators.extend(caches.iter().map(|cache| cache.operator.as_str()));
        let mut groups = BTreeMap::new();
        for group in &file.group {
            let name = checked_name(text, &group.name)?;
            if operators.contains(name) || groups.insert(name, group).is_some() {
                let problem = format!("`{name}` already names an operator or a group");
                return Err(FileError::at(text, group.name.span(), problem));
            }
        }
        Ok(Self { text, operators, groups })
    }

    /// The main rule's members when the file lists none: all that is in no group.
    fn ungrouped(&self) -> Vec<Spanned<String>> {
        let grouped: BTreeSet<&str> =
            self.groups.values().flat_map(|group| &group.members).map(|name| name.get_ref().trim()).collect();
        let all = self.operators.iter().chain(self.groups.keys());
        all.filter(|name| !grouped.contains(*name))
            .map(|name| Spanned::new(0..0, (*name).to_owned()))
            .collect()
    }

    fn rule(
        &self,
        name: Option<&str>,
        quorum: NonZeroU32,
        members: &[Spanned<String>],
        max_dissent: Option<u32>,
    ) -> Result<Rule, FileError> {
        let members = self.members(members, &mut BTreeSet::new(), 0)?;
        Ok(Rule { name: name.map(str::to_owned), quorum, members, max_dissent })
    }

    fn members(
        &self,
        names: &[Spanned<String>],
        seen: &mut BTreeSet<String>,
        depth: usize,
    ) -> Result<Vec<Member>, FileError> {
        let mut members = Vec::new();
        for spanned in names {
            let name = spanned.get_ref().trim();
            let refuse = |problem: String| Err(FileError::at(self.text, spanned.span(), problem));
            if !seen.insert(name.to_owned()) {
                return refuse(format!("`{name}` would count twice in one rule; list it once"));
            }
            members.push(match self.groups.get(name) {
                Some(_) if depth == GROUP_DEPTH => {
                    return refuse(format!("groups nest at most {GROUP_DEPTH} deep"));
                }
                Some(group) => Member::Group(Rule {
                    name: Some(name.to_owned()),
                    quorum: group.quorum,
                    members: self.members(&group.members, seen, depth + 1)?,
                    max_dissent: None,
                }),
                None if self.operators.contains(name) => Member::Operator(name.to_owned()),
                None => {
                    let known = self.operators.iter().chain(self.groups.keys()).copied();
                    let hint = text::nearest(name, known)
                        .map_or("add a signer for it".into(), |meant| format!("did you mean `{meant}`?"));
                    return refuse(format!("`{name}` is neither an operator nor a group; {hint}"));
                }
            });
        }
        Ok(members)
    }
}
