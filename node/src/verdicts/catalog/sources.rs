//! The content-addressed paths that accepted outputs refer to. No one builds them, so the votes on those
//! outputs describe them.
//!
//! One entry can describe thousands, and Nix asks for each. So what the entries and the verdict say of all
//! of an output's sources is worked out once, and kept.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use attest_protocol::{
    KeyId, ReadError,
    nix::{AddressCheck, Digest, PathInfo, StorePath},
    record::{Contents, Mapping, Source},
    trust::{Evidence, Rule, Trust, Vote},
};

use super::{Backing, Catalog, Servable, Wanted, attestation, memo::Kept, votes};
use crate::{
    db::{Db, Name},
    logs::Moment,
};

/// Bytes kept of entries, and of verdicts. The sources of the largest entry take about 10 MB.
const ENTRY_BYTES: u64 = 4 << 20;
const VERDICT_BYTES: u64 = 24 << 20;

/// An entry's signer and position.
type Place = (KeyId, u64);

pub(super) struct Sources {
    /// The outputs of an entry that refer to its sources.
    referrers: Kept<Place, Vec<Digest>>,
    /// The sources of one of this node's own entries.
    own: Kept<Place, Vec<PathInfo>>,
    by_output: Kept<Digest, (Moment, Option<Described>)>,
}

/// What the builds behind an accepted output say of its sources.
struct Described {
    out: StorePath,
    /// Whether they agree on its `$cas`, and so on that of each source.
    is_whole: bool,
    /// Each build's operator and key.
    builds: Vec<(String, KeyId)>,
    /// By a source's hash part, and if `is_whole` also by that of its `$cas`.
    ways: HashMap<Digest, Vec<Way>>,
}

/// One way to describe a source, with the numbers of the builds that do.
type Way = (Arc<Source>, Vec<usize>);

impl Sources {
    pub(super) fn new() -> Self {
        let (referrers, own) = (Kept::new(ENTRY_BYTES), Kept::new(ENTRY_BYTES));
        Self { referrers, own, by_output: Kept::new(VERDICT_BYTES) }
    }
}

impl Catalog {
    /// The source with this hash part, in its own form or as its `$cas`.
    pub(super) fn source(
        &self,
        trust: &Trust,
        db: &Db,
        digest: Digest,
    ) -> Result<Option<Servable>, ReadError> {
        let mut tried = BTreeSet::new();
        for place in db.places_naming(Name::Source, digest) {
            let (signer, position) = place?;
            if !votes(trust, signer) || trust.weigh(signer, position, db)?.is_err() {
                continue;
            }
            for out in self.referrers(db, (signer, position))?.iter().filter(|out| tried.insert(**out)) {
                let kept = self.described(trust, db, *out)?;
                let Some(described) = kept.1.as_ref().filter(|it| it.ways.contains_key(&digest)) else {
                    continue;
                };
                let rule = trust.policy().rule_for(described.out.name());
                let servable = match described.is_whole {
                    _ if !self.is_deep_enough(trust, &described.out)? => None,
                    true => described.of_whole_quorum(rule, digest),
                    false => described.of_own_bytes(trust, db, rule, digest)?,
                };
                if servable.is_some() {
                    return Ok(servable);
                }
            }
        }
        Ok(None)
    }

    /// What one of this node's entries says of the sources that it lists, in order of their paths.
    pub(super) fn own_sources(&self, (signer, position): Place) -> Result<Arc<Vec<PathInfo>>, ReadError> {
        let read = || {
            let sources = self.logs.db().entry(signer, position)?.and_then(attestation).map(|it| it.sources);
            let mut infos = Vec::from_iter(sources.iter().flatten().map(Source::info));
            infos.sort_by(|a, b| a.path.cmp(&b.path));
            let bytes = sources.iter().flatten().map(|it| size_of::<PathInfo>() + heap_bytes(&it.contents));
            Ok((infos, bytes.sum()))
        };
        self.sources.own.get((signer, position), |_| true, read)
    }

    fn referrers(&self, db: &Db, (signer, position): Place) -> Result<Arc<Vec<Digest>>, ReadError> {
        let read = || {
            // An error is not remembered, and the entry may be fetched back.
            let entry =
                db.entry(signer, position)?.ok_or_else(|| ReadError("it has just been pruned".into()))?;
            let Some(entry) = attestation(entry) else { return Ok((Vec::new(), 0)) };
            let sources: HashSet<_> = entry.sources.iter().map(|source| &source.contents.path).collect();
            let outputs = entry.outputs.iter().map(|output| &output.contents);
            let referring = outputs.filter(|it| it.dependencies().any(|path| sources.contains(path)));
            let outs = Vec::from_iter(referring.map(|it| it.out().digest()));
            let bytes = outs.capacity() * size_of::<Digest>();
            Ok((outs, bytes))
        };
        self.sources.referrers.get((signer, position), |_| true, read)
    }

