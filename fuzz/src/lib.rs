//! What the fuzz targets share: fixed keys, a log and a policy, and valid inputs to start from.

pub mod seeds;

use std::sync::LazyLock;

use attest_protocol::{
    SecretKey,
    log::{Extension, Log},
    nix::{Digest, StorePath},
    trust::{MemoryLog, Policy},
};

/// Separates the entries within one input of the `entries` target.
pub const SEPARATOR: u8 = 0xfe;

/// Three signers, of whom `POLICY` wants two.
pub static KEYS: LazyLock<[SecretKey; 3]> =
    LazyLock::new(|| [1, 2, 3].map(|n| SecretKey::from_seed(&format!("k{n}"), [n; 32]).unwrap()));

/// The text of `POLICY`, which uses every setting.
pub fn policy_text() -> String {
    let [a, b, c] = KEYS.each_ref().map(SecretKey::public);
    format!(
        "version = 1\nquorum = 2\nmax_dissent = 1\ndeep = true\nmembers = ['k1', 'g']\nfollow = ['{a}']\n\
         [[signer]]\nkey = '{a}'\n[[signer]]\nkey = '{b}'\noperator = 'b'\n[[signer]]\nkey = '{c}'\nuntil = 9\n\
         [[cache]]\nurl = 'https://c/?priority=1'\nkey = '{b}'\n\
         [[group]]\nname = 'g'\nquorum = 1\nmembers = ['b', 'k3']\n\
         [[package]]\nname = 'x*'\nquorum = 1\nmembers = ['b']\nmax_dissent = 0\n"
    )
}

/// A policy over `KEYS`.
pub static POLICY: LazyLock<Policy> = LazyLock::new(|| Policy::parse(&policy_text()).unwrap());

/// The first `size` entries of the one history that `key` signs here, each a single byte from `first` up.
pub fn log(key: &SecretKey, first: u8, size: u8) -> MemoryLog {
    let mut log = MemoryLog::default();
    let entries = (first..first + size).map(|n| vec![n]).collect();
    log.extend(&Extension::sign(key, log.head(), entries).unwrap());
    log
}

/// The `n`th store path.
pub fn path(n: u8, name: &str) -> StorePath {
    StorePath::new(Digest(std::array::from_fn(|at| n.wrapping_mul(at as u8 + 1))), name).unwrap()
}
