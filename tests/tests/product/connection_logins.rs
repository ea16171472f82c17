//! NTLM and Negotiate, which log in a whole connection to the upstream.

use std::sync::mpsc;

use http::Request;
use saip_tests::agent::{anonymous, get};
use saip_tests::edge::{Edge, TLS};
use saip_tests::origin;
use saip_tests::process::PATIENCE;

const ONE_POOL: &str = "workers = 1\n";
const LOGIN: &str = "Authorization: NTLM ann\r\n";

/// Answers with the user who has last logged in on the connection, and reports that user when it closes.
fn site() -> (String, mpsc::Receiver<String>) {
    let (report, closed) = mpsc::channel();
    let url = origin::scripted(move |mut headers, edge| {
        let mut user = String::new();
        loop {
            let credentials = ["authorization", "proxy-authorization"].iter().flat_map(|name| headers.get_all(*name));
            if let Some(last) = credentials.last() {
                user = last.to_str().unwrap().split_whitespace().last().unwrap().into();
            }
            let status = if user.is_empty() { 401 } else { 200 };
            edge.write(format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{user}", user.len()))?;
            if edge.line().is_err() {
                return report.send(user).map_err(std::io::Error::other);
            }
            headers = edge.fields()?;
        }
    });
    (url, closed)
}

#[test]
fn a_login_stays_with_its_server_in_a_group() {
    let edge = Edge::before("", &format!("{ONE_POOL}listen.upstream = {:?}", [site().0, site().0]));
    let mut ann = edge.client();
    assert_eq!(ann.ask(get("/", LOGIN)).body, b"ann");
    (0..4).for_each(|_| assert_eq!(ann.ask(anonymous()).body, b"ann"));
}

#[test]
fn a_login_stays_with_its_client_and_ends_with_its_connection() {
    let (site, closed) = site();
    let edge = Edge::before(&site, ONE_POOL);
    for login in [
        LOGIN,
        "Authorization: Negotiate ann\r\n",
        "authorization: nEGOTIATE\tann\r\n",
        "Authorization: Nego2 ann\r\n",
        "Authorization: Kerberos ann\r\n",
        "Authorization: Basic other\r\nAuthorization: NTLM ann\r\n",
        "Proxy-Authorization: NTLM ann\r\n",
    ] {
        let mut ann = edge.client();
        assert_eq!(ann.ask(get("/", login)).body, b"ann");
        for _ in 0..2 {
            assert_eq!(edge.ask(anonymous()).status, 401, "{login}");
            assert_eq!(ann.ask(anonymous()).body, b"ann", "{login}");
        }
        drop(ann);
        assert_eq!(closed.recv_timeout(PATIENCE).unwrap(), "ann");
        assert_eq!(edge.ask(anonymous()).status, 401, "{login}");
    }
}

#[test]
fn a_login_over_http2_stays_with_its_client() {
    let edge = Edge::before(&site().0, &format!("{ONE_POOL}{TLS}"));
    let (mut ann, request) = (edge.http2(), || Request::get("https://site.example/"));
    ann.ask(request().header("authorization", "NTLM ann").body(Default::default()).unwrap()).unwrap();
    assert_eq!(edge.ask(anonymous()).status, 401);
    assert_eq!(ann.ask(request().body(Default::default()).unwrap()).unwrap().body, b"ann");
}

#[test]
fn the_clients_on_one_connection_of_a_trusted_proxy_are_kept_apart() {
    let edge = Edge::before(&site().0, &format!("{ONE_POOL}listen.trusted_proxies = ['127.0.0.1']"));
    let mut proxy = edge.client();
    let mut ask = |client: u8, lines| proxy.ask(get("/", &format!("X-Forwarded-For: 192.0.2.{client}\r\n{lines}")));
    assert_eq!([ask(1, LOGIN).status, ask(2, "").status, ask(1, "").status], [200, 401, 200]);
}

#[test]
fn a_login_uses_http1_unless_the_upstream_may_speak_nothing_else() {
    let version = |upstream: String, settings, lines: &str| {
        Edge::before(&upstream, settings).ask(get("/", &format!("{LOGIN}{lines}"))).json()["version"].clone()
    };
    let (trust, grpc) = ("listen.upstream_ca_file = 'tls.crt'", "Content-Type: application/grpc\r\n");
    assert_eq!(version(origin::echo_over(true, true), trust, ""), "HTTP/1.1");
    assert_eq!(version(origin::echo_over(true, true), trust, grpc), "HTTP/2.0");
    assert_eq!(version(origin::echo_over(false, true), "", ""), "HTTP/2.0");
}

#[test]
fn credentials_for_one_request_leave_the_connection_in_the_pool() {
    let edge = Edge::start(ONE_POOL);
    let port = |lines| edge.ask(get("/", lines)).json()["port"].clone();
    assert_eq!(port("Authorization: Bearer ann\r\n"), port(""));
}
