//! Changing `policy.toml` and `config.toml` while keeping what the user wrote there.

use std::fs::File;

use anyhow::{Context, Result, anyhow, bail, ensure};
use attest_protocol::{
    PublicKey,
    trust::{Ledger, Policy, Trust},
};
use libp2p::PeerId;
use toml_edit::{Array, ArrayOfTables, DocumentMut, Item, KeyMut, Table, Value, value, visit_mut::VisitMut};

use super::{
    Home,
    cache_url::{CacheUrl, priority_in},
    comments,
    config::Config,
    destination::Destination,
    keys::Keys,
    peer_list::PeerName,
};
use crate::base::files;

/// One change to a home's settings.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Edit {
    /// Counts a key's votes for an operator. A listed key keeps its operator unless one is given.
    Trust(PublicKey, Option<String>),
    /// Counts only this many of a trusted key's first entries, or again all of them.
    TrustUntil(PublicKey, Option<u64>),
    /// Stores and relays a key's log, without counting it.
    Follow(PublicKey),
    /// Neither counts nor follows a key. With an operator's last key, its name leaves all `members`.
    Distrust(PublicKey),
    /// Sets the main rule's quorum.
    Quorum(u32),
    /// Lets a key submit builds; with `true`, also of flakes on this machine's disk.
    Allow(PublicKey, bool),
    /// Takes no more builds from a key.
    Disallow(PublicKey),
    /// Stays connected to `HOST`, `HOST:PORT` or a multiaddr, or reads the logs that are published at a URL.
    AddPeer(String),
    /// Stops dialling such an address.
    RemovePeer(String),
    /// Counts a binary cache's signatures, and takes bytes from it. What is not given stays as it is.
    TrustCache {
        /// Its http or https URL.
        url: String,
        /// The key that signs its narinfo files.
        key: PublicKey,
        /// Whom it votes for, if not for `caches`.
        operator: Option<String>,
        /// Its place in Nix's order.
        priority: Option<u32>,
    },
    /// Sets whether a path without a quorum is served on a cache's signature.
    ServeUnconfirmed(bool),
    /// Rests the package of this name on one operator, ahead of all other package rules.
    Except {
        /// The pattern of the package's name.
        package: String,
        /// The operator.
        operator: String,
    },
    /// Has the node keep its log published in a folder or a bucket, with `true` its NARs too, or else stop that.
    Publish(Option<(String, bool)>),
}

impl Home {
    /// Applies edits to the files, all or none. A running node must then be told to reload.
    pub fn edit(&self, edits: &[Edit]) -> Result<()> {
        self.change(edits).map(drop)
    }

    /// The same, and tells whether any file is now different.
    pub fn change(&self, edits: &[Edit]) -> Result<bool> {
        self.expect_made()?;
        self.as_owner(|| self.lock_edits().and_then(|_lock| self.write_edits(edits)))
    }

    /// Held while settings are rewritten, so that two commands at once do not lose one's change.
    pub(crate) fn lock_edits(&self) -> Result<File> {
        let lock = File::open(&self.0).and_then(|folder| folder.lock().map(|()| folder));
        lock.with_context(|| format!("cannot lock {}", self.0.display()))
    }

    /// The caller holds the lock on edits.
    pub(super) fn write_edits(&self, edits: &[Edit]) -> Result<bool> {
        let (of_config, of_policy): (Vec<_>, Vec<_>) = edits.iter().partition(|edit| edit.is_of_config());
        let mut changed = Vec::new();
        if !of_policy.is_empty() {
            self.policy()?;
            let text = self.edited(&self.policy_file(), &of_policy)?;
            Policy::parse(&text).map_err(|error| unchanged(&self.policy_file(), &error.problem))?;
            changed.push((self.policy_file(), text));
        }
        if !of_config.is_empty() {
            changed.extend(self.edited_config(&of_config)?);
        }
        let before = |path: &std::path::Path| {
            if *path == self.added_file() { self.added_text() } else { files::read_text(path) }
        };
        changed.retain(|(path, text): &(std::path::PathBuf, _)| {
            !before(path.as_path()).is_ok_and(|before| before == *text)
        });
        let changed = Vec::from_iter(changed.iter().map(|(path, text)| (path.as_path(), text.as_bytes())));
        files::replace_all(&changed, 0o644)?;
        let url = |edit: &Edit| match edit {
            Edit::TrustCache { url, .. } | Edit::AddPeer(url) => CacheUrl::try_from(url.clone()).ok(),
            _ => None,
        };
        let urls = Vec::from_iter(edits.iter().filter_map(url));
        self.save_logins(&urls).map(|()| !changed.is_empty() || urls.iter().any(CacheUrl::has_login))
    }

