//! Which paths may leave this node. All of it reads the disk.

use std::collections::BTreeSet;

use attest_protocol::{
    KeyId, ReadError,
    nix::{Digest, NarHash, PathInfo, StorePath},
    record::{Attestation, Contents, Entry, Mapping, Source},
    trust::{Evidence, Tally, Trust, Vote},
};

use super::{Cache, sources::Wanted};
use crate::storage::{Name, Storage};

/// A path that the cache key may sign. Only this file makes one.
pub(crate) struct Servable {
    info: PathInfo,
    /// The vote behind it. `info` is of its `$out` or of its `$cas`.
    contents: Contents,
    deriver: Option<StorePath>,
    signers: Vec<KeyId>,
}

impl Servable {
    pub(crate) fn info(&self) -> &PathInfo {
        &self.info
    }

    pub(crate) fn deriver(&self) -> Option<&StorePath> {
        self.deriver.as_ref()
    }

    pub(crate) fn contents(&self) -> &Contents {
        &self.contents
    }

    pub(super) fn into_wanted(self) -> Wanted {
        Wanted { info: self.info, contents: Some(self.contents), signers: self.signers }
    }

    fn new(info: PathInfo, contents: &Contents, deriver: Option<StorePath>, tally: &Tally) -> Self {
        let signers = tally.votes().iter().map(|(_, vote)| vote.signer()).collect();
        Self { info, contents: contents.clone(), deriver, signers }
    }
}

impl Cache {
    /// What has this hash part: an accepted output or a source that one refers to, or the `$cas` of either.
    pub(crate) fn servable(&self, digest: Digest) -> Result<Option<Servable>, ReadError> {
        self.parts.book.read(|trust, storage| {
            // It could not take in a retraction, so any verdict may be out of date.
            if storage.has_failed() {
                return Ok(None);
            }
            let Some(votes) = storage.votes_if_named(digest)? else { return Ok(None) };
            let tally = self.accepted_among(trust, storage, votes)?;
            let is_main =
                |contents: &Contents| trust.policy().rule_for(contents.out().name()).package().is_none();
            // An operator that a package rule trusts alone must not shadow another path's hash part.
            let tally = match tally {
                Some(tally) if is_main(tally.contents()) => tally,
                by_package => {
                    let cas = self.cas(trust, storage, digest)?;
                    if cas.as_ref().is_some_and(|cas| is_main(&cas.contents)) {
                        return Ok(cas);
                    }
                    match (self.source(trust, storage, digest)?, by_package) {
                        (None, Some(tally)) => tally,
                        (source, _) => return Ok(source.or(cas)),
                    }
                }
            };
            // The deriver is not among what votes agree on, so it is given only if they all do.
            let drv = &tally.first().attestation().build.drv;
            let agreed = tally.votes().iter().all(|(_, vote)| vote.attestation().build.drv == *drv);
            let mut info = tally.first().output().info();
            if tally.votes().iter().any(|(_, vote)| vote.output().ca != info.ca) {
                info.ca = None;
            }
            Ok(Some(Servable::new(info, tally.contents(), agreed.then(|| drv.clone()), &tally)))
        })
    }

    /// A version of a path that peers may have: one that is servable, one that this node
    /// attested, or a source that such a one refers to.
    pub(crate) fn shareable(&self, path: &StorePath, hash: NarHash) -> Option<PathInfo> {
        let wanted = |info: &PathInfo| info.path == *path && info.nar_hash == hash;
        let book = &self.parts.book;
        let attested = || {
            let votes = book.storage().votes(path.digest()).ok()?;
            let own = votes.iter().filter(|vote| book.is_own(vote.signer()));
            own.map(|vote| vote.contents().info()).find(wanted)
        };
        let referred = || {
            let own = book.storage().named(Name::Source, path.digest(), |signer| book.is_own(signer));
            own.filter_map(|found| attestation(found.ok()?.entry))
                .find_map(|attestation| attestation.sources.iter().map(|source| source.info()).find(wanted))
        };
        let served = || self.servable(path.digest()).ok()?.map(|servable| servable.info).filter(wanted);
        attested().or_else(referred).or_else(served)
    }

