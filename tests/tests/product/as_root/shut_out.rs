//! The third step of escalation, and whom it must leave alone.

use std::io::ErrorKind;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use saip_tests::agent::{GOOD, ROGUE, anonymous, forged, get, signed};
use saip_tests::client::Client;
use saip_tests::edge::TLS;
use saip_tests::namespace::{CLIENT, CLIENT_V6, SERVER};
use saip_tests::packet::Segment;
use saip_tests::process::wait_until;
use saip_tests::site::Site;
use saip_tests::tls;

use super::{HOOKS, NO_ANSWERS, XDP};
use crate::assert_holds;

/// Over twice as many refused connections as are tolerated at once.
const FLOOD: usize = 250;
const BRIEF: Duration = Duration::from_millis(300);

/// Opens connections that each carry one request, until one cannot be opened. Gives their number.
fn flood(site: &Site, source: &str, request: impl Fn() -> String) -> usize {
    let open = |_| {
        let mut client = Client::over(site.connect(source, BRIEF).ok()?, site.edge.is_tls);
        client.write(request()).ok().map(|()| client)
    };
    let mut clients: Vec<_> = (0..FLOOD).map_while(open).collect();
    for client in &mut clients {
        client.socket.set_read_timeout(Some(saip_tests::process::PATIENCE)).unwrap();
        assert!(client.reply().map_or(true, |reply| reply.status >= 400));
    }
    clients.len()
}

#[track_caller]
pub fn assert_cannot_connect(site: &Site, source: &str) {
    assert_eq!(site.connect(source, BRIEF).map_err(|error| error.kind()).err(), Some(ErrorKind::TimedOut));
}

fn start(settings: &str) -> Site {
    let site = Site::start(&format!("{NO_ANSWERS}{settings}"));
    site.edge.command(&format!("block {ROGUE}"));
    site
}

#[test]
fn a_blocked_agents_handshake_flood_is_cut_off_at_our_port_alone() {
    for (hook, name) in HOOKS {
        let site = start(&format!("{hook}{TLS}"));
        let _other_service = site.wire.server.run(|| TcpListener::bind("0.0.0.0:22").unwrap());
        site.wire.client.ip("address add 198.51.100.3/24 dev eth0");
        assert!((100..FLOOD).contains(&flood(&site, CLIENT, || signed(ROGUE))));
        assert_cannot_connect(&site, CLIENT);
        assert!(site.edge.count(&format!("/kernel/{name}/shut_out_packets")) > 0);
        site.edge.process.logged(&format!("{CLIENT}/32 is shut out for 10 s"));
        assert_holds(&site.edge.command("status"), &format!("{CLIENT}/32, "));

        TcpStream::connect((SERVER, 22)).unwrap();
        assert_eq!(site.client("198.51.100.3").ask(signed(GOOD)).status, 200);
        site.edge.command(&format!("clear {ROGUE}"));
        assert_eq!(site.client(CLIENT).ask(signed(ROGUE)).status, 200);
    }
}

#[test]
fn dropped_requests_shut_out_a_whole_ipv6_64_until_its_time_is_up() {
    let site = start(XDP);
    let (same_64, next_64) = ("2001:db8:0:1::77", "2001:db8:0:2::2");
    for address in [same_64, next_64] {
        site.wire.client.ip(&format!("address add {address}/48 dev eth0 nodad"));
    }
    super::assert_dropped(&mut site.client(CLIENT_V6), signed(ROGUE));
    flood(&site, CLIENT_V6, || signed(ROGUE));
    assert_cannot_connect(&site, same_64);
    assert_eq!([next_64, CLIENT].map(|source| site.client(source).ask(anonymous()).status), [200; 2]);

    wait_until("the shut-out to end", || site.connect(CLIENT_V6, BRIEF).is_ok());
    flood(&site, CLIENT_V6, || signed(ROGUE));
    site.edge.process.logged("2001:db8:0:1::/64 is shut out for 20 s");
}

#[test]
fn a_forger_is_shut_out_at_no_cost_to_the_identity_that_it_names() {
    let site = start(&format!("{XDP}classes.verified = '2/day'"));
    flood(&site, CLIENT, || forged(GOOD));
    assert_cannot_connect(&site, CLIENT);
    assert_eq!(site.client(CLIENT_V6).ask(signed(GOOD)).status, 200);
    assert_holds(&site.edge.command(&format!("clear {CLIENT}")), "cleared shut-out");
    assert_eq!(site.client(CLIENT).ask(signed(GOOD)).status, 200);
}

