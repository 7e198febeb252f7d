//! Waiting for conditions, and giving up loudly.

use std::{
    fmt::Display,
    thread,
    time::{Duration, Instant},
};

/// Only a hang takes this long, even on a busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Waits until `holds` is true. `what` completes "waiting until".
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Waits until `look` finds something, and returns it.
#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        // Quick things are seen quickly, and slow ones are not starved by the looking.
        thread::sleep((start.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(200)));
    }
}

/// Waits until `count` has reached `limit`, and checks that it goes no further.
#[track_caller]
pub fn wait_until_held_at(what: &str, limit: usize, mut count: impl FnMut() -> usize) {
    wait_until(&format!("there are {limit} {what}"), || count() >= limit);
    // No condition shows that nothing more will come. A slow machine can only make this pass.
    thread::sleep(Duration::from_millis(300));
    assert_eq!(count(), limit, "{what}");
}

/// A step without which a test cannot go on.
pub trait Must<T> {
    /// The value, or a panic. `what` completes "could not".
    fn must(self, what: &str) -> T;
}

impl<T, E: Display> Must<T> for Result<T, E> {
    #[track_caller]
    #[expect(clippy::panic, reason = "this is how a test fails")]
    fn must(self, what: &str) -> T {
        match self {
            Ok(value) => value,
            Err(error) => panic!("could not {what}: {error}"),
        }
    }
}

impl<T> Must<T> for Option<T> {
    #[track_caller]
    fn must(self, what: &str) -> T {
        self.ok_or("there is none").must(what)
    }
}
