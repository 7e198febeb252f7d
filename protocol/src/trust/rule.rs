//! Who must agree: k of n operators or groups, nested. No operator stands in a rule twice.

use std::{collections::BTreeSet, fmt, num::NonZeroU32};

/// One quorum.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    /// The group's name, or the package pattern; `None` for the policy's main rule.
    pub(super) name: Option<String>,
    pub(super) quorum: NonZeroU32,
    pub(super) members: Vec<Member>,
    pub(super) max_dissent: Option<u32>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Member {
    Operator(String),
    Group(Rule),
}

impl Rule {
    /// The pattern of package names that it is for, unless it is the main rule.
    pub fn package(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// How many of its direct members must agree.
    pub fn quorum(&self) -> u32 {
        self.quorum.get()
    }

    /// How many operators may vote for another result before an output is disputed.
    pub fn max_dissent(&self) -> Option<u32> {
        self.max_dissent
    }

    /// Every operator in it, at any depth.
    pub fn operators(&self) -> Vec<&str> {
        let mut operators = Vec::new();
        for member in &self.members {
            match member {
                Member::Operator(name) => operators.push(name.as_str()),
                Member::Group(group) => operators.extend(group.operators()),
            }
        }
        operators
    }

    /// Whether these operators together are a quorum.
    pub fn is_met(&self, agreeing: &BTreeSet<&str>) -> bool {
        self.missing(agreeing) == 0
    }

    /// The fewest further operators that would make a quorum, counting seats that the policy has
    /// yet to fill.
    pub fn missing(&self, agreeing: &BTreeSet<&str>) -> u64 {
        let mut costs: Vec<u64> = (self.members.iter())
            .map(|member| match member {
                Member::Operator(name) => u64::from(!agreeing.contains(name.as_str())),
                Member::Group(group) => group.missing(agreeing),
            })
            .collect();
        costs.sort_unstable();
        let quorum = self.quorum.get() as usize;
        quorum.saturating_sub(costs.len()) as u64 + costs.iter().take(quorum).sum::<u64>()
    }

    /// Whether none of the rival results has a quorum, and their votes are within `max_dissent`. The
    /// `lost` operators may have voted for any of them, or for yet another.
    pub(super) fn tolerates<'a>(
        &self,
        rivals: impl IntoIterator<Item = BTreeSet<&'a str>>,
        lost: &BTreeSet<&'a str>,
    ) -> bool {
        let mut dissent = lost.clone();
        for mut rival in rivals {
            rival.extend(lost);
            if self.is_met(&rival) {
                return false;
            }
            dissent.append(&mut rival);
        }
        (lost.is_empty() || !self.is_met(lost))
            && self.max_dissent.is_none_or(|limit| dissent.len() <= limit as usize)
    }

    /// How many of the `agreeing` operators, whichever they are, a quorum can lose and remain one.
    pub(super) fn spare(&self, agreeing: &BTreeSet<&str>) -> u64 {
        self.to_break(agreeing).saturating_sub(1)
    }

    /// The fewest of the `agreeing` operators whose loss leaves no quorum.
    fn to_break(&self, agreeing: &BTreeSet<&str>) -> u64 {
        let mut costs: Vec<u64> = (self.members.iter())
            .map(|member| match member {
                Member::Operator(name) => u64::from(agreeing.contains(name.as_str())),
                Member::Group(group) => group.to_break(agreeing),
            })
            .collect();
        costs.sort_unstable();
        costs.iter().rev().skip(self.quorum.get() as usize - 1).sum()
    }

    /// A smallest quorum among the `able` operators, if they make one.
    pub fn smallest(&self, able: &BTreeSet<&str>) -> Option<Vec<&str>> {
        let mut parts: Vec<Vec<&str>> = (self.members.iter())
            .filter_map(|member| match member {
                Member::Operator(name) => able.contains(name.as_str()).then(|| vec![name.as_str()]),
                Member::Group(group) => group.smallest(able),
            })
            .collect();
        parts.sort_by_key(Vec::len);
        parts.get(..self.quorum.get() as usize).map(<[_]>::concat)
    }
}

/// Reads as `2 of (ci, community: 2 of (a, b, c))`.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.members.is_empty() {
            let noun = if self.quorum.get() == 1 { "operator" } else { "operators" };
            return write!(f, "{} {noun}, and the policy names none", self.quorum);
        }
        let members: Vec<String> = (self.members.iter())
            .map(|member| match member {
                Member::Operator(name) => name.clone(),
                Member::Group(group) => format!("{}: {group}", group.name.as_deref().unwrap_or_default()),
            })
            .collect();
        write!(f, "{} of ({})", self.quorum, members.join(", "))
    }
}
