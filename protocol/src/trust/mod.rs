//! From a policy and a set of entries to verdicts. Nothing here depends on the order of arrival.
//!
//! A [`Policy`] is what the user wrote. [`Trust`] is that policy after signers' own revocations,
//! rotations and convictions. With the [`Evidence`] on an output, it gives a [`Verdict`].

mod evidence;
mod ledger;
mod policy;
mod rule;
mod signers;
mod verdict;

pub use evidence::{Evidence, Standing, Vote};
pub use ledger::{Ledger, MemoryLog};
pub use policy::Policy;
pub use rule::Rule;
pub use signers::{Discount, Signer, Trust};
pub use verdict::{Status, Tally, Verdict};
