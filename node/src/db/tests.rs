//! Packing, pruning and repair on a real database, beside the same entries in memory.

use std::{cell::Cell, collections::HashMap, path::PathBuf};

use anyhow::ensure;
use attest_protocol::{
    KeyId, SecretKey,
    log::{Admission, Extension, Hash, Log},
    nix::{Digest, NarHash, StorePath},
    record::{Attestation, Build, Contents, Entry, Mapping, Output, Retraction},
    trust::{Evidence, Ledger, MemoryLog, Policy, Status, Trust},
};

use super::{Db, Name, Short, Terms, keys::entry_key, repair, short};

/// Two groups and a part of one.
const BUILDS: u64 = 600;
const KEPT: u64 = 40;

struct Scene {
    folder: PathBuf,
    db: Option<Db>,
    logs: Vec<(SecretKey, MemoryLog)>,
    ledger: Ledger,
    _temporary: tempfile::TempDir,
}

fn noise<const N: usize>(label: impl ToString) -> [u8; N] {
    *blake3::hash(label.to_string().as_bytes()).as_bytes().first_chunk().unwrap()
}

fn path(name: impl ToString) -> Mapping {
    let name = name.to_string();
    Mapping::new(StorePath::new(Digest(noise(&name)), &name).unwrap(), Digest(noise(name + " as $cas")))
}

/// Every hundredth is too large for a run.
fn vote(build: u64, result: u8) -> Entry {
    let nar_hash = NarHash(noise(format!("{build} {result}")));
    let (path, cas_nar_hash, blanked_hash) = (path(build), nar_hash, Hash(nar_hash.0));
    let contents = Contents { path, nar_hash, nar_size: 1, references: vec![], cas_nar_hash, blanked_hash };
    let inputs = (0..if build % 100 == 7 { 300 } else { 3 }).map(|input| self::path(format!("input{input}")));
    let drv = self::path(format!("{build}.drv")).path().clone();
    Entry::Attestation(Attestation {
        build: Build { drv, system: "x".into(), nix: "2".into(), time: build },
        outputs: vec![Output { name: "out".into(), contents, ca: None }],
        inputs: inputs.collect(),
        leaves: vec![],
        sources: vec![],
        floating: None,
    })
}

impl Scene {
    /// Three signers vote on every build. The last differs on each third, and the first retracts its build 3.
    fn new() -> Self {
        let temporary = tempfile::tempdir().unwrap();
        let folder = temporary.path().join("db");
        let logs = ["a", "b", "c"]
            .map(|name| (SecretKey::from_seed(name, noise(name)).unwrap(), MemoryLog::default()));
        let mut scene =
            Self { db: None, folder, logs: logs.into(), ledger: Ledger::default(), _temporary: temporary };
        scene.reopen();
        for signer in 0..3 {
            let mut entries =
                Vec::from_iter((0..BUILDS).map(|it| vote(it, u8::from(signer == 2 && it % 3 == 0))));
            if signer == 0 {
                entries.insert(20, Entry::Retraction(Retraction { position: 3, reason: String::new() }));
            }
            let (first, rest) = entries.split_at([1, 0, 0][signer]);
            let pages = first.chunks(1).chain(rest.chunks([1000, 270, 99][signer]));
            pages.for_each(|entries| scene.append(signer, entries));
        }
        scene
    }

    fn db(&self) -> &Db {
        self.db.as_ref().unwrap()
    }

    fn id(&self, signer: usize) -> KeyId {
        self.logs[signer].0.id()
    }

    fn reopen(&mut self) {
        self.db = None;
        self.db = Some(Db::open(&self.folder, &|_| Ok(())).unwrap());
    }

    fn append(&mut self, signer: usize, entries: &[Entry]) {
        let (key, log) = &mut self.logs[signer];
        let entries = entries.iter().map(|entry| entry.to_bytes().unwrap()).collect();
        let extension = Extension::sign(key, log.head(), entries).unwrap();
        extension.entries().for_each(|(position, entry)| self.ledger.add(key.id(), position, entry));
        log.extend(&extension);
        let prepared = self.db().prepare(&extension.page().clone().verify().unwrap());
        self.db().append_prepared(&extension, prepared).unwrap();
    }

    /// Prunes the first so many logs.
    fn prune(&self, logs: usize, horizon: u64, thinned: u64) {
        let horizons = HashMap::from([0, 1, 2].map(|signer| (self.id(signer), horizon)));
        let is_kept = |out: Short| out == short(path(KEPT).path().digest());
        let terms = Terms { horizons: &horizons, young: u64::MAX, is_kept: &is_kept };
        for signer in 0..logs {
            let mut next = Some(0);
            while let Some(from) = next {
                next = self.db().prune(self.id(signer), from, thinned, &terms).unwrap();
            }
        }
    }

