//! Small NARs that peers keep asking for, compressed and in memory. Compressing one is half of the
//! work of sending it.

use std::io;

use attest_protocol::nix::PathInfo;
use bytes::Bytes;

use super::{Nars, nar::Nar};
use crate::network;

/// Bytes held. It is off when the NAR cache is.
pub(super) const BUDGET: u64 = 48 << 20;
/// The request on which a NAR enters.
pub(super) const THRESHOLD: u32 = 2;
const LARGEST: u64 = 2 << 20;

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
        if info.nar_size > LARGEST || !self.packed.lock().wants(info.nar_hash) {
            return Ok(Some(Outgoing::Plain(Box::new(nar))));
        }
        let mut packed = Vec::new();
        network::pack(&mut packed, |sink| nar.write(sink))?;
        let packed = Bytes::from(packed.into_boxed_slice());
        self.packed.lock().insert(info.nar_hash, packed.clone(), packed.len() as u64);
        Ok(Some(Outgoing::Packed(packed)))
    }
}
