//! Finding peers, and staying connected to them.

mod bad_messages;
mod discovery;
mod nat;
mod partition;
