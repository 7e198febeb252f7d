//! Holding this node's build of a derivation against its other builds, the votes that count here, and the
//! caches. All of it blocks.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;
use attest_protocol::{
    KeyId,
    nix::{NarHash, PathInfo, StorePath},
    text,
    trust::{Evidence, Vote},
};

use super::report::{Differing, RevisionReport};
use crate::{
    base::pipe::wait,
    builder::Builder,
    nix::changes::{Change, Files},
    verdicts::{Cause, Reporter},
};

/// Files that are named for one output. All are counted.
const FILES: usize = 20;
/// Paths that the search for one difference's beginning looks at.
const SEARCHED: usize = 1024;

pub(super) enum Compared {
    Unbuilt,
    Alone,
    Same,
    Differs(Box<Differing>),
}

/// The first files that differ between two NARs and how many do, or why that is not known.
type Listed = Result<(Vec<Change>, usize), String>;

/// It remembers each comparison of files, since the bytes may soon be collected. A revision's members bound those.
#[derive(Default)]
pub(super) struct Comparer(Option<HashMap<[NarHash; 2], Listed>>);

/// Someone's word on the bytes of an output.
struct Side {
    who: String,
    info: PathInfo,
    signer: Option<KeyId>,
}

impl Comparer {
    /// Takes up the comparisons in earlier reports, once.
    pub(super) fn recall(
        &mut self,
        earlier: impl FnOnce() -> Result<[Option<RevisionReport>; 2]>,
    ) -> Result<()> {
        if self.0.is_none() {
            let listed = earlier()?
                .into_iter()
                .flatten()
                .flat_map(|it| it.differing)
                .filter(|it| it.files_problem.is_none());
            self.0 = Some(listed.map(|it| (it.nar_hashes, Ok((it.files, it.differing_files)))).collect());
        }
        Ok(())
    }

    /// What anyone says that an output refers to, and whether this node has said so.
    pub(super) fn references(builder: &Builder, out: &StorePath) -> Result<(Vec<StorePath>, bool)> {
        let own = own_votes(builder, out)?;
        let all = sides(builder, out, &own)?.into_iter().flat_map(|side| side.info.references);
        Ok((all.collect(), !own.is_empty()))
    }

    /// `outs` are empty if they are known only from a build.
    pub(super) fn compare(
        &mut self,
        builder: &Builder,
        reporter: &Reporter,
        drv: &StorePath,
        mut outs: Vec<StorePath>,
    ) -> Result<Compared> {
        if outs.is_empty() {
            let built = builder.standing(drv)?.into_iter().take(1).flat_map(|build| build.outputs);
            outs.extend(built.map(|output| output.contents.out().clone()));
        }
        let mut compared = Compared::Unbuilt;
        for out in &outs {
            let own = own_votes(builder, out)?;
            let sides = sides(builder, out, &own)?;
            let (Some(vote), [ours, others @ ..]) = (own.first(), &sides[..]) else {
                return Ok(Compared::Unbuilt);
            };
            if let Some(other) = others.iter().find(|other| !other.info.same_bytes(&ours.info)) {
                return self
                    .explain(builder, reporter, vote, [ours, other])
                    .map(|it| Compared::Differs(Box::new(it)));
            }
            // A cache may lack some outputs of a split package.
            compared = if others.is_empty() && !matches!(compared, Compared::Same) {
                Compared::Alone
            } else {
                Compared::Same
            };
        }
        Ok(compared)
    }

    fn explain(
        &mut self,
        builder: &Builder,
        reporter: &Reporter,
        vote: &Vote,
        sides: [&Side; 2],
    ) -> Result<Differing> {
        let (out, nar_hashes) = (sides[0].info.path.clone(), sides.map(|side| side.info.nar_hash));
        let (cause, roots) =
            match sides[1].signer.map_or(Ok(None), |_| reporter.voted_difference(&out, SEARCHED))? {
                Some(found) => (found.cause, found.roots.into_iter().map(|root| root.path).collect()),
                None => match Vec::from_iter(unlike_a_cache_below(builder, vote)?) {
                    roots if roots.is_empty() => (Cause::Own, vec![out.clone()]),
                    roots => (Cause::Inputs, roots),
                },
            };
        let list = || files(builder, sides).map_err(|error| text::one_line(&format!("{error:#}")));
        let listed = self.0.get_or_insert_default().entry(nar_hashes).or_insert_with(list).clone();
        let (files_problem, (files, differing_files)) = (listed.clone().err(), listed.unwrap_or_default());
        Ok(Differing {
            out,
            other: sides[1].who.clone(),
            nar_hashes,
            cause,
            roots,
            files,
            differing_files,
            files_problem,
        })
    }
}

