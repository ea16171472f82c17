//! The operator's rules on addresses.

use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, anonymous, get, signed};
use saip_tests::edge::Edge;
use saip_tests::namespace::{CLIENT, CLIENT_V6, SERVER};
use saip_tests::process::wait_until;
use saip_tests::site::{PORT, Site};

use super::shut_out::assert_cannot_connect;
use super::{HOOKS, NO_ANSWERS, XDP};
use crate::assert_holds;

#[test]
fn a_blocked_network_is_dropped_until_it_is_cleared() {
    for (hook, name) in HOOKS {
        let site = Site::start(hook);
        for (source, other, network) in
            [(CLIENT, CLIENT_V6, "198.51.100.0/24"), (CLIENT_V6, CLIENT, "2001:db8:0:1::/64")]
        {
            let mut open = site.client(source);
            assert_eq!(open.ask(anonymous()).status, 200);
            site.edge.command(&format!("block {network}"));
            assert!(open.is_closed());
            assert_cannot_connect(&site, source);
            assert_eq!(site.client(other).ask(anonymous()).status, 200);
            site.edge.command(&format!("clear {network}"));
            assert_eq!(site.client(source).ask(anonymous()).status, 200);
        }
        assert!(site.edge.count(&format!("/kernel/{name}/blocked_packets")) >= 2);
    }
}

#[test]
fn another_programs_port_and_its_address_on_our_port_are_left_alone() {
    let site = Site::start(&format!(
        "{XDP}listen.address = '{SERVER}:{PORT}'\nrule = [{{ subject = '0.0.0.0/0', action = 'block' }}]"
    ));
    site.wire.server.ip("address add 198.51.100.80/24 dev eth0");
    assert_cannot_connect(&site, CLIENT);
    for address in [(SERVER, 22), ("198.51.100.80", PORT)] {
        let _service = site.wire.server.run(|| TcpListener::bind(address).unwrap());
        TcpStream::connect(address).unwrap();
    }
}

#[test]
fn an_allowed_address_is_never_dropped_and_still_obeys_rules_on_subjects() {
    let site = Site::start(&format!("{XDP}{NO_ANSWERS}"));
    let mut open = site.edge.client();
    site.edge.command(&format!("block {ROGUE}"));
    site.edge.command("allow 198.51.0.0/16");
    assert_holds(&site.edge.command(&format!("block {CLIENT}")), "(addresses): block");
    for client in [&mut open, &mut site.edge.client()] {
        assert_eq!([signed(ROGUE), signed(GOOD)].map(|request| client.ask(request).status), [403, 200]);
    }
    site.edge.command("clear 198.51.0.0/16");
    assert_cannot_connect(&site, CLIENT);
}

#[test]
fn a_trusted_proxy_is_not_dropped_and_its_clients_are_judged_by_their_own_addresses() {
    let site = Site::start(&format!("{XDP}listen.trusted_proxies = ['{CLIENT}']"));
    site.edge.command("block 198.51.100.0/24");
    let from = |client| site.edge.verdict(get("/", &format!("X-Forwarded-For: {client}\r\n")));
    assert_eq!(["198.51.100.7", "192.0.2.7"].map(from), ["403 blocked", "200 anonymous"]);
}

#[test]
fn without_the_kernel_a_blocked_network_gets_403_through_a_crash_and_until_its_time() {
    let edge = Edge::start("kernel.mode = 'off'");
    edge.command("block 127.0.0.0/8 --for 1h");
    let edge = edge.restart_after(Signal::KILL);
    assert_holds(&edge.ask(signed(GOOD)).detail(), "blocked the network 127.0.0.0/8");
    edge.command("block 127.0.0.0/8 --for 100ms");
    wait_until("the block to end", || edge.ask(anonymous()).status == 200);
    assert_holds(&edge.try_command("revoke 127.0.0.1").unwrap_err(), "only be blocked or allowed");
}
