//! The `auth` role, asked directly. Real proxies ask it in `as_root::front_proxies`.

use saip_tests::agent::{GOOD, Signing, get};
use saip_tests::client::Client;
use saip_tests::dns::{self, Dns};
use saip_tests::edge::Edge;
use saip_tests::vendor::{Vendor, ZONE, with_lines};

pub fn question(target: &str, lines: &str) -> String {
    get("/", &format!("X-Forwarded-Method: GET\r\nX-Forwarded-Uri: {target}\r\n{lines}"))
}

#[test]
fn only_a_trusted_proxy_may_ask_and_it_must_describe_the_request() {
    let edge = Edge::before("", "listen.role = 'auth'");
    assert_eq!(Client::from("127.0.0.2", edge.address).ask(question("/", "")).status, 403);
    assert_eq!(
        [get("/", ""), question("/", "SAIP_Verified_Id: x\r\n")].map(|request| edge.ask(request).status),
        [400; 2]
    );
    edge.process.logged("spelled like one of the identity headers");
    let reply = edge.ask(question("/", ""));
    assert_eq!((reply.verdict(), reply.headers["saip-verified-id"].len()), ("200 anonymous".into(), 0));
}

#[test]
fn a_refusal_is_logged_with_the_host_that_the_client_has_named() {
    let edge = Edge::before("", "listen.role = 'auth'");
    edge.ask(question("/", "X-Forwarded-Host: Shop.Example:8443\r\nSAIP: nonsense\r\n"));
    assert_eq!(edge.process.logged(" host="), "\"shop.example\"");
}

#[test]
fn an_id_repeats_an_answer_only_where_it_is_believed_and_for_the_same_request() {
    let signature = Signing::by(GOOD).value();
    let ask = |edge: &Edge, (target, id)| {
        edge.verdict(question(target, &format!("SAIP: {signature}\r\nX-Request-Id: {id}\r\n")))
    };
    let edge = Edge::before("", "listen.role = 'auth'\nlisten.request_id_header = 'X-Request-Id'");
    assert_eq!(
        [("/", 1), ("/", 1), ("/other", 1), ("/", 2)].map(|it| ask(&edge, it)),
        ["200 pass", "200 pass", "403 sig_invalid", "403 nonce_reused"]
    );
    let edge = Edge::before("", "listen.role = 'auth'");
    assert_eq!([("/", 1); 2].map(|it| ask(&edge, it)), ["200 pass", "403 nonce_reused"]);
}

#[test]
fn a_withheld_body_is_empty_only_if_every_stated_length_is_zero() {
    let vendor = Vendor::default();
    let records = vendor.saip("keygen --protocol apertoid --id vendor.example.apertoid.helper --out key");
    let dns = Dns::start(&[(ZONE, dns::Signing::Unsigned, &records)]);
    let settings = "listen.role = 'auth'\nlisten.request_id_header = 'X-Request-Id'";
    let edge = Edge::before("", &(dns.settings(dns.authority, "off") + settings));
    let signed = || {
        let lines =
            "X-Forwarded-Method: DELETE\r\nX-Forwarded-Uri: /\r\nX-Forwarded-Proto: https\r\nX-Request-Id: 1\r\n";
        with_lines(&vendor.get("/", "key -X DELETE"), lines)
    };
    let ask = |request: &str, lengths: &[&str]| {
        let lines: String = lengths.iter().map(|length| format!("X-Forwarded-Content-Length: {length}\r\n")).collect();
        edge.verdict(with_lines(request, &lines))
    };
    for lengths in [&[][..], &[""], &["1"], &["chunked"], &["0", "1"], &["1", "0"], &["0, 1"]] {
        assert_eq!(ask(&signed(), lengths), "403 permerror", "{lengths:?}");
    }
    // An answer that has rested on an empty body is not repeated once the proxy has found one.
    let request = signed();
    assert_eq!(["0", "00", "1"].map(|length| ask(&request, &[length])), ["200 pass", "200 pass", "403 permerror"]);
}
