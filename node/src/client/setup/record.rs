//! `setup.json`: what setup has changed outside the home, or is about to.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::{account::Account, nix_conf::Edited, process::Process, systemd::Service};
use crate::{base::files, home::Home};

const VERSION: u32 = 1;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    version: u32,
    /// Whether setup came to its end.
    pub finished: bool,
    /// The addresses that setup gave the home, if it made it.
    pub listen: Vec<String>,
    /// The node's `PATH`.
    pub search_path: Option<String>,
    /// The folders that setup made, outermost first, and whether root did.
    pub folders: Vec<(PathBuf, bool)>,
    pub service: Option<Service>,
    pub process: Option<Process>,
    pub edited: Vec<Edited>,
    /// Whether a daemon reads an edited file.
    pub for_daemon: bool,
    /// Whether that is the daemon that systemd would run, and there is root to restart it.
    pub restarts_daemon: bool,
}

impl Record {
    /// The home's record, which is empty if setup has not run.
    pub(super) fn read(home: &Home) -> Result<Self> {
        let file = file(home);
        if !file.exists() {
            return Ok(Self::default());
        }
        Self::parse(&files::read_text(&file)?, &file)
    }

    pub(super) fn parse(text: &str, file: &Path) -> Result<Self> {
        let damaged =
            || format!("{} is damaged; undo the setup by hand as docs/setup.md says", file.display());
        let json: serde_json::Value = serde_json::from_str(text).with_context(damaged)?;
        let version = json["version"].as_u64().with_context(damaged)?;
        ensure!(version <= VERSION.into(), "{} is from a newer attest; use that one", file.display());
        let record: Self = serde_json::from_value(json).with_context(damaged)?;
        // Root acts on this file, which the user's programs can write.
        let is_conf = |it: &Edited| {
            !it.as_root || it.file.ends_with("nix.conf") || it.file.ends_with("nix.custom.conf")
        };
        ensure!(record.edited.iter().all(is_conf), damaged());
        Ok(record)
    }

    pub(super) fn write(&self, home: &Home, owner: &Account) -> Result<()> {
        let text = serde_json::to_string_pretty(&Self { version: VERSION, ..self.clone() })?;
        owner.actor.replace(&file(home), format!("{text}\n").as_bytes())
    }

    /// What is left once all is undone.
    pub(super) fn undone(&self) -> Self {
        Self { version: self.version, listen: self.listen.clone(), ..Self::default() }
    }

    /// Notes which folders must be made for `folder` to exist.
    pub(super) fn note_folders(&mut self, folder: &Path, as_root: bool) {
        let missing = Vec::from_iter(folder.ancestors().take_while(|it| !it.exists()));
        for folder in missing.into_iter().rev().map(|folder| (folder.to_owned(), as_root)) {
            if !self.folders.contains(&folder) {
                self.folders.push(folder);
            }
        }
    }
}

fn file(home: &Home) -> PathBuf {
    home.path().join("setup.json")
}
