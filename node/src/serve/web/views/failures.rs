//! The derivations whose builds have failed.

use attest_protocol::nix::StorePath;
use serde::Serialize;

use super::{Page, lists::hash_part, output::Failure};
use crate::{
    db::Name,
    serve::web::{Refusal, Web, params::Params, survey::After},
};

#[derive(Serialize)]
pub(in crate::serve::web) struct Failed {
    pub drv: StorePath,
    /// Whether some followed signer has attested a build of it all the same.
    pub built: bool,
    pub failures: Vec<Failure>,
}

impl Web {
    /// Those that match words of a name, or the hash part of the derivation.
    pub(in crate::serve::web) fn failed(&self, params: &Params) -> Result<Page<Failed>, Refusal> {
        let after = if let Some(After::Output(drv)) = params.after()? { Some(drv) } else { None };
        let (digest, words) = (hash_part(&params.q), params.q.to_ascii_lowercase());
        let fits = |drv: &StorePath| match digest {
            Some(digest) => drv.digest() == digest,
            None => words.split_whitespace().all(|word| drv.name().to_ascii_lowercase().contains(word)),
        };
        let (drvs, next) = self.survey.failed(fits, after.as_ref(), params.limit())?;
        let logs = &self.parts.logs;
        let mut page = Page { items: drvs, next: next.map(|drv| drv.base_name()) }.try_map(|drv| {
            let built = logs.db().named(Name::Built, drv.digest(), |key| logs.follows(key)).next().is_some();
            self.failures(&drv).map(|failures| Failed { drv, built, failures })
        })?;
        page.items.retain(|failed| !failed.failures.is_empty());
        Ok(page)
    }
}
