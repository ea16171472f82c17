//! The proxy's reading of a client's HTTP/1 connection against hyper's, and in pieces against all at once.

use std::cell::RefCell;

use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, Version, header};
use hyper::body::Incoming;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use saip_proxy::Limits;
use saip_proxy::fuzzing::HeadReader;

use crate::http_peer::{Body, Input, Peer, piece_len, run};

const LIMITS: Limits = Limits { connections: 1, header_bytes: 8192, header_count: 256 };
/// Less than any limit of either reader.
const SHORT: usize = 500;

#[derive(Debug, PartialEq)]
struct Message {
    method: Method,
    version: Version,
    /// Without `Content-Length`, which is written anew for the upstream.
    headers: HeaderMap,
    body: Body,
}

/// The whole requests at the start of a connection, with their targets.
type Reading = Vec<(Vec<u8>, Message)>;

/// The input is all that a client sends.
pub fn check(input: &[u8]) -> bool {
    let (ours, is_unfinished) = by_proxy(input, input.len().max(1));
    assert_eq!(by_proxy(input, piece_len(input)).0, ours, "the pieces change the reading");

    let hypers = by_hyper(input);
    for ((target, message), (hypers_target, hypers)) in ours.iter().zip(&hypers) {
        assert_eq!(message, hypers);
        let before_fragment = target.split(|byte| *byte == b'#').next().unwrap();
        assert!(!target.starts_with(b"/") || before_fragment == hypers_target, "{}", target.escape_ascii());
    }
    assert!(!(is_unfinished && hypers.len() > ours.len()), "the proxy waits for the end of a request that has ended");
    // The proxy is more lenient only about the request line.
    if let Some((target, _)) = ours.get(hypers.len()).filter(|_| input.len() < SHORT) {
        let is_visible = target.iter().all(u8::is_ascii_graphic);
        let is_plain = target.starts_with(b"/") && http::Uri::try_from(&target[..]).is_ok() && is_visible;
        let lists_options = input.windows(10).any(|name| name.eq_ignore_ascii_case(b"connection")) && !input.is_ascii();
        assert!(
            !is_plain || lists_options || input.windows(2).any(|pair| pair == b"  "),
            "hyper stops before {ours:?}"
        );
    }
    !ours.is_empty()
}

fn message(mut head: Parts, body: Body) -> Message {
    head.headers.remove(header::CONTENT_LENGTH);
    Message { method: head.method, version: head.version, headers: head.headers, body }
}

/// Also says whether it stops in want of the rest of a head.
fn by_proxy(input: &[u8], piece: usize) -> (Reading, bool) {
    let (mut input, mut reader, mut reading) = (Input::new(input, piece), HeadReader::default(), Vec::new());
    loop {
        let head = match reader.read(&mut input.buffer, &LIMITS) {
            Ok(Some(head)) => head,
            Ok(None) if input.read_more().is_some() => continue,
            other => return (reading, other.is_ok()),
        };
        let Some(body) = input.body(head.framing, false) else { return (reading, false) };
        reading.push((head.target.as_bytes().into(), message(head.parts, body)));
        if !head.stays_open {
            return (reading, false);
        }
    }
}

fn by_hyper(input: &[u8]) -> Reading {
    let reading = RefCell::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| async {
        let (head, body) = request.into_parts();
        let body = Body::by_hyper(body).await?;
        reading.borrow_mut().push((head.uri.to_string().into_bytes(), message(head, body)));
        // A success would turn a CONNECT into a tunnel.
        hyper::Result::Ok(Response::builder().status(404).body(String::new()).unwrap())
    });
    let client = TokioIo::new(Peer { bytes: input, piece: usize::MAX, is_waiting: false, closes: true });
    let mut builder = Builder::new();
    builder.half_close(true).max_headers(LIMITS.header_count).header_read_timeout(None);
    let _ = run(builder.serve_connection(client, service), 100 + input.len()).expect("hyper comes to an end");
    reading.take()
}

/// Each kind of framing, with a request after it.
pub fn seeds() -> Vec<String> {
    let firsts = [
        "GET /a?b=%20 HTTP/1.1\r\nHost: a\r\nCookie: a\r\ncookie:\tb \r\n\r\n",
        "\r\nGET http://a:80/?q={\"a\"}#b HTTP/1.0\nConnection: TE, keep-alive\n\n",
        "PUT / HTTP/1.1\r\nContent-Length: 02\r\ncontent-length:2\r\nExpect: 100-continue\r\n\r\nhi",
        "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2 ;a=\"b\"\r\nhi\r\nA\r\n0123456789\r\n0\r\nA: b\r\n\r\n",
        "POST / HTTP/1.1\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    ];
    firsts.map(|first| format!("{first}OPTIONS * HTTP/1.1\r\nConnection: close\r\n\r\n")).into()
}