    /// The new texts of `config.toml` and `added.toml`. A removal applies to each that lists the key or the peer.
    fn edited_config(&self, edits: &[&Edit]) -> Result<[(std::path::PathBuf, String); 2]> {
        self.config()?;
        let (file, is_generated) = (self.config_file(), self.has_generated_config());
        let edited = |edit: &Edit, text: &str| apply(&[edit], text, || Ok(Keys::load(self)?.peer_id()));
        let (mut config, mut added) = (files::read_text(&file)?, self.added_text()?);
        let listed = Config::parse(&config).map_err(|error| files::locate(&file, &error))?;
        let generated =
            || anyhow!("Nix generates {}; make this change in `services.attest.settings`", file.display());
        for edit in edits {
            match edit {
                Edit::Disallow(_) | Edit::RemovePeer(_) => {
                    match (edited(edit, &config), edited(edit, &added)) {
                        (Ok(_), _) if is_generated => return Err(generated()),
                        (Err(error), Err(_)) => return Err(error),
                        (first, second) => {
                            (config, added) = (first.unwrap_or(config), second.unwrap_or(added))
                        }
                    }
                }
                _ if !is_generated => config = edited(edit, &config)?,
                Edit::Publish(_) => return Err(generated()),
                Edit::Allow(key, local_flakes) if listed.allowed(key.id()).is_some() => {
                    ensure!(
                        listed.allowed(key.id()).is_some_and(|it| it.local_flakes == *local_flakes),
                        generated()
                    );
                }
                _ => added = edited(edit, &added)?,
            }
        }
        Config::parse(&config).map_err(|error| unchanged(&file, &error.problem))?;
        Ok([(file, config), (self.added_file(), added)])
    }

    pub(crate) fn edited(&self, path: &std::path::Path, edits: &[&Edit]) -> Result<String> {
        apply(edits, &files::read_text(path)?, || Ok(Keys::load(self)?.peer_id()))
    }
}

/// A settings file's text after the edits. `own` gives this node's identity.
pub(super) fn apply(edits: &[&Edit], text: &str, own: impl Fn() -> Result<PeerId>) -> Result<String> {
    let mut file: DocumentMut = text.parse()?;
    edits.iter().try_for_each(|edit| edit.apply(&mut file, &own))?;
    Ok(file.to_string())
}

pub(crate) fn unchanged(path: &std::path::Path, problem: &str) -> anyhow::Error {
    anyhow!("{} is unchanged, because this would break it: {problem}", path.display())
}

impl Edit {
    fn is_of_config(&self) -> bool {
        matches!(
            self,
            Self::Allow(..) | Self::Disallow(_) | Self::AddPeer(_) | Self::RemovePeer(_) | Self::Publish(_)
        )
    }

