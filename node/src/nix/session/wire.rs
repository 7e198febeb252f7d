//! The part of Nix's daemon protocol that a builder needs.
//!
//! A number is eight bytes, least significant first. A string is its length and its bytes, padded to a
//! multiple of eight. Each reply follows the log of its operation, which ends in `LAST` or `ERROR`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    io::{BufReader, Read, Write},
    str::FromStr,
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::nix::StorePath;
use serde_json::Value;

use crate::nix::{
    build::{LINE_BYTES, Line},
    printed::Listed,
};

const CLIENT: u64 = 0x6e69_7863;
const SERVER: u64 = 0x6478_696f;
/// We speak 1.35, the one version that Lix knows. Nix 2.8 has 1.34, which lacks only a word of the greeting.
const VERSION: u64 = 0x123;
const OLDEST: u64 = 0x122;

const ADD_TO_STORE: u64 = 7;
const BUILD_PATHS: u64 = 9;
const ADD_TEMP_ROOT: u64 = 11;
const ADD_INDIRECT_ROOT: u64 = 12;
const QUERY_PATH_INFO: u64 = 26;
const QUERY_VALID_PATHS: u64 = 31;

const NEXT: u64 = 0x6f6c_6d67;
const LAST: u64 = 0x616c_7473;
const ERROR: u64 = 0x6378_7470;
const START_ACTIVITY: u64 = 0x5354_5254;
const STOP_ACTIVITY: u64 = 0x5354_4f50;
const RESULT: u64 = 0x5253_4c54;

/// Bytes of operations that are sent before a reply is read. Any pipe holds so many, so neither end can
/// block the other.
const AHEAD_BYTES: usize = 4096;
/// Items in one list: far more than the references of any path.
const ITEMS: u64 = 1 << 20;
/// Fields of one line of the log. Nix has four at most.
const FIELDS: u64 = 16;

/// After an error, it must not be used again.
pub(in crate::nix) struct Wire<R, W> {
    from: BufReader<R>,
    to: W,
}

/// One operation, ready to be sent.
struct Message(Vec<u8>);

impl<R: Read, W: Write> Wire<R, W> {
    pub(in crate::nix) fn greet(from: R, to: W) -> Result<Self> {
        let mut wire = Self { from: BufReader::new(from), to };
        wire.send(&Message::new(CLIENT))?;
        ensure!(wire.number()? == SERVER, "that is no Nix daemon");
        let version = wire.number()?;
        ensure!((OLDEST..0x200).contains(&version), "its protocol is of version {version:#x}");
        // No processor to stay on, and no space to reserve.
        wire.send(&Message::new(VERSION).number(0).number(0))?;
        wire.text()?;
        if version >= VERSION {
            wire.number()?;
        }
        wire.follow(&mut drop).map(|()| wire)
    }

    /// Those of `paths` that are not in the store.
    pub(in crate::nix) fn missing(&mut self, paths: &[StorePath]) -> Result<BTreeSet<StorePath>> {
        let mut missing = BTreeSet::from_iter(paths.iter().cloned());
        // The 0 forbids substitution.
        self.send(&Message::new(QUERY_VALID_PATHS).list(paths).number(0))?;
        self.follow(&mut drop)?;
        self.list(Self::parsed::<StorePath>)?.iter().for_each(|valid| _ = missing.remove(valid));
        Ok(missing)
    }

    /// What the store has registered for those of `paths` that it holds.
    pub(in crate::nix) fn listed(&mut self, paths: &[StorePath]) -> Result<BTreeMap<StorePath, Listed>> {
        let found = self.each(QUERY_PATH_INFO, paths, |wire| match wire.number()? {
            0 => Ok(None),
            _ => wire.info().map(Some),
        })?;
        Ok(paths.iter().zip(found).filter_map(|(path, found)| Some((path.clone(), found?))).collect())
    }

