//! What must be mended when a message passes between HTTP/1 and HTTP/2.

use std::collections::BTreeSet;

use http::Request;
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::origin;
use saip_tests::process::{Process, run, system};

#[test]
fn what_http1_tolerates_in_an_answer_reaches_a_strict_http2_client() {
    let chunked = "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n";
    for (answer, expected) in [
        ("200 OK\r\nContent-Length: 2\r\nContent-Length: 2\r\n\r\nok".into(), "ok200"),
        ("200 OK\r\nContent-Length: 2, 2\r\n\r\nok".into(), "ok200"),
        ("204 No Content\r\nContent-Length: 2\r\n\r\n".into(), "204"),
        ("304 Not Modified\r\nContent-Length: 2\r\n\r\n".into(), "304"),
        ("200 OK\r\nX-Folded:\r\n a\r\n \r\nX-Padded: a \t\r\nContent-Length: 2\r\n\r\nok".into(), "ok200"),
        ("200 OK\r\nUpgrade: h2\r\nProxy-Connection: close\r\nContent-Length: 2\r\n\r\nok".into(), "ok200"),
        (format!("{chunked}Connection: close\r\nKeep-Alive: 1\r\nDigest: d\r\n\r\n"), "ok200"),
        (format!("{chunked}Content-Length: 9\r\n\r\n"), "ok200"),
    ] {
        let sent = format!("HTTP/1.1 {answer}");
        let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(&sent)), "");
        let mut curl = system("curl", "-sS --max-time 20 --noproxy * --http2-prior-knowledge -w %{http_code}");
        assert_eq!(run(curl.arg(format!("http://{}/", edge.address))).as_deref(), Ok(expected), "{answer:?}");
    }
}

#[test]
fn the_cookies_of_an_http2_request_count_as_one_header() {
    let edge = Edge::start("");
    let ask = |name: &str| {
        let request = (0..120)
            .fold(Request::get("http://site.example/"), |request, number| request.header(name, format!("c{number}=1")));
        edge.http2().ask(request.body(Default::default()).unwrap()).unwrap()
    };
    let expected: Vec<_> = (0..120).map(|number| format!("c{number}=1")).collect();
    assert_eq!(ask("cookie").upstream("cookie"), expected.join("; "));
    assert_eq!(ask("x-other").status, 431);
}

#[test]
fn a_method_that_usually_has_a_body_always_has_a_length() {
    let edge = Edge::start("");
    for (method, length) in [("POST", "0"), ("PUT", "0"), ("PATCH", "0"), ("GET", ""), ("DELETE", "")] {
        let mut curl = system("curl", "-sS --max-time 20 --noproxy * --http2-prior-knowledge -X");
        let account = run(curl.arg(method).arg(format!("http://{}/", edge.address))).unwrap();
        let account: serde_json::Value = serde_json::from_str(&account).unwrap();
        assert_eq!(account["headers"]["content-length"].as_str().unwrap_or_default(), length, "{method}");
        assert_eq!(edge.ask(format!("{method} / HTTP/1.1\r\nHost: a\r\n\r\n")).upstream("content-length"), length);
    }
}

#[test]
fn names_keep_their_capitals_or_get_the_usual_ones() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let edge = Edge::before(&format!("http://{}", listener.local_addr().unwrap()), "");
    let names = |peer: &mut Client| {
        let lines = std::iter::repeat_with(|| peer.line().unwrap()).take_while(|line| !line.is_empty());
        lines.filter_map(|line| Some(line.split_once(": ")?.0.to_owned())).collect::<BTreeSet<_>>()
    };
    let ours = "Content-Length Host SAIP-Class SAIP-Result X-Forwarded-For X-Forwarded-Host X-Forwarded-Proto";
    let set = |names: &str| names.split(' ').map(String::from).collect::<BTreeSet<_>>();

    let mut client = edge.client();
    client.write("POST / HTTP/1.1\r\nhost: a\r\nX-API-key: a\r\nContent-Type: a\r\ncontent-length: 0\r\n\r\n").unwrap();
    let mut site = Client::over(listener.accept().unwrap().0, false);
    assert_eq!(names(&mut site), set(&format!("{ours} X-API-key Content-Type")));
    site.write("HTTP/1.1 200 OK\r\ncontent-length: 0\r\nX-UA-Compatible: a\r\nConnection: close\r\n\r\n").unwrap();
    assert_eq!(names(&mut client), set("Content-Length Date X-UA-Compatible"));

    let mut curl = system("curl", "-s --noproxy * --http2-prior-knowledge -H soapaction:a -d a");
    let _curl = Process::start(curl.arg(format!("http://{}/", edge.address)));
    let mut site = Client::over(listener.accept().unwrap().0, false);
    assert_eq!(names(&mut site), set(&format!("{ours} Accept User-Agent Content-Type SOAPAction")));
}
