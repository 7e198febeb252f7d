//! Going through a large set of attributes, of which some do not evaluate.
//!
//! Nix's language cannot catch most errors, such as a missing attribute. So `walk.nix` tells of each
//! member on Nix's error stream as it goes. When one ends Nix, another Nix goes on behind it, and when
//! the time is up, what has been told so far stands. Each such line has a random mark, since a stranger's
//! flake can write to that stream too.

use std::{
    io::{BufRead, BufReader, Read},
    path::Path,
    process::{Command, Stdio},
    sync::mpsc::{self, RecvTimeoutError},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use attest_protocol::{flake::Attribute, nix::StorePath, record::Outcome};
use rustix::process::Pid;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    evaluator::{ERROR_BYTES, Evaluator, Failed, STRAGGLERS, in_background, literal},
    locked::Locked,
};
use crate::{base::random, nix::process::Tail};

pub(super) const DESCRIBE: &str = include_str!("describe.nix");
/// Bytes of attribute paths for one Nix. The kernel takes 128 KiB in one argument, and quoting adds some.
const ROOT_BYTES: usize = 48 << 10;
/// Bytes in one line, which may list all the names of a set, and in all the lines of a walk.
const LINE_BYTES: u64 = 8 << 20;
const ALL_BYTES: usize = 256 << 20;
/// While names are listed, one member may take one part in this many of `flakes.timeout`.
const STALL: u32 = 10;

/// What holds the attributes.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    Flake(&'a Locked),
    /// As Nix's `--file` takes it.
    File(&'a Path),
}

/// Which sets are entered.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Nesting {
    /// Not even the roots.
    None,
    /// The roots alone.
    Members,
    /// Also those that have `recurseForDerivations`, as for `nix search`.
    Marked,
    /// The same with a file's lists and functions, as for `nix-build`.
    File,
    /// All that do not forbid it, as for Hydra. In nixpkgs itself that has no end, so there it takes the mark.
    Jobs,
}

pub(crate) struct Walk<'a> {
    pub source: Source<'a>,
    pub roots: Vec<Attribute>,
    pub nesting: Nesting,
    pub deadline: Instant,
}

/// What came of one attribute.
pub(crate) enum Member<T> {
    Found(T),
    /// A root that does not exist.
    Missing,
    /// It ends in a `throw` or a failed `assert`, and so on every machine.
    Thrown,
    /// It fails in another way, with Nix's error if that is known.
    Failed(Option<String>),
}

pub(crate) struct Walked<T> {
    pub members: Vec<(Attribute, Member<T>)>,
    /// Why the rest was not looked at.
    pub cut_short: Option<String>,
}

/// What a package can be searched by without instantiating it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    pub name: String,
    pub description: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::nix) enum Event {
    /// The index of the root that is next.
    Root(usize),
    Begun,
    /// It is no package. If it is a set that is entered, its members follow.
    Passed,
    Missing,
    Thrown,
    Found(Value),
}

/// Where a walk stands.
struct Place<T> {
    members: Vec<(Attribute, Member<T>)>,
    /// The index of the root that the running Nix is in.
    root: usize,
    /// The last attribute that was begun, and whether nothing more has been told of it.
    last: Option<Attribute>,
    is_open: bool,
    /// How many the running Nix has begun, and the bytes that all have told.
    begun: usize,
    bytes: usize,
}

impl Evaluator {
    /// The name and description of each package. Nothing is instantiated or built.
    pub(crate) fn labels(&self, walk: &Walk) -> Result<Walked<Label>> {
        self.walk(walk, "name")
    }

    /// The derivation of each package.
    pub(crate) fn instantiate_all(&self, walk: &Walk) -> Result<Walked<StorePath>> {
        self.walk(walk, "drv")
    }

    /// What each attribute is. A package is yet to be [completed](Self::complete).
    pub(crate) fn describe(&self, walk: &Walk) -> Result<Walked<Outcome>> {
        self.walk(walk, "outcome")
    }

    fn walk<T: DeserializeOwned>(&self, walk: &Walk, detail: &str) -> Result<Walked<T>> {
        let mut place =
            Place { members: Vec::new(), root: 0, last: None, is_open: false, begun: 0, bytes: 0 };
        let (mut roots, mut after, mark) = (&walk.roots[..], Vec::new(), hex::encode(random::<16>()?));
        while !roots.is_empty() {
            let mut bytes = 0;
            let fitting = roots.iter().take_while(|root| {
                bytes += json!(root).to_string().len();
                bytes <= ROOT_BYTES
            });
            let some = &roots[..fitting.count().max(1)];
            let input = json!({ "mark": mark, "roots": some, "after": after, "nesting": walk.nesting, "detail": detail });
            let only_names = detail == "name";
            let stall = only_names.then(|| self.config.timeout / STALL);
            place.begun = 0;
            let ended = self.follow(
                &mut self.walker(walk.source, &input, only_names),
                &mark,
                (walk.deadline, stall),
                &mut place,
            )?;
            let Err(error) = ended else {
                place.close(None);
                (roots, after) = (&roots[some.len()..], Vec::new());
                continue;
            };
            let last = place.last.clone().filter(|_| place.begun > 0);
            let Some(last) = last.filter(|_| Instant::now() < walk.deadline) else {
                ensure!(!place.members.is_empty(), error);
                return Ok(Walked { members: place.members, cut_short: Some(format!("{error:#}")) });
            };
            place.close(Some(format!("{error:#}")));
            let at = place.root.min(some.len() - 1);
            after = last.0.get(some[at].0.len()..).unwrap_or_default().to_vec();
            roots = &roots[at + usize::from(after.is_empty())..];
            // Those before it may have used up the memory, so it gets another try by itself.
            if !error.is::<Failed>() && !only_names && place.begun > 1 + after.len() {
                let alone = Walk { roots: vec![last.clone()], nesting: Nesting::None, ..*walk };
                let again = self.walk(&alone, detail).map(|it| it.members).unwrap_or_default();
                place.members.pop_if(|(attribute, _)| *attribute == last && !again.is_empty());
                place.members.extend(again);
            }
        }
        Ok(Walked { members: place.members, cut_short: None })
    }

