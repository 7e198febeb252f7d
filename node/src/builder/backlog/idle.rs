//! Working through the backlog while nobody else wants the builder.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use attest_protocol::{
    nix::{Digest, StorePath},
    request::Stage,
};
use tokio::task::JoinSet;

use super::{Backlog, Pause, release};
use crate::{
    base::{blocking, clock},
    builder::{Builder, disk::MAKING_ROOM, patterns::admits, plan::Lane},
    nix::lacked_space,
};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A ranking is used for this many times as long as it took, so a large backlog costs a twentieth
/// of a core.
const RANKING_HOLDS: u32 = 20;
/// Builds of one derivation that may run out of space and cost no attempt. It may just be too large.
const FULL_DISKS: u32 = 10;
/// Derivations that one turn passes over, because their machines are busy or an input is being built.
const PASSED_OVER: usize = 2048;

#[derive(Default)]
struct Turns {
    order: VecDeque<StorePath>,
    stale_at: Option<Instant>,
    running: HashMap<StorePath, Lane>,
    /// The lane and the direct inputs of those that the last turn passed over.
    waiting: HashMap<StorePath, (Lane, Vec<StorePath>)>,
}

pub(crate) async fn work(backlog: Arc<Backlog>, builder: Arc<Builder>) {
    let (mut turns, mut builds) = (Turns::default(), JoinSet::new());
    loop {
        let (shared, next) = ((backlog.clone(), builder.clone()), turns);
        let taken;
        (turns, taken) = blocking(move || next.take(&shared.0, &shared.1)).await;
        for drv in taken {
            builds.spawn(build(backlog.clone(), builder.clone(), drv));
        }
        tokio::select! {
            Some(Ok(drv)) = builds.join_next() => drop(turns.running.remove(&drv)),
            () = backlog.added.notified() => {}
            () = tokio::time::sleep(LOOK_EVERY) => {}
        }
    }
}

async fn build(backlog: Arc<Backlog>, builder: Arc<Builder>, drv: StorePath) -> StorePath {
    let stage = builder.build_own(&drv).await.unwrap_or_else(|error| Stage::Refused(format!("{error:#}")));
    let ended = drv.clone();
    if let Err(error) = blocking(move || record(&backlog, &ended, stage)).await {
        tracing::error!("writing the backlog: {error:#}");
        // The attempt went uncounted, so the cap would not end this.
        tokio::time::sleep(Duration::from_secs(60)).await;
    }
    drv
}

impl Turns {
    /// The derivations to start now. Blocks.
    fn take(mut self, backlog: &Backlog, builder: &Builder) -> (Self, Vec<StorePath>) {
        let (pause, mut taken) = (pause(backlog, builder), Vec::new());
        if pause.is_none()
            && builder.is_idle()
            && backlog.parts.own.ended().is_none()
            && let Err(error) = self.choose(backlog, builder, &mut taken)
        {
            tracing::error!("reading the backlog: {error:#}");
        }
        *backlog.pause.lock() = pause;
        (self, taken)
    }