/// This node's votes on an output that it has not taken back.
fn own_votes(builder: &Builder, out: &StorePath) -> Result<Vec<Vote>> {
    let (logs, mut own) = (&builder.parts.logs, Vec::new());
    for vote in logs.db().votes(out.digest())?.into_iter().filter(|vote| logs.is_own(vote.signer())) {
        own.extend(logs.db().retraction(vote.signer(), vote.position())?.is_none().then_some(vote));
    }
    Ok(own)
}

/// This node's own builds first, and the caches last.
fn sides(builder: &Builder, out: &StorePath, own: &[Vote]) -> Result<Vec<Side>> {
    let built = |who: &str, vote: &Vote| Side {
        who: who.to_owned(),
        info: vote.contents().info(),
        signer: Some(vote.signer()),
    };
    let mut sides = Vec::from_iter(own.iter().map(|vote| built("a second build here", vote)));
    builder.parts.logs.read(|trust, db| {
        let verdict = trust.verdict(out, db)?;
        let others = verdict.tallies().iter().flat_map(|tally| tally.votes());
        let is_anothers = |vote: &Vote| !own.iter().any(|ours| ours.signer() == vote.signer());
        sides.extend(
            others.filter(|(_, vote)| is_anothers(vote)).map(|(operator, vote)| built(operator, vote)),
        );
        let signed = verdict.signatures().iter();
        sides.extend(signed.map(|(cache, it)| Side {
            who: cache.url.clone(),
            info: it.info().clone(),
            signer: None,
        }));
        Ok(sides)
    })
}

/// A cache names no inputs, but it was surely built from its own. So a difference from it begins in the deepest
/// inputs that this node built otherwise than the cache has them.
fn unlike_a_cache_below(builder: &Builder, top: &Vote) -> Result<BTreeSet<StorePath>> {
    let (mut roots, mut next, mut unlike) = (BTreeSet::new(), vec![top.clone()], HashMap::new());
    while let Some(vote) = next.pop().filter(|_| unlike.len() < SEARCHED) {
        let mut has_unlike_input = false;
        for input in &vote.attestation().inputs {
            if !unlike.contains_key(input.path()) {
                let used =
                    own_votes(builder, input.path())?.into_iter().find(|it| it.contents().path == *input);
                let signed = Vec::from_iter(
                    sides(builder, input.path(), &[])?.into_iter().filter(|it| it.signer.is_none()),
                );
                let used = used.filter(|it| signed.iter().any(|cache| !it.contents().has_bytes(&cache.info)));
                unlike.insert(input.path().clone(), used.is_some());
                next.extend(used);
            }
            has_unlike_input |= unlike.get(input.path()) == Some(&true);
        }
        roots.extend((!has_unlike_input).then(|| vote.contents().out().clone()));
    }
    roots.remove(top.contents().out());
    Ok(roots)
}

fn files(builder: &Builder, sides: [&Side; 2]) -> Result<(Vec<Change>, usize)> {
    let read = |side: &Side| {
        let (nars, info, signers) =
            (builder.parts.nars.clone(), side.info.clone(), Vec::from_iter(side.signer));
        let nar = wait(async move { nars.obtain(&info, &signers).await })?;
        anyhow::Ok(Files::of_written(|sink| nar.write(sink))?)
    };
    let mut changes = read(sides[0])?.changes(&read(sides[1])?, ["this node", &sides[1].who]);
    let count = changes.len();
    changes.truncate(FILES);
    Ok((changes, count))
}
