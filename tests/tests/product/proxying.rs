//! Upstreams of each kind, and their failures.

use std::io::Read;
use std::sync::mpsc;

use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;
use rustix::process::Signal;
use saip_tests::agent::{GOOD, anonymous, get, signed};
use saip_tests::edge::{Edge, TLS};
use saip_tests::origin;
use saip_tests::process::{free_address, wait_until};

use crate::assert_holds;

const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
const TRUSTS_ORIGIN: &str = "listen.upstream_ca_file = 'tls.crt'\n";

#[test]
fn every_kind_of_upstream_is_reached_over_a_kept_connection() {
    let folder = tempfile::tempdir().unwrap();
    for (upstream, settings, version) in [
        (origin::echo(), "", "HTTP/1.1"),
        (origin::echo_over(false, true), "", "HTTP/2.0"),
        (origin::echo_over(true, false), TRUSTS_ORIGIN, "HTTP/1.1"),
        (origin::echo_over(true, true), TRUSTS_ORIGIN, "HTTP/2.0"),
        (origin::echo_at(&folder.path().join("site.sock")), "", "HTTP/1.1"),
    ] {
        let edge = Edge::before(&upstream, settings);
        let mut client = edge.client();
        let first = client.ask(signed(GOOD));
        assert_eq!((first.verdict(), &first.json()["version"]), ("200 pass".into(), &version.into()), "{upstream}");
        let second = client.ask("PUT /a HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nhello").json();
        assert_eq!((&second["body_start"], &second["port"]), (&"hello".into(), &first.json()["port"]), "{upstream}");
    }
}

#[test]
fn an_upstream_with_an_unknown_certificate_gets_nothing() {
    let edge = Edge::before(&origin::echo_over(true, false), "");
    assert_eq!(edge.ask(anonymous()).status, 502);
    edge.process.logged("invalid peer certificate");
}

#[test]
fn grpc_trailers_arrive_both_ways() {
    let edge = Edge::before(&origin::echo_over(false, true), TLS);
    let trailers = HeaderMap::from_iter([("checksum".parse().unwrap(), 7.into())]);
    let body = Full::from("message").with_trailers(std::future::ready(Some(Ok(trailers)))).boxed();
    let request = Request::post("https://site.example/pkg.Service/Call").header("te", "trailers");
    let reply = edge.http2().ask(request.header("content-type", "application/grpc").body(body).unwrap()).unwrap();
    assert_eq!(reply.trailers["grpc-status"], "0");
    assert_eq!((&reply.json()["trailers"]["checksum"], reply.upstream("te")), (&"7".into(), "trailers".into()));
    assert_eq!(reply.json()["authority"], "site.example");
}

#[test]
fn trailers_arrive_over_http1() {
    let answer =
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: Digest\r\n\r\n2\r\nok\r\n0\r\nDigest: d\r\n\r\n";
    let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(answer)), "");
    assert_eq!(edge.ask(get("/", "TE: trailers\r\nConnection: TE\r\n")).trailers["digest"], "d");
}

#[test]
fn an_early_401_reaches_a_client_that_expects_100() {
    let refusal = "HTTP/1.1 401 Unauthorized\r\nContent-Length: 2\r\n\r\nno";
    let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(refusal)), "");
    let head = "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 50000000\r\n";
    assert_eq!(edge.ask(format!("{head}Expect: 100-continue\r\n\r\n")).status, 401);

    // And one that does not wait, while the upstream resets the connection under its upload.
    for _ in 0..10 {
        let mut client = edge.client();
        let _ = client.write([head.as_bytes(), b"\r\n", &vec![0; 1 << 20]].concat());
        assert_eq!(client.reply().unwrap().status, 401);
    }
}

#[test]
fn the_upstreams_100_lets_the_body_through() {
    let edge = Edge::start("");
    let mut client = edge.client();
    assert_eq!(
        client.ask("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n").status,
        100
    );
    assert_eq!(client.ask("hi").json()["body_start"], "hi");
}

#[test]
fn the_log_says_why_an_answer_was_cut_short() {
    let answer = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nnonsense\r\n";
    let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(answer)), "");
    assert!(edge.client().try_ask(get("/", "")).is_err());
    edge.process.logged("its chunks are malformed");
}

#[test]
fn only_an_idempotent_request_is_repeated_when_a_pooled_connection_closes() {
    // The upstream answers one request on each connection, and closes when the next arrives.
    let upstream = origin::scripted(|headers, edge| {
        let mut body = vec![0; headers.get("content-length").map_or(0, |len| len.to_str().unwrap().parse().unwrap())];
        edge.stream.read_exact(&mut body)?;
        edge.write([format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len()).into_bytes(), body].concat())?;
        edge.line().map(drop)
    });
    let edge = Edge::before(&upstream, "");
    let mut client = edge.client();
    assert_eq!([(); 3].map(|()| client.ask(anonymous()).status), [200; 3]);
    let with_body = |method| format!("{method} / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nhello");
    assert_eq!(client.ask(with_body("PUT")).body, b"hello");
    assert_eq!(client.ask(with_body("POST")).status, 502);
}

#[test]
fn a_pooled_connection_is_not_used_once_the_upstream_is_due_to_close_it() {
    // Each connection gets one answer, so a POST fails exactly if it is sent on an old one.
    for (seconds, status) in [(1, 200), (600, 502)] {
        let upstream = origin::scripted(move |_, edge| {
            edge.write(format!("HTTP/1.1 200 OK\r\nKeep-Alive: timeout={seconds}\r\nContent-Length: 0\r\n\r\n"))?;
            edge.line().map(drop)
        });
        let edge = Edge::before(&upstream, "");
        let mut client = edge.client();
        assert_eq!(client.ask(anonymous()).status, 200);
        std::thread::sleep(std::time::Duration::from_millis(600));
        assert_eq!(client.ask("POST / HTTP/1.1\r\nHost: a\r\n\r\n").status, status);
    }
}

