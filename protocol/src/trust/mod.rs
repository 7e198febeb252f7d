//! From a policy and a set of entries to verdicts. Nothing here depends on the order of arrival.
//!
//! A [`Policy`] is what the user wrote. [`Trust`] is that policy after signers' own revocations,
//! rotations and convictions. With the [`Evidence`] on an output, it gives a [`Verdict`], or a
//! [`DeepVerdict`] that covers its inputs too. A [`Proof`] carries evidence to someone else.

mod cache;
mod computed;
mod deep;
mod evaluation;
mod evidence;
mod ledger;
mod policy;
mod proof;
mod pruned;
mod rule;
mod signers;
mod verdict;

pub use cache::{CacheSignature, CacheVoter, Confirmation, SignatureError};
pub use computed::Computed;
pub use deep::{CasMemo, DeepMemo, DeepVerdict, Link, Weakness};
pub use evaluation::{Ballot, EvaluationVerdict, Evaluations};
pub use evidence::{Evidence, Ration, Standing, Vote};
pub use ledger::{Ledger, MemoryLog};
pub use policy::Policy;
pub use proof::Proof;
pub use pruned::{PrunedResult, PrunedVote};
pub use rule::Rule;
pub use signers::{Discount, Signer, Trust};
pub use verdict::{Agreement, Offer, Tally, Verdict, realisation::Realised};

pub use crate::status::Status;
