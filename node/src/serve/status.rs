//! The state of a running node, for `attest status` and the web page.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use attest_protocol::nix::StorePath;

use super::{binary_cache::BinaryCache, peers::Hosts};
use crate::{
    builder::{Builder, backlog::Backlog, watch::Watches},
    calls::{BuilderStatus, NodeStatus, PeerStatus},
    db,
    home::{Address, Home, Settings},
    logs::{Logs, OwnLog},
    network::{Network, Peer, Peers},
    published::Publisher,
    requests::Requests,
    verdicts::{CacheStatus, SignerStatus, TrustReport, Voters},
};

/// Contradicted paths that get a line of their own among the problems.
const NAMED: usize = 10;
/// How long it counts as a problem that a peer found no place.
const FULL_FOR: Duration = Duration::from_secs(600);

pub(crate) struct StatusReader {
    pub home: Home,
    pub nix_version: String,
    pub logs: Arc<Logs>,
    pub own: Arc<OwnLog>,
    pub voters: Arc<Voters>,
    pub network: Network,
    pub settings: Arc<Settings>,
    pub binary_cache: Arc<BinaryCache>,
    pub requests: Arc<Requests>,
    pub builder: Option<Arc<Builder>>,
    pub backlog: Arc<Backlog>,
    pub watches: Arc<Watches>,
    pub hosts: Arc<Hosts>,
    pub publisher: Arc<Publisher>,
}

impl StatusReader {
    /// Blocks.
    pub(crate) fn read(&self) -> Result<NodeStatus> {
        let (logs, config, known) =
            (&self.logs, self.settings.config(), self.network.peers().borrow().clone());
        let connected = known.connected.iter().map(|(id, peer)| self.connected(*id, peer));
        let away = known
            .configured
            .iter()
            .filter(|peer| !peer.peer.is_some_and(|id| known.connected.contains_key(&id)));
        let away = away.map(|peer| PeerStatus::away(peer.address.to_string(), peer.problem.clone()));
        let mut trust = logs.read(|trust, _| TrustReport::new(trust, Some(logs)));
        let mut problems = Vec::from_iter(self.own.ended().map(str::to_owned));
        problems.extend(self.own.objection(Duration::MAX).map(|reason| format!("not signing yet: {reason}")));
        problems.extend(logs.db().failure());
        problems.extend(db::suspicion().map(|what| format!("the database may be damaged ({what}); the node checks and repairs it by itself, or run `attest db verify`")));
        problems.extend(trust.signers.iter().filter_map(SignerStatus::set_aside_problem));
        problems.extend(peer_problems(&known));
        let unread = self.hosts.states().into_iter().filter_map(|(url, state)| Some((url, state?.problem?)));
        problems
            .extend(unread.map(|(url, problem)| {
                format!("cannot catch up from {url}: {problem}; if that lasts, check the URL or run `attest peer remove {url}`")
            }));
        problems.extend(self.publisher.problem.lock().clone());
        match self.home.codes() {
            Ok(codes) => {
                problems.extend(codes.held.iter().filter_map(|held| held.problem(&self.own.key().public())))
            }
            Err(error) => problems.push(format!("{error:#}")),
        }
        problems.extend(trust.doubled.iter().cloned());
        problems.extend(trust.signers.iter().filter_map(SignerStatus::cache_key_problem));
        let contradicted = self.voters.contradicted()?.to_vec();
        problems.extend(self.cache_problems(&mut trust.caches, &contradicted));
        let caches = self.binary_cache.stats();
        let over = [("narinfo", caches.narinfo), ("nar", caches.nar)].into_iter();
        problems.extend(over.filter(|(_, cache)| cache.pinned > cache.budget).map(|(name, _)| {
            format!("pinned items pass `cache.{name}_budget`; raise it, or run `attest cache unpin`")
        }));
        problems.extend(logs.keeping_problem.lock().clone());
        let full = trust.signers.iter().filter(|signer| logs.is_at_limit(signer.key.id()));
        problems.extend(full.map(|signer| {
            format!(
                "the log of {} is at the limit `limits.signer_disk`, so no more of it is stored",
                signer.key.name()
            )
        }));
        let builder = self.builder.as_ref().map(|builder| {
            let ((queued, building), pause) = (builder.load(), self.backlog.pause());
            problems.extend(builder.farm.problems());
            problems.extend(self.watches.problems());
            problems.extend(
                pause
                    .iter()
                    .filter(|it| it.needs_operator)
                    .map(|it| format!("rebuilding is paused: {}", it.reason)),
            );
            BuilderStatus {
                machines: builder.farm.status(),
                paused: pause.map(|it| it.reason),
                queued,
                building,
                allowed: config.allow.iter().map(|allow| allow.key.clone()).collect(),
            }
        });
        Ok(NodeStatus {
            identity: self.home.identity_under(&config)?,
            nix: self.nix_version.clone(),
            peers: connected.chain(away).chain(self.hosts()).collect(),
            own_entries: logs.db().log(self.own.key().id()).size(),
            open_requests: self.requests.count(),
            active_requests: self.requests.ids(false).len(),
            disk_bytes: logs.db().disk_bytes(),
            log_bytes: logs.followed_bytes(),
            trust,
            builder,
            problems,
            contradicted,
        })
    }

