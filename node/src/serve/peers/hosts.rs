//! Following logs that are published as plain files. A host is as untrusted as a peer: what it serves
//! proves itself, or is passed over and counted.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, anyhow};
use attest_protocol::{
    KeyId,
    log::{
        Page, VerifiedPage,
        published::{self, Index, Listed},
    },
    sync::{Event, Holdings},
    wire::Vouched,
};

use prometheus::{IntCounter, IntCounterVec, Opts};
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use tokio_util::task::AbortOnDropHandle;

use super::{heard::HostsHeard, sync::Sync};
use crate::{
    base::{Metrics, blocking},
    home::{CacheUrl, Settings},
    logs::{Admitted, Logs},
    nars::Nars,
    published::{
        HEAD,
        pages::{self, Forged},
    },
    upstream::{BROKE_OFF, Http, Unreachable, Version},
};

/// How often the settings are looked at for hosts that have come or gone.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// Files that are asked for at once, for each host. Each may hold two pages in memory.
const FILES_AT_ONCE: usize = 3;

pub(crate) struct Hosts {
    logs: Arc<Logs>,
    sync: Sync,
    nars: Arc<Nars>,
    http: Arc<Http>,
    settings: Arc<Settings>,
    /// By URL, once a host has been tried.
    states: watch::Sender<BTreeMap<String, HostState>>,
    passed_over: IntCounterVec,
    received: IntCounter,
}

/// How the last reading of a host went.
#[derive(Clone, Default)]
pub(crate) struct HostState {
    /// Whether it gave a head.
    pub answers: bool,
    pub problem: Option<String>,
    /// Says that it has less of a log than this node. That is usual for a while after each new entry.
    pub lag: Option<String>,
    /// The number of the wake after which it was read.
    wake: u64,
    has_nars: bool,
    /// How long its logs are.
    sizes: Vec<(KeyId, u64)>,
}

/// The last head that a host gave.
#[derive(Default)]
struct Last {
    index: Index,
    version: Version,
}

impl Hosts {
    pub(crate) fn new(
        logs: Arc<Logs>,
        sync: Sync,
        nars: Arc<Nars>,
        http: Arc<Http>,
        settings: Arc<Settings>,
        metrics: &Metrics,
    ) -> Result<Self> {
        let options = Opts::new("bad_log_files_total", "Files of published logs that were passed over.");
        let passed_over = metrics.add(IntCounterVec::new(options, &["reason"])?)?;
        ["old", "cut", "forged"].iter().for_each(|reason| drop(passed_over.with_label_values(&[reason])));
        let received = IntCounter::new("log_file_bytes_total", "Bytes read from hosts of published logs.")?;
        let (states, received) = (watch::Sender::default(), metrics.add(received)?);
        Ok(Self { logs, sync, nars, http, settings, states, passed_over, received })
    }

    /// Each host in the settings, with its state.
    pub(crate) fn states(&self) -> Vec<(CacheUrl, Option<HostState>)> {
        let with_state = |url: CacheUrl| (url.clone(), self.states.borrow().get(&url.to_string()).cloned());
        self.settings.config().network.peers.hosts().into_iter().map(with_state).collect()
    }

    /// The hosts that have an entry, each with the file that holds it.
    pub(super) fn files_with(&self, signer: KeyId, position: u64) -> Vec<(CacheUrl, std::ops::Range<u64>)> {
        let file = |(url, state): (CacheUrl, Option<HostState>)| {
            let (_, size) = state?.sizes.into_iter().find(|(key, _)| *key == signer)?;
            Some((url, published::files(position, size).next()?))
        };
        self.states().into_iter().filter_map(file).collect()
    }

    /// Keeps a reader going for each host, and tells `heard` once all have been read.
    pub(crate) async fn run(self: Arc<Self>, heard: HostsHeard) {
        let (mut readers, mut changes) = (HashMap::new(), self.states.subscribe());
        loop {
            let states = self.states();
            readers.retain(|name, _| states.iter().any(|(url, _)| url.to_string() == *name));
            for (url, _) in &states {
                let start = || AbortOnDropHandle::new(tokio::spawn(self.clone().follow(url.clone())));
                readers.entry(url.to_string()).or_insert_with(start);
            }
            // Nobody is told, since this loop is the only listener.
            self.states.send_if_modified(|all| {
                all.retain(|url, _| readers.contains_key(url));
                false
            });
            let with_nars = states.iter().filter(|(_, state)| state.as_ref().is_some_and(|it| it.has_nars));
            self.nars.set_published(with_nars.map(|(url, _)| url.clone()).collect());
            let wakes = states.iter().map(|(_, state)| state.as_ref().map(|it| it.wake));
            let wake = wakes.min().unwrap_or(Some(u64::MAX));
            heard.send_if_modified(|old| std::mem::replace(old, wake) != wake);
            drop(tokio::time::timeout(LOOK_EVERY, changes.changed()).await);
        }
    }

    /// Reads a host at the start, after a wake, when another log is followed, and on a timer.
    async fn follow(self: Arc<Self>, url: CacheUrl) {
        let (mut last, mut wakes) = (Last::default(), self.logs.waking.subscribe());
        loop {
            let (wake, followed) = (wakes.borrow_and_update().number, self.logs.followed());
            let mut state = HostState { wake, ..HostState::default() };
            let read = self.read(&url, &mut last, &mut state).await;
            state.problem = read.err().map(|error| format!("{error:#}"));
            state.has_nars = last.index.nars;
            state.sizes = last.index.logs.iter().map(|log| (log.signer(), log.head.size())).collect();
            self.states.send_modify(|all| drop(all.insert(url.to_string(), state)));
            let start = Instant::now();
            while start.elapsed() < self.settings.config().network.read_every
                && wakes.borrow_and_update().number == wake
                && self.logs.followed().iter().all(|key| followed.contains(key))
            {
                drop(tokio::time::timeout(LOOK_EVERY * 2, wakes.changed()).await);
            }
        }
    }

