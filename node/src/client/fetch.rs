//! Installing accepted paths with stock Nix, and no edit to `nix.conf`.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::Path,
};

use anyhow::{Result, anyhow, bail, ensure};
use attest_protocol::nix::StorePath;

use super::Client;
use crate::{base::files, calls, nix::Nix, verdicts::Offered};

impl Client {
    /// Puts accepted paths and their closures into the node's store. They are kept from garbage
    /// collection by `link`, or else until `attest gc` releases them.
    pub fn fetch(&self, paths: &[StorePath], link: Option<&Path>) -> Result<()> {
        let nix = self.nix()?;
        link.map_or(Ok(()), check_link)?;
        let _held = self.install(&nix, paths)?;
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
        let Offered { served, refused } = self.call(calls::ServedClosure(paths.to_vec()))?;
        if let Some(path) = nix.missing(&refused)?.first() {
            bail!(
                "{path} is needed, and is neither accepted nor in the store; attest it with `attest submit --runtime` or `--closure`"
            );
        }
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
        if let Err(error) = nix.substitute(address, &identity.cache_key, paths, &served, &link) {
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
        let differs = |path: &&attest_protocol::nix::PathInfo| {
            installed.get(&path.path).is_some_and(|here| here.nar_hash != path.nar_hash)
        };
        match served.iter().find(differs) {
            Some(info) => bail!(
                "the store already holds other contents for {0}; see `attest diff {0}`, then `nix-store --delete` it",
                info.path
            ),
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
