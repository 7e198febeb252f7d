//! x

pub use crate::upstream::{BadUrl, Inspected, IsNode, inspect};
