//! Preparing NARs for peers. Compressing one is half of the work of sending it, so small ones that
//! peers keep asking for stay in memory, compressed.

use std::io;

use attest_protocol::nix::PathInfo;
use bytes::Bytes;
use parking_lot::Mutex;
use zstd::bulk::Compressor;

use super::{Nars, nar::Nar};
use crate::{base::limits, network::ZSTD_LEVEL};

/// Bytes held. It is off when the NAR cache is.
pub(super) const BUDGET: u64 = 48 << 20;
/// The request on which a NAR enters.
pub(super) const THRESHOLD: u32 = 2;
const LARGEST: u64 = 2 << 20;

/// Compressors that wait for their next NAR, since setting one up is much of the work on a small one.
#[derive(Default)]
pub(super) struct Compressors(Mutex<Vec<Compressor<'static>>>);

/// A NAR for a peer.
pub(crate) enum Outgoing {
    Packed(Bytes),
    Plain(Box<Nar>),
}

impl Nars {
    /// The NAR, if this machine holds it or can make it. The caller decides who may have it. Blocks.
    pub(crate) fn outgoing(&self, info: &PathInfo) -> io::Result<Option<Outgoing>> {
        if let Some(packed) = self.packed.lock().get(&info.nar_hash) {
            return Ok(Some(Outgoing::Packed(packed.clone())));
        }
        let Some(nar) = self.local(info) else { return Ok(None) };
        if info.nar_size > LARGEST {
            return Ok(Some(Outgoing::Plain(Box::new(nar))));
        }
        let bytes = nar.into_memory().or_else(|nar| {
            let mut bytes = Vec::with_capacity(nar.size() as usize);
            nar.write(&mut bytes).map(|()| bytes)
        })?;
        let packed = Bytes::from(self.compressors.pack(&bytes)?.into_boxed_slice());
        let mut held = self.packed.lock();
        if held.wants(info.nar_hash) {
            held.insert(info.nar_hash, packed.clone(), packed.len() as u64);
        }
        Ok(Some(Outgoing::Packed(packed)))
    }
}

impl Compressors {
    fn pack(&self, bytes: &[u8]) -> io::Result<Vec<u8>> {
        let idle = self.0.lock().pop();
        let mut compressor = idle.map_or_else(|| Compressor::new(ZSTD_LEVEL), Ok)?;
        let (packed, mut idle) = (compressor.compress(bytes)?, self.0.lock());
        if idle.len() < limits::UPLOADS.0 {
            idle.push(compressor);
        }
        Ok(packed)
    }
}
