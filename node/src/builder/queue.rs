//! The requests that a builder has taken, and where each derivation stands. Requests and final
//! stages are on disk; any other stage starts over after a crash.

mod open;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque},
    ops::{Bound, Range},
    sync::Arc,
};

use anyhow::{Result, ensure};
use attest_protocol::{
    Signed, encode,
    log::Hash,
    nix::StorePath,
    request::{Request, Stage, Update},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::{
    base::{Metrics, clock, limits},
    db::Record,
    logs::Logs,
};

/// By the request's id.
#[derive(Serialize, Deserialize)]
struct Taken {
    request: Signed<Request>,
    /// The backlog makes such a request again after a restart, if it still wants it.
    #[serde(default)]
    of_backlog: bool,
}

impl Record for Taken {
    const TABLE: u8 = b'q';
    const SYNCED: bool = true;
}

/// A final stage, by the request's id and the derivation's hash part.
impl Record for Update {
    const TABLE: u8 = b'f';
    const SYNCED: bool = false;
}

pub(super) struct Queue {
    logs: Arc<Logs>,
    metrics: Arc<Metrics>,
    requests: Mutex<HashMap<Hash, Slot>>,
    /// Numbers each change, so that a watcher can ask for those after the last it saw.
    changes: watch::Sender<u64>,
}

struct Slot {
    peer: Vec<u8>,
    expires: u64,
    /// The size of the request, which may have fields that we do not know.
    bytes: usize,
    stages: BTreeMap<StorePath, (u64, Stage)>,
    /// The same derivations by their last change, so that a watcher need not look at the others.
    by_change: BTreeMap<u64, StorePath>,
    unfinished: usize,
}

/// One peer's view of the queue.
pub(crate) struct Watch {
    queue: Arc<Queue>,
    peer: Vec<u8>,
    changes: watch::Receiver<u64>,
    seen: u64,
    unsent: VecDeque<(Hash, StorePath)>,
}

impl Queue {
    /// The queue as it was, with the requests that still have work.
    pub(super) fn load(logs: Arc<Logs>, metrics: Arc<Metrics>) -> Result<(Self, Vec<Signed<Request>>)> {
        let queue = Self { logs, metrics, requests: Mutex::default(), changes: watch::Sender::new(0) };
        let mut open = Vec::new();
        for taken in queue.logs.db().list::<Taken>(&[]) {
            let Taken { request, of_backlog } = taken?;
            if of_backlog {
                queue.forget(request.id())?;
                continue;
            }
            queue.insert(&mut queue.requests.lock(), &request);
            for update in queue.logs.db().list::<Update>(&request.id().0) {
                let update = update?;
                queue.note(update.request, &update.drv, update.stage);
            }
            if !queue.unfinished(request.id()).is_empty() {
                open.push(request);
            }
        }
        open.sort_by_key(|request| request.nonce);
        Ok((queue, open))
    }

    /// Saves a request. Returns whether it is new.
    pub(super) fn add(&self, request: &Signed<Request>, limit: u32, of_backlog: bool) -> Result<bool> {
        let mut requests = self.requests.lock();
        if requests.contains_key(&request.id()) {
            return Ok(false);
        }
        let waiting: usize = requests.values().map(|slot| slot.unfinished).sum();
        ensure!(
            waiting + request.derivations.len() <= limit as usize,
            "this would put the builder's queue over its limit of {limit} derivations; try later, or submit fewer"
        );
        let size = encode(request).len();
        let fits = |requests: &HashMap<Hash, Slot>| {
            let bytes: usize = requests.values().map(|slot| slot.bytes).sum();
            requests.len() < limits::REQUESTS && bytes + size <= limits::QUEUE_BYTES
        };
        // Finished requests are remembered, so that offering one again does not run it again.
        while let Some((id, expires)) = oldest_finished(&requests) {
            let held: usize = requests.values().map(|slot| slot.stages.len()).sum();
            if expires > clock::now() && fits(&requests) && held <= limit as usize {
                break;
            }
            self.forget(id)?;
            requests.remove(&id);
        }
        ensure!(
            fits(&requests),
            "the builder's queue is at its limit of {} requests or {} MiB; try later",
            limits::REQUESTS,
            limits::QUEUE_BYTES >> 20
        );
        self.logs.db().put(&request.id().0, &Taken { request: request.clone(), of_backlog })?;
        self.insert(&mut requests, request);
        Ok(true)
    }

    pub(super) fn set(&self, request: Hash, drv: &StorePath, stage: Stage) {
        if stage.is_final() {
            let update = Update { request, drv: drv.clone(), stage: stage.clone() };
            // Without this record the build is looked at again after a restart, which is harmless.
            drop(self.logs.db().put(&[&request.0[..], &drv.digest().0].concat(), &update));
        }
        self.note(request, drv, stage);
    }

    pub(super) fn unfinished(&self, request: Hash) -> Vec<StorePath> {
        let requests = self.requests.lock();
        let stages = requests.get(&request).into_iter().flat_map(|slot| &slot.stages);
        stages.filter(|(_, (_, stage))| !stage.is_final()).map(|(drv, _)| drv.clone()).collect()
    }

    pub(super) fn load_now(&self) -> (usize, Vec<StorePath>) {
        let requests = self.requests.lock();
        let stages = requests.values().filter(|slot| slot.unfinished > 0).flat_map(|slot| &slot.stages);
        let building: Vec<_> =
            stages.filter(|(_, (_, stage))| *stage == Stage::Building).map(|(drv, _)| drv.clone()).collect();
        (requests.values().map(|slot| slot.unfinished).sum::<usize>() - building.len(), building)
    }

    pub(super) fn watch(self: &Arc<Self>, peer: PeerId) -> Watch {
        let changes = self.changes.subscribe();
        Watch { queue: self.clone(), peer: peer.to_bytes(), changes, seen: 0, unsent: VecDeque::new() }
    }

    fn forget(&self, request: Hash) -> Result<()> {
        self.logs.db().remove::<Taken>(&request.0)?;
        self.logs.db().remove::<Update>(&request.0)
    }

    fn insert(&self, requests: &mut HashMap<Hash, Slot>, request: &Signed<Request>) {
        let drvs = BTreeSet::from_iter(&request.derivations);
        let by_change: BTreeMap<_, _> =
            self.next_changes(drvs.len()).zip(drvs.into_iter().cloned()).collect();
        let stages: BTreeMap<_, _> =
            by_change.iter().map(|(change, drv)| (drv.clone(), (*change, Stage::Fetching))).collect();
        self.metrics.queue.add(stages.len() as i64);
        let (peer, expires, unfinished) = (request.peer.clone(), request.expires, stages.len());
        let bytes = encode(request).len();
        requests.insert(request.id(), Slot { peer, expires, bytes, stages, by_change, unfinished });
    }

    fn note(&self, request: Hash, drv: &StorePath, stage: Stage) {
        let mut requests = self.requests.lock();
        let Some(slot) = requests.get_mut(&request) else { return };
        let Some(old) = slot.stages.get_mut(drv).filter(|(_, old)| !old.is_final() && *old != stage) else {
            return;
        };
        if stage.is_final() {
            slot.unfinished -= 1;
            self.metrics.queue.dec();
        }
        let change = self.next_changes(1).start;
        slot.by_change.remove(&old.0);
        slot.by_change.insert(change, drv.clone());
        *old = (change, stage);
    }

    /// The caller holds the lock on `requests`.
    fn next_changes(&self, count: usize) -> Range<u64> {
        let first = *self.changes.borrow() + 1;
        self.changes.send_modify(|last| *last += count as u64);
        first..first + count as u64
    }
}

impl super::Builder {
    /// The first unfinished derivations whose paths sort after `after`, each once.
    pub(crate) fn stages(&self, after: Option<&StorePath>, limit: usize) -> BTreeMap<StorePath, Stage> {
        let (start, mut first) = (after.map_or(Bound::Unbounded, Bound::Excluded), BTreeMap::new());
        for slot in self.queue.requests.lock().values().filter(|slot| slot.unfinished > 0) {
            let open =
                slot.stages.range((start, Bound::Unbounded)).filter(|(_, (_, stage))| !stage.is_final());
            for (drv, (_, stage)) in open.take(limit) {
                if *stage == Stage::Building || !first.contains_key(drv) {
                    first.insert(drv.clone(), stage.clone());
                }
                if first.len() > limit {
                    first.pop_last();
                }
            }
        }
        first
    }
}

fn oldest_finished(requests: &HashMap<Hash, Slot>) -> Option<(Hash, u64)> {
    let finished = requests.iter().filter(|(_, slot)| slot.unfinished == 0);
    finished.map(|(id, slot)| (*id, slot.expires)).min_by_key(|(_, expires)| *expires)
}

impl Watch {
    /// The next stage that the peer has not been told. Dropping the future loses nothing.
    pub(crate) async fn next(&mut self) -> Update {
        loop {
            if let Some(update) = self.poll() {
                return update;
            }
            drop(self.changes.changed().await);
        }
    }

    fn poll(&mut self) -> Option<Update> {
        let requests = self.queue.requests.lock();
        if self.unsent.is_empty() {
            let seen = std::mem::replace(&mut self.seen, *self.changes.borrow_and_update());
            for (id, slot) in requests.iter().filter(|(_, slot)| slot.peer == self.peer) {
                self.unsent.extend(slot.by_change.range(seen + 1..).map(|(_, drv)| (*id, drv.clone())));
            }
        }
        std::iter::from_fn(|| self.unsent.pop_front()).find_map(|(request, drv)| {
            let stage = requests.get(&request)?.stages.get(&drv)?.1.clone();
            Some(Update { request, drv, stage })
        })
    }
}
