//! Finding peers from one that is known, with Kademlia.
//!
//! Work comes in rounds. A round walks the table, which connects to the peers that it meets;
//! publishes a builder's card under its signing key; and looks up the cards of followed signers
//! that are not connected. Connections beyond `network.discovery_peers` are then closed, those to
//! strangers first. While nothing changes, `schedule` lets a round do only a little of that.

mod behaviour;
mod schedule;

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use attest_protocol::{KeyId, Signed, decode, encode, request::Card};
use libp2p::{
    Multiaddr, PeerId, StreamProtocol, identify,
    kad::{
        self, GetRecordOk, InboundRequest, QueryResult, Record, RecordKey,
        store::{MemoryStore, MemoryStoreConfig, RecordStore},
    },
    swarm::{ConnectionId, behaviour::toggle::Toggle, dial_opts::DialOpts},
};
use lru::LruCache;
use tokio::sync::watch;

use self::schedule::{Query, Round, Schedule};
use super::{IDENTITY, Peers, jitter::one_in};
use crate::{
    base::clock,
    home::{Address, Config, Scope},
};

/// Our own name, so that this table never merges with another network's.
const PROTOCOL: StreamProtocol = StreamProtocol::new("/attest/kad/1");
/// The nodes that hold a card, and that an answer names. A query connects to each, so libp2p's 20 would cost over twice as much.
const COPIES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(7);
/// Signers looked up in one round. The next round goes on with the rest.
const LOOKUPS: usize = 8;
/// Queries at once. Past it, a look-up is not made.
const QUERIES: usize = 32;
/// Cards kept for others, and bytes in one. A full table takes no new key.
const CARDS: (usize, usize) = (4096, attest_protocol::limits::CARD_BYTES + 8);
/// How long a card holds. It is signed anew well before.
pub(crate) const CARD_LIFE: Duration = Duration::from_secs(3600);
/// How long a peer that we had work with stays connected beyond the bound.
const SPARED_FOR: Duration = Duration::from_secs(600);
const SPARED: NonZeroUsize = NonZeroUsize::MIN.saturating_add(63);

type Kademlia = kad::Behaviour<MemoryStore>;

pub(super) struct Discovery {
    kad: Toggle<Kademlia>,
    id: PeerId,
    peers: watch::Receiver<Peers>,
    bound: usize,
    card: Option<Signed<Card>>,
    signers: VecDeque<KeyId>,
    /// The connections and dials that are discovery's doing.
    made: HashMap<ConnectionId, PeerId>,
    spared: LruCache<PeerId, Instant>,
    /// Look-ups for a NAR that someone waits for.
    urgent: HashSet<kad::QueryId>,
    dials: VecDeque<DialOpts>,
    /// The last card seen of each followed signer.
    cards: HashMap<KeyId, Signed<Card>>,
    schedule: Schedule,
}

impl Discovery {
    pub(super) fn new(id: PeerId, config: &Config, peers: watch::Receiver<Peers>) -> Self {
        let network = &config.network;
        let reachable = !network.listen.is_empty() || !network.relays.is_empty();
        Self {
            kad: (network.discovery && !network.private).then(|| kademlia(id, reachable)).into(),
            id,
            peers,
            bound: network.discovery_peers.into(),
            card: None,
            signers: VecDeque::new(),
            made: HashMap::new(),
            spared: LruCache::new(SPARED),
            urgent: HashSet::new(),
            dials: VecDeque::new(),
            cards: HashMap::new(),
            schedule: Schedule::new(Instant::now()),
        }
    }

    pub(super) fn follow(&mut self, signers: &[KeyId]) {
        let followed = BTreeSet::from_iter(signers);
        if followed != self.signers.iter().collect() {
            self.signers = signers.iter().copied().collect();
            self.cards.retain(|signer, _| followed.contains(signer));
            self.hurry();
        }
    }

    /// Takes this node's card, which says something new or has only been signed anew.
    pub(super) fn advertise(&mut self, card: Signed<Card>, is_new: bool) {
        // Only builders are looked for, so nobody else says where its key is.
        if card.builder {
            self.schedule.signed(Instant::now(), is_new);
        }
        self.card = Some(card);
        if is_new {
            self.hurry();
        }
    }

    /// Keeps a peer connected for a while, whatever the bound.
    pub(super) fn spare(&mut self, peer: PeerId) {
        self.spared.put(peer, Instant::now());
    }

