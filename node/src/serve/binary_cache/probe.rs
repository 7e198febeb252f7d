//! Made-up paths by which `attest doctor` sees whether Nix can install from this node. Each is an empty file
//! under a random hash that the node chose, so its signature vouches for nothing else.

use std::num::NonZeroUsize;

use anyhow::Result;
use attest_protocol::nix::{Digest, NarHash, NarInfo, PathInfo, StorePath, nar};
use axum::body::Bytes;
use sha2::{Digest as _, Sha256};

use super::BinaryCache;
use crate::{base::random, upstream::nar_name};

/// Probes that are served. The oldest goes.
pub(super) const PROBES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(31);

pub(super) struct Probe {
    narinfo: Bytes,
    nar: Bytes,
    was_asked_for: bool,
}

impl BinaryCache {
    pub(crate) fn new_probe(&self) -> Result<StorePath> {
        let mut writer = nar::Writer::new(Vec::new())?;
        writer.event(&nar::Event::File { executable: false, size: 0 })?;
        let (nar, path) = (writer.finish()?, StorePath::new(Digest(random()?), "attest-doctor-probe")?);
        let (nar_hash, nar_size) = (NarHash(Sha256::digest(&nar).into()), nar.len() as u64);
        let info = PathInfo { path, nar_hash, nar_size, references: Vec::new(), ca: None };
        let narinfo =
            NarInfo::signed(&info, None, &format!("nar/{}", nar_name(&info)), &self.parts.key)?.to_bytes();
        self.probes.lock().put(
            info.path.digest(),
            Probe { narinfo: narinfo.into(), nar: nar.into(), was_asked_for: false },
        );
        Ok(info.path)
    }

    pub(crate) fn was_probed(&self, path: &StorePath) -> bool {
        self.probes.lock().peek(&path.digest()).is_some_and(|probe| probe.was_asked_for)
    }

    pub(super) fn probe_narinfo(&self, digest: Digest) -> Option<Bytes> {
        self.probes.lock().peek_mut(&digest).map(|probe| {
            probe.was_asked_for = true;
            probe.narinfo.clone()
        })
    }

    pub(super) fn probe_nar(&self, digest: Digest) -> Option<Bytes> {
        self.probes.lock().peek(&digest).map(|probe| probe.nar.clone())
    }
}
