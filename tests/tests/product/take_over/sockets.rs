//! What becomes of the sockets when the new daemon has other settings.

use std::net::TcpStream;

use saip_tests::agent::{GOOD, get, signed};
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::process::free_address;
use serde_json::json;

#[test]
fn every_socket_is_served_with_fewer_workers_and_with_more() {
    let mut edge = Edge::start("workers = 3");
    let address = edge.address;
    for workers in [1, 5, 2] {
        edge.reload(&format!("workers = {workers}"));
        assert_eq!(edge.status()["needs_restart"], json!(["workers"]));
        assert!(edge.take_over().wait().success());
        assert_eq!((edge.address, &edge.status()["needs_restart"]), (address, &json!([])));
        (0..40).for_each(|_| assert_eq!(edge.verdict(signed(GOOD)), "200 pass"));
    }
}

#[test]
fn a_listener_moves_to_an_overlapping_address_or_to_another_port() {
    // A port that the kernel chose could be a client's on 127.0.0.2 too, and then no program can have it on every address.
    let first = free_address();
    let mut edge = Edge::start(&format!("listen.address = '{first}'"));
    edge.setup.configure(&format!("listen.address = '0.0.0.0:{}'", first.port()));
    assert!(edge.take_over().wait().success());
    for host in [[127, 0, 0, 1], [127, 0, 0, 2]] {
        assert_eq!(Client::new((host, first.port()).into()).ask(signed(GOOD)).verdict(), "200 pass");
    }
    edge.setup.configure(&format!("listen.address = '{}'", free_address()));
    assert!(edge.take_over().wait().success());
    assert!(TcpStream::connect(first).is_err());
    assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
}

#[test]
fn the_probes_stay_ready_and_the_dashboard_stays_and_both_can_be_turned_off() {
    let [probes, dashboard] = [(); 2].map(|()| free_address());
    let mut edge = Edge::start(&format!("admin = {{ http = '{probes}', dashboard = '{dashboard}' }}"));
    let mut busy = edge.client();
    busy.write("GET").unwrap();
    let mut old = edge.take_over();
    for _ in 0..20 {
        assert_eq!(Client::new(probes).ask(get("/readyz", "")).status, 200);
    }
    assert_eq!(Client::new(dashboard).ask("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").status, 200);
    drop(busy);
    assert!(old.wait().success());
    edge.setup.configure("");
    assert!(edge.take_over().wait().success());
    assert!([probes, dashboard].iter().all(|address| TcpStream::connect(address).is_err()));
}