    fn apply(&self, file: &mut DocumentMut, own: impl Fn() -> Result<PeerId>) -> Result<()> {
        match self {
            Self::Trust(key, operator) => {
                let signer = row(tables(file, "signer")?, key)?;
                if let Some(operator) = operator {
                    set(signer, "operator", operator.into());
                }
                unfollow(file, key);
            }
            Self::TrustUntil(key, until) => {
                let signer = tables(file, "signer")?.iter_mut().find(|table| is_row_of(table, key));
                let signer =
                    signer.with_context(|| format!("{key} is not trusted; see `attest trust show`"))?;
                match until {
                    Some(until) => set(signer, "until", i64::try_from(*until).unwrap_or(i64::MAX).into()),
                    None => drop(signer.remove("until")),
                }
            }
            Self::Follow(key) => {
                remove_voter(file, "signer", key)?;
                unfollow(file, key);
                comments::push(list(file, "follow")?, key.to_string());
            }
            Self::Distrust(key) => ensure!(
                remove_voter(file, "signer", key)? | remove_voter(file, "cache", key)? | unfollow(file, key),
                "{key} is not in the policy; see `attest trust show`"
            ),
            Self::TrustCache { url, key, operator, priority } => {
                let (address, caches) =
                    (CacheUrl::try_from(url.clone())?.to_string(), tables(file, "cache")?);
                let is_it = |row: &Table| {
                    let listed =
                        row.get("url").and_then(|url| CacheUrl::try_from(url.as_str()?.to_owned()).ok());
                    is_row_of(row, key) && listed.is_some_and(|listed| listed.to_string() == address)
                };
                if !caches.iter().any(is_it) {
                    caches.push(Table::from_iter([("url", address.clone()), ("key", key.to_string())]));
                }
                // A key has one operator, at however many URLs.
                for row in caches.iter_mut().filter(|row| is_row_of(row, key)) {
                    operator.iter().for_each(|operator| set(row, "operator", operator.into()));
                    if let Some(priority) = priority.or(priority_in(url)).filter(|_| is_it(row)) {
                        set(row, "priority", i64::from(priority).into());
                    }
                }
            }
            Self::ServeUnconfirmed(serve) => {
                set(file, "unconfirmed", if *serve { "serve" } else { "refuse" }.into())
            }
            Self::Except { package, operator } => {
                let (rules, members) = (tables(file, "package")?, Array::from_iter([operator]));
                let mut rule = Table::from_iter([("name", Value::from(package)), ("quorum", 1.into())]);
                rule.insert("members", value(members));
                // Tables are written in the order of their positions, and the first rule that fits applies.
                rule.set_position(rules.iter().filter_map(Table::position).min());
                let later = std::mem::replace(rules, ArrayOfTables::from_iter([rule]));
                rules.extend(later);
            }
            Self::Quorum(quorum) => set(file, "quorum", i64::from(*quorum).into()),
            Self::Allow(key, local_flakes) => {
                let allow = row(tables(file, "allow")?, key)?;
                if *local_flakes || allow.contains_key("local_flakes") {
                    set(allow, "local_flakes", (*local_flakes).into());
                }
            }
            Self::Disallow(key) => ensure!(
                remove_row(file, "allow", key)?,
                "{key} is not on the allow list; see `attest allow list`"
            ),
            Self::AddPeer(text) => {
                let address = PeerName::typed(text)?;
                if address.node().and_then(|it| it.peer()) == Some(own()?) {
                    bail!("that is this node's own address; take one from `attest id` on the other node");
                }
                let peers = peers(file)?;
                if !peers.iter().any(|peer| reads_as(peer, &address)) {
                    comments::push(peers, address.to_string());
                }
            }
            Self::Publish(place) => {
                let table = file.entry("publish").or_insert(toml_edit::table()).as_table_like_mut();
                let table = table.context("`publish` is not a table")?;
                match place {
                    Some((to, nars)) => {
                        table.insert("to", value(to.parse::<Destination>()?.to_string()));
                        table.insert("nars", value(*nars));
                    }
                    None => drop(table.remove("to")),
                }
            }
            Self::RemovePeer(text) => {
                let (address, peers) = (PeerName::typed(text)?, peers(file)?);
                let removed = comments::remove(peers, |peer| reads_as(peer, &address));
                ensure!(removed, "{address} is not among the peers; see `attest peer list`");
            }
        }
        Ok(())
    }
}

/// Sets a value and keeps the comment beside it.
fn set(table: &mut Table, name: &str, mut new: Value) {
    match table.get_mut(name).and_then(Item::as_value_mut) {
        Some(old) => {
            *new.decor_mut() = old.decor().clone();
            *old = new;
        }
        None => drop(table.insert(name, value(new))),
    }
}

