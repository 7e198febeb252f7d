//! A `$cas` that a node worked out itself.

use serde::{Deserialize, Serialize};

use crate::record::{Contents, Mapping};

/// What a node worked out from a path's bytes, and from the `$cas` of its references.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Computed {
    pub(super) contents: Contents,
    pub(super) proves_itself: bool,
}

impl Computed {
    /// `proves_itself` says that the bytes gave the path, so that it needs no votes.
    pub fn new(contents: Contents, proves_itself: bool) -> Self {
        Self { contents, proves_itself }
    }

    /// The result.
    pub fn contents(&self) -> &Contents {
        &self.contents
    }

    /// Whether it shows that this path has this `$cas` by its bytes alone.
    pub(super) fn proves(&self, mapping: &Mapping) -> bool {
        self.proves_itself && self.contents.path == *mapping
    }
}
