//! `saip proxy`, and with it the tower layer.

use std::net::SocketAddr;

use saip_tests::client::Client;
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::Process;
use saip_tests::vendor::{ID, Vendor, edge_with};

use crate::assert_holds;

const GET: &str = "GET /a%20b?c HTTP/1.1\r\nHost: localhost\r\n\r\n";
const POST: &str = "POST /mcp HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n";

fn proxy(vendor: &Vendor, edge: &Edge) -> (Process, SocketAddr) {
    let (site, roots) = (format!("https://{}", edge.address), edge.setup.path("tls.crt"));
    let words = format!("proxy {site} --listen 127.0.0.1:0 --key key --ca-file {}", roots.display());
    let process = Process::start(&mut vendor.command(&words));
    let address = process.logged("listening on http://").split(',').next().unwrap().parse().unwrap();
    (process, address)
}

#[test]
fn it_signs_for_programs_and_not_for_web_pages() {
    let vendor = Vendor::default();
    let (edge, _dns) = edge_with(&vendor.keygen("key", "--aloi crawl --aloi-ua AcmeBot/1"), TLS);
    let (_process, address) = proxy(&vendor, &edge);
    let mut client = Client::new(address);
    assert_eq!([GET, POST, GET].map(|request| client.ask(request).upstream("saip-verified-id")), [ID; 3]);
    for request in [GET.replace("localhost", "evil.example"), GET.replace("Host", "Origin: https://a.example\r\nHost")]
    {
        assert_eq!(client.ask(request).status, 403);
    }
    let reply = client.ask(GET.replace("Host", "User-Agent: curl\r\nHost"));
    assert_eq!([&reply.upstream("user-agent"), reply.header("saip-violation")], ["AcmeBot/1", ""]);
    assert_eq!(edge.count("/requests/pass"), 4);
    let open = vendor.try_saip("proxy https://site.example --listen 0.0.0.0:0 --key key");
    assert_holds(&open.unwrap_err(), "must be on loopback");

    drop(edge);
    assert_eq!(client.ask(GET).status, 502);
}

#[test]
fn it_signs_a_body_with_the_other_protocols() {
    let (apertoid, web) = (Vendor::default(), Vendor::default());
    let records = apertoid.saip("keygen --out key --protocol apertoid --id vendor.example.apertoid.one");
    web.saip("keygen --out key --protocol web-bot-auth --directory https://acme.example");
    let pinned =
        format!("key = [{{ subject = 'acme.example.*.*', public = '{}' }}]", web.private_key("key").public_key());
    let (edge, _dns) = edge_with(&records, &format!("{TLS}{pinned}"));
    for (vendor, protocol) in [(apertoid, "apertoid"), (web, "web-bot-auth")] {
        let (_process, address) = proxy(&vendor, &edge);
        for (request, body_len) in [(GET, 0), (POST, 4)] {
            let reply = Client::new(address).ask(request);
            assert_eq!([reply.verdict(), reply.upstream("saip-protocol")], ["200 pass", protocol]);
            assert_eq!(reply.json()["body_len"], body_len);
        }
    }
}

#[test]
fn it_keeps_the_sequence_for_parallel_callers_and_through_a_crash() {
    let vendor = Vendor::default();
    let edge = Edge::start(&format!("{TLS}{}", vendor.secret("key", "--rolling")));
    let mut numbers: Vec<u64> = Vec::new();
    for _ in 0..2 {
        let (_process, address) = proxy(&vendor, &edge);
        let ask = move || Client::new(address).ask(GET).header("saip-next-seq").parse::<u64>().unwrap();
        numbers.extend([(); 12].map(|()| std::thread::spawn(ask)).map(|caller| caller.join().unwrap()));
    }
    numbers.sort_unstable();
    assert_eq!((numbers, edge.count("/requests/pass")), ((1..=24).collect(), 24));
}
