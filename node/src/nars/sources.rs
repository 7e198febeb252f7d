//! Finding a NAR's bytes, cheapest source first: the store, the disk cache, a relative that can be
//! patched, mirrors, peers. What is found is checked whole, but for the store's own copy, which is
//! checked as it is sent.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Write},
    os::unix::fs::FileExt,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use attest_protocol::{
    KeyId,
    nix::{PathInfo, StorePath, cas::Patch, nar::Reader},
    record::Contents,
    trust::Evidence,
};
use tempfile::NamedTempFile;

use super::{
    Nars,
    arrivals::Spool,
    download::Early,
    nar::{self, Bytes, IN_MEMORY, Nar, Seen},
};
use crate::{
    base::{CHUNK, blocking},
    nix::tree,
    verdicts::Wanted,
};

/// A local NAR up to this size is hashed before its first byte is sent, which is quicker than
/// asking Nix what it holds.
const SMALL_NAR: u64 = 16 << 20;
/// Relatives that are tried for one NAR. Each costs a pass over the bytes.
const RELATIVES: usize = 4;

/// The bytes are right, and no Nix would take them.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0} cannot be rewritten safely: it has files named after store hashes, which then fall out of order; use its $out"
)]
pub(crate) struct Unrewritable(pub StorePath);

impl Nars {
    /// A NAR from wherever it can be had.
    pub(crate) async fn obtain(self: &Arc<Self>, info: &PathInfo, signers: &[KeyId]) -> Result<Nar> {
        self.find(Wanted { info: info.clone(), contents: None, signers: signers.to_vec() }).await
    }

    /// The NAR, if this machine holds that very version or can make it. Blocks.
    pub(super) fn local(&self, info: &PathInfo) -> Option<Nar> {
        self.stored(info).or_else(|| {
            let votes = self.parts.logs.db().votes(info.path.digest()).ok()?;
            let contents =
                votes.iter().map(|vote| vote.contents()).find(|contents| contents.nar_hash == info.nar_hash);
            self.made_here(&Wanted { info: info.clone(), contents: contents.cloned(), signers: Vec::new() })
                .ok()?
        })
    }

    pub(super) async fn find(self: &Arc<Self>, wanted: Wanted) -> Result<Nar> {
        self.find_early(wanted, None).await
    }

    /// The same, telling `early` of a download that may be passed on before it is checked.
    pub(super) async fn find_early(self: &Arc<Self>, wanted: Wanted, early: Option<&Early>) -> Result<Nar> {
        let (this, asked) = (self.clone(), wanted.clone());
        let here = blocking(move || match this.stored(&asked.info) {
            Some(nar) => Ok(Some(nar)).inspect(|_| this.count_source("local")),
            None => this.made_here(&asked),
        });
        if let Some(nar) = here.await? {
            return Ok(nar);
        }
        let limit = self.parts.settings.config().limits.nar_size;
        ensure!(wanted.info.nar_size <= limit.0, "{} is over `limits.nar_size`, {limit}", wanted.info.path);
        // Builders and mirrors hold `$out`.
        let original = wanted.contents.as_ref().map_or_else(|| wanted.info.clone(), Contents::info);
        let needs_rewriting = original.nar_hash != wanted.info.nar_hash;
        let spooled = self.download(&original, &wanted.signers, early.filter(|_| !needs_rewriting)).await?;
        let this = self.clone();
        blocking(move || {
            let spooled = match &wanted.contents {
                Some(contents) if needs_rewriting => {
                    let patch = Patch::to_cas(&contents.path, contents.dependencies());
                    let rewritten = this.patched(&patch, &spooled.into_checked(), &wanted.info)?;
                    Spool::File(rewritten.with_context(|| {
                        format!("rewriting {} does not give the accepted hash", original.path)
                    })?)
                }
                _ => spooled,
            };
            Ok(this.serve_spooled(&wanted, spooled))
        })
        .await
    }

