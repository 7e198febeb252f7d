//! Bounds that a node sets for itself. Those that an operator may change are in `config.toml`, and
//! those that all nodes share are in the protocol. `docs/security.md` lists them.

use std::time::Duration;

/// Peers that are connected and have yet to be given a place. One more is closed.
pub(crate) const ARRIVALS: usize = 32;
/// Exchanges that one peer may have open with us. One more is refused.
pub(crate) const EXCHANGES_PER_PEER: usize = 32;
/// Pages and requests' closures being sent, to one peer and to all. More wait.
pub(crate) const PAGES: (usize, usize) = (2, 8);
/// Large asks being read, from one peer and from all. More wait.
pub(crate) const LARGE_ASKS: (usize, usize) = (1, 8);
/// NARs, build logs and evaluations' closures being sent, to one peer and to all. More wait.
pub(crate) const UPLOADS: (usize, usize) = (8, 32);
/// NARs being fetched. It equals what one peer will send at once, so none waits there.
pub(crate) const DOWNLOADS: usize = UPLOADS.0;
/// Small NARs being fetched from mirrors, beside those. They spend their time on round trips. More wait.
pub(crate) const SMALL_DOWNLOADS: usize = 32;
/// NARs being sent over HTTP. More wait. Nix opens 25 connections.
pub(crate) const HTTP_NARS: usize = 32;
/// Paths that caches are being asked about, for Nix and for each command. More wait.
pub(crate) const CACHE_QUESTIONS: usize = 32;
/// Connections to the HTTP port. More wait to be accepted.
pub(crate) const HTTP_CONNECTIONS: usize = 512;
/// How long one of them may take to send its next request.
pub(crate) const HTTP_IDLE: Duration = Duration::from_secs(60);
/// An ask up to this size needs no slot of [`LARGE_ASKS`]. The tips of 500 logs fit.
pub(crate) const SMALL_ASK_BYTES: usize = 64 << 10;
/// Bytes in one frame of gossipsub. A peer names all its topics in one, at under 96 bytes each.
/// The crate also counts up to 8 KiB that it has read of the next frame.
pub(crate) const GOSSIP_FRAME: usize = 96 * attest_protocol::limits::SIGNERS + (16 << 10);
/// Gossip messages that wait to be checked. A new one is dropped, and sync fetches it.
pub(crate) const GOSSIP_QUEUE: usize = 256;
/// Invalid messages after which a peer is dropped. One may be an accident of its disk.
pub(crate) const STRIKES: u32 = 3;
/// How long a peer or a mirror may stay silent.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
/// The slowest transfer that is not passed over, in bytes a second. Eight pages and eight NARs may share
/// a link of 16 kB/s.
pub(crate) const SLOWEST_TRANSFER: u64 = 900;
/// How long an exchange may wait behind others on its connection. A slow link's buffers hold minutes.
pub(crate) const QUEUEING: Duration = Duration::from_secs(600);
/// The largest zstd window of a peer, as a power of two: 8 MiB, which is level 19's.
pub(crate) const ZSTD_WINDOW_LOG: u32 = 23;
/// Paths in a request's closure. A NixOS system's has about 20,000.
pub(crate) const CLOSURE_PATHS: usize = 100_000;
/// References in all of a request's closure. A NixOS system's has about 200,000.
pub(crate) const CLOSURE_REFERENCES: usize = 1_000_000;
/// Bytes in a `.drv` file. The largest in nixpkgs have a few MB.
pub(crate) const DERIVATION_BYTES: u64 = 32 << 20;
/// Requests that a node has open, and that a builder remembers. The oldest finished one gives way.
pub(crate) const REQUESTS: usize = 1024;
/// Bytes in all the requests that a builder remembers. 200,000 derivations take about 16 MB.
pub(crate) const QUEUE_BYTES: usize = 64 << 20;
/// Bytes kept of one build log: its end.
pub(crate) const BUILD_LOG_BYTES: usize = 8 << 20;
/// Bytes in a settings or key file. A policy of 4,000 signers has 400 kB.
pub(crate) const SETTINGS_BYTES: u64 = 4 << 20;
/// Bytes in one call on the control socket.
pub(crate) const CALL_BYTES: u64 = 32 << 20;
/// Entries of each signer that one look-up by derivation, `$cas` or source reads.
pub(crate) const LOOKUP_ROWS: usize = 4096;
/// Paths whose votes are kept from pruning: those in the store, and all their inputs. With more, nothing is pruned.
pub(crate) const KEPT_PATHS: usize = 1 << 22;
/// Revocations read of one log. A key that has more keeps none of its entries.
pub(crate) const REVOCATIONS: usize = 1024;

/// How long moving so many bytes may take.
pub(crate) fn allowance(bytes: u64) -> Duration {
    PATIENCE + Duration::from_millis((bytes.saturating_mul(1000) / SLOWEST_TRANSFER).min(1 << 34))
}
