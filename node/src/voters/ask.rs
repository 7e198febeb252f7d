//! Getting the caches' signatures on a path: from the store if it has them, or else from the caches.
//! All of it blocks.

use std::{
    sync::atomic::{AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use attest_protocol::{
    PublicKey,
    nix::{Digest, NarInfo, StorePath},
    text,
    trust::{CacheSignature, Evidence, SignatureError},
};

use super::Voters;
use crate::{
    clock, limits,
    storage::signatures::Remembered,
    upstream::{Unreachable, Upstream},
};

/// How long a signature stands for what the cache has now. An older one still counts, and the cache is
/// asked again when the path is.
const FRESH_SECONDS: u64 = 24 * 3600;
/// A cache that is slow to fail is left alone for this many times as long as that took, so it costs
/// an install one wait and not one for each path. One that refuses at once is simply asked again.
const REST_FACTOR: u32 = 6;
const SLOW_FAILURE: Duration = Duration::from_secs(1);

/// How a cache last answered.
#[derive(Default)]
pub(super) struct Health {
    pub problem: Option<String>,
    /// Whether the problem is that it gave no answer.
    away: bool,
    rests_until: Option<Instant>,
}

/// A cache's URL, with its keys.
type Source = (String, Vec<PublicKey>);

impl Voters {
    /// Brings the signatures on these paths up to date, as far as that can be done now.
    pub(crate) fn consult(&self, paths: &[StorePath]) -> Result<()> {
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
        let sources = self.sources();
        if self.due(&sources, digest, false)?.is_empty() {
            return Ok(());
        }
        let mut named: Vec<_> =
            self.book.storage().votes(digest)?.iter().map(|vote| vote.contents().out().clone()).collect();
        named.dedup();
        self.read_store(&sources, &named)?;
        self.ask_caches(&sources, digest, false)
    }

    /// Asks again however fresh the signature is, as when a cache no longer has the bytes that it signed.
    pub(crate) fn consult_again(&self, digest: Digest) -> Result<()> {
        self.ask_caches(&self.sources(), digest, true)
    }

    /// The caches that vote, in order of priority.
    fn sources(&self) -> Vec<Source> {
        let mut sources: Vec<Source> = Vec::new();
        self.book.read(|trust, _| {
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
        let mut fresh = self.book.storage().remembered(digest)?;
        fresh.retain(|it| !again && clock::now().abs_diff(it.asked) < FRESH_SECONDS);
        let has = |key: &PublicKey| fresh.iter().any(|it| it.signature.key() == key.id());
        Ok(sources.iter().filter(|(_, keys)| !keys.iter().any(has)).collect())
    }

    /// Nix keeps the signatures of what it substituted. They never replace a cache's later answer.
    fn read_store(&self, sources: &[Source], paths: &[StorePath]) -> Result<()> {
        let registered = self.nix.registered(paths).inspect_err(|error| tracing::warn!("{error:#}"));
        for it in registered.unwrap_or_default() {
            let known = self.book.storage().signatures(it.info.path.digest())?;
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
                    let earlier = self.book.storage().remembered(digest)?.into_iter();
                    let mut own = earlier.filter(|it| keys.iter().any(|key| key.id() == it.signature.key()));
                    own.try_for_each(|Remembered { signature, .. }| self.remember(signature))?;
                }
                Ok(signatures) => signatures.into_iter().try_for_each(|it| self.remember(it))?,
                Err(problem) => troubles.push(format!("the cache {url} gave no vote: {problem}")),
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
        let start = Instant::now();
        let narinfo = Upstream::try_from(url.clone()).and_then(|cache| cache.narinfo(digest));
        let answer = narinfo.and_then(|it| it.map_or(Ok(Vec::new()), |it| signatures_in(&it, digest, keys)));
        let (took, mut all) = (start.elapsed(), self.health.lock());
        let health = all.entry(url.clone()).or_default();
        let result = match &answer {
            Ok(signatures) if signatures.is_empty() && !health.away => "absent",
            Ok(signatures) => {
                *health = Health::default();
                if signatures.is_empty() { "absent" } else { "signed" }
            }
            Err(error) => {
                let (away, problem) =
                    (error.is::<Unreachable>(), Some(text::one_line(&format!("{error:#}"))));
                if health.problem != problem {
                    tracing::warn!("the cache {url} gave no vote: {error:#}");
                }
                let rests_until = (took > SLOW_FAILURE).then(|| Instant::now() + took * REST_FACTOR);
                *health = Health { problem, away, rests_until: rests_until.filter(|_| away) };
                if away { "unreachable" } else { "invalid" }
            }
        };
        self.answers.with_label_values(&[result]).inc();
        answer.map_err(|_| health.problem.clone().unwrap_or_default())
    }
}

/// The valid signatures of `keys` in a cache's answer. There is at least one.
pub(crate) fn signatures_in(
    narinfo: &NarInfo,
    asked: Digest,
    keys: &[PublicKey],
) -> Result<Vec<CacheSignature>> {
    let (info, deriver, signatures) = (narinfo.info()?, narinfo.deriver(), narinfo.signatures());
    ensure!(info.path.digest() == asked, "it answered with another path, {}", info.path);
    // A node can have a cache key of any name, and no other cache names its NARs so.
    ensure!(
        narinfo.url() != format!("nar/{}", crate::cache::nar_name(&info)),
        "it is an attest node, whose signature only repeats the votes of others"
    );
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
        _ if !found.is_empty() => Ok(found),
        Some(key) => Err(anyhow!("its signature on {path} does not verify with the key {key}")),
        None if signatures.is_empty() => Err(anyhow!("it has no signature on {path}")),
        None => {
            let others = names(signatures.iter().filter_map(|it| it.split(':').next()).take(8).collect());
            Err(anyhow!("its signature on {path} is by {others}, and the trusted key is {trusted}"))
        }
    }
}
