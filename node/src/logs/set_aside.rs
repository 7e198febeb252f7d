//! Setting aside the logs that lack their end or are too old, and taking them back.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use attest_protocol::{
    KeyId,
    sync::{Doubt, Freshness},
    trust::{Signer, Trust},
};

use super::Logs;
use crate::base::{blocking, clock};

/// How often a node looks for a grace that has ended. A narinfo looks itself.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Milliseconds after which ages are looked at again in any case, since the wall clock may be set.
const AGES_EVERY: u64 = 5000;

/// It is locked before the trust, and never by a reader of that.
#[derive(Default)]
pub(super) struct Doubts {
    freshness: Freshness,
    by_signer: BTreeMap<KeyId, Doubt>,
}

impl Logs {
    /// Waits until verdicts may be served: after a start or a wake, until peers have been heard.
    pub(crate) async fn up_to_date(self: &Arc<Self>) {
        self.waking.wait().await;
        self.judge_if_due().await;
    }

    /// Runs for as long as the node does.
    pub(crate) async fn watch_time(self: Arc<Self>) {
        let judge = async {
            loop {
                tokio::time::sleep(LOOK_EVERY).await;
                self.judge_if_due().await;
            }
        };
        tokio::join!(self.waking.stay_awake(), judge);
    }

    async fn judge_if_due(self: &Arc<Self>) {
        let has_changed = self.waking.is_over() != self.judged_awake.load(Ordering::SeqCst);
        if has_changed || clock::uptime() >= self.judge_at.load(Ordering::SeqCst) {
            let logs = self.clone();
            blocking(move || logs.judge_all()).await;
        }
    }

    /// Blocks.
    pub(super) fn judge(&self, signer: KeyId) {
        let mut doubts = self.doubts.lock();
        let doubt = self.read(|trust, _| {
            let (doubt, next) = self.doubt(trust, trust.signer(signer)?, &mut doubts, self.waking.is_over());
            self.judge_at.fetch_min(next, Ordering::SeqCst);
            doubt
        });
        let before = match doubt {
            Some(doubt) => doubts.by_signer.insert(signer, doubt),
            None => doubts.by_signer.remove(&signer),
        };
        if before != doubt {
            self.apply(&doubts);
        }
    }

    /// Blocks.
    pub(super) fn judge_all(&self) {
        let mut doubts = self.doubts.lock();
        let before = doubts.by_signer.clone();
        let judged = self.read(|trust, _| self.judge_under(trust, &mut doubts));
        if doubts.by_signer != before {
            self.apply(&doubts);
        }
        // Only now, since a narinfo that finds nothing due goes ahead.
        self.note_judged(judged);
    }

    /// Sets logs aside in a trust that is about to take the place of the last.
    pub(super) fn judge_new(&self, trust: &mut Trust, doubts: &mut Doubts) {
        self.note_judged(self.judge_under(trust, doubts));
        trust.set_aside(&doubts.by_signer);
    }

    /// Returns whether peers had been heard, and when to judge again.
    fn judge_under(&self, trust: &Trust, doubts: &mut Doubts) -> (bool, u64) {
        let (is_awake, mut again) = (self.waking.is_over(), u64::MAX);
        doubts.by_signer.clear();
        for signer in trust.signers() {
            let (doubt, next) = self.doubt(trust, signer, doubts, is_awake);
            doubts.by_signer.extend(doubt.map(|doubt| (signer.key.id(), doubt)));
            again = again.min(next);
        }
        (is_awake, again)
    }

    fn note_judged(&self, (is_awake, again): (bool, u64)) {
        self.judged_awake.store(is_awake, Ordering::SeqCst);
        self.judge_at.store(again, Ordering::SeqCst);
    }

    /// Why a log is set aside, and the uptime at which that may change by itself.
    fn doubt(
        &self,
        trust: &Trust,
        signer: &Signer,
        doubts: &mut Doubts,
        is_awake: bool,
    ) -> (Option<Doubt>, u64) {
        let (id, now) = (signer.key.id(), clock::uptime());
        if signer.convicted {
            return (None, u64::MAX);
        }
        let extent = self.extent(id);
        let lacking = doubts.freshness.judge(id, &extent, signer.until, now, is_awake);
        let grace_ends = doubts.freshness.next_change(id).unwrap_or(u64::MAX);
        // No news can be withheld of our own log, nor matters past the user's limit.
        let can_age =
            extent.held() > 0 && !self.is_own(id) && signer.until.is_none_or(|until| extent.held() < until);
        let Some(max_age) = trust.policy().max_age().filter(|_| can_age) else {
            return (lacking, grace_ends);
        };
        let left = self.signed_time(id).and_then(|time| (time + max_age.as_secs()).checked_sub(clock::now()));
        let ages = now + left.map_or(AGES_EVERY, |left| (left * 1000).clamp(100, AGES_EVERY));
        (lacking.or(left.is_none().then_some(Doubt::Old)), grace_ends.min(ages))
    }

    fn apply(&self, doubts: &Doubts) {
        let mut trust = self.trust.write();
        trust.set_aside(&doubts.by_signer);
        self.note_change();
    }
}
