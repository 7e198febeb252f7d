//! Lists of outputs.

use std::collections::BTreeSet;

use attest_protocol::{
    ReadError,
    nix::{Digest, STORE_DIR, StorePath},
    record::Entry,
    trust::{Evidence, Status},
};
use serde::Serialize;

use super::{Page, output::Origin};
use crate::{
    db::Name,
    serve::web::{
        Refusal, Web,
        params::Params,
        survey::{After, Filter, Row},
    },
};

/// Entries that a search by hash part reads of each kind.
const ENTRIES_READ: usize = 256;
/// Paths that the search for a root cause visits, for each row of a list.
const TRACED_PATHS: usize = 64;

/// One output in a list.
#[derive(Serialize)]
pub(in crate::serve::web) struct Summary {
    pub out: StorePath,
    pub status: Status,
    pub tallies: Vec<u64>,
    pub time: u64,
    pub description: Option<String>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Dispute {
    pub output: Summary,
    pub origin: Option<Origin>,
}

impl Web {
    /// The outputs that match words of a name, or the hash part of an output, `$cas` or derivation.
    pub(in crate::serve::web) fn outputs(&self, params: &Params) -> Result<Page<Summary>, Refusal> {
        let (after, limit) = (params.after::<After>()?, params.limit());
        let page = match hash_part(&params.q) {
            Some(digest) => {
                let mut rows = self.rows(self.behind(digest)?)?;
                rows.retain(|row| params.filter.is_none_or(|wanted| row.filters().any(|it| it == wanted)));
                rows.retain(|row| !matches!(&after, Some(After::Output(after)) if row.out <= *after));
                Page::cut(rows.into_iter(), limit, |row| row.out.base_name())
            }
            None => {
                let (outs, next) = self.survey.search(&params.q, params.filter, after.as_ref(), limit)?;
                Page { items: self.rows(outs)?, next: next.map(|next| next.to_string()) }
            }
        };
        Ok(page.try_map(|row| self.summary(row))?)
    }

    /// The outputs whose counted votes differ.
    pub(in crate::serve::web) fn disputes(&self, params: &Params) -> Result<Page<Dispute>, Refusal> {
        let mut params = params.clone();
        params.filter = Some(Filter::Differing);
        self.outputs(&params)?
            .try_map(|output| Ok(Dispute { origin: self.origin(&output.out, TRACED_PATHS)?, output }))
    }

    pub(super) fn rows(&self, outs: impl IntoIterator<Item = StorePath>) -> Result<Vec<Row>, ReadError> {
        outs.into_iter().filter_map(|out| self.survey.row(&out).transpose()).collect()
    }

    pub(super) fn summary(&self, Row { out, status, tallies, time, .. }: Row) -> Result<Summary, ReadError> {
        let described = self.parts.logs.read(|trust, _| self.survey.description(trust, &out))?;
        Ok(Summary { out, status, tallies, time, description: described.map(|(words, _)| words) })
    }

    /// The outputs that a hash part stands for, by the logs alone: the Nix store is not on show.
    fn behind(&self, digest: Digest) -> Result<BTreeSet<StorePath>, ReadError> {
        let db = self.parts.logs.db();
        let mut outs: BTreeSet<_> =
            db.votes(digest)?.iter().map(|vote| vote.contents().out().clone()).collect();
        for name in [Name::Cas, Name::Built] {
            for found in db.named(name, digest, |signer| self.parts.logs.follows(signer)).take(ENTRIES_READ) {
                let Entry::Attestation(attestation) = found?.entry else { continue };
                let built = attestation.build.drv.digest() == digest;
                let paths = attestation.outputs.iter().map(|output| &output.contents.path);
                outs.extend(
                    paths.filter(|path| built || path.cas_digest() == digest).map(|it| it.path().clone()),
                );
                if outs.len() >= attest_protocol::limits::OUTPUTS {
                    break;
                }
            }
        }
        Ok(outs)
    }
}

/// The hash part of a store path, of a file in one, or of its base name.
pub(in crate::serve::web) fn hash_part(text: &str) -> Option<Digest> {
    let text = text.trim();
    let base = text.strip_prefix(STORE_DIR).map_or(text, |rest| rest.trim_start_matches('/'));
    base.split('-').next()?.parse().ok()
}
