//! Taking a bounded number of connections on a socket.

use std::{io, sync::Arc, time::Duration};

use anyhow::Result;
use tokio::sync::Semaphore;

/// Gives each connection a task of its own. While `limit` of them run, more wait to be accepted.
pub(crate) async fn serve<A, C, T>(
    limit: usize,
    accept: impl Fn() -> A,
    attend: impl Fn(C) -> T,
) -> Result<()>
where
    A: Future<Output = io::Result<C>>,
    T: Future<Output = ()> + Send + 'static,
{
    let room = Arc::new(Semaphore::new(limit));
    loop {
        let turn = room.clone().acquire_owned().await?;
        let Ok(attending) = accept().await.map(&attend) else {
            // Out of file descriptors, which passes.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        tokio::spawn(async move {
            attending.await;
            drop(turn);
        });
    }
}