    /// The same for all that they refer to, too.
    pub(in crate::nix) fn closure(&mut self, paths: &[StorePath]) -> Result<BTreeMap<StorePath, Listed>> {
        let (mut all, mut next, mut seen) = (BTreeMap::new(), paths.to_vec(), BTreeSet::new());
        while !next.is_empty() {
            next.retain(|path| seen.insert(path.clone()));
            let level = self.listed(&next)?;
            next = level
                .values()
                .flat_map(|it| &it.references)
                .filter(|it| !seen.contains(it))
                .cloned()
                .collect();
            all.extend(level);
        }
        Ok(all)
    }

    /// Keeps paths from garbage collection until Nix ends.
    pub(super) fn add_temp_roots(&mut self, paths: &[StorePath]) -> Result<()> {
        self.each(ADD_TEMP_ROOT, paths, Self::number).map(drop)
    }

    /// Has the garbage collector keep whatever these links lead to.
    pub(super) fn add_indirect_roots(&mut self, links: &[&str]) -> Result<()> {
        self.each(ADD_INDIRECT_ROOT, links, Self::number).map(drop)
    }

    /// Adds a text file to the store.
    pub(in crate::nix) fn add_text(
        &mut self,
        name: &str,
        text: &[u8],
        references: &[StorePath],
    ) -> Result<StorePath> {
        // The 0 asks for no repair. The text follows in frames, which are not padded, and an empty one ends it.
        let mut message =
            Message::new(ADD_TO_STORE).text(name).text("text:sha256").list(references).number(0);
        if !text.is_empty() {
            message = message.number(text.len() as u64);
            message.0.extend(text);
        }
        self.send(&message.number(0))?;
        self.follow(&mut drop)?;
        let path = self.parsed()?;
        self.info().map(|_| path)
    }

    /// Makes outputs of a derivation valid. `hear` gets Nix's log, with the error if there is one.
    pub(in crate::nix) fn build(
        &mut self,
        drv: &StorePath,
        outputs: &[&str],
        hear: &mut dyn FnMut(Line),
    ) -> Result<()> {
        // The 0 asks for neither a repair nor a check.
        self.send(&Message::new(BUILD_PATHS).list(&[format!("{drv}!{}", outputs.join(","))]).number(0))?;
        self.follow(hear)?;
        self.number().map(drop)
    }

