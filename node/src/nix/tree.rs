//! Reading a store path's files.

use std::{
    fs::{self, File, Metadata},
    io::{self, BufWriter, Read, Write},
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        fs::MetadataExt,
    },
    path::Path,
};

use attest_protocol::{
    limits::NAR_DEPTH,
    nix::nar::{Event, Writer},
};

use crate::base::pipe;

const BUFFER: usize = 128 << 10;

/// Writes the NAR of the tree at `root`, in constant memory.
pub(crate) fn dump(root: &Path, sink: &mut dyn Write) -> io::Result<()> {
    let mut nar = Writer::new(BufWriter::with_capacity(BUFFER / 2, sink))?;
    let mut buffer = vec![0; BUFFER];
    walk(root, 0, &mut |step| match step {
        Step::Node(path, metadata) if metadata.is_file() => {
            nar.event(&Event::File { executable: metadata.mode() & 0o100 != 0, size: metadata.len() })?;
            let (mut file, mut left) = (File::open(path)?, metadata.len());
            while left > 0 {
                let count = file.read(&mut buffer[..left.min(BUFFER as u64) as usize])?;
                nar.write_all(&buffer[..count])?;
                left = if count == 0 { 0 } else { left - count as u64 };
            }
            Ok(())
        }
        Step::Node(path, metadata) if metadata.is_symlink() => {
            nar.event(&Event::Symlink(fs::read_link(path)?.into_os_string().into_vec()))
        }
        Step::Node(_, metadata) if metadata.is_dir() => nar.event(&Event::Directory),
        Step::Node(path, _) => Err(io::Error::other(format!("{} is a special file", path.display()))),
        Step::Entry(name) => nar.event(&Event::Entry(name.to_vec())),
        Step::End => nar.event(&Event::End),
    })?;
    nar.finish()?.flush()
}

/// The same, with the reading on a thread of its own, for a sink that has much to do.
pub(crate) fn dump_beside(root: &Path, nar_size: u64, sink: &mut dyn Write) -> io::Result<()> {
    pipe::beside(nar_size, |sink| dump(root, sink), sink)
}

/// A hash of the tree's inodes and their change times. No write to the tree leaves it as it was.
pub(crate) fn stamp(root: &Path) -> io::Result<u64> {
    let mut hasher = blake3::Hasher::new();
    walk(root, 0, &mut |step| {
        if let Step::Node(_, node) = step {
            for number in [node.ino(), node.len(), node.ctime() as u64, node.ctime_nsec() as u64] {
                hasher.update(&number.to_le_bytes());
            }
        }
        Ok(())
    })?;
    let mut stamp = [0; 8];
    hasher.finalize_xof().fill(&mut stamp);
    Ok(u64::from_le_bytes(stamp))
}

enum Step<'a> {
    Node(&'a Path, &'a Metadata),
    Entry(&'a [u8]),
    End,
}

/// Visits a tree in the order of a NAR.
fn walk(path: &Path, depth: usize, visit: &mut impl FnMut(Step) -> io::Result<()>) -> io::Result<()> {
    let metadata = fs::symlink_metadata(path)?;
    visit(Step::Node(path, &metadata))?;
    if !metadata.is_dir() {
        return Ok(());
    }
    if depth == NAR_DEPTH {
        return Err(io::Error::other(format!("it is over the limit of {NAR_DEPTH} directory levels")));
    }
    let mut names =
        fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    names.sort_by(|a, b| a.as_bytes().cmp(b.as_bytes()));
    for name in names {
        visit(Step::Entry(name.as_bytes()))?;
        walk(&path.join(name), depth + 1, visit)?;
    }
    visit(Step::End)
}