    fn put_back(&self, signer: usize, run: u64) {
        let entries = self.logs[signer].1.entries(16 * run..16 * run + 16, usize::MAX).unwrap();
        self.db().put_back(self.id(signer), 16 * run, &entries).unwrap();
    }

    fn status_in(&self, evidence: &impl Evidence, build: u64) -> Status {
        let signers = self.logs.iter().map(|(key, _)| format!("[[signer]]\nkey = '{}'\n", key.public()));
        let policy =
            Policy::parse(&format!("quorum = 2\nmax_dissent = 0\n{}", String::from_iter(signers))).unwrap();
        Trust::new(policy, evidence).unwrap().verdict(path(build).path(), evidence).unwrap().status()
    }

    /// The database is sound, and each path has its verdict or, if it is gone, none.
    #[track_caller]
    fn check(&self, is_gone: impl Fn(u64) -> bool) {
        let report = self.db().verify();
        assert!(!report.is_damaged() && self.db().losses().unwrap().is_empty(), "{report:?}");
        for build in (0..BUILDS).filter(|it| it % 7 == 0 || *it < 50) {
            let due = if is_gone(build) { Status::Unknown } else { self.status_in(&self.ledger, build) };
            assert_eq!(self.status_in(self.db(), build), due, "build {build}");
        }
        assert_eq!(self.db().retraction(self.id(0), 3).unwrap(), Some(20));
    }

    fn repair(&mut self) -> Vec<u64> {
        self.db = None;
        assert!(repair(&self.folder, &[], &|_| Ok(())).unwrap().is_damaged());
        self.reopen();
        (0..3).map(|signer| self.db().log(self.id(signer)).size()).collect()
    }
}

#[test]
fn packed_entries_come_back_as_they_were_signed() {
    let scene = Scene::new();
    for (key, log) in &scene.logs {
        for start in [0, 7, 255, 511, 599] {
            assert_eq!(scene.db().log(key.id()).page(start, 300).unwrap(), log.page(start, 300).unwrap());
        }
    }
    scene.check(|_| false);
}

#[test]
fn paths_whose_hash_parts_start_alike_are_kept_apart() {
    let (mut scene, Entry::Attestation(mut twin)) = (Scene::new(), vote(1, 0)) else { unreachable!() };
    let mut digest = path(1).path().digest();
    digest.0[19] ^= 1;
    twin.outputs[0].contents.path = Mapping::new(path(1).path().with_digest(digest), digest);
    scene.append(0, &[Entry::Attestation(twin)]);
    for (digest, votes) in [(digest, 1), (path(1).path().digest(), 3)] {
        assert_eq!(scene.db().votes_if_named(digest).unwrap().unwrap().len(), votes);
        assert_eq!(scene.db().named(Name::Out, digest, |_| true).count(), votes);
    }
}

#[test]
fn votes_go_for_all_signers_at_once_and_count_again_when_all_are_back() {
    let mut scene = Scene::new();
    let is_gone = |build| build < 299 && build != KEPT;
    for logs in [1, 3] {
        scene.prune(logs, 300, 256);
        scene.check(is_gone);
    }
    scene.db().compact().unwrap();
    scene.reopen();
    scene.check(is_gone);
    let lacking = |scene: &Scene, digest| scene.db().to_fetch_back(digest).unwrap().1.len();
    assert_eq!([path(1).path().digest(), path(1).cas_digest()].map(|it| lacking(&scene, it)), [3, 3]);

    // The first run has no leaves left, and the last has.
    for run in [0, 17] {
        let mut forged = scene.logs[0].1.entries(16 * run..16 * run + 16, usize::MAX).unwrap();
        forged[1] = vote(1, 9).to_bytes().unwrap();
        assert!(scene.db().put_back(scene.id(0), 16 * run, &forged).is_err());
    }
    (0..2).for_each(|signer| scene.put_back(signer, 0));
    scene.check(is_gone);
    scene.put_back(2, 0);
    scene.check(|build| is_gone(build) && build >= 16);
    scene.prune(3, 300, 256);
    scene.check(is_gone);

    // New votes meet the pruned dissent.
    (0..2).for_each(|signer| scene.append(signer, &[vote(6, 0), vote(8, 0)]));
    assert_eq!([6, 8].map(|build| scene.status_in(scene.db(), build)), [Status::Disputed, Status::Accepted]);
}

#[test]
fn a_log_that_is_pruned_to_its_end_grows_on() {
    let mut scene = Scene::new();
    scene.prune(3, u64::MAX, 0);
    let more = Vec::from_iter((BUILDS..BUILDS + 200).map(|build| vote(build, 0)));
    (0..3).for_each(|signer| more.chunks(70).for_each(|entries| scene.append(signer, entries)));
    scene.check(|build| build != KEPT);
    assert_eq!(scene.status_in(scene.db(), BUILDS + 1), Status::Accepted);
    let (log, memory) = (scene.db().log(scene.id(1)), &scene.logs[1].1);
    assert_eq!(log.page(KEPT, 1).unwrap(), memory.page(KEPT, 1).unwrap());
    assert_eq!(log.head_at(5).unwrap(), memory.head_at(5).unwrap());
}

