//! No source file depends on itself by way of others.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use saip_tests::process::in_repository;

use crate::imports::{self, Graph};
use crate::workspace;

/// The files that `start` depends on, directly or not.
fn reachable<'a>(graph: &'a Graph, start: &'a Path) -> BTreeSet<&'a Path> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(file) = pending.pop() {
        let used = graph.get(file).into_iter().flat_map(|used| used.keys());
        pending.extend(used.map(PathBuf::as_path).filter(|file| found.insert(*file)));
    }
    found
}

/// The sets of files that all depend on each other. Cycles that share a file are one set, or the same edges would
/// be listed over and over.
fn cycles(graph: &Graph) -> BTreeSet<BTreeSet<&Path>> {
    let reach: BTreeMap<_, _> = graph.keys().map(|file| (file.as_path(), reachable(graph, file))).collect();
    let leads_to = |from: &Path, to: &Path| reach.get(from).is_some_and(|files| files.contains(to));
    let sets = reach.iter().map(|(file, used)| used.iter().copied().filter(|used| leads_to(used, file)).collect());
    sets.filter(|set: &BTreeSet<_>| !set.is_empty()).collect()
}

/// Each cycle, with a line for each of its edges.
fn described_cycles(graph: &Graph) -> Vec<String> {
    let describe = |cycle: &BTreeSet<&Path>| {
        let mut lines = String::new();
        for user in cycle {
            for (used, items) in graph[*user].iter().filter(|(used, _)| cycle.contains(used.as_path())) {
                let items: Vec<_> = items.iter().map(String::as_str).collect();
                lines += &format!("{} uses {}: {}\n", user.display(), used.display(), items.join(", "));
            }
        }
        lines
    };
    cycles(graph).iter().map(describe).collect()
}

#[test]
fn no_files_import_each_other() {
    let mut found = Vec::new();
    for member in workspace::members() {
        let roots = member.roots();
        assert!(!roots.is_empty(), "{} has no source files", member.name);
        found.extend(roots.iter().flat_map(|root| described_cycles(&imports::graph(root, &in_repository("")))));
    }
    assert!(found.is_empty(), "{} import cycles:\n\n{}", found.len(), found.join("\n"));
}

/// In `ab`, the file `a` uses the item `B` of the file `b`.
fn graph_of(edges: &str) -> Graph {
    let mut graph = Graph::new();
    for (user, used) in edges.split(' ').map(|edge| edge.split_at(1)) {
        graph.entry(user.into()).or_default().insert(used.into(), [used.to_uppercase()].into());
    }
    graph
}

#[test]
fn two_routes_to_one_file_are_no_cycle() {
    assert_eq!(described_cycles(&graph_of("ab ac bd cd")), [""; 0]);
}

#[test]
fn each_cycle_is_listed_once_with_its_items() {
    assert_eq!(
        described_cycles(&graph_of("ab bc cd db de ef fe fg")),
        ["b uses c: C\nc uses d: D\nd uses b: B\n", "e uses f: F\nf uses e: E\n"]
    );
}
