//! What an output was built from, and which of those paths are deeply accepted.
//!
//! Each path is read once, breadth first. Acceptance then spreads upwards from the votes that
//! need no inputs, and each recipe counts down the inputs that it still waits for. That is the
//! least fixed point, so a cycle never supports itself, and it is linear in the graph.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use super::{Evidence, Rule, Status, Trust};
use crate::{
    ReadError, limits,
    nix::{Digest, StorePath},
    record::Mapping,
};

/// The node of the output that was asked about.
pub(super) const ROOT: usize = 0;

/// Settled paths: each with its `$cas` if it is deeply accepted.
pub(super) type Known = HashMap<StorePath, Option<Digest>>;

/// Whose inputs to follow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Those of every vote for an accepted result.
    All,
    /// Only lists of inputs that a whole quorum gave. What this accepts, `All` accepts too, and
    /// liars below a quorum cannot swell it past the limits.
    Agreed,
}

pub(super) struct Graph<'a> {
    pub nodes: Vec<Node<'a>>,
    recipes: Vec<Recipe<'a>>,
}

/// One path.
pub(super) struct Node<'a> {
    pub path: StorePath,
    pub rule: &'a Rule,
    pub status: Status,
    /// The accepted `$cas`.
    pub cas: Option<Digest>,
    /// The operators whose votes count deeply.
    pub counted: BTreeSet<&'a str>,
    pub deep: bool,
    recipes: Range<usize>,
}

/// The votes for a path's accepted result that name the same inputs.
pub(super) struct Recipe<'a> {
    node: usize,
    operators: BTreeSet<&'a str>,
    pub inputs: Vec<Input>,
    /// How many of the inputs do not hold.
    pub unmet: usize,
}

/// A path, as it was in a builder's store.
pub(super) struct Input {
    pub node: usize,
    pub cas: Digest,
}

impl<'a> Graph<'a> {
    /// Reads and settles the graph under `out`, stopping at `known` paths. `None` if it is too large.
    pub(super) fn explore(
        trust: &'a Trust,
        out: &StorePath,
        evidence: &impl Evidence,
        scope: Scope,
        known: &Known,
    ) -> Result<Option<Self>, ReadError> {
        let mut graph = Self { nodes: Vec::new(), recipes: Vec::new() };
        let mut indices = HashMap::from([(out.clone(), ROOT)]);
        let mut paths = vec![out.clone()];
        let mut followed = 0;
        while let Some(path) = paths.get(graph.nodes.len()).cloned() {
            let first = graph.recipes.len();
            let (node, recipes) = read(trust, path, evidence, known)?;
            for (inputs, operators) in recipes {
                if scope == Scope::Agreed && !node.rule.is_met(&operators) {
                    continue;
                }
                let input = |mapping: &Mapping| Input {
                    node: *indices.entry(mapping.path().clone()).or_insert_with(|| {
                        paths.push(mapping.path().clone());
                        paths.len() - 1
                    }),
                    cas: mapping.cas_digest(),
                };
                let inputs: Vec<Input> = inputs.iter().map(input).collect();
                followed += inputs.len();
                if followed > limits::DEEP_INPUTS || paths.len() > limits::DEEP_PATHS {
                    return Ok(None);
                }
                graph.recipes.push(Recipe {
                    node: graph.nodes.len(),
                    operators,
                    unmet: inputs.len(),
                    inputs,
                });
            }
            graph.nodes.push(Node { recipes: first..graph.recipes.len(), ..node });
        }
        graph.settle();
        Ok(Some(graph))
    }

    /// A node's recipes, the best supported first.
    pub(super) fn recipes_of(&self, node: usize) -> impl DoubleEndedIterator<Item = &Recipe<'a>> {
        self.recipes[self.nodes[node].recipes.clone()].iter()
    }

    /// Whether an input is deeply accepted at the `$cas` that it had.
    pub(super) fn holds(&self, input: &Input) -> bool {
        let node = &self.nodes[input.node];
        node.deep && node.cas == Some(input.cas)
    }

    fn settle(&mut self) {
        let mut waiting = vec![Vec::new(); self.nodes.len()];
        for (index, recipe) in self.recipes.iter_mut().enumerate() {
            for input in recipe.inputs.iter().filter(|input| self.nodes[input.node].cas == Some(input.cas)) {
                if self.nodes[input.node].deep {
                    recipe.unmet -= 1;
                } else {
                    waiting[input.node].push(index);
                }
            }
        }
        let mut ready: Vec<usize> =
            (0..self.recipes.len()).filter(|at| self.recipes[*at].unmet == 0).collect();
        while let Some(index) = ready.pop() {
            let Recipe { node: at, operators, .. } = &self.recipes[index];
            let node = &mut self.nodes[*at];
            node.counted.extend(operators);
            if !node.deep && node.rule.is_met(&node.counted) {
                node.deep = true;
                for user in std::mem::take(&mut waiting[*at]) {
                    self.recipes[user].unmet -= 1;
                    ready.extend((self.recipes[user].unmet == 0).then_some(user));
                }
            }
        }
    }
}

/// Lists of inputs, each with the operators who gave it.
type Lists<'a> = Vec<(Vec<Mapping>, BTreeSet<&'a str>)>;

fn read<'a>(
    trust: &'a Trust,
    path: StorePath,
    evidence: &impl Evidence,
    known: &Known,
) -> Result<(Node<'a>, Lists<'a>), ReadError> {
    let rule = trust.policy().rule_for(path.name());
    let (status, counted) = (Status::Unknown, BTreeSet::new());
    let node = Node { path, rule, status, cas: None, counted, deep: false, recipes: 0..0 };
    if let Some(&cas) = known.get(&node.path) {
        return Ok((Node { cas, deep: cas.is_some(), ..node }, Vec::new()));
    }
    let verdict = trust.verdict(&node.path, evidence)?;
    let mut lists = BTreeMap::<Vec<&Mapping>, BTreeSet<&str>>::new();
    for (operator, vote) in verdict.accepted().iter().flat_map(|tally| tally.votes()) {
        lists.entry(vote.inputs_to_check().collect()).or_default().insert(operator);
    }
    let mut lists: Lists = lists
        .into_iter()
        .map(|(inputs, operators)| (inputs.into_iter().cloned().collect(), operators))
        .collect();
    lists.sort_by_cached_key(|(_, operators)| (rule.missing(operators), Reverse(operators.len())));
    let cas = verdict.accepted().map(|tally| tally.contents().path.cas_digest());
    Ok((Node { status: verdict.status(), cas, ..node }, lists))
}
