//! Faults to plant in the honest nodes, to show that the simulator notices them.

/// A rule that the honest nodes break.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flaw {
    /// They count a log's votes while they know that its end is missing.
    SetsNothingAside,
    /// A restored signer signs a moment after the first follower has answered.
    TrustsTheFirstFollower,
}
