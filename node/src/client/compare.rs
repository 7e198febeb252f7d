//! Fetching two versions of a path, and listing the files in which they differ.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    fs::{self, File},
    io::{self, Read},
    os::unix::{
        ffi::OsStrExt,
        fs::{OpenOptionsExt, symlink},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use attest_protocol::{
    nix::nar::{Event, Reader},
    text,
};
use serde::Serialize;

use super::Client;
use crate::{control::Call, files::Scratch, reports::Version};

/// Two versions of a path, unpacked. The trees are removed when this is dropped.
pub struct Comparison {
    trees: [PathBuf; 2],
    changes: Vec<Change>,
    _folder: Scratch,
}

/// One file that differs.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// Its path inside the output; `.` for the output itself.
    pub file: String,
    /// How it differs.
    pub change: String,
}

#[derive(PartialEq)]
enum Node {
    File { executable: bool, size: u64, hash: blake3::Hash },
    Link(Vec<u8>),
    Folder,
}

impl Comparison {
    /// Where the two versions are.
    pub fn trees(&self) -> &[PathBuf; 2] {
        &self.trees
    }

    /// The files that differ, in order of their paths.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }
}

impl Client {
    /// Fetches both versions, checked against their hashes, into a temporary folder.
    pub fn compare(&self, versions: &[Version; 2]) -> Result<Comparison> {
        let folder = Scratch::new(&std::env::temp_dir())?;
        let trees = ["a", "b"].map(|side| folder.path().join(side));
        let fetch = |side: usize| {
            let Version { info, signers, builders, .. } = versions[side].clone();
            let nodes =
                self.open(&Call::Nar { info, signers }).and_then(|((), nar)| Ok(unpack(nar, &trees[side])?));
            nodes.with_context(|| format!("cannot fetch the version of {}", builders.join(", ")))
        };
        let (a, b) = (fetch(0)?, fetch(1)?);
        let names = versions.each_ref().map(|version| version.builders.join(", "));
        let change = |file: &Vec<u8>| {
            let change = describe(a.get(file), b.get(file), &names)?;
            let file =
                if file.is_empty() { ".".into() } else { text::printable(&String::from_utf8_lossy(file)) };
            Some(Change { file: file.replace('\n', "\\n"), change })
        };
        let changes =
            a.keys().chain(b.keys()).collect::<BTreeSet<_>>().into_iter().filter_map(change).collect();
        Ok(Comparison { trees, changes, _folder: folder })
    }
}

fn describe(a: Option<&Node>, b: Option<&Node>, names: &[String; 2]) -> Option<String> {
    Some(match (a, b) {
        _ if a == b => return None,
        (Some(_), None) => format!("only from {}", names[0]),
        (None, _) => format!("only from {}", names[1]),
        (Some(Node::File { hash: a, .. }), Some(Node::File { hash: b, .. })) if a == b => {
            "executable in one".into()
        }
        (Some(Node::File { size: a, .. }), Some(Node::File { size: b, .. })) if a == b => {
            "contents differ".into()
        }
        (Some(Node::File { size: a, .. }), Some(Node::File { size: b, .. })) => {
            format!("contents differ: {a} and {b} bytes")
        }
        (Some(Node::Link(_)), Some(Node::Link(_))) => "link targets differ".into(),
        _ => "of different types".into(),
    })
}

/// The reader allows no name twice and none that climbs, so nothing is written outside `root`.
fn unpack(nar: impl Read, root: &Path) -> io::Result<BTreeMap<Vec<u8>, Node>> {
    let (mut reader, mut nodes) = (Reader::new(nar), BTreeMap::new());
    while let Some(event) = reader.next_event()? {
        let name = reader.path();
        let path = if name.is_empty() { root.to_owned() } else { root.join(OsStr::from_bytes(&name)) };
        let node = match event {
            Event::Directory => fs::create_dir(&path).map(|()| Node::Folder)?,
            Event::Symlink(target) => {
                symlink(OsStr::from_bytes(&target), &path).map(|()| Node::Link(target))?
            }
            Event::File { executable, size } => {
                let mode = if executable { 0o755 } else { 0o644 };
                let mut file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
                io::copy(&mut reader, &mut file)?;
                // diffoscope would report the moment of unpacking as a difference.
                file.set_modified(std::time::UNIX_EPOCH)?;
                let hash = blake3::Hasher::new().update_reader(File::open(&path)?)?.finalize();
                Node::File { executable, size, hash }
            }
            Event::Entry(_) | Event::End => continue,
        };
        nodes.insert(name, node);
    }
    Ok(nodes)
}
