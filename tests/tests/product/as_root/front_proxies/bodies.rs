//! Requests with and without a body, framed in each way that HTTP has.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use saip_proto::web_bot_auth::{Message, Signer};
use saip_tests::agent::{self, GOOD, Signing};
use saip_tests::client::Reply;
use saip_tests::http2::{Body, Http2};

use super::front::{Front, Proxy};
use crate::assert_holds;

const METHODS: [&str; 6] = ["GET", "HEAD", "DELETE", "OPTIONS", "POST", "PUT"];

#[derive(Clone, Copy, Debug)]
enum Framing<'a> {
    Http1None,
    Http1Length(&'a str),
    Http1Chunked(&'a str),
    Http2None,
    /// With no `Content-Length`.
    Http2Stream(&'a str),
}

/// `lines` are headers, as a signer prints them.
fn send(front: &Front, method: &str, target: &str, lines: &str, framing: Framing<'_>) -> Reply {
    let over_http1 = |rest: &str| {
        front.ask(format!("{method} {target} HTTP/1.1\r\nHost: site.example\r\n{}{rest}", lines.replace('\n', "\r\n")))
    };
    let over_http2 = |body: Body| {
        let request = http::Request::builder().method(method).uri(format!("https://site.example{target}"));
        let fields = lines.lines().map(|line| line.split_once(": ").unwrap());
        let request = fields.fold(request, |request, (name, value)| request.header(name, value));
        Http2::over(front.connect().unwrap(), true).ask(request.body(body).unwrap()).unwrap()
    };
    match framing {
        Framing::Http1None => over_http1("\r\n"),
        Framing::Http1Length(body) => over_http1(&format!("Content-Length: {}\r\n\r\n{body}", body.len())),
        Framing::Http1Chunked(body) => {
            over_http1(&format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n", body.len()))
        }
        Framing::Http2None => over_http2(Body::default()),
        // A mapped body does not know its length.
        Framing::Http2Stream(body) => over_http2(Full::new(Bytes::from(body.to_owned())).map_frame(|it| it).boxed()),
    }
}

fn apertoid(front: &Front, method: &str, target: &str, body: &str) -> String {
    std::fs::write(front.vendor.path("body"), body).unwrap();
    front.vendor.saip(&format!("sign --key key -X {method} -d @body https://site.example{target}"))
}

fn web_bot_auth(body: &str) -> String {
    let message =
        Message { method: "POST", is_https: true, host: "site.example", target: "/", headers: &Default::default() };
    let signer = Signer { key: &agent::vendor_key(), agent: None };
    let headers = signer.headers(&message, body.as_bytes(), (agent::now(), &[0; 64])).unwrap();
    headers.iter().map(|(name, value)| format!("{name}: {value}\n")).collect()
}

pub fn a_signed_request_with_no_body_passes(front: &Front) {
    for method in METHODS.into_iter().filter(|method| *method != "HEAD") {
        for framing in [Framing::Http1None, Framing::Http1Length(""), Framing::Http2None] {
            let target = if method == "POST" { "/" } else { "/a%20b?c=%2F" };
            let reply = send(front, method, target, &apertoid(front, method, target, ""), framing);
            assert_eq!(
                (&*reply.verdict(), &reply.json()["target"]),
                ("200 pass", &target.into()),
                "{method} {framing:?}"
            );
        }
    }
    // In nginx, this location asks only once.
    let reply = send(front, "DELETE", "/direct", &apertoid(front, "DELETE", "/direct", ""), Framing::Http1None);
    assert_eq!(reply.verdict(), "200 pass");
}

pub fn a_body_cannot_be_added_to_a_signed_request(front: &Front) {
    let lies = "X-Forwarded-Content-Length: 0\nX-Envoy-Auth-Partial-Body: false\nX-Forwarded-Method: GET\n";
    for (method, target) in METHODS.map(|method| (method, "/")).into_iter().chain([("DELETE", "/direct")]) {
        for framing in [Framing::Http1Length("x"), Framing::Http1Chunked("x"), Framing::Http2Stream("x")] {
            let hiding = match framing {
                Framing::Http2Stream(_) => "",
                // The test's HTTP/1 client would wait for the body of the answer.
                _ if method == "HEAD" => continue,
                _ => "Connection: X-Forwarded-Content-Length\n",
            };
            let lines = apertoid(front, method, target, "") + lies + hiding;
            let verdict = send(front, method, target, &lines, framing).verdict();
            assert!(["403 permerror", "403 sig_invalid"].contains(&&*verdict), "{method} {framing:?}: {verdict}");
        }
    }
}

pub fn a_signed_body_passes_if_the_edge_gets_it(front: &Front) {
    for framing in [Framing::Http1Length("hello"), Framing::Http1Chunked("hello")] {
        for lines in [apertoid(front, "POST", "/", "hello"), web_bot_auth("hello")] {
            let reply = send(front, "POST", "/", &lines, framing);
            if matches!(front.proxy, Proxy::Nginx | Proxy::Caddy) {
                assert_holds(&reply.detail(), "front proxy has not sent");
            } else {
                assert_eq!((reply.verdict(), &reply.json()["body_len"]), ("200 pass".into(), &5.into()), "{lines}");
            }
        }
    }
}

/// The signature is for the part that Envoy and Caddy hold.
pub fn a_signed_body_that_the_proxy_cannot_hold_is_refused(front: &Front) {
    let (signed, sent) = ("x".repeat(1 << 20), "x".repeat(2 << 20));
    let verdict =
        send(front, "POST", "/", &apertoid(front, "POST", "/", &signed), Framing::Http2Stream(&sent)).verdict();
    let expected = match front.proxy {
        Proxy::Caddy | Proxy::Envoy => "413",
        Proxy::Haproxy | Proxy::Nginx => "403 sig_invalid",
        Proxy::Traefik => "401",
    };
    assert_eq!(verdict, expected);
    if front.proxy == Proxy::Traefik {
        let lines = apertoid(front, "POST", "/", &sent) + &format!("Content-Length: {}\n", sent.len());
        assert_holds(
            &send(front, "POST", "/", &lines, Framing::Http2Stream(&sent)).detail(),
            "front proxy has not sent",
        );
    }
}

pub fn a_body_that_no_signature_covers_is_served(front: &Front) {
    let body = "x".repeat(3 << 20);
    let not_ours = "Content-Digest: sha-256=:AA==:\nSignature-Input: own=(\"content-digest\")\n";
    for framing in [Framing::Http1Length(&body), Framing::Http1Chunked(&body), Framing::Http2Stream(&body)] {
        let saip = format!("SAIP: {}\n", Signing { method: "POST", ..Signing::by(GOOD) }.value());
        for (lines, verdict) in [("", "200 anonymous"), (not_ours, "200 anonymous"), (&saip, "200 pass")] {
            let reply = send(front, "POST", "/", lines, framing);
            assert_eq!((&*reply.verdict(), &reply.json()["body_len"]), (verdict, &body.len().into()), "{lines}");
        }
    }
    assert_eq!(send(front, "GET", "/", "", Framing::Http1Chunked("x")).json()["body_len"], 1);
}
