//! Keeping the survey up with the logs and the policy.
//!
//! The walker reads each log from a saved position, and judges again every output that a new entry
//! bears on. When the trust changes or entries are pruned, it judges all rows again, in order of their keys. Either way
//! a changed row takes back what it added to lists and counters, so these are never summed anew.
//! A step is one atomic batch, with the positions in it, so a crash loses only work.

use std::{
    collections::{BTreeMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    KeyId, encode,
    log::Hash,
    nix::StorePath,
    record::Entry,
    trust::{Evaluations, Trust},
};
use serde::{Deserialize, Serialize};

use super::row::{self, CONTESTED, Counter, NAMES, ROWS, Row, STATE, place};
use crate::{
    base::clock,
    db::{derived::Changes, signatures::Unsurveyed},
    logs::Logs,
};

/// The layout and meaning of the rows. A change makes them anew at the next start.
const VERSION: u8 = 4;
/// How long a step goes on taking up more work.
const STEP: Duration = Duration::from_millis(50);
/// Outputs whose signatures have changed that one step judges.
const CHUNK: u64 = 64;
/// How many of the latest outputs and failures are remembered.
const LATEST: usize = 10;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(in crate::serve::web) struct State {
    version: u8,
    /// A hash of the trust by which rows are judged.
    trust: Option<Hash>,
    /// The last row that has been judged by it, until all have.
    judged: Option<Judged>,
    /// The database's count of prunings when judging them all last began.
    prunings: u64,
    logs: Vec<Cursor>,
    /// The outputs whose rows a new entry changed last, the newest first.
    pub latest: Vec<StorePath>,
    /// The places of the last failures read, the newest first.
    pub failures: Vec<(KeyId, u64)>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
struct Judged {
    last: Option<StorePath>,
    /// Whether rows may have gone, whose space is then given back.
    frees: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(in crate::serve::web) struct Cursor {
    signer: KeyId,
    /// The first entry that has not been read.
    pub next: u64,
    /// The latest time that an entry claims, but no later than it was read.
    pub time: u64,
}

impl State {
    /// The saved state, unless it is of another layout or of logs that have since lost entries.
    pub(super) fn load(logs: &Logs) -> Result<Self> {
        let db = logs.db();
        match db.derived().get::<Self>(STATE) {
            Ok(Some(state)) if state.version == VERSION && !state.is_ahead(logs) => return Ok(state),
            Ok(None) => {}
            _ => db.derived().clear()?,
        }
        Ok(Self { version: VERSION, ..Self::default() })
    }

    /// Whether it has read entries that a log no longer has.
    fn is_ahead(&self, logs: &Logs) -> bool {
        self.logs.iter().any(|log| log.next > logs.db().log(log.signer).size())
    }

    pub(in crate::serve::web) fn cursor(&self, signer: KeyId) -> Cursor {
        let found = self.logs.binary_search_by_key(&signer, |log| log.signer);
        found.map_or(Cursor { signer, next: 0, time: 0 }, |index| self.logs[index])
    }

    /// Whether some rows are still judged by an earlier trust.
    pub(super) fn is_stale(&self, trust: &Trust) -> bool {
        self.judged.is_some() || self.trust != Some(fingerprint(trust))
    }
}

pub(super) struct Step<'a> {
    logs: &'a Logs,
    /// A copy, so that a policy edit never waits for the walker.
    trust: Trust,
    state: State,
    started: Instant,
    judged: HashSet<StorePath>,
    counts: BTreeMap<Counter, i64>,
    changes: Changes,
    compacts: bool,
}

impl<'a> Step<'a> {
    /// Does a little work. Returns the new state, or `None` if there was nothing to do.
    pub(super) fn take(logs: &'a Logs, state: State) -> Result<Option<State>> {
        // Logs are set aside at each catch-up, and judging every row again for that would never end.
        let mut trust = logs.read(|trust, _| trust.clone());
        trust.set_aside(&BTreeMap::new());
        let mut step = Self {
            logs,
            trust,
            state,
            started: Instant::now(),
            judged: HashSet::new(),
            counts: BTreeMap::new(),
            changes: Changes::default(),
            compacts: false,
        };
        let is_pruned = step.state.prunings != logs.db().prunings();
        // A dropped log is read from its start if it is ever followed again.
        step.state.logs.retain(|log| log.next <= logs.db().log(log.signer).size());
        // Sizes are noted before any output is judged, so its verdict covers every entry read.
        let ends = logs.followed().into_iter().map(|signer| (signer, logs.db().log(signer).size()));
        let mut behind: Vec<_> =
            ends.filter(|(signer, end)| step.state.cursor(*signer).next < *end).collect();
        let signed = step.take_signed()?;
        if behind.is_empty() && signed.is_empty() && !is_pruned && !step.state.is_stale(&step.trust) {
            return Ok(None);
        }
        signed.iter().try_for_each(|out| step.judge(out).map(drop))?;
        // The shortest backlog goes first, so that one long log does not hide the others' news.
        behind.sort_by_key(|(signer, end)| end - step.state.cursor(*signer).next);
        step.judge_again()?;
        step.started = Instant::now();
        behind.into_iter().try_for_each(|(signer, end)| step.read_log(signer, end))?;
        step.save().map(Some)
    }

    /// Some of the outputs whose signatures by caches have changed. They leave the list before they are
    /// judged, so that a signature which comes meanwhile puts its output back.
    fn take_signed(&self) -> Result<Vec<StorePath>> {
        let db = self.logs.db();
        let take = |row: Result<Unsurveyed, _>| {
            let Unsurveyed(out) = row?;
            db.remove::<Unsurveyed>(&out.digest().0).map(|()| out)
        };
        db.list(&[]).take(CHUNK as usize).map(take).collect()
    }

    fn judge_again(&mut self) -> Result<()> {
        let (db, trust, frees) = (self.logs.db(), Some(fingerprint(&self.trust)), self.frees());
        if std::mem::replace(&mut self.state.trust, trust) != trust {
            self.state.judged = Some(Judged { last: None, frees });
        }
        // It waits for a pass that has begun, or frequent pruning would keep it from the last rows.
        if self.state.judged.is_none() && self.state.prunings != db.prunings() {
            self.state.prunings = db.prunings();
            self.state.judged = Some(Judged { last: None, frees: true });
        }
        let Some(Judged { last, frees }) = self.state.judged.take() else { return Ok(()) };
        let after = last.map(|out| place(ROWS, &out)).unwrap_or_default();
        for out in row::paths(db, (ROWS, ROWS.len()), &after) {
            let out = out?;
            self.judge(&out)?;
            if self.started.elapsed() > STEP {
                self.state.judged = Some(Judged { last: Some(out), frees });
                return Ok(());
            }
        }
        self.compacts = frees;
        Ok(())
    }

    fn frees(&self) -> bool {
        self.state.judged.as_ref().is_some_and(|judged| judged.frees)
    }

    fn read_log(&mut self, signer: KeyId, end: u64) -> Result<()> {
        let (log, mut cursor) = (self.logs.db().log(signer), self.state.cursor(signer));
        while cursor.next < end && self.started.elapsed() < STEP {
            if let Some(Ok(entry)) = log.entry(cursor.next)?.map(|bytes| Entry::parse(&bytes)) {
                let time = self.read_entry(signer, cursor.next, entry)?;
                cursor.time = cursor.time.max(time.min(clock::now()));
            }
            cursor.next += 1;
        }
        match self.state.logs.binary_search_by_key(&signer, |log| log.signer) {
            Ok(index) => self.state.logs[index] = cursor,
            Err(index) => self.state.logs.insert(index, cursor),
        }
        Ok(())
    }

    /// Returns the time that the entry claims, or 0.
    fn read_entry(&mut self, signer: KeyId, position: u64, entry: Entry) -> Result<u64> {
        let attestation = match entry {
            Entry::Attestation(attestation) => attestation,
            Entry::Retraction(retraction) if retraction.position < position => {
                let bytes = self.logs.db().log(signer).entry(retraction.position)?.unwrap_or_default();
                let Ok(Entry::Attestation(attestation)) = Entry::parse(&bytes) else { return Ok(0) };
                attestation
            }
            Entry::Failure(failure) => {
                remember(&mut self.state.failures, (signer, position));
                self.changes.put(place(row::FAILED, &failure.build.drv), &failure.build.drv);
                return Ok(failure.build.time);
            }
            Entry::Evaluation(evaluation) => {
                let described = evaluation.outcome.package().filter(|package| package.description.is_some());
                for out in described.iter().flat_map(|package| package.outputs.values().flatten()) {
                    let key = [&row::descriptions(out.digest())[..], &signer.0].concat();
                    self.changes.put(key, &(signer, position));
                }
                let ballots = self.logs.db().ballots(&evaluation.flake, &evaluation.attribute)?;
                if ballots.iter().any(|other| other.evaluation.outcome != evaluation.outcome) {
                    let subject = (evaluation.flake, evaluation.attribute);
                    self.changes
                        .put([CONTESTED, blake3::hash(&encode(&subject)).as_bytes()].concat(), &subject);
                }
                return Ok(evaluation.time);
            }
            _ => return Ok(0),
        };
        for out in attestation.outputs.iter().map(|output| output.contents.out()) {
            if self.judge(out)? {
                remember(&mut self.state.latest, out.clone());
            }
        }
        Ok(attestation.build.time)
    }

    /// Brings an output's row up to date. Returns whether it changed.
    fn judge(&mut self, out: &StorePath) -> Result<bool> {
        if !self.judged.insert(out.clone()) {
            return Ok(false);
        }
        let (db, new) = (self.logs.db(), Row::judge(self.logs, &self.trust, out)?);
        match Row::read(db, out)? {
            old if old == new => return Ok(false),
            Some(old) => {
                old.filters().for_each(|filter| self.changes.remove(place(&filter.prefix(), out)));
                self.count(&old, -1);
            }
            None => {
                let name = out.name().to_ascii_lowercase();
                self.changes.put(row::named(NAMES, &name), &name);
            }
        }
        let Some(new) = new else {
            self.changes.remove(place(ROWS, out));
            self.state.latest.retain(|latest| latest != out);
            return Ok(false);
        };
        new.filters().for_each(|filter| self.changes.put_key(place(&filter.prefix(), out)));
        self.count(&new, 1);
        self.changes.put(place(ROWS, out), &new.stored(db));
        Ok(true)
    }

    fn count(&mut self, row: &Row, change: i64) {
        row.counters().into_iter().for_each(|counter| *self.counts.entry(counter).or_default() += change);
    }

    fn save(mut self) -> Result<State> {
        for (counter, change) in self.counts.into_iter().filter(|(_, change)| *change != 0) {
            match super::count(self.logs, counter)?.saturating_add_signed(change) {
                0 => self.changes.remove(counter.key()),
                count => self.changes.put(counter.key(), &(counter, count)),
            }
        }
        self.changes.put(STATE.to_vec(), &self.state);
        let derived = self.logs.db().derived();
        derived.write(self.changes)?;
        if self.compacts {
            drop(derived.compact().inspect_err(|error| tracing::warn!("{error:#}")));
        }
        Ok(self.state)
    }
}

fn remember<T: PartialEq>(latest: &mut Vec<T>, new: T) {
    latest.retain(|old| *old != new);
    latest.insert(0, new);
    latest.truncate(LATEST);
}

/// A hash of all in the trust that a plain verdict depends on.
fn fingerprint(trust: &Trust) -> Hash {
    let rules = trust.policy().rules().map(|rule| (rule.package(), rule.to_string(), rule.max_dissent()));
    let signers = trust.signers().map(|it| (it.key.id(), &it.operator, it.until, it.keep, it.convicted));
    let caches = Vec::from_iter(trust.caches().map(|cache| (cache.key.id(), &cache.operator)));
    Hash(blake3::hash(&encode(&(Vec::from_iter(rules), Vec::from_iter(signers), caches))).into())
}
