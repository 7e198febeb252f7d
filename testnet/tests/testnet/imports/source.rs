//! What the source of one crate names of itself. It reads tokens, so it also sees into macros.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A path from the crate's root.
pub(super) type Name = Vec<String>;

#[derive(Default)]
pub(super) struct Source {
    pub modules: BTreeMap<Name, Module>,
}

#[derive(Default)]
pub(super) struct Module {
    /// Whether it is not written inside its parent's file, as tests and groups of re-exports are.
    pub has_file: bool,
    /// Every path into the crate that it spells.
    pub paths: BTreeSet<Name>,
    /// What its `use` lines bring in, by the name that each then has.
    imports: BTreeMap<String, Name>,
    /// The functions that it defines, each with the type of the `impl` around it.
    pub functions: BTreeSet<(String, Option<String>)>,
    /// The names that it calls as methods.
    pub calls: BTreeSet<String>,
}

impl Source {
    /// Fuzz targets are left out: they reach into private parsers on every floor, and are in no release.
    pub(super) fn read(folder: &Path) -> Self {
        let (mut source, mut next) = (Self::default(), vec![(folder.to_owned(), Name::new())]);
        while let Some((folder, parent)) = next.pop() {
            for file in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let module = match file.file_stem().unwrap().to_str().unwrap() {
                    "fuzz" => continue,
                    "lib" | "main" | "mod" => parent.clone(),
                    stem => child(&parent, stem),
                };
                if file.is_dir() {
                    next.push((file, module));
                } else if file.extension().is_some_and(|kind| kind == "rs") {
                    source.modules.entry(module.clone()).or_default().has_file = true;
                    source.scan(fs::read_to_string(&file).unwrap().parse().unwrap(), &module, None);
                }
            }
        }
        source
    }

    /// The module that defines what a path names, behind any number of re-exports.
    pub(super) fn definer(&self, path: &[String]) -> Name {
        let mut module = Name::new();
        for (index, segment) in path.iter().enumerate() {
            let (inner, imported) = (child(&module, segment), self.modules[&module].imports.get(segment));
            match imported {
                _ if self.modules.contains_key(&inner) => module = inner,
                Some(target) if !target.starts_with(&inner) => {
                    return self.definer(&[target, &path[index + 1..]].concat());
                }
                _ => break,
            }
        }
        module
    }

    /// The module that defines a type which `module` knows by this name.
    pub(super) fn definer_of(&self, module: &Name, name: &str) -> Name {
        self.definer(&child(module, name))
    }

    fn scan(&mut self, tokens: TokenStream, module: &Name, within: Option<&str>) {
        let tokens = Vec::from_iter(tokens);
        let words = Vec::from_iter(tokens.iter().map(word));
        let words = Vec::from_iter(words.iter().map(String::as_str));
        // The type of an `impl` whose body is yet to come.
        let (mut at, mut implemented) = (0, None);
        while let Some(token) = tokens.get(at) {
            let this = self.modules.entry(module.clone()).or_default();
            let mut taken = 1;
            match (&words[at..], token) {
                (["use", next, ..], _) if *next != "<" => {
                    taken = words[at..].iter().position(|word| *word == ";").unwrap();
                    for (path, name) in leaves(&tokens[at + 1..at + taken], &[]) {
                        let path = absolute(module, &path);
                        this.paths.insert(path.clone());
                        this.imports.insert(name, path);
                    }
                }
                (["mod", name, "{", ..], _) => {
                    let TokenTree::Group(body) = &tokens[at + 2] else { continue };
                    self.scan(body.stream(), &child(module, name), None);
                    taken = 3;
                }
                (["crate" | "self" | "super", ":", ":", ..], _) => {
                    let more = words[at + 1..].chunks(3).take_while(|it| matches!(it, [":", ":", _])).count();
                    let path =
                        Vec::from_iter(words[at..].iter().step_by(3).take(more + 1).map(|it| it.to_string()));
                    this.paths.insert(absolute(module, &path));
                    taken = 3 * more + 1;
                }
                (["impl", name, "{", ..], _) => implemented = Some(*name),
                (["fn", name, ..], _) => {
                    _ = this.functions.insert((name.to_string(), within.map(str::to_owned)))
                }
                ([".", name, "(", ..], _) => _ = this.calls.insert(name.to_string()),
                (_, TokenTree::Group(group)) => self.scan(group.stream(), module, implemented.take()),
                _ => {}
            }
            at += taken;
        }
    }
}

/// A token's text, or the opening bracket of a group.
fn word(token: &TokenTree) -> String {
    match token {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => "{".into(),
        TokenTree::Group(_) => "(".into(),
        other => other.to_string(),
    }
}

/// Each path of a `use` tree, with the name that it gets.
fn leaves(tree: &[TokenTree], prefix: &[String]) -> Vec<(Name, String)> {
    let mut all = Vec::new();
    for branch in tree.split(|token| word(token) == ",").filter(|branch| !branch.is_empty()) {
        let words = Vec::from_iter(branch.iter().map(word).filter(|word| word != ":" && word != "{"));
        let mut parts = words.split(|word| word == "as");
        let mut path = [prefix, parts.next().unwrap()].concat();
        if let Some(TokenTree::Group(group)) = branch.last() {
            all.extend(leaves(&Vec::from_iter(group.stream()), &path));
        } else {
            path.pop_if(|last| last == "self");
            all.push((path.clone(), parts.next().unwrap_or(&path).last().unwrap().clone()));
        }
    }
    all
}

/// A path into another crate comes out as one to an item of `module` itself, which no rule is about.
fn absolute(module: &Name, path: &[String]) -> Name {
    path.iter().fold(module.clone(), |mut name, segment| {
        match segment.as_str() {
            "crate" => name.clear(),
            "super" => _ = name.pop(),
            "self" => {}
            _ => name.push(segment.clone()),
        }
        name
    })
}

fn child(module: &Name, name: &str) -> Name {
    module.iter().map(String::as_str).chain([name]).map(str::to_owned).collect()
}
