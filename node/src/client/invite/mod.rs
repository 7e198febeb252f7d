//! Invites: a small file with addresses and a suggested policy, or one builder's pairing code. Neither is signed,
//! and each is worth as much as the way by which it came.

mod code;
pub(crate) mod names;
mod read;

use std::{fmt, num::NonZeroU32};

use anyhow::{Result, ensure};
use attest_protocol::{PublicKey, trust::Policy};
use serde::Deserialize;
use toml_edit::Value;

pub use self::code::{Pairing, PairingCode};
use super::signing_key;
use crate::{
    home::{Address, Edit, Home, Keys, PeerName, Scope, pairing::Held, unchanged},
    verdicts::TrustReport,
};

/// Addresses in an invite. Each is dialled for as long as it is away.
const PEERS: usize = 32;
/// Signers in an invite: more than anyone would read through before agreeing.
const SIGNERS: usize = 256;

/// Whom a newcomer should dial and trust. It displays as its file.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Invite {
    #[serde(rename = "version")]
    _version: Option<u32>,
    /// A file must have one, and a pairing code has none.
    #[serde(deserialize_with = "required")]
    quorum: Option<NonZeroU32>,
    #[serde(default)]
    peers: Vec<PeerName>,
    #[serde(default, rename = "signer")]
    signers: Vec<Suggested>,
    #[serde(skip)]
    codes: Vec<Held>,
}

fn required<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<NonZeroU32>, D::Error> {
    NonZeroU32::deserialize(from).map(Some)
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Suggested {
    key: PublicKey,
    operator: Option<String>,
    until: Option<u64>,
}

/// What taking an invite would change.
#[derive(Debug)]
#[non_exhaustive]
pub struct Joining {
    /// The keys that would gain a vote.
    pub newcomers: Vec<Newcomer>,
    /// The addresses that would be dialled from now on.
    pub peers: Vec<String>,
    /// The policy as it would be.
    pub after: TrustReport,
    /// The invite's quorum, if it is passed over because the policy has a higher one.
    pub lower_quorum: Option<u32>,
    /// For [`Home::edit`]. Empty if there is nothing to do.
    pub edits: Vec<Edit>,
    /// The builders that would be asked to take builds from this node, in return for their pairing codes.
    pub builders: Vec<PublicKey>,
    codes: Vec<Held>,
}

/// A key that an invite adds.
#[derive(Debug)]
#[non_exhaustive]
pub struct Newcomer {
    /// The key.
    pub key: PublicKey,
    /// Whom it would vote for.
    pub operator: String,
    /// Whether that operator has another key, here or in another pairing code, so that this one could cast its vote.
    pub shares_vote: bool,
}

impl Invite {
    /// Names the URL of a published log too.
    pub fn add_url(&mut self, url: &str) -> Result<()> {
        ensure!(url.contains("://"), "a published log is named by its http or https URL");
        let host = PeerName::typed(url)?;
        self.peers.retain(|peer| *peer != host);
        self.peers.insert(0, host);
        self.peers.truncate(PEERS);
        Ok(())
    }
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "# An invite to an attest network. Take it with `attest join FILE`.")?;
        writeln!(f, "version = 1")?;
        self.quorum.iter().try_for_each(|quorum| writeln!(f, "quorum = {quorum}"))?;
        writeln!(f, "peers = [")?;
        self.peers.iter().try_for_each(|peer| writeln!(f, "  {},", Value::from(peer.to_string())))?;
        write!(f, "]")?;
        for signer in &self.signers {
            write!(f, "\n\n[[signer]]\nkey = \"{}\"", signer.key)?;
            signer.operator.iter().try_for_each(|name| write!(f, "\noperator = {}", Value::from(name)))?;
            signer.until.iter().try_for_each(|until| write!(f, "\nuntil = {until}"))?;
        }
        Ok(())
    }
}

impl Home {
    /// An invite to this node, its peers and the keys that count in `trust`, with this node's own
    /// if it builds. Groups and package rules do not travel: the quorum is the size of the weakest
    /// one here, unless it is given.
    pub fn invite(&self, trust: &TrustReport, quorum: Option<NonZeroU32>) -> Result<Invite> {
        let (config, identity, policy) = (self.config()?, self.identity()?, self.policy()?);
        let main = trust.rules.first();
        let seated = |name: &String| main.is_some_and(|rule| rule.operators.contains(name));
        let mut signers: Vec<_> = trust
            .signers
            .iter()
            .filter(|it| {
                it.operator.as_ref().is_some_and(seated) && !it.convicted && it.predecessor.is_none()
            })
            .map(|it| Suggested { key: it.key.clone(), operator: it.operator.clone(), until: it.until })
            .collect();
        let listed = trust.signers.iter().any(|it| it.key == identity.public_key && it.operator.is_some());
        if config.builder.enabled && !listed {
            signers.push(Suggested { key: identity.public_key, operator: Some(identity.name), until: None });
        }
        ensure!(
            !signers.is_empty(),
            "this node trusts nobody and builds nothing, so an invite would be empty; run this on a builder"
        );
        ensure!(
            signers.len() <= SIGNERS,
            "an invite holds at most {SIGNERS} signers; share policy.toml instead"
        );

        let nodes = identity.addresses.iter().filter_map(|text| text.parse().ok());
        let nodes = reachable(nodes.chain(config.network.peers.nodes())).into_iter().map(PeerName::Node);
        let mut peers =
            Vec::from_iter(config.network.peers.hosts().into_iter().map(PeerName::Host).chain(nodes));
        peers.truncate(PEERS);
        let weakest = main.and_then(|rule| rule.weakest_quorum.as_ref()).map(|names| names.len() as u32);
        let ours = NonZeroU32::new(weakest.unwrap_or(0).max(main_quorum(&policy)));
        Ok(Invite {
            _version: None,
            quorum: quorum.or(ours).or(Some(NonZeroU32::MIN)),
            peers,
            signers,
            codes: Vec::new(),
        })
    }