    /// Takes a peer from an earlier run into the table.
    pub(super) fn introduce(&mut self, address: Address) {
        if let Some((kad, peer)) = self.kad.as_mut().zip(address.peer()) {
            kad.add_address(&peer, address.0);
        }
    }

    /// Takes what a peer says of itself. Returns whether the connection is worth keeping.
    pub(super) fn identified(
        &mut self,
        connection: ConnectionId,
        peer: PeerId,
        info: identify::Info,
    ) -> bool {
        let from = self.peers.borrow().get(&peer).map(|peer| Scope::of(&peer.address));
        let addresses = usable(peer, info.listen_addrs, from.unwrap_or(Scope::Public));
        if let Some(kad) = self.kad.as_mut().filter(|_| info.protocols.contains(&PROTOCOL)) {
            let mut buckets = kad.kbucket(peer).into_iter();
            let held = buckets.find_map(|bucket| {
                let entry = bucket.iter().find(|entry| *entry.node.key.preimage() == peer)?;
                Some(BTreeSet::from_iter(entry.node.value.iter().cloned()))
            });
            let is_new = held.is_none() && !addresses.is_empty();
            // Adding to a small table makes Kademlia walk all of it, so an entry that is right is left alone.
            if !held.is_some_and(|held| held.iter().eq(&addresses)) {
                // Replaced and not added to, so that a peer cannot grow its entry.
                kad.remove_peer(&peer);
                addresses.into_iter().for_each(|address| _ = kad.add_address(&peer, address));
            }
            let is_first = self.peers.borrow().connected.keys().all(|other| *other == peer);
            if is_first || is_new && self.is_lonely() {
                self.hurry();
            }
        }
        // mDNS finds every libp2p program on the link.
        info.protocol_version == IDENTITY || !self.made.contains_key(&connection)
    }

    /// Dials what mDNS found, within the bound.
    pub(super) fn overheard(&mut self, found: Vec<(PeerId, Multiaddr)>) {
        for peer in BTreeSet::from_iter(found.iter().map(|(peer, _)| *peer)) {
            if self.made.len() + self.dials.len() < self.bound {
                let own = found.iter().filter(|(other, _)| *other == peer).map(|(_, at)| at.clone());
                self.dial(peer, usable(peer, own, Scope::Private));
            }
        }
    }

    pub(super) fn lost(&mut self, card: Option<Signed<Card>>) {
        let signer = card.filter(|card| self.signers.contains(&card.signer()));
        if self.is_lonely() || signer.is_some() && self.room_for_signers() > 0 {
            self.hurry();
        }
        self.cards.extend(signer.map(|card| (card.signer(), card)));
    }

    /// Looks for signers now. Returns whether there is anyone to ask.
    pub(super) fn seek(&mut self, signers: &[KeyId]) -> bool {
        let queries: Vec<_> = signers.iter().take(LOOKUPS).filter_map(|key| self.look_up(*key)).collect();
        self.urgent.extend(&queries);
        !queries.is_empty()
    }

    /// Runs a round if one is due. Returns the connections to close.
    pub(super) fn tend(&mut self) -> Vec<ConnectionId> {
        let busy = self.kad.as_ref().is_some_and(|kad| kad.iter_queries().next().is_some());
        let surplus = if busy { Vec::new() } else { self.surplus() };
        if surplus.is_empty()
            && let Some(round) = self.schedule.take(Instant::now())
        {
            self.round(round);
        }
        surplus
    }

    pub(super) fn observe(&mut self, event: kad::Event) {
        match event {
            kad::Event::InboundRequest {
                request: InboundRequest::PutRecord { record: Some(record), .. },
            } => {
                self.keep(record);
            }
            kad::Event::OutboundQueryProgressed { id, result, step, .. } => {
                if matches!(result, QueryResult::PutRecord(Ok(_))) {
                    self.schedule.published();
                }
                if let QueryResult::GetRecord(Ok(GetRecordOk::FoundRecord(found))) = result
                    && let Some(card) = card_in(&found.record)
                    && let Ok(peer) = PeerId::from_bytes(&card.peer)
                {
                    if self.urgent.contains(&id) {
                        self.spare(peer);
                    }
                    self.dial_card(&card);
                    if self.signers.contains(&card.signer()) {
                        self.cards.insert(card.signer(), card);
                    }
                }
                if step.last {
                    self.urgent.remove(&id);
                }
            }
            _ => {}
        }
    }

