//! Which paths may leave this node. All of it reads the disk.

mod closure;
mod computed;
mod memo;
mod realisations;
mod sharing;
mod sources;
mod wanted;

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use attest_protocol::{
    KeyId, ReadError,
    log::Hash,
    nix::{Digest, PathInfo, StorePath},
    record::{Attestation, Contents, Entry},
    trust::{Agreement, CasMemo, DeepMemo, Evidence, Offer, Trust, Verdict, Vote},
};
use parking_lot::Mutex;

pub(crate) use self::{
    closure::{Accepted, Offered},
    wanted::Wanted,
};
use self::{memo::Walked, sources::Sources};
use super::voters::Voters;
use crate::{
    db::{Db, Name},
    logs::Logs,
    nix::Nix,
};

/// Decides, from the logs and the policy, what Nix and peers may have.
pub(crate) struct Catalog {
    logs: Arc<Logs>,
    nix: Nix,
    voters: Arc<Voters>,
    deep: Walked<DeepMemo>,
    /// The closures behind computed `$cas`.
    closures: Walked<CasMemo>,
    sources: Sources,
    /// Paths whose whole closure may be served, with the generation of the logs that this holds for.
    whole: Mutex<(u64, HashSet<StorePath>)>,
}

/// What a path's own evidence says of it.
pub(crate) enum Lookup<T> {
    /// This is served, or nothing is.
    Decided(Option<T>),
    /// It depends on other paths.
    Open,
}

/// A path that may be served. Only the catalog makes one.
pub(crate) struct Servable {
    wanted: Wanted,
    deriver: Option<StorePath>,
    backing: Backing,
}

/// Why a path may be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Backing {
    /// A quorum stands behind its bytes, or this node computed them from such.
    Quorum,
    /// Only its content address does. Nix checks that itself, so the node signs nothing.
    Address,
    /// A trusted cache signed it, and `unconfirmed = "serve"`.
    Cache,
}

impl Servable {
    pub(crate) fn info(&self) -> &PathInfo {
        &self.wanted.info
    }

    pub(crate) fn deriver(&self) -> Option<&StorePath> {
        self.deriver.as_ref()
    }

    pub(crate) fn backing(&self) -> Backing {
        self.backing
    }

    /// Its key in the disk cache.
    pub(crate) fn key(&self) -> Hash {
        self.wanted.key()
    }

    pub(crate) fn into_wanted(self) -> Wanted {
        self.wanted
    }

    /// Whether the main rule accepts it. An operator that a package rule trusts alone must not shadow
    /// another path's hash part.
    fn is_main(&self, trust: &Trust) -> bool {
        self.backing == Backing::Quorum
            && trust.policy().rule_for(self.info().path.name()).package().is_none()
    }

    fn new(info: PathInfo, contents: Option<&Contents>, builds: &[(&str, Vote)]) -> Self {
        let signers = builds.iter().map(|(_, vote)| vote.signer()).collect();
        let wanted = Wanted { info, contents: contents.cloned(), signers };
        Self { wanted, deriver: None, backing: Backing::Quorum }
    }

    fn accepted(verdict: &Verdict, result: &Agreement, db: &Db) -> Result<Self, ReadError> {
        // Neither of these is among what votes agree on, so each is given only if they all do.
        let (built, signed) = (result.built().iter().map(|it| &it.1), result.signed().iter().map(|it| &it.1));
        let deriver = match result.built() {
            [] => unanimous(signed.clone().map(|signature| signature.deriver())),
            _ => unanimous(built.clone().map(|vote| Some(&vote.attestation().build.drv))),
        };
        let ca = match result.built() {
            [] => unanimous(signed.map(|signature| signature.info().ca.as_ref())),
            _ => unanimous(built.map(|vote| vote.output().ca.as_ref())),
        };
        let ca =
            ca.filter(|ca| ca.check(result.info()) != attest_protocol::nix::AddressCheck::Wrong).cloned();
        // A computed result helps to find the bytes, even once the closure behind its `$cas` has changed.
        let agreed = verdict.accepted().map(|tally| tally.contents());
        let computed = if agreed.is_none() { db.computed(result.info().path.digest())? } else { None };
        let contents =
            agreed.or(computed.as_ref().map(|it| it.contents()).filter(|it| it.has_bytes(result.info())));
        let servable = Self::new(PathInfo { ca, ..result.info().clone() }, contents, result.built());
        Ok(Self { deriver: deriver.cloned(), ..servable })
    }
}

