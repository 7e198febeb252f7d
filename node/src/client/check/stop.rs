//! Ending a check early, at its time limit or on a signal. The build that is running is stopped.

use std::{future, thread, time::Duration};

use anyhow::{Context, Result};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

use crate::nix::Nix;

/// Runs `work`, and stops Nix for good when it is time. `work` sees that in [`Nix::is_stopped`].
pub(super) fn when_told<T>(nix: &Nix, limit: Option<Duration>, work: impl FnOnce() -> T) -> Result<T> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().context("cannot start threads")?;
    let catch = |kind| runtime.block_on(async { signal(kind) }).context("cannot catch signals");
    let (mut interrupt, mut terminate) = (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
    if limit.is_some_and(|limit| limit.is_zero()) {
        nix.stop();
    }
    let (running, ended) = oneshot::channel::<()>();
    let told = async {
        let time_is_up = async {
            match limit {
                Some(limit) => tokio::time::sleep(limit).await,
                None => future::pending().await,
            }
        };
        tokio::select! {
            _ = ended => return,
            () = time_is_up => {}
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        nix.stop();
    };
    Ok(thread::scope(|scope| {
        scope.spawn(|| runtime.block_on(told));
        let _running = running;
        work()
    }))
}
