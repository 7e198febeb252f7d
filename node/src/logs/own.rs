//! This node's own log: the one place that signs entries.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    KeyId, PublicKey, SecretKey, Signed, encode, limits,
    log::{Extension, Log, Page},
    record::{Entry, Retraction, Revocation, Succession},
    trust::Evidence,
    wire::News,
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use super::{
    Logs,
    guard::{Checked, Guard},
};
use crate::{base::blocking, home::Home, network::Network};

pub(crate) struct OwnLog {
    home: Home,
    logs: Arc<Logs>,
    network: Network,
    key: RwLock<SecretKey>,
    guard: Mutex<Guard>,
    /// Set by sync.
    pub checked: watch::Sender<Checked>,
}

impl OwnLog {
    pub(crate) fn open(home: &Home, key: SecretKey, logs: Arc<Logs>, network: Network) -> Result<Self> {
        *logs.own.write() = home.retired_keys()?.iter().chain([&key]).map(SecretKey::id).collect();
        let own = Self {
            home: home.clone(),
            key: RwLock::new(key),
            guard: Mutex::new(Guard::open(home)),
            checked: watch::Sender::default(),
            logs,
            network,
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
        let key = self.key().id();
        let checked = *self.checked.borrow();
        let guard = self.guard.lock();
        let log = self.logs.db.log(key);
        let lacking = log.head().is_some_and(|head| head.size() < head.checkpoint().size());
        let objection = guard.objection(key, log.size(), checked, waited);
        objection.or(lacking.then(|| "fetching the rest of this node's own log from its peers".to_owned()))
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
        let key = self.key().id();
        let size = self.logs.db.log(key).size();
        self.guard.lock().mark.record(key, size).map(|()| size)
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
            self.logs.own.write().push(next.id());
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
            let whole = self.logs.db.log(signer).head().is_some_and(|it| it.size() == it.checkpoint().size());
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
        if let Some(reason) = self.objection(Duration::MAX) {
            bail!("not signing yet: {reason}");
        }
        let (is_current, key) = (retired.is_none(), retired.unwrap_or_else(|| self.key()));
        let log = self.logs.db.log(key.id());
        let entries = make(log.size())?;
        let takes_away = |entry: &Entry| matches!(entry, Entry::Retraction(_) | Entry::Revocation(_));
        if let Some(reason) = self.ended().filter(|_| !entries.iter().all(takes_away)) {
            bail!(reason);
        }
        let bytes = entries.iter().map(Entry::to_bytes).collect::<Result<_, _>>();
        let extension = Extension::sign(&key, log.head(), bytes.context("the entry would not be valid")?)?;
        self.logs.append(&extension)?;
        if is_current
            && let Err(error) = self.guard.lock().mark.record(key.id(), log.size() + entries.len() as u64)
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
