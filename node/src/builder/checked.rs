//! Signing the builds that `attest check` saw in the caller's process.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{self, Read},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{
    nix::{NarHash, StorePath},
    record::{Attestation, Entry},
};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};
use serde::{Deserialize, Serialize};

use crate::{
    base::limits,
    db::Name,
    logs::{Logs, OwnLog},
    nars::BuildArchive,
    verdicts::Voters,
};

/// The builds of one derivation, on their way to the node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Builds {
    /// Each in base64.
    pub entries: Vec<String>,
    /// Files in the home with the results that the store has no place for, and with the last build's log.
    pub nars: Vec<(NarHash, PathBuf)>,
    pub log: Option<PathBuf>,
}

impl Builds {
    /// Each build is signed once however often it is sent, or one build could pass for two
    /// that agree. One that was retracted stays so. Returns how many were new. Blocks.
    pub(crate) fn sign(
        self,
        own: &OwnLog,
        logs: &Logs,
        archive: &BuildArchive,
        voters: &Voters,
        budget: u64,
    ) -> Result<usize> {
        let mut builds = Vec::new();
        for text in &self.entries {
            let Entry::Attestation(build) = Entry::parse(&BASE64.decode(text)?)? else {
                bail!("that is no attestation")
            };
            builds.push(build);
        }
        let first = builds.first().context("there is no build to sign")?;
        let (drv, outs) = (
            first.build.drv.clone(),
            Vec::from_iter(first.outputs.iter().map(|it| it.contents.out().clone())),
        );
        ensure!(builds.len() <= 2, "a check builds a derivation twice at most");
        own.ended().map_or(Ok(()), |reason| Err(anyhow::anyhow!(reason)))?;
        let builds = unsigned(builds, logs)?;
        let count = builds.len();
        if count > 0 {
            self.keep_files(archive, &drv, budget)?;
            // Once more, now that no other call can sign meanwhile.
            own.append_all(|_| Ok(unsigned(builds, logs)?.into_iter().map(Entry::Attestation).collect()))?;
        }
        // So that a contradiction shows at once.
        voters.consult(&outs).map(|()| count)
    }

    /// A kept NAR is checked against its hash whenever it is read.
    fn keep_files(&self, archive: &BuildArchive, drv: &StorePath, budget: u64) -> Result<()> {
        for (hash, path) in &self.nars {
            let mut file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            archive
                .keep_nar(*hash, file.metadata()?.len(), budget, |sink| io::copy(&mut file, sink).map(drop));
        }
        if let Some(path) = &self.log {
            let mut log = Vec::new();
            File::open(path)?.take(3 * limits::BUILD_LOG_BYTES as u64).read_to_end(&mut log)?;
            archive.keep_log(drv, &String::from_utf8_lossy(&log), budget);
        }
        Ok(())
    }
}

/// The builds that this node has not signed. Two builds of one path may be of different derivations.
fn unsigned(mut builds: Vec<Attestation>, logs: &Logs) -> Result<Vec<Attestation>> {
    for drv in BTreeSet::from_iter(builds.iter().map(|build| build.build.drv.digest())) {
        for found in logs.db().named(Name::Built, drv, |signer| logs.is_own(signer)) {
            let Entry::Attestation(earlier) = found?.entry else { continue };
            builds.iter().position(|build| *build == earlier).map(|index| builds.remove(index));
        }
    }
    Ok(builds)
}
