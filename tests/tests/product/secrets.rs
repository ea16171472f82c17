//! Shared secrets and rolling keys.

use rustix::process::Signal;
use saip_tests::edge::Edge;
use saip_tests::vendor::{ID, Vendor};

use crate::assert_holds;

/// The verdict, and the `SAIP-Next-Seq` that comes with it.
fn ask(edge: &Edge, request: &str) -> String {
    let reply = edge.ask(request);
    format!("{} {}", reply.verdict(), reply.header("saip-next-seq")).trim_end().into()
}

/// The request without its `seq`, as an agent that follows only the draft sends it.
fn unnumbered(request: &str) -> String {
    request.replace("seq=", "other=")
}

#[test]
fn a_plain_secret_verifies_once_and_stays_out_of_the_log() {
    let vendor = Vendor::default();
    let edge = Edge::start(&vendor.secret("a", "--secret"));
    vendor.secret("b", "--secret");
    vendor.keygen("public", "");
    let request = vendor.get("/x", "a");
    assert_eq!(edge.ask(&request).upstream("saip-verified-id"), ID);
    let others = [request, vendor.get("/x", "b"), vendor.get("/x", "public"), vendor.get("/x", "public --pk")];
    assert_eq!(
        others.map(|request| ask(&edge, &request)),
        ["403 nonce_reused", "403 sig_invalid", "403 key_unknown", "403 key_unknown"]
    );
    let file: serde_json::Value = serde_json::from_slice(&std::fs::read(vendor.path("a")).unwrap()).unwrap();
    assert!(!(edge.process.log() + &edge.command("status --json")).contains(file["k"].as_str().unwrap()));
}

#[test]
fn the_window_moves_forward_and_the_last_key_has_three_retries() {
    for (algorithm, send) in
        [("hmac-sha256", str::to_owned as fn(&str) -> String), ("hmac-sha256", unnumbered), ("ed25519", unnumbered)]
    {
        let vendor = Vendor::default();
        let edge = Edge::start(&vendor.secret("key", "--rolling"));
        let at = |number: u64| ask(&edge, &send(&vendor.get("/", &format!("key --alg {algorithm} --seq {number}"))));
        let refused = "403 sequence_invalid";
        assert_eq!([5, 0, 5, 4].map(at), [refused, "200 pass 1", "200 pass 6", refused]);
        assert_eq!([5; 4].map(at), ["200 pass 6", "200 pass 6", "200 pass 6", "403 sequence_invalid 6"]);
        assert_eq!((at(6), edge.command(&format!("sequence {ID}"))), ("200 pass 7".into(), "7\n".into()));
    }
}

#[test]
fn forgeries_and_replays_move_no_sequence_and_use_up_no_retry() {
    let vendor = Vendor::default();
    let edge = Edge::start(&format!("replay.sequence_window = 2\n{}", vendor.secret("key", "--rolling")));
    vendor.secret("forger", "--rolling");
    let first = vendor.get("/", "key --seq 0");
    assert_eq!(ask(&edge, &first), "200 pass 1");
    for _ in 0..5 {
        assert_eq!(
            [&first, &vendor.get("/", "forger --seq 2")].map(|request| ask(&edge, request)),
            ["403 nonce_reused", "403 sig_invalid"]
        );
    }
    assert_eq!(
        [0, 3].map(|number| ask(&edge, &vendor.get("/", &format!("key --seq {number}")))),
        ["200 pass 1", "403 sequence_invalid"]
    );
    assert_holds(
        &edge.process.logged("a forward-only rule is broken"),
        "expected=1 cause=\"sequence number 3 is beyond the window",
    );
}

#[test]
fn the_sequence_and_the_algorithm_survive_a_kill() {
    let vendor = Vendor::default();
    let edge = Edge::start(&vendor.secret("key", "--rolling"));
    assert_eq!(ask(&edge, &vendor.get("/", "key --seq 3 --alg ed25519 --seq-file strong")), "200 pass 4");
    assert_holds(&vendor.saip("sign --key key --seq-file strong /"), "alg=\"ed25519\"");
    assert_holds(
        &vendor.try_saip("sign --key key --seq-file strong --alg hmac-sha256 /").unwrap_err(),
        "may not go back to hmac-sha256",
    );
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!(ask(&edge, &vendor.get("/", "key --seq 4")), "403 downgrade");
    assert_holds(&edge.process.logged("a forward-only rule is broken"), "may not turn to hmac-sha256");
    assert_holds(&edge.command(&format!("forget {ID}")), "forgot the algorithm");
    assert_eq!(
        [2, 4].map(|number| ask(&edge, &vendor.get("/", &format!("key --seq {number}")))),
        ["403 sequence_invalid", "200 pass 5"]
    );
}

#[test]
fn an_instance_that_has_used_its_public_key_cannot_turn_to_its_secret() {
    let vendor = Vendor::default();
    let public = vendor.keygen("public", "");
    let public = public.split_once("pk=").unwrap().1.trim().trim_end_matches('"');
    let edge =
        Edge::start(&format!("{}[[key]]\nsubject = '{ID}'\npublic = '{public}'", vendor.secret("secret", "--secret")));
    assert_eq!(
        ["secret", "public", "secret"].map(|key| ask(&edge, &vendor.get("/", key))),
        ["200 pass", "200 pass", "403 downgrade"]
    );
}

#[test]
fn a_change_of_the_vendors_domain_does_not_start_a_sequence_again() {
    let vendor = Vendor::default();
    let entry = vendor.secret("key", "--rolling").replace(ID, "short.crawler.one");
    let edge = Edge::start(&entry);
    let at = |number: u64| ask(&edge, &vendor.get("/", &format!("key --id short.crawler.one --seq {number}")));
    assert_eq!(at(3), "200 pass 4");
    edge.reload(&format!("vendors.short = 'vendor.example'\n{entry}"));
    assert_eq!([0, 7].map(at), ["403 sequence_invalid", "200 pass 8"]);
    edge.reload(&entry);
    assert_eq!([4, 8].map(at), ["403 sequence_invalid", "200 pass 9"]);
}

#[test]
fn saip_request_follows_the_sequence_through_a_throttle_and_used_up_retries() {
    let vendor = Vendor::default();
    let edge = Edge::start(&vendor.secret("key", "--rolling"));
    let request = format!("request --key key -i http://{}/", edge.address);
    (0..4).for_each(|_| assert_eq!(ask(&edge, &vendor.get("/", "key --seq 0 --seq-file lost")), "200 pass 1"));
    assert_holds(&vendor.saip(&request), "saip-next-seq: 2");
    edge.command(&format!("throttle {ID} --rate 1/day"));
    assert_holds(&vendor.saip(&request), "saip-next-seq: 3");
    assert_holds(&vendor.try_saip(&request).unwrap_err(), "(throttled)");
    assert_holds(&vendor.get("/", "key"), "seq=\"4\"");
}
