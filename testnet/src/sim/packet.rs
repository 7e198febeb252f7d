//! What simulated nodes send, and what they tell the world.

use std::rc::Rc;

use attest_protocol::KeyId;

/// Wire bytes in flight. An ask and its reply share a number, as they would share a stream.
#[derive(Clone)]
pub(super) enum Packet {
    Ask(u64, Rc<[u8]>),
    Reply(u64, Rc<[u8]>),
    News(Rc<[u8]>),
}

/// What a node wants done, or has done.
pub(super) enum Effect {
    Send(usize, Packet),
    Gossip(Rc<[u8]>),
    Stored(KeyId, Vec<(u64, Vec<u8>)>),
    Convicted(KeyId),
    Refused,
}
