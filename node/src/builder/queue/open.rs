//! The builder as its operator sees it: listing work, cancelling it, and giving it work of its own.

use std::{
    collections::HashSet,
    sync::Arc,
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    Signed,
    log::Hash,
    nix::StorePath,
    request::{Request, Stage},
    wire::Reply,
};
use libp2p::PeerId;
use parking_lot::Mutex;

use super::{Queue, Slot};
use crate::{
    base::{blocking, clock},
    builder::Builder,
};

const CANCELLED: &str = "the builder's operator cancelled it";
/// How long the node's own request holds. It only has to outlast its wait for a turn, and the
/// queue forgets first what expires first.
const OWN_REQUEST_SECONDS: u64 = 12 * 3600;

/// A derivation that has not ended.
pub(crate) struct Open {
    pub request: Hash,
    /// The requester's peer.
    pub peer: Vec<u8>,
    pub drv: StorePath,
    pub stage: Stage,
}

impl Builder {
    pub(crate) fn open_jobs(&self) -> Vec<Open> {
        let mut open = Vec::new();
        for (id, slot) in self.queue.requests.lock().iter().filter(|(_, slot)| slot.unfinished > 0) {
            for (drv, (_, stage)) in slot.stages.iter().filter(|(_, (_, stage))| !stage.is_final()) {
                let (peer, drv, stage) = (slot.peer.clone(), drv.clone(), stage.clone());
                open.push(Open { request: *id, peer, drv, stage });
            }
        }
        open
    }

    /// Whether no request is being built or waits for a turn. A requester or a machine may be away for days, so
    /// a closure that has not arrived does not count, nor what is held or waits behind that.
    pub(crate) fn is_idle(&self) -> bool {
        let has = |slot: &Slot, fits: fn(&Stage) -> bool| slot.stages.values().any(|(_, stage)| fits(stage));
        let idle = |slot: &Slot| {
            let waits =
                || has(slot, |it| *it == Stage::Queued) && !has(slot, |it| matches!(it, Stage::Held(_)));
            slot.unfinished == 0
                || !(has(slot, |it| matches!(it, Stage::Building | Stage::Evaluating)) || waits())
        };
        let own = self.of_backlog.lock().clone();
        self.queue.requests.lock().iter().all(|(id, slot)| own.contains(id) || idle(slot))
    }

    /// Ends a job for good. Its requester hears a refusal.
    pub(crate) fn cancel(&self, job: &Open) {
        self.queue.set(job.request, &job.drv, Stage::Refused(CANCELLED.to_owned()));
    }

    /// Ends the backlog's own jobs for these derivations.
    pub(in crate::builder) fn cancel_own(&self, drvs: &HashSet<StorePath>) {
        let own = self.of_backlog.lock().clone();
        self.open_jobs()
            .iter()
            .filter(|job| own.contains(&job.request) && drvs.contains(&job.drv))
            .for_each(|job| self.cancel(job));
    }

    /// Ends what is left of requests that their requester has taken back. Blocks.
    pub(crate) fn withdraw(&self, from: PeerId, requests: &[Hash]) {
        for id in requests.iter().filter(|id| self.queue.is_of(from, **id)) {
            let stage = Stage::Refused("its requester cancelled it".to_owned());
            self.queue.unfinished(*id).iter().for_each(|drv| self.queue.set(*id, drv, stage.clone()));
        }
    }

    /// What the builds for a peer's own request have printed, from the line `start` on.
    pub(crate) fn lines(&self, peer: PeerId, request: Hash, start: u64) -> Reply {
        // First, so that no line can come between reading the last and seeing the end.
        let is_over = self.queue.requests.lock().get(&request).is_some_and(|slot| slot.unfinished == 0);
        let (start, lines) = match self.queue.is_of(peer, request) {
            true => self.transcripts.read(request, start),
            false => (start, Vec::new()),
        };
        Reply::Lines { start, ended: is_over && lines.is_empty(), lines }
    }

    /// Runs a job's blocking work, unless it is cancelled. What a stopped Nix leaves is no
    /// evidence of anything, so a job that was cancelled on the way has no result.
    pub(in crate::builder) async fn unless_cancelled<T: Send + 'static>(
        &self,
        request: Hash,
        drv: &StorePath,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.expect_wanted(request, drv)?;
        let worker = Arc::new(Mutex::new(None));
        let on = worker.clone();
        let working = blocking(move || {
            *on.lock() = Some(thread::current().id());
            let result = work();
            *on.lock() = None;
            result
        });
        let interrupt = async {
            // Again and again, because the work starts one Nix after another.
            loop {
                tokio::time::sleep(Duration::from_millis(200)).await;
                if self.expect_wanted(request, drv).is_err() {
                    worker.lock().iter().for_each(|thread| self.parts.nix.interrupt(*thread));
                }
            }
        };
        let result = tokio::select! { result = working => result, never = interrupt => never };
        self.expect_wanted(request, drv).and(result)
    }

    /// Fails if a job has been cancelled.
    pub(in crate::builder) fn expect_wanted(&self, request: Hash, drv: &StorePath) -> Result<()> {
        // Only a request that has ended is ever forgotten.
        let known = self.queue.requests.lock().contains_key(&request);
        ensure!(known && self.queue.ending(request, drv).is_none(), CANCELLED);
        Ok(())
    }

    /// Builds and attests a derivation of the backlog, and returns how it ended. No peer is asked.
    pub(in crate::builder) async fn build_own(self: &Arc<Self>, drv: &StorePath) -> Result<Stage> {
        let (peer, nonce) = (self.parts.network.id(), SystemTime::now().duration_since(UNIX_EPOCH)?);
        let expires = clock::now() + OWN_REQUEST_SECONDS;
        let request = Request::new(vec![drv.clone()], peer.to_bytes(), expires, nonce.as_micros() as u64);
        let request = Signed::new(&self.parts.own.key(), request);
        let (id, mut changes) = (request.id(), self.queue.changes.subscribe());
        self.of_backlog.lock().insert(id);
        let ended = async {
            self.offer(request, peer).await?;
            while !self.queue.unfinished(id).is_empty() {
                changes.changed().await?;
            }
            self.queue.ending(id, drv).context("the builder's queue has forgotten it")
        };
        let ended = ended.await;
        self.of_backlog.lock().remove(&id);
        ended
    }
}

impl Queue {
    fn is_of(&self, peer: PeerId, request: Hash) -> bool {
        self.requests.lock().get(&request).is_some_and(|slot| slot.peer == peer.to_bytes())
    }

    fn ending(&self, request: Hash, drv: &StorePath) -> Option<Stage> {
        let requests = self.requests.lock();
        Some(&requests.get(&request)?.stages.get(drv)?.1).filter(|stage| stage.is_final()).cloned()
    }
}