#[test]
fn an_address_that_has_served_anyone_else_is_slowed_and_its_open_connections_carry_on() {
    let replayed = signed(GOOD);
    let floods: [(String, &dyn Fn() -> String); 4] = [
        (anonymous(), &|| signed(ROGUE)),
        (signed(GOOD), &|| signed(ROGUE)),
        (signed(GOOD), &|| forged(GOOD)),
        (replayed.clone(), &|| replayed.clone()),
    ];
    for (served, request) in floods {
        let site = start(&format!("{XDP}{TLS}"));
        let mut neighbour = site.edge.client();
        assert_eq!(neighbour.ask(served).status, 200);
        assert!((100..FLOOD).contains(&flood(&site, CLIENT, request)));
        assert_eq!(["/shut_outs", "/slowdowns"].map(|count| site.edge.count(count)), [0, 1]);
        assert_holds(&site.edge.command("status"), &format!("{CLIENT}/32, slowed, "));
        assert_eq!([neighbour.ask(signed(GOOD)), site.edge.ask(signed(GOOD))].map(|reply| reply.status), [200; 2]);
    }
}

#[test]
fn bare_handshakes_are_cut_off_unless_as_many_connections_are_served() {
    let handshake = |site: &Site| {
        let mut socket = site.connect(CLIENT, BRIEF).ok()?;
        let mut session =
            rustls::ClientConnection::new(tls::client("http/1.1"), "localhost".try_into().unwrap()).unwrap();
        session.complete_io(&mut socket).ok()
    };
    for hook in [HOOKS[0].0, HOOKS[1].0, "kernel.shut_out = true\nkernel.mode = 'off'\n"] {
        let site = start(&format!("{hook}{TLS}"));
        assert!((100..2000).contains(&(0..2000).map_while(|_| handshake(&site)).count()));
        assert_holds(&site.edge.command("status"), "s left: TLS handshakes with no request");
    }
    let site = start(&format!("{XDP}{TLS}"));
    assert!((0..FLOOD).all(|_| handshake(&site).is_some() && site.edge.ask(anonymous()).status == 200));
    assert_eq!(["/shut_outs", "/slowdowns"].map(|count| site.edge.count(count)), [0, 0]);
}

#[test]
fn a_blocked_crawlers_ban_ends_with_its_rule() {
    let (site, request) = (start(XDP), || get("/", "User-Agent: Bytespider\r\n"));
    site.edge.command("block crawler:Bytespider");
    flood(&site, CLIENT, request);
    assert_cannot_connect(&site, CLIENT);
    site.edge.command("clear crawler:Bytespider");
    assert_eq!(Client::over(site.connect(CLIENT, BRIEF).unwrap(), false).ask(request()).status, 200);
}

#[test]
fn forged_claims_of_a_throttled_id_do_not_get_its_address_banned() {
    for settings in ["", TLS] {
        let site = start(&format!("{XDP}{settings}classes.verified = '1/day'"));
        assert_eq!([(); 2].map(|()| site.edge.ask(signed(GOOD)).status), [200, 429]);
        flood(&site, CLIENT, || forged(GOOD));
        wait_until("the address to be slowed", || site.edge.count("/slowdowns") == 1);
        assert_eq!(site.edge.count("/shut_outs"), 0);
    }
}

#[test]
fn a_neighbour_with_an_open_connection_is_served_and_turns_the_ban_into_a_slowdown() {
    let site = start(&format!("{XDP}timeouts.header = '1h'"));
    let mut neighbour = site.edge.client();
    flood(&site, CLIENT, || signed(ROGUE));
    assert_cannot_connect(&site, CLIENT);
    assert_eq!([neighbour.ask(signed(GOOD)), site.edge.ask(signed(GOOD))].map(|reply| reply.status), [200; 2]);
    assert_eq!(site.edge.count("/slowdowns"), 1);
}

#[test]
fn a_trusted_proxy_and_the_list_never_to_drop_are_not_shut_out() {
    for setting in ["listen.trusted_proxies", "kernel.never_drop"] {
        let site = start(&format!("{XDP}{setting} = ['{CLIENT}']"));
        assert_eq!(flood(&site, CLIENT, || signed(ROGUE)), FLOOD);
        assert_eq!((site.edge.count("/requests/blocked"), site.edge.count("/shut_outs")), (FLOOD as u64, 0));
    }
}

#[test]
fn packets_with_a_forged_source_never_shut_it_out() {
    let (site, request, victim) = (start(XDP), signed(ROGUE), "198.51.100.9");
    for port in 20_000..20_000 + FLOOD as u16 {
        let syn = Segment::syn(victim, port);
        syn.send();
        syn.then(&request).send();
    }
    // This drop is reported after all of those.
    assert!(site.edge.client().try_ask(&request).is_err());
    assert!(site.dropped()[0] > 100);
    site.wire.client.ip(&format!("address add {victim}/24 dev eth0"));
    assert_eq!((site.edge.count("/shut_outs"), site.client(victim).ask(anonymous()).status), (0, 200));
}

#[test]
fn forged_packets_cannot_get_an_open_connection_dropped() {
    let (site, request) = (start(XDP), signed(ROGUE));
    let mut victim = site.edge.client();
    assert_eq!(victim.ask(signed(GOOD)).status, 200);
    let syn = Segment::syn(CLIENT, victim.socket.local_addr().unwrap().port());
    syn.send();
    syn.then(&request).send();
    assert_eq!((victim.ask(signed(GOOD)).status, site.dropped()), (200, [0, 0]));
}
