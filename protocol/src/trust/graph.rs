//! What an output was built from, and which of those paths are deeply accepted.
//!
//! Each path is read once, breadth first. Two kinds of fact then spread upwards from the votes that
//! need no inputs: "this operator soundly built that path at that `$cas`", and "that path is deeply
//! accepted". Each recipe counts down, for each of its operators, the inputs that it still waits for.
//! That is the least fixed point, so a cycle never supports itself, and it is linear in the votes.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use super::{CasMemo, Discount, Evidence, Rule, Status, Trust, Verdict};
use crate::{
    ReadError, limits,
    nix::{Digest, StorePath},
    record::Mapping,
};

/// The node of the output that was asked about.
pub(super) const ROOT: usize = 0;
/// Recipes of one operator for one path that [`Scope::SamePaths`] follows: a build and its repeat.
const RECIPES_EACH: usize = 2;

pub(super) type Known = HashMap<StorePath, Settled>;

/// What an earlier walk found of a path.
#[derive(Debug)]
pub(super) struct Settled {
    pub deep: bool,
    /// Whether every vote was heard. If not, only what it affirms is final.
    pub complete: bool,
    cas: [Option<Digest>; 2],
    sound: Vec<(Digest, Box<str>)>,
}

/// Whose inputs to follow. What a narrower scope accepts, `All` accepts too.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Those of every standing vote.
    All,
    /// Only lists of paths that a whole quorum gave, so that liars below a quorum add no paths.
    SamePaths,
    /// Only lists that a whole quorum gave with equal `$cas` too, so that such liars add nothing.
    SameInputs,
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
    /// The agreed `$cas`, and the computed one.
    pub cas: [Option<Digest>; 2],
    /// The operators whose votes for the accepted bytes count deeply.
    pub counted: BTreeSet<&'a str>,
    pub deep: bool,
    /// Each `$cas` at which an operator built it from inputs that hold.
    sound: Vec<(Digest, &'a str)>,
    is_known: bool,
    recipes: Range<usize>,
}

/// The votes on a path that name the same inputs and the same `$cas`.
pub(super) struct Recipe<'a> {
    node: usize,
    pub cas: Digest,
    /// Whether they gave the accepted bytes.
    pub accepted: bool,
    /// Sorted, each with how many of the inputs do not hold for it.
    pub operators: Vec<(&'a str, usize)>,
    pub inputs: Vec<Input>,
}

/// A path, as it was in a builder's store.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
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
        known: &'a Known,
    ) -> Result<Option<Self>, ReadError> {
        let mut graph = Self { nodes: Vec::new(), recipes: Vec::new() };
        let mut indices = HashMap::from([(out.clone(), ROOT)]);
        let (mut paths, mut followed, mut memo) = (vec![out.clone()], 0, CasMemo::plain());
        while let Some(path) = paths.get(graph.nodes.len()).cloned() {
            let (index, first) = (graph.nodes.len(), graph.recipes.len());
            let mut node = Node::new(trust.policy().rule_for(path.name()), path);
            let usable = |it: &&Settled| it.complete || (scope != Scope::All && index != ROOT);
            if let Some(settled) = known.get(&node.path).filter(usable) {
                let sound = settled.sound.iter().map(|(cas, operator)| (*cas, &**operator)).collect();
                graph.nodes.push(Node {
                    cas: settled.cas,
                    deep: settled.deep,
                    sound,
                    is_known: true,
                    ..node
                });
                continue;
            }
            let verdict = trust.verdict(&node.path, evidence)?;
            node.status = verdict.status();
            if node.status == Status::Accepted {
                let computed = trust.computed(&node.path, evidence, &mut memo)?;
                let both = [verdict.accepted().map(|tally| tally.contents()), computed.as_ref()];
                node.cas = both.map(|contents| Some(contents?.path.cas_digest()));
            }
            for ((accepted, cas, inputs), operators) in lists(trust, &verdict, scope) {
                let input = |mapping: &&Mapping| Input {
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
                let operators = operators.into_iter().map(|operator| (operator, 0)).collect();
                graph.recipes.push(Recipe { node: index, cas, accepted, operators, inputs });
            }
            graph.nodes.push(Node { recipes: first..graph.recipes.len(), ..node });
        }
        graph.settle();
        Ok(Some(graph))
    }

    /// What this walk adds to the known paths.
    pub(super) fn into_settled(self, scope: Scope) -> Vec<(StorePath, Settled)> {
        let settled = |node: Node| {
            let sound = node.sound.into_iter().map(|(cas, operator)| (cas, operator.into())).collect();
            (node.path, Settled { deep: node.deep, complete: scope == Scope::All, cas: node.cas, sound })
        };
        self.nodes.into_iter().filter(|node| !node.is_known).map(settled).collect()
    }

    /// A node's recipes, the best supported first.
    pub(super) fn recipes_of(&self, node: usize) -> impl DoubleEndedIterator<Item = &Recipe<'a>> {
        self.recipes[self.nodes[node].recipes.clone()].iter()
    }

    /// Whether an input is deeply accepted at the `$cas` that it had, or the operator soundly built that.
    pub(super) fn holds(&self, input: Input, operator: &str) -> bool {
        let node = &self.nodes[input.node];
        node.is_deep_at(input.cas) || node.sound.binary_search(&(input.cas, operator)).is_ok()
    }

    fn settle(&mut self) {
        let (mut waiting, mut ready) = (HashMap::<Input, Vec<usize>>::new(), Vec::new());
        for index in 0..self.recipes.len() {
            let mut open = self.recipes[index].inputs.clone();
            open.retain(|input| !self.nodes[input.node].is_deep_at(input.cas));
            open.iter().for_each(|input| waiting.entry(*input).or_default().push(index));
            for seat in 0..self.recipes[index].operators.len() {
                let operator = self.recipes[index].operators[seat].0;
                let unmet = open.iter().filter(|input| !self.holds(**input, operator)).count();
                self.recipes[index].operators[seat].1 = unmet;
                ready.extend((unmet == 0).then_some((index, operator)));
            }
        }
        while let Some((index, operator)) = ready.pop() {
            let Recipe { node: at, cas, accepted, .. } = self.recipes[index];
            let node = &mut self.nodes[at];
            if let Err(place) = node.sound.binary_search(&(cas, operator)) {
                node.sound.insert(place, (cas, operator));
                for &user in waiting.get(&Input { node: at, cas }).into_iter().flatten() {
                    ready.extend(self.recipes[user].meet(operator).then_some((user, operator)));
                }
            }
            node.counted.extend(accepted.then_some(operator));
            if node.deep || !node.rule.is_met(&node.counted) {
                continue;
            }
            node.deep = true;
            for cas in node.cas.into_iter().flatten() {
                for user in waiting.remove(&Input { node: at, cas }).into_iter().flatten() {
                    for seat in 0..self.recipes[user].operators.len() {
                        let other = self.recipes[user].operators[seat].0;
                        if node.sound.binary_search(&(cas, other)).is_err() && self.recipes[user].meet(other)
                        {
                            ready.push((user, other));
                        }
                    }
                }
            }
        }
    }
}