    /// `nix search` catches more than the language can, which saves starting again. It writes no derivation.
    fn walker(&self, source: Source, input: &Value, only_names: bool) -> Command {
        let (mut command, function) = (
            self.command(),
            format!(
                "({}) ({DESCRIBE}) {} {}",
                include_str!("walk.nix"),
                literal(input),
                self.nix.arguments.as_set()
            ),
        );
        command.arg(if only_names { "search" } else { "eval" });
        // Determinate Nix would take members out of order on several cores.
        command.args(["--json", "--quiet", "--log-format", "raw", "--option", "eval-cores", "1"]);
        match source {
            Source::Flake(flake) => {
                let expression =
                    format!("{function} (builtins.getFlake {}).outputs", literal(&json!(flake.url)));
                command.args(flake.purity()).args(["--expr", &expression, ""])
            }
            Source::File(file) => command
                .args(self.nix.arguments.includes())
                .args(["--impure", "--apply", &function, "", "--file"])
                .arg(file),
        };
        command.args(only_names.then_some("^$"));
        command
    }

    /// Runs one Nix. The inner error is its failure, or the limit that ended it.
    fn follow<T: DeserializeOwned>(
        &self,
        command: &mut Command,
        mark: &str,
        (deadline, stall): (Instant, Option<Duration>),
        place: &mut Place<T>,
    ) -> Result<Result<()>> {
        let mut child = self.start_limited(command.stdout(Stdio::null()))?;
        let (stderr, mark, (sender, events)) =
            (child.stderr.take(), mark.to_owned(), mpsc::sync_channel(1024));
        let said = in_background(move || {
            let (mut stderr, mut tail, mut line) =
                (BufReader::new(stderr?), Tail::new(ERROR_BYTES), Vec::new());
            while stderr.by_ref().take(LINE_BYTES).read_until(b'\n', &mut line).is_ok_and(|count| count > 0) {
                match told(&String::from_utf8_lossy(&line), &mark) {
                    Some(event) => sender.send((event, line.len())).ok()?,
                    None => tail.push(&line),
                }
                line.clear();
            }
            Some(tail.into_text())
        });
        let limit = loop {
            let left = deadline.saturating_duration_since(Instant::now());
            // A root may first have to download the flake's inputs.
            match events.recv_timeout(stall.filter(|_| place.begun > 1).map_or(left, |stall| stall.min(left)))
            {
                Err(RecvTimeoutError::Disconnected) => break None,
                Ok(_) if place.bytes > ALL_BYTES => {
                    break Some(anyhow!("it has over {ALL_BYTES} bytes of attributes"));
                }
                Ok(((attribute, event), bytes)) if !left.is_zero() => place.note(attribute, event, bytes),
                _ => break Some(self.timed_out()),
            }
        };
        if limit.is_some() {
            self.ending().apply(Pid::from_child(&child));
        }
        let status = self.nix.wait(child)?;
        let failure =
            || self.failure(&said.recv_timeout(STRAGGLERS).ok().flatten().unwrap_or_default(), status);
        Ok(limit.or_else(|| (!status.success()).then(failure)).map_or(Ok(()), Err))
    }
}

impl<T: DeserializeOwned> Place<T> {
    fn note(&mut self, attribute: Attribute, event: Event, bytes: usize) {
        self.bytes += bytes;
        let member = match event {
            Event::Begun => {
                self.close(None);
                (self.last, self.is_open, self.begun) = (Some(attribute), true, self.begun + 1);
                return;
            }
            Event::Root(index) => return self.root = index,
            Event::Passed => None,
            Event::Missing => Some(Member::Missing),
            Event::Thrown => Some(Member::Thrown),
            Event::Found(value) => Some(
                serde_json::from_value(value)
                    .map_or_else(|error| Member::Failed(Some(error.to_string())), Member::Found),
            ),
        };
        self.is_open = false;
        self.members.extend(member.map(|member| (attribute, member)));
    }

    /// A member that was begun and has told nothing more has failed.
    fn close(&mut self, error: Option<String>) {
        let failed = self.last.clone().filter(|_| std::mem::take(&mut self.is_open));
        self.members.extend(failed.map(|attribute| (attribute, Member::Failed(error))));
    }
}

/// What a line of Nix's error stream tells, if it is from `walk.nix`. An error may quote the program, mark and all.
pub(in crate::nix) fn told(line: &str, mark: &str) -> Option<(Attribute, Event)> {
    serde_json::from_str(line.strip_prefix("trace: ")?.strip_prefix(mark)?).ok()
}
