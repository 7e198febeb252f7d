//! Which `nix.conf` files need which lines, so that Nix asks only the node.

use std::path::Path;

use anyhow::{Result, ensure};
use attest_protocol::nix::STORE_DIR;

use super::{
    nix_conf,
    nix_settings::{FALLBACK, KEYS, NEGATIVE_TTL, SUBSTITUTERS, Settings},
    survey::{Conf, Setup},
};

impl Setup {
    pub(super) fn choose_confs(&mut self, of_machine: Settings, of_user: Settings) -> Result<()> {
        let (machines, users) = (self.nix.machine_file(), self.nix.user_files.first().cloned());
        let users = users.filter(|file| !file.starts_with("/dev"));
        let as_root = !self.owner.can_write(&machines);
        if let Some(file) = users.clone().filter(|_| as_root && !self.has_daemon && !self.nix.is_redirected())
        {
            // Without a daemon, the user's own file is all that their Nix needs.
            self.confs.push(Conf { file, as_root: false, settings: of_user, only: None });
        } else {
            self.confs.push(Conf { file: machines, as_root, settings: of_machine, only: None });
            let only = self.nix.overridden()?;
            match users {
                _ if only.is_empty() => {}
                Some(file) if !is_generated(&file) && self.owner.can_write(&file) => {
                    self.confs.push(Conf { file, as_root: false, settings: of_user, only: Some(only) });
                }
                _ => self.warnings.push(format!(
                    "your own nix.conf, which setup cannot edit, overrides {}; take that out, or your Nix passes the node by",
                    only.join(" and ")
                )),
            }
        }
        for Conf { file, .. } in &self.confs {
            let is_ours = self.record.edited.iter().any(|edited| edited.file == *file);
            ensure!(
                is_ours || !nix_conf::read(file)?.is_some_and(|text| nix_conf::has_lines(&text)),
                "{} is already set up for another home; run `attest setup --undo` with that home, or take out attest's lines",
                file.display()
            );
        }
        Ok(())
    }

    /// The lines for a file, unless Nix has what they say.
    pub(super) fn conf_lines(&self, conf: &Conf) -> Result<Option<Vec<String>>> {
        let key = match (&self.init, self.cache_key()?) {
            (Some(init), _) => format!("{}-attest-cache:(the new home's key)", init.name),
            (None, key) => key.map(|key| key.to_string()).unwrap_or_default(),
        };
        let (settings, listed) = (&conf.settings, conf.settings.list(SUBSTITUTERS));
        let left =
            Vec::from_iter(listed.iter().copied().filter(|url| self.caches.left.iter().any(|it| it == url)));
        let asks_only_node = listed.iter().any(|url| self.is_node(url))
            && listed.iter().all(|url| self.is_node(url) || left.contains(url));
        let wanted = [
            (SUBSTITUTERS, "", [&[self.url.as_str()], &left[..]].concat().join(" "), asks_only_node),
            (KEYS, "extra-", key.clone(), settings.list(KEYS).contains(&key.as_str())),
            (NEGATIVE_TTL, "", "0".into(), settings.get(NEGATIVE_TTL) == "0"),
            (FALLBACK, "", "true".into(), settings.get(FALLBACK) == "true"),
        ];
        let wanted = Vec::from_iter(
            wanted.iter().filter(|(name, ..)| conf.only.as_ref().is_none_or(|only| only.contains(name))),
        );
        let lines = wanted.iter().map(|(name, prefix, value, _)| format!("{prefix}{name} = {value}"));
        Ok((!wanted.iter().all(|(.., holds)| *holds)).then(|| lines.collect()))
    }
}

/// Whether a file is a link into the store, as Home Manager makes them.
pub(super) fn is_generated(file: &Path) -> bool {
    file.ancestors().find_map(|path| path.canonicalize().ok()).is_some_and(|real| real.starts_with(STORE_DIR))
}
