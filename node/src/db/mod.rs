//! The database. No other module knows that it is fjall.
//!
//! | Keyspace | Key | Value |
//! |---|---|---|
//! | `meta` | `format`, `index` | version |
//! | `meta` | `indexing`, `packing`, `rows`, `flushed` | see `reindex`, `migrate`, `row_counts` and `compact` |
//! | `logs` | signer | its [`State`] |
//! | `entries`, `runs` | see `entries` | the entries that are held |
//! | `nodes` | slot, level, index | a tree hash |
//! | `markers` | see `markers` | what stays of pruned votes |
//! | `records` | table, key | see [`Record`] |
//! | `names`, `recalls` | see `index` | made from the entries alone |
//! | `evaluations` | see `evaluations` | made from the entries alone |
//! | `derived` | see `derived` | the web page's survey of outputs |
//!
//! A slot is a signer's number in this database, which is shorter in every key than its 32 bytes. Numbers are
//! big-endian and values are DAG-CBOR. An append is one synced batch.

mod compact;
mod computed;
mod damage;
pub(crate) mod derived;
mod entries;
mod evaluations;
#[cfg(any(test, feature = "fuzz"))]
pub(crate) mod fuzz;
mod index;
mod keys;
mod logs;
mod manifests;
mod markers;
mod migrate;
mod parsed;
mod prune;
mod records;
mod reindex;
mod repair;
mod row_counts;
mod run;
pub(crate) mod signatures;
mod states;
#[cfg(test)]
mod tests;
mod verify;
mod votes;
mod writes;

use std::{
    fmt::Display,
    fs::{self, File},
    io::ErrorKind,
    panic::catch_unwind,
    path::Path,
    sync::{OnceLock, atomic::AtomicBool},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use attest_protocol::{KeyId, decode};
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, OwnedWriteBatch,
    PersistMode,
    config::{CompressionPolicy, FilterPolicy, PartitioningPolicy, RestartIntervalPolicy},
};
use parking_lot::{Mutex, RwLock};

pub use self::verify::{DatabaseReport, LogReport};
use self::{
    damage::read_error,
    entries::Unpacked,
    parsed::Parsed,
    row_counts::RowCounts,
    states::{State, States},
};
pub(crate) use self::{
    damage::{clear_suspicion, damaged, suspicion},
    index::{Found, search_text, searchable},
    keys::{Name, Short, short},
    logs::Prepared,
    prune::Terms,
    records::Record,
    repair::repair,
    run::RUN,
};

/// Hears how long work on the database is going, and stops that work by returning an error.
pub(crate) type Watch<'a> = &'a dyn Fn(String) -> Result<()>;

/// The layout of all but the indexes. A change needs a migration.
const FORMAT: u8 = 2;
/// The layout of the indexes. A change makes them anew at the next start.
const INDEX: u8 = 4;
/// The kernel caches the files too, so more than the indexes' blocks gains little.
const CACHE_BYTES: u64 = 48 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
/// It bounds what a start has to replay. With less, the index is flushed and compacted twice as often.
const JOURNAL_BYTES: u64 = 100 << 20;
/// fjall's first worker spins while a compaction waits for one of the others, so there must be enough.
const WORKERS: usize = 4;
/// Those that format 1 had come first.
const KEYSPACES: [&str; 11] = [
    "meta",
    "logs",
    "entries",
    "nodes",
    "records",
    "names",
    "recalls",
    "evaluations",
    "derived",
    "runs",
    "markers",
];
/// Before a repair, the last thread of the node that ran may still be closing the database.
const CLOSES_WITHIN: Duration = Duration::from_secs(10);

pub(crate) struct Db {
    fjall: Database,
    meta: Keyspace,
    logs: Keyspace,
    entries: Keyspace,
    runs: Keyspace,
    nodes: Keyspace,
    markers: Keyspace,
    records: Keyspace,
    names: Keyspace,
    recalls: Keyspace,
    evaluations: Keyspace,
    derived: Keyspace,
    /// The format that it had when it was opened.
    format: u8,
    states: RwLock<States>,
    unpacked: Unpacked,
    parsed: Parsed,
    has_markers: AtomicBool,
    row_counts: Mutex<RowCounts>,
    /// fjall deletes a keyspace that it cannot make out, and says nothing.
    lacked_keyspace: bool,
    failure: OnceLock<String>,
}

impl Db {
    /// Fails, and raises the [`suspicion`], if anything is seen to be missing.
    pub(crate) fn open(folder: &Path, watch: Watch) -> Result<Self> {
        clear_suspicion();
        let db = Self::open_unread(folder)?;
        for row in db.logs.iter() {
            let (key, value) = row.into_inner().map_err(read_error)?;
            let signer = KeyId((*key).try_into().map_err(|_| damaged("a log's key"))?);
            db.remember(signer, decode(&value).map_err(|_| damaged("a log's head"))?);
        }
        if let Some(loss) = db.losses()?.first() {
            bail!(damaged(loss));
        }
        db.count_rows_once()?;
        db.migrate(watch)?;
        db.reindex(watch)?;
        Ok(db)
    }

