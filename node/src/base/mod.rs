//! What every part uses: files, the clock, threads, processes, limits and metrics.

pub(crate) mod clock;
pub(crate) mod files;
pub(crate) mod limits;
mod metrics;
pub(crate) mod pipe;
mod port;
pub(crate) mod processes;
mod random;
pub(crate) mod systemd;
mod thread_pool;
mod tiered_cache;

pub use self::tiered_cache::CacheStats;
pub(crate) use self::{
    metrics::Metrics,
    pipe::{CHUNK, blocking},
    port::cannot_listen,
    random::random,
    thread_pool::ThreadPool,
    tiered_cache::TieredCache,
};
