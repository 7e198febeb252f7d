//! Pairing codes: an invite to one builder, on one line, with a secret for which that builder allows the joiner.
//!
//! A code is `attest`, its version, `_`, and then in URL-safe base64 a [`Body`] and the first bytes of its hash.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use attest_protocol::{PublicKey, decode, encode};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Invite, Suggested, reachable};
use crate::{
    base::clock,
    calls,
    client::Client,
    home::{
        Address, Home, Keys, PeerName, Scope,
        pairing::{Code, Held},
    },
};

const VERSION: u32 = 1;
/// Bytes of the hash, which show a code that was cut or mistyped.
const CHECK: usize = 4;
/// Addresses in a code, which must stay short enough to paste.
const ADDRESSES: usize = 6;

/// The builder's key, its peer, its addresses without that peer, the secret, and when that expires.
#[derive(Serialize, Deserialize)]
struct Body(PublicKey, ByteBuf, Vec<ByteBuf>, #[serde(with = "serde_bytes")] Code, u64);

/// A code that has been given out.
#[derive(Debug)]
#[non_exhaustive]
pub struct PairingCode {
    /// What `attest join` takes.
    pub text: String,
    /// Where it tells the joiner to connect, each as `HOST:PORT`.
    pub hosts: Vec<String>,
    /// Whether only this machine can reach those.
    pub is_on_loopback: bool,
    /// Whether the node is of a private network, which the joiner must first be a member of.
    pub is_private: bool,
    /// For how long it works.
    pub lifetime: Duration,
}

/// What has come of a builder's pairing code.
#[derive(Debug)]
#[non_exhaustive]
pub enum Pairing {
    /// The builder takes builds from this node.
    Allowed,
    /// The builder has not answered. The node hands the code in once it does.
    Waiting,
    /// The builder did not take the code. This says why, and what to do.
    Refused(String),
}

impl Home {
    /// Makes a code for this builder. `hosts` are where the joiner is to connect, if not where the node listens.
    pub fn pairing_code(&self, hosts: &[String]) -> Result<PairingCode> {
        let (identity, peer) = (self.identity()?, Keys::load(self)?.peer_id());
        let mut addresses = hosts.iter().map(|host| Address::typed(host)).collect::<Result<Vec<_>>>()?;
        if addresses.is_empty() {
            addresses = reachable(identity.addresses.iter().filter_map(|text| text.parse().ok()));
            // A host is dialled once, so one way to reach it is enough.
            if !addresses.iter().all(Address::is_quic) {
                addresses.retain(|address| !address.is_quic());
            }
        }
        ensure!(
            !addresses.is_empty(),
            "this node listens nowhere; set `network.listen` in {}",
            self.config_file().display()
        );
        addresses.truncate(ADDRESSES);
        let bare = |address: &Address| {
            ByteBuf::from(
                Multiaddr::from_iter(address.0.iter().filter(|part| *part != Protocol::P2p(peer))).to_vec(),
            )
        };
        let (code, expires) = self.give_code()?;
        let body = Body(
            identity.public_key,
            peer.to_bytes().into(),
            addresses.iter().map(bare).collect(),
            code,
            expires,
        );
        let shown = |(host, port): (String, String)| {
            if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
        };
        Ok(PairingCode {
            text: spell(&body),
            hosts: addresses.iter().map(|address| shown(address.host_and_port())).collect(),
            is_on_loopback: addresses.iter().all(|address| Scope::of(&address.0) == Scope::Machine),
            is_private: self.config()?.network.private,
            lifetime: Duration::from_secs(crate::home::pairing::LIFE_SECONDS),
        })
    }
}

impl Client {
    /// Has the running node hand its pairing codes in, and waits at most so long for these builders' answers.
    pub fn await_pairing(&self, builders: &[PublicKey], within: Duration) -> Result<Vec<Pairing>> {
        self.call(calls::HandInCodes)?;
        let (start, own) = (Instant::now(), self.identity()?.public_key);
        loop {
            let held = self.home.codes()?.held;
            let state = |builder: &PublicKey| match held.iter().find(|held| held.builder.id() == builder.id())
            {
                Some(held) => held.problem(&own).map_or(Pairing::Waiting, Pairing::Refused),
                None => Pairing::Allowed,
            };
            let states = Vec::from_iter(builders.iter().map(state));
            if start.elapsed() >= within || !states.iter().any(|it| matches!(it, Pairing::Waiting)) {
                return Ok(states);
            }
            thread::sleep(Duration::from_millis(20));
        }
    }
}

fn spell(body: &Body) -> String {
    let bytes = encode(body);
    format!("attest{VERSION}_{}", BASE64.encode([&bytes, &blake3::hash(&bytes).as_bytes()[..CHECK]].concat()))
}

/// The words of a text that could be parts of codes.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c)).filter(|word| !word.is_empty())
}

