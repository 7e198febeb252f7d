//! x

pub use crate::{
    base::CacheStats,
    client::{BuildFailed, BuildOptions, BuildReport, CacheKind, GcOptions, GcReport, How, Step, Tuning},
    nars::Caches,
};
