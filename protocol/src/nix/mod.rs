//! Nix's own formats: store paths, NARs, derivations, narinfo and content addresses.

mod address;
pub mod cas;
mod derivation;
pub mod nar;
mod narinfo;
mod path;
mod path_info;
mod realisation;
mod resolve;

pub use address::{AddressCheck, ContentAddress};
pub use derivation::Derivation;
pub use narinfo::NarInfo;
pub use path::{Digest, NarHash, PathError, STORE_DIR, StorePath};
pub use path_info::PathInfo;
pub use realisation::Realisation;
pub use resolve::{Input, Resolution};