    /// Puts a NAR in the disk cache, also one that the store holds, since Nix may collect that.
    pub(crate) async fn keep_on_disk(self: &Arc<Self>, wanted: Wanted) -> Result<()> {
        let Some(key) = Some(wanted.key()).filter(|_| self.stats().budget > 0) else { return Ok(()) };
        let (this, nar) = (self.clone(), self.find(wanted.clone()).await?);
        blocking(move || {
            if this.disk_cache.items.lock().get(&key).is_none() {
                let (spooled, written) = this.spool(|sink| nar.write(sink))?;
                written.context("cannot copy it")?;
                let has_space = this.disk_cache.make_space(this.parts.settings.config().cache.min_free.0);
                ensure!(has_space, "the disk has less free space than `cache.min_free`");
                ensure!(
                    this.disk_cache.put(key, &wanted.info, spooled.path()),
                    "the NAR cache has no room for it"
                );
            }
            Ok(())
        })
        .await
    }

    /// The store's or the builder's own copy, if it is that very version.
    fn stored(&self, info: &PathInfo) -> Option<Nar> {
        let real = self.parts.nix.real(&info.path);
        let (bytes, stamp) = match self.parts.archive.nar(info.nar_hash) {
            Some(file) => (Bytes::OnDisk(file), 0),
            None if info.nar_size <= IN_MEMORY => {
                let mut bytes = Vec::with_capacity(info.nar_size as usize);
                nar::checked(info, &mut bytes, |sink| tree::dump(&real, sink)).ok()?;
                return Some(Nar::new(info.clone(), Bytes::Checked(bytes)));
            }
            None => tree::stamp(&real).ok().map(|stamp| (Bytes::Tree(real), stamp))?,
        };
        let remembered =
            self.seen.lock().get(&info.nar_hash).filter(|(then, _)| *then == stamp).map(|(_, seen)| *seen);
        let (seen, metrics, hash) = (self.seen.clone(), self.parts.metrics.clone(), info.nar_hash);
        let known = match remembered {
            Some(Seen::Wrong) => return None,
            Some(Seen::Right(known)) => Some(known),
            None if info.nar_size <= SMALL_NAR => Some(nar::fingerprint(info, &mut io::sink(), &bytes).ok()?),
            None if matches!(bytes, Bytes::OnDisk(_)) => None,
            None => {
                let registered =
                    self.parts.nix.infos(std::slice::from_ref(&info.path)).ok()?.remove(&info.path)?;
                (registered.nar_hash == hash).then_some(None)?
            }
        };
        Some(Nar::new(info.clone(), bytes).watched(known, move |outcome| {
            if matches!(outcome, Seen::Wrong) {
                metrics.bad_nars.with_label_values(&["local"]).inc();
            }
            seen.lock().put(hash, (stamp, outcome));
        }))
    }

    /// From the disk cache, or by patching a relative in the store.
    fn made_here(&self, wanted: &Wanted) -> Result<Option<Nar>> {
        let (info, contents) = (&wanted.info, wanted.contents.as_ref());
        let convert = |from: &PathInfo, bytes: &Bytes| {
            let patches = match contents {
                Some(contents) if from.path == *contents.out() && info.path != from.path => {
                    vec![Patch::to_cas(&contents.path, contents.dependencies())]
                }
                Some(contents) => Patch::between(from, info, &contents.references),
                None => Vec::new(),
            };
            patches.iter().find_map(|patch| self.patched(patch, bytes, info).transpose()).transpose()
        };
        let found = |how: &str| {
            self.saved.with_label_values(&[how]).inc_by(info.nar_size);
            self.count_source("derived");
        };
        let cached = match self.disk_cache.get(wanted.key()) {
            Some((held, file)) if held.nar_hash == info.nar_hash => Some(Bytes::OnDisk(file)),
            Some((held, file)) => {
                convert(&held, &Bytes::OnDisk(file))?.map(|spooled| Bytes::Spooled(spooled.into_file()))
            }
            None => None,
        };
        self.disk_cache.items.lock().count(cached.is_some());
        if let Some(bytes) = cached {
            found("cached");
            return Ok(Some(Nar::new(info.clone(), bytes)));
        }
        let Some(contents) = contents else { return Ok(None) };
        for (relative, bytes) in self.relatives(info, contents) {
            if let Some(spooled) = convert(&relative, &bytes)? {
                let same = relative.path == *contents.out() || relative.path == contents.path.cas();
                found(if same { "rewritten" } else { "patched" });
                return Ok(Some(self.serve_spooled(wanted, Spool::File(spooled))));
            }
        }
        Ok(None)
    }

