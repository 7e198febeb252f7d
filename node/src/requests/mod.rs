//! This node's own build requests: making them, offering them to builders for as long as an
//! answer is needed, and hearing how they go.

mod audience;
mod cancel;
mod demand;
mod fixed;
mod flakes;
mod lines;
mod listing;
mod progress;
mod runtime;
mod supply;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    num::NonZeroUsize,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use anyhow::{Result, bail, ensure};
use attest_protocol::{
    PublicKey, Signed, encode,
    limits::{MESSAGE_BYTES, REQUEST_DERIVATIONS},
    log::Hash,
    nix::{PathInfo, StorePath},
    request::{Card, Job, Request, Stage},
    wire::Ask,
};
use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use self::runtime::{Consulted, Derivers, Runtime};
pub(crate) use self::{
    demand::Demand,
    lines::{Cursor, Lines},
};
pub use self::{
    listing::{RequestReport, RequestState},
    progress::{BuilderProgress, Progress, Setback},
};
use crate::{
    aliases,
    base::{clock, files, limits},
    builder::Builder,
    contents,
    db::Record,
    home::{Settings, dialable},
    logs::{Logs, OwnLog},
    network::Network,
    nix::Nix,
    verdicts::Voters,
};

/// What the requester is made from.
pub(crate) struct Parts {
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub nix: Nix,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub builder: Option<Arc<Builder>>,
    pub voters: Arc<Voters>,
    pub roots: PathBuf,
    pub scratch: PathBuf,
}

pub(crate) struct Requests {
    parts: Parts,
    open: Mutex<HashMap<Hash, Open>>,
    /// Keeps two follow-ups from asking for the same derivations.
    following: Mutex<()>,
    /// The fixed outputs and the paths of evaluated derivations that were lately listed to a peer.
    lent: Mutex<LruCache<StorePath, (PathInfo, LentTo)>>,
    /// Wakes when a request is made, or one that was held back may be due.
    made: watch::Sender<()>,
    /// Wakes when one is cancelled.
    cancellations: watch::Sender<()>,
}

#[derive(Clone, Copy, PartialEq)]
enum LentTo {
    /// It belongs to an evaluation that this node attested.
    Anyone,
    /// A request needs it.
    Builders,
}

/// A request, by its id, with the known outputs of each of its derivations.
#[derive(Serialize, Deserialize)]
struct Made {
    request: Signed<Request>,
    outputs: Vec<Vec<StorePath>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    runtime: Option<Runtime>,
    /// A request for flakes, whose derivations this one has. It goes only to builders that did not evaluate those.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reserve_for: Option<Hash>,
    /// Its derivations that no other one needs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    targets: Vec<StorePath>,
}

impl Made {
    /// The request that the user made, and that this one belongs to.
    fn first(&self) -> Hash {
        match self.runtime {
            Some(Runtime::After(first)) => first,
            _ => self.reserve_for.unwrap_or(self.request.id()),
        }
    }
}

impl Record for Made {
    const TABLE: u8 = b'r';
    const SYNCED: bool = true;
}

/// A path that a request needs, by the request's id and the path's hash part.
impl Record for PathInfo {
    const TABLE: u8 = b'p';
    const SYNCED: bool = false;
}

struct Open {
    made: Arc<Made>,
    builders: BTreeMap<PeerId, Heard>,
    /// For a runtime closure, once they have been read.
    derivers: Option<Arc<Derivers>>,
    /// The paths of that closure that the caches have been asked about.
    consulted: Arc<Consulted>,
    /// Unless it is from an earlier run.
    made_at: Option<Instant>,
    is_done: bool,
}

impl Open {
    fn new(made: Made, made_at: Option<Instant>) -> Self {
        Self {
            made: Arc::new(made),
            builders: BTreeMap::new(),
            derivers: None,
            consulted: Arc::default(),
            made_at,
            is_done: false,
        }
    }
}

/// What one builder has said of one request.
#[derive(Clone)]
struct Heard {
    key: PublicKey,
    stages: HashMap<StorePath, Stage>,
    /// The length of all texts in `stages`.
    text_bytes: usize,
}

