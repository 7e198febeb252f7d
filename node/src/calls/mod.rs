//! The calls on the control sockets, which are the only way to change a running node. The owner's socket
//! lies in `data/`, which nobody else can enter. `serve::control::rights` says what other users may call.
//!
//! `client` makes them and `serve::control` answers them. A program that was built against an earlier
//! release makes them too, so a call keeps its name, its arguments and its reply.

#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod replies;
mod wire;

use attest_protocol::{
    KeyId, PublicKey,
    flake::{self, Attribute, Question},
    log::Hash,
    nix::{PathInfo, StorePath},
    record::{Outcome, Package},
    request::Job,
};
use serde::{Deserialize, Serialize};

pub use self::replies::{BuilderStatus, Caches, NodeStatus, PeerStatus};
pub(crate) use self::{
    replies::{BytesFollow, Probe, Surroundings},
    wire::{Answer, Call, Role, encode, with_socket},
};
use crate::{
    builder::{Builds, JobReport, watch},
    db::DatabaseReport,
    requests,
    verdicts::{self, Accepted, CacheDifference, Difference, Exception, Found, Hit, Offered, OutputReport},
};

/// Makes a type for each `"name" => Call { arguments } -> Reply;`, and [`AnyCall`] of them all.
macro_rules! calls {
    ($($(#[$doc:meta])* $wire:literal => $name:ident $({ $($field:ident: $kind:ty),* })? $(($one:ty))? -> $reply:ty;)*) => {
        $(
            calls!(@type $(#[$doc])* $name $({ $($field: $kind),* })? $(($one))?);

            impl Call for $name {
                const NAME: &str = $wire;
                type Reply = $reply;
            }
        )*

        /// A call as the node gets it.
        pub(crate) enum AnyCall {
            $($name($name),)*
        }

        impl AnyCall {
            /// `None` if the line is no call of this release.
            pub(crate) fn parse(line: &[u8]) -> Option<Self> {
                wire::decode(line, |name, arguments| {
                    $(if name == $wire {
                        return serde_json::from_str(arguments.get()).ok().map(Self::$name);
                    })*
                    None
                })
            }
        }
    };
    (@type $(#[$doc:meta])* $name:ident { $($field:ident: $kind:ty),* }) => {
        $(#[$doc])*
        #[derive(Serialize, Deserialize)]
        pub(crate) struct $name { $(pub $field: $kind,)* }
    };
    (@type $(#[$doc:meta])* $name:ident $(($one:ty))?) => {
        $(#[$doc])*
        #[derive(Serialize, Deserialize)]
        pub(crate) struct $name $((pub $one))?;
    };
}

calls! {
    // The node itself.
    /// Every call has the node take up its settings files. This one does nothing else.
    "reload" => Reload -> ();
    "status" => Status -> NodeStatus;
    /// What a user who cannot read the home needs of it.
    "surroundings" => Describe -> Surroundings;
    "verify_database" => VerifyDatabase -> DatabaseReport;
    "restart" => Restart -> ();
    "configured_peers" => ConfiguredPeers -> Vec<PeerStatus>;
    /// Has the node hand in the pairing codes that its home holds.
    "hand_in_codes" => HandInCodes -> ();

    // Verdicts.
    "query" => Query { targets: Vec<StorePath>, deep: bool } -> Vec<OutputReport>;
    "audit" => Audit { roots: Vec<StorePath>, deep: bool } -> verdicts::Audit;
    "differences" => Differences(Vec<StorePath>) -> Vec<Difference>;
    "cache_differences" => CacheDifferences(Vec<StorePath>) -> Vec<CacheDifference>;
    "exceptions" => Exceptions { targets: Vec<StorePath>, operator: String } -> Vec<Exception>;
    "proof" => Proof { targets: Vec<StorePath>, deep: bool } -> BytesFollow;
    "store/derivation" => DerivationOf(StorePath) -> StorePath;
    /// The accepted result of each output, if all that it refers to can be had.
    "store/accepted" => Obtainable(Vec<StorePath>) -> Vec<Option<Accepted>>;
    "store/offered" => ServedClosure(Vec<StorePath>) -> Offered;
    /// The `$cas` of each output, computed where no quorum gave one.
    "store/address" => CasOf(Vec<StorePath>) -> Vec<Option<StorePath>>;

    // Evaluations of flakes.
    /// Whose packages a short attribute name means.
    "flakes/system" => System -> String;
    "flakes/answers" => Evaluated(Question) -> Vec<Found>;
    /// The verdicts on each package's outputs.
    "flakes/outputs" => PackageOutputs { packages: Vec<Package>, deep: bool } -> Vec<Vec<OutputReport>>;
    /// The hits, and whether all of the flake's packages have been voted on.
    "flakes/search" => Search { flake: flake::Pin, words: Vec<String> } -> (Vec<Hit>, bool);
    "flakes/accepted" => AcceptedEvaluations(flake::Pin) -> Vec<(Attribute, Outcome)>;
    /// The proof is in base64.
    "flakes/proof" => FlakeProof { targets: Vec<StorePath>, questions: Vec<Question>, deep: bool } -> String;

    // This node's requests. To make one gives its id and its derivations.
    "submit" => Submit { targets: Vec<StorePath>, closure: bool, seconds: u64 } -> (Hash, Vec<StorePath>);
    "flakes/submit" => SubmitFlakes { targets: Vec<StorePath>, flakes: Vec<Job>, closure: bool, seconds: u64 }
        -> (Hash, Vec<StorePath>);
    /// The derivations of the flakes in the request `first`, for the builders that do not evaluate those.
    "flakes/reserve" => Reserve { first: Hash, targets: Vec<StorePath>, closure: bool, seconds: u64 } -> (Hash, Vec<StorePath>);
    /// Each target comes with the names of its chosen outputs, or none for all.
    "submit_runtime" => SubmitRuntime { targets: Vec<(StorePath, Vec<String>)>, closure: bool, seconds: u64 }
        -> (Hash, Vec<StorePath>);
    /// The verdicts on what a request's targets need to run, as far as that is known.
    "runtime_results" => RuntimeResults(Hash) -> Vec<OutputReport>;
    "progress" => Progress(Hash) -> requests::Progress;
    /// With `true`, also those that are decided.
    "requests" => ListRequests(bool) -> Vec<requests::RequestReport>;
    /// Takes ids or their beginnings, or `None` for all that are open.
    "cancel_requests" => CancelRequests(Option<Vec<String>>) -> Vec<requests::RequestReport>;
    /// What one builder's builds for a request have printed since the cursor.
    "build_lines" => BuildLines { request: Hash, builder: KeyId, cursor: requests::Cursor } -> requests::Lines;

    // The builder.
    /// How many derivations were added to the backlog, and how many are attested already.
    "ops/rebuild" => Rebuild { targets: Vec<StorePath>, closure: bool } -> (usize, usize);
    "ops/jobs" => Jobs -> Vec<JobReport>;
    /// `None` is all of them.
    "ops/cancel" => CancelJobs(Option<Vec<String>>) -> Vec<StorePath>;
    "ops/check_sandbox" => CheckSandbox -> ();
    /// Each gives the names of the flakes.
    "watch" => WatchFlake(watch::Watch) -> String;
    "unwatch" => UnwatchFlakes(Vec<String>) -> Vec<String>;
    "watched" => Watched -> Vec<watch::WatchedFlake>;
    "revision" => Revision { id: String, number: u64 } -> Option<watch::RevisionReport>;
    /// The pages of a static site, each after its file's name: those of one report, or else the others.
    "site" => Site(Option<(String, u64)>) -> Vec<(String, String)>;

    // This node's own log.
    /// Signs what `attest check` saw of one derivation, and tells how many builds were new.
    "checked" => SignChecked(Builds) -> usize;
    /// The positions of the attestations that were taken back.
    "retract" => Retract { targets: Vec<StorePath>, reason: String } -> Vec<u64>;
    "flakes/retract" => RetractEvaluation { question: Question, reason: String } -> usize;
    "revoke" => Revoke { keep: u64, reason: String } -> u64;
    "rotate" => Rotate -> PublicKey;
    "resume_signing" => ResumeSigning -> u64;
    /// The ends of its logs, as CBOR in base64.
    "own_heads" => OwnHeads -> String;
    /// A page whose proof leads to one of those. Both are in CBOR, and the head in base64.
    "own_page" => OwnPage { head: String, start: u64, end: u64 } -> BytesFollow;

    // Bytes from elsewhere.
    "nar" => Nar { info: PathInfo, signers: Vec<KeyId> } -> BytesFollow;
    /// The name of a builder, and its log.
    "build_log" => BuildLog { target: StorePath, builder: Option<String> } -> (String, String);
    /// Gets derivations from peers, and tells which are still missing.
    "flakes/obtain" => FetchDerivations(Vec<StorePath>) -> Vec<StorePath>;

    // The binary cache.
    /// Why the NAR of one of these paths could not be served.
    "store/trouble" => Trouble(Vec<StorePath>) -> Option<String>;
    /// The NARs that are being downloaded, each with its bytes so far.
    "store/arriving" => Arriving -> Vec<(StorePath, u64)>;
    /// Makes up a path that the node serves for a while, to see whether Nix can get it.
    "store/probe" => NewProbe -> Probe;
    "store/probed" => WasProbed(StorePath) -> bool;
    "store/stats" => CacheStats -> Caches;
    "store/reset" => ResetCaches -> Caches;
    "store/clear_cold" => ClearCold -> Caches;
    "store/pin" => Pin(StorePath) -> ();
    "store/unpin" => Unpin(StorePath) -> Caches;
    /// Forgets what is known of paths that Nix has collected.
    "store/sweep" => Sweep -> Caches;
}
