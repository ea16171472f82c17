//! Letters of intent, scores and sanctions.

use rustix::process::Signal;
use saip_tests::agent::now;
use saip_tests::edge::Edge;
use saip_tests::vendor::{ID, Vendor, ZONE, edge_with, with_lines};
use serde_json::Value;

use crate::assert_holds;

const LETTER: &str = "--aloi crawl --aloi-scope /public/* --aloi-exclude /public/secret";
const NO_KERNEL: &str = "kernel.mode = 'off'\n";

fn points(edge: &Edge) -> u64 {
    serde_json::from_str::<Value>(&edge.command("score --json")).unwrap()[0]["points"].as_u64().unwrap_or(0)
}

/// The status and the penalty.
fn penalty(edge: &Edge, request: &str) -> (u16, String) {
    let reply = edge.ask(request);
    (reply.status, reply.header("saip-violation").rsplit("penalty=").next().unwrap().into())
}

#[test]
fn each_of_the_six_violations_is_named() {
    let vendor = Vendor::default();
    let hour_ago = now() - 3600;
    let cases = [
        (
            LETTER.into(),
            "/x/../a%3Bb%0d%0ac?q",
            "scope-exceeded; declared=/public/*; attempted=/a%3Bb%0D%0Ac; penalty=warn".into(),
        ),
        (
            LETTER.into(),
            "/public//secret/x",
            "exclusion-breach; declared=/public/secret; attempted=/public/secret/x; penalty=warn".into(),
        ),
        (
            "--aloi api --aloi-rate 1/day".into(),
            "/",
            "rate-exceeded; declared=1/day; attempted=more than 1/day; penalty=warn".into(),
        ),
        (
            "--aloi api --aloi-ua Bot~(a;~b)".into(),
            "/",
            "ua-mismatch; declared=Bot (a%3B b); attempted=Other; penalty=warn".into(),
        ),
        (
            format!("--aloi api --aloi-expires {hour_ago}"),
            "/",
            format!("aloi-expired; declared={hour_ago}; attempted="),
        ),
    ];
    let keygen = |(number, (flags, ..)): (usize, &(String, _, String))| {
        vendor.saip(&format!("keygen --id {ID}{number} --out {number} {flags}"))
    };
    let (edge, _dns) = edge_with(&cases.iter().enumerate().map(keygen).collect::<String>(), "");
    for number in 0..4 {
        assert_eq!(penalty(&edge, &vendor.get("/public/a", &number.to_string())), (200, String::new()));
    }
    for (number, (_, target, notice)) in cases.iter().enumerate() {
        let reply = edge.ask(vendor.get(target, &number.to_string()).replace("Bot (a; b)", "Other"));
        assert_eq!(reply.verdict(), "200 pass");
        assert_holds(reply.header("saip-violation"), notice);
    }
    vendor.saip(&format!("keygen --id {ID}0 --same-key-as 0 --out bare"));
    let reply = edge.ask(vendor.get("/public/a", "bare"));
    assert_eq!(reply.verdict(), "403 aloi_mismatch");
    assert_holds(reply.header("saip-violation"), "aloi-hash-mismatch; declared=");
    assert_holds(&edge.process.logged("a letter of intent is broken"), "scope-exceeded");
}

