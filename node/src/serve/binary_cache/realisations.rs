//! The files from which Nix learns the path of a floating output.

use std::sync::Arc;

use attest_protocol::nix::{NarHash, Realisation, STORE_DIR, StorePath};
use axum::{
    http::header,
    response::{IntoResponse, Response},
};

use super::{BinaryCache, not_found};
use crate::base::blocking;

impl BinaryCache {
    /// The file `realisations/sha256:HEX!OUTPUT.doi`. Blocks.
    pub(super) fn realisation_by_hash(&self, file: &str) -> Option<Vec<u8>> {
        let (hash, output) = hash_and_output(file)?;
        let path = self.parts.catalog.realised_by_hash(hash, output)?;
        Some(Realisation(&path).by_hash(hash, output, &self.parts.key))
    }

    /// The file `build-trace-v2/DERIVATION/OUTPUT.doi`. Blocks.
    pub(super) fn realisation_by_derivation(&self, drv: &str, file: &str) -> Option<Vec<u8>> {
        let drv: StorePath = format!("{STORE_DIR}/{drv}").parse().ok()?;
        let output = file.strip_suffix(".doi")?;
        let path = self.parts.catalog.realised_by_derivation(&drv, output)?;
        Realisation(&path).by_derivation(&drv, output, &self.parts.key).ok()
    }
}

pub(super) async fn realisation(
    cache: Arc<BinaryCache>,
    find: impl FnOnce(&BinaryCache) -> Option<Vec<u8>> + Send + 'static,
) -> Response {
    cache.parts.logs.up_to_date().await;
    match blocking(move || find(&cache)).await {
        Some(json) => ([(header::CONTENT_TYPE, "application/json")], json).into_response(),
        None => not_found("not accepted"),
    }
}

pub(super) fn hash_and_output(file: &str) -> Option<(NarHash, &str)> {
    let (hash, output) = file.strip_suffix(".doi")?.split_once('!')?;
    Some((hash.parse().ok()?, output))
}
