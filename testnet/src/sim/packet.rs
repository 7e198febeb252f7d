//! What simulated nodes send, and what they tell the world.

use std::rc::Rc;

use attest_protocol::{KeyId, log::Checkpoint};

/// Wire bytes in flight. An ask and its reply share a number, as they would share a stream.
#[derive(Clone)]
pub(super) enum Packet {
    Ask(u64, Rc<[u8]>),
    Reply(u64, Rc<[u8]>),
    News(Rc<[u8]>),
}

impl Packet {
    pub(super) fn bytes(&self) -> u64 {
        let (Self::Ask(_, bytes) | Self::Reply(_, bytes) | Self::News(bytes)) = self;
        bytes.len() as u64
    }
}

/// What a node wants done, or has done.
pub(super) enum Effect {
    Send(usize, Packet),
    Gossip(Rc<[u8]>),
    Stored(KeyId, Vec<(u64, Vec<u8>)>),
    Convicted(KeyId),
    /// An honest node has verified this.
    Saw(Checkpoint),
    /// A liar has signed this, in the history for even or for odd peers.
    Lied(usize, Checkpoint),
    SetAside,
    Refused,
}
