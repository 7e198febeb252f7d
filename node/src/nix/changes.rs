//! Listing the files in which two versions of a path differ.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    fs::{self, File},
    io::{self, Read},
    os::unix::{
        ffi::OsStrExt,
        fs::{OpenOptionsExt, symlink},
    },
    path::Path,
};

use attest_protocol::{
    nix::nar::{Event, Reader},
    text,
};
use serde::{Deserialize, Serialize};

/// One file that differs.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// Its path inside the output; `.` for the output itself.
    pub file: String,
    /// How it differs.
    pub change: String,
}

/// What one version holds, by path.
pub(crate) struct Files(BTreeMap<Vec<u8>, Node>);

#[derive(PartialEq)]
enum Node {
    File { executable: bool, size: u64, hash: blake3::Hash },
    Link(Vec<u8>),
    Folder,
}

impl Files {
    /// Reads a NAR, and with a `root` unpacks it there. The reader allows no name twice and none that
    /// climbs, so nothing is written outside `root`.
    pub(crate) fn of_nar(nar: impl Read, root: Option<&Path>) -> io::Result<Self> {
        let (mut reader, mut nodes) = (Reader::new(nar), BTreeMap::new());
        while let Some(event) = reader.next_event()? {
            let name = reader.path();
            let inside = |root: &Path| {
                if name.is_empty() { root.to_owned() } else { root.join(OsStr::from_bytes(&name)) }
            };
            let path = root.map(inside);
            let node = match event {
                Event::Directory => path.map_or(Ok(()), fs::create_dir).map(|()| Node::Folder)?,
                Event::Symlink(target) => {
                    path.map_or(Ok(()), |path| symlink(OsStr::from_bytes(&target), path))?;
                    Node::Link(target)
                }
                Event::File { executable, size } => {
                    let mut hasher = blake3::Hasher::new();
                    match path {
                        Some(path) => hasher.update_reader(unpack_file(&mut reader, &path, executable)?)?,
                        None => hasher.update_reader(&mut reader)?,
                    };
                    Node::File { executable, size, hash: hasher.finalize() }
                }
                Event::Entry(_) | Event::End => continue,
            };
            nodes.insert(name, node);
        }
        Ok(Self(nodes))
    }

    /// Reads a tree on disk.
    pub(crate) fn of_tree(real: &Path) -> io::Result<Self> {
        Self::of_written(|sink| super::tree::dump(real, sink))
    }

    /// Reads the NAR that `write` writes.
    pub(crate) fn of_written(
        write: impl FnOnce(&mut dyn io::Write) -> io::Result<()> + Send,
    ) -> io::Result<Self> {
        let (reader, mut writer) = io::pipe()?;
        std::thread::scope(|scope| {
            let written = scope.spawn(move || write(&mut writer));
            let files = Self::of_nar(io::BufReader::new(reader), None)?;
            written.join().map_err(|_| io::Error::other("writing a NAR crashed"))?.map(|()| files)
        })
    }

    /// The files that differ, in order of their paths. `names` says where the two versions are from.
    pub(crate) fn changes(&self, other: &Self, names: [&str; 2]) -> Vec<Change> {
        let change = |file: &Vec<u8>| {
            let change = describe(self.0.get(file), other.0.get(file), names)?;
            let file =
                if file.is_empty() { ".".into() } else { text::printable(&String::from_utf8_lossy(file)) };
            Some(Change { file: file.replace('\n', "\\n"), change })
        };
        self.0.keys().chain(other.0.keys()).collect::<BTreeSet<_>>().into_iter().filter_map(change).collect()
    }
}

/// Returns the file, opened for reading.
fn unpack_file(bytes: &mut impl Read, path: &Path, executable: bool) -> io::Result<File> {
    let mode = if executable { 0o755 } else { 0o644 };
    let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
    io::copy(bytes, &mut file)?;
    // diffoscope would report the moment of unpacking as a difference.
    file.set_modified(std::time::UNIX_EPOCH)?;
    File::open(path)
}

fn describe(a: Option<&Node>, b: Option<&Node>, names: [&str; 2]) -> Option<String> {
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
