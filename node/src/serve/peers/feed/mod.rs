//! Feeds: each node subscribes to each peer, and hears what changes in the logs that both follow.
//!
//! For each log, one peer *pushes* its new entries, so a vote arrives once. That is the last peer from which a
//! fetch brought news, so the pushes form a tree from the signer, as in Plumtree. The other peers only send their tips
//! when those have changed, every few seconds. If such a tip is still ahead after a moment, the entries are fetched
//! from that peer, which so becomes the pusher. While a log has no pusher, its next tip comes at once.
//!
//! A subscriber so knows each peer's tips, and the comparisons on sync's timer need no bytes.

mod subscriber;
mod supplier;

pub(super) use self::{subscriber::subscribe, supplier::supply};