    /// Each address in `network.peers`, with the node that answers there.
    pub(crate) fn configured_peers(&self) -> Vec<PeerStatus> {
        let (config, known) = (self.settings.config(), self.network.peers().borrow().clone());
        let state = |address: &Address| {
            let dialled = known.configured.iter().find(|it| it.address == *address);
            match dialled.and_then(|it| known.connected.get_key_value(&it.peer?)) {
                Some((id, peer)) => PeerStatus { address: address.to_string(), ..self.connected(*id, peer) },
                None => PeerStatus::away(address.to_string(), dialled.and_then(|it| it.problem.clone())),
            }
        };
        config.network.peers.nodes().iter().map(state).chain(self.hosts()).collect()
    }

    fn hosts(&self) -> impl Iterator<Item = PeerStatus> {
        self.hosts.states().into_iter().map(|(url, state)| {
            let state = state.unwrap_or_default();
            PeerStatus {
                connected: state.answers,
                ..PeerStatus::away(url.to_string(), state.problem.or(state.lag))
            }
        })
    }

    fn connected(&self, id: libp2p::PeerId, peer: &Peer) -> PeerStatus {
        PeerStatus {
            address: peer.address.to_string(),
            connected: true,
            key: peer.card.as_ref().map(|card| card.key.clone()),
            builder: peer.card.as_ref().is_some_and(|card| card.builder),
            gets_requests: self.requests.is_offered_to(id),
            problem: peer.problem.clone(),
        }
    }

    /// Fills in what is wrong with each cache, and returns all that needs the operator.
    fn cache_problems(&self, caches: &mut [CacheStatus], contradicted: &[StorePath]) -> Vec<String> {
        let named = contradicted.iter().take(NAMED).map(|path| {
            format!("{path} is contradicted: builds agree with each other and not with the cache, whose bytes are withheld; run `attest diff {path}`")
        });
        let more = contradicted.len().checked_sub(NAMED).filter(|more| *more > 0);
        let more =
            more.map(|more| format!("{more} more paths are contradicted; `attest status --json` lists all"));
        let (mut problems, troubled) = (Vec::from_iter(named.chain(more)), self.voters.problems());
        for cache in caches {
            let (url, key) = (&cache.url, &cache.key);
            cache.problem = troubled.get(url).filter(|_| cache.votes).cloned();
            let problem = match &cache.problem {
                Some(problem) => format!(
                    "the cache {url} gave no vote: {problem}; check its URL and key with `attest trust show`"
                ),
                None if cache.votes => continue,
                None => format!(
                    "the cache key {} has no vote, because it repeats the word of a node, of this machine or of a key that no longer counts; run `attest trust remove {key}`",
                    key.name()
                ),
            };
            if !problems.contains(&problem) {
                problems.push(problem);
            }
        }
        problems
    }
}

/// Anyone can be a peer that fails, so only the configured ones count.
fn peer_problems(peers: &Peers) -> Vec<String> {
    let configured = peers.connected.iter().filter(|(id, _)| peers.is_configured(**id));
    let failing = configured.filter_map(|(_, peer)| {
        Some(format!(
            "cannot catch up from {}: {}; the node tries again",
            peer.address,
            peer.problem.as_ref()?
        ))
    });
    let full = peers.full_at.filter(|at| at.elapsed() < FULL_FOR);
    failing
        .chain(
            full.map(|_| {
                "the node is full, and has turned a peer away; raise `limits.connections`".to_owned()
            }),
        )
        .collect()
}
