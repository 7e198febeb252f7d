//! Errors that point to damage. Each is remembered, so that whoever met it need not pass it on for the
//! node to check its database.

use std::sync::atomic::{AtomicBool, Ordering};

use attest_protocol::ReadError;
use fjall::LsmError;
use parking_lot::Mutex;

/// A false alarm costs only a check or a copy, so the databases of one process can share this.
static SUSPICION: Mutex<Option<String>> = Mutex::new(None);
/// A checksum has failed. A check might not come upon that block again, so it needs no confirming.
static IS_CERTAIN: AtomicBool = AtomicBool::new(false);

/// What was last found wrong since the database was opened or found sound.
pub(crate) fn suspicion() -> Option<String> {
    SUSPICION.lock().clone()
}

pub(crate) fn clear_suspicion() {
    *SUSPICION.lock() = None;
    IS_CERTAIN.store(false, Ordering::SeqCst);
}

pub(super) fn is_certain() -> bool {
    IS_CERTAIN.load(Ordering::SeqCst)
}

pub(crate) fn damaged(what: &str) -> ReadError {
    *SUSPICION.lock() = Some(what.to_owned());
    ReadError(format!("the database is damaged ({what}); run `attest db verify`"))
}

pub(super) fn read_error(error: fjall::Error) -> ReadError {
    // The system's errors, such as too many open files, say nothing of what is on disk.
    let is_systems =
        |error: &LsmError| matches!(error, LsmError::Io(error) if error.raw_os_error().is_some());
    IS_CERTAIN
        .fetch_or(matches!(&error, fjall::Error::Storage(error) if !is_systems(error)), Ordering::SeqCst);
    damaged(&error.to_string())
}
