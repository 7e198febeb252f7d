//! The layout of Nix's evaluation cache: an SQLite file to a flake, with a row to an attribute.
//!
//! It is no public interface of Nix, so only releases that the tests run are written for.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use attest_protocol::{
    flake::Attribute,
    limits::FLAKE_TEXT_BYTES,
    nix::StorePath,
    record::{Outcome, Package},
};
use rusqlite::{Connection, Statement};
use serde_json::Value;
use sha2::{Digest, Sha256};

const SCHEMA: &str = "pragma journal_mode = off; create table Attributes (parent integer not null, \
    name text, type integer not null, value text, context text, primary key (parent, name));";

/// A layout, by the number in its folder's name.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Layout {
    V2 = 2,
    V5 = 5,
    V6 = 6,
}

/// Nix's numbers for what a row is.
#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    /// It exists. Nix evaluates whatever is asked of it and has no row.
    #[default]
    Placeholder = 0,
    /// A set whose every attribute has a row.
    Set = 1,
    Text = 2,
    Missing = 3,
    Bool = 6,
    Texts = 7,
    Integer = 8,
}

#[derive(Default)]
struct Row {
    kind: Kind,
    value: Option<String>,
    context: Option<String>,
    children: BTreeMap<String, Row>,
}

impl Layout {
    pub(super) fn of(version: &str) -> Result<Self> {
        match version.split('.').collect::<Vec<_>>()[..] {
            ["2", "8", _] => Ok(Self::V2),
            ["2", "26", _] => Ok(Self::V5),
            ["2", "34", _] => Ok(Self::V6),
            _ => bail!(
                "the evaluation cache of Nix {version} has not been tested, only that of 2.8, 2.26 and 2.34, so nothing \
                 was written; `attest fetch FLAKE#ATTR` installs without evaluating"
            ),
        }
    }

