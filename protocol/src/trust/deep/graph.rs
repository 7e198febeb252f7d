//! What an output was built from, and which of those paths are deeply accepted.
//!
//! Each path is read once, breadth first. Three kinds of fact then spread upwards from the votes that
//! need no inputs: "this operator soundly built that path at that `$cas`", "that path is deeply
//! accepted", and "it is so at that `$cas`". The last is more, since a `$cas` also names one version of
//! the closure. Each recipe counts down, for each of its operators, the inputs that it still waits for.
//! That is the least fixed point, so a cycle never supports itself, and it is linear in the votes.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use super::CasMemo;
use crate::trust::{Discount, Evidence, Rule, Status, Trust, Verdict};
use crate::{
    ReadError, limits,
    nix::{Digest, StorePath},
    record::{Contents, Mapping},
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
    deep_at: [bool; 2],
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
    /// Whether it is deeply accepted at each of those.
    deep_at: [bool; 2],
    /// What the computed `$cas` refers to, and how many of those are not deeply accepted as it names them.
    pub references: Vec<Input>,
    open_references: usize,
    /// The operators whose votes for the agreed `$cas` count deeply.
    backers: BTreeSet<&'a str>,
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
        closures: &mut CasMemo,
    ) -> Result<Option<Self>, ReadError> {
        let mut graph = Self { nodes: Vec::new(), recipes: Vec::new() };
        let mut indices = HashMap::from([(out.clone(), ROOT)]);
        let (mut paths, mut followed) = (vec![out.clone()], 0);
        while let Some(path) = paths.get(graph.nodes.len()).cloned() {
            let (index, first) = (graph.nodes.len(), graph.recipes.len());
            let mut node = Node::new(trust.policy().rule_for(path.name()), path);
            let usable = |it: &&Settled| it.complete || (scope != Scope::All && index != ROOT);
            if let Some(settled) = known.get(&node.path).filter(usable) {
                let sound = settled.sound.iter().map(|(cas, operator)| (*cas, &**operator)).collect();
                graph.nodes.push(Node {
                    cas: settled.cas,
                    deep_at: settled.deep_at,
                    deep: settled.deep,
                    sound,
                    is_known: true,
                    ..node
                });
                continue;
            }
            let verdict = trust.verdict(&node.path, evidence)?;
            node.status = verdict.status();
            let mut input = |mapping: &Mapping| Input {
                node: *indices.entry(mapping.path().clone()).or_insert_with(|| {
                    paths.push(mapping.path().clone());
                    paths.len() - 1
                }),
                cas: mapping.cas_digest(),
            };
            if node.status == Status::Accepted {
                let computed = trust.computed(&node.path, evidence, closures)?;
                let both = [verdict.accepted().map(|tally| tally.contents()), computed.as_ref()];
                node.cas = both.map(|contents| Some(contents?.path.cas_digest()));
                for reference in computed.iter().flat_map(Contents::dependencies) {
                    if !evidence.computed(reference.path().digest())?.is_some_and(|it| it.proves(reference)) {
                        node.references.push(input(reference));
                    }
                }
                followed += node.references.len();
            }
            for ((accepted, cas, inputs), operators) in lists(trust, &verdict, scope) {
                followed += inputs.len();
                if followed > limits::DEEP_INPUTS {
                    break;
                }
                let inputs = inputs.into_iter().map(&mut input).collect();
                let operators = operators.into_iter().map(|operator| (operator, 0)).collect();
                graph.recipes.push(Recipe { node: index, cas, accepted, operators, inputs });
            }
            if followed > limits::DEEP_INPUTS || paths.len() > limits::DEEP_PATHS {
                return Ok(None);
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
            let Node { path, deep, cas, deep_at, .. } = node;
            (path, Settled { deep, complete: scope == Scope::All, cas, deep_at, sound })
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
        let mut referrers = HashMap::<Input, Vec<usize>>::new();
        for index in 0..self.nodes.len() {
            let mut open = self.nodes[index].references.clone();
            open.retain(|reference| !self.nodes[reference.node].is_deep_at(reference.cas));
            open.iter().for_each(|reference| referrers.entry(*reference).or_default().push(index));
            self.nodes[index].open_references = open.len();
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
            node.backers.extend((accepted && node.cas[0] == Some(cas)).then_some(operator));
            let mut settled = node.advance(at);
            while let Some(input) = settled.pop() {
                for user in waiting.remove(&input).into_iter().flatten() {
                    ready.extend(self.meet_for_all(user, input).into_iter().map(|operator| (user, operator)));
                }
                for referrer in referrers.remove(&input).into_iter().flatten() {
                    self.nodes[referrer].open_references -= 1;
                    settled.extend(self.nodes[referrer].advance(referrer));
                }
            }
        }
    }

    /// Counts an input of a recipe for the operators that did not build it. Returns those that lack no more.
    fn meet_for_all(&mut self, recipe: usize, input: Input) -> Vec<&'a str> {
        let (recipe, sound) = (&mut self.recipes[recipe], &self.nodes[input.node].sound);
        let mut operators = Vec::from_iter(recipe.operators.iter().map(|(operator, _)| *operator));
        operators
            .retain(|operator| sound.binary_search(&(input.cas, operator)).is_err() && recipe.meet(operator));
        operators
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
            deep_at: [false; 2],
            references: Vec::new(),
            open_references: 0,
            backers: BTreeSet::new(),
            counted,
            deep: false,
            sound,
            is_known: false,
            recipes: 0..0,
        }
    }

    pub(super) fn is_deep_at(&self, cas: Digest) -> bool {
        self.cas.iter().zip(self.deep_at).any(|(own, deep)| deep && *own == Some(cas))
    }

    /// Draws the conclusions from what has been counted. Returns each `$cas` that is newly deep.
    fn advance(&mut self, index: usize) -> Vec<Input> {
        self.deep = self.deep || self.rule.is_met(&self.counted);
        let before = self.deep_at;
        if self.deep {
            self.deep_at = [before[0] || self.rule.is_met(&self.backers), self.open_references == 0];
        }
        let new = (0..2).filter(|kind| self.deep_at[*kind] && !before[*kind]);
        new.filter_map(|kind| Some(Input { node: index, cas: self.cas[kind]? })).collect()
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
