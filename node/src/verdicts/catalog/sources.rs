//! The content-addressed paths that accepted outputs refer to. No one builds them, so the votes on those
//! outputs describe them.

use std::collections::BTreeSet;

use attest_protocol::{
    ReadError,
    nix::{AddressCheck, Digest},
    record::{Mapping, Source},
    trust::{Evidence, Trust, Verdict, Vote},
};

use super::{Backing, Catalog, Servable, attestation, votes};
use crate::db::{Db, Name};

impl Catalog {
    /// The source with this hash part, in its own form or as its `$cas`.
    pub(super) fn source(
        &self,
        trust: &Trust,
        db: &Db,
        digest: Digest,
    ) -> Result<Option<Servable>, ReadError> {
        let named = |path: &Mapping| path.path().digest() == digest || path.cas_digest() == digest;
        let mut tried = BTreeSet::new();
        for found in db.named(Name::Source, digest, |key| votes(trust, key)) {
            let found = found?;
            if trust.weigh(found.signer, found.position, db)?.is_err() {
                continue;
            }
            let Some(attestation) = attestation(found.entry) else { continue };
            for contents in attestation.outputs.iter().map(|output| &output.contents) {
                let out = contents.out().digest();
                if !attestation.sources_of(contents).iter().any(|source| named(&source.contents.path))
                    || !tried.insert(contents.out().clone())
                {
                    continue;
                }
                let Some(verdict) = self.offered(trust, db, out, db.votes(out)?)? else { continue };
                let servable = match (verdict.accepted(), verdict.accepted_bytes()) {
                    (Some(tally), _) => of_whole_quorum(&verdict, tally.votes(), digest, named),
                    (None, Some(result)) => of_own_bytes(trust, db, &verdict, result.built(), digest)?,
                    (None, None) => None,
                };
                if servable.is_some() {
                    return Ok(servable);
                }
            }
        }
        Ok(None)
    }
}

/// The quorum agrees on the source's `$cas`. Its address does not fix all that is said of it, so where
/// the voters describe it differently, a description needs a quorum of its own.
fn of_whole_quorum(
    verdict: &Verdict,
    builds: &[(&str, Vote)],
    digest: Digest,
    named: impl Fn(&Mapping) -> bool,
) -> Option<Servable> {
    let mut described = describe(builds, named, |a, b| a.contents == b.contents);
    if described.len() > 1 {
        described.retain(|(_, operators)| verdict.rule().is_met(operators));
    }
    let (source, _) = described.pop().filter(|_| described.is_empty())?;
    let info =
        if source.contents.out().digest() == digest { source.info() } else { source.contents.cas_info() };
    // One voter may be all that describes a source, so its rewritten form must prove itself too.
    info.ca.is_some().then(|| Servable::new(info, Some(&source.contents), builds))
}

/// The quorum agrees only that the output refers to this path, so only its own form is served. Where
/// its address does not fix its NAR hash, as for a flat download, the best supported description is.
fn of_own_bytes(
    trust: &Trust,
    db: &Db,
    verdict: &Verdict,
    builds: &[(&str, Vote)],
    digest: Digest,
) -> Result<Option<Servable>, ReadError> {
    let named = |path: &Mapping| path.path().digest() == digest;
    let mut best: Option<(_, Servable)> = None;
    for (source, mut operators) in describe(builds, named, |a, b| a.contents.has_bytes(&b.info())) {
        let (info, own) = (source.info(), trust.verdict(source.contents.out(), db)?);
        let signed = own.signatures().iter().filter(|(_, signature)| signature.info().same_bytes(&info));
        operators.extend(signed.map(|(cache, _)| cache.operator.as_str()));
        let hashed_here = db.computed(digest)?.is_some_and(|it| it.contents().has_bytes(&info));
        let is_backed = hashed_here || verdict.rule().is_met(&operators);
        let rank = (hashed_here, is_backed, operators.len());
        let is_proven = source.ca.check(&info) == AddressCheck::Proven;
        let backing = if is_backed || is_proven { Backing::Quorum } else { Backing::Address };
        if best.as_ref().is_none_or(|(other, _)| rank > *other) {
            best = Some((rank, Servable { backing, ..Servable::new(info, None, builds) }));
        }
    }
    Ok(best.map(|(_, servable)| servable))
}

/// Each way in which the builds describe a source, with the operators who do.
fn describe<'a>(
    builds: &'a [(&str, Vote)],
    named: impl Fn(&Mapping) -> bool,
    same: impl Fn(&Source, &Source) -> bool,
) -> Vec<(&'a Source, BTreeSet<&'a str>)> {
    let mut described: Vec<(&Source, BTreeSet<&str>)> = Vec::new();
    for (operator, vote) in builds {
        let sources = vote.attestation().sources_of(vote.contents());
        let Some(source) = sources.into_iter().find(|source| named(&source.contents.path)) else { continue };
        match described.iter_mut().find(|(other, _)| same(other, source)) {
            Some((_, operators)) => _ = operators.insert(operator),
            None => described.push((source, [*operator].into())),
        }
    }
    described
}
