//! Running a node for real.
