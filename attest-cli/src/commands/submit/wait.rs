//! `--wait`, with a line for each builder.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_node::{
    Client,
    flakes::Submitted,
    reports::{BuilderProgress, Progress},
};
use attest_protocol::log::Hash;
use parking_lot::Mutex;

use super::{
    flakes::{JUST_IN_CASE, note_unevaluated},
    interrupt,
    log::Log,
};
use crate::print::{
    self,
    board::{Board, Line},
};

const POLL: Duration = Duration::from_millis(20);
/// How long builders get to answer before their silence is worth a line.
const GRACE: Duration = Duration::from_secs(2);
/// How long a request that cannot be accepted is waited for while no builder works on it. A node dials a peer that
/// is away every 5 s.
const LAST_CHANCE: Duration = Duration::from_secs(7);
/// Without a terminal, a request of more derivations than this is reported only so often.
const LARGE: (usize, Duration) = (12, Duration::from_secs(10));

#[derive(PartialEq)]
pub(super) enum Ending {
    Settled,
    TimedOut,
    /// No quorum is possible. This says so, and what to do.
    OutOfReach(String),
}

pub(super) struct Waiter<'a> {
    client: &'a Client,
    pub board: Board,
    /// The requests that an interrupt would leave open.
    open: Arc<Mutex<Vec<Hash>>>,
    log: Option<Log>,
    has_evaluated: bool,
}

impl<'a> Waiter<'a> {
    pub(super) fn new(client: &'a Client, submitted: &Submitted, prints_log: bool) -> Result<Self> {
        let is_large = submitted.derivations.len() > LARGE.0 || !submitted.flakes.is_empty();
        let board = Board::new(if is_large { LARGE.1 } else { Duration::ZERO });
        let open = Arc::new(Mutex::new(interrupt::ids(submitted)));
        interrupt::catch(board.clone(), open.clone())?;
        Ok(Self { client, board, open, log: prints_log.then(Log::default), has_evaluated: false })
    }

    pub(super) fn wait(
        &mut self,
        submitted: &mut Submitted,
        timeout: Duration,
    ) -> Result<(Progress, Ending)> {
        let ended = self.watch(submitted, timeout);
        self.board.end(ended.iter().flat_map(|(progress, _)| builders(progress)).collect());
        self.open.lock().clear();
        ended
    }

    fn watch(&mut self, submitted: &mut Submitted, timeout: Duration) -> Result<(Progress, Ending)> {
        let (start, mut hopeful_at) = (Instant::now(), Instant::now());
        loop {
            let asked = Instant::now();
            let progress = self.client.progress_of(submitted)?;
            let took = asked.elapsed();
            if self.evaluate(submitted, &progress, timeout.saturating_sub(start.elapsed()))? {
                continue;
            }
            let outlook = (start.elapsed() > GRACE).then(|| outlook(&progress)).flatten();
            self.board.show(builders(&progress).into_iter().chain(outlook).collect());
            if progress.out_of_reach.is_none() || progress.builders.iter().any(BuilderProgress::is_at_work) {
                hopeful_at = Instant::now();
            }
            let ending = match progress.settled {
                true => Some(Ending::Settled),
                false if start.elapsed() >= timeout => Some(Ending::TimedOut),
                false if hopeful_at.elapsed() > LAST_CHANCE => self.give_up(submitted)?,
                false => None,
            };
            if let Some(log) = &mut self.log {
                log.follow(
                    self.client,
                    &self.board,
                    &interrupt::ids(submitted),
                    &progress.builders,
                    ending.is_some(),
                );
            }
            if let Some(ending) = ending {
                return Ok((progress, ending));
            }
            // A large request is costly to sum up, so it is asked about less often.
            thread::sleep(POLL.max(took * 4).min(timeout.saturating_sub(start.elapsed())));
        }
    }

    /// Sends the flakes' derivations once a builder needs them. Returns whether it has just done so.
    fn evaluate(&mut self, submitted: &mut Submitted, progress: &Progress, left: Duration) -> Result<bool> {
        let unevaluated = submitted.unevaluated(progress);
        if self.has_evaluated || submitted.flakes.is_empty() || (unevaluated.is_none() && !progress.settled) {
            return Ok(false);
        }
        self.has_evaluated = true;
        let here = unevaluated.map(|_| ("here".to_owned(), "evaluating".to_owned()));
        self.board.show(builders(progress).into_iter().chain(here).collect());
        let is_sent = self.client.send_derivations(submitted, Some(left.max(JUST_IN_CASE)))?;
        if is_sent {
            *self.open.lock() = interrupt::ids(submitted);
            let (builder, reason) =
                unevaluated.unwrap_or(("Each builder", "its Nix does not find all these packages"));
            self.board.above(|| note_unevaluated(builder, reason));
        }
        Ok(is_sent)
    }

    /// A cache's vote may have been slow to come. A query waits for that, so one is made first.
    fn give_up(&self, submitted: &Submitted) -> Result<Option<Ending>> {
        drop(self.client.query_submitted(submitted));
        let Some(rule) = self.client.progress_of(submitted)?.out_of_reach else { return Ok(None) };
        let trust = self.client.status()?.trust;
        let report = trust.rules.iter().find(|it| it.rule == rule);
        let why = match report {
            Some(report) if report.operators.is_empty() => "this node trusts nobody".to_owned(),
            _ => format!("this node trusts too few builders that can vote to make the quorum of {rule}"),
        };
        let remedy = match report.filter(|it| it.weakest_quorum.is_none()) {
            Some(report) => trust.remedy(report),
            None => print::ADD_A_BUILDER.to_owned(),
        };
        Ok(Some(Ending::OutOfReach(format!("{why}; {remedy}"))))
    }
}

fn builders(progress: &Progress) -> Vec<Line> {
    let line = |builder: &BuilderProgress| {
        let untrusted = if builder.operator.is_none() { " (not trusted here)" } else { "" };
        let text = format!("{}/{} {}{untrusted}", builder.attested, progress.total, builder.state());
        (builder.key.name().to_owned(), text)
    };
    progress.builders.iter().map(line).collect()
}

/// What the wait is for, where the builders' own lines do not show it.
fn outlook(progress: &Progress) -> Option<Line> {
    let text = match &progress.out_of_reach {
        _ if progress.settled => return None,
        Some(_) => {
            return Some(("note".to_owned(), "this node trusts too few builders for a quorum".to_owned()));
        }
        None if !progress.absent.is_empty() => {
            format!("for {} to connect; see `attest peer list`", print::names(&progress.absent))
        }
        None if progress.builders.is_empty() => "for a builder to connect; see `attest peer list`".to_owned(),
        None if progress.builders.iter().all(|it| it.doing.is_none()) => {
            "for the signed votes to arrive and count; see `attest status`".to_owned()
        }
        None => return None,
    };
    Some(("waiting".to_owned(), text))
}