impl Catalog {
    pub(crate) fn new(logs: Arc<Logs>, nix: Nix, voters: Arc<Voters>) -> Self {
        let (deep, closures, whole) = Default::default();
        Self { logs, nix, voters, deep, closures, sources: Sources::new(), whole }
    }

    /// What has this hash part: an accepted output or a source that one refers to, the `$cas` of either,
    /// or an unconfirmed path.
    pub(crate) fn servable(&self, digest: Digest) -> Result<Option<Servable>, ReadError> {
        self.logs.read(|trust, db| {
            // It could not take in a retraction, so any verdict may be out of date.
            if db.has_failed() {
                return Ok(None);
            }
            let votes = db.votes_if_named(digest)?;
            let (is_named, own) = (votes.is_some(), self.own(trust, db, digest, votes)?);
            let is_main = |it: &Servable| it.is_main(trust);
            if own.as_ref().is_some_and(is_main) {
                return Ok(own);
            }
            if let Some(computed) = self.computed_cas(trust, db, digest)? {
                return Ok(Some(computed));
            }
            if !is_named {
                return Ok(own);
            }
            let cas = self.agreed_cas(trust, db, digest)?;
            if cas.as_ref().is_some_and(is_main) {
                return Ok(cas);
            }
            Ok(match (self.source(trust, db, digest)?, own) {
                (Some(source), Some(own))
                    if (source.backing, own.backing) == (Backing::Address, Backing::Cache) =>
                {
                    Some(own)
                }
                (source, own) => source.or(own).or(cas),
            })
        })
    }

    /// The same, if that follows from the votes and signatures on this hash part, and from nothing else naming
    /// it. It never walks through other paths, nor waits for a thread that does.
    pub(crate) fn plainly_servable(&self, digest: Digest) -> Result<Lookup<Servable>, ReadError> {
        self.logs.read(|trust, db| {
            if trust.policy().deep() || db.has_failed() {
                return Ok(Lookup::Open);
            }
            let votes = db.votes_if_named(digest)?;
            let (is_named, own) = (votes.is_some(), self.own(trust, db, digest, votes)?);
            let names = |name| db.places_naming(name, digest).next().is_some();
            let is_open = !own.as_ref().is_some_and(|it| it.is_main(trust))
                && (!db.computed_as(digest)?.is_empty()
                    || (is_named && (names(Name::Source) || names(Name::Cas))));
            Ok(if is_open { Lookup::Open } else { Lookup::Decided(own) })
        })
    }

    /// What [`Self::servable`] gives, if it is this very path.
    pub(crate) fn servable_path(&self, path: &StorePath) -> Result<Option<Servable>, ReadError> {
        Ok(self.servable(path.digest())?.filter(|found| found.info().path == *path))
    }

    /// The contents of a served output, if it has a `$cas`: a computed one, or else the one of a quorum.
    pub(crate) fn contents(&self, out: &StorePath) -> Result<Option<Contents>, ReadError> {
        self.logs.read(|trust, db| {
            let verdict = self.offered(trust, db, out.digest(), db.votes(out.digest())?)?;
            let is_it = |verdict: &Verdict| verdict.accepted_bytes().is_some_and(|it| it.info().path == *out);
            let Some(verdict) = verdict.filter(|it| is_it(it) && !db.has_failed()) else {
                return Ok(None);
            };
            let computed = self.computed(trust, out)?;
            Ok(computed.or_else(|| verdict.accepted().map(|tally| tally.contents().clone())))
        })
    }

