//! What a builder means to attest when it has time, from its hook and from releases. All of it blocks.

mod hook;
mod idle;
mod ranking;
pub(crate) mod release;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use anyhow::{Result, ensure};
use attest_protocol::{
    nix::{Digest, StorePath},
    trust::Evidence,
};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::Builder;
use crate::{
    base::clock,
    db::Record,
    home::{Home, Settings, config},
    logs::{Logs, OwnLog},
    nix::Nix,
};

/// By the derivation's hash part.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Deferred {
    pub drv: StorePath,
    pub outputs: Vec<StorePath>,
    /// The garbage collector root of its release, or a mark that it is of a watched flake. The hook's derivations have none.
    pub release: Option<String>,
    /// When it was added, and its place among those added with it.
    pub order: (u64, usize),
    pub attempts: u32,
    /// Further builds of it that ran out of space.
    #[serde(default)]
    pub full_disks: u32,
    /// When it last failed, and why.
    pub setback: Option<(u64, String)>,
}

impl Record for Deferred {
    const TABLE: u8 = b'B';
    const SYNCED: bool = false;
}

/// What the backlog is made from.
pub(crate) struct Parts {
    pub home: Home,
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub nix: Nix,
    pub settings: Arc<Settings>,
}

/// It is kept in the database, so a node that builds no more still shows it.
pub(crate) struct Backlog {
    pub(super) parts: Parts,
    /// Keeps changes apart, so that a job that is cancelled is not written back.
    writing: Mutex<()>,
    /// Wakes the task that hands out its work.
    added: Notify,
    pause: Mutex<Option<Pause>>,
    /// The derivations whose outputs the report of a watched flake has yet to look at.
    pub(super) unexamined: Mutex<HashSet<Digest>>,
}

/// Why no build of the backlog starts now.
#[derive(Clone)]
pub(crate) struct Pause {
    pub reason: String,
    pub needs_operator: bool,
}

/// The backlog's derivations, which nobody else changes while this lives.
pub(super) struct Items<'a> {
    parts: &'a Parts,
    _writing: MutexGuard<'a, ()>,
}

impl Backlog {
    pub(crate) fn new(parts: Parts) -> Self {
        Self {
            parts,
            writing: Mutex::default(),
            added: Notify::new(),
            pause: Mutex::default(),
            unexamined: Mutex::default(),
        }
    }

    /// Why its derivations wait, if it has any.
    pub(crate) fn pause(&self) -> Option<Pause> {
        self.pause.lock().clone().filter(|_| self.parts.logs.db().list::<Deferred>(&[]).next().is_some())
    }

    /// Starts the tasks that fill it from the hook, and that hand it to an idle builder.
    pub(crate) fn feed(self: &Arc<Self>, builder: Arc<Builder>) {
        tokio::spawn(hook::collect(self.clone()));
        tokio::spawn(idle::work(self.clone(), builder));
    }

    pub(super) fn lock(&self) -> Items<'_> {
        Items { parts: &self.parts, _writing: self.writing.lock() }
    }

    pub(crate) fn preview(&self, after: Option<&StorePath>, limit: usize) -> Result<Preview> {
        let (config, mut preview) = (self.parts.settings.config(), Preview::default());
        for item in self.parts.logs.db().list::<Deferred>(&[]) {
            let item = item?;
            let gave_up = item.is_given_up(&config.rebuild);
            preview.waiting += usize::from(!gave_up);
            if Some(&item.drv) > after {
                preview.first.insert(item.drv, (gave_up, item.setback.map(|(_, reason)| reason)));
                if preview.first.len() > limit {
                    preview.first.pop_last();
                }
            }
        }
        Ok(preview)
    }
}

impl Deferred {
    pub(super) fn new(
        parts: &Parts,
        drv: StorePath,
        release: Option<String>,
        order: (u64, usize),
    ) -> Result<Self> {
        let outputs = parts.nix.derivation(&drv)?.outputs().filter_map(|(_, path)| path).collect();
        Ok(Self { drv, outputs, release, order, attempts: 0, full_disks: 0, setback: None })
    }

    pub(super) fn is_given_up(&self, rebuild: &config::Rebuild) -> bool {
        self.attempts >= rebuild.attempts.get()
    }

    fn is_due(&self, rebuild: &config::Rebuild) -> bool {
        let rested = |(at, _): &(u64, String)| clock::now().abs_diff(*at) >= rebuild.retry_after.as_secs();
        !self.is_given_up(rebuild) && self.setback.as_ref().is_none_or(rested)
    }

    /// Whether a vote of this node's stands.
    pub(super) fn is_attested(&self, parts: &Parts) -> Result<bool> {
        let (db, key) = (parts.logs.db(), parts.own.key().id());
        let Some(out) = self.outputs.first() else { return Ok(false) };
        for vote in db.votes(out.digest())?.iter().filter(|vote| vote.signer() == key) {
            if db.retraction(key, vote.position())?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// A part of the backlog, for the web page.
#[derive(Default)]
pub(crate) struct Preview {
    /// How many derivations wait in it.
    pub waiting: usize,
    /// The first whose paths sort after a given one: whether the builder gave up, and why it last failed.
    pub first: BTreeMap<StorePath, (bool, Option<String>)>,
}

impl Items<'_> {
    pub(super) fn all(&self) -> Result<Vec<Deferred>> {
        Ok(self.parts.logs.db().list(&[]).collect::<Result<_, _>>()?)
    }

    pub(super) fn get(&self, drv: &StorePath) -> Result<Option<Deferred>> {
        Ok(self.parts.logs.db().get(&drv.digest().0)?)
    }

    /// Adds all or none. One that is there already starts afresh.
    pub(super) fn add(&self, items: &[Deferred]) -> Result<()> {
        let limit = self.parts.settings.config().builder.queue.get() as usize;
        let held = self.parts.logs.db().list::<Deferred>(&[]).count();
        let new = items.iter().filter(|item| !matches!(self.get(&item.drv), Ok(Some(_)))).count();
        ensure!(
            held + new <= limit,
            "this would put the backlog over its limit of {limit} derivations (`builder.queue`); see `attest jobs`"
        );
        items.iter().try_for_each(|item| self.put(item))
    }

    pub(super) fn put(&self, item: &Deferred) -> Result<()> {
        self.parts.logs.db().put(&item.drv.digest().0, item)
    }

    pub(super) fn remove(&self, drv: &StorePath) -> Result<()> {
        self.parts.logs.db().remove::<Deferred>(&drv.digest().0)
    }
}