    /// It rests on the output's own verdict alone, so `deep = true` is for the caller to apply.
    fn described(
        &self,
        trust: &Trust,
        db: &Db,
        out: Digest,
    ) -> Result<Arc<(Moment, Option<Described>)>, ReadError> {
        let read = || {
            let moment = self.logs.moment();
            let verdict = trust.verdict_by_hash(out, db.votes(out)?, db)?.filter(|it| it.offer().is_some());
            let described = verdict.as_ref().and_then(|verdict| {
                let (result, whole) = (verdict.accepted_bytes()?, verdict.accepted());
                let builds = whole.map_or(result.built(), |tally| tally.votes());
                Some(Described::new(&result.info().path, builds, whole.is_some()))
            });
            let bytes = described.as_ref().map_or(0, Described::bytes);
            Ok(((moment, described), bytes))
        };
        self.sources.by_output.get(out, |(since, _)| self.logs.is_unchanged(*since, out), read)
    }
}

impl Described {
    fn new(out: &StorePath, builds: &[(&str, Vote)], is_whole: bool) -> Self {
        let same = |a: &Source, b: &Source| match is_whole {
            true => a.contents == b.contents,
            false => a.contents.has_bytes(&b.info()),
        };
        let mut ways = HashMap::<Digest, Vec<Way>>::new();
        for (build, (_, vote)) in builds.iter().enumerate() {
            for source in vote.attestation().sources_of(vote.contents()) {
                let (path, mut shared) = (&source.contents.path, None);
                for digest in [path.path().digest()].into_iter().chain(is_whole.then(|| path.cas_digest())) {
                    let known = ways.entry(digest).or_insert_with(|| Vec::with_capacity(1));
                    // A build has one say on a hash part.
                    if known.iter().any(|(_, by)| by.last() == Some(&build)) {
                        continue;
                    }
                    match known.iter_mut().find(|(other, _)| same(other, source)) {
                        Some((_, by)) => by.push(build),
                        None => {
                            let source = shared.get_or_insert_with(|| Arc::new(source.clone()));
                            known.push((source.clone(), vec![build]));
                        }
                    }
                }
            }
        }
        let builds = builds.iter().map(|(operator, vote)| ((*operator).to_owned(), vote.signer())).collect();
        Self { out: out.clone(), is_whole, builds, ways }
    }

    /// The quorum agrees on the source's `$cas`. Its address does not fix all that is said of it, so where
    /// the voters describe it differently, a description needs a quorum of its own.
    fn of_whole_quorum(&self, rule: &Rule, digest: Digest) -> Option<Servable> {
        let mut described = Vec::from_iter(self.ways_of(digest));
        if described.len() > 1 {
            described.retain(|(_, operators)| rule.is_met(operators));
        }
        let (source, _) = described.pop().filter(|_| described.is_empty())?;
        let info =
            if source.contents.out().digest() == digest { source.info() } else { source.contents.cas_info() };
        // One voter may be all that describes a source, so its rewritten form must prove itself too.
        info.ca.is_some().then(|| self.servable(info, Some(&source.contents), Backing::Quorum))
    }

    /// The quorum agrees only that the output refers to this path, so only its own form is served. Where
    /// its address does not fix its NAR hash, as for a flat download, the best supported description is.
    fn of_own_bytes(
        &self,
        trust: &Trust,
        db: &Db,
        rule: &Rule,
        digest: Digest,
    ) -> Result<Option<Servable>, ReadError> {
        let mut best: Option<(_, Servable)> = None;
        for (source, mut operators) in self.ways_of(digest) {
            let (info, own) = (source.info(), trust.verdict(source.contents.out(), db)?);
            let signed = own.signatures().iter().filter(|(_, signature)| signature.info().same_bytes(&info));
            operators.extend(signed.map(|(cache, _)| cache.operator.as_str()));
            let hashed_here = db.computed(digest)?.is_some_and(|it| it.contents().has_bytes(&info));
            let is_backed = hashed_here || rule.is_met(&operators);
            let rank = (hashed_here, is_backed, operators.len());
            let is_proven = source.ca.check(&info) == AddressCheck::Proven;
            let backing = if is_backed || is_proven { Backing::Quorum } else { Backing::Address };
            if best.as_ref().is_none_or(|(other, _)| rank > *other) {
                best = Some((rank, self.servable(info, None, backing)));
            }
        }
        Ok(best.map(|(_, servable)| servable))
    }

    /// Each way in which the builds describe a source, with the operators who do.
    fn ways_of(&self, digest: Digest) -> impl Iterator<Item = (&Source, BTreeSet<&str>)> {
        let ways = self.ways.get(&digest).into_iter().flatten();
        ways.map(|(source, by)| (&**source, by.iter().map(|build| self.builds[*build].0.as_str()).collect()))
    }

    fn servable(&self, info: PathInfo, contents: Option<&Contents>, backing: Backing) -> Servable {
        let signers = self.builds.iter().map(|(_, signer)| *signer).collect();
        Servable { wanted: Wanted { info, contents: contents.cloned(), signers }, deriver: None, backing }
    }

    fn bytes(&self) -> usize {
        let way = |(source, by): &Way| {
            let shared = (size_of::<Source>() + heap_bytes(&source.contents)) / Arc::strong_count(source);
            shared + size_of::<(Digest, Vec<Way>, Way)>() + by.capacity() * size_of::<usize>()
        };
        self.ways.values().flatten().map(way).sum::<usize>() + self.builds.len() * 128
    }
}

fn heap_bytes(contents: &Contents) -> usize {
    let each = contents.references.iter().map(|it| size_of::<Mapping>() + it.path().name().len());
    contents.out().name().len() + each.sum::<usize>()
}
