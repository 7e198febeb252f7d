//! Comparing the files that a user's link leads to with the verdict on its path.

use std::path::Path;

use anyhow::Result;
use attest_protocol::{
    nix::{NarHash, STORE_DIR, StorePath},
    trust::Status,
};

use super::{
    Client,
    target::{is_attribute, is_flake, store_path},
};
use crate::{
    contents,
    verdicts::{CopyState, LocalCopy, OutputReport},
};

impl Client {
    /// Adds the user's copy to the result of each target that is a link. A store path that is typed as such asks
    /// about the votes alone, so that a query stays quick.
    pub(super) fn check_copies(
        &self,
        file: Option<&Path>,
        targets: &[String],
        results: &mut [OutputReport],
    ) -> Result<()> {
        let is_link =
            |it: &&str| !it.starts_with(STORE_DIR) && !is_attribute(file, it) && !is_flake(file, it);
        for link in targets.iter().map(|target| target.trim()).filter(is_link) {
            let Some(path) = store_path(link).ok().filter(|path| !path.is_derivation()) else { continue };
            let nar_hash = self.hash_behind(link, &path)?;
            let is_its = |result: &OutputReport| {
                // Two links may lead to copies in two stores, and the one that differs must not be hidden.
                result.asked_cas.as_ref().or(result.out.as_ref()) == Some(&path) && !result.copy_differs()
            };
            for result in results.iter_mut().filter(|result| is_its(result)) {
                let state = nar_hash.map_or(CopyState::Absent, |hash| self.compare_copy(&path, hash, result));
                result.local_copy =
                    Some(LocalCopy { link: link.to_owned(), path: path.clone(), state, nar_hash });
            }
        }
        Ok(())
    }

    /// In a store under another root a link leads nowhere, and the files are then those of the node's store.
    fn hash_behind(&self, link: &str, path: &StorePath) -> Result<Option<NarHash>> {
        let followed = Path::new(link).canonicalize().ok();
        let real = followed.iter().flat_map(|it| it.ancestors()).find(|it| it.ends_with(path.base_name()));
        let real = real.map_or_else(|| self.nix().map(|nix| nix.real(path)), |real| Ok(real.to_owned()))?;
        real.symlink_metadata().is_ok().then(|| contents::nar_hash(&real)).transpose()
    }

    fn compare_copy(&self, path: &StorePath, hash: NarHash, result: &OutputReport) -> CopyState {
        let is_accepted = result.plain_status() == Status::Accepted;
        let built = result.votes.iter().map(|vote| (vote.nar_hash, vote.leading));
        let signed =
            result.signatures.iter().filter(|it| it.discount.is_none()).map(|it| (it.nar_hash, it.leading));
        // A vote's hash is that of `$out`.
        let voted = built.chain(signed).filter(|(_, leading)| {
            result.out.as_ref() == Some(path) && (*leading || !is_accepted) && !result.proves_itself
        });
        let right = Vec::from_iter(voted.map(|(hash, _)| hash).chain(result.served_nar_hash));
        if right.contains(&hash) {
            return CopyState::Matches;
        }
        let registered = self.nix().and_then(|nix| nix.infos(std::slice::from_ref(path))).ok();
        match registered.and_then(|mut all| all.remove(path)) {
            Some(info) if info.nar_hash != hash => CopyState::Altered,
            _ if result.proves_itself => CopyState::Matches,
            _ if right.is_empty() => CopyState::Uncompared,
            _ => CopyState::Differs,
        }
    }
}
