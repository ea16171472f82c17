//! What the kernel does for the listeners that a reload opens or changes.

use std::net::SocketAddr;

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::client::Client;
use saip_tests::edge::Edge;
use saip_tests::namespace::Namespace;
use serde_json::json;

use super::{NO_ANSWERS, assert_dropped};
use crate::reloaded_settings::{listener, reload_with};

#[test]
fn a_new_listener_gets_the_filter_and_its_proxies_are_spared_while_they_are_trusted() {
    Namespace::default().enter();
    let (edge, address) = (Edge::start(NO_ANSWERS), SocketAddr::from(([127, 0, 0, 1], 8081)));
    edge.command(&format!("block {ROGUE}"));
    let untrusting = listener(address);
    reload_with(&edge, NO_ANSWERS, &untrusting).unwrap();
    assert_dropped(&mut Client::new(address), signed(ROGUE));
    assert_eq!(Client::new(address).ask(signed(GOOD)).verdict(), "200 pass");

    reload_with(&edge, NO_ANSWERS, &format!("{untrusting}trusted_proxies = ['127.0.0.1']")).unwrap();
    assert_eq!(Client::new(address).ask(signed(ROGUE)).verdict(), "403 blocked");
    reload_with(&edge, NO_ANSWERS, &untrusting).unwrap();
    assert_dropped(&mut Client::new(address), signed(ROGUE));
}

#[test]
fn a_new_port_below_1024_waits_for_a_restart() {
    Namespace::default().enter();
    let (edge, address) = (Edge::start(""), SocketAddr::from(([127, 0, 0, 1], 80)));
    reload_with(&edge, "", &listener(address)).unwrap();
    assert_eq!(edge.status()["needs_restart"], json!(["[[listen]] on 127.0.0.1:80"]));
    let edge = edge.restart_after(Signal::TERM);
    assert_eq!(Client::new(address).ask(signed(GOOD)).verdict(), "200 pass");
    assert_eq!(edge.status()["needs_restart"], json!([]));
}

#[test]
fn root_without_the_capability_is_told_what_a_port_below_1024_needs() {
    Namespace::default().enter();
    let mut setup = saip_tests::edge::Setup::new("http://127.0.0.1:9", "listen.address = '127.0.0.1:80'");
    setup.wrapper = ["setpriv", "--bounding-set=-net_bind_service"].map(String::from).into();
    let error = saip_tests::process::run(&mut setup.daemon()).unwrap_err();
    crate::assert_holds(&error, "needs CAP_NET_BIND_SERVICE, which in a container even root may lack");
}
