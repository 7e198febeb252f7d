//! A survey of all outputs: lists by name and verdict, and counts. It is kept on disk by a
//! background task, and may lag. Nothing that decides or serves reads it.

mod row;
mod search;
mod walker;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    KeyId, ReadError,
    flake::{Attribute, Pin},
    nix::StorePath,
    record::Entry,
    text,
    trust::{Status, Trust},
};
use parking_lot::RwLock;
use serde::Serialize;

use self::walker::{State, Step};
pub(super) use self::{
    row::{Counter, DAY, Filter, Row},
    search::After,
};
use crate::{
    base::{Metrics, blocking},
    logs::Logs,
    verdicts::{EvaluationReport, Found},
};

/// How often an idle walker looks for news.
const IDLE: Duration = Duration::from_millis(250);
/// So many entries, narinfos or KiB sent between two looks show a busy node. The walker sits that out.
const BULK: u64 = 1024;
/// How long it rests after an error.
const AFTER_ERROR: Duration = Duration::from_secs(60);
/// Signers whose descriptions of one output are looked at.
const DESCRIBERS: usize = 64;
/// Attributes whose evaluations are judged for one page or scrape.
const CONTESTED: usize = 1024;

pub(super) struct Survey {
    logs: Arc<Logs>,
    state: RwLock<Arc<State>>,
}

/// How far lists and counts lag.
#[derive(Serialize)]
pub(super) struct Lag {
    /// Stored entries that have not been read.
    pub entries: u64,
    /// Whether outputs are still being judged by a changed policy.
    pub policy: bool,
}

impl Survey {
    pub(super) fn start(logs: Arc<Logs>, metrics: Arc<Metrics>) -> Result<Arc<Self>> {
        let survey = Arc::new(Self { state: RwLock::new(Arc::new(State::load(&logs)?)), logs });
        tokio::spawn(survey.clone().follow(metrics));
        Ok(survey)
    }

    async fn follow(self: Arc<Self>, metrics: Arc<Metrics>) {
        let (mut done, mut worked) = (None, 0);
        loop {
            let (generation, started) = (Some(self.logs.generation()), Instant::now());
            let answered = metrics.narinfo_hits.get() + metrics.narinfo_misses.get();
            let work = metrics.entries.get() + answered + (metrics.sent_bytes.get() >> 10);
            if work - std::mem::replace(&mut worked, work) >= BULK || done == generation {
                tokio::time::sleep(IDLE).await;
                continue;
            }
            let this = self.clone();
            match blocking(move || Step::take(&this.logs, State::clone(&this.state()))).await {
                Ok(None) => done = generation,
                Ok(Some(state)) => {
                    *self.state.write() = Arc::new(state);
                    // Resting as long as it worked holds it to half a core.
                    tokio::time::sleep(started.elapsed()).await;
                }
                Err(error) => {
                    tracing::warn!("the web page's lists are not being updated: {error:#}");
                    tokio::time::sleep(AFTER_ERROR).await;
                }
            }
        }
    }

    pub(super) fn state(&self) -> Arc<State> {
        self.state.read().clone()
    }

    pub(super) fn lag(&self) -> Lag {
        let (state, db) = (self.state(), self.logs.db());
        let unread = |signer| db.log(signer).size().saturating_sub(state.cursor(signer).next);
        Lag {
            entries: self.logs.followed().into_iter().map(unread).sum(),
            policy: self.logs.read(|trust, _| state.is_stale(trust)),
        }
    }

    pub(super) fn count(&self, counter: Counter) -> Result<u64, ReadError> {
        count(&self.logs, counter)
    }

    pub(super) fn row(&self, out: &StorePath) -> Result<Option<Row>, ReadError> {
        Row::read(self.logs.db(), out)
    }

    /// The reproduced and the differing outputs of each of so many days.
    pub(super) fn days(&self, first: u64, count: usize) -> Result<Vec<[u64; 2]>, ReadError> {
        let mut days = vec![[0; 2]; count];
        let start = [Counter::DAYS, &first.to_be_bytes()].concat();
        for row in self.logs.db().derived().after(Counter::DAYS, &start) {
            let (Counter::Day(day, reproduced), outputs) = row? else { continue };
            let Some(counts) = days.get_mut(day.saturating_sub(first) as usize) else { break };
            counts[usize::from(!reproduced)] = outputs;
        }
        Ok(days)
    }

    /// The flake attributes that are disputed now, among the first so many on which evaluations differ.
    pub(super) fn disputed_evaluations(&self) -> Result<Vec<EvaluationReport>, ReadError> {
        let mut disputed = Vec::new();
        for row in self.logs.db().derived().after(row::CONTESTED, &[]).take(CONTESTED) {
            let (flake, attribute): (Pin, Attribute) = row?;
            disputed.extend(self.logs.read(|trust, db| {
                let verdict = trust.evaluation(&flake, &attribute, db)?;
                let report = || Found::new(trust, &flake, verdict.answer(attribute), &verdict).report;
                Ok::<_, ReadError>((verdict.status == Status::Disputed).then(report))
            })?);
        }
        disputed.sort_by(|a, b| (&a.flake, &a.attribute).cmp(&(&b.flake, &b.attribute)));
        Ok(disputed)
    }

    /// What a trusted signer's evaluation says that an output is, with that signer's operator.
    pub(super) fn description(
        &self,
        trust: &Trust,
        out: &StorePath,
    ) -> Result<Option<(String, String)>, ReadError> {
        let db = self.logs.db();
        for row in db.derived().after(&row::descriptions(out.digest()), &[]).take(DESCRIBERS) {
            let (signer, position): (KeyId, u64) = row?;
            if let Ok(operator) = trust.weigh(signer, position, db)?
                && let Some(Entry::Evaluation(evaluation)) = db.entry(signer, position)?
                && let Some(words) = evaluation.outcome.package().and_then(|it| it.description.as_ref())
            {
                return Ok(Some((text::one_line(words), operator.to_owned())));
            }
        }
        Ok(None)
    }
}

fn count(logs: &Logs, counter: Counter) -> Result<u64, ReadError> {
    Ok(logs.db().derived().get(&counter.key())?.map_or(0, |(_, count): (Counter, u64)| count))
}
