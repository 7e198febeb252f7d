//! The paths whose votes stay however old they are.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use attest_protocol::{nix::Digest, record::Entry};

use super::Logs;
use crate::{
    base::limits::KEPT_PATHS,
    db::{Name, Short, short},
};

/// These paths, the outputs whose `$cas` they are, and all that any held vote says went into them.
pub(super) fn with_inputs(
    logs: &Logs,
    roots: Vec<Digest>,
    go_on: &dyn Fn() -> Result<()>,
) -> Result<HashSet<Short>> {
    let (mut kept, mut next) = (HashSet::new(), Vec::new());
    let mut keep = |next: &mut Vec<Digest>, path: Digest| {
        next.extend(kept.insert(short(path)).then_some(path));
        ensure!(kept.len() <= KEPT_PATHS, "the installed paths and their inputs are over {KEPT_PATHS}");
        Ok(())
    };
    for root in roots {
        keep(&mut next, root)?;
        for found in logs.db.named(Name::Cas, root, |_| true) {
            let Entry::Attestation(attestation) = found?.entry else { continue };
            let mut paths = attestation.outputs.iter().map(|output| &output.contents.path);
            paths.try_for_each(|path| keep(&mut next, path.path().digest()))?;
        }
    }
    while let Some(out) = next.pop() {
        go_on()?;
        for found in logs.db.named(Name::Out, out, |_| true) {
            let Entry::Attestation(attestation) = found?.entry else { continue };
            let references = attestation.outputs.iter().flat_map(|output| &output.contents.references);
            let mut used = attestation.inputs.iter().chain(&attestation.leaves).chain(references);
            used.try_for_each(|path| keep(&mut next, path.path().digest()))?;
        }
    }
    Ok(kept)
}
