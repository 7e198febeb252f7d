//! The `$cas` that this node computed for outputs on which no quorum gave one. Whether a record still
//! holds is decided each time that it is read.

use anyhow::Result;
use attest_protocol::{
    ReadError,
    nix::{Digest, StorePath},
    record::Contents,
    trust::Computed,
};
use serde::{Deserialize, Serialize};

use super::{Db, records::Record};

/// By the hash part of `$out`.
impl Record for Computed {
    const TABLE: u8 = b'k';
    const SYNCED: bool = false;
}

/// `$out`, by the hash parts of `$cas` and of itself.
#[derive(Serialize, Deserialize)]
struct ByCas(StorePath);

impl Record for ByCas {
    const TABLE: u8 = b'K';
    const SYNCED: bool = false;
}

impl Db {
    pub(crate) fn put_computed(&self, computed: &Computed) -> Result<()> {
        let contents = computed.contents();
        self.forget_computed(contents.out())?;
        self.put(&by_cas(contents), &ByCas(contents.out().clone()))?;
        self.put(&contents.out().digest().0, computed)
    }

    pub(crate) fn forget_computed(&self, out: &StorePath) -> Result<()> {
        let Some(old) = self.get::<Computed>(&out.digest().0)? else { return Ok(()) };
        self.remove::<Computed>(&out.digest().0)?;
        self.remove::<ByCas>(&by_cas(old.contents()))
    }

    /// The outputs for which this `$cas` was computed.
    pub(crate) fn computed_as(&self, cas: Digest) -> Result<Vec<StorePath>, ReadError> {
        self.list(&cas.0)
            .take(crate::base::limits::LOOKUP_ROWS)
            .map(|row| row.map(|ByCas(out)| out))
            .collect()
    }
}

fn by_cas(contents: &Contents) -> Vec<u8> {
    [contents.path.cas_digest().0, contents.out().digest().0].concat()
}
