//! A NAR that is looked for, with all that the votes say of where its bytes are.

use attest_protocol::{KeyId, log::Hash, nix::PathInfo, record::Contents};

#[derive(Clone)]
pub(crate) struct Wanted {
    pub info: PathInfo,
    /// What helps to make it from other bytes. `info` is then of its `$out` or of its `$cas`.
    pub contents: Option<Contents>,
    /// Peers that run these keys are asked first.
    pub signers: Vec<KeyId>,
}

impl Wanted {
    /// Its key in the disk cache. Without agreed or computed contents, only these very bytes share it.
    pub(crate) fn key(&self) -> Hash {
        self.contents.as_ref().map_or(Hash(self.info.nar_hash.0), |contents| contents.blanked_hash)
    }
}
