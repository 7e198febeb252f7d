//! Invites: a small file with addresses and a suggested policy. It is not signed, and is worth as
//! much as the way by which it came.

use std::{fmt, num::NonZeroU32, path::Path};

use anyhow::{Result, ensure};
use attest_protocol::{PublicKey, text, trust::Policy};
use serde::Deserialize;
use toml_edit::Value;

use crate::{
    base::files,
    home::{Address, Edit, Home, Keys, Scope, unchanged},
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
    quorum: NonZeroU32,
    #[serde(default)]
    peers: Vec<Address>,
    #[serde(default, rename = "signer")]
    signers: Vec<Suggested>,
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
}

/// A key that an invite adds.
#[derive(Debug)]
#[non_exhaustive]
pub struct Newcomer {
    /// The key.
    pub key: PublicKey,
    /// Whom it would vote for.
    pub operator: String,
    /// Whether that operator is trusted already, so that this key could cast its vote.
    pub shares_vote: bool,
}

impl Invite {
    /// Reads and checks an invite file.
    pub fn read(path: &Path) -> Result<Self> {
        let invite: Self =
            text::parse_toml(&files::read_text(path)?).map_err(|error| files::locate(path, &error))?;
        ensure!(
            invite.peers.len() <= PEERS && invite.signers.len() <= SIGNERS,
            "{} has over {PEERS} peers or {SIGNERS} signers; ask for a smaller invite",
            path.display()
        );
        Ok(invite)
    }
}

impl fmt::Display for Invite {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "# An invite to an attest network. Take it with `attest join FILE`.")?;
        writeln!(f, "version = 1\nquorum = {}\npeers = [", self.quorum)?;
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
        ensure!(!signers.is_empty(), "this node trusts nobody and builds nothing; see `attest trust add`");
        ensure!(
            signers.len() <= SIGNERS,
            "an invite holds at most {SIGNERS} signers; share policy.toml instead"
        );

        let own = identity.addresses.iter().filter_map(|text| text.parse().ok());
        let mut peers: Vec<Address> = own.chain(config.network.peers).collect();
        if peers.iter().any(|peer| Scope::of(&peer.0) > Scope::Machine) {
            peers.retain(|peer| Scope::of(&peer.0) > Scope::Machine);
        }
        peers.truncate(PEERS);
        let weakest = main.and_then(|rule| rule.weakest_quorum.as_ref()).map(|names| names.len() as u32);
        let ours = NonZeroU32::new(weakest.unwrap_or(0).max(main_quorum(&policy)));
        Ok(Invite { _version: None, quorum: quorum.or(ours).unwrap_or(NonZeroU32::MIN), peers, signers })
    }

    /// Works out what an invite changes, and changes nothing. What the policy already says of a
    /// key stands, and so does its quorum if it trusts anyone and is the higher.
    pub fn consider(&self, invite: &Invite) -> Result<Joining> {
        let (policy, config, id) = (self.policy()?, self.config()?, Keys::load(self)?.peer_id());
        let quorum = main_quorum(&policy);
        let mut trusted = TrustReport::of_policy(policy)?.signers;
        trusted.retain(|signer| signer.operator.is_some());
        let (mut edits, mut newcomers) = (Vec::new(), Vec::<Newcomer>::new());
        for Suggested { key, operator, until } in &invite.signers {
            let mut known = trusted.iter().map(|it| &it.key).chain(newcomers.iter().map(|it| &it.key));
            if known.any(|other| other.id() == key.id()) {
                continue;
            }
            let operator = operator.as_deref().map_or(key.name(), str::trim).to_owned();
            edits.push(Edit::Trust(key.clone(), Some(operator.clone())));
            edits.extend(until.map(|until| Edit::TrustUntil(key.clone(), Some(until))));
            let shares_vote = trusted.iter().any(|signer| signer.operator.as_ref() == Some(&operator));
            newcomers.push(Newcomer { key: key.clone(), operator, shares_vote });
        }
        let suggested = invite.quorum.get();
        let lower_quorum = (suggested < quorum && !trusted.is_empty()).then_some(suggested);
        edits.extend((suggested != quorum && lower_quorum.is_none()).then_some(Edit::Quorum(suggested)));
        let text = self.edited(&self.policy_file(), &Vec::from_iter(&edits))?;
        let after = Policy::parse(&text).map_err(|error| unchanged(&self.policy_file(), &error.problem))?;

        let is_new = |peer: &&Address| peer.peer() != Some(id) && !config.network.peers.contains(peer);
        let peers: Vec<String> = invite.peers.iter().filter(is_new).map(ToString::to_string).collect();
        edits.extend(peers.iter().cloned().map(Edit::AddPeer));
        Ok(Joining { newcomers, peers, after: TrustReport::of_policy(after)?, lower_quorum, edits })
    }
}

fn main_quorum(policy: &Policy) -> u32 {
    policy.rules().next().map_or(0, |rule| rule.quorum())
}
