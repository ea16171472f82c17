//! A fault test in the manner of Jepsen: three nodes and a real store under load, while both are made to fail.
//!
//! `cargo xtask chaos` runs it at length, and sets the variables that are read here.

mod checker;
mod faults;
mod history;
mod load;
mod network;
mod nodes;
mod store;

use std::sync::Arc;

use saip_tests::namespace::Namespace;

use crate::history::History;
use crate::store::Topology;

/// For each kind of store, unless `CHAOS_FAULTS` says otherwise.
const FAULTS: usize = 8;

fn variable<T: std::str::FromStr>(name: &str) -> Option<T> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} cannot be {text:?}")))
}

fn run(topology: Topology) {
    let (seed, faults) = (variable("CHAOS_SEED").unwrap_or(1), variable("CHAOS_FAULTS").unwrap_or(FAULTS));
    let (hub, history) = (Namespace::default(), Arc::new(History::default()));
    hub.enter();
    let mut fleet = faults::Fleet::start(topology, variable("CHAOS_EDGE"), history.clone());
    let load = load::Load::new(fleet.nodes.clone(), history.clone());
    let injected = load.run_beside(seed, || fleet.suffer(faults, seed, &load));

    let (records, kinds) =
        (history.take(), Vec::from_iter(injected.iter().map(|(kind, count)| format!("{count} {kind}"))));
    let violations = checker::check(&records);
    println!("{topology:?}, seed {seed}: {} faults ({})", injected.values().sum::<usize>(), kinds.join(", "));
    println!("{topology:?}: {}", checker::Tally::of(&records));
    for (promise, cases) in &violations {
        println!("{topology:?}: VIOLATED {} times: {promise}. The first: {}", cases.len(), cases[0]);
    }
    assert!(violations.is_empty(), "the fleet has broken its promises");
    checker::Tally::of(&records).assert_covers_each_promise();
}

mod as_root {
    use super::*;

    #[test]
    fn a_single_store() {
        run(Topology::Single);
    }

    #[test]
    fn sentinel() {
        run(Topology::Sentinel);
    }

    #[test]
    fn cluster() {
        run(Topology::Cluster);
    }
}