    /// Works out what an invite changes, and changes nothing. What the policy already says of a
    /// key stands, and so does its quorum if it trusts anyone and is the higher.
    pub fn consider(&self, invite: &Invite) -> Result<Joining> {
        let (policy, config, id) = (self.policy()?, self.config()?, Keys::load(self)?.peer_id());
        let quorum = main_quorum(&policy);
        let TrustReport { signers: mut trusted, caches, .. } = TrustReport::of_policy(policy)?;
        trusted.retain(|signer| signer.operator.is_some());
        let operators = trusted
            .iter()
            .filter_map(|it| it.operator.as_deref())
            .chain(caches.iter().map(|it| it.operator.as_str()));
        let (operators, own) = (Vec::from_iter(operators), self.identity()?.public_key);
        ensure!(
            invite.codes.iter().all(|held| held.builder.id() != own.id()),
            "that is this node's own pairing code; give it to `attest join` on the other machine"
        );
        let (mut edits, mut newcomers) = (Vec::new(), Vec::<Newcomer>::new());
        for Suggested { key, operator, until } in &invite.signers {
            let mut known = trusted.iter().map(|it| &it.key).chain(newcomers.iter().map(|it| &it.key));
            if known.any(|other| other.id() == key.id()) {
                continue;
            }
            let operator = operator.as_deref().map_or(key.name(), str::trim).to_owned();
            signing_key::refuse_by_name(key)?;
            let earlier = newcomers.iter().map(|it| it.operator.as_str());
            names::check(&operator, operators.iter().copied().chain(earlier.clone()))?;
            // Two machines often have one name, and whoever pairs with both means two votes.
            let is_paired = invite.codes.iter().any(|held| held.builder.id() == key.id());
            let shares_vote =
                operators.iter().copied().chain(earlier.filter(|_| is_paired)).any(|name| name == operator);
            edits.push(Edit::Trust(key.clone(), Some(operator.clone())));
            edits.extend(until.map(|until| Edit::TrustUntil(key.clone(), Some(until))));

            newcomers.push(Newcomer { key: key.clone(), operator, shares_vote });
        }
        let suggested = invite.quorum.map_or(quorum, NonZeroU32::get);
        let lower_quorum = (suggested < quorum && !trusted.is_empty()).then_some(suggested);
        edits.extend((suggested != quorum && lower_quorum.is_none()).then_some(Edit::Quorum(suggested)));
        let text = self.edited(&self.policy_file(), &Vec::from_iter(&edits))?;
        let after = Policy::parse(&text).map_err(|error| unchanged(&self.policy_file(), &error.problem))?;

        let is_new = |peer: &&PeerName| {
            peer.node().and_then(Address::peer) != Some(id) && !config.network.peers.0.contains(peer)
        };
        let peers: Vec<String> = invite.peers.iter().filter(is_new).map(ToString::to_string).collect();
        edits.extend(peers.iter().cloned().map(Edit::AddPeer));
        let (builders, codes) =
            (invite.codes.iter().map(|held| held.builder.clone()).collect(), invite.codes.clone());
        Ok(Joining {
            newcomers,
            peers,
            after: TrustReport::of_policy(after)?,
            lower_quorum,
            edits,
            builders,
            codes,
        })
    }

    /// Makes the changes, and keeps the pairing codes for the node to hand in.
    pub fn take_invite(&self, joining: &Joining) -> Result<()> {
        self.edit(&joining.edits)?;
        joining.codes.iter().try_for_each(|held| self.hold_code(held.clone()))
    }
}

fn main_quorum(policy: &Policy) -> u32 {
    policy.rules().next().map_or(0, |rule| rule.quorum())
}

/// Leaves out loopback, unless there is nothing else.
fn reachable(addresses: impl Iterator<Item = Address>) -> Vec<Address> {
    let (near, far): (Vec<_>, Vec<_>) =
        addresses.partition(|address| Scope::of(&address.0) == Scope::Machine);
    if far.is_empty() { near } else { far }
}
