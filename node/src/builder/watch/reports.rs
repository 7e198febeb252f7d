//! `data/reports/ID/`: a JSON file for each revision of a flake, and `index.json` with the figures of all. They
//! outlast the builds and the roots that they tell of. All of it blocks.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::report::{RevisionReport, RevisionState, RevisionSummary};
use crate::base::files;

const VERSION: u32 = 1;
/// Revisions of one flake that have a report. The oldest goes.
const REVISIONS: usize = 200;
const BYTES: u64 = 64 << 20;
const INDEX: &str = "index";

pub(crate) struct Reports(PathBuf);

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    body: T,
}

impl Reports {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self(folder)
    }

    pub(crate) fn get(&self, id: &str, number: u64) -> Result<Option<RevisionReport>> {
        self.read(id, &number.to_string())
    }

    pub(super) fn ids(&self) -> Vec<String> {
        fs::read_dir(&self.0)
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().into_string().ok())
            .collect()
    }

    /// Oldest first.
    pub(super) fn summaries(&self, id: &str) -> Result<Vec<RevisionSummary>> {
        Ok(self.read(id, INDEX)?.unwrap_or_default())
    }

    pub(super) fn put(&self, report: &RevisionReport) -> Result<()> {
        let RevisionSummary { id, number, .. } = &report.summary;
        let mut all = self.summaries(id)?;
        all.retain(|it| it.number != *number);
        all.push(report.summary.clone());
        all.sort_by_key(|it| it.number);
        let gone = Vec::from_iter(all.drain(..all.len().saturating_sub(REVISIONS)));
        files::make_private(&self.0.join(id))?;
        self.write(id, &number.to_string(), report)?;
        self.write(id, INDEX, &all)?;
        gone.iter().for_each(|old| drop(fs::remove_file(self.file(id, &old.number.to_string()))));
        Ok(())
    }

    /// Notes that the last revision of a flake is built no further.
    pub(super) fn abandon(&self, id: &str) -> Result<()> {
        let open = self.summaries(id)?.pop().filter(|last| last.state == RevisionState::Building);
        let Some(mut report) = open.map_or(Ok(None), |last| self.get(id, last.number))? else {
            return Ok(());
        };
        report.summary.state = RevisionState::Dropped;
        self.put(&report)
    }

    fn read<T: DeserializeOwned>(&self, id: &str, name: &str) -> Result<Option<T>> {
        let file = self.file(id, name);
        // An id can come from a URL.
        if !id.bytes().all(|byte| byte.is_ascii_hexdigit()) || !file.exists() {
            return Ok(None);
        }
        parse(&files::read(&file, BYTES)?)
            .map(Some)
            .with_context(|| format!("cannot read {}; move it away", file.display()))
    }

    /// Leaves a file alone that says the same already.
    fn write(&self, id: &str, name: &str, body: impl Serialize) -> Result<()> {
        let (file, bytes) = (self.file(id, name), serde_json::to_vec(&Versioned { version: VERSION, body })?);
        if fs::read(&file).is_ok_and(|old| old == bytes) {
            Ok(())
        } else {
            files::replace(&file, &bytes, 0o600)
        }
    }

    fn file(&self, id: &str, name: &str) -> PathBuf {
        self.0.join(id).join(format!("{name}.json"))
    }
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let Versioned::<&serde_json::value::RawValue> { version, body } = serde_json::from_slice(bytes)?;
    ensure!(version == VERSION, "it was written by a later release; upgrade attest");
    Ok(serde_json::from_str(body.get())?)
}
