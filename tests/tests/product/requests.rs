//! What a signed request is judged by, and what the upstream is told.

use saip_proto::KeyProof;
use saip_tests::agent::{GOOD, Signing, anonymous, forged, get, key, now, signed, stamp};
use saip_tests::edge::{Edge, TLS};

use crate::assert_holds;

const UNTIDY: &str = "/users/a%40b//x/../y?q=%2F&r";

#[test]
fn a_verified_agent_is_named_to_the_upstream() {
    let edge = Edge::start("vendors.acme = 'acme.example'");
    for id in [GOOD, "acme.crawler.nyc-042"] {
        let reply = edge.ask(signed(id));
        let names = ["saip-class", "saip-result", "saip-protocol", "saip-verified-id", "saip-claimed-id"];
        assert_eq!(names.map(|name| reply.upstream(name)), ["3", "pass", "saip", GOOD, ""]);
    }
}

#[test]
fn the_target_is_verified_and_passed_on_byte_for_byte() {
    let edge = Edge::start("");
    let signing = || Signing { target: UNTIDY, ..Signing::by(GOOD) };
    let reply = edge.ask(signing().request());
    assert_eq!((reply.verdict(), &reply.json()["target"]), ("200 pass".into(), &UNTIDY.into()));
    let absolute = signing().request().replacen("GET /", "GET http://site.example/", 1);
    assert_eq!(edge.verdict(absolute), "200 pass");

    let tidied = Signing { target: "/users/a@b/y?q=/&r", ..Signing::by(GOOD) }.value();
    let refusal = edge.ask(get(UNTIDY, &format!("SAIP: {tidied}\r\n")));
    assert_eq!(refusal.verdict(), "403 sig_invalid");
    assert_holds(refusal.json()["signed_string"].as_str().unwrap(), &format!(";method=GET;path={UNTIDY}"));
}

#[test]
fn every_version_of_http_gets_the_same_verdict() {
    for settings in ["", TLS] {
        let edge = Edge::start(settings);
        let valid = Signing { target: UNTIDY, ..Signing::by(GOOD) };
        let mut http2 = edge.http2();
        let reply = http2.signed(&valid).unwrap();
        assert_eq!([reply.verdict(), reply.upstream("host")], ["200 pass", "site.example"]);
        assert_eq!(reply.json()["target"], UNTIDY);
        assert_eq!(edge.verdict(valid.request()), "403 nonce_reused");
        assert_eq!(http2.signed(&Signing { key: key(9), ..Signing::by(GOOD) }).unwrap().verdict(), "403 sig_invalid");
        assert_eq!(edge.verdict(signed(GOOD).replace("SAIP:", "saip:")), "200 pass");
        assert_eq!(edge.verdict(signed(GOOD).replace("HTTP/1.1\r\nHost: site.example", "HTTP/1.0")), "200 pass");
    }
}

#[test]
fn a_clock_that_is_a_little_off_passes_and_one_far_off_learns_the_time() {
    let edge = Edge::start("");
    let at = |ts| edge.ask(Signing { stamp: stamp(ts), ..Signing::by(GOOD) }.request());
    assert_eq!(at(now() + 2).verdict(), "200 pass");
    for ts in [now() + 600, now() - 600] {
        let (before, refusal) = (now(), at(ts));
        assert_eq!(refusal.verdict(), "403 timestamp_invalid");
        assert!((before..=now()).contains(&refusal.json()["server_time"].as_u64().unwrap()));
    }
}

#[test]
fn a_signature_binds_the_method_and_the_id() {
    let edge = Edge::start("");
    assert_eq!(edge.verdict(signed(GOOD).replacen("GET", "DELETE", 1)), "403 sig_invalid");
    assert_eq!(edge.verdict(signed(GOOD).replacen("nyc-042", "nyc-043", 1)), "403 sig_invalid");
}

#[test]
fn a_client_cannot_set_or_remove_the_identity_headers() {
    let edge = Edge::start("");
    let lines = "SAIP-Verified-Id: x\r\nsaip_verified_id: x\r\nSaip.Class: 3\r\nSAIP-Claimed-Id: x\r\n\
                 SAIP-Result: pass\r\nSAIP-Protocol: x\r\nConnection: SAIP-Class, saip-verified-id, X-Forwarded-For\r\n";
    let ours = |request: String| {
        let account = edge.ask(request).json();
        let headers = account["headers"].as_object().unwrap().iter();
        let ours =
            headers.filter(|(name, _)| name.starts_with("saip") && *name != "saip" || *name == "x-forwarded-for");
        ours.map(|(name, value)| format!("{name}={}", value.as_str().unwrap())).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(ours(get("/", lines)), "saip-class=0 saip-result=anonymous x-forwarded-for=127.0.0.1");
    assert_eq!(
        ours(Signing::by(GOOD).request_with(lines)),
        format!("saip-class=3 saip-protocol=saip saip-result=pass saip-verified-id={GOOD} x-forwarded-for=127.0.0.1")
    );

    let head = "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nTrailer: SAIP-Class, Digest\r\n\r\n";
    let reply = edge.ask(format!("{head}1\r\nx\r\n0\r\nSAIP-Class: 3\r\nDigest: d\r\n\r\n"));
    assert_eq!(reply.json()["trailers"], serde_json::json!({ "digest": "d" }));
}

#[test]
fn a_key_in_the_header_proves_possession_and_no_more() {
    let edge = Edge::start("");
    let presenting = |seed, id| Signing { key: key(seed), proof: KeyProof::InHeader, ..Signing::by(id) }.request();
    assert_eq!(edge.verdict(presenting(1, GOOD)), "200 pass");
    assert_eq!(edge.verdict(presenting(9, GOOD)), "403 key_mismatch");
    for seed in [8, 9] {
        let reply = edge.ask(presenting(seed, "backup-001"));
        let names = ["saip-result", "saip-class", "saip-claimed-id", "saip-verified-id"];
        assert_eq!(names.map(|name| reply.upstream(name)), ["self_asserted", "0", "backup-001", ""]);
    }
    edge.process.logged("has changed its key");
}

#[test]
fn a_key_trusted_on_first_use_is_kept_until_it_is_forgotten() {
    let edge = Edge::start("stateless = 'trust_first_use'");
    let presenting =
        |seed| Signing { key: key(seed), proof: KeyProof::InHeader, ..Signing::by("backup-001") }.request();
    assert_eq!(edge.verdict(presenting(8)), "200 pass");
    let edge = edge.restart_after(rustix::process::Signal::KILL);
    assert_eq!([9, 8].map(|seed| edge.verdict(presenting(seed))), ["403 key_mismatch", "200 pass"]);
    edge.command("forget backup-001");
    assert_eq!(edge.verdict(presenting(9)), "200 pass");
}

#[test]
fn each_class_has_its_own_limit() {
    let edge = Edge::start("classes = { anonymous = '3/day', unverified = '1/day', verified = '2/day' }");
    let served = edge.ask(forged(GOOD));
    assert_eq!(
        ["saip-class", "saip-result", "saip-claimed-id"].map(|name| served.upstream(name)),
        ["1", "sig_invalid", GOOD]
    );
    assert_eq!(edge.verdict(forged(GOOD)), "429 throttled");
    assert_eq!([(); 3].map(|()| edge.ask(anonymous()).status), [200, 200, 429]);
    assert_eq!([(); 3].map(|()| edge.ask(signed(GOOD)).status), [200, 200, 429]);

    edge.reload("classes.anonymous = 'reject'");
    assert_eq!([anonymous(), signed(GOOD)].map(|request| edge.verdict(request)), ["403 anonymous", "200 pass"]);
}
