//! How long a log is known to be, beside how much of it is held.

use serde::{Deserialize, Serialize};

use crate::{
    ReadError,
    codec::bounded,
    log::{Checkpoint, Head, Log},
};

/// Checkpoints that wait for the log to reach them. Past it the second largest goes: the largest
/// says how long the log is, and the smallest are checked first.
const AHEAD: usize = 8;

/// What a holder knows of one log's length. No page, claim or loss of entries makes it know less.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    held: u64,
    most_held: u64,
    /// Verified checkpoints of more than is held, the smallest first.
    #[serde(deserialize_with = "bounded::<_, _, AHEAD>")]
    ahead: Vec<Checkpoint>,
    /// Two checkpoints were not of one history. That is known here, though no fork may prove it to others.
    forked: bool,
}

impl Extent {
    /// Takes in the log as it is now, and a checkpoint of its signer's that has been verified.
    pub fn update(&mut self, log: &impl Log, seen: Option<&Checkpoint>) -> Result<(), ReadError> {
        let own = log.head().map(Head::checkpoint);
        self.set_held(log.head().map_or(0, Head::size));
        own.into_iter().chain(seen).for_each(|checkpoint| self.see(checkpoint));
        while let Some(reached) = self.ahead.first().filter(|first| first.size() <= self.held) {
            if Some(reached) != own {
                // Where the leaves were pruned there is no head to compare with.
                let held = log.head_at(reached.size())?;
                self.forked |= held.is_some_and(|head| head.root() != Some(reached.root()));
            }
            self.ahead.remove(0);
        }
        Ok(())
    }

    /// Takes in another record of the same log, but for how much that held last.
    pub fn merge(&mut self, other: &Self) {
        (self.most_held, self.forked) = (self.most_held.max(other.most_held), self.forked || other.forked);
        other.ahead.iter().for_each(|checkpoint| self.see(checkpoint));
    }

    /// Notes that so many entries are held, which after damage is fewer than before.
    pub fn set_held(&mut self, held: u64) {
        (self.held, self.most_held) = (held, self.most_held.max(held));
    }

    /// Stops waiting for lost entries, on the word of the signer that nobody has them.
    pub fn give_up_lost(&mut self) {
        self.most_held = self.held;
    }

    /// How many entries are held.
    pub fn held(&self) -> u64 {
        self.held
    }

    /// The most entries that were ever held.
    pub fn most_held(&self) -> u64 {
        self.most_held
    }

    /// The largest checkpoint that was seen, if it is of more than is held.
    pub fn largest(&self) -> Option<&Checkpoint> {
        self.ahead.last()
    }

    /// The fewest entries that the log can have.
    pub fn known(&self) -> u64 {
        self.most_held.max(self.largest().map_or(0, Checkpoint::size))
    }

    /// Whether its signer is known to have signed two histories.
    pub fn is_forked(&self) -> bool {
        self.forked
    }

    fn see(&mut self, checkpoint: &Checkpoint) {
        match self.ahead.binary_search_by_key(&checkpoint.size(), Checkpoint::size) {
            Ok(index) => self.forked |= self.ahead[index].root() != checkpoint.root(),
            Err(index) => self.ahead.insert(index, checkpoint.clone()),
        }
        if self.ahead.len() > AHEAD {
            self.ahead.remove(self.ahead.len() - 2);
        }
    }
}
