//! Deep verdicts: an output is only as good as what it was built from.
//!
//! A vote counts deeply if each of its inputs is deeply accepted at the `$cas` that the vote
//! records. An output is deeply accepted if it is accepted, and the votes for that result which
//! count deeply still meet its rule. [`Graph`] computes that; this file asks and explains.

use std::{
    collections::{HashMap, VecDeque},
    fmt,
};

use super::{
    Evidence, Status, Trust,
    graph::{Graph, Input, Known, ROOT, Scope},
};
use crate::{ReadError, limits, nix::StorePath};

/// The verdict on an output and on all that went into it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeepVerdict {
    /// Whether the output is deeply accepted.
    pub accepted: bool,
    /// How many paths were looked at, the output included.
    pub checked: usize,
    /// The root of a refusal, or else the path with the thinnest margin.
    pub weakest: Option<Link>,
}

/// One path among those that an output was built from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Link {
    /// The path.
    pub path: StorePath,
    /// From the output down to `path`, both included. Each is an input of the one before.
    pub chain: Vec<StorePath>,
    /// What is weak about it.
    pub reason: Weakness,
}

/// What is weak about a path. It reads as the rest of a sentence that starts with the path.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Weakness {
    /// It has no accepted result.
    NotAccepted(Status),
    /// Builders used other contents than the accepted ones.
    Differs {
        /// The `$cas` that it had in their stores.
        used: StorePath,
        /// The accepted `$cas`.
        accepted: StorePath,
    },
    /// Its votes lead back to itself, which no real build can.
    Cycle,
    /// Its inputs are past [`limits::DEEP_PATHS`] or [`limits::DEEP_INPUTS`].
    TooLarge,
    /// It is deeply accepted, and stays so if any this many operators are lost.
    Margin(u64),
}

impl fmt::Display for Weakness {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NotAccepted(Status::Unknown) => f.write_str("has no votes"),
            Self::NotAccepted(status) => write!(f, "is {status}"),
            Self::Differs { used, accepted } => {
                write!(f, "was used as {used}, but is accepted as {accepted}")
            }
            Self::Cycle => f.write_str("is said to be built from itself"),
            Self::TooLarge => write!(
                f,
                "rests on more than the limit of {} paths or {} inputs",
                limits::DEEP_PATHS,
                limits::DEEP_INPUTS
            ),
            Self::Margin(0) => f.write_str("has no operator to spare"),
            Self::Margin(1) => f.write_str("has 1 operator to spare"),
            Self::Margin(spare) => write!(f, "has {spare} operators to spare"),
        }
    }
}

/// Deep verdicts already reached, at most [`limits::DEEP_PATHS`] of them.
#[derive(Debug, Default)]
pub struct DeepMemo(Known);

impl DeepMemo {
    /// Forgets everything. Call it whenever the evidence or the policy changes.
    pub fn clear(&mut self) {
        self.0.clear();
    }
}

impl Trust {
    /// The deep verdict on an output, with its weakest link.
    pub fn deep(&self, out: &StorePath, evidence: &impl Evidence) -> Result<DeepVerdict, ReadError> {
        let explore = |scope| Graph::explore(self, out, evidence, scope, &Known::new());
        let graph = match explore(Scope::All)? {
            Some(graph) => Some(graph),
            None => explore(Scope::Agreed)?.filter(|graph| graph.nodes[ROOT].deep),
        };
        let Some(graph) = graph else {
            let link = Link { path: out.clone(), chain: vec![out.clone()], reason: Weakness::TooLarge };
            return Ok(DeepVerdict { accepted: false, checked: 1, weakest: Some(link) });
        };
        let accepted = graph.nodes[ROOT].deep;
        let weakest = if accepted { thinnest(&graph) } else { root_of_refusal(&graph) };
        Ok(DeepVerdict { accepted, checked: graph.nodes.len(), weakest })
    }