#[test]
fn the_sanctions_climb_survive_a_kill_and_end_with_a_reset() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&vendor.keygen("key", LETTER), NO_KERNEL);
    let breach = || vendor.get("/private", "key --rcert");
    assert_eq!(
        [breach(), breach()].map(|request| penalty(&edge, &request)),
        [(200, "warn".into()), (200, "throttle".into())]
    );
    assert!((0..50).any(|_| {
        edge.ask(vendor.get("/public/", "key")).detail().contains("1/s is used up; the agent is under a sanction")
    }));
    assert_eq!([breach(), breach()].map(|request| penalty(&edge, &request).1), ["throttle", "downgrade"]);
    let classes: Vec<_> = (0..7)
        .map(|_| edge.ask(vendor.get("/public/", "key")))
        .map(|reply| (reply.status, reply.upstream("saip-class")))
        .collect();
    assert_eq!((&classes[0], &classes[6]), (&(200, "1".into()), &(429, String::new())));
    assert_eq!([breach(), breach()].map(|request| penalty(&edge, &request).1), ["downgrade", "block"]);

    let edge = edge.restart_after(Signal::KILL);
    assert_eq!(edge.verdict(vendor.get("/public/", "key")), "403 blocked");
    assert_holds(&edge.command("score vendor.example.*.*"), &format!("{ID}: score 6 (0 self-reported), penalty block"));
    assert_eq!([(); 5].map(|()| penalty(&edge, &breach()).1), ["block", "block", "block", "block", "revoke"]);
    edge.command(&format!("allow {ID}"));
    assert_eq!(edge.verdict(vendor.get("/public/", "key")), "403 revoked");
    edge.command(&format!("score {ID} --reset"));
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!((edge.verdict(vendor.get("/public/", "key")), points(&edge)), ("200 pass".into(), 0));
}

#[test]
fn only_a_fresh_verified_request_scores_and_respelling_the_id_escapes_nothing() {
    let vendor = Vendor::default();
    let (edge, _dns) =
        edge_with(&vendor.keygen("key", LETTER), "classes.unverified = '1000/s'\nvendors.short = 'vendor.example'");
    vendor.keygen("forger", LETTER);
    let breach = vendor.get("/private", "key");
    for request in [
        &breach,
        &breach,
        &vendor.get("/private", "forger"),
        &vendor.get("/public/", "key").replace("/public/", "/private"),
    ] {
        edge.ask(request);
    }
    assert_eq!(points(&edge), 1);
    edge.ask(vendor.get("/private", "key --id short.other.crawler-one"));
    assert_eq!(points(&edge), 2);
}

#[test]
fn a_self_report_counts_once_and_a_step_milder_and_a_bad_one_changes_nothing() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&vendor.keygen("key", LETTER), "");
    let report = |path: &str| vendor.get("/public/", &format!("key --rcert --self-report scope-exceeded={path}"));
    assert_eq!(penalty(&edge, &vendor.get("/a", "key")), (200, "warn".into()));
    let admission = report("/a");
    assert_eq!(edge.verdict(admission.replace("attempted=/a", "attempted=/b")), "403 sig_invalid");
    assert_eq!(edge.verdict(admission.replace("violation=scope", "violation=other")), "400 malformed");
    assert_holds(&edge.command("score"), "score 1 (0 self-reported), penalty warn");
    assert_eq!(
        (penalty(&edge, &admission), edge.verdict(&admission)),
        ((200, "none".into()), "403 nonce_reused".into())
    );
    assert_eq!(penalty(&edge, &report("/b").replace("SAIP-Self-Report", "ALOI-Self-Report")), (200, "warn".into()));
    assert_holds(&edge.command("score"), "score 2 (2 self-reported), penalty warn");

    let stolen = admission.lines().find(|line| line.starts_with("SAIP-Self-Report")).unwrap();
    assert_eq!(edge.verdict(with_lines(&vendor.get("/public/", "key"), &format!("{stolen}\r\n"))), "403 sig_invalid");
}

#[test]
fn a_new_letter_is_fetched_before_its_hash_is_held_against_the_agent() {
    let vendor = Vendor::default();
    let (edge, dns) = edge_with(&vendor.keygen("old", LETTER), "");
    assert_eq!(edge.verdict(vendor.get("/public/", "old")), "200 pass");
    dns.publish(ZONE, &vendor.keygen("new", "--same-key-as old --aloi crawl --aloi-scope /blog/*"));
    assert_eq!((edge.verdict(vendor.get("/blog/", "new")), points(&edge)), ("200 pass".into(), 0));
    (0..20).for_each(|_| assert_eq!(edge.verdict(vendor.get("/public/", "old")), "403 aloi_mismatch"));
    assert_eq!(points(&edge), 1);
}
