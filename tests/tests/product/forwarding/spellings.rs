//! The ways in which proxies name their client's scheme, host and address.

use saip_tests::agent::{get, now};
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::vendor::with_lines;

use crate::assert_each;
use crate::web_bot_auth::pinned;

const TRUSTING: &str = "listen.trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\n";

/// A Web Bot Auth request for `https://{signed}/` that arrives with this `Host` and these lines.
fn forwarded(signed: &str, host: &str, lines: &str) -> String {
    with_lines(
        &pinned(signed, now()).replace(&format!("Host: {signed}"), &format!("Host: {host}")),
        &format!("{lines}\r\n"),
    )
}

#[test]
fn each_spelling_of_https_is_read_but_only_from_a_trusted_proxy() {
    let edge = Edge::start(TRUSTING);
    let request = |lines: &&str| forwarded("site.example", "site.example", lines);
    let secure = [
        "X-Forwarded-Proto: wss",
        "X-Forwarded-Proto: http, HTTPS",
        "X-Forwarded-Scheme: https",
        "X-Forwarded-Protocol: https",
        "X-Forwarded-Ssl: on",
        "X-Scheme: wss",
        "X-Url-Scheme: https",
        "Front-End-Https: On",
        "CloudFront-Forwarded-Proto: https",
        "Forwarded: proto=http, for=192.0.2.1;Proto=\"https\"",
        "Forwarded: proto=https\r\nX-Forwarded-For: 192.0.2.1",
    ];
    assert_each(secure, &["200 pass"], |lines| edge.verdict(request(lines)));
    assert_each(secure, &["403 insecure_transport"], |lines| {
        Client::from("127.0.0.7", edge.address).ask(request(lines)).verdict()
    });
    let plain = [
        "X-Forwarded-Proto: ws",
        "X-Forwarded-Ssl: off",
        "Forwarded: proto=https, for=192.0.2.1",
        "X-Forwarded-Proto: http\r\nX-Forwarded-Ssl: on\r\nForwarded: proto=https",
    ];
    assert_each(plain, &["403 insecure_transport"], |lines| edge.verdict(request(lines)));
}

#[test]
fn a_signature_passes_whichever_header_has_its_host_and_port() {
    let edge = Edge::start(TRUSTING);
    let ask = |&(signed, host, lines): &(&str, &str, &str)| {
        edge.verdict(forwarded(signed, host, &format!("X-Forwarded-Ssl: on\r\n{lines}")))
    };
    let honest = [
        ("site.example:8443", "site.example", "X-Forwarded-Port: 8443"),
        ("site.example:8443", "inner:3000", "X-Forwarded-Host: site.example\r\nX-Forwarded-Port: 8443"),
        ("[2001:db8::1]:8443", "[2001:db8::1]", "X-Forwarded-Port: 8443"),
        ("site.example:8443", "inner", "Forwarded: host=\"site.example:8443\""),
        // These give the port that the proxy listens on, behind something that maps ports.
        ("site.example", "site.example", "X-Forwarded-Port: 8443"),
        ("site.example:8443", "site.example:8443", "X-Forwarded-Port: 443"),
    ];
    assert_each(honest, &["200 pass"], ask);
    let misdirected = [
        ("site.example:8443", "site.example", "X-Forwarded-Port: 9443"),
        ("site.example:8443", "site.example:443", "X-Forwarded-Port: 8443"),
        ("other.example", "site.example", "Forwarded: host=other.example\r\nX-Forwarded-For: 192.0.2.1"),
        ("other.example", "site.example", "Forwarded: host=other.example, for=192.0.2.1"),
    ];
    assert_each(misdirected, &["403 sig_invalid"], ask);
}

#[test]
fn an_address_is_read_in_each_spelling_and_a_client_cannot_choose_it() {
    let edge = Edge::start(TRUSTING);
    ["192.0.2.1", "2001:db8::1", "fe80::1"].iter().for_each(|address| drop(edge.command(&format!("block {address}"))));
    let ask = |lines: &&str| edge.verdict(get("/", &format!("{lines}\r\n")));
    let blocked = [
        "X-Forwarded-For: 192.0.2.1:50000",
        "X-Forwarded-For: 2001:db8::1:50000",
        "X-Forwarded-For: fe80::1%eth0",
        "Forwarded: for=192.0.2.1",
        "Forwarded: for=192.0.2.9, For=\"[2001:db8::1]:_port\";proto=http\r\nForwarded: for=10.0.0.2",
        "Forwarded: for=192.0.2.9;x=\", for=192.0.2.1",
        "X-Forwarded-For: 192.0.2.1\r\nForwarded: for=192.0.2.9\r\nX-Real-IP: 192.0.2.9",
    ];
    assert_each(blocked, &["403 blocked"], ask);
    let passed_on = [
        "Forwarded: for=192.0.2.1\r\nX-Forwarded-For: 10.0.0.2",
        "Forwarded: for=192.0.2.1\r\nX-Forwarded-Proto: http",
        "Forwarded: for=192.0.2.1\r\nX-Forwarded-Host: site.example",
        "Forwarded: for=192.0.2.1\r\nX-Real-IP: 192.0.2.9",
        "Forwarded: for=192.0.2.1, for=unknown",
        "Forwarded: for=192.0.2.1, proto=http",
        "X-Real-IP: 192.0.2.1",
    ];
    assert_each(passed_on, &["200 anonymous"], ask);
}

#[test]
fn a_rule_binds_a_host_in_forwarded_and_a_path_that_is_not_utf_8() {
    let rules = "path = [{ host = 'api.example', class = 3 }, { path = '/admin/*', class = 3 }]";
    let edge = Edge::start(&format!("{TRUSTING}{rules}"));
    let lines: [(&[u8], u16); 5] = [
        (b"Forwarded: host=api.example", 403),
        (b"Forwarded: host=\"API.example:80\", host=site.example\r\nX-Forwarded-For: 192.0.2.1", 403),
        (b"Forwarded: host=\"not one\"\r\nX-Forwarded-For: 192.0.2.1", 200),
        (b"X-Forwarded-Uri: /admin/caf\xE9", 403),
        (b"X-Forwarded-Uri: /caf\xE9", 200),
    ];
    for (lines, status) in lines {
        let request = [b"GET / HTTP/1.1\r\nHost: site.example\r\n", lines, b"\r\n\r\n"].concat();
        assert_eq!(edge.ask(request).status, status, "{}", lines.escape_ascii());
    }
}

#[test]
fn the_site_is_told_what_the_edge_has_read_in_any_spelling() {
    let edge = Edge::start(TRUSTING);
    let standard = "Forwarded: for=192.0.2.8;proto=https;host=public.example";
    for (source, lines, expected) in [
        ("127.0.0.1", standard, ["192.0.2.8, 127.0.0.1", "https", "public.example"]),
        ("127.0.0.1", "X-Forwarded-Ssl: on", ["127.0.0.1", "https", "site.example"]),
        ("127.0.0.7", standard, ["127.0.0.7", "http", "site.example"]),
    ] {
        let request = format!("GET / HTTP/1.1\r\nHost: site.example\r\n{lines}\r\n\r\n");
        let reply = Client::from(source, edge.address).ask(request);
        assert_eq!(["for", "proto", "host"].map(|name| reply.upstream(&format!("x-forwarded-{name}"))), expected);
    }
}