    /// Whether an output is deeply accepted. With one `memo`, a closure is walked once, not once
    /// for each of its paths.
    pub fn is_deep(
        &self,
        out: &StorePath,
        evidence: &impl Evidence,
        memo: &mut DeepMemo,
    ) -> Result<bool, ReadError> {
        if let Some(known) = memo.0.get(out) {
            return Ok(known.is_some());
        }
        for scope in [Scope::Agreed, Scope::All] {
            let Some(graph) = Graph::explore(self, out, evidence, scope, &memo.0)? else { continue };
            if memo.0.len() + graph.nodes.len() > limits::DEEP_PATHS {
                memo.clear();
            }
            // A refusal is final only once every vote has been heard.
            let settled = graph.nodes.iter().filter(|node| node.deep || scope == Scope::All);
            memo.0.extend(settled.map(|node| (node.path.clone(), node.cas.filter(|_| node.deep))));
            if graph.nodes[ROOT].deep {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Among the paths that the counted votes rest on, the nearest with the fewest operators to spare.
fn thinnest(graph: &Graph) -> Option<Link> {
    let mut parents = HashMap::from([(ROOT, None)]);
    let mut queue = VecDeque::from([ROOT]);
    let mut weakest: Option<(u64, usize)> = None;
    while let Some(index) = queue.pop_front() {
        let node = &graph.nodes[index];
        let spare = node.rule.spare(&node.counted);
        if weakest.is_none_or(|(least, _)| spare < least) {
            weakest = Some((spare, index));
        }
        for input in graph.recipes_of(index).filter(|recipe| recipe.unmet == 0).flat_map(|r| &r.inputs) {
            parents.entry(input.node).or_insert_with(|| {
                queue.push_back(input.node);
                Some(index)
            });
        }
    }
    weakest.map(|(spare, index)| link(graph, &parents, index, Weakness::Margin(spare)))
}

/// Descends through refused inputs to one whose fault is its own. The best supported votes go
/// first, so that a lone liar does not choose the explanation.
fn root_of_refusal(graph: &Graph) -> Option<Link> {
    let mut parents = HashMap::new();
    let mut stack = vec![(None, ROOT, None)];
    let mut revisited = None;
    while let Some((parent, index, used)) = stack.pop() {
        let node = &graph.nodes[index];
        let fault = match (node.cas, used) {
            (None, _) => Some(Weakness::NotAccepted(node.status)),
            (Some(cas), Some(used)) if cas != used => Some(Weakness::Differs {
                used: node.path.with_digest(used),
                accepted: node.path.with_digest(cas),
            }),
            _ => None,
        };
        if let Some(reason) = fault {
            let mut chain = parent.map(|parent| chain(graph, &parents, parent)).unwrap_or_default();
            chain.push(node.path.clone());
            return Some(Link { path: node.path.clone(), chain, reason });
        }
        if parents.contains_key(&index) {
            revisited.get_or_insert(index);
            continue;
        }
        parents.insert(index, parent);
        for recipe in graph.recipes_of(index).rev() {
            let mut refused: Vec<&Input> = recipe.inputs.iter().filter(|input| !graph.holds(input)).collect();
            // Tampering is worse news than missing votes, so it goes on top of the stack.
            refused.sort_by_key(|input| graph.nodes[input.node].cas.is_some_and(|cas| cas != input.cas));
            stack.extend(refused.into_iter().map(|input| (Some(index), input.node, Some(input.cas))));
        }
    }
    revisited.map(|index| link(graph, &parents, index, Weakness::Cycle))
}

fn link(graph: &Graph, parents: &HashMap<usize, Option<usize>>, index: usize, reason: Weakness) -> Link {
    Link { path: graph.nodes[index].path.clone(), chain: chain(graph, parents, index), reason }
}

fn chain(graph: &Graph, parents: &HashMap<usize, Option<usize>>, index: usize) -> Vec<StorePath> {
    let upwards = std::iter::successors(Some(index), |index| *parents.get(index)?);
    let mut chain: Vec<StorePath> = upwards.map(|index| graph.nodes[index].path.clone()).collect();
    chain.reverse();
    chain
}
