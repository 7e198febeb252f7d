//! Where a path mentions itself, kept in bounded memory.

/// 2 MB of offsets. A path with more self-references is read once more instead.
const KEPT: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Offsets {
    kept: Vec<u64>,
    overflowed: bool,
}

impl Offsets {
    pub(super) fn push(&mut self, offset: u64) {
        if self.kept.len() < KEPT {
            self.kept.push(offset);
        } else {
            self.overflowed = true;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    /// All offsets, or `None` if there were too many to keep.
    pub(super) fn iter(&self) -> Option<impl Iterator<Item = u64>> {
        (!self.overflowed).then(|| self.kept.iter().copied())
    }
}
