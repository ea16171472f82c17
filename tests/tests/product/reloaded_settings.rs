//! The settings that a reload applies to a daemon which goes on serving.

use std::fs;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use saip_tests::agent::{GOOD, anonymous, get, key, record, signed, signed_with};
use saip_tests::client::Client;
use saip_tests::dns::{Dns, Signing};
use saip_tests::edge::{Edge, TLS};
use saip_tests::origin::{self, answering};
use saip_tests::process::{free_address, wait_until};
use serde_json::json;

use crate::assert_holds;

/// Reloads with `settings`, and with further listeners, which `more` has as TOML.
pub fn reload_with(edge: &Edge, settings: &str, more: &str) -> Result<String, String> {
    edge.setup.configure(settings);
    let path = edge.setup.path("edge.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap() + more).unwrap();
    edge.try_command("reload")
}

pub fn listener(address: SocketAddr) -> String {
    format!("[[listen]]\naddress = '{address}'\nupstream = '{}'\n", origin::echo())
}

#[test]
fn ten_reloads_that_change_nearly_everything_lose_no_signed_request() {
    let (edge, is_done, upstreams) = (Edge::start(TLS), AtomicBool::new(false), [origin::echo(), origin::echo()]);
    let reloads = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut kept = edge.client();
            while !is_done.load(Relaxed) {
                assert_eq!([kept.ask(signed(GOOD)).status, edge.ask(signed(GOOD)).status], [200; 2]);
            }
        });
        let reloads = (1..=10).map(|round| {
            let settings = format!(
                "{TLS}listen.upstream = {:?}
                 limits = {{ connections = {round}00, requests = {round}00, held_bodies_mib = {round}00 }}
                 timeouts.response = '{round}min'
                 dns.servers = ['127.0.0.{round}:9']
                 access_log.file = 'access-{round}'",
                &upstreams[round % 2..]
            );
            reload_with(&edge, &settings, &listener(free_address()))
        });
        let reloads = Vec::from_iter(reloads);
        is_done.store(true, Relaxed);
        reloads
    });
    assert!(reloads.iter().all(Result::is_ok), "{reloads:?}");
    assert!(edge.count("/requests/pass") > 0);
    assert_eq!(edge.status()["needs_restart"], json!([]));
}

#[test]
fn an_open_connection_gets_the_new_hosts_and_an_unchanged_upstream_keeps_its_connections() {
    let edge = Edge::start("workers = 1");
    let (mut kept, for_new_site) = (edge.client(), anonymous().replace("site.example", "new.example"));
    let port = kept.ask(&for_new_site).json()["port"].take();
    edge.reload(&format!("workers = 1\nlisten.upstreams = {{ 'new.example' = '{}' }}", answering(201)));
    assert_eq!(kept.ask(&for_new_site).status, 201);
    assert_eq!(kept.ask(anonymous()).json()["port"], port);
    edge.reload(&format!("workers = 1\nlisten.upstream = '{}'", answering(202)));
    assert_eq!(kept.ask(&for_new_site).status, 202);
}

#[test]
fn a_listener_is_added_and_removed_and_an_address_that_is_taken_changes_nothing() {
    let (edge, address) = (Edge::start(""), free_address());
    reload_with(&edge, "", &listener(address)).unwrap();
    let mut kept = Client::new(address);
    assert_eq!(kept.ask(signed(GOOD)).verdict(), "200 pass");
    assert_eq!(edge.status()["listeners"][1]["address"], address.to_string());

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let error = reload_with(&edge, "mode = 'observe'", &listener(taken.local_addr().unwrap())).unwrap_err();
    assert_holds(&error, "stop what is using it");
    assert_eq!((kept.ask(anonymous()).status, &edge.status()["mode"]), (200, &json!("enforce")));

    reload_with(&edge, "", "").unwrap();
    assert!(kept.is_closed());
    wait_until("the port to be closed", || TcpStream::connect(address).is_err());
    assert_eq!(edge.ask(anonymous()).status, 200);
}

