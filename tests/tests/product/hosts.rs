//! The host of a request: what counts as one, and the rules on it.

use http::Request;
use saip_tests::agent::get;
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::http2::Body;

use crate::assert_each;
use crate::forward_auth::question;
use crate::spellings::envoy_check;

const RULE: &str = "path = [{ host = 'api.site.example', class = 3 }]\n";
const TRUSTING: &str = "listen.trusted_proxies = ['127.0.0.2']\n";

const VALID: [&str; 9] = [
    "site.example",
    "SITE.Example.:8080",
    "localhost",
    "web_1:3000",
    "xn--bcher-kva.example",
    "192.0.2.1",
    "192.0.2.1:80",
    "[2001:db8::1]",
    "[::ffff:192.0.2.1]:8443",
];

const INVALID: [&str; 17] = [
    "api.site.example:80:80",
    "api.site.example:http",
    "api.site.example:+80",
    "api.site.example:80]",
    "user@api.site.example",
    "site.example:80@api.site.example",
    "api.site.example/",
    r"api.site.example\x",
    "api.site.example?",
    "api.site.example#",
    "api.site.example x",
    "%61pi.site.example",
    // Node's `new URL` maps this full-width letter to `a`.
    "\u{ff41}pi.site.example",
    "[api.site.example]",
    "[2001:db8::1",
    "[2001:db8::1]80",
    "2001:db8::1",
];

fn for_host(host: &str) -> String {
    format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n")
}

fn forwarded_for_host(host: &str) -> String {
    question("/", &format!("X-Forwarded-Host: {host}\r\n"))
}

#[test]
fn a_host_must_be_a_name_or_an_address_with_an_optional_port() {
    for settings in [RULE, ""] {
        let edge = Edge::start(settings);
        let status = |host: &&str| edge.ask(for_host(host)).status.to_string();
        assert_each(VALID, &["200"], status);
        assert_each(INVALID.into_iter().chain(["api.site.example,site.example"]), &["400"], status);
    }
}

#[test]
fn a_rule_can_name_an_ipv6_address_in_any_spelling() {
    let edge = Edge::start("path = [{ host = '[2001:DB8:0::1]', class = 3 }]");
    let statuses =
        ["[2001:db8::1]:8080", "[2001:db8:0:0::1]", "[2001:db8::2]"].map(|host| edge.ask(for_host(host)).status);
    assert_eq!(statuses, [403, 403, 200]);
}

#[test]
fn the_host_in_an_absolute_target_or_in_http2_must_be_valid_too() {
    let edge = Edge::start("");
    let statuses = |host: &&str| {
        let url = format!("http://{host}/");
        let http2 = edge.http2().ask(Request::get(&url).body(Body::default()).unwrap()).unwrap();
        format!("{} {}", edge.ask(get(&url, "")).status, http2.status)
    };
    assert_each(VALID, &["200 200"], statuses);
    assert_each(
        ["site.example:http", "site.example:+80", "[site.example]", "a.example,b.example"],
        &["400 400"],
        statuses,
    );
}

#[test]
fn a_trusted_proxys_forwarded_host_must_be_valid_and_anyone_elses_is_ignored() {
    let proxy = Edge::start(&format!("{TRUSTING}{RULE}"));
    assert_each(INVALID, &["200 anonymous"], |host| proxy.verdict(forwarded_for_host(host)));
    for edge in [proxy, Edge::before("", &format!("listen.role = 'auth'\n{TRUSTING}{RULE}"))] {
        let status =
            |host: &&str| Client::from("127.0.0.2", edge.address).ask(forwarded_for_host(host)).status.to_string();
        assert_each(VALID, &["200"], status);
        assert_each(INVALID, &["400"], status);
    }
}

#[test]
fn a_check_from_envoy_is_denied_for_an_invalid_host() {
    let edge = Edge::before("", &format!("listen.role = 'envoy'\n{RULE}"));
    assert_each(VALID, &["allowed"], |host| envoy_check(&edge, host, "/"));
    assert_each(INVALID, &["denied"], |host| envoy_check(&edge, host, "/"));
}

/// The upstream gets the whole list, and frameworks differ in which end of it they read.
#[test]
fn a_rule_on_a_host_binds_every_host_that_a_trusted_proxy_lists() {
    let edge = Edge::start(&format!("{TRUSTING}{RULE}"));
    let verdict = |hosts: &&str| Client::from("127.0.0.2", edge.address).ask(forwarded_for_host(hosts)).verdict();
    assert_each(["www.site.example, site.example"], &["200 anonymous"], verdict);
    let lists = [
        "site.example, api.site.example",
        "api.site.example, site.example",
        "api.site.example\r\nX-Forwarded-Host: site.example",
    ];
    assert_each(lists, &["403 anonymous"], verdict);
}

/// Node's `new URL(target, base)` takes the host from such a target.
#[test]
fn a_rule_on_a_host_binds_a_target_that_begins_with_two_slashes_and_that_host() {
    let edge = Edge::start(RULE);
    let status = |target: &&str| edge.ask(get(target, "")).status.to_string();
    assert_each(["//www.site.example/", "/api.site.example/", "/docs//api.site.example/"], &["200"], status);
    assert_each(
        ["//api.site.example/", r"/\API.site.example:80\x", "///user@api.site.example?q", "//%61pi.site.example/"],
        &["400", "403"],
        status,
    );
}

/// Node's `new URL` reads each of these spellings as that address.
#[test]
fn a_rule_on_an_address_as_the_host_binds_its_other_spellings() {
    let edge = Edge::start("path = [{ host = '192.0.2.1', class = 3 }]");
    let status = |host: &&str| edge.ask(for_host(host)).status.to_string();
    assert_each(["192.0.2.2", "site.example"], &["200"], status);
    assert_each(["192.0.2.1:80", "192.0.513", "3221225985", "0xc0.0.2.1", "0300.0.2.01"], &["400", "403"], status);
}

#[test]
fn the_log_names_a_host_that_no_upstream_serves() {
    let edge = Edge::before("", "listen.upstreams.'site.example' = 'http://127.0.0.1:9'");
    assert_eq!(edge.ask(for_host("Other.Example:8080")).status, 421);
    assert_eq!(edge.process.logged("serves no such host: "), "other.example\"");
}