fn tables<'a>(file: &'a mut DocumentMut, name: &str) -> Result<&'a mut ArrayOfTables> {
    let item = file.entry(name).or_insert(Item::None);
    if !item.is_array_of_tables() {
        // Written inline, or not at all. The file has been checked, so nothing else can be here.
        *item = std::mem::take(item).into_array_of_tables().unwrap_or_default().into();
    }
    item.as_array_of_tables_mut().with_context(|| format!("`{name}` is not a list of tables"))
}

fn list<'a>(table: &'a mut Table, name: &str) -> Result<&'a mut Array> {
    let item = table.entry(name).or_insert(value(Array::new()));
    item.as_array_mut().with_context(|| format!("`{name}` is not a list"))
}

fn peers(file: &mut DocumentMut) -> Result<&mut Array> {
    let network = file.entry("network").or_insert(toml_edit::table()).as_table_like_mut();
    let peers = network.context("`network` is not a table")?.entry("peers").or_insert(value(Array::new()));
    peers.as_array_mut().context("`peers` is not a list")
}

/// The table of a key, which is added if there is none.
fn row<'a>(tables: &'a mut ArrayOfTables, key: &PublicKey) -> Result<&'a mut Table> {
    if !tables.iter().any(|table| is_row_of(table, key)) {
        tables.push(Table::from_iter([("key", key.to_string())]));
    }
    tables.iter_mut().find(|table| is_row_of(table, key)).context("the key was not added")
}

fn remove_row(file: &mut DocumentMut, name: &str, key: &PublicKey) -> Result<bool> {
    let (removed, orphans) = comments::remove_tables(tables(file, name)?, |table| is_row_of(table, key));
    file.set_trailing(orphans + file.trailing().as_str().unwrap_or_default());
    Ok(removed)
}

/// A name in `members` that no key has would break the policy, and so leave the key trusted.
fn remove_voter(file: &mut DocumentMut, table: &str, key: &PublicKey) -> Result<bool> {
    let operators = |file: &DocumentMut| {
        let policy = Trust::new(Policy::parse(&file.to_string()).ok()?, &Ledger::default()).ok()?;
        let signers =
            policy.signers().filter_map(|signer| Some((signer.key.id(), signer.operator.clone()?, "signer")));
        let caches =
            policy.policy().caches().iter().map(|cache| (cache.key.id(), cache.operator.clone(), "cache"));
        Some(Vec::from_iter(signers.chain(caches)))
    };
    let (gone, kept): (Vec<_>, Vec<_>) = operators(file)
        .unwrap_or_default()
        .into_iter()
        .partition(|(id, _, of)| *id == key.id() && *of == table);
    let removed = remove_row(file, table, key)?;
    for (_, name, _) in gone.iter().filter(|(_, name, _)| !kept.iter().any(|(_, other, _)| other == name)) {
        Unseat(name).visit_document_mut(file);
    }
    Ok(removed)
}

/// Takes a name out of every rule and group.
struct Unseat<'a>(&'a str);

impl VisitMut for Unseat<'_> {
    fn visit_table_like_kv_mut(&mut self, key: KeyMut, item: &mut Item) {
        match item.as_array_mut().filter(|_| key.get() == "members") {
            Some(members) => _ = comments::remove(members, |it| it.as_str().map(str::trim) == Some(self.0)),
            None => self.visit_item_mut(item),
        }
    }
}

fn unfollow(file: &mut DocumentMut, key: &PublicKey) -> bool {
    let follow = file.get_mut("follow").and_then(Item::as_array_mut);
    follow.is_some_and(|follow| comments::remove(follow, |listed| is_key(listed, key)))
}

fn is_row_of(table: &Table, key: &PublicKey) -> bool {
    table.get("key").and_then(Item::as_value).is_some_and(|listed| is_key(listed, key))
}

fn is_key(listed: &Value, key: &PublicKey) -> bool {
    listed
        .as_str()
        .and_then(|text| text.parse::<PublicKey>().ok())
        .is_some_and(|found| found.id() == key.id())
}

fn reads_as(listed: &Value, address: &PeerName) -> bool {
    listed.as_str().and_then(|text| PeerName::try_from(text.to_owned()).ok()).as_ref() == Some(address)
}
