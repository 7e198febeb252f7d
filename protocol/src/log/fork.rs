//! Proof that a signer signed two histories.

use serde::{Deserialize, Serialize};

use super::Head;
use crate::{DecodeError, KeyId};

/// Two checkpoints of one key that cannot both be true: either they have one size and two roots,
/// or their heads show different entries before the same position. It verifies as it is decoded.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(Head, Head)", into = "(Head, Head)")]
pub struct Fork(Box<(Head, Head)>);

impl Fork {
    /// The key that it convicts.
    pub fn signer(&self) -> KeyId {
        self.0.0.checkpoint().signer()
    }

    /// The sizes of the two checkpoints.
    pub fn sizes(&self) -> (u64, u64) {
        (self.0.0.checkpoint().size(), self.0.1.checkpoint().size())
    }
}

impl TryFrom<(Head, Head)> for Fork {
    type Error = DecodeError;

    fn try_from(heads: (Head, Head)) -> Result<Self, DecodeError> {
        let (a, b) = (heads.0.checkpoint(), heads.1.checkpoint());
        let two_roots = a.size() == b.size() && a.root() != b.root();
        let two_pasts = heads.0.size() == heads.1.size() && heads.0.frontier() != heads.1.frontier();
        if a.signer() == b.signer() && (two_roots || two_pasts) {
            Ok(Self(Box::new(heads)))
        } else {
            Err(DecodeError::new("the two checkpoints do not contradict each other"))
        }
    }
}

impl From<Fork> for (Head, Head) {
    fn from(fork: Fork) -> Self {
        *fork.0
    }
}
