//! Getting the caches' signatures on a path: from the store if it has them, or else from the caches.
//! All of it blocks.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use attest_protocol::{
    KeyId, PublicKey,
    nix::{Digest, NarInfo, StorePath},
    text,
    trust::{CacheSignature, Evidence, SignatureError},
};

use super::Voters;
use crate::{
    base::{clock, limits},
    db::signatures::{Differing, Remembered},
    home::{CacheUrl, hide_login},
    upstream::{IsNode, Unreachable, nar_name},
};

/// How long a signature stands for what the cache has now. An older one still counts, and the cache is
/// asked again when the path is.
const FRESH_SECONDS: u64 = 24 * 3600;
/// A cache that is slow to fail, and does not give its `nix-cache-info` either, is left alone for this
/// long, as in Nix. So it costs an install one wait, and not one for each path. One that refuses at once
/// is simply asked again.
const REST: Duration = Duration::from_secs(60);
const SLOW_FAILURE: Duration = Duration::from_secs(1);

/// How a cache last answered.
#[derive(Default)]
pub(super) struct Health {
    pub problem: Option<String>,
    /// Whether the problem is that it gave no answer.
    away: bool,
    rests_until: Option<Instant>,
    /// Whether it has shown itself to be a binary cache. A wrong URL only seems to lack every path.
    is_cache: bool,
    /// Since when it has shown that it is none.
    no_cache: Option<Instant>,
}

/// An answer showed that these keys are an attest node's.
#[derive(Debug, thiserror::Error)]
#[error("{}", IsNode)]
struct KeysOfNode(Vec<KeyId>);

/// A cache's URL, with its keys.
type Source = (String, Vec<PublicKey>);

impl Voters {
    /// Brings the signatures on these paths up to date and fetches their pruned votes back, as far as that
    /// can be done now.
    pub(crate) fn consult(&self, paths: &[StorePath]) -> Result<()> {
        self.logs.fetch_back(paths.iter().map(StorePath::digest), false)?;
        let sources = self.sources();
        let mut open = Vec::new();
        for path in paths.iter().filter(|path| !sources.is_empty() && !path.is_derivation()) {
            // The user will want to know as soon as the cache has put it right.
            let again = self.is_contradicted(path)?;
            if !self.due(&sources, path.digest(), again)?.is_empty() {
                open.push((path.clone(), again));
            }
        }
        self.read_store(&sources, &Vec::from_iter(open.iter().map(|(path, _)| path.clone())))?;
        let next = AtomicUsize::new(0);
        let work = || {
            while let Some((path, again)) = open.get(next.fetch_add(1, Ordering::Relaxed)) {
                self.ask_caches(&sources, path.digest(), *again)?;
            }
            Ok(())
        };
        thread::scope(|scope| {
            let spawn = |_| thread::Builder::new().stack_size(512 << 10).spawn_scoped(scope, work).ok();
            let helpers = Vec::from_iter((1..open.len().min(limits::CACHE_QUESTIONS)).filter_map(spawn));
            let ended = helpers
                .into_iter()
                .map(|it| it.join().unwrap_or_else(|_| Err(anyhow!("asking a cache crashed"))));
            [work()].into_iter().chain(ended).collect()
        })
    }

    /// The same for a hash part, which is all that Nix gives.
    pub(crate) fn consult_by_hash(&self, digest: Digest) -> Result<()> {
        self.logs.fetch_back([digest], false)?;
        let sources = self.sources();
        let db = self.logs.db();
        // No cache has a `$cas` that this node computed, and its name is the user's own business.
        if db.computed_as(digest)?.iter().any(|out| out.digest() != digest) {
            return Ok(());
        }
        let again = db.get(&digest.0)?.map_or(Ok(false), |Differing(path)| self.is_contradicted(&path))?;
        if self.due(&sources, digest, again)?.is_empty() {
            return Ok(());
        }
        let mut named: Vec<_> = db.votes(digest)?.iter().map(|vote| vote.contents().out().clone()).collect();
        named.dedup();
        self.read_store(&sources, &named)?;
        self.ask_caches(&sources, digest, again)
    }

