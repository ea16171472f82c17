//! An HTTP/2 upstream that goes away, falls silent or allows few streams.

use std::io::{self, Read};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use saip_tests::agent::anonymous;
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::frames::{DATA, END_STREAM, Frame, GOAWAY, HEADERS, PING, RST_STREAM, SETTINGS};
use saip_tests::nginx::Nginx;
use saip_tests::origin;
use saip_tests::process::PATIENCE;

const POST: &str = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nhello";
const INTERNAL_ERROR: u32 = 2;
const REFUSED_STREAM: u32 = 7;
const HTTP_1_1_REQUIRED: u32 = 13;

/// An edge before an `h2c` site. `script` gets the number of each connection, from 0. HTTP/1.1 gets a 202.
fn start(settings: &str, script: impl Fn(usize, &mut Client) -> io::Result<()> + Send + Sync + 'static) -> Edge {
    let connections = AtomicUsize::new(0);
    let url = origin::scripted(move |headers, edge| {
        if !headers.is_empty() {
            edge.write("HTTP/1.1 202 Accepted\r\nContent-Length: 0\r\n\r\n")?;
            return io::copy(&mut edge.stream, &mut io::sink()).map(drop);
        }
        edge.stream.read_exact(&mut [0; b"SM\r\n\r\n".len()])?;
        Frame::new(SETTINGS, 0, 0, &[]).write(edge)?;
        script(connections.fetch_add(1, SeqCst), edge)?;
        io::copy(&mut edge.stream, &mut io::sink()).map(drop)
    });
    Edge::before(&url.replace("http:", "h2c:"), &format!("workers = 1\n{settings}"))
}

/// The stream and the body of the next request. Pings are answered meanwhile.
fn request(edge: &mut Client) -> io::Result<(u32, Vec<u8>)> {
    let mut body = Vec::new();
    loop {
        let frame = Frame::read(edge)?;
        match frame.kind {
            PING => Frame { flags: END_STREAM, ..frame }.write(edge)?,
            HEADERS | DATA => {
                body.extend(frame.payload.iter().filter(|_| frame.kind == DATA));
                if frame.flags & END_STREAM != 0 {
                    return Ok((frame.stream, body));
                }
            }
            _ => {}
        }
    }
}

fn answer(edge: &mut Client, stream: u32, body: &[u8]) -> io::Result<()> {
    Frame::headers(0, stream, &[(":status", b"200")]).write(edge)?;
    Frame::new(DATA, END_STREAM, stream, body).write(edge)
}

fn echo(edge: &mut Client) -> io::Result<()> {
    request(edge).and_then(|(stream, body)| answer(edge, stream, &body))
}

fn go_away(last_stream: u32, reason: u32) -> Frame {
    Frame::new(GOAWAY, 0, 0, &[last_stream, reason].map(u32::to_be_bytes).concat())
}

fn reset(reason: u32) -> Frame {
    Frame::new(RST_STREAM, 0, 1, &reason.to_be_bytes())
}

#[test]
fn a_post_is_sent_again_only_if_the_upstream_says_that_it_was_not_processed() {
    for (name, frame, status) in [
        ("a GOAWAY that leaves it out", go_away(0, 0), 200),
        ("a GOAWAY with an error that leaves it out", go_away(0, INTERNAL_ERROR), 200),
        ("a refused stream", reset(REFUSED_STREAM), 200),
        ("a stream that needs HTTP/1.1", reset(HTTP_1_1_REQUIRED), 202),
        ("a connection that needs HTTP/1.1", go_away(0, HTTP_1_1_REQUIRED), 202),
        ("a GOAWAY that includes it", go_away(1, 0), 502),
        ("a GOAWAY with an error that includes it", go_away(1, INTERNAL_ERROR), 502),
        ("a failed stream", reset(INTERNAL_ERROR), 502),
    ] {
        let edge = start("", move |connection, edge| {
            if connection > 0 {
                return echo(edge);
            }
            request(edge)?;
            frame.write(edge)?;
            edge.socket.shutdown(std::net::Shutdown::Write)
        });
        let reply = edge.ask(POST);
        assert_eq!((reply.status, reply.body == b"hello"), (status, status == 200), "{name}");
    }
}

#[test]
fn an_upstream_that_refuses_every_stream_is_not_asked_for_ever() {
    let asked = Arc::new(AtomicUsize::new(0));
    let counted = asked.clone();
    let edge = start("", move |_, edge| {
        request(edge)?;
        counted.fetch_add(1, SeqCst);
        reset(REFUSED_STREAM).write(edge)
    });
    assert_eq!((edge.ask(POST).status, asked.load(SeqCst)), (502, 3));
}

#[test]
fn a_connection_that_falls_silent_is_replaced() {
    // A GET moves to the new connection. A POST may have been acted on.
    for (caught, status) in [(anonymous(), 200), (POST.into(), 504)] {
        let edge = start("timeouts.response = '3s'", |connection, edge| {
            (0..if connection == 0 { 1 } else { 2 }).try_for_each(|_| echo(edge))
        });
        assert_eq!([POST, &caught, POST].map(|request| edge.ask(request).status), [200, status, 200]);
    }
}

#[test]
fn a_slow_answer_keeps_its_connection_which_is_pinged_once() {
    let (report, reported) = mpsc::channel();
    let edge = start("timeouts.response = '3s'", move |connection, edge| {
        echo(edge)?;
        let (stream, _) = request(edge)?;
        let mut pings = 0;
        edge.socket.set_read_timeout(Some(std::time::Duration::from_millis(1300)))?;
        while let Ok(frame) = Frame::read(edge) {
            pings += usize::from(frame.kind == PING);
            Frame { flags: END_STREAM, ..frame }.write(edge)?;
        }
        report.send((connection, pings)).unwrap();
        answer(edge, stream, b"late")
    });
    assert_eq!([(); 2].map(|()| edge.ask(anonymous()).body), [&b""[..], b"late"]);
    assert_eq!(reported.try_iter().collect::<Vec<_>>(), [(0, 1)]);
}

#[test]
fn requests_do_not_queue_behind_nginxs_stream_limit() {
    // Nothing is answered, so a request arrives only if it does not wait for another.
    let (arrive, arrived) = mpsc::channel();
    let site = origin::scripted(move |_, nginx| {
        arrive.send(()).unwrap();
        nginx.line().map(drop)
    });
    let nginx = Nginx::start("http2", &format!("http2_max_concurrent_streams 2; location / {{ proxy_pass {site}; }}"));
    let edge = Edge::before(&format!("h2c://{}", nginx.address), "workers = 1");
    let _waiting = [(); 7].map(|()| {
        let mut client = edge.client();
        client.write(anonymous()).unwrap();
        arrived.recv_timeout(PATIENCE).unwrap();
        client
    });
}

#[test]
fn no_post_is_lost_when_nginx_ends_its_connections() {
    let server = format!("keepalive_requests 5; location / {{ proxy_pass {}; }}", origin::echo());
    let nginx = Nginx::start("http2", &server);
    let edge = Edge::before(&format!("h2c://{}", nginx.address), "workers = 1");
    // The requests of a round set out together, so that some of them meet the GOAWAY.
    let mut clients = [(); 3].map(|()| edge.client());
    for _ in 0..30 {
        clients.iter_mut().for_each(|client| client.write(POST).unwrap());
        assert_eq!(clients.each_mut().map(|client| client.reply().unwrap().json()["body_start"].clone()), ["hello"; 3]);
    }
}