    fn open_unread(folder: &Path) -> Result<Self> {
        // A repair that was cut short between its two renames has left the whole new database.
        if !folder.exists() && folder.with_extension("new").exists() {
            fs::rename(folder.with_extension("new"), folder)
                .context("cannot finish repairing the database")?;
        }
        // The file holds nothing, and without it fjall would take the whole database for lost.
        drop(File::create_new(folder.join("lock")));
        manifests::check(folder)?;
        // fjall asserts what it expects of its files.
        catch_unwind(|| Self::open_keyspaces(folder))
            .unwrap_or_else(|_| Err(damaged("it does not open").into()))
    }

    fn open_keyspaces(folder: &Path) -> Result<Self> {
        let explain = |error| {
            let unavailable = |cause: &dyn Display| {
                anyhow!(Unavailable(format!("cannot open the database in {}: {cause}", folder.display())))
            };
            match error {
                fjall::Error::Locked => unavailable(&"another process has it open"),
                fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error))
                    if error.raw_os_error().is_some()
                        && !matches!(
                            error.kind(),
                            ErrorKind::NotFound | ErrorKind::AlreadyExists | ErrorKind::InvalidInput
                        ) =>
                {
                    unavailable(&error)
                }
                other => read_error(other).into(),
            }
        };
        let start = Instant::now();
        let fjall = loop {
            let builder =
                Database::builder(folder).cache_size(CACHE_BYTES).max_journaling_size(JOURNAL_BYTES);
            match builder.journal_compression(CompressionType::None).worker_threads(WORKERS).open() {
                Err(fjall::Error::Locked) if start.elapsed() < CLOSES_WITHIN => {
                    thread::sleep(Duration::from_millis(50))
                }
                opened => break opened.map_err(explain)?,
            }
        };
        let found = KEYSPACES.map(|name| fjall.keyspace_exists(name));
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let keyspace = |name| fjall.keyspace(name, options).map_err(explain);
        // The large keyspaces are only scanned, or read where a row is known to be, so filters would
        // not help. A table's whole index is too much to load for one row.
        let large = || {
            options()
                .filter_policy(FilterPolicy::disabled())
                .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
                .data_block_restart_interval_policy(RestartIntervalPolicy::all(8))
                .data_block_compression_policy(CompressionPolicy::disabled())
        };
        // Entries never change, so they are written once, apart from the keys that compaction moves.
        let apart = |name, least, compression| {
            let apart = KvSeparationOptions::default().separation_threshold(least).compression(compression);
            let apart = apart.file_target_size(MEMTABLE_BYTES).staleness_threshold(0.1).age_cutoff(1.0);
            fjall.keyspace(name, || large().with_kv_separation(Some(apart))).map_err(explain)
        };
        let names =
            fjall.keyspace("names", || large().max_memtable_size(2 * MEMTABLE_BYTES)).map_err(explain)?;
        let mut db = Self {
            meta: keyspace("meta")?,
            logs: keyspace("logs")?,
            entries: apart("entries", 128, CompressionType::Lz4)?,
            runs: apart("runs", 1024, CompressionType::None)?,
            markers: fjall.keyspace("markers", large).map_err(explain)?,
            nodes: keyspace("nodes")?,
            records: keyspace("records")?,
            names,
            recalls: keyspace("recalls")?,
            evaluations: keyspace("evaluations")?,
            derived: keyspace("derived")?,
            format: FORMAT,
            states: RwLock::default(),
            unpacked: Unpacked::new(),
            parsed: Parsed::new(),
            has_markers: AtomicBool::new(false),
            row_counts: Mutex::default(),
            lacked_keyspace: false,
            failure: OnceLock::new(),
            fjall,
        };
        match db.meta.get("format").map_err(read_error)?.as_deref() {
            Some([1]) => (db.format, db.lacked_keyspace) = (1, found[..9].contains(&false)),
            Some([FORMAT]) => db.lacked_keyspace = found.contains(&false),
            Some(_) => {
                bail!(Unavailable("the database was written by a later release; upgrade attest".into()))
            }
            None => db.commit(|batch| batch.insert(&db.meta, "format", [FORMAT]))?,
        }
        Ok(db)
    }

    /// Bytes on disk.
    pub(crate) fn disk_bytes(&self) -> u64 {
        self.fjall.disk_space().unwrap_or(0)
    }

    /// Why nothing more can be saved, once a write has failed.
    pub(crate) fn failure(&self) -> Option<String> {
        self.failure.get().cloned()
    }

    /// Whether a write has failed, so that no retraction could be saved.
    pub(crate) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    /// Writes all of a batch to disk, or none of it.
    fn commit(&self, fill: impl FnOnce(&mut OwnedWriteBatch)) -> Result<()> {
        let mut batch = self.fjall.batch().durability(Some(PersistMode::SyncAll));
        fill(&mut batch);
        batch.commit().map_err(write_error).inspect_err(|error| drop(self.failure.set(error.to_string())))
    }
}

/// The database cannot be opened, and nothing says that it is damaged.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Unavailable(String);

fn write_error(error: fjall::Error) -> anyhow::Error {
    // fjall refuses all writes after a failed one, because the journal's end is then unknown.
    let cause = match error {
        fjall::Error::Io(error) => error.to_string(),
        _ => "the disk is full or failing".to_owned(),
    };
    anyhow!("cannot write to the database: {cause}; free some space, then restart the node")
}
