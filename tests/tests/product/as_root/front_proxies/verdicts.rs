//! The edge's verdicts, as a client and the site get them through a proxy.

use saip_tests::agent::{GOOD, ROGUE, Signing, forged, get, signed, signed_with};
use saip_tests::client::Reply;
use saip_tests::dns::Meddling;
use saip_tests::vendor::with_lines;

use super::front::Front;
use crate::assert_holds;

/// nginx's file has a `try_files`, so it asks twice for each request.
pub fn a_signature_passes_once(front: &Front) {
    let request = Signing { target: "/a%20b/../c?d=%2F", ..Signing::by(GOOD) }.request_with("SAIP-Claimed-Id: x\r\n");
    let reply = front.ask(&request);
    assert_eq!(
        ["saip-result", "saip-class", "saip-verified-id", "saip-claimed-id"].map(|name| reply.upstream(name)),
        ["pass", "3", GOOD, ""]
    );
    assert_eq!(front.ask(&request).verdict(), "403 nonce_reused");
    assert_eq!(front.ask(with_lines(&request, "X-Request-Id: 1\r\n")).verdict(), "403 nonce_reused");
    assert_eq!(front.ask(signed_with(2, "slow.example.t.x")).verdict(), "200 pass");
}

pub fn a_challenge_reaches_the_client_and_its_token_passes_once(front: &Front) {
    let refusal = front.ask(get("/attested", ""));
    assert_holds(refusal.header("accept-signature"), "web-bot-auth");
    let [token] = front.issuer.answer(&refusal);
    assert_eq!(front.ask(get("/attested", &token)).upstream("saip-protocol"), "privacy-pass");
    assert_eq!(front.ask(get("/attested", &token)).verdict(), "401 nonce_reused");
}

pub fn each_refusal_keeps_its_status_and_cause(front: &Front) {
    front.edge.command(&format!("throttle {ROGUE} --rate 1/day"));
    front.ask(signed(ROGUE));
    *front.relay.meddling.lock() = Meddling::Fail;
    let refusals = [forged(GOOD), get("/", "SAIP: ?\r\n"), signed(ROGUE), signed("unserved.example.t.x")]
        .map(|request| front.ask(request));
    assert_eq!(
        refusals.each_ref().map(Reply::verdict),
        ["403 sig_invalid", "400 malformed", "429 throttled", "503 temperror"]
    );
    assert!(refusals.iter().all(|reply| !reply.detail().is_empty()) && !refusals[2].header("retry-after").is_empty());

    front.edge.command("block 127.0.0.7");
    let disguises = "X-Forwarded-For: 192.0.2.1\r\nForwarded: for=192.0.2.1\r\nX-Real-IP: 192.0.2.1\r\n";
    for lines in
        [disguises, "Forwarded: for=192.0.2.1\r\nConnection: X-Forwarded-For, X-Forwarded-Host, X-Forwarded-Proto\r\n"]
    {
        let reply = front.ask(get("/", lines));
        assert!(reply.verdict() == "403 blocked" || reply.status == 400, "{lines}: {reply:?}");
    }
    front.edge.command("clear 127.0.0.7");
}
