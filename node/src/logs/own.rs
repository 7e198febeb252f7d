//! This node's own log: the one place that signs entries.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    KeyId, PublicKey, SecretKey, Signed, encode, limits,
    log::{Extension, Log, Page, Timestamp},
    record::{Entry, Retraction, Revocation, Succession},
    sync::Tip,
    trust::Evidence,
    wire::News,
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::{
    Logs,
    guard::{Checked, Guard},
};
use crate::{
    base::{blocking, clock},
    home::{Home, Settings},
    network::Network,
};

/// Seconds after which a signer that has signed nothing signs the time again.
const TIMESTAMP_EVERY: u64 = 3600;

pub(crate) struct OwnLog {
    home: Home,
    logs: Arc<Logs>,
    network: Network,
    settings: Arc<Settings>,
    key: RwLock<SecretKey>,
    guard: Mutex<Guard>,
    /// Set by sync.
    pub checked: watch::Sender<Checked>,
}

impl OwnLog {
    pub(crate) fn open(
        home: &Home,
        key: SecretKey,
        logs: Arc<Logs>,
        network: Network,
        settings: Arc<Settings>,
    ) -> Result<Self> {
        let own = Self {
            home: home.clone(),
            key: RwLock::new(key),
            guard: Mutex::new(Guard::open(home)),
            checked: watch::Sender::default(),
            logs,
            network,
            settings,
        };
        own.finish_rotation().map(|()| own)
    }

    /// The key that signs now.
    pub(crate) fn key(&self) -> SecretKey {
        self.key.read().clone()
    }

