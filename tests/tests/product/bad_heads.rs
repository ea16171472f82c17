//! A head that cannot be read is answered with its cause.

use http::Request;
use saip_tests::agent::{anonymous, get};
use saip_tests::client::Client;
use saip_tests::edge::{Edge, TLS};

use crate::assert_holds;

#[test]
fn the_client_and_the_log_get_the_cause() {
    let edge = Edge::start("");
    let post = |lines: &str| get("/", lines).replacen("GET", "POST", 1);
    for (request, status, cause) in [
        ("{\"a\": 1}\r\n".into(), 400, "does not start with a method"),
        ("\x16\x03\x01\x02\x00".into(), 400, "speaks plain HTTP"),
        ("GET /\r\n".into(), 400, "does not end in HTTP/1.1"),
        ("GET / HTTP/3.0\r\n\r\n".into(), 400, "does not end in HTTP/1.1"),
        ("GET HTTP/1.1\r\n\r\n".into(), 400, "has no target"),
        (get("/a b", ""), 400, "has a space"),
        (get("/a\x7f", ""), 400, "control character"),
        (get("index.html", ""), 400, "starts with /"),
        (get("http://user@site.example/", ""), 400, "host is invalid"),
        (get("/", "Name : value\r\n"), 400, "invalid name"),
        (get("/", "A: b\r\n folded\r\n"), 400, "starts with a space"),
        (get("/", "A: b\0c\r\n"), 400, "value has a control character"),
        (post("Content-Length: 1x\r\n"), 400, "Content-Length"),
        (post("Transfer-Encoding: gzip\r\n"), 400, "does not end in chunked"),
        (post("Transfer-Encoding: chunked\r\n").replace("1.1", "1.0"), 400, "HTTP/1.0"),
        (get("/", &"A: b\r\n".repeat(100)), 431, "limits.header_count"),
        (get("/", &format!("Cookie: {}\r\n", "a".repeat(70_000))), 431, "too large (limits.header_bytes)"),
        (get(&"/".repeat(70_000), ""), 431, "target is too long"),
    ] {
        let mut client = edge.client();
        let reply = client.ask(&request);
        assert_holds(&format!("{} {}", reply.status, reply.detail()), cause);
        assert_eq!((reply.status, client.is_closed()), (status, true), "{request:.60}");
    }
    edge.process.logged("does not start with a method");
}

#[test]
fn plain_http_on_a_tls_port_is_told_so() {
    let edge = Edge::start(TLS);
    let reply = Client::new(edge.address).ask(anonymous());
    assert_eq!(
        (reply.status, reply.detail()),
        (400, "this port speaks HTTPS, and the client has used plain HTTP".into())
    );
}

#[test]
fn an_http2_head_that_is_too_large_gets_the_cause_and_its_connection_goes_on() {
    let edge = Edge::start("");
    let mut client = edge.http2();
    let mut ask = |len| {
        let request = Request::get("http://site.example/").header("cookie", "a".repeat(len));
        client.ask(request.body(Default::default()).unwrap()).unwrap()
    };
    let refusal = ask(70_000);
    assert_eq!((refusal.status, ask(60_000).status), (431, 200));
    assert_holds(&refusal.detail(), "limits.header_bytes");
}
