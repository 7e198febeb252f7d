//! Keys, paths, entries and signers that the other modules share.

use std::{collections::BTreeMap, fmt::Display};

use attest_protocol::{
    SecretKey, Signed,
    log::{Extension, Fork, Hash, Log},
    nix::{Digest, NarHash, NarInfo, PathInfo, StorePath},
    record::{Attestation, Build, Contents, Entry, Mapping, Output, Retraction, Revocation, Succession},
    trust::{CacheSignature, Ledger, MemoryLog, Policy, Status, Trust},
};
use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, so that a failure is never a matter of luck.
pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Asserts that something was refused, with these words in the reason.
#[track_caller]
pub(crate) fn refused<T, E: Display>(result: Result<T, E>, words: &str) {
    let error = result.err().map(|error| error.to_string());
    assert!(error.as_ref().is_some_and(|error| error.contains(words)), "wanted `{words}`, got {error:?}");
}

fn bytes_of<const N: usize>(label: impl Display) -> [u8; N] {
    *blake3::hash(label.to_string().as_bytes()).as_bytes().first_chunk().unwrap()
}

/// The key with this name.
pub(crate) fn key(name: &str) -> SecretKey {
    SecretKey::from_seed(name, bytes_of(name)).unwrap()
}

/// The store path with this name.
pub(crate) fn path(name: &str) -> StorePath {
    StorePath::new(Digest(bytes_of(name)), name).unwrap()
}

/// One of the results that a path could have.
pub(crate) fn mapping(name: &str, result: u8) -> Mapping {
    Mapping::new(path(name), Digest(bytes_of(format!("{name} {result}"))))
}

pub(crate) fn contents(path: Mapping) -> Contents {
    let nar_hash = NarHash(bytes_of(path.cas()));
    let blanked_hash = Hash(nar_hash.0);
    Contents { path, nar_hash, nar_size: 120, references: vec![], cas_nar_hash: nar_hash, blanked_hash }
}

/// The same bytes of `name` whatever `result` the path that it refers to has. Only the `$cas` follows that.
pub(crate) fn referring(name: &str, to: &str, result: u8) -> Contents {
    let other = contents(mapping(name, 100 + result));
    let own = contents(mapping(name, 0));
    Contents { nar_hash: own.nar_hash, references: vec![mapping(to, result)], ..other }
}

pub(crate) fn build() -> Build {
    Build { drv: path("any.drv"), system: "x86_64-linux".into(), nix: "2.8.0".into(), time: 1_700_000_000 }
}

pub(crate) fn attestation(out: Mapping, inputs: Vec<Mapping>) -> Attestation {
    let outputs = vec![Output { name: "out".into(), contents: contents(out), ca: None }];
    Attestation { build: build(), outputs, inputs, leaves: vec![], sources: vec![], floating: None }
}

pub(crate) fn retraction(position: u64) -> Entry {
    Entry::Retraction(Retraction { position, reason: "bad memory".into() })
}

pub(crate) fn revocation(keep: u64) -> Entry {
    Entry::Revocation(Revocation { keep, reason: "stolen".into(), successor: None })
}

/// A revocation of `from` that keeps every entry and hands over to `to`.
pub(crate) fn rotation(from: &str, to: &str) -> Entry {
    let consent = Signed::new(&key(to), Succession { from: key(from).id(), to: key(to).public() });
    Entry::Revocation(Revocation { keep: u64::MAX, reason: "rotated".into(), successor: Some(consent) })
}

/// The text of a policy: `settings`, then each of the space-separated `signers`.
pub(crate) fn policy(settings: &str, signers: &str) -> String {
    signers.split_whitespace().fold(format!("{settings}\n"), |text, name| text + &signer(name, ""))
}

pub(crate) fn signer(name: &str, settings: &str) -> String {
    format!("[[signer]]\nkey = '{}'\n{settings}\n", key(name).public())
}

/// The lines of a policy for the cache whose key has this name.
pub(crate) fn cache(name: &str, settings: &str) -> String {
    format!("[[cache]]\nurl = 'https://{name}.example.org'\nkey = '{}'\n{settings}\n", key(name).public())
}

/// What the cache with this name would sign.
pub(crate) fn signature(cache: &str, info: &PathInfo) -> CacheSignature {
    let narinfo = NarInfo::signed(info, None, "nar", &key(cache)).unwrap();
    CacheSignature::find(info, None, &narinfo.signatures(), &key(cache).public()).unwrap()
}

pub(crate) fn trust(policy: &str, ledger: &Ledger) -> Trust {
    Trust::new(Policy::parse(policy).unwrap(), ledger).unwrap()
}

/// A log of these entries, under one checkpoint.
pub(crate) fn log_of(name: &str, entries: &[Vec<u8>]) -> MemoryLog {
    let mut log = MemoryLog::default();
    log.extend(&Extension::sign(&key(name), None, entries.to_vec()).unwrap());
    log
}

pub(crate) fn fork(name: &str) -> Fork {
    let head = |entry| log_of(name, &[vec![entry]]).head().unwrap().clone();
    Fork::try_from((head(0), head(1))).unwrap()
}

/// Some signers' entries, as one node holds them.
#[derive(Default)]
pub(crate) struct World {
    pub(crate) entries: BTreeMap<String, Vec<Vec<u8>>>,
    pub(crate) ledger: Ledger,
}

impl World {
    /// Appends an entry to the log of each of the space-separated `signers`.
    pub(crate) fn state(&mut self, signers: &str, entry: Entry) -> &mut Self {
        let bytes = entry.to_bytes().unwrap();
        for name in signers.split_whitespace() {
            let log = self.entries.entry(name.into()).or_default();
            self.ledger.add(key(name).id(), log.len() as u64, &bytes);
            log.push(bytes.clone());
        }
        self
    }

    pub(crate) fn vote(&mut self, signers: &str, name: &str, result: u8) -> &mut Self {
        self.built(signers, name, result, &[])
    }

    pub(crate) fn built(&mut self, signers: &str, name: &str, result: u8, from: &[(&str, u8)]) -> &mut Self {
        let inputs = from.iter().map(|(name, result)| mapping(name, *result)).collect();
        self.state(signers, Entry::Attestation(attestation(mapping(name, result), inputs)))
    }

    /// A vote for these contents, whose references are its inputs too.
    pub(crate) fn gave(&mut self, signers: &str, contents: Contents) -> &mut Self {
        let mut built = attestation(contents.path.clone(), contents.references.clone());
        built.outputs[0].contents = contents;
        self.state(signers, Entry::Attestation(built))
    }

    /// Each of the space-separated `caches` signs the bytes of a result.
    pub(crate) fn sign(&mut self, caches: &str, name: &str, result: u8) -> &mut Self {
        let info = contents(mapping(name, result)).info();
        caches.split_whitespace().for_each(|cache| self.ledger.add_signature(signature(cache, &info)));
        self
    }

    pub(crate) fn status(&self, policy: &str, name: &str) -> Status {
        trust(policy, &self.ledger).verdict(&path(name), &self.ledger).unwrap().status()
    }
}
