//! Path rules hold however the target is spelled, and wherever the edge learns of it.

use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full};
use saip_tests::agent::{GOOD, Signing, get};
use saip_tests::client::Client;
use saip_tests::edge::Edge;

use crate::assert_each;
use crate::forward_auth::question;

const RULES: &str = "path = [{ path = '/admin/*', class = 3 }, { path = '/export', class = 3 }]\n";

/// Node's `new URL` reads each as a restricted path.
const DISGUISED: [&str; 10] = [
    // An empty segment is a segment, which `..` removes.
    "/./admin//../users",
    "/x/../export//..",
    // A backslash ends a segment, and `%2F` does not.
    r"/x%2Fy\..\admin/users",
    r"/x%5Cy\%2e%2E\export",
    // Two slashes of either kind begin a host.
    "//x/admin/users",
    "///x/admin/users",
    r"/\x/admin/users",
    "//user@x:80/export?q",
    "//x/y/../export",
    r"//x\export",
];

/// A front proxy can pass these on as they are. The path of each ends at the `#`.
const WITH_FRAGMENT: [&str; 4] = ["/export#", "/export#part", "/export#/../open", "/x/../admin#?q"];

/// No origin reads these as a restricted path.
const OPEN: [&str; 6] = ["/", "/./docs//../users", r"/x%2Fy\..\docs", "//x/docs", "/exports", "/?next=//x/admin/"];

#[test]
fn a_path_rule_holds_where_an_origin_reads_the_target_as_a_url() {
    let edge = Edge::start(RULES);
    assert_each(OPEN, &["200 anonymous"], |target| edge.verdict(get(target, "")));
    assert_each(DISGUISED, &["200 pass"], |target| edge.verdict(Signing { target, ..Signing::by(GOOD) }.request()));
    assert_each(DISGUISED, &["403 anonymous"], |target| edge.verdict(get(target, "")));
}

#[test]
fn a_paths_rate_counts_every_spelling() {
    let edge = Edge::start("path = [{ path = '/admin/*,/export', rate = '1/day' }]");
    assert_eq!(edge.verdict(get("/export", "")), "200 anonymous");
    assert_each(DISGUISED, &["429 throttled"], |target| edge.verdict(get(target, "")));
}

#[test]
fn a_path_rule_holds_under_every_spelling_in_a_forward_auth_request() {
    let edge = Edge::before("", &format!("listen.role = 'auth'\n{RULES}"));
    let status = |target: &&str| edge.ask(question(target, "")).status.to_string();
    assert_each(OPEN, &["200"], status);
    assert_each(DISGUISED.into_iter().chain(WITH_FRAGMENT), &["400", "403"], status);
}

/// A length-delimited protobuf field of less than 128 bytes.
fn field(number: u8, value: impl AsRef<[u8]>) -> Vec<u8> {
    let len = i8::try_from(value.as_ref().len()).unwrap().cast_unsigned();
    [&[(number << 3) | 2, len], value.as_ref()].concat()
}

/// Asks as Envoy's `ext_authz` does about an anonymous GET, and gives "allowed" or "denied".
pub fn envoy_check(edge: &Edge, host: &str, target: &str) -> String {
    let source = field(1, field(1, field(1, field(2, "192.0.2.1"))));
    let http = [field(2, "GET"), field(4, target), field(5, host), field(6, "http")].concat();
    let message = field(1, [source, field(4, field(2, http))].concat());
    let frame = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    let request = Request::post("http://edge.example/envoy.service.auth.v3.Authorization/Check");
    let reply = edge.http2().ask(request.body(Full::new(Bytes::from(frame)).boxed()).unwrap()).unwrap();
    // Envoy may be set to let a request in when the call itself fails.
    assert_eq!(reply.trailers["grpc-status"], "0");
    // The first field is the status, which is empty for OK.
    if reply.body[5..].starts_with(&field(1, "")) { "allowed" } else { "denied" }.into()
}

#[test]
fn a_path_rule_holds_under_every_spelling_in_a_check_from_envoy() {
    let edge = Edge::before("", &format!("listen.role = 'envoy'\n{RULES}"));
    let check = |target: &&str| envoy_check(&edge, "site.example", target);
    assert_each(OPEN, &["allowed"], check);
    assert_each(["/export"].into_iter().chain(DISGUISED).chain(WITH_FRAGMENT), &["denied"], check);
}

#[test]
fn behind_a_trusted_proxy_a_path_rule_binds_both_the_original_target_and_the_rewritten_one() {
    let edge = Edge::start(&format!("listen.trusted_proxies = ['127.0.0.2']\n{RULES}"));
    let status = |peer, original: &str, rewritten: &str| {
        let request = get(rewritten, &format!("X-Forwarded-Uri: {original}\r\n"));
        Client::from(peer, edge.address).ask(request).status.to_string()
    };
    assert_each(OPEN, &["200"], |original| status("127.0.0.2", original, "/inner"));
    assert_eq!(status("127.0.0.7", "/export", "/inner"), "200", "the header counts only from a trusted proxy");

    let restricted = || ["/admin/users", "/export"].into_iter().chain(DISGUISED);
    let as_original = restricted().chain(WITH_FRAGMENT).map(|target| (target, "/inner"));
    assert_each(
        as_original.chain(restricted().map(|target| ("/outer", target))),
        &["400", "403"],
        |(original, rewritten)| status("127.0.0.2", original, rewritten),
    );
}
