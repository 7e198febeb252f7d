//! A signer's log in memory. Cloning one and appending to both is a fork.

use std::{collections::BTreeMap, ops::Range};

use attest_protocol::{
    ReadError, SecretKey, limits,
    log::{Extension, Hash, Head, Log, Page},
    record::Entry,
    sync::Tip,
};

use crate::{Claim, Must};

/// A key with the log that it has signed.
#[derive(Clone)]
pub struct MemoryLog {
    key: SecretKey,
    head: Option<Head>,
    entries: Vec<Vec<u8>>,
    nodes: BTreeMap<(u8, u64), Hash>,
}

impl MemoryLog {
    /// The empty log of the key that a name stands for: the same name gives the same key.
    pub fn named(name: &str) -> Self {
        Self::of(SecretKey::from_seed(name, blake3::hash(name.as_bytes()).into()).must("make a key"))
    }

    /// An empty log of any key.
    pub fn of(key: SecretKey) -> Self {
        Self { key, head: None, entries: Vec::new(), nodes: BTreeMap::new() }
    }

    /// The log of a named key that has made these claims.
    pub fn claiming(name: &str, claims: &[&Claim]) -> Self {
        let mut log = Self::named(name);
        log.extend(claims.iter().map(|claim| claim.entry().to_bytes().must("encode an entry")));
        log
    }

    /// The key that signs it.
    pub fn secret_key(&self) -> &SecretKey {
        &self.key
    }

    /// That key as `attest trust add` takes it.
    pub fn key(&self) -> String {
        self.key.public().to_string()
    }

    /// Signs one entry, and returns the page that announces it.
    pub fn append(&mut self, entry: &Entry) -> Page {
        self.sign(vec![entry.to_bytes().must("encode an entry")])
    }

    /// Signs any number of entries, whether or not they can be read.
    pub fn extend(&mut self, entries: impl IntoIterator<Item = Vec<u8>>) {
        let entries: Vec<_> = entries.into_iter().collect();
        for chunk in entries.chunks(limits::PAGE_ENTRIES) {
            self.sign(chunk.to_vec());
        }
    }

    fn sign(&mut self, entries: Vec<Vec<u8>>) -> Page {
        let extension = Extension::sign(&self.key, self.head.as_ref(), entries.clone()).must("sign entries");
        self.nodes.extend(extension.nodes().map(|node| ((node.level, node.index), node.hash)));
        self.entries.extend(entries);
        self.head = Some(extension.head());
        extension.page().clone()
    }

    /// The fullest page from `start`.
    pub fn page_from(&self, start: u64) -> Option<Page> {
        self.page(start, limits::PAGE_ENTRIES).must("make a page")
    }

    /// What an honest holder says of it.
    pub fn tip(&self) -> Tip {
        let root = self.head.as_ref().and_then(Head::root);
        Tip { signer: self.key.id(), size: self.entries.len() as u64, root, convicted: false }
    }
}

impl Log for MemoryLog {
    fn head(&self) -> Option<&Head> {
        self.head.as_ref()
    }

    fn entries(&self, range: Range<u64>, bytes: usize) -> Result<Vec<Vec<u8>>, ReadError> {
        let mut total = 0;
        let fitting = self.entries[range.start as usize..range.end as usize].iter().take_while(|entry| {
            total += entry.len();
            total <= bytes
        });
        Ok(fitting.cloned().collect())
    }

    fn node(&self, level: u8, index: u64) -> Result<Option<Hash>, ReadError> {
        Ok(self.nodes.get(&(level, index)).copied())
    }
}
