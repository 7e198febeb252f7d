//! Which paths may leave this node. All of it reads the disk.

mod closure;
mod computed;
mod realisations;
mod sharing;
mod sources;
mod wanted;

use std::{collections::BTreeSet, sync::Arc};

use attest_protocol::{
    KeyId, ReadError,
    log::Hash,
    nix::{Digest, PathInfo, StorePath},
    record::{Attestation, Contents, Entry},
    trust::{Agreement, CasMemo, DeepMemo, Evidence, Offer, Trust, Verdict, Vote},
};
use parking_lot::{Mutex, MutexGuard};

pub(crate) use self::{
    closure::{Accepted, Offered},
    wanted::Wanted,
};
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
    /// Deep verdicts, with the generation of the logs that they hold for.
    deep: Mutex<(u64, DeepMemo)>,
    /// The same for closures with a computed `$cas`.
    closures: Mutex<(u64, CasMemo)>,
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
        Self { logs, nix, voters, deep: Mutex::default(), closures: Mutex::default() }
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
            let is_named = votes.is_some();
            let own = match self.offered(trust, db, digest, votes.unwrap_or_default())? {
                Some(verdict) => match verdict.offer() {
                    Some(Offer::Accepted(result)) => Some(Servable::accepted(&verdict, result, db)?),
                    Some(Offer::Unconfirmed(signature)) => {
                        let servable = Servable::new(signature.info().clone(), None, &[]);
                        Some(Servable {
                            deriver: signature.deriver().cloned(),
                            backing: Backing::Cache,
                            ..servable
                        })
                    }
                    None => None,
                },
                None => None,
            };
            // An operator that a package rule trusts alone must not shadow another path's hash part.
            let is_main = |it: &Servable| {
                it.backing == Backing::Quorum
                    && trust.policy().rule_for(it.info().path.name()).package().is_none()
            };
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

    /// The same, if it is this very path.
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
            let computed = trust.computed(out, db, &mut self.current(&self.closures).1)?;
            Ok(computed.or_else(|| verdict.accepted().map(|tally| tally.contents().clone())))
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
        let stands = !trust.policy().deep()
            || trust.is_deep(&offer.info().path, db, &mut self.current(&self.deep).1)?;
        Ok(stands.then_some(verdict))
    }

    /// A memo that is emptied if the logs or the policy have changed since it was last used.
    fn current<'a, T: Default>(&self, memo: &'a Mutex<(u64, T)>) -> MutexGuard<'a, (u64, T)> {
        let (mut memo, now) = (memo.lock(), self.logs.generation());
        if memo.0 != now {
            *memo = (now, T::default());
        }
        memo
    }

    fn computed_cas(&self, trust: &Trust, db: &Db, cas: Digest) -> Result<Option<Servable>, ReadError> {
        for out in db.computed_as(cas)? {
            let computed = trust.computed(&out, db, &mut self.current(&self.closures).1)?;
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