    /// Paths of the same name and size that may differ from `info` only in store hashes.
    fn relatives(&self, info: &PathInfo, contents: &Contents) -> Vec<(PathInfo, Bytes)> {
        let (nix, db) = (&self.parts.nix, self.parts.logs.db());
        let tree = |info: PathInfo| (nix.real(&info.path), info);
        let (mut known, mut strangers) = (vec![contents.info(), contents.cas_info()], Vec::new());
        let namesakes = self.listing.lock().namesakes(&info.path);
        for path in
            namesakes.into_iter().filter(|path| path != contents.out() && *path != contents.path.cas())
        {
            let votes = db.votes(path.digest()).unwrap_or_default();
            let alike = votes
                .iter()
                .map(|vote| vote.contents())
                .find(|other| other.blanked_hash == contents.blanked_hash);
            known.extend(alike.map(Contents::info));
            strangers.extend(votes.is_empty().then_some(path));
        }
        // No vote says what these hold, so Nix is asked for their sizes.
        let missing = nix.missing(&strangers).unwrap_or_default();
        strangers.retain(|path| !missing.contains(path));
        known.extend(nix.infos(&strangers).unwrap_or_default().into_values());
        known.retain(|other| {
            other.path != info.path && !Patch::between(other, info, &contents.references).is_empty()
        });
        let present = known.into_iter().map(tree).filter(|(real, _)| real.symlink_metadata().is_ok());
        let archive =
            self.parts.archive.nar(contents.nar_hash).map(|file| (contents.info(), Bytes::OnDisk(file)));
        archive
            .into_iter()
            .chain(present.map(|(real, info)| (info, Bytes::Tree(real))))
            .take(RELATIVES)
            .collect()
    }

    /// The patched NAR, if it is that of `info`.
    fn patched(&self, patch: &Patch, bytes: &Bytes, info: &PathInfo) -> Result<Option<NamedTempFile>> {
        let write = |sink: &mut dyn Write| {
            nar::checked(info, sink, |sink| patch.apply(&|sink| bytes.write(sink), sink))
        };
        let (spooled, Ok(())) = self.spool(write)? else { return Ok(None) };
        ensure!(is_canonical(spooled.reopen()?), Unrewritable(info.path.clone()));
        Ok(Some(spooled))
    }

    /// A temporary file with what `write` wrote, and what `write` returned.
    pub(super) fn spool<T>(&self, write: impl FnOnce(&mut dyn Write) -> T) -> Result<(NamedTempFile, T)> {
        let mut sink = BufWriter::with_capacity(CHUNK, self.spool_file()?);
        let outcome = write(&mut sink);
        Ok((sink.into_inner().map_err(io::Error::from).context("cannot write a spool file")?, outcome))
    }

    pub(super) fn spool_file(&self) -> Result<NamedTempFile> {
        NamedTempFile::new_in(&self.parts.scratch).context("cannot make a spool file")
    }

    /// Offers a checked NAR to the disk cache on its way out.
    fn serve_spooled(&self, wanted: &Wanted, spooled: Spool) -> Nar {
        let (key, info) = (wanted.key(), &wanted.info);
        let wants = self.disk_cache.items.lock().wants(key);
        if wants && self.disk_cache.make_space(self.parts.settings.config().cache.min_free.0) {
            match &spooled {
                Spool::File(file) => _ = self.disk_cache.put(key, info, file.path()),
                Spool::Memory(bytes) => {
                    if let Ok((file, Ok(()))) = self.spool(|sink| sink.write_all(bytes)) {
                        self.disk_cache.put(key, info, file.path());
                    }
                }
            }
        }
        let bytes = match spooled.into_checked() {
            Bytes::Spooled(file) if info.nar_size <= IN_MEMORY => {
                let mut bytes = vec![0; info.nar_size as usize];
                file.read_exact_at(&mut bytes, 0).map_or(Bytes::Spooled(file), |()| Bytes::Checked(bytes))
            }
            bytes => bytes,
        };
        Nar::new(info.clone(), bytes)
    }

    pub(super) fn count_source(&self, source: &str) {
        self.parts.metrics.nars.with_label_values(&[source]).inc();
    }
}

/// Whether a file is a NAR that every Nix takes. Rewriting can leave a directory out of order.
pub(crate) fn is_canonical(file: File) -> bool {
    let mut reader = Reader::new(BufReader::with_capacity(CHUNK, file));
    std::iter::from_fn(|| reader.next_event().transpose()).all(|event| event.is_ok())
}