impl Requests {
    pub(crate) fn start(parts: Parts) -> Result<Arc<Self>> {
        let mut open = HashMap::new();
        for made in parts.logs.db().list::<Made>(&[]) {
            let made = made?;
            open.insert(made.request.id(), Open::new(made, None));
        }
        files::make_private(&parts.roots)?;
        files::remove_all_but(
            &parts.roots,
            &Vec::from_iter(open.keys().map(|id| parts.roots.join(id.to_string()))),
        )?;
        let lent = Mutex::new(LruCache::sparse(NonZeroUsize::MIN.saturating_add(limits::CLOSURE_PATHS)));
        let requests = Arc::new(Self {
            parts,
            open: Mutex::new(open),
            following: Mutex::default(),
            lent,
            made: watch::Sender::new(()),
            cancellations: watch::Sender::new(()),
        });
        tokio::spawn(requests.clone().attend(Instant::now()));
        Ok(requests)
    }

    /// Who this node is, signed.
    pub(crate) fn card(&self) -> Signed<Card> {
        let (key, peer) = (self.parts.own.key(), self.parts.network.id());
        let addresses =
            dialable(&self.parts.settings.config(), peer).iter().map(ToString::to_string).collect();
        let builder = self.parts.builder.is_some();
        Signed::new(
            &key,
            Card { key: key.public(), peer: peer.to_bytes(), addresses, builder, time: clock::now() },
        )
    }

    /// Makes a request for derivations of the local store. Blocks.
    pub(crate) fn submit(&self, drvs: &[StorePath], whole_closure: bool, lifetime: Duration) -> Result<Hash> {
        self.submit_with(drvs, Vec::new(), whole_closure, lifetime)
    }

    /// The same, with flakes that builders are to evaluate. Blocks.
    pub(crate) fn submit_with(
        &self,
        drvs: &[StorePath],
        flakes: Vec<Job>,
        whole_closure: bool,
        lifetime: Duration,
    ) -> Result<Hash> {
        self.make(drvs, flakes, whole_closure, lifetime, None, None)
    }

    /// Makes a request that is held back for the builders that do not evaluate the flakes of `first`. Blocks.
    pub(crate) fn reserve(
        &self,
        first: Hash,
        drvs: &[StorePath],
        whole_closure: bool,
        lifetime: Duration,
    ) -> Result<Hash> {
        let _alone = self.following.lock();
        let is_open = self.open.lock().contains_key(&first);
        ensure!(is_open, self.gone(first));
        self.make(drvs, Vec::new(), whole_closure, lifetime, None, Some(first))
    }

    fn expect_present(nix: &Nix, drvs: &[StorePath]) -> Result<()> {
        match nix.missing(drvs)?.first() {
            Some(missing) => bail!(
                "{missing} is not in this node's Nix store; instantiate it there, or name it with -f FILE ATTR"
            ),
            None => Ok(()),
        }
    }