#[test]
fn a_listener_that_moves_to_an_overlapping_address_serves_on_until_the_restart() {
    let edge = Edge::start("");
    let wider = format!("0.0.0.0:{}", edge.address.port());
    edge.reload(&format!("listen.address = '{wider}'"));
    assert_eq!(edge.ask(anonymous()).status, 200);
    assert_eq!(edge.status()["needs_restart"][0], format!("[[listen]] on {wider}"));
}

#[test]
fn a_proxy_that_is_no_longer_trusted_loses_its_connections_and_a_listener_can_take_up_tls() {
    let mut edge = Edge::start("listen.trusted_proxies = ['127.0.0.1']");
    let request = get("/", "X-Forwarded-For: 192.0.2.7\r\n");
    let mut kept = edge.client();
    assert_holds(&kept.ask(&request).upstream("x-forwarded-for"), "192.0.2.7");
    edge.reload(TLS);
    assert!(kept.is_closed());
    edge.is_tls = true;
    assert_eq!(edge.ask(&request).upstream("x-forwarded-for"), "127.0.0.1");
}

#[test]
fn limits_and_timeouts_hold_for_connections_that_are_open() {
    let edge = Edge::before(&origin::scripted(|_, client| client.line().map(drop)), "");
    let [mut large, mut slow] = [(); 2].map(|()| edge.client());
    edge.reload("limits.header_bytes = '8k'\ntimeouts.response = '100ms'");
    assert_eq!(large.ask(get("/", &format!("X: {}\r\n", "x".repeat(9000)))).status, 431);
    assert_eq!(slow.ask(anonymous()).status, 504);
}

#[test]
fn logs_begin_move_and_end_and_no_line_is_lost() {
    let edge = Edge::start("");
    let lines = |name: &str| fs::read_to_string(edge.setup.path(name)).unwrap_or_default().lines().count();
    let mut kept = edge.client();
    let mut ask_under = |settings: &str, count| {
        edge.reload(settings);
        (0..count).for_each(|_| assert_eq!(kept.ask(signed(GOOD)).status, 200));
    };
    ask_under("audit.file = 'audit'\naccess_log.file = 'first'", 2);
    ask_under("audit.file = 'audit'\naccess_log = { file = 'second', format = 'combined' }", 3);
    ask_under("", 4);
    let has_open = |name: &str| {
        let files = fs::read_dir(format!("/proc/{}/fd", edge.process.id())).unwrap().flatten();
        files.filter_map(|file| fs::read_link(file.path()).ok()).any(|path| path.ends_with(name))
    };
    wait_until("the files to be closed", || !["audit", "first", "second"].into_iter().any(has_open));
    assert_eq!(["audit", "first", "second"].map(lines), [5, 2, 3]);

    edge.setup.configure("mode = 'observe'\naudit.file = 'absent/audit'");
    assert_holds(&edge.try_command("reload").unwrap_err(), "cannot open the audit log");
    assert_eq!(edge.status()["mode"], "enforce");
}

#[test]
fn another_resolver_or_a_stricter_check_holds_at_once_for_names_that_are_cached() {
    let zone = |seed| format!("_saip 3600 TXT \"{}\"", record(&key(seed)));
    let [old, new] = [3, 4].map(|seed| Dns::start(&[("vendor.example", Signing::Unsigned, &zone(seed))]));
    let edge = Edge::start(&old.settings(old.resolver, "validate"));
    let statuses = || [3, 4].map(|seed| edge.ask(signed_with(seed, "vendor.example.crawler.a")).status);
    assert_eq!(statuses(), [200, 403]);
    edge.reload(&new.settings(new.resolver, "validate"));
    assert_eq!(statuses(), [403, 200]);
    edge.reload(&new.settings(new.resolver, "require"));
    assert!(!statuses().contains(&200));
    assert_eq!(edge.status()["dnssec"], "required");
}

#[test]
fn another_state_folder_needs_a_restart_and_is_no_change_to_the_admin_section() {
    let edge = Edge::start("");
    edge.reload("state_dir = 'other'");
    assert_eq!(edge.process.logged("the change to state_dir needs "), "a restart");
    assert!(!edge.process.log().contains("[admin]"));
}
