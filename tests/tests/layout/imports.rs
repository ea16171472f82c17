//! Which source file uses items of which other.
//!
//! It goes by paths alone. A call of a method that another file adds to a type is not seen, since that takes types.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::modules::{self, Module};

/// For each file, the other files that it uses, with the names of the items.
pub type Graph = BTreeMap<PathBuf, BTreeMap<PathBuf, BTreeSet<String>>>;

/// The graph of the crate that starts in `root`, with its files named from `base`.
pub fn graph(root: &Path, base: &Path) -> Graph {
    let modules = modules::read(root);
    let file = |module: usize| modules[module].file.strip_prefix(base).unwrap().to_owned();
    let mut graph = Graph::new();
    for (user, module) in modules.iter().enumerate() {
        for path in &module.mentions {
            for found in (Resolver { modules: &modules, following: Vec::new() }).path(user, path) {
                if let Found::Item { module, name } = found
                    && file(module) != file(user)
                {
                    graph.entry(file(user)).or_default().entry(file(module)).or_default().insert(name.into());
                }
            }
        }
    }
    graph
}

#[derive(Clone, Copy)]
enum Found<'a> {
    Module(usize),
    Item { module: usize, name: &'a str },
}

struct Resolver<'a> {
    modules: &'a [Module],
    /// The names that are being looked up, since an import such as `use anyhow::anyhow` leads to itself.
    following: Vec<(usize, &'a str)>,
}

impl<'a> Resolver<'a> {
    /// What a path in a module leads to: nothing if it is another crate's, and several things if `cfg` chooses.
    fn path(&mut self, from: usize, path: &'a [String]) -> Vec<Found<'a>> {
        let mut found = vec![Found::Module(from)];
        for (place, segment) in path.iter().enumerate() {
            // `sign::x` goes through the module even if a function has the same name.
            let module = found.iter().find_map(|it| if let Found::Module(module) = it { Some(*module) } else { None });
            let Some(module) = module else {
                // The rest names a variant or an associated item, which no function has.
                found.retain(|it| matches!(it, Found::Item { name, .. } if name.starts_with(char::is_uppercase)));
                break;
            };
            found = match segment.as_str() {
                "crate" => vec![Found::Module(0)],
                "self" => vec![Found::Module(module)],
                "super" => self.modules[module].parent.map(Found::Module).into_iter().collect(),
                name => self.name(module, name),
            };
            // No syntax declares an item that a macro makes, but a path that leads to it must be right.
            if found.is_empty() && place > 0 && !self.may_import(module, segment) {
                return vec![Found::Item { module, name: segment }];
            }
        }
        found
    }

    fn name(&mut self, module: usize, name: &'a str) -> Vec<Found<'a>> {
        let Module { children, items, imports, globs, .. } = &self.modules[module];
        let mut found: Vec<_> = children.get(name).copied().map(Found::Module).into_iter().collect();
        found.extend(items.contains(name).then_some(Found::Item { module, name }));
        if self.following.contains(&(module, name)) {
            return found;
        }
        self.following.push((module, name));
        for path in imports.get(name).into_iter().flatten() {
            found.extend(self.path(module, path));
        }
        if found.is_empty() && !imports.contains_key(name) {
            for path in globs {
                for source in self.path(module, path) {
                    if let Found::Module(source) = source {
                        found.extend(self.name(source, name));
                    }
                }
            }
        }
        self.following.pop();
        found
    }

    fn may_import(&self, module: usize, name: &str) -> bool {
        self.modules[module].imports.contains_key(name) || !self.modules[module].globs.is_empty()
    }
}

/// The edges of a crate with these files, of which the first is its root.
fn edges(files: &[(&str, &str)]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let mut edges = Vec::new();
    for (user, used) in graph(&folder.path().join(files[0].0), folder.path()) {
        edges.extend(used.iter().map(|(file, items)| format!("{} {} {items:?}", user.display(), file.display())));
    }
    edges.iter().map(|edge| edge.replace('"', "")).collect()
}

#[test]
fn every_way_to_name_an_item_is_an_edge() {
    for code in [
        "use crate::b::B;",
        "use super::{b::{B as Other}};",
        "use crate::b::{self}; fn f(_: b::B) {}",
        "use crate::b::*; fn f(_: B) {}",
        "use crate::b::B::*;",
        "fn f() { use crate::b::B; }",
        "fn f() { super::b::B::new(); }",
        "fn f(_: Vec<crate::b::B>) {}",
        "fn f() { println!(\"{}\", (crate::b::B::One)); }",
        "macro_rules! m { () => { $crate::b::B } }",
        "#[command(default = crate::b::B::One)] struct A;",
        "mod inline { impl super::super::b::B {} }",
        "pub use crate::b::B; fn f(_: self::B) {}",
    ] {
        let files = [("lib.rs", "mod a; mod b;"), ("a.rs", code), ("b.rs", "pub enum B { One }")];
        assert_eq!(edges(&files), ["a.rs b.rs {B}"], "{code}");
    }
}

#[test]
fn declarations_reexports_tests_and_other_crates_are_no_edges() {
    for code in [
        "pub use b::B;",
        "pub(crate) use b::*;",
        "pub use b::run; fn f() { assert!(x.run()); }",
        "use anyhow::anyhow; fn f(b: other::b::B) { anyhow!(b) }",
        "#[cfg(test)] mod tests { use crate::b::B; }",
        "#[cfg(test)] mod absent;",
        "#[cfg(all(test, unix))] use b::B;",
        "impl A { #[cfg(test)] fn f(_: b::B) {} }",
        "/// See [`b::B`].\nstruct A;",
    ] {
        let files = [("lib.rs", &*format!("mod b; {code}")), ("b.rs", "pub struct B; pub fn run() {}")];
        assert_eq!(edges(&files), [""; 0], "{code}");
    }
}

#[test]
fn a_reexport_leads_to_the_file_that_defines_the_item() {
    let files = [
        ("lib.rs", "mod a; mod b; pub use b::{sign, Renamed, Made, Foreign};"),
        ("a.rs", "use crate::{sign, Renamed, Made, Foreign};"),
        ("b/mod.rs", "mod sign; pub use sign::{sign, Key as Renamed, Made}; pub use other::Foreign;"),
        ("b/sign.rs", "pub fn sign() {} pub struct Key; make!(Made);"),
    ];
    assert_eq!(edges(&files), ["a.rs b/sign.rs {Key, Made, sign}"]);
}

#[test]
fn a_parent_and_its_child_can_use_each_other() {
    let files = [
        ("main.rs", "#[path = \"elsewhere/x.rs\"] mod x; mod a; fn main() { x::run() }"),
        ("elsewhere/x.rs", "pub fn run() {}"),
        ("a.rs", "mod child; struct Parent(child::Child);"),
        ("a/child.rs", "pub struct Child(Box<super::Parent>);"),
    ];
    assert_eq!(edges(&files), ["a/child.rs a.rs {Parent}", "a.rs a/child.rs {Child}", "main.rs elsewhere/x.rs {run}"]);
}
