//! Deep verdicts: an output is only as good as what it was built from.
//!
//! A vote counts deeply if each of its inputs, at the `$cas` that the vote records, is deeply accepted
//! or was built by the same operator in a vote that counts deeply itself. To trust an operator's vote
//! is already to trust its builds. An output is deeply accepted if it is accepted, and the votes for
//! its bytes which count deeply still meet its rule. [`Graph`] computes that; this file asks and explains.
//!
//! `closed` lies here too, because each is defined by the other: a deep verdict needs the computed `$cas`
//! of inputs, and under `deep = true` a computed `$cas` needs deep verdicts.

mod closed;
mod graph;

use std::{
    collections::{HashMap, HashSet, VecDeque},
    fmt,
};

use self::graph::{Graph, Input, Known, ROOT, Recipe, Scope};
use super::{Evidence, Status, Trust};
use crate::{
    ReadError, limits,
    nix::{Digest, StorePath},
};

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
    /// Its quorum needs a cache's signature, which names no inputs.
    TooFewBuilds,
    /// Its bytes are accepted, and it has no `$cas` to compare with the one that a builder used.
    NoCas,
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
            Self::TooFewBuilds => {
                f.write_str("has no quorum of builds, and a cache's signature names no inputs")
            }
            Self::NoCas => f.write_str("has no agreed $cas to compare; `attest fetch --cas` computes it"),
            Self::Margin(0) => f.write_str("has no operator to spare"),
            Self::Margin(1) => f.write_str("has 1 operator to spare"),
            Self::Margin(spare) => write!(f, "has {spare} operators to spare"),
        }
    }
}

/// Deep verdicts already reached, at most [`limits::DEEP_PATHS`] of them.
#[derive(Debug, Default)]
pub struct DeepMemo {
    known: Known,
    /// The closures behind computed `$cas`, which many walks share.
    closures: Option<Box<CasMemo>>,
}

impl DeepMemo {
    /// Forgets everything. Call it whenever the evidence or the policy changes.
    pub fn clear(&mut self) {
        *self = Self::default();
    }
}

/// Closures that have been walked, at most [`limits::DEEP_PATHS`] paths of them. Make a new one
/// whenever the evidence or the policy changes.
#[derive(Debug, Default)]
pub struct CasMemo {
    closed: HashMap<StorePath, Option<Digest>>,
    deep: DeepMemo,
    /// Whether to leave `deep = true` aside, as the deep verdict itself must.
    plain: bool,
}

impl CasMemo {
    fn plain() -> Self {
        Self { plain: true, ..Self::default() }
    }
}

impl Trust {
    /// The deep verdict on an output, with its weakest link.
    pub fn deep(&self, out: &StorePath, evidence: &impl Evidence) -> Result<DeepVerdict, ReadError> {
        let (known, mut closures, mut graph) = (Known::new(), CasMemo::plain(), None);
        for scope in [Scope::All, Scope::SamePaths, Scope::SameInputs] {
            if graph.is_none() {
                graph = Graph::explore(self, out, evidence, scope, &known, &mut closures)?
                    .filter(|graph| scope == Scope::All || graph.nodes[ROOT].deep);
            }
        }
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
        if let Some(known) = memo.known.get(out).filter(|known| known.deep || known.complete) {
            return Ok(known.deep);
        }
        for scope in [Scope::SamePaths, Scope::All, Scope::SameInputs] {
            let closures = memo.closures.get_or_insert_with(|| CasMemo::plain().into());
            let Some(graph) = Graph::explore(self, out, evidence, scope, &memo.known, closures)? else {
                continue;
            };
            let (deep, settled) = (graph.nodes[ROOT].deep, graph.into_settled(scope));
            if memo.known.len() + settled.len() > limits::DEEP_PATHS {
                memo.clear();
            }
            memo.known.extend(settled);
            // A refusal is final only once every vote has been heard.
            if deep || scope == Scope::All {
                return Ok(deep);
            }
        }
        Ok(false)
    }
}

