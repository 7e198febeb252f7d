//! `keys/pairing.toml`: the one-time codes that this node has given out, and those that it has yet to hand in.
//!
//! A builder gives a code out with `attest invite --pair`, and allows the first key that returns it. The joiner
//! keeps the code until that builder is connected, so neither node need be running when the user joins.

use anyhow::Result;
use attest_protocol::{PublicKey, log::Hash, text};
use serde::{Deserialize, Serialize};

use super::{Home, edit::Edit};
use crate::base::{clock, files, random};

const FILE: &str = "pairing.toml";
/// How long a code works.
pub(crate) const LIFE_SECONDS: u64 = 24 * 3600;
/// Codes of either kind. The oldest gives way.
const CODES: usize = 64;

/// A builder's refusal of a code that will never work.
pub(crate) const VOID_CODE: &str = "the code has been used, was withdrawn or has expired";

/// Too long to guess, so no limit on tries is needed.
pub(crate) type Code = [u8; 16];

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Codes {
    version: u32,
    pub given: Vec<Given>,
    pub held: Vec<Held>,
}

/// Only the hash is kept, so that a backup of the keys holds no code.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Given {
    hash: Hash,
    expires: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Held {
    /// The only key whose node may be shown the code.
    pub builder: PublicKey,
    pub code: Code,
    pub expires: u64,
    /// Why the builder did not take it.
    pub refusal: Option<String>,
}

impl Home {
    /// The codes that have not expired. A held one stays for a day more, as refused, so that its user hears of it.
    pub(crate) fn codes(&self) -> Result<Codes> {
        let file = self.key_file(FILE);
        if !file.exists() {
            return Ok(Codes::default());
        }
        let mut codes: Codes =
            text::parse_toml(&files::read_text(&file)?).map_err(|error| files::locate(&file, &error))?;
        codes.given.retain(|given| given.expires > clock::now());
        codes.held.retain(|held| held.expires.saturating_add(LIFE_SECONDS) > clock::now());
        for held in codes.held.iter_mut().filter(|held| held.expires <= clock::now()) {
            held.refusal.get_or_insert_with(|| "the code expired before the two nodes met".to_owned());
        }
        Ok(codes)
    }

    /// Makes a code, and tells when it expires.
    pub(crate) fn give_code(&self) -> Result<(Code, u64)> {
        let (code, expires) = (random()?, clock::now() + LIFE_SECONDS);
        self.change_codes(|codes| codes.given.push(Given { hash: hash(&code), expires }))?;
        Ok((code, expires))
    }

    /// Voids the pairing codes that nobody has used, and tells how many there were.
    pub fn withdraw_codes(&self) -> Result<usize> {
        self.expect_made()?;
        self.change_codes(|codes| std::mem::take(&mut codes.given).len())
    }

    /// Keeps a builder's code, in place of any earlier one.
    pub(crate) fn hold_code(&self, new: Held) -> Result<()> {
        self.change_codes(|codes| {
            codes.held.retain(|held| held.builder.id() != new.builder.id());
            codes.held.push(new);
        })
    }

    /// Notes a builder's answer to its code.
    pub(crate) fn settle_code(&self, code: Code, refusal: Option<String>) -> Result<()> {
        self.change_codes(|codes| {
            codes.held.retain(|held| held.code != code || refusal.is_some());
            codes
                .held
                .iter_mut()
                .filter(|held| held.code == code)
                .for_each(|held| held.refusal.clone_from(&refusal));
        })
    }

    /// Allows a key in return for a code. A key that is allowed already needs none, so a joiner that has missed
    /// the answer can ask again. Returns whether the key is allowed now.
    pub(crate) fn redeem_code(&self, code: Code, key: &PublicKey) -> Result<bool> {
        let _lock = self.lock_edits()?;
        let (mut codes, is_allowed) = (self.codes()?, self.config()?.allowed(key.id()).is_some());
        let Some(used) = codes.given.extract_if(.., |given| given.hash == hash(&code)).next() else {
            return Ok(is_allowed);
        };
        // The code goes first, so that a crash cannot leave it good for a second key.
        self.write_codes(&mut codes)?;
        if !is_allowed && let Err(error) = self.write_edits(&[Edit::Allow(key.clone(), false)]) {
            codes.given.push(used);
            self.write_codes(&mut codes)?;
            return Err(error);
        }
        tracing::info!("{key} has used a pairing code, and may submit builds");
        Ok(true)
    }

    fn change_codes<T: Send>(&self, change: impl FnOnce(&mut Codes) -> T + Send) -> Result<T> {
        self.as_owner(|| {
            let (_lock, mut codes) = (self.lock_edits()?, self.codes()?);
            let result = change(&mut codes);
            self.write_codes(&mut codes).map(|()| result)
        })
    }

    fn write_codes(&self, codes: &mut Codes) -> Result<()> {
        codes.version = 1;
        codes.given.drain(..codes.given.len().saturating_sub(CODES));
        codes.held.drain(..codes.held.len().saturating_sub(CODES));
        files::replace(&self.key_file(FILE), toml_edit::ser::to_string_pretty(codes)?.as_bytes(), 0o600)
    }
}

impl Held {
    /// What the user should know, if the builder has refused the code.
    pub(crate) fn problem(&self, own: &PublicKey) -> Option<String> {
        let (name, refusal) = (self.builder.name(), self.refusal.as_ref()?);
        Some(format!(
            "{name} did not take its pairing code: {refusal}; get a new one with `attest invite --pair` there, or run `attest allow {own}` there"
        ))
    }
}

fn hash(code: &Code) -> Hash {
    Hash(blake3::hash(code).into())
}
