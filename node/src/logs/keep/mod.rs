//! Holding followed logs to `logs.keep`, in rounds: choose what is old, prune it, and free the disk.

mod horizons;
mod kept;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use attest_protocol::{KeyId, log::Log, nix::Digest};
use bytesize::ByteSize;
use prometheus::IntCounter;
use tokio_util::sync::CancellationToken;

use super::Logs;
use crate::{
    base::{blocking, clock},
    db::Terms,
    home::{Keep, Settings},
};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// How long a signer must be out of the policy before its log goes. An editor may save a file in two steps.
const DROP_AFTER: Duration = Duration::from_secs(5);
/// How often a node with an age prunes at least, and tries again after a round that freed too little.
const DAY: Duration = Duration::from_secs(24 * 3600);
const AFTER_ERROR: Duration = Duration::from_secs(600);
/// A round begins at this share of a size, in percent, and aims for the second. Each costs a compaction.
const MARKS: (u64, u64) = (90, 75);
/// What stays cannot be told beforehand, so a round goes over the logs up to this many times.
const PASSES: usize = 16;

/// The hash parts of the paths that are installed or pinned. It blocks.
pub(crate) type Roots = Box<dyn Fn() -> Result<Vec<Digest>> + Send + Sync>;

pub(crate) struct Keeper {
    logs: Arc<Logs>,
    settings: Arc<Settings>,
    roots: Roots,
    stop: CancellationToken,
    rounds: IntCounter,
    /// Since when each stored log has not been followed.
    unfollowed: HashMap<KeyId, Instant>,
    /// The setting of the last round, its end, and the bytes that it left.
    last: (Keep, Instant, u64),
    /// When ages were last looked at.
    looked: Option<Instant>,
}

impl Keeper {
    pub(crate) fn start(logs: Arc<Logs>, settings: Arc<Settings>, roots: Roots) -> Result<()> {
        let rounds = IntCounter::new(
            "pruning_rounds_total",
            "Rounds of pruning or of dropping logs that have ended.",
        )?;
        let (rounds, last) = (logs.metrics.add(rounds)?, (Keep::All, Instant::now(), 0));
        let (stop, unfollowed) = Default::default();
        tokio::spawn(Self::run(Self { logs, settings, roots, stop, rounds, unfollowed, last, looked: None }));
        Ok(())
    }

