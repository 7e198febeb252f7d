//! Staying connected to the configured peers, with back-off.

use std::time::{Duration, Instant};

use libp2p::{
    PeerId, Swarm, TransportError,
    swarm::{ConnectionId, DialError, dial_opts::DialOpts},
};

use super::{Configured, swarm::Behaviour};
use crate::home::Address;

const FIRST_WAIT: Duration = Duration::from_millis(100);
/// Short, because a user waits on a builder that has come back, and a failed dial costs little.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Dialer(Vec<Target>);

struct Target {
    state: Configured,
    dialling: Option<ConnectionId>,
    /// Why one of the two turned the other away. It outlasts the next dial, which will succeed too.
    refusal: Option<String>,
    last: Option<Instant>,
    wait: Duration,
}

impl Dialer {
    pub(super) fn configure(&mut self, addresses: Vec<Address>) {
        self.0.retain(|target| addresses.contains(&target.state.address));
        for address in addresses {
            if !self.0.iter().any(|target| target.state.address == address) {
                let state = Configured { peer: address.peer(), address, problem: None };
                self.0.push(Target { state, dialling: None, refusal: None, last: None, wait: FIRST_WAIT });
            }
        }
    }

    pub(super) fn states(&self) -> Vec<Configured> {
        let state = |target: &Target| Configured {
            problem: target.state.problem.clone().or(target.refusal.clone()),
            ..target.state.clone()
        };
        self.0.iter().map(state).collect()
    }

    pub(super) fn note(&mut self, peer: PeerId, refusal: &Option<String>) {
        self.0
            .iter_mut()
            .filter(|it| it.state.peer == Some(peer))
            .for_each(|it| it.refusal.clone_from(refusal));
    }

    /// Forgets how dials went before the machine slept, since it may be on another network now.
    pub(super) fn wake(&mut self) {
        for target in &mut self.0 {
            (target.state.problem, target.refusal, target.dialling) = (None, None, None);
            (target.last, target.wait) = (None, FIRST_WAIT);
        }
    }

    /// Dials those whose time has come.
    pub(super) fn dial(&mut self, swarm: &mut Swarm<Behaviour>) {
        for target in self.0.iter_mut().filter(|target| target.dialling.is_none()) {
            if target.state.peer.is_some_and(|peer| swarm.is_connected(&peer)) {
                if target.last.is_some_and(|last| last.elapsed() > LONGEST_WAIT) {
                    target.wait = FIRST_WAIT;
                }
            } else if target.last.is_none_or(|last| last.elapsed() >= target.wait) {
                // From our listening port, two nodes that dial each other at once would collide.
                let options = DialOpts::unknown_peer_id().address(target.state.address.0.clone());
                let options = options.allocate_new_port().build();
                let id = options.connection_id();
                (target.last, target.wait) = (Some(Instant::now()), (target.wait * 2).min(LONGEST_WAIT));
                match swarm.dial(options) {
                    Ok(()) => target.dialling = Some(id),
                    Err(error) => target.state.problem = Some(explain(&error)),
                }
            }
        }
    }

    /// Takes the outcome of a dial, which may be someone else's.
    pub(super) fn dialled(&mut self, id: ConnectionId, outcome: Result<PeerId, &DialError>) {
        let Some(target) = self.0.iter_mut().find(|target| target.dialling == Some(id)) else { return };
        target.dialling = None;
        match outcome {
            Ok(peer) => (target.state.peer, target.state.problem) = (Some(peer), None),
            Err(error) => {
                let problem = explain(error);
                if target.state.problem.as_ref() != Some(&problem) {
                    tracing::info!("cannot reach {}: {problem}; trying on", target.state.address);
                }
                target.state.problem = Some(problem);
            }
        }
    }
}

fn explain(error: &DialError) -> String {
    let root = |error: &(dyn std::error::Error + 'static)| {
        anyhow::Chain::new(error).last().map(ToString::to_string).unwrap_or_default()
    };
    let text = match error {
        DialError::WrongPeerId { obtained, .. } => format!("another node, {obtained}, answers there"),
        DialError::LocalPeerId { .. } => "it is this node".to_owned(),
        DialError::Transport(errors) => match errors.first() {
            Some((_, TransportError::Other(error))) => root(error),
            _ => "the address is not supported".to_owned(),
        },
        other => root(other),
    };
    let text = attest_protocol::text::one_line(&text);
    text.rsplit("- ").next().unwrap_or_default().to_owned()
}
