//! Telling a derivation's own failure from a fault of the machine that ran it.
//!
//! Nix reports both in one way. A failure gets signed, so it is the derivation's only if Nix's words are
//! known to say that, and nothing points to the machine. A build can print such signs itself, and gains
//! nothing by it.

/// How Nix, Lix and Determinate Nix say that a build ran and came to no valid result.
const OF_THE_DERIVATION: [&str; 13] = [
    "failed with exit code",
    "failed due to signal",
    "failed to produce output",
    "hash mismatch",
    "not allowed to refer",
    "must not reference",
    "illegal path references",
    "cycle detected",
    "is too large",
    "should be a non-executable regular file",
    "has an unsupported type",
    "suspicious ownership or permission",
    "timed out after",
];

/// In Nix's error. The kernel ends a build with signal 9 when memory runs out, and a shutdown with 15.
const IN_THE_ERROR: [&str; 7] = [
    "lack of free disk space",
    "signal 9 ",
    "signal 15 ",
    "exit code 137",
    "exit code 143",
    "-hook",
    "program",
];

/// In the error, or near the end of the build's output.
const ANYWHERE: [&str; 7] = [
    "no space left on device",
    "disk quota exceeded",
    "input/output error",
    "cannot allocate memory",
    "virtual memory exhausted",
    "killed signal terminated program",
    "while setting up the build environment",
];

/// The same for a faulty network, which only a download has.
const OFFLINE: [&str; 6] = [
    "network is unreachable",
    "could not resolve host",
    "couldn't resolve host",
    "resolve proxy",
    "ssl ca cert",
    "ssl peer certificate",
];

/// Whether a build's failure says nothing of its derivation.
pub(crate) fn is_machine_fault(error: &str, log: &str, may_download: bool) -> bool {
    // A package's name may hold any of the words.
    let words = error.split(' ').filter(|word| !word.contains(attest_protocol::nix::STORE_DIR));
    let error = Vec::from_iter(words).join(" ").to_lowercase() + " ";
    let end = attest_protocol::text::tail(log, attest_protocol::limits::LOG_TAIL_BYTES).to_lowercase();
    let mut anywhere = ANYWHERE.iter().chain(OFFLINE.iter().filter(|_| may_download));
    !OF_THE_DERIVATION.iter().any(|words| error.contains(words))
        || IN_THE_ERROR.iter().any(|words| error.contains(words))
        || anywhere.any(|words| error.contains(words) || end.contains(words))
}

/// Whether the reason for a build that counts for nothing is a full disk.
pub(crate) fn lacked_space(reason: &str) -> bool {
    ["lack of free disk space", ANYWHERE[0], ANYWHERE[1]]
        .iter()
        .any(|words| reason.to_lowercase().contains(words))
}
