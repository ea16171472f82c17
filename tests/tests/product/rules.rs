//! Rules from the file and from the admin socket.

mod mistyped;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, Signing, forged, get, signed};
use saip_tests::edge::Edge;
use saip_tests::process::{wait_for, wait_until};

use crate::{assert_each, assert_holds};

const BACKUP: &str = "acme.example.backup.lon-001";

/// These tests are about the daemon's answers, so the kernel is given no reason to drop.
fn start(settings: &str) -> Edge {
    Edge::start(&format!("kernel.answers_per_second = 1000\n{settings}"))
}

fn statuses(edge: &Edge) -> [u16; 3] {
    [GOOD, ROGUE, BACKUP].map(|id| edge.ask(signed(id)).status)
}

#[test]
fn a_rule_binds_an_instance_a_type_or_a_vendor() {
    let edge = start("");
    for (subject, expected) in
        [(ROGUE, [200, 403, 200]), ("acme.example.crawler.*", [403, 403, 200]), ("acme.example.*.*", [403; 3])]
    {
        assert_holds(&edge.command(&format!("block {subject}")), "vendor acme.example, ");
        assert_eq!(statuses(&edge), expected);
        edge.command(&format!("clear {subject}"));
        assert_eq!(statuses(&edge), [200; 3]);
    }
}

#[test]
fn an_allow_lifts_a_broader_block_for_proved_requests_and_never_a_revocation() {
    let edge = start("rule = [{ subject = 'acme.example.*.*', action = 'block' }]");
    edge.command(&format!("allow {GOOD}"));
    assert_eq!(statuses(&edge), [200, 403, 403]);
    assert_eq!(edge.ask(forged(GOOD)).status, 403);
    edge.command("revoke acme.example.crawler.*");
    assert_eq!(edge.verdict(signed(GOOD)), "403 revoked");
}

#[test]
fn a_throttle_is_shared_or_for_each_instance() {
    let edge =
        start("rule = [{ subject = 'acme.example.crawler.*', action = 'throttle', rate = '1/hour', burst = 3 }]");
    assert_eq!([statuses(&edge), statuses(&edge)], [[200, 200, 200], [200, 429, 200]]);
    let wait: u64 = edge.ask(signed(GOOD)).header("retry-after").parse().unwrap();
    assert!((3500..=3600).contains(&wait), "{wait}");

    edge.reload("");
    edge.command("throttle acme.example.*.* --rate 1/hour --per instance");
    assert_eq!([statuses(&edge), statuses(&edge)], [[200; 3], [429; 3]]);
}

#[test]
fn a_degraded_agent_is_served_in_the_lower_class_and_under_its_limit() {
    let edge = start("classes.anonymous = '1/day'");
    edge.command(&format!("degrade {ROGUE} --class 0"));
    assert_eq!(edge.ask(signed(ROGUE)).upstream("saip-class"), "0");
    assert_eq!(statuses(&edge), [200, 429, 200]);
}

#[test]
fn degrading_an_agent_does_not_raise_its_rate() {
    let edge = start("classes.verified = '1/day'");
    edge.command(&format!("degrade {ROGUE} --class 2"));
    assert_eq!([statuses(&edge), statuses(&edge)], [[200; 3], [429; 3]]);
}

#[test]
fn a_timed_rule_ends_by_itself() {
    let edge = start("");
    edge.command(&format!("block {ROGUE} --for 1h"));
    edge.command(&format!("block {GOOD} --for 300ms"));
    wait_until("the block to end", || statuses(&edge) == [200, 403, 200]);
    assert_eq!(edge.status()["rules"].as_array().unwrap().len(), 1);
}

#[test]
fn live_rules_and_revocations_survive_a_crash() {
    let edge = start("");
    edge.command(&format!("block {ROGUE} --for 1h"));
    edge.command(&format!("revoke {BACKUP}"));
    edge.command(&format!("block {GOOD}"));
    edge.command(&format!("clear {GOOD}"));
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!([GOOD, ROGUE, BACKUP].map(|id| edge.verdict(signed(id))), ["200 pass", "403 blocked", "403 revoked"]);
}

#[test]
fn a_reload_swaps_the_files_rules_and_a_bad_file_changes_nothing() {
    let edge = start("");
    edge.command(&format!("block {BACKUP}"));
    edge.reload(&format!("rule = [{{ subject = '{ROGUE}', action = 'block' }}]"));
    assert_eq!(statuses(&edge), [200, 403, 403]);
    edge.setup.configure("rules = []");
    edge.process.signal(Signal::HUP);
    assert_holds(&edge.process.logged("keeping the old configuration"), "did you mean `rule`?");
    assert_eq!(statuses(&edge), [200, 403, 403]);
}

#[test]
fn the_log_names_the_rule_behind_a_refusal() {
    let edge = start(
        "rule = [{ subject = 'acme.example.filed.*', action = 'block' }]
         path = [
             { path = '/class/*', class = 3 },
             { path = '/subjects/*', subjects = ['other.example.*.*'] },
             { path = '/rate/*', rate = '1/day' },
         ]",
    );
    edge.command("block acme.example.blocked.*");
    edge.command("revoke acme.example.revoked.*");
    edge.command("throttle acme.example.throttled.* --rate 1/day");
    edge.command("degrade acme.example.degraded.* --class 1");
    let request =
        |id: Option<&str>, target| id.map_or(get(target, ""), |id| Signing { target, ..Signing::by(id) }.request());
    for id in [Some("acme.example.throttled.one"), None] {
        assert_eq!(edge.ask(request(id, "/rate/first")).status, 200);
    }
    let cases = [
        (Some("acme.example.filed.one"), "/by-file", "acme.example.filed.*"),
        (Some("acme.example.blocked.one"), "/by-block", "acme.example.blocked.*"),
        (Some("acme.example.revoked.one"), "/by-revocation", "acme.example.revoked.*"),
        (Some("acme.example.throttled.one"), "/by-throttle", "acme.example.throttled.*"),
        (Some("acme.example.degraded.one"), "/by-degrade", "acme.example.degraded.*"),
        (None, "/class/page", "/class/*"),
        (Some(GOOD), "/subjects/page", "/subjects/*"),
        (None, "/rate/page", "/rate/*"),
    ];
    assert_each(cases, &["named"], |&(id, target, rule)| {
        assert_ne!(edge.ask(request(id, target)).status, 200, "{target}");
        let line = wait_for(target, || edge.process.log().lines().find(|line| line.contains(target)).map(String::from));
        if line.split_once("rule=").is_some_and(|(_, rest)| rest.contains(rule)) { "named".into() } else { line }
    });
}