    fn accepted<'a>(
        &self,
        trust: &'a Trust,
        storage: &Storage,
        digest: Digest,
    ) -> Result<Option<Tally<'a>>, ReadError> {
        self.accepted_among(trust, storage, storage.votes(digest)?)
    }

    fn accepted_among<'a>(
        &self,
        trust: &'a Trust,
        storage: &Storage,
        votes: Vec<Vote>,
    ) -> Result<Option<Tally<'a>>, ReadError> {
        let Some(tally) = trust.accepted_among(votes, storage)? else { return Ok(None) };
        if !trust.policy().deep() {
            return Ok(Some(tally));
        }
        let (generation, memo) = &mut *self.deep.lock();
        let now = self.parts.book.generation();
        if std::mem::replace(generation, now) != now {
            memo.clear();
        }
        Ok(trust.is_deep(tally.contents().out(), storage, memo)?.then_some(tally))
    }

    fn cas(&self, trust: &Trust, storage: &Storage, digest: Digest) -> Result<Option<Servable>, ReadError> {
        let (mut tried, mut by_package) = (BTreeSet::new(), None);
        for found in storage.named(Name::Cas, digest, |key| votes(trust, key)) {
            let outputs = attestation(found?.entry).into_iter().flat_map(|attestation| attestation.outputs);
            for mapping in
                outputs.map(|output| output.contents.path).filter(|path| path.cas_digest() == digest)
            {
                if tried.insert(mapping.clone())
                    && let Some(tally) = self.accepted(trust, storage, mapping.path().digest())?
                    && tally.contents().path == mapping
                {
                    // An operator that a package rule trusts alone must not shadow the main rule.
                    let servable = Servable::new(tally.contents().cas_info(), tally.contents(), None, &tally);
                    match trust.policy().rule_for(mapping.path().name()).package() {
                        None => return Ok(Some(servable)),
                        Some(_) => by_package = by_package.or(Some(servable)),
                    }
                }
            }
        }
        Ok(by_package)
    }

    fn source(
        &self,
        trust: &Trust,
        storage: &Storage,
        digest: Digest,
    ) -> Result<Option<Servable>, ReadError> {
        let named = |path: &Mapping| path.path().digest() == digest || path.cas_digest() == digest;
        let mut tried = BTreeSet::new();
        for found in storage.named(Name::Source, digest, |key| votes(trust, key)) {
            let found = found?;
            if trust.weigh(found.signer, found.position, storage)?.is_err() {
                continue;
            }
            let Some(attestation) = attestation(found.entry) else { continue };
            for contents in attestation.outputs.iter().map(|output| &output.contents) {
                if attestation.sources_of(contents).iter().any(|source| named(&source.contents.path))
                    && tried.insert(contents.out().clone())
                    && let Some(tally) = self.accepted(trust, storage, contents.out().digest())?
                    && let Some(source) = agreed_source(trust, &tally, named)
                {
                    let own = source.contents.out().digest() == digest;
                    let info = if own { source.info() } else { source.contents.cas_info() };
                    // One voter may be all that describes a source, so its rewritten form must prove itself too.
                    if info.ca.is_some() {
                        return Ok(Some(Servable::new(info, &source.contents, None, &tally)));
                    }
                }
            }
        }
        Ok(None)
    }
}

/// A source of an accepted output. Its address does not fix all that is said of it, so where the
/// voters describe it differently, a description needs a quorum of its own.
fn agreed_source<'a>(
    trust: &Trust,
    tally: &'a Tally,
    named: impl Fn(&Mapping) -> bool,
) -> Option<&'a Source> {
    let mut described: Vec<(&Source, BTreeSet<&str>)> = Vec::new();
    for (operator, vote) in tally.votes() {
        let sources = vote.attestation().sources_of(vote.contents());
        let Some(source) = sources.into_iter().find(|source| named(&source.contents.path)) else { continue };
        match described.iter_mut().find(|(other, _)| other.contents == source.contents) {
            Some((_, operators)) => _ = operators.insert(operator),
            None => described.push((source, [*operator].into())),
        }
    }
    if described.len() > 1 {
        let rule = trust.policy().rule_for(tally.contents().out().name());
        described.retain(|(_, operators)| rule.is_met(operators));
    }
    described.pop().filter(|_| described.is_empty()).map(|(source, _)| source)
}

fn votes(trust: &Trust, key: KeyId) -> bool {
    trust.signer(key).is_some_and(|signer| signer.operator.is_some())
}

fn attestation(entry: Entry) -> Option<Attestation> {
    if let Entry::Attestation(attestation) = entry { Some(attestation) } else { None }
}
