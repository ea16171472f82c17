//! Load balancers in front of the edge.

mod spellings;

use std::net::{SocketAddr, TcpStream};

use saip_tests::agent::{GOOD, Signing, anonymous, get, now, signed};
use saip_tests::client::{Client, connect};
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::{PATIENCE, Process, free_address, system, wait_until};

const TRUSTING: &str = "listen.trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\n";

/// HAProxy in front of the edge, with more lines for its section and more words for its server.
fn haproxy(edge: &Edge, lines: &str, server: &str) -> (Process, SocketAddr) {
    let (address, path) = (free_address(), edge.setup.path("haproxy.cfg"));
    let timeouts = "timeout connect 9s\ntimeout client 9s\ntimeout server 9s";
    let config = format!("listen front\nbind {address}\n{timeouts}\n{lines}\nserver edge {} {server}\n", edge.address);
    std::fs::write(&path, config).unwrap();
    let process = Process::start(system("haproxy", "-db -f").arg(path));
    wait_until("HAProxy to listen", || TcpStream::connect(address).is_ok());
    (process, address)
}

#[test]
fn an_untrusted_peers_forwarding_headers_are_ignored() {
    let edge = Edge::start(&format!("{TRUSTING}classes.anonymous = '1/day'"));
    let ask = |address: &str| {
        let lines =
            format!("X-Forwarded-For: {address}\r\nX_Forwarded_Host: a\r\nForwarded: for=b\r\nX-Real-IP: c\r\n");
        Client::from("127.0.0.7", edge.address).ask(get("/", &lines))
    };
    let reply = ask("192.0.2.1");
    let names = ["x-forwarded-for", "x-forwarded-proto", "x_forwarded_host", "forwarded", "x-real-ip"];
    assert_eq!(names.map(|name| reply.upstream(name)), ["127.0.0.7", "http", "", "", ""]);
    assert_eq!(ask("192.0.2.2").verdict(), "429 throttled");
}

#[test]
fn a_trusted_proxys_chain_is_read_from_the_right() {
    let edge = Edge::start(&format!("{TRUSTING}classes.anonymous = '1/day'"));
    let status = |chain| edge.ask(get("/", &format!("X-Forwarded-For: {chain}\r\n"))).status;
    assert_eq!([",,192.0.2.1", "192.0.2.9, 192.0.2.1, 10.1.1.1,", "192.0.2.9"].map(status), [200, 429, 200]);
    assert_eq!(["[2001:db8::1]:443", "2001:db8::1"].map(status), [200, 429]);
}

#[test]
fn a_rewritten_target_is_verified_as_sent_but_only_from_a_trusted_proxy() {
    let edge = Edge::start(TRUSTING);
    let rewrite = "mode http\noption forwardfor\nhttp-request set-header X-Forwarded-Uri %[pathq]\n\
                   http-request set-header X-Forwarded-Host %[req.hdr(host)]\n\
                   http-request set-header Host inner\nhttp-request replace-path /shop(.*) \\1";
    let (_haproxy, front) = haproxy(&edge, rewrite, "");
    let signing = || Signing { target: "/shop/cart?n=1", ..Signing::by(GOOD) };
    let reply = Client::from("127.0.0.7", front).ask(signing().request());
    assert_eq!((reply.verdict(), &reply.json()["target"]), ("200 pass".into(), &"/cart?n=1".into()));
    assert_eq!(
        ["x-forwarded-host", "x-forwarded-for"].map(|name| reply.upstream(name)),
        ["site.example", "127.0.0.7, 127.0.0.1"]
    );

    let direct = get("/admin", &format!("SAIP: {}\r\nX-Forwarded-Uri: /shop/cart?n=1\r\n", signing().value()));
    assert_eq!(Client::from("127.0.0.7", edge.address).ask(direct).verdict(), "403 sig_invalid");
}

#[test]
fn a_signature_passes_when_haproxy_gives_the_port_apart_from_the_host() {
    let edge = Edge::start(TRUSTING);
    let split = "mode http\nhttp-request set-header X-Forwarded-Proto https\n\
                 http-request set-header X-Forwarded-Port %[dst_port]\n\
                 http-request set-header Host %[req.hdr(host),field(1,:)]";
    let (_haproxy, front) = haproxy(&edge, split, "");
    let reply = Client::new(front).ask(crate::web_bot_auth::pinned(&format!("site.example:{}", front.port()), now()));
    assert_eq!([reply.verdict(), reply.upstream("host")], ["200 pass", "site.example"]);
}

#[test]
fn haproxy_names_its_client_by_either_version_of_the_proxy_protocol() {
    for (settings, version) in [("", "send-proxy"), (TLS, "send-proxy-v2")] {
        let edge = Edge::start(&format!("{TRUSTING}{settings}"));
        let (_haproxy, front) = haproxy(&edge, "mode tcp", version);
        let mut client = Client::over(connect(Some([127, 0, 0, 7].into()), front, PATIENCE).unwrap(), edge.is_tls);
        let reply = client.ask(Signing::by(GOOD).request_with("X-Forwarded-For: 192.0.2.1\r\n"));
        assert_eq!([reply.verdict(), reply.upstream("x-forwarded-for")], ["200 pass", "127.0.0.7"]);
    }
}

#[test]
fn only_a_trusted_proxy_may_send_a_proxy_header_and_it_can_be_made_to() {
    let edge = Edge::start(&format!("{TRUSTING}listen.proxy_protocol = true"));
    let request = format!("PROXY TCP4 192.0.2.1 192.0.2.2 5000 80\r\n{}", signed(GOOD));
    assert_eq!(Client::from("127.0.0.7", edge.address).ask(&request).status, 400);
    assert_eq!(edge.ask(&request).upstream("x-forwarded-for"), "192.0.2.1");
    assert!(edge.client().try_ask(anonymous()).is_err());
    edge.process.logged("lacks the PROXY header");
}
