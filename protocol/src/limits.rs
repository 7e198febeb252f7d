//! Bounds that all nodes must share, because they decide what is valid.

/// Bytes in one log entry. A real path with 3,691 references needs about 300 kB.
pub const ENTRY_BYTES: usize = 2 << 20;
/// Entries in one page: enough that its one signature check is lost in the hashing.
pub const PAGE_ENTRIES: usize = 4096;
/// Bytes of entries in one page.
pub const PAGE_BYTES: usize = 4 << 20;
/// Bytes in one direct message: a full page with its framing and proof.
pub const MESSAGE_BYTES: usize = PAGE_BYTES + (64 << 10);
/// Bytes in a reply that is neither a page nor a list of paths. A failure with its log has 8 kB.
pub const SHORT_REPLY_BYTES: usize = 64 << 10;
/// Bytes more in a reply for each tip that was asked about. A tip has about 100.
pub const TIP_BYTES: usize = 256;
/// Bytes in a signed card, which a node keeps of every peer. Its longest addresses fit.
pub const CARD_BYTES: usize = 8 << 10;
/// Bytes in one gossip message. A larger entry is only announced, and then fetched.
pub const GOSSIP_BYTES: usize = 128 << 10;
/// Entries in one log, so that arithmetic on positions cannot overflow.
pub const LOG_ENTRIES: u64 = 1 << 48;
/// References of one path, and inputs or sources of one attestation. The most seen is 3,691.
pub const REFERENCES: usize = 16_384;
/// Outputs of one derivation. Split packages in nixpkgs have a few dozen.
pub const OUTPUTS: usize = 1024;
/// Derivations in one build request. A NixOS system's build closure has about 15,000.
pub const REQUEST_DERIVATIONS: usize = 32_768;
/// Logs that one node follows.
pub const SIGNERS: usize = 4096;
/// Keys of binary caches in one policy, counting a key once for each of its URLs.
pub const CACHES: usize = 256;
/// Attestations of one output that count for each signer: the first ones in its log.
pub const VOTES_PER_SIGNER: usize = 64;
/// Directory levels in a NAR. It bounds recursion; recent Nix stops at 64.
pub const NAR_DEPTH: usize = 256;
/// Bytes of build log in a failure.
pub const LOG_TAIL_BYTES: usize = 4096;
/// Bytes in a key, operator, system or version name.
pub const NAME_BYTES: usize = 128;
/// Successive keys that inherit trust through rotation.
pub const ROTATIONS: usize = 64;
/// Seconds that a build request may stay valid: 30 days.
pub const REQUEST_SECONDS: u64 = 30 * 24 * 3600;
/// Paths that one deep verdict or one proof may look at: many times a whole system's build closure.
pub const DEEP_PATHS: usize = 1 << 18;
/// Inputs that one deep verdict may follow, counting equal lists of one output once.
pub const DEEP_INPUTS: usize = 1 << 21;
/// Bytes in a proof file: room for three votes on each path of a whole system's build closure.
pub const PROOF_BYTES: usize = 256 << 20;
/// Pages in a proof file, each of which costs a signature check.
pub const PROOF_PAGES: usize = 1 << 18;
/// Names in an attribute path. A package of a language's set in nixpkgs has four.
pub const ATTRIBUTE_DEPTH: usize = 16;
/// Names in one evaluated set. The top of nixpkgs has about 25,000.
pub const ATTRIBUTES: usize = 65_536;
/// Bytes in a flake's reference, origin or folder, an attribute's name, or a package's name or description.
pub const FLAKE_TEXT_BYTES: usize = 1024;
/// Flake attributes, as typed, in one request or one proof.
pub const QUESTIONS: usize = 256;
/// Requests in one ask to cancel: as many as a node keeps open.
pub const CANCELLATIONS: usize = 1024;
/// Lines of a running build's log in one reply.
pub const LOG_LINES: usize = 2048;
