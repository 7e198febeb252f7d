//! Having the node sign builds that this process saw.

use std::{fs::File, io};

use anyhow::Result;
use attest_protocol::record::{Attestation, Entry};
use base64::{Engine, prelude::BASE64_STANDARD as BASE64};

use super::Client;
use crate::{
    base::files::{self, Scratch},
    builder::Builds,
    calls,
    nars::BuildArchive,
};

impl Client {
    /// Takes one or two builds of a derivation, and returns how many were new.
    pub(super) fn sign_builds(&self, builds: &[Attestation], archive: &BuildArchive) -> Result<usize> {
        let (home, work) = (&self.home, self.home.data("work"));
        let folder = home.as_owner(|| files::make_private(&work).and_then(|()| Scratch::new(&work)))?;
        let hand_over = |mut file: File, name: String| {
            let copy = folder.path().join(name);
            home.as_owner(|| Ok(io::copy(&mut file, &mut File::create(&copy)?)?)).map(|_| copy)
        };
        let mut nars = Vec::new();
        for hash in builds.iter().flat_map(|build| &build.outputs).map(|output| output.contents.nar_hash) {
            if let Some(file) = archive.nar(hash).filter(|_| !nars.iter().any(|(known, _)| *known == hash)) {
                nars.push((hash, hand_over(file, nars.len().to_string())?));
            }
        }
        let log = archive.log(&builds[0].build.drv).map(|file| hand_over(file, "log".into())).transpose()?;
        let entry = |build: &Attestation| Ok(BASE64.encode(Entry::Attestation(build.clone()).to_bytes()?));
        let entries = builds.iter().map(entry).collect::<Result<_>>()?;
        self.call(calls::SignChecked(Builds { entries, nars, log }))
    }
}
