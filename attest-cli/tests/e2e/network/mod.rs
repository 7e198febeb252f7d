//! Finding peers, and staying connected to them.

mod bad_messages;
mod discovery;
mod feeds;
mod links;
mod nat;
mod partition;
mod privacy;