    /// Why this key can never vote again, if so.
    pub(crate) fn ended(&self) -> Option<&'static str> {
        let standing = self.logs.db.standing(self.key().id()).ok()?;
        if standing.convicted {
            Some("this node's key signed two histories, so it needs a new home and key")
        } else {
            let revoked = !standing.revocations.is_empty();
            revoked.then_some("this node's key is revoked, so it needs a new home and key")
        }
    }

    /// Why it may not sign yet, after waiting so long.
    pub(crate) fn objection(&self, waited: Duration) -> Option<String> {
        self.objection_to(self.key().id(), waited)
    }

    fn objection_to(&self, key: KeyId, waited: Duration) -> Option<String> {
        let config = self.settings.config();
        let (mut checked, wait) = (*self.checked.borrow(), config.limits.restore_wait);
        checked.reachable &=
            config.publish.to.is_none() || self.logs.publishing.is_tried.load(Ordering::SeqCst);
        // Read first: whatever made it longer has raised the flag before.
        let extent = self.logs.extent(key);
        let mut guard = self.guard.lock();
        if self.logs.has_seen_lost_own.swap(false, Ordering::SeqCst) {
            guard.doubt();
        }
        guard.objection((key, &extent), checked, waited, wait)
    }

    /// Notes what a peer claims to hold of one of this node's logs.
    pub(crate) fn note_claim(&self, tip: &Tip) {
        self.guard.lock().rule.claim(tip.signer, tip.size);
    }

    /// Counts a restored node's wait, and signs the time. It runs for as long as the node does.
    pub(crate) async fn tend(self: Arc<Self>) {
        let (start, mut signed_at) = (Instant::now(), 0);
        loop {
            let has_follower = self.checked.borrow().follower;
            self.guard.lock().rule.tick(clock::uptime(), has_follower);
            let is_due =
                clock::now().abs_diff(signed_at) >= TIMESTAMP_EVERY || self.guard.lock().mark.is_restored();
            if self.objection(start.elapsed()).is_none() && is_due {
                let own = self.clone();
                signed_at = clock::now();
                drop(
                    blocking(move || own.sign_time()).await.inspect_err(|error| tracing::warn!("{error:#}")),
                );
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    /// Says of each of this node's logs that it has no more entries now. An earlier key can still retract,
    /// so its log needs that too.
    fn sign_time(&self) -> Result<()> {
        let _writing = self.logs.writing.lock();
        let current = self.key();
        if self.objection(Duration::MAX).is_some() {
            return Ok(());
        }
        if self.guard.lock().mark.is_restored() {
            self.guard.lock().release(current.id(), self.logs.db.log(current.id()).size())?;
        }
        for key in self.home.retired_keys()?.into_iter().chain([current]) {
            let log = self.logs.db.log(key.id());
            if let Some(head) = log.head().filter(|_| self.objection_to(key.id(), Duration::MAX).is_none()) {
                self.logs.keep_timestamp(Timestamp::sign(&key, head, clock::now()));
                self.logs.save_mark(key.id())?;
            }
        }
        Ok(())
    }

    /// Waits until it is safe to sign, and reports each new reason for a wait that is not brief.
    pub(crate) async fn ready(&self, mut held: impl FnMut(&str)) {
        let (start, mut checked, mut told) = (Instant::now(), self.checked.subscribe(), None);
        while let Some(reason) = self.objection(start.elapsed()) {
            if start.elapsed() > Duration::from_secs(1) && told.as_ref() != Some(&reason) {
                held(told.insert(reason));
            }
            drop(tokio::time::timeout(Duration::from_millis(250), checked.changed()).await);
        }
    }

    /// Lets a restored signer sign on from what it holds, on its operator's word.
    pub(crate) fn resume(&self) -> Result<u64> {
        let (_writing, key) = (self.logs.writing.lock(), self.key().id());
        let extent = self.logs.extent(key);
        if let Some(largest) = extent.largest() {
            bail!(
                "a checkpoint shows that this key signed {} entries, and its log holds only {}, so signing would fork it; connect a peer that has the rest, or make a new home and key",
                largest.size(),
                extent.held()
            );
        }
        self.logs.has_seen_lost_own.store(false, Ordering::SeqCst);
        let own = Vec::from_iter(self.logs.own.read().iter().map(attest_protocol::PublicKey::id));
        own.into_iter().try_for_each(|key| self.logs.give_up_lost(key))?;
        let mut guard = self.guard.lock();
        guard.rule.release();
        guard.release(key, extent.held()).map(|()| extent.held())
    }

    /// Signs entries, saves them, and only then tells peers. Call [`Self::ready`] first.
    pub(crate) async fn sign(self: &Arc<Self>, entries: Vec<Entry>) -> Result<()> {
        let own = self.clone();
        blocking(move || own.append_all(|_| Ok(entries)).map(drop)).await
    }

    /// Ends this key. `keep` is how many of its first entries stand.
    pub(crate) fn revoke(&self, keep: u64, reason: String) -> Result<u64> {
        self.append(|position| {
            ensure!(keep <= position, "the log has only {position} entries, so it cannot keep {keep}");
            Ok(Entry::Revocation(Revocation { keep, reason, successor: None }))
        })
    }

    /// Hands this key's place to a new one. Its entries stand.
    pub(crate) fn rotate(&self) -> Result<PublicKey> {
        self.append(|position| {
            if let Some(reason) = self.ended() {
                bail!(reason);
            }
            let old = self.key().public();
            let new = self.home.begin_rotation(old.name())?;
            let successor = Some(Signed::new(&new, Succession { from: old.id(), to: new.public() }));
            Ok(Entry::Revocation(Revocation { keep: position + 1, reason: "rotated".into(), successor }))
        })?;
        Ok(self.key().public())
    }

    /// Switches to the successor, if one is on disk and the log names it.
    fn finish_rotation(&self) -> Result<()> {
        let (Some(next), old) = (self.home.next_key()?, self.key()) else { return Ok(()) };
        let revocations = self.logs.db.standing(old.id())?.revocations;
        let mut successors = revocations.iter().filter_map(|(_, revocation)| revocation.successor.as_ref());
        if successors.any(|successor| successor.signer() == next.id()) {
            self.home.finish_rotation(&old)?;
            self.logs.own.write().push(next.public());
            self.logs.trust.write().learn_names([next.public()]);
            *self.key.write() = next;
            self.logs.followed.send_replace(());
        }
        Ok(())
    }

    /// Appends the entry that `make` gives for the next position.
    pub(crate) fn append(&self, make: impl FnOnce(u64) -> Result<Entry>) -> Result<u64> {
        self.append_all(|position| Ok(vec![make(position)?]))
    }

    /// Appends at most a page of entries under one checkpoint, and returns the first one's position.
    pub(crate) fn append_all(&self, make: impl FnOnce(u64) -> Result<Vec<Entry>>) -> Result<u64> {
        self.append_as(None, make)
    }

    /// Takes back an entry of this node's, also one that it signed before a rotation.
    pub(crate) fn retract(&self, signer: KeyId, retractions: Vec<Retraction>) -> Result<()> {
        let retired = self.home.retired_keys()?.into_iter().find(|key| key.id() == signer);
        if retired.is_some() {
            let extent = self.logs.extent(signer);
            let whole = extent.held() == extent.known();
            let ended = !self.logs.db.standing(signer)?.revocations.is_empty();
            ensure!(whole && ended, "not signing yet: the log of this node's earlier key lacks its end");
        }
        for batch in retractions.chunks(limits::PAGE_ENTRIES / 8) {
            self.append_as(retired.clone(), |_| Ok(batch.iter().cloned().map(Entry::Retraction).collect()))?;
        }
        Ok(())
    }

    fn append_as(
        &self,
        retired: Option<SecretKey>,
        make: impl FnOnce(u64) -> Result<Vec<Entry>>,
    ) -> Result<u64> {
        let _writing = self.logs.writing.lock();
        let (is_current, key) = (retired.is_none(), retired.unwrap_or_else(|| self.key()));
        if let Some(reason) =
            self.objection(Duration::MAX).or_else(|| self.objection_to(key.id(), Duration::MAX))
        {
            bail!("not signing yet: {reason}");
        }
        let log = self.logs.db.log(key.id());
        let entries = make(log.size())?;
        let takes_away = |entry: &Entry| matches!(entry, Entry::Retraction(_) | Entry::Revocation(_));
        if let Some(reason) = self.ended().filter(|_| !entries.iter().all(takes_away)) {
            bail!(reason);
        }
        let bytes = entries.iter().map(Entry::to_bytes).collect::<Result<_, _>>();
        let extension = Extension::sign(&key, log.head(), bytes.context("the entry would not be valid")?)?;
        self.logs.append(&extension, None)?;
        self.logs.keep_timestamp(Timestamp::sign(&key, &extension.head(), clock::now()));
        self.logs.save_mark(key.id())?;
        if is_current
            && let Err(error) = self.guard.lock().release(key.id(), log.size() + entries.len() as u64)
        {
            tracing::warn!("{error:#}");
        }
        let whole = News::Page(extension.page().clone());
        let fits = encode(&whole).len() <= limits::GOSSIP_BYTES;
        self.network.announce(if fits { whole } else { News::Page(Page::from(extension.head())) });
        if entries.iter().any(|entry| matches!(entry, Entry::Revocation(_))) {
            self.finish_rotation()?;
        }
        Ok(log.size())
    }
}
