//! The rules for imports. Each fault is a line that says what to change.

use std::collections::{BTreeMap, BTreeSet};

use super::source::{Name, Source};

/// The floor of each of a crate's top modules. A larger number is higher up.
pub(super) type Floors = BTreeMap<String, usize>;

/// The floors that a picture gives the crate in `folder`. Under the line that names the folder, each
/// floor is a line `│ MODULE, MODULE │ …`.
pub(super) fn floors(picture: &str, folder: &str) -> Floors {
    let below = picture.lines().skip_while(|line| !line.contains(&format!("─ {folder} ─"))).skip(1);
    let rows = Vec::from_iter(below.map_while(|line| line.split('│').nth(1)));
    let named = rows
        .iter()
        .rev()
        .enumerate()
        .flat_map(|(floor, row)| row.split(',').map(move |it| (it.trim(), floor)));
    named.map(|(name, floor)| (name.to_owned(), floor)).collect()
}

/// In no folder do modules import each other, directly or by way of others. A module and those inside
/// it count as one, since Rust lets a type's methods lie in several files.
pub(super) fn circles(source: &Source) -> Vec<String> {
    let mut reach: BTreeMap<Name, BTreeSet<Name>> = BTreeMap::new();
    for (from, to) in imports(source) {
        if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
            reach.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
        }
    }
    for middle in Vec::from_iter(reach.keys().cloned()) {
        let further = reach[&middle].clone();
        reach.values_mut().filter(|it| it.contains(&middle)).for_each(|it| it.extend(further.clone()));
    }
    let leads_to = |from: &Name, to: &Name| reach.get(from).is_some_and(|reached| reached.contains(to));
    let circle = |start| {
        Vec::from_iter(
            reach.keys().filter(|it| leads_to(start, it) && leads_to(it, start)).map(|it| it.join("::")),
        )
    };
    let circles = BTreeSet::from_iter(reach.keys().map(circle).filter(|circle| !circle.is_empty()));
    circles.iter().map(|circle| format!("these import each other: {}", circle.join(", "))).collect()
}

/// Every top module has a floor, and uses only what is on lower ones.
pub(super) fn upward(source: &Source, floors: &Floors) -> Vec<String> {
    let tops = source.modules.iter().filter(|(name, module)| name.len() == 1 && module.has_file);
    let tops = BTreeSet::from_iter(tops.map(|(name, _)| &name[0]));
    let drawn = BTreeSet::from_iter(floors.keys());
    let mut faults = BTreeSet::from_iter(
        tops.symmetric_difference(&drawn)
            .map(|name| format!("the picture and the tree disagree on whether `{name}` exists")),
    );
    // The crate's root is above all.
    let floor = |module: &Name| module.first().and_then(|top| floors.get(top)).map_or(usize::MAX, |it| *it);
    let may_use = |from: &Name, to: &Name| from.first() == to.first() || floor(from) > floor(to);
    for (from, to) in imports(source).filter(|(from, to)| floor(from) < usize::MAX && !may_use(from, to)) {
        faults.insert(format!("{} imports {}, which is not on a lower floor", shown(&from), shown(&to)));
    }
    // A method that a higher floor adds to a lower one's type can be called with no import.
    for (owner, module) in &source.modules {
        for (method, of) in &module.functions {
            if of.as_ref().is_none_or(|of| source.definer_of(owner, of).first() == owner.first()) {
                continue;
            }
            let callers =
                source.modules.iter().filter(|(name, it)| it.calls.contains(method) && !may_use(name, owner));
            for (caller, _) in callers {
                let mut usable = source.modules.iter().filter(|(name, _)| may_use(caller, name));
                if !usable.any(|(_, it)| it.functions.iter().any(|(other, _)| other == method)) {
                    faults.insert(format!(
                        "{} calls `{method}` of {}, which is not on a lower floor",
                        shown(caller),
                        shown(owner)
                    ));
                }
            }
        }
    }
    Vec::from_iter(faults)
}

/// Each module, with each that defines something that it names.
fn imports(source: &Source) -> impl Iterator<Item = (Name, Name)> {
    let paths =
        source.modules.iter().flat_map(|(name, module)| module.paths.iter().map(move |it| (name, it)));
    paths.map(|(name, path)| (name.clone(), source.definer(path)))
}

fn shown(module: &Name) -> String {
    if module.is_empty() { "the crate's root".to_owned() } else { module.join("::") }
}
