//! The moments after a start or a wake, when every log may be out of date and no peer has said so yet.

use std::time::Duration;

use tokio::sync::watch;

use crate::base::clock;

/// Milliseconds for which verdicts wait for peers at most.
const LONGEST: u64 = 10_000;
const BEAT: Duration = Duration::from_millis(500);
/// Milliseconds without a beat that count as sleep. That also finds a stopped process, and a paused
/// virtual machine whose clock goes on. Taking a busy machine for one costs only a comparison.
const SLEEP: u64 = 2500;

pub(crate) struct Waking(watch::Sender<Wake>);

/// The latest start or wake. Times are uptimes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Wake {
    /// How many wakes there have been.
    pub number: u64,
    pub slept: Duration,
    beat: u64,
    /// When verdicts stop waiting, or 0 once peers have been heard.
    ends: u64,
}

impl Waking {
    pub(super) fn new() -> Self {
        let now = clock::uptime();
        Self(watch::Sender::new(Wake { number: 0, slept: Duration::ZERO, beat: now, ends: now + LONGEST }))
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Wake> {
        self.0.subscribe()
    }

    /// Gives peers their whole time from now, since the node has only just begun to ask them.
    pub(crate) fn begin(&self) {
        self.0.send_modify(|wake| wake.ends = if wake.ends == 0 { 0 } else { clock::uptime() + LONGEST });
    }

    /// Ends the wait, unless the machine has slept again since that wake.
    pub(crate) fn peers_are_heard(&self, number: u64) {
        self.0.send_if_modified(|wake| wake.number == number && std::mem::take(&mut wake.ends) > 0);
    }

    pub(crate) fn is_over(&self) -> bool {
        self.left().is_zero()
    }

    pub(super) async fn wait(&self) {
        while !self.is_over() {
            let mut changes = self.subscribe();
            drop(tokio::time::timeout(self.left(), changes.changed()).await);
        }
    }

    pub(super) async fn stay_awake(&self) {
        loop {
            self.left();
            tokio::time::sleep(BEAT).await;
        }
    }

    /// Every caller beats, so that the first request after a wake cannot slip in before the timer.
    fn left(&self) -> Duration {
        let mut left = 0;
        self.0.send_if_modified(|wake| {
            let now = clock::uptime();
            let gap = now.saturating_sub(std::mem::replace(&mut wake.beat, now));
            if gap > SLEEP {
                *wake = Wake {
                    number: wake.number + 1,
                    slept: Duration::from_millis(gap),
                    beat: now,
                    ends: now + LONGEST,
                };
            }
            left = wake.ends.saturating_sub(now);
            gap > SLEEP
        });
        Duration::from_millis(left)
    }
}