    /// Asks again however fresh the signature is, as when a cache no longer has the bytes that it signed.
    pub(crate) fn consult_again(&self, digest: Digest) -> Result<()> {
        self.ask_caches(&self.sources(), digest, true)
    }

    /// The caches that vote, in order of priority.
    fn sources(&self) -> Vec<Source> {
        let mut sources: Vec<Source> = Vec::new();
        self.logs.read(|trust, _| {
            for cache in trust.caches() {
                match sources.iter_mut().find(|(url, _)| *url == cache.url) {
                    Some((_, keys)) => keys.push(cache.key.clone()),
                    None => sources.push((cache.url.clone(), vec![cache.key.clone()])),
                }
            }
        });
        self.health.lock().retain(|known, _| sources.iter().any(|(url, _)| url == known));
        sources
    }

    /// The caches that have no fresh signature here.
    fn due<'a>(&self, sources: &'a [Source], digest: Digest, again: bool) -> Result<Vec<&'a Source>> {
        let mut fresh = self.logs.db().remembered(digest)?;
        fresh.retain(|it| !again && clock::now().abs_diff(it.asked) < FRESH_SECONDS);
        let has = |key: &PublicKey| fresh.iter().any(|it| it.signature.key() == key.id());
        Ok(sources.iter().filter(|(_, keys)| !keys.iter().any(has)).collect())
    }

    /// Nix keeps the signatures of what it substituted. They never replace a cache's later answer.
    fn read_store(&self, sources: &[Source], paths: &[StorePath]) -> Result<()> {
        let registered = self.nix.registered(paths).inspect_err(|error| tracing::warn!("{error:#}"));
        for it in registered.unwrap_or_default() {
            let known = self.logs.db().signatures(it.info.path.digest())?;
            let keys = sources.iter().flat_map(|(_, keys)| keys);
            for key in keys.filter(|key| !known.iter().any(|known| known.key() == key.id())) {
                if let Ok(signature) =
                    CacheSignature::find(&it.info, it.deriver.as_ref(), &it.signatures, key)
                {
                    self.remember(signature)?;
                }
            }
        }
        Ok(())
    }

    fn ask_caches(&self, sources: &[Source], digest: Digest, again: bool) -> Result<()> {
        let mut troubles = Vec::new();
        for source @ (url, keys) in self.due(sources, digest, again)? {
            match self.ask(source, digest) {
                Ok(signatures) if signatures.is_empty() => {
                    // What it once signed still counts, and is not asked about for another while.
                    let earlier = self.logs.db().remembered(digest)?.into_iter();
                    let mut own = earlier.filter(|it| keys.iter().any(|key| key.id() == it.signature.key()));
                    own.try_for_each(|Remembered { signature, .. }| self.remember(signature))?;
                }
                Ok(signatures) => signatures.into_iter().try_for_each(|it| self.remember(it))?,
                Err(problem) => {
                    troubles.push(format!("the cache {} gave no vote: {problem}", hide_login(url)))
                }
            }
        }
        match troubles.is_empty() {
            true => drop(self.troubles.lock().pop(&digest)),
            false => drop(self.troubles.lock().put(digest, troubles)),
        }
        Ok(())
    }

    /// One cache's signatures, or none if it lacks the path.
    fn ask(&self, (url, keys): &Source, digest: Digest) -> Result<Vec<CacheSignature>, String> {
        if let Some(Health { problem: Some(problem), rests_until: Some(until), .. }) =
            self.health.lock().get(url)
            && Instant::now() < *until
        {
            return Err(problem.clone());
        }
        let cache = CacheUrl::try_from(url.clone()).map_err(|error| error.to_string())?;
        let fetch = || {
            self.http
                .cache(&cache)
                .narinfo(digest)?
                .map_or(Ok(Vec::new()), |it| signatures_in(&it, digest, keys))
        };
        let (start, mut answer, mut needs_rest) = (Instant::now(), fetch(), false);
        if is_away(&answer) && start.elapsed() > SLOW_FAILURE {
            needs_rest = is_away(&self.http.cache(&cache).priority());
            answer = if needs_rest { answer } else { fetch() };
        }
        if answer.as_ref().is_ok_and(Vec::is_empty) {
            self.expect_cache(url, &cache)?;
        }
        // Their signatures in the store must not count either.
        if let Some(KeysOfNode(keys)) = answer.as_ref().err().and_then(anyhow::Error::downcast_ref) {
            self.logs.bar_caches(keys).map_err(|error| format!("{error:#}"))?;
        }
        let mut all = self.health.lock();
        let health = all.entry(url.clone()).or_default();
        let result = match &answer {
            Ok(signatures) if signatures.is_empty() && !health.away => "absent",
            Ok(signatures) => {
                *health = Health { is_cache: true, ..Health::default() };
                if signatures.is_empty() { "absent" } else { "signed" }
            }
            Err(error) => {
                let (away, problem) =
                    (error.is::<Unreachable>(), Some(text::one_line(&format!("{error:#}"))));
                if health.problem != problem {
                    tracing::warn!("the cache {cache} gave no vote: {error:#}");
                }
                let rests_until = needs_rest.then(|| Instant::now() + REST);
                *health = Health { problem, away, rests_until, is_cache: health.is_cache, no_cache: None };
                if away { "unreachable" } else { "invalid" }
            }
        };
        self.answers.with_label_values(&[result]).inc();
        answer.map_err(|_| health.problem.clone().unwrap_or_default())
    }

    /// Fails if what lacks a path is no binary cache at all.
    fn expect_cache(&self, url: &str, cache: &CacheUrl) -> Result<(), String> {
        match self.health.lock().get(url) {
            Some(Health { is_cache: true, .. }) => return Ok(()),
            Some(Health { no_cache: Some(since), problem: Some(problem), .. }) if since.elapsed() < REST => {
                return Err(problem.clone());
            }
            _ => {}
        }
        let problem =
            self.http.cache(cache).priority().err().map(|error| text::one_line(&format!("{error:#}")));
        let (is_cache, no_cache) = (problem.is_none(), problem.as_ref().map(|_| Instant::now()));
        let health = Health { problem: problem.clone(), is_cache, no_cache, ..Health::default() };
        self.health.lock().insert(url.to_owned(), health);
        problem.map_or(Ok(()), Err)
    }
}

