//! Installing accepted paths with stock Nix, and no edit to `nix.conf`.

use std::{
    collections::HashMap,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, bail, ensure};
use attest_protocol::nix::{PathInfo, StorePath};

use super::Client;
use crate::{base::files, calls, contents, nix::Nix, verdicts::Offered};

/// How often a running download is looked at.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// How far a fetch has come, in bytes of NARs.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Fetching {
    /// The paths that the store has already are being read.
    Checking {
        /// Bytes so far.
        done: u64,
        /// Bytes in all.
        total: u64,
    },
    /// The others are on their way.
    Downloading {
        /// How many they are.
        paths: usize,
        /// Bytes so far.
        done: u64,
        /// Bytes in all.
        total: u64,
    },
}

impl Client {
    /// Puts accepted paths and their closures into the node's store. They are kept from garbage
    /// collection by `link`, or else until `attest gc` releases them.
    pub fn fetch(&self, paths: &[StorePath], link: Option<&Path>) -> Result<()> {
        self.fetch_watched(paths, link, &mut |_| {})
    }

    /// The same, telling `watch` how far it has come. It hears last of the end.
    pub fn fetch_watched(
        &self,
        paths: &[StorePath],
        link: Option<&Path>,
        watch: &mut dyn FnMut(Fetching),
    ) -> Result<()> {
        let nix = self.nix()?;
        link.map_or(Ok(()), check_link)?;
        let Offered { served, refused } = self.served_closure(&nix, paths)?;
        let unaccepted = nix.infos(&refused)?;
        let missing = nix.missing(&Vec::from_iter(served.iter().map(|info| info.path.clone())))?;
        let (lacking, here): (Vec<_>, Vec<_>) = served.iter().partition(|info| missing.contains(&info.path));
        expect_intact(&nix, &[here, unaccepted.values().collect()].concat(), watch)?;
        if let Some(first) = refused.first() {
            let others =
                if refused.len() > 1 { format!(" and {} more", refused.len() - 1) } else { String::new() };
            self.note(format!("this needs {first}{others}, which the store has and this node does not accept; `attest query {first}` says why"));
        }
        let (mut arrived, total) = (HashMap::new(), lacking.iter().map(|info| info.nar_size).sum());
        let mut look = || {
            // A path that has left the node's list is on its way into the store.
            arrived.extend(self.call(calls::Arriving).unwrap_or_default());
            let bytes = |info: &&PathInfo| match nix.real(&info.path).symlink_metadata() {
                Ok(_) => info.nar_size,
                Err(_) => arrived.get(&info.path).map_or(0, |bytes: &u64| info.nar_size.min(*bytes)),
            };
            watch(Fetching::Downloading {
                paths: lacking.len(),
                done: lacking.iter().map(bytes).sum(),
                total,
            });
        };
        look();
        let _held = self.install_served(&nix, paths, &served, &mut look)?;
        watch(Fetching::Downloading { paths: lacking.len(), done: total, total });
        self.keep(&nix, "fetched", paths, link)
    }

    /// The `$cas` of an accepted output. Where no quorum gave one, the node computes it, which takes the
    /// bytes of all that the output refers to.
    pub fn address(&self, out: &StorePath) -> Result<StorePath> {
        let mut all = self.call(calls::CasOf(vec![out.clone()]))?;
        all.pop().flatten().ok_or_else(|| anyhow!("{out} has no $cas here; see `attest query {out}`"))
    }

    /// Makes paths valid, and roots them for as long as the result lives.
    pub(super) fn install(&self, nix: &Nix, paths: &[StorePath]) -> Result<files::Scratch> {
        self.install_served(nix, paths, &self.served_closure(nix, paths)?.served, &mut || {})
    }

    /// What the node serves of a closure. The store must have the rest.
    fn served_closure(&self, nix: &Nix, paths: &[StorePath]) -> Result<Offered> {
        let Offered { served, refused } = self.call(calls::ServedClosure(paths.to_vec()))?;
        if let (Some(path), Some(target)) = (nix.missing(&refused)?.first(), paths.first()) {
            bail!(
                "{path} is needed, and is neither accepted nor in the store; ask for it with `attest submit --runtime --wait {target}`"
            );
        }
        Ok(Offered { served, refused })
    }