/// The version and the rest of a word that begins a code.
fn beginning(word: &str) -> Option<(u32, &str)> {
    let (version, rest) = word.strip_prefix("attest")?.split_once('_')?;
    Some((version.parse().ok()?, rest))
}

/// Whether a text has something that is meant to be a code.
pub(super) fn is_among(text: &str) -> bool {
    words(text).any(|word| beginning(word).is_some())
}

/// Each code in a text. Other words may stand around one, and a mail may have broken it into lines.
pub(super) fn read_all(text: &str) -> impl Iterator<Item = Result<Invite>> {
    /// More pieces than the longest code has at 40 characters a line.
    const PIECES: usize = 80;
    let words = Vec::from_iter(words(text));
    (0..words.len()).filter_map(move |at| {
        let (version, first) = beginning(words[at])?;
        let mut joined = String::new();
        let mut pieces = [first].into_iter().chain(words[at + 1..].iter().copied()).take(PIECES);
        let body = pieces.find_map(|piece| {
            joined += piece;
            checked(&joined)
        });
        Some(invite(version, body))
    })
}

fn checked(base64: &str) -> Option<Body> {
    let bytes = BASE64.decode(base64).ok()?;
    let (body, check) = bytes.split_last_chunk::<CHECK>()?;
    blake3::hash(body).as_bytes().starts_with(check).then(|| decode(body).ok())?
}

fn invite(version: u32, body: Option<Body>) -> Result<Invite> {
    ensure!(version == VERSION, "the pairing code is of version {version}, which is unknown; upgrade attest");
    let Some(Body(key, peer, addresses, code, expires)) = body else {
        bail!("the pairing code is cut short or mistyped; copy all of it again");
    };
    ensure!(
        expires > clock::now(),
        "the pairing code of {} has expired; get a new one with `attest invite --pair` there",
        key.name()
    );
    let whole = |bytes: ByteBuf| {
        let address =
            Multiaddr::try_from(bytes.into_vec()).ok()?.with_p2p(PeerId::from_bytes(&peer).ok()?).ok()?;
        Address::is_usable(&address).then_some(PeerName::Node(Address(address)))
    };
    let peers = addresses.into_iter().map(whole).collect::<Option<_>>();
    Ok(Invite {
        _version: None,
        quorum: None,
        peers: peers.context("the pairing code has an address that cannot be dialled; upgrade attest")?,
        signers: vec![Suggested { key: key.clone(), operator: None, until: None }],
        // No clock is far enough off to need more, and the file's numbers are bounded.
        codes: vec![Held {
            builder: key,
            code,
            expires: expires.min(clock::now() + (1 << 24)),
            refusal: None,
        }],
    })
}

/// For the fuzzer, whose mutations would never make the hash.
#[cfg(any(test, feature = "fuzz"))]
impl Invite {
    pub(crate) fn of_bare_code(body: &[u8]) -> Option<Self> {
        Self::parse(&spell(&decode(body).ok()?), "a code").ok()
    }

    pub(crate) fn bare_code(key: PublicKey, address: &Address) -> Vec<u8> {
        let peer = address.peer().map(PeerId::to_bytes).unwrap_or_default();
        encode(&Body(key, peer.into(), vec![address.0.to_vec().into()], [1; 16], u64::MAX))
    }
}