    /// What the votes and signatures on a hash part offer.
    fn own(
        &self,
        trust: &Trust,
        db: &Db,
        digest: Digest,
        votes: Option<Vec<Vote>>,
    ) -> Result<Option<Servable>, ReadError> {
        let Some(verdict) = self.offered(trust, db, digest, votes.unwrap_or_default())? else {
            return Ok(None);
        };
        Ok(match verdict.offer() {
            Some(Offer::Accepted(result)) => Some(Servable::accepted(&verdict, result, db)?),
            Some(Offer::Unconfirmed(signature)) => {
                let servable = Servable::new(signature.info().clone(), None, &[]);
                Some(Servable { deriver: signature.deriver().cloned(), backing: Backing::Cache, ..servable })
            }
            None => None,
        })
    }

    /// The verdict on a hash part, if it has an offer that `deep = true` does not bar.
    fn offered<'a>(
        &self,
        trust: &'a Trust,
        db: &Db,
        digest: Digest,
        votes: Vec<Vote>,
    ) -> Result<Option<Verdict<'a>>, ReadError> {
        let Some(verdict) = trust.verdict_by_hash(digest, votes, db)? else { return Ok(None) };
        let Some(offer) = verdict.offer() else { return Ok(None) };
        Ok(self.is_deep_enough(trust, &offer.info().path)?.then_some(verdict))
    }

    fn is_deep_enough(&self, trust: &Trust, out: &StorePath) -> Result<bool, ReadError> {
        Ok(!trust.policy().deep() || self.deep.walk(&self.logs, |db, memo| trust.is_deep(out, db, memo))?)
    }

    fn computed(&self, trust: &Trust, out: &StorePath) -> Result<Option<Contents>, ReadError> {
        self.closures.walk(&self.logs, |db, memo| trust.computed(out, db, memo))
    }

    fn computed_cas(&self, trust: &Trust, db: &Db, cas: Digest) -> Result<Option<Servable>, ReadError> {
        for out in db.computed_as(cas)? {
            let computed = self.computed(trust, &out)?;
            let Some(contents) = computed.filter(|it| it.path.cas_digest() == cas) else { continue };
            let signers = match self.offered(trust, db, out.digest(), db.votes(out.digest())?)? {
                Some(verdict) => Some(Vec::from_iter(
                    verdict.accepted_bytes().iter().flat_map(|it| it.built()).map(|(_, vote)| vote.signer()),
                )),
                None => self.source(trust, db, out.digest())?.map(|source| source.wanted.signers),
            };
            // A source that is its own `$cas` is served as the source that it is.
            if let Some(signers) = signers.filter(|_| out.digest() != cas) {
                let wanted = Wanted { info: contents.cas_info(), contents: Some(contents), signers };
                return Ok(Some(Servable { wanted, deriver: None, backing: Backing::Quorum }));
            }
        }
        Ok(None)
    }

    fn agreed_cas(&self, trust: &Trust, db: &Db, cas: Digest) -> Result<Option<Servable>, ReadError> {
        let (mut tried, mut by_package) = (BTreeSet::new(), None);
        for found in db.named(Name::Cas, cas, |key| votes(trust, key)) {
            let outputs = attestation(found?.entry).into_iter().flat_map(|attestation| attestation.outputs);
            for mapping in outputs.map(|output| output.contents.path).filter(|path| path.cas_digest() == cas)
            {
                let out = mapping.path().digest();
                if tried.insert(mapping.clone())
                    && let Some(verdict) = self.offered(trust, db, out, db.votes(out)?)?
                    && let Some(tally) = verdict.accepted().filter(|tally| tally.contents().path == mapping)
                {
                    // An operator that a package rule trusts alone must not shadow the main rule.
                    let servable =
                        Servable::new(tally.contents().cas_info(), Some(tally.contents()), tally.votes());
                    match verdict.rule().package() {
                        None => return Ok(Some(servable)),
                        Some(_) => by_package = by_package.or(Some(servable)),
                    }
                }
            }
        }
        Ok(by_package)
    }
}

fn unanimous<T: PartialEq>(mut all: impl Iterator<Item = Option<T>>) -> Option<T> {
    let first = all.next()?;
    if all.all(|other| other == first) { first } else { None }
}

fn votes(trust: &Trust, key: KeyId) -> bool {
    trust.signer(key).is_some_and(|signer| signer.operator.is_some())
}

fn attestation(entry: Entry) -> Option<Attestation> {
    if let Entry::Attestation(attestation) = entry { Some(attestation) } else { None }
}
