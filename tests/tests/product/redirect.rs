//! The listener that redirects to HTTPS.

use saip_tests::agent::get;
use saip_tests::edge::Edge;
use saip_tests::process::free_address;

use crate::reloaded_settings::{listener, reload_with};

const REDIRECT: &str = "listen.role = 'redirect'";

#[test]
fn a_request_is_sent_on_to_its_own_host_and_target() {
    let edge = Edge::before("", REDIRECT);
    for (line, host, status, location) in [
        ("GET /a%20b?c=d", "Site.Example:80", 301, "https://site.example/a%20b?c=d"),
        ("HEAD //other.example/", "site.example", 301, "https://site.example//other.example/"),
        ("POST /form", "[2001:db8::1]:8080", 308, "https://[2001:db8::1]/form"),
        ("GET http://site.example/a", "site.example", 301, "https://site.example/a"),
        ("GET /", "site.example@other.example", 400, ""),
        ("OPTIONS *", "site.example", 400, ""),
    ] {
        let mut client = edge.client();
        client.write(format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n")).unwrap();
        let reply = client.head().unwrap();
        assert_eq!((reply.status, reply.header("location")), (status, location), "{line}");
    }
}

#[test]
fn the_port_is_that_of_the_listener_with_tls() {
    let (edge, address) = (Edge::before("", REDIRECT), free_address());
    reload_with(&edge, REDIRECT, &(listener(address) + "tls = { certificate = 'tls.crt', key = 'tls.key' }")).unwrap();
    assert_eq!(edge.ask(get("/a", "")).header("location"), format!("https://site.example:{}/a", address.port()));
}
