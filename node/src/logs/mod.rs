//! The logs that this node follows, under its policy. Every change to a log passes through here,
//! and every verdict is read here.

mod changes;
mod export;
mod fetch_back;
mod guard;
mod keep;
mod lengths;
pub(crate) mod marks;
mod own;
mod repair;
pub(crate) mod retract;
mod set_aside;
mod waking;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

use anyhow::Result;
use attest_protocol::{
    KeyId, PublicKey,
    log::{Admission, Extension, Fork, Hash, Head, Log, VerifiedPage},
    record::{Attestation, Entry},
    sync::{Holdings, Tip},
    trust::{Evidence, Policy, Trust},
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

pub(crate) use self::{
    changes::Moment, fetch_back::Wish, guard::Checked, keep::Keeper, own::OwnLog, repair::repair,
};
use self::{fetch_back::Asked, marks::Marks, set_aside::Doubts, waking::Waking};
use crate::{
    base::{Metrics, clock},
    db::{Db, Prepared, signatures::Barred},
    home::Home,
};

pub(crate) struct Logs {
    db: Db,
    metrics: Arc<Metrics>,
    /// Held for writing across any change that alters it, so no verdict mixes old and new.
    trust: RwLock<Trust>,
    /// This node's signing keys, past and present.
    own: RwLock<Vec<PublicKey>>,
    /// Keeps writers apart.
    writing: Mutex<()>,
    /// Keeps pruning apart from a check of the database. It is locked before `writing`.
    pruning: Mutex<()>,
    signer_disk: AtomicU64,
    /// The logs are over `logs.keep`, and are being pruned.
    is_full: AtomicBool,
    /// It is false while the database cannot say which keys are revoked.
    knows_whom_to_trust: AtomicBool,
    asked: Asked,
    /// Why the logs are not within `logs.keep`.
    pub keeping_problem: Mutex<Option<String>>,
    /// Counts the changes that any verdict may depend on.
    changes: AtomicU64,
    narrow: changes::Narrow,
    /// Tells of changes to the set of followed logs.
    followed: watch::Sender<()>,
    marks: Marks,
    doubts: Mutex<Doubts>,
    /// The uptime at which a grace ends or a log grows too old.
    judge_at: AtomicU64,
    /// Whether peers had been heard when all logs were last judged.
    judged_awake: AtomicBool,
    /// A peer has shown a checkpoint of ours that this home did not know of, so it was restored.
    has_seen_lost_own: AtomicBool,
    pub waking: Waking,
    pub publishing: export::Publishing,
}

/// What became of a page.
pub(crate) enum Admitted {
    Stored,
    Known,
    /// It starts beyond the end of what we hold.
    Gap,
    /// It convicted its signer.
    Forked(Fork),
    /// We do not follow its log, its signer is convicted, or the log is at its disk limit.
    Unwanted,
}

impl Logs {
    /// `own` are this node's signing keys, past and present.
    pub(crate) fn new(
        home: &Home,
        db: Db,
        metrics: Arc<Metrics>,
        policy: Policy,
        own: Vec<PublicKey>,
    ) -> Result<Self> {
        let logs = Self {
            trust: RwLock::new(trust_under(policy, &db)?),
            own: RwLock::new(own),
            writing: Mutex::default(),
            pruning: Mutex::default(),
            signer_disk: AtomicU64::new(u64::MAX),
            is_full: AtomicBool::new(false),
            knows_whom_to_trust: AtomicBool::new(true),
            asked: Asked::new(&metrics)?,
            keeping_problem: Mutex::default(),
            changes: AtomicU64::new(0),
            narrow: changes::Narrow::new(),
            followed: watch::Sender::new(()),
            marks: Marks::open(home)?,
            doubts: Mutex::default(),
            judge_at: AtomicU64::new(u64::MAX),
            judged_awake: AtomicBool::new(false),
            has_seen_lost_own: AtomicBool::new(false),
            waking: Waking::new(),
            publishing: Default::default(),
            db,
            metrics,
        };
        logs.compare_marks()?;
        logs.change_trust(None, || Ok(()))?;
        Ok(logs)
    }

    /// Reads verdicts. The trust stays as it is until `read` returns.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&Trust, &Db) -> T) -> T {
        read(&self.trust.read_recursive(), &self.db)
    }

    pub(crate) fn db(&self) -> &Db {
        &self.db
    }

    /// Rises after each change that could alter a verdict.
    pub(crate) fn generation(&self) -> u64 {
        self.changes.load(Ordering::SeqCst) + self.narrow.count() + u64::from(self.db.has_failed())
    }

    /// Says that evidence outside the logs has changed.
    pub(crate) fn note_change(&self) {
        self.changes.fetch_add(1, Ordering::SeqCst);
    }

    /// Wakes when the set of followed logs may have changed.
    pub(crate) fn followed_changes(&self) -> watch::Receiver<()> {
        self.followed.subscribe()
    }

    pub(crate) fn set_policy(&self, policy: Policy) -> Result<()> {
        let _writing = self.writing.lock();
        self.change_trust(Some(policy), || Ok(()))
    }

    /// Takes the vote from caches' keys, for as long as the policy names them.
    pub(crate) fn bar_caches(&self, keys: &[KeyId]) -> Result<()> {
        let _writing = self.writing.lock();
        self.change_trust(None, || keys.iter().try_for_each(|key| self.db.put(&key.0, &Barred(*key))))
    }

    pub(crate) fn set_signer_disk(&self, bytes: u64) {
        if self.signer_disk.swap(bytes, Ordering::Relaxed) != bytes {
            self.followed.send_replace(());
        }
    }

    /// Whether a log has reached `limits.signer_disk`.
    pub(crate) fn is_at_limit(&self, signer: KeyId) -> bool {
        !self.is_own(signer) && self.db.log(signer).bytes() >= self.signer_disk.load(Ordering::Relaxed)
    }

    /// Every followed log.
    pub(crate) fn followed(&self) -> Vec<KeyId> {
        let mut keys = Vec::from_iter(self.own.read().iter().map(PublicKey::id));
        self.read(|trust, _| keys.extend(trust.signers().map(|signer| signer.key.id())));
        keys.truncate(attest_protocol::limits::SIGNERS);
        keys.sort();
        keys.dedup();
        keys
    }

    pub(crate) fn follows(&self, signer: KeyId) -> bool {
        self.is_own(signer) || self.read(|trust, _| trust.signer(signer).is_some())
    }

    pub(crate) fn is_own(&self, signer: KeyId) -> bool {
        self.own.read().iter().any(|key| key.id() == signer)
    }

    /// Takes in a page from a peer.
    pub(crate) fn admit(&self, page: VerifiedPage) -> Result<Admitted> {
        let signer = page.checkpoint().signer();
        let prepared =
            (self.follows(signer) && self.has_room(signer)).then(|| self.db.prepare(&page)).flatten();
        let writing = self.writing.lock();
        let log = self.db.log(signer);
        if !self.follows(signer) || log.fork().is_some() {
            return Ok(Admitted::Unwanted);
        }
        let checkpoint = page.checkpoint().clone();
        let admission = log.admit(page)?;
        // Before the entries, so that no verdict counts them while the end of their log is missing.
        self.observe(signer, Some(&checkpoint))?;
        let admitted = match admission {
            Admission::Extends(_) if !self.has_room(signer) => Admitted::Unwanted,
            Admission::Extends(extension) => {
                self.append(&extension, prepared)?;
                self.note_delay(&extension);
                Admitted::Stored
            }
            Admission::Known => Admitted::Known,
            Admission::Gap => Admitted::Gap,
            Admission::Forks(fork) => {
                drop(writing);
                return self.convict(&fork).map(|_| Admitted::Forked(fork));
            }
        };
        self.save_mark(signer).map(|()| admitted)
    }

    /// Voids a signer's votes. Returns whether that is news.
    pub(crate) fn convict(&self, fork: &Fork) -> Result<bool> {
        let _writing = self.writing.lock();
        let news = self.follows(fork.signer()) && self.db.log(fork.signer()).fork().is_none();
        if news {
            tracing::error!("{} signed two histories; its votes no longer count", fork.signer());
            self.metrics.convictions.inc();
            self.marks.change(fork.signer(), |mark| mark.fork = Some(fork.clone()));
            self.marks.save(fork.signer());
            self.change_trust(None, || self.db.convict(fork))?;
        }
        Ok(news)
    }

    /// The caller holds `writing`, and then saves the mark.
    fn append(&self, extension: &Extension, prepared: Option<Prepared>) -> Result<()> {
        // First, so that the synced append takes these notes to disk with it.
        self.note_differing(extension)?;
        if extension.entries().any(|(_, entry)| Entry::may_revoke(entry)) {
            self.change_trust(None, || self.db.append_prepared(extension, prepared))?;
        } else {
            let touched = changes::touched_by(extension);
            self.db.append_prepared(extension, prepared)?;
            touched.map_or_else(|| self.note_change(), |paths| self.note_change_to(&paths));
        }
        let observed = self.observe(extension.page().signer(), None);
        self.metrics.entries.inc_by(extension.entries().count() as u64);
        observed
    }

    /// Notes the new builds that differ from what a cache signed. Each may turn into a contradiction.
    fn note_differing(&self, extension: &Extension) -> Result<()> {
        if self.read(|trust, _| trust.policy().caches().is_empty()) {
            return Ok(());
        }
        for (_, entry) in extension.entries() {
            let Ok(Entry::Attestation(attestation)) = Entry::parse(entry) else { continue };
            self.note_differing_from_caches(&attestation)?;
        }
        Ok(())
    }

    fn note_differing_from_caches(&self, attestation: &Attestation) -> Result<()> {
        for contents in attestation.outputs.iter().map(|output| &output.contents) {
            let signatures = self.db.signatures(contents.out().digest())?;
            if signatures.iter().any(|it| it.info().path == *contents.out() && !contents.has_bytes(it.info()))
            {
                self.db.note_differing(contents.out())?;
            }
        }
        Ok(())
    }

    /// Only a log's newest entry is timed: the older ones of a catch-up were not on their way.
    fn note_delay(&self, extension: &Extension) {
        let size = extension.head().checkpoint().size();
        let newest = extension.entries().last().filter(|(position, _)| position + 1 == size);
        if let Some(Ok(Entry::Attestation(attestation))) = newest.map(|(_, entry)| Entry::parse(entry)) {
            self.metrics.propagation.observe(clock::now().saturating_sub(attestation.build.time) as f64);
        }
    }

    fn change_trust(&self, policy: Option<Policy>, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let (mut doubts, mut trust) = (self.doubts.lock(), self.trust.write());
        let written = write();
        let remade = trust_under(policy.unwrap_or_else(|| trust.policy().clone()), &self.db);
        self.knows_whom_to_trust.store(remade.is_ok(), Ordering::SeqCst);
        let (new, read) = match remade {
            Ok(new) => (new, Ok(())),
            // If we cannot tell whom to trust, it is nobody.
            Err(error) => (Trust::new(Policy::parse("")?, &self.db)?, Err(error)),
        };
        *trust = new;
        trust.learn_names(self.own.read().clone());
        self.judge_new(&mut trust, &mut doubts);
        self.changes.fetch_add(1, Ordering::SeqCst);
        self.followed.send_replace(());
        written.and(read)
    }
}

