//! The built programs, tested from outside. The tests under `as_root::` need root.

mod access_log;
mod acme;
mod apertoid;
mod as_root;
mod audit;
mod backup;
mod bad_heads;
mod beside_nginx;
mod certificate_files;
mod commands;
mod compatibility;
mod confirmed_agents;
mod connection_logins;
mod crawlers;
mod declared_paths;
mod delegation;
mod directories;
mod directory_shapes;
mod directory_urls;
mod dns;
mod doctor;
mod explain;
mod fair_shares;
mod federation;
mod fleet;
mod fleet_access;
mod fleet_losses;
mod fleet_nonce_layouts;
mod fleet_replays;
mod forward_auth;
mod forwarding;
mod fragments;
mod hosts;
mod http2_upstreams;
mod http_versions;
mod interim_responses;
mod interop;
mod key_stores;
mod last_request;
mod letters;
mod library;
mod limits;
mod log_report;
mod lossy_link;
mod manual;
mod mishaps;
mod monitoring;
mod observe;
mod overload;
mod paths;
mod privacy_pass;
mod promises;
mod proxying;
mod raw_targets;
mod real_origins;
mod redirect;
mod registry;
mod registry_shares;
mod relayed_revocations;
mod reload;
mod reloaded_settings;
mod renegotiation;
mod requests;
mod rolling_update;
mod rotation;
mod rules;
mod secrets;
mod shared_vectors;
mod short_names;
mod signed_crawlers;
mod signing_proxy;
mod spellings;
mod streaming;
mod take_over;
mod tls_peers;
mod unproved_types;
mod upstream_groups;
mod web_bot_auth;

/// Asserts that a text holds another, and shows both if it does not.
#[track_caller]
fn assert_holds(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

/// Asserts that each case has one of the `expected` results, and shows all the cases that do not.
#[track_caller]
fn assert_each<T: std::fmt::Debug>(
    cases: impl IntoIterator<Item = T>,
    expected: &[&str],
    mut result: impl FnMut(&T) -> String,
) {
    let results = cases.into_iter().map(|case| (result(&case), case));
    let wrong: Vec<_> = results
        .filter(|(result, _)| !expected.contains(&result.as_str()))
        .map(|(result, case)| format!("{case:?}: {result}"))
        .collect();
    assert!(wrong.is_empty(), "expected {}, but got:\n{}", expected.join(" or "), wrong.join("\n"));
}

/// The lines of a JSON log, once it has this many.
fn json_lines(path: &std::path::Path, count: usize) -> Vec<serde_json::Value> {
    let text = saip_tests::process::wait_for("the log", || {
        std::fs::read_to_string(path).ok().filter(|text| text.matches('\n').count() >= count)
    });
    assert!(text.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)), "{text}");
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
