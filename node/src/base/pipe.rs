//! Pipes between threads, and between async tasks and blocking work.
//! Hashing and disk reads never run on an async thread.

use std::{
    io::{self, ErrorKind, Read, Write},
    sync::mpsc as threads,
    thread,
};

use bytes::{Buf, Bytes};
use tokio::sync::mpsc;

/// Bytes in one chunk: large enough that handing it over costs little.
pub(crate) const CHUNK: usize = 256 << 10;
/// Chunks in a pipe. The writer then waits.
pub(crate) const DEPTH: usize = 4;

/// Runs blocking work on a thread of its own.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The node is stopping, and this task is about to be dropped.
        Err(_) => std::future::pending().await,
    }
}

/// Runs async work for a blocking thread. It fails, and does not hang, when the node stops.
pub(crate) fn wait<T: Send + 'static>(
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> anyhow::Result<T> {
    futures::executor::block_on(tokio::spawn(work)).map_err(|_| anyhow::anyhow!("the node is stopping"))?
}

/// Runs `write` on a blocking thread and yields what it writes. If it fails, its last chunk is
/// replaced by the error, so a reader never gets the whole of something that failed its check.
pub(crate) fn produce(
    write: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send + 'static,
) -> mpsc::Receiver<io::Result<Bytes>> {
    let (chunks, receiver) = mpsc::channel(DEPTH);
    tokio::task::spawn_blocking(move || {
        let mut writer = Writer { chunks, held: Vec::new() };
        let last = write(&mut writer).map(|()| writer.held.into());
        drop(writer.chunks.blocking_send(last));
    });
    receiver
}

struct Writer {
    chunks: mpsc::Sender<io::Result<Bytes>>,
    held: Vec<u8>,
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.held.len() == CHUNK && !bytes.is_empty() {
            let full = std::mem::replace(&mut self.held, Vec::with_capacity(CHUNK));
            self.chunks.blocking_send(Ok(full.into())).map_err(|_| ErrorKind::BrokenPipe)?;
        }
        let taken = bytes.len().min(CHUNK - self.held.len());
        self.held.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Passes about `size` bytes from `write` to `sink`, each on its own thread if that is worth a thread.
pub(crate) fn beside(
    size: u64,
    write: impl FnOnce(&mut dyn Write) -> io::Result<()> + Send,
    sink: &mut dyn Write,
) -> io::Result<()> {
    if size < (DEPTH * CHUNK) as u64 {
        return write(sink);
    }
    let ((full, filled), (emptied, empty)) = (threads::sync_channel(DEPTH), threads::channel());
    thread::scope(|scope| {
        // The deepest NAR needs a fraction of this.
        let thread = thread::Builder::new().stack_size(1 << 20);
        let reader = thread.spawn_scoped(scope, move || write(&mut Handover { full, empty }))?;
        let written = filled
            .into_iter()
            .try_for_each(|chunk: Vec<u8>| sink.write_all(&chunk).map(|()| drop(emptied.send(chunk))));
        written.and(reader.join().unwrap_or_else(|_| Err(io::Error::other("the reader crashed"))))
    })
}

struct Handover {
    full: threads::SyncSender<Vec<u8>>,
    empty: threads::Receiver<Vec<u8>>,
}

impl Write for Handover {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut chunk = self.empty.try_recv().unwrap_or_default();
        bytes.clone_into(&mut chunk);
        self.full.send(chunk).map(|()| bytes.len()).map_err(|_| ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A blocking reader of what an async task sends.
pub(crate) struct Reader {
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    current: Bytes,
}

impl Reader {
    pub(crate) fn new() -> (mpsc::Sender<io::Result<Bytes>>, Self) {
        let (sender, chunks) = mpsc::channel(DEPTH);
        (sender, Self { chunks, current: Bytes::new() })
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() {
            let Some(next) = self.chunks.blocking_recv() else { return Ok(0) };
            self.current = next?;
        }
        let count = buffer.len().min(self.current.len());
        self.current.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}