fn is_away<T>(answer: &Result<T>) -> bool {
    answer.as_ref().is_err_and(anyhow::Error::is::<Unreachable>)
}

/// The valid signatures of `keys` in a cache's answer. There is at least one.
pub(crate) fn signatures_in(
    narinfo: &NarInfo,
    asked: Digest,
    keys: &[PublicKey],
) -> Result<Vec<CacheSignature>> {
    let (info, deriver, signatures) = (narinfo.info()?, narinfo.deriver(), narinfo.signatures());
    ensure!(info.path.digest() == asked, "it answered with another path, {}", info.path);
    let (mut found, mut refused) = (Vec::new(), None);
    for key in keys {
        match CacheSignature::find(&info, deriver.as_ref(), &signatures, key) {
            Ok(signature) => found.push(signature),
            Err(SignatureError::Missing) => {}
            Err(_) => refused = Some(key),
        }
    }
    let names = |names: Vec<&str>| text::one_line(&names.join(", "));
    let (path, trusted) = (&info.path, names(keys.iter().map(PublicKey::name).collect()));
    match refused {
        // A node can have a cache key of any name, and no other cache names its NARs so.
        _ if !found.is_empty() && narinfo.url() == format!("nar/{}", nar_name(&info)) => {
            Err(KeysOfNode(found.iter().map(CacheSignature::key).collect()).into())
        }
        _ if !found.is_empty() => Ok(found),
        Some(key) => Err(anyhow!("its signature on {path} does not verify with the key {key}")),
        None if signatures.is_empty() => Err(anyhow!("it has no signature on {path}")),
        None => {
            let others = names(signatures.iter().filter_map(|it| it.split(':').next()).take(8).collect());
            Err(anyhow!("its signature on {path} is by {others}, and the trusted key is {trusted}"))
        }
    }
}
