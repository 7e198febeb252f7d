//! When discovery works. A query connects to a dozen peers and costs tens of kilobytes, so queries come
//! in a short burst after a change, and seldom otherwise.

use std::time::{Duration, Instant};

use super::CARD_LIFE;
use crate::network::jitter::about;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause after a round of a burst.
const BURST_PAUSE: Duration = Duration::from_secs(8);
const LONGEST_PAUSE: Duration = Duration::from_secs(120);
/// The first and the longest pause between look-ups of absent signers.
const LOOKUP_PAUSES: (Duration, Duration) = (LONGEST_PAUSE, Duration::from_secs(900));
const WALK_PAUSE: Duration = Duration::from_secs(3600);

/// What a round does.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Round {
    /// Everything.
    Burst,
    /// It dials addresses that are known, which costs nothing while nobody answers, and makes at most one query.
    Quiet(Option<Query>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Query {
    Publish,
    LookUp,
    Walk,
}

pub(super) struct Schedule {
    round_at: Instant,
    pause: Duration,
    /// It stays due until a peer has taken the card.
    publish_at: Option<Instant>,
    look_up_at: Instant,
    look_up_pause: Duration,
    walk_at: Instant,
}

impl Schedule {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            round_at: now,
            pause: FIRST_PAUSE,
            publish_at: None,
            look_up_at: now,
            look_up_pause: LOOKUP_PAUSES.0,
            walk_at: now,
        }
    }

    /// Starts a burst.
    pub(super) fn hurry(&mut self, now: Instant) {
        (self.pause, self.look_up_pause) = (FIRST_PAUSE, LOOKUP_PAUSES.0);
        self.round_at = self.round_at.min(now + FIRST_PAUSE);
    }

    /// Notes a card that is to be published. One that only replaces its like can wait.
    pub(super) fn signed(&mut self, now: Instant, is_new: bool) {
        let at = if is_new { now } else { now + about(CARD_LIFE / 6) };
        self.publish_at = Some(self.publish_at.map_or(at, |earlier| earlier.min(at)));
    }

    pub(super) fn published(&mut self) {
        self.publish_at = None;
    }

    /// The round that is due, if one is.
    pub(super) fn take(&mut self, now: Instant) -> Option<Round> {
        if now < self.round_at {
            return None;
        }
        let pause = self.pause;
        self.pause = (pause * 2).min(LONGEST_PAUSE);
        self.round_at = now + if pause <= BURST_PAUSE { pause } else { about(pause) };
        if pause <= BURST_PAUSE {
            (self.look_up_at, self.walk_at) = (now + about(self.look_up_pause), now + about(WALK_PAUSE));
            return Some(Round::Burst);
        }
        // A card that nobody takes must not use up every round.
        Some(Round::Quiet(if self.look_up_at <= now {
            self.look_up_pause = (self.look_up_pause * 2).min(LOOKUP_PAUSES.1);
            self.look_up_at = now + about(self.look_up_pause);
            Some(Query::LookUp)
        } else if self.walk_at <= now {
            self.walk_at = now + about(WALK_PAUSE);
            Some(Query::Walk)
        } else {
            self.publish_at.filter(|at| *at <= now).map(|_| Query::Publish)
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_ends_in_seconds_and_then_queries_are_rare_and_a_card_is_published_before_it_ends() {
        let start = Instant::now();
        let (mut schedule, mut bursts, mut queries) = (Schedule::new(start), Vec::new(), Vec::new());
        let (life, mut published) = (CARD_LIFE.as_secs(), 0);
        for second in 0..86_400 {
            let now = start + Duration::from_secs(second);
            if second > 0 && second % (life / 4) == 0 {
                schedule.signed(now, false);
            }
            match schedule.take(now) {
                Some(Round::Burst) => bursts.push(second),
                Some(Round::Quiet(Some(query))) => {
                    queries.push(second);
                    if query == Query::Publish {
                        schedule.published();
                        published = second - second % (life / 4);
                    }
                }
                _ => {}
            }
            assert!(second - published < life);
        }
        assert_eq!(bursts, [0, 1, 3, 7]);
        assert!(queries.windows(2).all(|pair| pair[1] - pair[0] > 30) && queries.len() < 12 * 24);
    }
}
