//! `mode = "observe"`.

use saip_tests::agent::{GOOD, ROGUE, anonymous, forged, get, signed};
use saip_tests::edge::{Edge, TLS};
use saip_tests::vendor::{Vendor, edge_with};

use crate::assert_holds;

#[test]
fn an_observing_edge_refuses_nothing_and_says_what_it_would() {
    let rules = "kernel.answers_per_second = 0\npath = [{ path = '/mcp/*', class = 3 }]\n";
    let edge = Edge::start(&format!("mode = 'observe'\n{rules}"));
    edge.command(&format!("block {ROGUE}"));
    let request = signed(GOOD);
    let verdicts = [&request, &request, &forged(GOOD), &signed(ROGUE), &get("/", "SAIP: ?\r\n"), &get("/mcp/x", "")]
        .map(|request| edge.verdict(request));
    assert_eq!(
        verdicts,
        ["200 pass", "200 nonce_reused", "200 sig_invalid", "200 blocked", "200 malformed", "200 anonymous"]
    );
    assert_eq!(
        [forged(GOOD), request, signed(ROGUE)].map(|request| edge.ask(request).upstream("saip-verified-id")),
        ["", "", ROGUE]
    );
    assert_eq!(["blocked", "anonymous", "pass"].map(|result| edge.count(&format!("/observed/{result}"))), [2, 1, 0]);
    edge.process.logged("would refuse");
    edge.command("block 127.0.0.1");
    assert_eq!(edge.verdict(anonymous()), "200 blocked");

    edge.command("clear 127.0.0.1");
    edge.reload(rules);
    assert_eq!(edge.verdict(forged(GOOD)), "403 sig_invalid");
    assert!(!edge.client().try_ask(signed(ROGUE)).is_ok_and(|reply| reply.status == 200));
}

#[test]
fn one_rule_can_be_tried_while_the_others_hold() {
    let edge = Edge::start("kernel.answers_per_second = 0\npath = [{ path = '/mcp/*', class = 3, mode = 'observe' }]");
    edge.command(&format!("block {ROGUE} --observe"));
    edge.command(&format!("throttle {GOOD} --rate 1/day --observe"));
    edge.command(&format!("block {GOOD}2"));
    let edge = edge.restart_after(rustix::process::Signal::KILL);
    assert_holds(&edge.command("status"), "only observed");
    assert_holds(&edge.command("status"), "path rules   /mcp/*, only observed");
    let mut trial = std::process::Command::new(saip_tests::process::built("saip-edge"));
    trial.args(["block", &format!("{GOOD}2"), "--observe", "--config"]).arg(edge.setup.path("edge.toml"));
    assert_holds(&String::from_utf8_lossy(&trial.output().unwrap().stderr), "it is still refused");
    assert_eq!(
        [ROGUE, GOOD, GOOD, GOOD].map(|id| edge.verdict(signed(id))),
        ["200 blocked", "200 pass", "200 throttled", "200 throttled"]
    );
    assert_eq!((edge.ask(get("/mcp/x", "")).status, edge.count("/observed/anonymous")), (200, 1));
    assert_eq!(edge.verdict(forged(GOOD)), "403 sig_invalid");
    assert!(!edge.client().try_ask(signed(&format!("{GOOD}2"))).is_ok_and(|reply| reply.status == 200));
}

#[test]
fn a_body_too_large_to_check_arrives_whole() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(
        &vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.helper --out key"),
        &format!("{TLS}mode = 'observe'\nlimits.signed_body_mib = 1"),
    );
    let (body, signed) = ("x".repeat(3_000_000), vendor.post("/", "", "key"));
    let head = signed.replace("Content-Length: 0", "Transfer-Encoding: chunked");
    let reply = edge.ask(format!("{head}{:x}\r\n{body}\r\n0\r\n\r\n", body.len()));
    assert_eq!((reply.status, &reply.json()["body_len"]), (200, &body.len().into()));
    assert_eq!(reply.upstream("saip-result"), "body_too_large");
}
