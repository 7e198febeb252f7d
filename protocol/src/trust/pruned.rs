//! What stays of a vote whose entry a holder has pruned: enough to oppose other results, and to find it again.

use serde::{Deserialize, Serialize};

use crate::{
    KeyId, codec,
    nix::{PathInfo, StorePath},
    record::Contents,
};

/// The start of a hash. To pass other bytes off as a pruned result takes a second preimage of 80 bits.
pub(super) type Print = [u8; 10];

/// Hashes of a result's path, of its own bytes, and of all its contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PrunedResult(#[serde(with = "serde_bytes")] [u8; 30]);

/// A vote that was pruned. It supports nothing, and opposes what it always did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PrunedVote {
    /// Who signed it.
    pub signer: KeyId,
    /// Where it stands in the signer's log.
    pub position: u64,
    /// What it voted for.
    pub result: PrunedResult,
}

impl PrunedResult {
    pub(super) fn of(contents: &Contents) -> Self {
        let prints = [of_path(contents.out()), of_bytes(&contents.info()), of_contents(contents)];
        Self(std::array::from_fn(|at| prints.as_flattened()[at]))
    }

    pub(super) fn path(&self) -> Print {
        self.part(0)
    }

    pub(super) fn bytes(&self) -> Print {
        self.part(1)
    }

    pub(super) fn contents(&self) -> Print {
        self.part(2)
    }

    fn part(&self, index: usize) -> Print {
        std::array::from_fn(|at| self.0[index * size_of::<Print>() + at])
    }
}

pub(super) fn of_path(path: &StorePath) -> Print {
    print(path)
}

pub(super) fn of_bytes(info: &PathInfo) -> Print {
    print(&(&info.path, info.nar_hash, info.nar_size, &info.references))
}

pub(super) fn of_contents(contents: &Contents) -> Print {
    print(contents)
}

fn print(value: &impl Serialize) -> Print {
    let hash = blake3::hash(&codec::encode(value));
    std::array::from_fn(|at| hash.as_bytes()[at])
}