#[test]
fn a_pooled_connection_is_not_used_after_it_has_closed_or_sent_too_much() {
    for extra in ["", "HTTP/1.1 500 Stale\r\nContent-Length: 0\r\n\r\n"] {
        let (close, closed) = mpsc::channel();
        let upstream = origin::scripted(move |_, edge| {
            edge.write(format!("{OK}{extra}"))?;
            if extra.is_empty() {
                edge.socket.shutdown(std::net::Shutdown::Both)?;
            }
            close.send(()).unwrap();
            edge.line().map(drop)
        });
        let edge = Edge::before(&upstream, "workers = 1");
        for _ in 0..3 {
            assert_eq!(edge.ask("POST / HTTP/1.1\r\nHost: a\r\n\r\n").body, b"ok");
            closed.recv().unwrap();
        }
    }
}

#[test]
fn an_upload_goes_on_while_its_answer_streams_and_after_that_has_ended() {
    let (report, reported) = mpsc::channel();
    let upstream = origin::scripted(move |_, edge| {
        edge.write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?;
        let first = edge.chunk()?.unwrap();
        edge.write([b"4\r\n", &first[..], b"\r\n0\r\n\r\n"].concat())?;
        report.send((edge.chunk()?, edge.chunk()?)).unwrap();
        Ok(())
    });
    let edge = Edge::before(&upstream, "");
    let mut client = edge.client();
    client.write("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n").unwrap();
    assert_eq!(client.head().unwrap().status, 200);
    client.write("4\r\nping\r\n").unwrap();
    assert_eq!([client.chunk().unwrap(), client.chunk().unwrap()], [Some(b"ping".into()), None]);
    client.write("4\r\nlate\r\n0\r\n\r\n").unwrap();
    assert_eq!(reported.recv_timeout(saip_tests::process::PATIENCE).unwrap(), (Some(b"late".into()), None));
}

#[test]
fn a_request_is_never_ambiguous_upstream() {
    let edge = Edge::start("");
    let post = |lines: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    for both in ["Content-Length: 3\r\nTransfer-Encoding: chunked", "Transfer-Encoding: chunked\r\nContent-Length: 3"] {
        let reply = edge.ask(post(both));
        assert_eq!((reply.upstream("content-length"), &reply.json()["body_start"]), (String::new(), &"hi".into()));
    }
    for (lines, status) in [
        ("Content-Length: 3\r\nContent-Length: 4", 400),
        ("Content-Length: +3", 400),
        ("Transfer-Encoding : chunked", 400),
        ("Transfer-Encoding: chunked, gzip", 400),
        ("Transfer-Encoding: gzip, chunked", 501),
        ("Host: b", 400),
    ] {
        assert_eq!(edge.ask(post(lines)).status, status, "{lines}");
    }
    let hidden = edge.ask("POST / HTTP/1.1\r\nHost: a\r\nConnection: Content-Length\r\nContent-Length: 2\r\n\r\nhi");
    assert_eq!(hidden.json()["body_start"], "hi");
    assert_eq!(edge.ask(get("/", "Connection: Upgrade\r\nUpgrade: h2c\r\n")).upstream("upgrade"), "");
    assert_eq!(edge.ask("CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\n").status, 501);
}

#[test]
fn a_dead_or_silent_upstream_is_named() {
    let dead = Edge::before(&format!("http://{}", free_address()), "");
    let reply = dead.ask(anonymous());
    assert_eq!((reply.status, reply.detail()), (502, "the upstream cannot be reached".into()));
    dead.process.logged("Connection refused");

    let silent = Edge::before(&origin::scripted(|_, edge| edge.line().map(drop)), "timeouts.response = '200ms'");
    assert_eq!(silent.ask(anonymous()).status, 504);
    silent.process.logged("timeouts.response");
}

#[test]
fn an_answer_that_breaks_off_does_not_pass_for_a_whole_one() {
    let partial = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n";
    let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(partial)), "");
    assert!(edge.client().try_ask(anonymous()).is_err());
    assert!(edge.client().try_ask("GET / HTTP/1.0\r\n\r\n").is_err());
}

#[test]
fn a_tls_upstream_may_end_a_body_of_unknown_length_without_a_close_notify() {
    let ask = |answer: &'static str| {
        let edge = Edge::before(&origin::scripted_over(true, move |_, edge| edge.write(answer)), TRUSTS_ORIGIN);
        edge.client().try_ask(anonymous()).ok().map(|reply| (reply.status, reply.body))
    };
    assert_eq!(ask("HTTP/1.0 200 OK\r\n\r\nok"), Some((200, b"ok".into())));
    assert_eq!(ask("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok"), None);
    assert_eq!(ask("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n"), None);
}

#[test]
fn sigterm_lets_requests_finish_and_takes_no_new_ones() {
    let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let released = Mutex::new(released);
    let upstream = origin::scripted(move |_, edge| {
        arrive.send(()).unwrap();
        released.lock().recv().unwrap();
        edge.write(OK)
    });
    let mut edge = Edge::before(&upstream, "");
    let (mut busy, mut idle) = (edge.client(), edge.client());
    busy.write(anonymous()).unwrap();
    arrived.recv().unwrap();

    edge.process.signal(Signal::TERM);
    wait_until("the listener to close", || std::net::TcpStream::connect(edge.address).is_err());
    assert!(idle.is_closed());
    release.send(()).unwrap();
    let reply = busy.reply().unwrap();
    assert_eq!(reply.body, b"ok");
    assert_holds(reply.header("connection"), "close");
    assert!(edge.process.wait().success());
}