impl<'a> Node<'a> {
    fn new(rule: &'a Rule, path: StorePath) -> Self {
        let (counted, sound, status) = (BTreeSet::new(), Vec::new(), Status::Unknown);
        Self {
            path,
            rule,
            status,
            cas: [None; 2],
            counted,
            deep: false,
            sound,
            is_known: false,
            recipes: 0..0,
        }
    }

    fn is_deep_at(&self, cas: Digest) -> bool {
        self.deep && self.cas.contains(&Some(cas))
    }
}

impl Recipe<'_> {
    /// Counts one input as holding for an operator. Returns whether it was the last that it lacked.
    fn meet(&mut self, operator: &str) -> bool {
        let Ok(seat) = self.operators.binary_search_by_key(&operator, |(name, _)| name) else { return false };
        self.operators[seat].1 -= 1;
        self.operators[seat].1 == 0
    }
}

/// Whether the bytes are the accepted ones, the `$cas`, and the inputs.
type List<'v> = (bool, Digest, Vec<&'v Mapping>);

/// The recipes to follow, the best supported first. An operator needs no seat to have built an input.
fn lists<'a, 'v>(
    trust: &'a Trust,
    verdict: &'v Verdict<'a>,
    scope: Scope,
) -> Vec<(List<'v>, BTreeSet<&'a str>)> {
    let counted = verdict.tallies().iter().flat_map(|tally| tally.votes()).map(|(name, vote)| (*name, vote));
    let unseated = verdict.uncounted().iter().filter(|(why, _)| *why == Discount::OutsideRule);
    let unseated =
        unseated.filter_map(|(_, vote)| Some((trust.signer(vote.signer())?.operator.as_deref()?, vote)));
    let mut lists = BTreeMap::<List, BTreeSet<&str>>::new();
    for (operator, vote) in counted.chain(unseated) {
        let contents = vote.contents();
        let accepted = verdict.accepted_bytes().is_some_and(|bytes| contents.has_bytes(bytes.info()));
        let list = (accepted, contents.path.cas_digest(), vote.inputs_to_check().collect());
        lists.entry(list).or_default().insert(operator);
    }
    let (mut lists, rule) = (Vec::from_iter(lists), verdict.rule());
    lists.sort_by_cached_key(|((accepted, ..), by)| (!accepted, rule.missing(by), Reverse(by.len())));
    if scope == Scope::All || lists.iter().all(|(_, operators)| rule.is_met(operators)) {
        return lists;
    }
    let paths = |(.., inputs): &List<'v>| Vec::from_iter(inputs.iter().map(|input| input.path()));
    let mut by_paths = BTreeMap::<_, BTreeSet<&str>>::new();
    for (list, operators) in lists.iter().filter(|_| scope == Scope::SamePaths) {
        by_paths.entry(paths(list)).or_default().extend(operators);
    }
    let mut taken = BTreeMap::<&str, usize>::new();
    lists.retain(|(list, operators)| {
        let mut has_room = false;
        for operator in operators {
            let count = taken.entry(operator).or_default();
            (has_room, *count) = (has_room || *count < RECIPES_EACH, *count + 1);
        }
        rule.is_met(operators) || (has_room && by_paths.get(&paths(list)).is_some_and(|by| rule.is_met(by)))
    });
    lists
}
