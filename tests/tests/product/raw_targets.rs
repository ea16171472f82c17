//! Targets with bytes that a URI may not have, as scripts and devices send them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use saip_tests::agent::{GOOD, Signing};
use saip_tests::edge::{Edge, TLS};
use saip_tests::frames;
use saip_tests::nginx::Nginx;
use saip_tests::process::system;

const TARGETS: [&[u8]; 5] = [br#"/?q={"a":"<b>"}"#, b"/a`b?c`d", b"/caf\xe9?\xff", "/café?é".as_bytes(), b"/<a>^|\\"];
const TELLS_TARGET: &str = "return 200 $request_uri;";

fn get(target: &[u8]) -> Vec<u8> {
    [b"GET ", target, b" HTTP/1.1\r\nHost: site.example\r\n\r\n"].concat()
}

#[test]
fn a_raw_target_reaches_nginx_unchanged_in_each_version_of_http() {
    let nginx = Nginx::start("", TELLS_TARGET);
    let [plain, secure] = ["", TLS].map(|settings| Edge::before(&format!("http://{}", nginx.address), settings));
    // Between them, these use every symbol of HPACK's Huffman code that a target can have.
    let bytes = (b'!'..=u8::MAX).filter(|byte| !b"#\x7f".contains(byte));
    let each_byte: Vec<_> = bytes.map(|byte| [&b"/?"[..], &[byte], &[b'a'; 20]].concat()).collect();
    for target in TARGETS {
        assert_eq!([plain.ask(get(target)).body, secure.ask(get(target)).body], [target; 2]);
        assert_eq!(plain.ask(get(&[b"http://site.example", target].concat())).body, target);
        assert_eq!(frames::ask(plain.client(), "GET", target), ("200".into(), target.into()));
    }

    // curl's HPACK is nghttp2's, and its requests share one connection.
    let mut curl = system("curl", "");
    let targets: Vec<_> = TARGETS.into_iter().chain(each_byte.iter().map(Vec::as_slice)).collect();
    for target in &targets {
        curl.args("-sS --max-time 20 --noproxy * --insecure --http2 -w %{http_version} --request-target".split(' '));
        curl.arg(OsStr::from_bytes(target)).args([&format!("https://{}/", secure.address), "--next"]);
    }
    let printed = curl.args(["-s", "file:///dev/null"]).output().unwrap().stdout;
    assert_eq!(
        printed.escape_ascii().to_string(),
        [targets.join(&b'2'), vec![b'2']].concat().escape_ascii().to_string()
    );
}

#[test]
fn a_raw_target_is_escaped_only_for_an_upstream_that_has_no_http1() {
    let nginx = Nginx::start("http2", TELLS_TARGET);
    let edge = Edge::before(&format!("h2c://{}", nginx.address), "");
    assert_eq!(edge.ask(get(b"/a`\xe9?q={\"<b>\"}")).body, b"/a%60%E9?q={%22%3Cb%3E%22}");

    let files = saip_tests::edge::Setup::new("", "");
    let [certificate, key] = ["tls.crt", "tls.key"].map(|name| files.path(name).display().to_string());
    let server = format!("ssl_certificate {certificate}; ssl_certificate_key {key}; return 200 '$http2 $request_uri';");
    let nginx = Nginx::start("ssl http2", &server);
    let edge = Edge::before(&format!("https://{}", nginx.address), "listen.upstream_ca_file = 'tls.crt'");
    assert_eq!([edge.ask(get(b"/a")).body, edge.ask(get(b"/<\xe9")).body], [&b"h2 /a"[..], b" /<\xe9"]);
}

#[test]
fn a_raw_target_is_signed_and_restricted_like_any_other() {
    let nginx = Nginx::start("", TELLS_TARGET);
    let edge = Edge::before(&format!("http://{}", nginx.address), "path = [{ path = '/admin/*', class = 3 }]");
    let target = r#"/admin/`?q="<b>""#;
    assert_eq!(edge.ask(Signing { target, ..Signing::by(GOOD) }.request()).body, target.as_bytes());
    for target in [target.as_bytes(), b"/admin/\xe9", b"/\xe9/../admin/a", b"/<>/%2e%2e/admin/"] {
        assert_eq!(edge.ask(get(target)).status, 403);
        assert_eq!(frames::ask(edge.client(), "GET", target).0, "another status");
    }
}

#[test]
fn no_http2_path_can_add_a_line_to_the_upstreams_request() {
    let edge = Edge::start("");
    for path in [&b"/ HTTP/1.1\r\nSAIP-Class: 3\r\nA: b"[..], b"/a b", b"/a\tb", b"/\0", b"http://a/<", b"a<"] {
        let (status, body) = frames::ask(edge.client(), "GET", path);
        assert_eq!(status, "400", "{}", path.escape_ascii());
        crate::assert_holds(&String::from_utf8(body).unwrap(), "the target ");
    }
}
