//! Writing a NAR.

use std::io::{self, Write};

use super::{Event, MAGIC, padding};

/// Turns events into NAR bytes. The bytes of a file go through [`Write`], after its event.
///
/// It writes many small pieces, so give it a buffered sink.
pub struct Writer<W> {
    sink: W,
    depth: usize,
    /// The size of the open file, and how much of it is still to come.
    file: Option<(u64, u64)>,
}

impl<W: Write> Writer<W> {
    /// Starts an archive.
    pub fn new(sink: W) -> io::Result<Self> {
        let mut writer = Self { sink, depth: 0, file: None };
        writer.strings(&[MAGIC])?;
        Ok(writer)
    }

    /// Writes the next event.
    pub fn event(&mut self, event: &Event) -> io::Result<()> {
        self.close_file()?;
        match event {
            Event::File { executable, size } => {
                self.strings(&[b"(", b"type", b"regular"])?;
                if *executable {
                    self.strings(&[b"executable", b""])?;
                }
                self.strings(&[b"contents"])?;
                self.file = Some((*size, *size));
                self.sink.write_all(&size.to_le_bytes())
            }
            Event::Symlink(target) => {
                self.strings(&[b"(", b"type", b"symlink", b"target", target])?;
                self.close_node()
            }
            Event::Directory => {
                self.depth += 1;
                self.strings(&[b"(", b"type", b"directory"])
            }
            Event::Entry(name) => self.strings(&[b"entry", b"(", b"name", name, b"node"]),
            Event::End => {
                self.depth = self.depth.saturating_sub(1);
                self.close_node()
            }
        }
    }

    /// Ends the archive and returns the sink.
    pub fn finish(mut self) -> io::Result<W> {
        self.close_file()?;
        Ok(self.sink)
    }

    fn close_file(&mut self) -> io::Result<()> {
        match self.file.take() {
            None => Ok(()),
            Some((size, 0)) => {
                self.sink.write_all(&[0; 8][..padding(size)])?;
                self.close_node()
            }
            Some(_) => Err(changed_size()),
        }
    }

    /// Closes a node, and the directory entry around it.
    fn close_node(&mut self) -> io::Result<()> {
        self.strings(if self.depth == 0 { &[b")"] } else { &[b")", b")"] })
    }

    fn strings(&mut self, strings: &[&[u8]]) -> io::Result<()> {
        for string in strings {
            let length = string.len() as u64;
            self.sink.write_all(&length.to_le_bytes())?;
            self.sink.write_all(string)?;
            self.sink.write_all(&[0; 8][..padding(length)])?;
        }
        Ok(())
    }
}

impl<W: Write> Write for Writer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (_, left) = self.file.as_mut().ok_or_else(changed_size)?;
        *left = left.checked_sub(bytes.len() as u64).ok_or_else(changed_size)?;
        self.sink.write_all(bytes)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

fn changed_size() -> io::Error {
    io::Error::other("a file changed size while it was being read")
}
