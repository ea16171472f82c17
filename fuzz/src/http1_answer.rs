//! The proxy's reading of an upstream's HTTP/1 answer against hyper's, and in pieces against all at once.

use std::future::poll_fn;
use std::pin::pin;

use http::response::Parts;
use http::{HeaderMap, Request, StatusCode, header};
use hyper::client::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use saip_proxy::fuzzing::answer_head;

use crate::http_peer::{Body, Input, Peer, piece_len, run};

#[derive(Debug, PartialEq)]
struct Answer {
    status: StatusCode,
    /// Without `Content-Length`, which is written anew for the client.
    headers: HeaderMap,
    body: Body,
}

/// The input is all that an upstream sends before it closes.
pub fn check(input: &[u8]) -> bool {
    let ours = by_proxy(input, input.len().max(1));
    assert_eq!(by_proxy(input, piece_len(input)), ours, "the pieces change the reading");
    let Some(ours) = ours else { return false };
    // hyper takes `identity` for a coding, and then ignores the length.
    let is_identity = input.windows(8).any(|word| word.eq_ignore_ascii_case(b"identity"));
    if let Some(hypers) = by_hyper(input).filter(|_| !is_identity) {
        assert_eq!(ours, hypers);
    }
    true
}

/// The two unfold a value with different numbers of spaces.
fn answer(head: Parts, body: Body) -> Answer {
    let fields = head.headers.iter().filter(|(name, _)| *name != header::CONTENT_LENGTH).map(|(name, value)| {
        let dense: Vec<_> = value.as_bytes().iter().copied().filter(|byte| !b" \t".contains(byte)).collect();
        (name.clone(), dense.try_into().unwrap())
    });
    Answer { status: head.status, headers: fields.collect(), body }
}

fn by_proxy(input: &[u8], piece: usize) -> Option<Answer> {
    let mut input = Input::new(input, piece);
    loop {
        match answer_head(&mut input.buffer, false).ok()? {
            None => input.read_more()?,
            Some(head) if head.is_interim() => {}
            Some(head) => return Some(answer(head.response.into_parts().0, input.body(head.framing, true)?)),
        }
    }
}

fn by_hyper(input: &[u8]) -> Option<Answer> {
    let upstream = TokioIo::new(Peer { bytes: input, piece: usize::MAX, is_waiting: true, closes: true });
    let mut builder = Builder::new();
    builder.max_headers(256).allow_obsolete_multiline_headers_in_responses(true);
    let (mut sender, connection) = run(builder.handshake(upstream), 1).unwrap().unwrap();
    let mut answered = pin!(async {
        let (head, body) = sender.send_request(Request::new(String::new())).await?.into_parts();
        hyper::Result::Ok(answer(head, Body::by_hyper(body).await?))
    });
    let mut connection = Some(Box::pin(connection));
    let both = poll_fn(|context| {
        let polled = answered.as_mut().poll(context);
        connection.take_if(|connection| connection.as_mut().poll(context).is_ready());
        polled
    });
    run(both, 100 + input.len()).expect("hyper comes to an end").ok()
}

/// Each kind of framing. hyper must read them too, or nothing would be compared.
pub fn seeds() -> Vec<&'static str> {
    let seeds = vec![
        "HTTP/1.1 200 OK\r\nContent-Length: 5, 5\r\nX-Old: a\r\n b\r\nKeep-Alive: timeout=2\r\n\r\nhello",
        "HTTP/1.1 103 Hints\r\nLink: a\r\n\r\nHTTP/1.1 200\r\nTransfer-Encoding: chunked\r\n\r\n2;x\r\nhe\r\n0\r\nA: b\r\n\r\n",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n5\r\nhello\r\n0\r\n\r\n",
        "HTTP/1.0 404 Gone\nConnection: keep-alive\n\nhello",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\nConnection: close\r\n\r\n",
    ];
    seeds.iter().for_each(|seed| assert!(by_hyper(seed.as_bytes()).is_some(), "{seed:?}"));
    seeds
}
