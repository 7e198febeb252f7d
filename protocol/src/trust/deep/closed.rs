//! The `$cas` of an accepted output. Either a quorum gave it, or the node computed it from accepted
//! bytes. One vote's word is never enough, since a liar can match the bytes and lie about the rest.
//!
//! A `$cas` commits to the whole closure. A computed one therefore holds only while every path of that
//! closure is still accepted, with the bytes and the `$cas` that went into it.

use super::CasMemo;
use crate::{
    ReadError, limits,
    nix::StorePath,
    record::{Contents, Mapping},
    trust::{Computed, Evidence, Trust},
};

impl Trust {
    /// The contents that were computed for a path, for as long as they hold.
    pub fn computed(
        &self,
        out: &StorePath,
        evidence: &impl Evidence,
        memo: &mut CasMemo,
    ) -> Result<Option<Contents>, ReadError> {
        let Some(Computed { contents, .. }) = evidence.computed(out.digest())? else { return Ok(None) };
        Ok(self.closed(out, evidence, memo)?.filter(|closed| *closed == contents))
    }

    /// A path's agreed or computed contents, if all of its closure has the `$cas` that they name.
    pub fn closed(
        &self,
        out: &StorePath,
        evidence: &impl Evidence,
        memo: &mut CasMemo,
    ) -> Result<Option<Contents>, ReadError> {
        if memo.closed.len() >= limits::DEEP_PATHS / 2 {
            memo.closed.clear();
        }
        let (mut stack, mut last) = (vec![(out.clone(), None)], None);
        while let Some((path, read)) = stack.pop() {
            if memo.closed.len() >= limits::DEEP_PATHS || stack.len() > limits::DEEP_INPUTS {
                memo.closed.clear();
                return Ok(None);
            }
            match read {
                None if path != *out && memo.closed.contains_key(&path) => {}
                None => {
                    // Until its references are done it has none, so a cycle never supports itself.
                    memo.closed.insert(path.clone(), None);
                    let candidates = self.candidates(&path, evidence, memo)?;
                    let below = candidates.iter().take(1).flat_map(Contents::dependencies).map(Mapping::path);
                    let below = Vec::from_iter(below.filter(|it| !memo.closed.contains_key(*it)).cloned());
                    stack.push((path, Some(candidates)));
                    stack.extend(below.into_iter().map(|path| (path, None)));
                }
                Some(candidates) => {
                    let holds = |it: &Mapping| memo.closed.get(it.path()) == Some(&Some(it.cas_digest()));
                    last = candidates.into_iter().find(|contents| contents.dependencies().all(holds));
                    memo.closed.insert(path, last.as_ref().map(|contents| contents.path.cas_digest()));
                }
            }
        }
        Ok(last)
    }

    /// What was computed for the accepted bytes, and what a quorum gave. Both have the same references.
    fn candidates(
        &self,
        path: &StorePath,
        evidence: &impl Evidence,
        memo: &mut CasMemo,
    ) -> Result<Vec<Contents>, ReadError> {
        let computed = evidence.computed(path.digest())?.filter(|it| it.contents.out() == path);
        if let Some(Computed { contents, proves_itself: true }) = computed {
            return Ok(vec![contents]);
        }
        let verdict = self.verdict(path, evidence)?;
        let Some(bytes) = verdict.accepted_bytes().filter(|_| verdict.offer().is_some()) else {
            return Ok(Vec::new());
        };
        if self.policy().deep() && !memo.plain && !self.is_deep(path, evidence, &mut memo.deep)? {
            return Ok(Vec::new());
        }
        let computed = computed.map(|it| it.contents).filter(|contents| contents.has_bytes(bytes.info()));
        Ok(computed.into_iter().chain(verdict.accepted().map(|tally| tally.contents().clone())).collect())
    }
}
