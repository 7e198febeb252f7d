//! Which paths may leave this node. All of it reads the disk.

use attest_protocol::{
    KeyId, ReadError,
    nix::{Digest, NarHash, PathInfo, StorePath},
    record::{Attestation, Entry},
    trust::{Evidence, Tally, Trust},
};

use super::Cache;
use crate::storage::{Name, Storage};

/// A path that the cache key may sign. Only this file makes one.
pub(crate) struct Servable {
    info: PathInfo,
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

    /// Who is likely to hold its bytes.
    pub(crate) fn signers(&self) -> &[KeyId] {
        &self.signers
    }

    fn new(info: PathInfo, deriver: Option<StorePath>, tally: &Tally) -> Self {
        Self { info, deriver, signers: tally.votes().iter().map(|(_, vote)| vote.signer()).collect() }
    }
}

impl Cache {
    /// The accepted output with this hash part, or the source that an accepted output refers to.
    pub(crate) fn servable(&self, digest: Digest) -> Result<Option<Servable>, ReadError> {
        self.parts.book.read(|trust, storage| {
            let Some(tally) = self.accepted(trust, storage, digest)? else {
                return self.source(trust, storage, digest);
            };
            // The deriver is not among what votes agree on, so it is given only if they all do.
            let drv = &tally.first().attestation().build.drv;
            let agreed = tally.votes().iter().all(|(_, vote)| vote.attestation().build.drv == *drv);
            let mut info = tally.first().output().info();
            if tally.votes().iter().any(|(_, vote)| vote.output().ca != info.ca) {
                info.ca = None;
            }
            Ok(Some(Servable::new(info, agreed.then(|| drv.clone()), &tally)))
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
        let Some(tally) = trust.accepted(digest, storage)? else { return Ok(None) };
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

    fn source(
        &self,
        trust: &Trust,
        storage: &Storage,
        digest: Digest,
    ) -> Result<Option<Servable>, ReadError> {
        let votes = |key| trust.signer(key).is_some_and(|signer| signer.operator.is_some());
        for found in storage.named(Name::Source, digest, votes) {
            let found = found?;
            if trust.weigh(found.signer, found.position, storage)?.is_err() {
                continue;
            }
            let Some(attestation) = attestation(found.entry) else { continue };
            for contents in attestation.outputs.iter().map(|output| &output.contents) {
                let sources = attestation.sources_of(contents);
                if let Some(source) = sources.iter().find(|source| source.contents.out().digest() == digest)
                    && let Some(tally) = self.accepted(trust, storage, contents.out().digest())?
                    && tally.contents() == contents
                {
                    return Ok(Some(Servable::new(source.info(), None, &tally)));
                }
            }
        }
        Ok(None)
    }
}

fn attestation(entry: Entry) -> Option<Attestation> {
    if let Entry::Attestation(attestation) = entry { Some(attestation) } else { None }
}