    async fn run(mut keeper: Self) {
        let _stop = keeper.stop.clone().drop_guard();
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let keep = keeper.settings.config().logs.keep;
            if keep != keeper.last.0 {
                (keeper.last, keeper.looked) = ((keep, Instant::now(), 0), None);
                *keeper.logs.keeping_problem.lock() = None;
            }
            if keep == Keep::All {
                continue;
            }
            let ended;
            (ended, keeper) = blocking(move || (keeper.look(keep), keeper)).await;
            keeper.logs.set_full(false);
            if let Some(error) = ended.err().filter(|_| keeper.go_on().is_ok()) {
                let problem = format!("the logs cannot be pruned: {error:#}");
                tracing::warn!("{problem}");
                *keeper.logs.keeping_problem.lock() = Some(problem);
                let changed = async {
                    while keeper.go_on().is_ok() {
                        tokio::time::sleep(LOOK_EVERY).await;
                    }
                };
                drop(tokio::time::timeout(AFTER_ERROR, changed).await);
                *keeper.logs.keeping_problem.lock() = None;
            }
        }
    }

    fn look(&mut self, keep: Keep) -> Result<()> {
        let (dropped, used) = (self.dropped(), self.logs.followed_bytes());
        let (_, ended, left) = self.last;
        let is_due = match keep {
            Keep::Size(ByteSize(budget)) => {
                used > budget / 100 * MARKS.0 && (used > left + budget / 20 || ended.elapsed() > DAY)
            }
            Keep::Age(age) if self.looked.is_none_or(|last| last.elapsed() > (age / 16).min(DAY / 24)) => {
                self.looked = Some(Instant::now());
                let (old, held) = horizons::count_old(&self.logs, young(age))?;
                old > held / 16 || ended.elapsed() > DAY
            }
            _ => false,
        };
        if !is_due && dropped.is_empty() {
            return Ok(());
        }
        dropped.into_iter().try_for_each(|signer| self.drop_log(signer))?;
        if is_due {
            self.prune(keep)?;
        }
        let left = self.logs.followed_bytes();
        self.last = (keep, Instant::now(), left);
        self.logs.set_full(false);
        *self.logs.keeping_problem.lock() = match keep {
            Keep::Size(budget) if is_due && left > budget.0 => Some(format!(
                "the followed logs take {} after pruning, and `logs.keep` is {budget}; raise it, or follow fewer signers",
                ByteSize(left)
            )),
            _ => None,
        };
        let db = self.logs.db();
        self.logs.change_pruned(|| db.note_pruning())?;
        db.compact()?;
        self.rounds.inc();
        Ok(())
    }

    /// The stored logs that are no longer followed.
    fn dropped(&mut self) -> Vec<KeyId> {
        let (db, before) = (self.logs.db(), std::mem::take(&mut self.unfollowed));
        for signer in
            db.signers().into_iter().filter(|it| db.log(*it).size() > 0 && self.logs.is_dropped(*it))
        {
            self.unfollowed.insert(signer, before.get(&signer).copied().unwrap_or_else(Instant::now));
        }
        self.unfollowed
            .iter()
            .filter(|(_, since)| since.elapsed() >= DROP_AFTER)
            .map(|(key, _)| *key)
            .collect()
    }

    /// Afterwards the log is as one of which only a checkpoint, and what takes trust away, has been seen.
    fn drop_log(&self, signer: KeyId) -> Result<()> {
        let (logs, db) = (&self.logs, self.logs.db());
        let cut = || {
            let log = db.log(signer);
            let Some(head) = log.head().filter(|_| logs.is_dropped(signer)) else { return Ok(false) };
            // First, since a mark of more than the database holds is a sign of damage.
            logs.marks.change(signer, |mark| mark.extent.set_held(db.size_after_cut(signer)));
            logs.give_up_lost(signer)?;
            let cut = db.cut(signer);
            logs.observe(signer, Some(head.checkpoint()))?;
            logs.save_mark(signer).and(cut).map(|()| true)
        };
        while self.go_on().and_then(|()| logs.change_pruned(cut))? {}
        Ok(())
    }

    fn prune(&self, keep: Keep) -> Result<()> {
        let (logs, db) = (&self.logs, self.logs.db());
        for _ in 0..PASSES {
            let used = logs.followed_bytes();
            let (horizons, young, leaves) = match keep {
                Keep::Size(ByteSize(budget)) if used > budget / 100 * (MARKS.1 + 5) => {
                    let aim = budget / 100 * MARKS.1;
                    logs.set_full(used > budget);
                    (horizons::to_free(logs, used - aim), u64::MAX, aim.saturating_sub(db.marker_bytes()) / 8)
                }
                Keep::Age(age) => (horizons::by_age(logs, young(age))?, young(age), u64::MAX),
                _ => break,
            };
            // Each time anew, since votes that have come meanwhile may name more inputs.
            let kept =
                kept::with_inputs(logs, [(self.roots)()?, logs.asked_lately()].concat(), &|| self.go_on())?;
            let is_kept = |out| kept.contains(&out) || logs.was_asked_lately(out);
            let terms = Terms { horizons: &horizons, young, is_kept: &is_kept };
            let with_leaves = leaves / horizons::LEAF_BYTES / horizons.len().max(1) as u64;
            let is_last = horizons.iter().all(|(signer, horizon)| *horizon == db.log(*signer).size());
            for (signer, horizon) in &horizons {
                let mut next = Some(0);
                while let Some(from) = next {
                    self.go_on()?;
                    next = logs.change_pruned(|| {
                        db.prune(*signer, from, horizon.saturating_sub(with_leaves), &terms)
                    })?;
                }
            }
            if is_last || matches!(keep, Keep::Age(_)) {
                break;
            }
        }
        Ok(())
    }

    fn go_on(&self) -> Result<()> {
        ensure!(
            !self.stop.is_cancelled() && self.settings.config().logs.keep == self.last.0,
            "it was stopped"
        );
        Ok(())
    }
}

impl Logs {
    /// About how much disk the logs of other signers take, with what stays of their pruned entries.
    pub(crate) fn followed_bytes(&self) -> u64 {
        self.foreign().map(|signer| self.db.log(signer).bytes()).sum::<u64>() + self.db.marker_bytes()
    }

    fn foreign(&self) -> impl Iterator<Item = KeyId> {
        self.db.signers().into_iter().filter(|signer| !self.is_own(*signer))
    }

    fn is_dropped(&self, signer: KeyId) -> bool {
        !self.follows(signer) && self.knows_whom_to_trust.load(Ordering::SeqCst)
    }

    /// Holds up the logs that are far behind, or lets them go on.
    fn set_full(&self, is_full: bool) {
        if self.is_full.swap(is_full, Ordering::SeqCst) && !is_full {
            self.followed.send_replace(());
        }
    }

    fn change_pruned<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        let (_pruning, writing) = (self.pruning.lock(), self.writing.lock());
        let changed = change();
        self.note_change();
        // A page that waits goes first.
        parking_lot::MutexGuard::unlock_fair(writing);
        changed
    }
}

/// The earliest time that is not yet so old.
fn young(age: Duration) -> u64 {
    clock::now().saturating_sub(age.as_secs())
}