    /// The file that Nix uses for the flake with this `nix flake metadata`.
    pub(super) fn file(self, metadata: &Value) -> Result<PathBuf> {
        let fingerprint = match self {
            Self::V2 => old_fingerprint(metadata),
            Self::V5 | Self::V6 => metadata["fingerprint"].as_str().map(str::to_owned),
        };
        let fingerprint =
            fingerprint.context("Nix caches no evaluation of this kind of flake; use a git repository")?;
        let set = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let shared =
            || Some(set("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")))?.join("nix"));
        let folder = set("NIX_CACHE_HOME").filter(|_| self != Self::V2).or_else(shared);
        let folder = folder.context("cannot find Nix's cache; set XDG_CACHE_HOME")?;
        Ok(folder.join(format!("eval-cache-v{}/{fingerprint}.sqlite", self as u8)))
    }

    /// Replaces the file whole, which also drops a damaged one and what is no longer accepted.
    pub(super) fn write(self, file: &Path, accepted: &[(Attribute, Outcome)]) -> Result<()> {
        let mut root = Row::default();
        for (attribute, outcome) in accepted {
            self.add(&mut root, attribute, outcome);
        }
        let write = || {
            let folder = file.parent().unwrap_or(file);
            fs::create_dir_all(folder)?;
            let new = tempfile::NamedTempFile::new_in(folder)?;
            let mut database = Connection::open(new.path())?;
            database.execute_batch(SCHEMA)?;
            let transaction = database.transaction()?;
            root.insert(&mut transaction.prepare("insert into Attributes values (?, ?, ?, ?, ?)")?, 0, "")?;
            transaction.commit()?;
            // SQLite would play the old file's journal back into the new one.
            drop(fs::remove_file(file.with_extension("sqlite-journal")));
            anyhow::Ok(new.persist(file).map(drop)?)
        };
        write().with_context(|| format!("cannot write {}", file.display()))
    }

    /// Sets come before their members.
    fn add(self, root: &mut Row, attribute: &Attribute, outcome: &Outcome) {
        let mut row = root;
        for (depth, name) in attribute.0.iter().enumerate() {
            // In a full set, any row at all says that the name exists.
            let unlisted = row.kind == Kind::Set && !row.children.contains_key(name);
            let unproven = *outcome == Outcome::Missing
                && depth + 1 < attribute.0.len()
                && !row.children.contains_key(name);
            if unlisted || unproven || !matches!(row.kind, Kind::Set | Kind::Placeholder) {
                return;
            }
            if *outcome == Outcome::Missing && row.kind == Kind::Set && depth + 1 == attribute.0.len() {
                return;
            }
            row = row.children.entry(name.clone()).or_default();
        }
        match outcome {
            Outcome::Package(package) => *row = self.package(package),
            Outcome::Missing => row.kind = Kind::Missing,
            // Without names it may be no set at all.
            Outcome::Other(names) if !names.is_empty() => {
                (row.kind, row.children) =
                    (Kind::Set, names.iter().map(|name| (name.clone(), Row::default())).collect());
            }
            Outcome::Other(_) | Outcome::Broken => {}
        }
    }

    fn package(self, package: &Package) -> Row {
        let leaf = |kind, value: Option<String>| Row {
            kind: if value.is_some() { kind } else { Kind::Missing },
            value,
            ..Row::default()
        };
        let text = |text: &str| leaf(Kind::Text, Some(text.to_owned()));
        let spell = |drv: &StorePath| if self == Self::V2 { drv.to_string() } else { drv.base_name() };
        let drv =
            Row { context: Some(format!("={}", spell(&package.drv))), ..text(&package.drv.to_string()) };
        let mut rows = vec![
            ("type", text("derivation")),
            ("drvPath", drv),
            ("outputName", leaf(Kind::Text, package.output.clone())),
        ];
        let mut meta = Vec::new();
        // A text near the limit may have been cut, by up to one character.
        let is_whole = |text: &String| text.len() + 4 <= FLAKE_TEXT_BYTES;
        rows.extend(is_whole(&package.name).then(|| ("name", text(&package.name))));
        if package.description.iter().all(is_whole) {
            meta.push(("description", leaf(Kind::Text, package.description.clone())));
        }
        if let Some((name, Some(path))) =
            package.output.as_ref().and_then(|name| package.outputs.get_key_value(name))
        {
            rows.push((
                "outPath",
                Row { context: Some(format!("!{name}!{}", spell(&package.drv))), ..text(&path.to_string()) },
            ));
        }
        if self != Self::V2 {
            rows.push((
                "outputSpecified",
                leaf(Kind::Bool, package.specified.map(|is| u8::from(is).to_string())),
            ));
            meta.push((
                "outputsToInstall",
                leaf(Kind::Texts, package.install.as_ref().map(|names| names.join("\t"))),
            ));
            meta.push(("priority", leaf(Kind::Integer, package.priority.map(|number| number.to_string()))));
        }
        let holding = |rows: Vec<(&str, Row)>| Row {
            children: rows.into_iter().map(|(name, row)| (name.to_owned(), row)).collect(),
            ..Row::default()
        };
        rows.push(("meta", holding(meta)));
        holding(rows)
    }
}

impl Row {
    fn insert(&self, statement: &mut Statement, parent: i64, name: &str) -> rusqlite::Result<()> {
        let id = statement.insert((parent, name, self.kind as u8, &self.value, &self.context))?;
        self.children.iter().try_for_each(|(name, row)| row.insert(statement, id, name))
    }
}

/// Nix 2.8 does not print its fingerprint, which is a hash of these.
fn old_fingerprint(metadata: &Value) -> Option<String> {
    let source = metadata["path"].as_str()?.parse::<StorePath>().ok()?.base_name();
    let locked = &metadata["locked"];
    let [count, date] = ["revCount", "lastModified"].map(|name| locked[name].as_u64().unwrap_or(0));
    let (dir, lock_file) =
        (locked["dir"].as_str().unwrap_or_default(), serde_json::to_string_pretty(&metadata["locks"]).ok()?);
    Some(hex::encode(Sha256::digest(format!("{source};{dir};{count};{date};{lock_file}"))))
}