#[test]
fn indexing_and_repair_know_a_pruned_entry_from_a_lost_one() {
    let mut scene = Scene::new();
    let is_gone = |build| build < 299 && build != KEPT;
    scene.prune(3, 300, 256);
    scene.db().compact().unwrap();
    scene.db().commit(|batch| batch.insert(&scene.db().meta, "index", [0])).unwrap();
    scene.reopen();
    scene.check(is_gone);

    let lose = |scene: &Scene, signer, position| {
        scene.db().runs.remove(entry_key(scene.db().slot(scene.id(signer)).unwrap(), position)).unwrap();
    };
    lose(&scene, 1, 400);
    assert_eq!(scene.repair(), [BUILDS + 1, 400, BUILDS]);
    assert_eq!(scene.db().pruned(path(6).path().digest()).unwrap().len(), 3);
    let page = scene.logs[1].1.page(400, 1000).unwrap().unwrap().verify().unwrap();
    let Admission::Extends(rest) = scene.db().log(scene.id(1)).admit(page).unwrap() else { unreachable!() };
    scene.db().append(&rest).unwrap();
    scene.check(is_gone);

    // The run with the kept vote is missed, though those around it are gone too.
    lose(&scene, 2, KEPT / 16 * 16);
    assert_eq!(scene.repair(), [BUILDS + 1, BUILDS, 0]);
    scene.db().markers.remove(scene.db().markers.first_key_value().unwrap().key().unwrap()).unwrap();
    assert_eq!(scene.repair(), [0, 0, 0]);
    assert_eq!(scene.db().retraction(scene.id(0), 3).unwrap(), Some(20));
}

#[test]
fn a_log_that_is_cut_away_leaves_only_its_withdrawals_and_can_be_stored_again() {
    let mut scene = Scene::new();
    scene.prune(3, 100, 0);
    for size in [512, 256, 0] {
        scene.db().cut(scene.id(0)).unwrap();
        scene.reopen();
        assert!(scene.db().log(scene.id(0)).size() == size && !scene.db().verify().is_damaged());
    }
    let slot = scene.db().slot(scene.id(0)).unwrap().to_be_bytes();
    let db = scene.db();
    assert_eq!([&db.entries, &db.runs, &db.nodes].map(|table| table.prefix(slot).count()), [1, 0, 0]);
    assert_eq!(db.votes(path(200).path().digest()).unwrap().len(), 2);
    assert_eq!(db.to_fetch_back(path(1).path().digest()).unwrap().1.len(), 2);
    let page = scene.logs[0].1.page(0, 1000).unwrap().unwrap().verify().unwrap();
    let Admission::Extends(all) = db.log(scene.id(0)).admit(page).unwrap() else { unreachable!() };
    db.append(&all).unwrap();
    db.compact().unwrap();
    scene.check(|build| build < 99 && build != KEPT);
}

#[test]
fn packing_a_database_of_format_1_goes_on_where_it_was_stopped() {
    let mut scene = Scene::new();
    let filler = Entry::Retraction(Retraction { position: u64::MAX, reason: String::new() });
    (0..4).for_each(|_| scene.append(2, &vec![filler.clone(); 4096]));
    let db = scene.db();
    db.runs.clear().unwrap();
    for (key, log) in &scene.logs {
        let mut writes = db.writes(key.id());
        let entries = log.entries(0..writes.state.size(), usize::MAX).unwrap();
        (0..).zip(entries).for_each(|(position, entry)| writes.put_row(position, &entry));
        (writes.state.packed, writes.counts.runs) = (0, 0);
        writes.save(key.id()).unwrap();
    }
    db.commit(|batch| batch.insert(&db.meta, "format", [1])).unwrap();
    scene.db = None;

    // Each start does one step, of which the three logs need seven, and compacting is the eighth.
    let mut starts = 0;
    while scene.db.is_none() && starts < 20 {
        let steps = Cell::new(0);
        let watch = |_| {
            ensure!(steps.replace(1) == 0, "stopped");
            Ok(())
        };
        (scene.db, starts) = (Db::open(&scene.folder, &watch).ok(), starts + 1);
    }
    assert_eq!(starts, 8);
    scene.check(|_| false);
    // The large entries and those after the last group keep their rows.
    let (rows, bytes) = (scene.db().entries.len().unwrap(), scene.db().entries.disk_space());
    assert!(rows < 3 * 256 && bytes < 500_000, "{rows} rows in {bytes} bytes");
}