    /// As many as there is room for.
    fn choose(&mut self, backlog: &Backlog, builder: &Builder, taken: &mut Vec<StorePath>) -> Result<()> {
        let (config, nix) = (backlog.parts.settings.config(), &backlog.parts.nix);
        let most = builder.width(&None) + config.builder.farm.iter().map(|it| 2 * it.slots).sum::<usize>();
        if self.running.len() < most && self.stale_at.is_none_or(|at| at <= Instant::now()) {
            let start = Instant::now();
            release::sweep(backlog, &backlog.lock())?;
            let due = backlog.lock().ranked()?.into_iter().filter(|(item, _)| item.is_due(&config.rebuild));
            self.order = due.map(|(item, _)| item.drv).collect();
            self.stale_at = Some(Instant::now() + start.elapsed() * RANKING_HOLDS);
        }
        let (held, mut passed) = (backlog.lock(), Vec::new());
        let mut known = std::mem::take(&mut self.waiting);
        while self.running.len() < most
            && passed.len() < PASSED_OVER
            && let Some(drv) = self.order.pop_front()
        {
            let item = held
                .get(&drv)?
                .filter(|item| item.is_due(&config.rebuild) && !self.running.contains_key(&drv));
            let Some(item) = item else { continue };
            // One that cannot be read is started, and its builder says why it cannot be built.
            let read = || {
                nix.derivation(&drv).map(|it| (builder.farm.lane(&it), it.references())).unwrap_or_default()
            };
            let (lane, inputs) = known.remove(&drv).unwrap_or_else(read);
            let is_full =
                self.running.values().filter(|other| **other == lane).count() >= builder.width(&lane);
            if is_full
                || inputs
                    .iter()
                    .any(|input| self.running.contains_key(input) || self.waiting.contains_key(input))
            {
                self.waiting.insert(drv.clone(), (lane, inputs));
                passed.push(drv);
                continue;
            }
            let collected = nix.real(&drv).symlink_metadata().is_err();
            // The file itself is read, as when the hook left it: a typo may keep a new pattern out of force.
            let private = !collected
                && item.release.is_none()
                && !admits(&backlog.parts.home.config()?.hook, nix, &drv)?;
            if collected || private || item.is_attested(&backlog.parts)? {
                held.remove(&drv)?;
            } else {
                self.running.insert(drv.clone(), lane);
                taken.push(drv);
            }
        }
        passed.into_iter().rev().for_each(|drv| self.order.push_front(drv));
        Ok(())
    }
}

/// Makes room on the disk, and says why no build of the backlog should start. Blocks.
fn pause(backlog: &Backlog, builder: &Builder) -> Option<Pause> {
    let config = backlog.parts.settings.config();
    let short = builder.disk.make_room(&config, || needed(backlog));
    match short.unwrap_or_else(|error| Some(format!("it cannot collect garbage: {error:#}"))) {
        Some(reason) => Some(Pause { needs_operator: reason != MAKING_ROOM, reason }),
        None => config.rebuild.quiet_hours.filter(|hours| hours.are_now()).map(|hours| Pause {
            reason: format!("these are its quiet hours, {hours}"),
            needs_operator: false,
        }),
    }
}

/// The backlog's derivations with their inputs, and those that a report has yet to look at. `None` means that outputs
/// have yet to be published.
fn needed(backlog: &Backlog) -> Result<Option<HashSet<Digest>>> {
    // First, since a derivation leaves the backlog only after it is signed.
    let (mut needed, waiting) = (backlog.unexamined.lock().clone(), backlog.lock().all()?);
    let publish = &backlog.parts.settings.config().publish;
    if publish.nars && publish.to.is_some() && !backlog.parts.logs.hurry_nars() {
        return Ok(None);
    }
    for derivation in waiting
        .iter()
        .filter(|it| it.attempts == 0)
        .filter_map(|it| backlog.parts.nix.derivation(&it.drv).ok())
    {
        needed.extend(derivation.references().iter().chain([derivation.path()]).map(StorePath::digest));
    }
    Ok(Some(needed))
}

/// Blocks.
fn record(backlog: &Backlog, drv: &StorePath, stage: Stage) -> Result<()> {
    let (held, config) = (backlog.lock(), backlog.parts.settings.config());
    let Some(mut item) = held.get(drv)? else { return Ok(()) };
    let (Stage::Failed { reason, .. } | Stage::Refused(reason)) = stage else { return held.remove(drv) };
    let is_excused = lacked_space(&reason) && item.full_disks < FULL_DISKS;
    *if is_excused { &mut item.full_disks } else { &mut item.attempts } += 1;
    item.setback = Some((clock::now(), reason));
    // Nobody asked for the hook's by name, so they would only pile up.
    if item.release.is_none() && item.is_given_up(&config.rebuild) {
        held.remove(drv)
    } else {
        held.put(&item)
    }
}
