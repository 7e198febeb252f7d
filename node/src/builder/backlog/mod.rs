//! What a builder means to attest when it has time, from its hook and from releases. All of it blocks.

pub(crate) mod hook;
pub(crate) mod idle;
pub(crate) mod release;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use attest_protocol::{
    nix::StorePath,
    trust::{Evidence, Status},
};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

pub(crate) use self::{hook::HookConfig, idle::RebuildConfig};
use crate::{db::Record, serve::Desk};

/// Keeps changes apart, so that a job that is cancelled is not written back.
static WRITING: Mutex<()> = Mutex::new(());

/// By the derivation's hash part.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Chore {
    pub drv: StorePath,
    pub outputs: Vec<StorePath>,
    /// The garbage collector root of its release. The hook's derivations have none.
    pub release: Option<String>,
    /// When it was added, and its place among those added with it.
    pub order: (u64, usize),
    pub attempts: u32,
    /// When it last failed, and why.
    pub setback: Option<(u64, String)>,
}

impl Record for Chore {
    const TABLE: u8 = b'B';
    const SYNCED: bool = false;
}

pub(super) struct Backlog<'a> {
    desk: &'a Desk,
    _writing: MutexGuard<'static, ()>,
}

impl Chore {
    pub(super) fn new(
        desk: &Desk,
        drv: StorePath,
        release: Option<String>,
        order: (u64, usize),
    ) -> Result<Self> {
        let outputs = desk.reporter.nix.derivation(&drv)?.outputs().filter_map(|(_, path)| path).collect();
        Ok(Self { drv, outputs, release, order, attempts: 0, setback: None })
    }

    /// Whether a vote of this node's stands.
    pub(super) fn is_attested(&self, desk: &Desk) -> Result<bool> {
        let (storage, key) = (desk.reporter.book.storage(), desk.own.key().id());
        let Some(out) = self.outputs.first() else { return Ok(false) };
        for vote in storage.votes(out.digest())?.iter().filter(|vote| vote.signer() == key) {
            if storage.retraction(key, vote.position())?.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// How many more operators its quorum needs under this node's policy. None once it is accepted.
    fn missing(&self, desk: &Desk) -> Option<u64> {
        desk.reporter.book.read(|trust, storage| {
            let verdict = trust.verdict(self.outputs.first()?, storage).ok()?;
            (verdict.status() != Status::Accepted).then(|| verdict.missing())
        })
    }
}

/// A part of the backlog, for the web page.
#[derive(Default)]
pub(crate) struct Glance {
    /// How many derivations wait in it.
    pub waiting: usize,
    /// The first whose paths sort after a given one: whether the builder gave up, and why it last failed.
    pub first: BTreeMap<StorePath, (bool, Option<String>)>,
}

impl Glance {
    pub(crate) fn take(desk: &Desk, after: Option<&StorePath>, limit: usize) -> Result<Self> {
        let (config, mut glance) = (desk.settings.config(), Self::default());
        for chore in desk.reporter.book.storage().list::<Chore>(&[]) {
            let chore = chore?;
            let gave_up = config.rebuild.has_given_up(&chore);
            glance.waiting += usize::from(!gave_up);
            if Some(&chore.drv) > after {
                glance.first.insert(chore.drv, (gave_up, chore.setback.map(|(_, reason)| reason)));
                if glance.first.len() > limit {
                    glance.first.pop_last();
                }
            }
        }
        Ok(glance)
    }
}

impl<'a> Backlog<'a> {
    pub(super) fn open(desk: &'a Desk) -> Self {
        Self { desk, _writing: WRITING.lock() }
    }

    pub(super) fn all(&self) -> Result<Vec<Chore>> {
        Ok(self.desk.reporter.book.storage().list(&[]).collect::<Result<_, _>>()?)
    }

    /// Everything in the order of its turn, with the votes that it lacks. The hook's come first,
    /// before the garbage collector takes them; then those closest to a quorum; the accepted last.
    pub(super) fn ranked(self) -> Result<Vec<(Chore, Option<u64>)>> {
        let (desk, all) = (self.desk, self.all()?);
        drop(self);
        let mut ranked: Vec<_> = all.into_iter().map(|chore| (chore.missing(desk), chore)).collect();
        ranked.sort_by_key(|(missing, chore)| {
            (chore.release.is_some(), missing.unwrap_or(u64::MAX), chore.order)
        });
        Ok(ranked.into_iter().map(|(missing, chore)| (chore, missing)).collect())
    }

    pub(super) fn get(&self, drv: &StorePath) -> Result<Option<Chore>> {
        Ok(self.desk.reporter.book.storage().get(&drv.digest().0)?)
    }

    /// Adds all or none. One that is there already starts afresh.
    pub(super) fn add(&self, chores: &[Chore]) -> Result<()> {
        let limit = self.desk.settings.config().builder.queue.get() as usize;
        let held = self.desk.reporter.book.storage().list::<Chore>(&[]).count();
        let new = chores.iter().filter(|chore| !matches!(self.get(&chore.drv), Ok(Some(_)))).count();
        ensure!(
            held + new <= limit,
            "this would put the backlog over its limit of {limit} derivations (`builder.queue`); see `attest jobs`"
        );
        chores.iter().try_for_each(|chore| self.put(chore))
    }

    pub(super) fn put(&self, chore: &Chore) -> Result<()> {
        self.desk.reporter.book.storage().put(&chore.drv.digest().0, chore)
    }

    pub(super) fn remove(&self, drv: &StorePath) -> Result<()> {
        self.desk.reporter.book.storage().remove::<Chore>(&drv.digest().0)
    }
}