fn trust_under(mut policy: Policy, db: &Db) -> Result<Trust> {
    for barred in db.list(&[]) {
        let Barred(key) = barred?;
        match policy.caches().iter().any(|cache| cache.key.id() == key) {
            true => policy.bar_cache(key),
            false => drop(db.remove::<Barred>(&key.0)),
        }
    }
    Ok(Trust::new(policy, db)?)
}

impl Holdings for Logs {
    fn tip(&self, signer: KeyId) -> Option<Tip> {
        let log = self.follows(signer).then(|| self.db.log(signer))?;
        let root = log.head().and_then(Head::root);
        Some(Tip { signer, size: log.size(), root, convicted: log.fork().is_some() })
    }

    fn root_at(&self, signer: KeyId, size: u64) -> Option<Hash> {
        self.db.log(signer).head_at(size).ok()??.root()
    }

    fn has_room(&self, signer: KeyId) -> bool {
        let log = self.db.log(signer);
        // A log that is this far behind is set aside anyway, so it can wait for pruning to catch up.
        let waits = self.is_full.load(Ordering::SeqCst)
            && self.extent(signer).known() > log.size() + attest_protocol::limits::PAGE_ENTRIES as u64;
        self.is_own(signer) || !(waits || self.is_at_limit(signer))
    }

    fn wants_checkpoint(&self, signer: KeyId) -> bool {
        self.extent(signer).largest().is_none()
    }
}