    fn round(&mut self, round: Round) {
        let Some(kad) = self.kad.as_mut().filter(|kad| kad.iter_queries().count() < QUERIES / 2) else {
            return;
        };
        if matches!(round, Round::Burst | Round::Quiet(Some(Query::Walk))) {
            kad.get_closest_peers(PeerId::random());
        }
        if matches!(round, Round::Burst | Round::Quiet(Some(Query::Publish))) {
            self.publish(round == Round::Burst);
        }
        let absent = self.absent_signers();
        if round == Round::Burst {
            absent.into_iter().for_each(|signer| _ = self.look_up(signer));
            return;
        }
        // Each peer that follows a log looks for its signer too, and passes on what it gets.
        if round == Round::Quiet(Some(Query::LookUp))
            && let Some(signer) =
                absent.iter().find(|signer| one_in(absent.len() * (1 + self.followers(signer))))
        {
            self.look_up(*signer);
        }
        for card in Vec::from_iter(absent.iter().filter_map(|signer| self.cards.get(signer).cloned())) {
            self.dial_card(&card);
        }
        let missing = self.bound.saturating_sub(self.peers.borrow().connected.len());
        let away = self.table().1;
        for peer in away.iter().filter(|_| missing > 0 && one_in(away.len() / missing)) {
            self.dials.push_back(DialOpts::peer_id(*peer).allocate_new_port().build());
        }
    }

    fn publish(&mut self, is_burst: bool) {
        let (connected, away) = self.table();
        let Some((kad, card)) = self.kad.as_mut().zip(self.card.as_ref().filter(|card| card.builder)) else {
            return;
        };
        let record = Record::new(record_key(card.signer()), encode(card));
        // In a network so small, looking for the nearest would only find them all.
        if !is_burst && away.is_empty() && connected.len() < COPIES.get() {
            kad.put_record_to(record, connected.into_iter(), kad::Quorum::One);
        } else {
            drop(kad.put_record(record, kad::Quorum::One));
        }
    }

    /// The next of the followed signers that are not connected, as many as there is room for.
    fn absent_signers(&mut self) -> Vec<KeyId> {
        let (present, room, mut absent) = (self.present(), self.room_for_signers().min(LOOKUPS), Vec::new());
        for _ in 0..self.signers.len() {
            let Some(&signer) = self.signers.front().filter(|_| absent.len() < room) else { break };
            self.signers.rotate_left(1);
            absent.extend(Some(signer).filter(|signer| !present.contains(signer)));
        }
        absent
    }

    fn followers(&self, signer: &KeyId) -> usize {
        self.peers.borrow().followers(signer).count()
    }

    /// The peers in the table that are connected, and the others.
    fn table(&mut self) -> (Vec<PeerId>, Vec<PeerId>) {
        let mut all = Vec::new();
        for bucket in self.kad.as_mut().into_iter().flat_map(Kademlia::kbuckets) {
            all.extend(bucket.iter().map(|entry| *entry.node.key.preimage()));
        }
        let peers = self.peers.borrow();
        all.into_iter().partition(|peer| peers.get(peer).is_some())
    }

    fn dial_card(&mut self, card: &Card) {
        if let Ok(peer) = PeerId::from_bytes(&card.peer) {
            let addresses = card.addresses.iter().filter_map(|text| text.parse().ok());
            self.dial(peer, usable(peer, addresses, self.scope()));
        }
    }

    fn look_up(&mut self, signer: KeyId) -> Option<kad::QueryId> {
        let kad = self.kad.as_mut().filter(|kad| kad.iter_queries().count() < QUERIES)?;
        let knows_anyone = kad.kbuckets().next().is_some();
        knows_anyone.then(|| kad.get_record(record_key(signer)))
    }

    /// Stores a card for others, unless a later one is held.
    fn keep(&mut self, mut record: Record) {
        let Some((kad, card)) = self.kad.as_mut().zip(card_in(&record)) else { return };
        let held = kad.store_mut().get(&record.key).and_then(|held| card_in(&held));
        if held.is_none_or(|held| held.time <= card.time) {
            // The sender's word on these could end a card early, or pass it off as ours.
            (record.expires, record.publisher) = (Some(Instant::now() + CARD_LIFE), None);
            drop(kad.store_mut().put(record));
        }
    }

