//! x

pub use crate::{
    upstream::IsNode,
    verdicts::{BadUrl, Inspected, inspect},
};
