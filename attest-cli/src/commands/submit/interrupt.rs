//! Ctrl-C ends the wait and not the request, so the user is told how to end that too.

use std::{sync::Arc, thread};

use anyhow::{Context, Result};
use attest_node::flakes::Submitted;
use attest_protocol::log::Hash;
use parking_lot::Mutex;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

use crate::print::{board::Board, short};

/// Catches the signals for the rest of the process. `open` has the ids of the requests, or none after the wait.
pub(super) fn catch(board: Board, open: Arc<Mutex<Vec<Hash>>>) -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM]).context("cannot catch signals")?;
    thread::spawn(move || {
        for signal in signals.forever() {
            board.above(|| {
                let open = open.lock();
                if !open.is_empty() {
                    note!("Stopped waiting. {}", stays_open(&open));
                }
                // A shell ends a script only if its command dies of the signal.
                drop(emulate_default_handler(signal));
            });
        }
    });
    Ok(())
}

pub(super) fn ids(submitted: &Submitted) -> Vec<Hash> {
    [submitted.request].into_iter().chain(submitted.fallback.as_ref().map(|(id, _)| *id)).collect()
}

pub(super) fn stays_open(ids: &[Hash]) -> String {
    let ids = Vec::from_iter(ids.iter().copied().map(short)).join(" ");
    format!("The request goes on: `attest requests` shows it, and `attest requests cancel {ids}` ends it.")
}
