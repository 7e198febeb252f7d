//! The rules of attest, without IO: no sockets, files or clock.
//!
//! Data runs through the modules in this order: [`nix`] reads what Nix makes, [`record`] says
//! what a signer may state about it, [`log`] makes statements append-only, [`sync`] and [`wire`]
//! spread logs, and [`trust`] turns them into verdicts. `docs/protocol.md` is the specification.

mod codec;
pub mod flake;
mod hash;
mod key;
pub mod limits;
pub mod log;
pub mod nix;
pub mod record;
pub mod request;
mod signed;
mod status;
pub mod sync;
pub mod text;
pub mod trust;
pub mod wire;

pub use codec::{DecodeError, ReadError, decode, encode};
pub use key::{KeyError, KeyId, PublicKey, SecretKey};
pub use signed::{Signed, Statement};