/// Among the deeply accepted paths that the counted votes rest on, the nearest with the fewest
/// operators to spare.
fn thinnest(graph: &Graph) -> Option<Link> {
    let mut parents = HashMap::from([(ROOT, None)]);
    let mut queue = VecDeque::from([ROOT]);
    let mut weakest: Option<(u64, usize)> = None;
    while let Some(index) = queue.pop_front() {
        let node = &graph.nodes[index];
        let spare = node.rule.spare(&node.counted);
        if node.deep && weakest.is_none_or(|(least, _)| spare < least) {
            weakest = Some((spare, index));
        }
        let counts = |recipe: &&Recipe| {
            (recipe.accepted || !node.deep) && recipe.operators.iter().any(|(_, unmet)| *unmet == 0)
        };
        for input in graph.recipes_of(index).filter(counts).flat_map(|recipe| &recipe.inputs) {
            parents.entry(input.node).or_insert_with(|| {
                queue.push_back(input.node);
                Some(index)
            });
        }
    }
    weakest.map(|(spare, index)| link(graph, &parents, index, Weakness::Margin(spare)))
}

/// The `$cas` at which an operator used a path.
type Use<'a> = Option<(Digest, &'a str)>;
/// In the place of the operator, for what a computed `$cas` refers to. No operator has this name.
const NOBODY: &str = "";

/// Descends through refused inputs to one whose fault is its own. The best supported votes go
/// first, so that a lone liar does not choose the explanation.
fn root_of_refusal(graph: &Graph) -> Option<Link> {
    let (mut parents, mut visited) = (HashMap::new(), HashSet::new());
    let mut stack: Vec<(_, _, Use)> = vec![(None, ROOT, None)];
    let mut revisited = None;
    while let Some((parent, index, used)) = stack.pop() {
        let is_own = |recipe: &Recipe| {
            used.is_some_and(|(cas, by)| recipe.cas == cas && recipe.operators.iter().any(|it| it.0 == by))
        };
        // An operator that built the path itself needs nothing of it but sound inputs.
        let own = used.filter(|_| graph.recipes_of(index).any(is_own));
        if let Some(reason) = own.is_none().then(|| fault(graph, index, used)).flatten() {
            let mut chain = parent.map(|parent| chain(graph, &parents, parent)).unwrap_or_default();
            chain.push(graph.nodes[index].path.clone());
            return Some(Link { path: graph.nodes[index].path.clone(), chain, reason });
        }
        if parents.contains_key(&index) {
            revisited.get_or_insert(index);
        }
        if !visited.insert((index, own)) {
            continue;
        }
        parents.entry(index).or_insert(parent);
        if used.is_some_and(|(cas, _)| graph.nodes[index].cas[1] == Some(cas)) {
            let open =
                graph.nodes[index].references.iter().filter(|it| !graph.nodes[it.node].is_deep_at(it.cas));
            stack.extend(open.map(|reference| (Some(index), reference.node, Some((reference.cas, NOBODY)))));
        }
        for recipe in
            graph.recipes_of(index).rev().filter(|it| if own.is_some() { is_own(it) } else { it.accepted })
        {
            let refused = recipe.operators.iter().find(|(_, unmet)| *unmet > 0).map(|(name, _)| *name);
            let Some(operator) = own.map(|(_, by)| by).or(refused) else { continue };
            let mut inputs: Vec<&Input> =
                recipe.inputs.iter().filter(|it| !graph.holds(**it, operator)).collect();
            // Tampering is worse news than missing votes, so it goes on top of the stack.
            inputs.sort_by_key(|input| {
                let accepted = graph.nodes[input.node].cas;
                accepted != [None; 2] && !accepted.contains(&Some(input.cas))
            });
            stack.extend(
                inputs.into_iter().map(|input| (Some(index), input.node, Some((input.cas, operator)))),
            );
        }
    }
    revisited.map(|index| link(graph, &parents, index, Weakness::Cycle))
}

/// What is wrong with a path whatever its inputs are.
fn fault(graph: &Graph, index: usize, used: Use) -> Option<Weakness> {
    let node = &graph.nodes[index];
    let builders = graph.recipes_of(index).filter(|recipe| recipe.accepted).flat_map(|it| &it.operators);
    let unmatched = used.map(|(cas, _)| cas).filter(|cas| !node.cas.contains(&Some(*cas)));
    match (unmatched, node.cas.into_iter().flatten().next()) {
        _ if node.status != Status::Accepted => Some(Weakness::NotAccepted(node.status)),
        (Some(used), Some(cas)) => Some(Weakness::Differs {
            used: node.path.with_digest(used),
            accepted: node.path.with_digest(cas),
        }),
        _ if !node.rule.is_met(&builders.map(|(name, _)| *name).collect()) => Some(Weakness::TooFewBuilds),
        (Some(_), None) => Some(Weakness::NoCas),
        (None, _) => None,
    }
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
