//! Reading a NAR. Only the one canonical form of a tree is accepted.

use std::io::{self, ErrorKind, Read};

use super::{Event, MAGIC, padding};
use crate::limits;

/// Linux's `PATH_MAX`, which bounds link targets.
const STRING_BYTES: u64 = 4096;
/// Linux's `NAME_MAX`.
const NAME_BYTES: usize = 255;

/// Turns NAR bytes into events. After a file's event, [`Read`] gives its bytes; they may be skipped.
pub struct Reader<R> {
    source: R,
    /// For each open directory, the name of its latest entry.
    names: Vec<Vec<u8>>,
    state: State,
}

#[derive(Clone, Copy)]
enum State {
    Start,
    Node,
    File {
        size: u64,
        left: u64,
    },
    /// A node has been read, but not what follows it.
    Closed,
    Entries,
    Done,
}

impl<R: Read> Reader<R> {
    /// Reads from `source`, which should be buffered.
    pub fn new(source: R) -> Self {
        Self { source, names: Vec::new(), state: State::Start }
    }

    /// The next event, or `None` once the archive and the source have ended together.
    pub fn next_event(&mut self) -> io::Result<Option<Event>> {
        loop {
            self.state = match self.state {
                State::Start => self.expect(&[MAGIC]).map(|()| State::Node)?,
                State::Node => return self.node().map(Some),
                State::File { size, .. } => {
                    io::copy(self, &mut io::sink())?;
                    self.skip_padding(size)?;
                    self.expect(&[b")"]).map(|()| State::Closed)?
                }
                State::Closed if self.names.is_empty() => match self.source.read(&mut [0])? {
                    0 => State::Done,
                    _ => return Err(invalid("bytes follow its end")),
                },
                State::Closed => self.expect(&[b")"]).map(|()| State::Entries)?,
                State::Entries => return self.entry().map(Some),
                State::Done => return Ok(None),
            };
        }
    }

    /// The path of the latest node, relative to the root, which is the empty path.
    pub fn path(&self) -> Vec<u8> {
        let named: Vec<&[u8]> =
            self.names.iter().map(Vec::as_slice).filter(|name| !name.is_empty()).collect();
        named.join(&b'/')
    }

    fn node(&mut self) -> io::Result<Event> {
        self.expect(&[b"(", b"type"])?;
        match self.string()?.as_slice() {
            b"regular" => {
                let executable = match self.string()?.as_slice() {
                    b"contents" => false,
                    b"executable" => self.expect(&[b"", b"contents"]).map(|()| true)?,
                    _ => return Err(invalid("a file has an unknown field")),
                };
                let size = self.number()?;
                self.state = State::File { size, left: size };
                Ok(Event::File { executable, size })
            }
            b"symlink" => {
                self.expect(&[b"target"])?;
                let target = self.string()?;
                if target.is_empty() || target.contains(&0) {
                    return Err(invalid("a link has no valid target"));
                }
                self.expect(&[b")"])?;
                self.state = State::Closed;
                Ok(Event::Symlink(target))
            }
            b"directory" if self.names.len() == limits::NAR_DEPTH => {
                Err(invalid(&format!("it is over the limit of {} directory levels", limits::NAR_DEPTH)))
            }
            b"directory" => {
                self.names.push(Vec::new());
                self.state = State::Entries;
                Ok(Event::Directory)
            }
            _ => Err(invalid("a node has an unknown type")),
        }
    }

    fn entry(&mut self) -> io::Result<Event> {
        let word = self.string()?;
        let previous = self.names.pop().unwrap_or_default();
        match word.as_slice() {
            b")" => {
                self.state = State::Closed;
                Ok(Event::End)
            }
            b"entry" => {
                self.expect(&[b"(", b"name"])?;
                let name = self.string()?;
                let special = matches!(name.as_slice(), b"" | b"." | b"..");
                if special || name.len() > NAME_BYTES || name.iter().any(|byte| b"/\0".contains(byte)) {
                    return Err(invalid("an entry has a name that no file can have"));
                }
                if name <= previous {
                    return Err(invalid("a directory's entries are out of order"));
                }
                self.expect(&[b"node"])?;
                self.names.push(name.clone());
                self.state = State::Node;
                Ok(Event::Entry(name))
            }
            _ => Err(invalid("a directory has an unknown field")),
        }
    }

    fn expect(&mut self, words: &[&[u8]]) -> io::Result<()> {
        for word in words {
            if self.string()? != *word {
                return Err(invalid(&format!("`{}` is missing", word.escape_ascii())));
            }
        }
        Ok(())
    }

    fn string(&mut self) -> io::Result<Vec<u8>> {
        let length = self.number()?;
        if length > STRING_BYTES {
            return Err(invalid("a name or link target is too long"));
        }
        let mut bytes = vec![0; length as usize];
        self.fill(&mut bytes)?;
        self.skip_padding(length)?;
        Ok(bytes)
    }

    fn number(&mut self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.fill(&mut bytes).map(|()| u64::from_le_bytes(bytes))
    }

    fn skip_padding(&mut self, length: u64) -> io::Result<()> {
        let mut bytes = [0; 8];
        self.fill(&mut bytes[..padding(length)])?;
        if bytes == [0; 8] { Ok(()) } else { Err(invalid("its padding is not zero")) }
    }

    fn fill(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        self.source.read_exact(bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => invalid("it is cut short"),
            _ => error,
        })
    }
}

impl<R: Read> Read for Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let State::File { left, .. } = &mut self.state else { return Ok(0) };
        let wanted = (*left).min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        match self.source.read(&mut buffer[..wanted])? {
            0 => Err(invalid("it is cut short")),
            count => {
                *left -= count as u64;
                Ok(count)
            }
        }
    }
}

fn invalid(problem: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("not a valid NAR: {problem}"))
}