    fn surplus(&self) -> Vec<ConnectionId> {
        if self.made.len() <= self.bound {
            return Vec::new();
        }
        let configured: Vec<_> = self.peers.borrow().configured.iter().filter_map(|it| it.peer).collect();
        let is_needed = |peer: &PeerId| {
            configured.contains(peer) || self.spared.peek(peer).is_some_and(|at| at.elapsed() < SPARED_FOR)
        };
        let mut optional: Vec<_> = self.made.iter().filter(|(_, peer)| !is_needed(peer)).collect();
        optional.sort_by_cached_key(|(connection, peer)| (!self.runs_a_signer(peer), **connection));
        optional.into_iter().skip(self.bound).map(|(connection, _)| *connection).collect()
    }

    fn dial(&mut self, peer: PeerId, addresses: Vec<Multiaddr>) {
        if peer != self.id && !addresses.is_empty() {
            self.dials.push_back(DialOpts::peer_id(peer).addresses(addresses).allocate_new_port().build());
        }
    }

    pub(super) fn hurry(&mut self) {
        self.schedule.hurry(Instant::now());
    }

    fn is_lonely(&self) -> bool {
        self.peers.borrow().connected.len() < self.bound
    }

    fn room_for_signers(&self) -> usize {
        self.bound.saturating_sub(self.made.values().filter(|peer| self.runs_a_signer(peer)).count())
    }

    fn runs_a_signer(&self, peer: &PeerId) -> bool {
        let peers = self.peers.borrow();
        let card = peers.connected.get(peer).and_then(|peer| peer.card.as_ref());
        card.is_some_and(|card| self.signers.contains(&card.signer()))
    }

    /// The signers that need no looking for.
    fn present(&self) -> BTreeSet<KeyId> {
        let peers = self.peers.borrow();
        let cards = peers.connected.values().filter_map(|peer| peer.card.as_ref());
        cards.chain(&self.card).map(|card| card.signer()).collect()
    }

    /// How near an address from the table may be: as near as a peer that we have or were given.
    fn scope(&self) -> Scope {
        let peers = self.peers.borrow();
        let configured = peers.configured.iter().map(|known| &known.address.0);
        let all = peers.connected.values().map(|peer| &peer.address).chain(configured);
        all.map(Scope::of).min().unwrap_or(Scope::Public)
    }
}

fn kademlia(id: PeerId, reachable: bool) -> Kademlia {
    let mut config = kad::Config::new(PROTOCOL);
    config
        .set_kbucket_inserts(kad::BucketInserts::Manual)
        .set_record_filtering(kad::StoreInserts::FilterBoth)
        .set_caching(kad::Caching::Disabled)
        .set_replication_factor(COPIES)
        .set_periodic_bootstrap_interval(None)
        // A builder publishes its own card anew, well before that ends.
        .set_replication_interval(None)
        .set_record_ttl(Some(CARD_LIFE))
        .set_publication_interval(None)
        .set_provider_publication_interval(None)
        .set_query_timeout(Duration::from_secs(30));
    let store = MemoryStoreConfig { max_records: CARDS.0, max_value_bytes: CARDS.1, ..Default::default() };
    let mut kad = Kademlia::with_config(id, MemoryStore::with_config(id, store), config);
    kad.set_mode(Some(if reachable { kad::Mode::Server } else { kad::Mode::Client }));
    kad
}

fn record_key(signer: KeyId) -> RecordKey {
    RecordKey::new(&signer.0)
}

/// The card in a record, if it is fresh and signed by the key that it is filed under.
fn card_in(record: &Record) -> Option<Signed<Card>> {
    let card: Signed<Card> = decode(&record.value).ok()?;
    let fresh = card.time.abs_diff(clock::now()) <= CARD_LIFE.as_secs();
    (fresh && card.is_own() && record.key == record_key(card.signer())).then_some(card)
}

/// Those of a peer's addresses that we can dial, and that are no nearer than `scope`. A distant
/// stranger must not point us at this machine or its own network.
fn usable(peer: PeerId, addresses: impl IntoIterator<Item = Multiaddr>, scope: Scope) -> Vec<Multiaddr> {
    let whole = addresses.into_iter().filter_map(|address| address.with_p2p(peer).ok());
    let fit = whole.filter(|address| Address::is_usable(address) && Scope::of(address) >= scope);
    BTreeSet::from_iter(fit.take(Card::ADDRESSES)).into_iter().collect()
}