    fn make(
        &self,
        drvs: &[StorePath],
        flakes: Vec<Job>,
        whole_closure: bool,
        lifetime: Duration,
        runtime: Option<Runtime>,
        reserve_for: Option<Hash>,
    ) -> Result<Hash> {
        let (nix, logs) = (&self.parts.nix.in_sessions(), &self.parts.logs);
        Self::expect_present(nix, drvs)?;
        let mut closure = nix.closure(drvs)?;
        aliases::refuse_derived(&self.parts.roots.with_file_name(""), closure.iter().map(|info| &info.path))?;
        let mut derivations: Vec<StorePath> = closure.iter().map(|info| info.path.clone()).collect();
        let named = HashSet::<_>::from_iter(drvs);
        derivations.retain(|path| path.is_derivation() && (whole_closure || named.contains(path)));
        let tickets = flakes.iter().map(Job::ticket).collect::<Result<HashSet<_>, _>>()?;
        derivations.extend(tickets.iter().cloned());
        derivations.sort();
        ensure!(
            derivations.len() <= REQUEST_DERIVATIONS && closure.len() <= limits::CLOSURE_PATHS,
            "a request takes at most {REQUEST_DERIVATIONS} derivations and {} paths; submit fewer at a time",
            limits::CLOSURE_PATHS
        );
        let outputs_of = |drv| match tickets.contains(drv) {
            true => Ok(Vec::new()),
            false => Ok(nix.derivation(drv)?.outputs().filter_map(|(_, path)| path).collect()),
        };
        let outputs = derivations.iter().map(outputs_of).collect::<Result<_>>()?;
        let nonce = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros() as u64;
        let (peer, expires) =
            (self.parts.network.id().to_bytes(), clock::now().saturating_add(lifetime.as_secs()));
        let request =
            Signed::new(&self.parts.own.key(), Request { derivations, peer, expires, nonce, flakes });
        ensure!(
            encode(&Ask::Offer(request.clone())).len() <= MESSAGE_BYTES,
            "a request takes at most {MESSAGE_BYTES} bytes; submit fewer at a time"
        );
        request.check(clock::now())?;
        self.make_room()?;

        let id = request.id();
        if !closure.is_empty() {
            nix.hold_closure(&closure, &self.parts.roots.join(id.to_string()), &self.parts.scratch)?;
        }
        for info in &mut closure {
            info.ca = contents::own_address(info, &nix.real(&info.path));
            logs.db().put(&[&id.0[..], &info.path.digest().0].concat(), info)?;
        }
        let needed: HashSet<_> = closure.iter().flat_map(PathInfo::dependencies).collect();
        let mut seen = HashSet::new();
        let targets = drvs.iter().filter(|drv| !needed.contains(drv) && seen.insert(*drv)).cloned().collect();
        let made = Made { request, outputs, runtime, reserve_for, targets };
        logs.db().put(&id.0, &made)?;
        if self.parts.voters.exist() {
            // A cache's vote may spare the wait for a builder that is away.
            let (voters, outs) = (self.parts.voters.clone(), made.outputs.concat());
            tokio::task::spawn_blocking(move || {
                voters.consult(&outs).inspect_err(|error| tracing::warn!("{error:#}"))
            });
        }
        self.open.lock().insert(id, Open::new(made, Some(Instant::now())));
        self.made.send_replace(());
        Ok(id)
    }

    /// The derivations of an open request, and of those that follow it.
    pub(crate) fn derivations(&self, request: Hash) -> Vec<StorePath> {
        self.family(request).iter().flat_map(|made| made.request.derivations.clone()).collect()
    }

    /// This node's builder, if `peer` is this node.
    fn own_builder(&self, peer: PeerId) -> Option<&Arc<Builder>> {
        self.parts.builder.as_ref().filter(|_| peer == self.parts.network.id())
    }

    /// How many requests have not expired.
    pub(crate) fn count(&self) -> usize {
        self.open.lock().len()
    }

    /// What an open request needs. Blocks.
    fn closure(&self, request: Hash) -> Result<Option<Vec<PathInfo>>> {
        let is_open = self.open.lock().contains_key(&request);
        Ok(is_open.then(|| self.parts.logs.db().list(&request.0).collect()).transpose()?)
    }

    /// The open requests, oldest first.
    fn all(&self) -> Vec<Arc<Made>> {
        let mut all: Vec<_> = self.open.lock().values().map(|open| open.made.clone()).collect();
        all.sort_by_key(|made| made.request.nonce);
        all
    }

    /// At the limit, closes the oldest request that needs no more answers.
    fn make_room(&self) -> Result<()> {
        if self.count() < limits::REQUESTS {
            return Ok(());
        }
        let is_decided = |made: &Made| made.request.flakes.is_empty() && self.is_decided(made);
        match self.all().into_iter().find(|made| is_decided(made) || self.is_settled(made)) {
            Some(made) => self.close(made.request.id()),
            None => bail!(
                "{} requests are still open, which is the limit; wait for some to finish",
                limits::REQUESTS
            ),
        }
    }

    fn close(&self, request: Hash) -> Result<()> {
        self.open.lock().remove(&request);
        drop(std::fs::remove_file(self.parts.roots.join(request.to_string())));
        self.parts.logs.db().remove::<PathInfo>(&request.0)?;
        self.parts.logs.db().remove::<Made>(&request.0)
    }
}
