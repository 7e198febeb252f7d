//! `-L`: one builder's log, as it builds. The others' would say the same again.

use std::time::{Duration, Instant};

use attest_node::{Client, ops::LogCursor, reports::BuilderProgress};
use attest_protocol::{PublicKey, log::Hash};

use crate::print::{self, board::Board};

const READ_EVERY: Duration = Duration::from_millis(200);
/// Replies that are read at a time, so that a flood cannot hold up the wait. They cover all that a builder keeps.
const REPLIES: usize = 32;

#[derive(Default)]
pub(super) struct Log {
    /// For each request and builder, how far it has been read, or `None` if that builder gives no lines.
    cursors: Vec<((Hash, PublicKey), Option<LogCursor>)>,
    /// The builder whose lines are shown.
    chosen: Option<PublicKey>,
    read_at: Option<Instant>,
}

impl Log {
    /// Prints what is new, if it is time or this `is_last`.
    pub(super) fn follow(
        &mut self,
        client: &Client,
        board: &Board,
        ids: &[Hash],
        builders: &[BuilderProgress],
        is_last: bool,
    ) {
        if !is_last && self.read_at.is_some_and(|at| at.elapsed() < READ_EVERY) {
            return;
        }
        let is_here = |key: &PublicKey| builders.iter().any(|it| it.key == *key && it.connected);
        self.chosen = self.chosen.take().filter(is_here);
        for builder in builders.iter().filter(|it| it.connected).map(|it| &it.key) {
            for id in ids {
                if self.chosen.as_ref().is_none_or(|chosen| chosen == builder) {
                    self.read(client, board, (*id, builder.clone()));
                }
            }
        }
        self.read_at = Some(Instant::now());
        if is_last && self.chosen.is_none() {
            board.above(|| note!("No build printed anything. `attest log` shows the log of an earlier one."));
        }
    }

    fn read(&mut self, client: &Client, board: &Board, of: (Hash, PublicKey)) {
        if self.cursors.iter().all(|(known, _)| *known != of) {
            self.cursors.push((of.clone(), Some(LogCursor::new(of.0, of.1.clone()))));
        }
        let Some((_, place)) = self.cursors.iter_mut().find(|(known, _)| *known == of) else { return };
        for _ in 0..REPLIES {
            match place.as_mut().map(|cursor| client.read_log(cursor)) {
                Some(Ok(lines)) if !lines.is_empty() => board.above(|| {
                    if self.chosen.replace(of.1.clone()).is_none() {
                        note!("The log of {}:", of.1.name());
                    }
                    lines.iter().for_each(|line| note!("{line}"));
                }),
                Some(Err(error)) => {
                    board.above(|| {
                        print::warn(&format!("{} gives no log while it builds: {error:#}", of.1.name()))
                    });
                    *place = None;
                }
                _ => return,
            }
        }
    }
}