    /// Does one operation for each argument, many to a round trip.
    fn each<T>(
        &mut self,
        operation: u64,
        arguments: &[impl Display],
        reply: impl Fn(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let (mut replies, mut messages) =
            (Vec::new(), arguments.iter().map(|it| Message::new(operation).text(it)).peekable());
        while let Some(mut batch) = messages.next() {
            let mut count = 1;
            while let Some(next) = messages.next_if(|next| batch.0.len() + next.0.len() <= AHEAD_BYTES) {
                batch.0.extend(next.0);
                count += 1;
            }
            self.send(&batch)?;
            for _ in 0..count {
                self.follow(&mut drop)?;
                replies.push(reply(self)?);
            }
        }
        Ok(replies)
    }

    /// Reads the log of one operation, in the form that Nix's own client gives it.
    fn follow(&mut self, hear: &mut dyn FnMut(Line)) -> Result<()> {
        loop {
            match self.number()? {
                LAST => return Ok(()),
                NEXT => hear(Line::message(self.text()?)),
                STOP_ACTIVITY => drop(self.number()?),
                START_ACTIVITY => {
                    let (id, _level, kind, _text) =
                        (self.number()?, self.number()?, self.number()?, self.text()?);
                    let (fields, _parent) = (self.fields()?, self.number()?);
                    hear(Line::of_activity("start", id, kind, fields));
                }
                RESULT => hear(Line::of_activity("result", self.number()?, self.number()?, self.fields()?)),
                ERROR => {
                    let (_type, _level, _name, error) =
                        (self.text()?, self.number()?, self.text()?, self.text()?);
                    hear(Line::message(format!("error: {error}")));
                    bail!("{}", attest_protocol::text::one_line(&error));
                }
                other => bail!("Nix sent the unknown word {other:#x}"),
            }
        }
    }

    fn fields(&mut self) -> Result<Vec<Value>> {
        let count = self.number()?;
        ensure!(count <= FIELDS, "a line of Nix's log has {count} fields");
        let field = |_| match self.number()? {
            0 => self.number().map(Value::from),
            1 => self.text().map(Value::from),
            other => bail!("a field of Nix's log is of the unknown type {other}"),
        };
        (0..count).map(field).collect()
    }

    fn info(&mut self) -> Result<Listed> {
        let (deriver, nar_hash, references) = (self.text()?, self.parsed()?, self.list(Self::parsed)?);
        let (_registered_at, nar_size, ultimate) = (self.number()?, self.number()?, self.number()? != 0);
        let (signatures, ca) = (self.list(Self::text)?, Some(self.text()?.into()));
        Ok(Listed {
            path: None,
            nar_hash,
            nar_size,
            references,
            ultimate,
            signatures,
            deriver: Some(deriver),
            ca,
        })
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let count = self.number()?;
        ensure!(count <= ITEMS, "Nix sent a list of {count} items");
        (0..count).map(|_| item(self)).collect()
    }

    fn parsed<T: FromStr>(&mut self) -> Result<T> {
        self.text()?.parse().ok().context("Nix gave something unexpected")
    }

    /// A longer one than any path or hash is a line of a log, and is cut.
    fn text(&mut self) -> Result<String> {
        let (length, mut kept) = (self.number()?, Vec::new());
        let padded = length.checked_next_multiple_of(8).context("Nix sent an endless string")?;
        let read = self.from.by_ref().take(length.min(LINE_BYTES)).read_to_end(&mut kept)? as u64;
        let skipped = std::io::copy(&mut self.from.by_ref().take(padded - read), &mut std::io::sink())?;
        ensure!(read + skipped == padded, "Nix stopped in the middle of a string");
        Ok(String::from_utf8(kept).unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into_owned()))
    }

    fn number(&mut self) -> Result<u64> {
        let mut bytes = [0; 8];
        self.from.read_exact(&mut bytes).context("cannot read from Nix")?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn send(&mut self, message: &Message) -> Result<()> {
        self.to.write_all(&message.0).context("cannot write to Nix")
    }
}

impl Message {
    fn new(first: u64) -> Self {
        Self(Vec::new()).number(first)
    }

    fn number(mut self, number: u64) -> Self {
        self.0.extend(number.to_le_bytes());
        self
    }

    fn text(self, text: impl Display) -> Self {
        let text = text.to_string();
        let mut this = self.number(text.len() as u64);
        this.0.extend(text.bytes().chain(std::iter::repeat_n(0, text.len().wrapping_neg() % 8)));
        this
    }

    fn list(self, items: &[impl Display]) -> Self {
        items.iter().fold(self.number(items.len() as u64), Self::text)
    }
}

/// All that Nix says in a session in which it builds `drv`, and is then asked for it in each way.
#[cfg(any(test, feature = "fuzz"))]
pub(in crate::nix) fn sample(drv: &str) -> Vec<u8> {
    let info = |said: Message| {
        let said = said.text(drv).text("ab".repeat(32)).list(&[drv]).number(1).number(8).number(1);
        said.list(&["key:signature"]).text("")
    };
    let said = Message::new(SERVER).number(VERSION).text("2.34.8").number(1).number(LAST);
    let said = said.number(START_ACTIVITY).number(7).number(3).number(105).text("building");
    let said = said.number(3).number(1).text(drv).number(1).text("").number(0).number(1).number(0);
    let said = said.number(RESULT).number(7).number(101).number(1).number(1).text("\x1b[1mcc");
    let said = said.number(NEXT).text("warning\n").number(STOP_ACTIVITY).number(7).number(LAST).number(1);
    let said = info(said.number(LAST).list(&[drv]).number(LAST).number(1));
    info(said.number(LAST).text(drv)).0
}