    /// `look` is called now and then while Nix works.
    fn install_served(
        &self,
        nix: &Nix,
        paths: &[StorePath],
        served: &[PathInfo],
        look: &mut dyn FnMut(),
    ) -> Result<files::Scratch> {
        let (identity, held) = (self.identity()?, self.scratch()?);
        let mut address: SocketAddr = identity.http.parse()?;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        let all: Vec<StorePath> = served.iter().map(|info| info.path.clone()).collect();
        let link = held.path().join("fetched");
        if let Err(error) =
            watched(|| nix.substitute(address, &identity.cache_key, paths, served, &link), look)
        {
            let trouble = self.call(calls::Trouble(all))?;
            return Err(match trouble {
                Some(trouble) => anyhow!(trouble),
                None if error.to_string().contains("signature") => anyhow!(
                    "the Nix daemon takes a new key only from a trusted user; run this as root, join `trusted-users`, \
                     or add `extra-trusted-public-keys = {}` to the daemon's nix.conf",
                    identity.cache_key
                ),
                None => error,
            });
        }
        // Nix keeps what it already has, which need not be what is accepted.
        let installed = nix.infos(&all)?;
        let differs =
            |path: &&PathInfo| installed.get(&path.path).is_some_and(|here| here.nar_hash != path.nar_hash);
        match served.iter().find(differs) {
            Some(info) => Err(holds_other(&info.path)),
            None => Ok(held),
        }
    }

    /// Roots valid paths at `link`, or else in a folder that `attest gc` looks after.
    pub(super) fn keep(
        &self,
        nix: &Nix,
        folder: &str,
        paths: &[StorePath],
        link: Option<&Path>,
    ) -> Result<()> {
        if let Some(link) = link {
            return nix.root(&std::path::absolute(link)?, paths);
        }
        let folder = self.home.workspace()?.data("roots").join(folder);
        files::make_private(&folder)?;
        paths.iter().try_for_each(|path| {
            nix.root(&folder.join(path.digest().to_string()), std::slice::from_ref(path))
        })
    }

    /// A folder for a command's own work. A starting node empties `data/tmp`, so it is not there.
    pub(super) fn scratch(&self) -> Result<files::Scratch> {
        let work = self.home.workspace()?.data("work");
        files::make_private(&work).and_then(|()| files::Scratch::new(&work))
    }
}

/// Nix takes a path that it has registered as good, so the files themselves are read.
fn expect_intact(nix: &Nix, here: &[&PathInfo], watch: &mut dyn FnMut(Fetching)) -> Result<()> {
    let (mut done, total) = (0, here.iter().map(|info| info.nar_size).sum());
    for PathInfo { path, nar_hash, nar_size, .. } in here {
        watch(Fetching::Checking { done, total });
        done += nar_size;
        if !contents::nar_hash(&nix.real(path)).is_ok_and(|found| found == *nar_hash) {
            let registered = nix.infos(std::slice::from_ref(path))?;
            ensure!(registered.get(path).is_some_and(|info| info.nar_hash == *nar_hash), holds_other(path));
            bail!(
                "the files of {path} have been changed on this machine, so nothing was fetched; `attest diff {path}` lists them, and `sudo nix-store --repair-path {path}` restores them"
            );
        }
    }
    Ok(())
}

fn holds_other(path: &StorePath) -> anyhow::Error {
    anyhow!(
        "the store already holds other contents for {path}; see `attest diff {path}`, and run `nix-store --delete {path}` to make room for the accepted ones"
    )
}

/// Runs `work` on a thread of its own, and calls `look` until it ends.
fn watched(work: impl FnOnce() -> Result<()> + Send, look: &mut dyn FnMut()) -> Result<()> {
    let (sender, ended) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || sender.send(work()).is_ok());
        let mut pause = LOOK_EVERY;
        loop {
            match ended.recv_timeout(pause) {
                Ok(result) => return result,
                Err(mpsc::RecvTimeoutError::Disconnected) => bail!("the fetch crashed"),
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    let began = Instant::now();
                    look();
                    pause = LOOK_EVERY.max(began.elapsed() * 10);
                }
            }
        }
    })
}

pub(super) fn check_link(link: &Path) -> Result<()> {
    let replaceable = link.symlink_metadata().is_err()
        || link.read_link().is_ok_and(|target| target.starts_with("/nix/store"));
    ensure!(
        replaceable,
        "{} exists and is not a link into the store; choose another --out-link",
        link.display()
    );
    Ok(())
}
