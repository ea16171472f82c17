//! Generated targets and hosts, sent through the edge to real origins. No origin may read a restricted path or host
//! in an anonymous request that the edge has let through.
//!
//! Set `SAIP_TEST_SEED` to a number for other cases than the usual ones.

mod grammar;
mod servers;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::thread::scope;

use grammar::{Case, Grammar, RESTRICTED_HOST};
use saip_tests::edge::Edge;
use servers::{Origin, Reading, readings};

const DEFAULT_SEED: u64 = 0x5a19;
const CASES: usize = 4000;
/// For each parser, a failure shows this many of the shortest cases.
const SHOWN: usize = 6;

const RESTRICTED_FOLDERS: [&str; 2] = ["/admin", "/docs/private"];
const RESTRICTED_PAGES: [&str; 2] = ["/export", "/reports/all.csv"];

fn rules() -> String {
    let folders = RESTRICTED_FOLDERS.map(|folder| format!("path = '{folder}/*'"));
    let pages = RESTRICTED_PAGES.map(|page| format!("path = '{page}'"));
    let scopes = folders.into_iter().chain(pages).chain([format!("host = '{RESTRICTED_HOST}'")]);
    scopes.map(|scope| format!("[[path]]\n{scope}\nclass = 3\n")).collect()
}

/// As in a router, neither case nor a final slash counts. Nothing else is tidied, since that is the origin's part.
fn has_restricted_path(reading: &Reading) -> bool {
    let path = reading.path.to_ascii_lowercase();
    let is_in = |folder| path.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    RESTRICTED_FOLDERS.into_iter().any(is_in) || RESTRICTED_PAGES.contains(&path.strip_suffix('/').unwrap_or(&path))
}

fn has_restricted_host(reading: &Reading) -> bool {
    reading.host.strip_suffix('.').unwrap_or(&reading.host).eq_ignore_ascii_case(RESTRICTED_HOST)
}

/// Without this, cases that miss every restriction, or a parser that reports nonsense, would pass for a sound edge.
fn assert_cases_reach_restrictions(origin: &Origin, cases: &[Case]) {
    let direct = readings(origin.address, cases);
    let mut hits = BTreeMap::<&str, usize>::new();
    for reading in direct.iter().flatten() {
        *hits.entry(&reading.parser).or_default() += usize::from(has_restricted_path(reading));
    }
    let for_host = direct.iter().filter(|readings| readings.iter().any(has_restricted_host)).count();
    println!("{} alone reads the restricted host in {for_host} cases, and a restricted path in {hits:?}", origin.name);
    assert!(for_host > CASES / 25 && hits.values().all(|hits| *hits > CASES / 20), "too few cases are restricted");
}

/// Describes the cases in which the origin has read something restricted behind the edge. Empty if there are none.
fn leaks(origin: &Origin, cases: &[Case]) -> String {
    let edge = Edge::before(&format!("http://{}", origin.address), &format!("kernel.mode = 'off'\n{}", rules()));
    let through_edge = readings(edge.address, cases);
    let served = through_edge.iter().filter(|readings| !readings.is_empty()).count();
    println!("{} serves {served} cases behind the edge", origin.name);
    assert!(served > CASES / 4, "too few cases are served");

    let mut by_parser = BTreeMap::<&str, Vec<(&Case, &Reading)>>::new();
    for (case, readings) in cases.iter().zip(&through_edge) {
        for reading in readings.iter().filter(|reading| has_restricted_path(reading) || has_restricted_host(reading)) {
            by_parser.entry(&reading.parser).or_default().push((case, reading));
        }
    }
    let mut report = String::new();
    for (parser, mut leaks) in by_parser {
        writeln!(report, "{parser}, in {} cases:", leaks.len()).unwrap();
        leaks.sort_by_key(|&(case, _)| (case.target.len() + case.host.len(), case));
        leaks.dedup_by_key(|(case, _)| *case);
        for (Case { target, host }, read) in leaks.into_iter().take(SHOWN) {
            writeln!(report, "  {target} with Host: {host} is read as {:?} on {:?}", read.path, read.host).unwrap();
        }
    }
    report
}

#[test]
fn no_origin_reads_a_restricted_path_or_host_in_a_request_that_the_edge_lets_through() {
    let seed = std::env::var("SAIP_TEST_SEED").map_or(DEFAULT_SEED, |seed| seed.parse().expect("a seed is a number"));
    println!("{CASES} cases from SAIP_TEST_SEED={seed}");
    let mut grammar = Grammar::new(seed);
    let cases: Vec<_> = (0..CASES).map(|_| grammar.case()).collect();

    let origins = [Origin::nginx(), Origin::script("node", "origin.cjs"), Origin::script("python3", "origin.py")];
    let check = |origin| {
        assert_cases_reach_restrictions(origin, &cases);
        leaks(origin, &cases)
    };
    let report = scope(|scope| {
        origins
            .each_ref()
            .map(|origin| scope.spawn(move || check(origin)))
            .map(|thread| thread.join().unwrap())
            .concat()
    });
    assert!(report.is_empty(), "with SAIP_TEST_SEED={seed}, the edge lets through what is restricted to:\n{report}");
}