    async fn read(self: &Arc<Self>, url: &CacheUrl, last: &mut Last, state: &mut HostState) -> Result<()> {
        let (http, host, version) = (self.http.clone(), url.clone(), last.version.clone());
        let changed = blocking(move || http.cache(&host).changed_file(HEAD, Index::BYTES, &version)).await;
        let changed = changed.map_err(|error| self.pass_over(HEAD, error))?;
        let is_new = changed.as_ref().is_some_and(|(bytes, _)| *bytes != last.index.to_bytes());
        if let Some((bytes, version)) = changed {
            self.received.inc_by(bytes.len() as u64);
            let index = Index::parse(&bytes)
                .map_err(|error| self.pass_over(HEAD, blame_head(&bytes, &error.to_string())))?;
            *last = Last { index, version };
        }
        state.answers = true;
        let mut outcome = Ok(());
        // A rotation in one log makes another one followed.
        let mut unread = Vec::from_iter(&last.index.logs);
        while let Some(log) =
            unread.iter().position(|log| self.logs.follows(log.signer())).map(|at| unread.remove(at))
        {
            let (held, size) = (self.logs.db().log(log.signer()).size(), log.head.size());
            if size < held {
                self.passed_over.with_label_values(&["old"]).inc_by(is_new.into());
                state.lag =
                    Some(format!("it is old, with {size} of the {held} entries that this node holds"));
            }
            outcome = outcome.and(self.catch_up(url, log).await);
        }
        if !unread.is_empty() && unread.len() == last.index.logs.len() {
            let key = unread[0].signer();
            return Err(anyhow!(
                "this node follows none of its logs; run `attest trust add NAME:{key}` to count one"
            ));
        }
        outcome
    }

    async fn catch_up(self: &Arc<Self>, url: &CacheUrl, log: &Listed) -> Result<()> {
        let (signer, logs) = (log.signer(), self.logs.clone());
        // The head alone convicts a signer whose history here is another, and shows how long the log is.
        let (admitted, _) = self.sync.store(Page::from(log.head.clone()).verify()?).await?;
        let vouched = Vouched { checkpoint: None, timestamp: log.timestamp.clone() };
        blocking(move || logs.hear(signer, vouched)).await?;
        if !matches!(admitted, Admitted::Gap) || !self.logs.has_room(signer) {
            return Ok(());
        }
        let start = self.logs.db().log(signer).size();
        let mut files =
            published::files(start, log.head.size()).map(|file| self.fetch(url.clone(), signer, file));
        let mut begun = VecDeque::from_iter(files.by_ref().take(FILES_AT_ONCE - 1));
        let stored = async {
            while let Some(mut file) = begun.pop_front() {
                begun.extend(files.next());
                while let Some(page) = file.recv().await {
                    if !matches!(self.sync.store(page?).await?.0, Admitted::Stored | Admitted::Known) {
                        return Ok(());
                    }
                }
            }
            Ok(())
        };
        let stored = stored.await;
        // No gossip has carried these entries to this node's peers.
        self.sync.tell(Event::Changed).await;
        stored
    }

    /// Begins to read a file. It stops when nobody takes its pages.
    pub(super) fn fetch(
        self: &Arc<Self>,
        url: CacheUrl,
        signer: KeyId,
        file: std::ops::Range<u64>,
    ) -> mpsc::Receiver<Result<VerifiedPage>> {
        let ((pages, taken), this) = (mpsc::channel(1), self.clone());
        tokio::task::spawn_blocking(move || {
            let name = pages::name(signer, &file);
            let read = this.http.cache(&url).file(&name, pages::BYTES).and_then(|bytes| {
                let send = |page| pages.blocking_send(Ok(page)).ok().context("it is no longer wanted");
                pages::read(Counted(bytes, &this.received), signer, &file, send)
            });
            if let Some(error) = read.err().filter(|_| !pages.is_closed()) {
                drop(pages.blocking_send(Err(this.pass_over(&name, error))));
            }
        });
        taken
    }

    /// Counts a file that is of no use. A host that is only away has served none.
    fn pass_over(&self, name: &str, error: anyhow::Error) -> anyhow::Error {
        if Unreachable::behind(&error).is_some_and(|away| !away.to_string().starts_with(BROKE_OFF)) {
            return error;
        }
        let reason = if error.is::<Forged>() { "forged" } else { "cut" };
        self.passed_over.with_label_values(&[reason]).inc();
        error.context(format!("its file {name} is {reason}"))
    }
}

/// A head is forged unless it ends in its first words, or where the decoder wants more.
fn blame_head(bytes: &[u8], error: &str) -> anyhow::Error {
    let is_cut = Index::default().to_bytes().starts_with(bytes) || error.contains("Eof");
    if is_cut { anyhow!("it ends too early") } else { Forged(error.to_owned()).into() }
}

struct Counted<'a, R>(R, &'a IntCounter);

impl<R: std::io::Read> std::io::Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer).inspect(|count| self.1.inc_by(*count as u64))
    }
}
