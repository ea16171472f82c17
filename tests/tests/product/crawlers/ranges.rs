//! Published ranges: fetching, keeping and refreshing them.

use rustix::process::Signal;
use saip_tests::directory::{Directory, FETCHING};
use saip_tests::process::wait_until;

use super::*;
use crate::{assert_each, assert_holds};

const BOT: &str = "ListBot/1.0";
const HOUR: u64 = 3600;

fn listing(network: &str) -> String {
    json!({ "creationTime": "2020-01-01T00:00:00", "prefixes": [{ "ipv4Prefix": network, "more": 1 }] }).to_string()
}

fn url(server: &Directory) -> String {
    format!("{}/list.json", server.url)
}

fn setup_for(server: &Directory) -> Setup {
    setup(&origin::echo(), &format!("{FETCHING}crawler = [{{ user_agent = 'ListBot', ranges = ['{}'] }}]", url(server)))
}

/// With a list of the crawler's own addresses that was fetched this long ago.
fn start_with_list(server: &Directory, age: u64) -> Edge {
    let setup = setup_for(server);
    store_list(&setup, &url(server), "192.0.2.0/24", age);
    setup.start()
}

#[test]
fn a_list_is_fetched_once_when_it_is_first_claimed_and_outlives_a_restart() {
    let server = Directory::default();
    // Google's largest list is longer than a key directory may be.
    server.serve(200, "Content-Type: application/octet-stream\r\n", &(listing("192.0.2.0/24") + &" ".repeat(100_000)));
    let edge = setup_for(&server).start();
    assert_eq!((visit(&edge, OWN[0], FIREFOX, "/").status, server.fetches()), (200, 0));
    assert_eq!([OWN, OTHER].map(|clients| statuses(&edge, clients, BOT)), [[200; 3], [403; 3]]);
    assert_holds(&visit(&edge, OTHER[0], BOT, "/").detail(), "198.51.100.1 is not in its published ranges");

    let is_stored = |file: std::fs::DirEntry| {
        file.path().extension().unwrap() == "json"
            && std::fs::read_to_string(file.path()).unwrap().contains(&server.url)
    };
    wait_until("the stored list", || edge.setup.path("state/ranges").read_dir().unwrap().flatten().any(is_stored));
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!([OWN, OTHER].map(|clients| statuses(&edge, clients, BOT)), [[200; 3], [403; 3]]);
    assert_eq!(server.fetches(), 1);
}

#[test]
fn an_address_outside_a_list_that_is_an_hour_old_has_it_fetched_once() {
    let server = Directory::default();
    server.serve(200, "", &listing("198.51.100.0/24"));
    let edge = start_with_list(&server, HOUR + 60);
    assert_eq!((statuses(&edge, OWN, BOT), server.fetches()), ([200; 3], 0));
    assert_eq!(statuses(&edge, OTHER, BOT), [200, 200, 403]);
    assert_eq!((statuses(&edge, OWN, BOT), server.fetches()), ([403; 3], 1));
}

#[test]
fn a_list_that_is_a_day_old_is_fetched_without_a_request() {
    let server = Directory::default();
    server.serve(200, "", "198.51.100.1\r\n198.51.100.2\r\n");
    let edge = start_with_list(&server, 24 * HOUR);
    wait_until("the refresh", || edge.command("crawlers ListBot").contains("2 networks"));
    assert_eq!(statuses(&edge, OTHER, BOT), [200, 200, 403]);
}

#[test]
fn nothing_but_a_good_list_replaces_a_good_list() {
    let wide = json!({ "prefixes": [{ "ipv4Prefix": "198.51.100.0/24" }, { "ipv6Prefix": "::/0" }] }).to_string();
    let answers = [
        (200, String::new()),
        (200, r#"{"prefixes":[]}"#.into()),
        (200, "<html>198.51.100.1</html>".into()),
        (200, listing("198.51.100.0/24")[..70].into()),
        (200, listing("0.0.0.0/0")),
        (200, wide),
        (404, listing("198.51.100.0/24")),
        (503, listing("198.51.100.0/24")),
    ];
    assert_each(answers, &["[403, 403, 403] [200, 200, 200], 1 fetch, stale"], |(status, body)| {
        let server = Directory::default();
        server.serve(*status, "", body);
        let edge = start_with_list(&server, 2 * HOUR);
        let [others, own] = [OTHER, OWN].map(|clients| statuses(&edge, clients, BOT));
        let state = if edge.command("crawlers ListBot").contains("STALE") { "stale" } else { "fresh" };
        format!("{others:?} {own:?}, {} fetch, {state}", server.fetches())
    });
}

#[test]
fn a_redirect_is_followed_and_is_held_to_the_same_guards() {
    let moved = Directory::default();
    moved.serve(200, "", &listing("192.0.2.0/24"));
    let forbidden = std::net::TcpListener::bind("127.0.0.9:0").unwrap();
    forbidden.set_nonblocking(true).unwrap();
    for (location, status, cause) in [
        (url(&moved), 200, ""),
        (format!("https://{}/", forbidden.local_addr().unwrap()), 503, "directories.allow_networks does not list it"),
        (url(&moved).replace("https", "http"), 503, "not a plain https:// one"),
        ("/list.json".into(), 503, "more than 5 times"),
    ] {
        let server = Directory::default();
        server.serve(301, &format!("Location: {location}\r\n"), "");
        let reply = visit(&setup_for(&server).start(), OWN[0], BOT, "/");
        assert_eq!(reply.status, status, "{location}");
        assert_holds(&reply.detail(), cause);
    }
    assert!(forbidden.accept().is_err() && moved.fetches() == 1);
}

#[test]
fn either_ranges_or_reverse_dns_confirms_and_a_claim_is_false_only_if_both_say_no() {
    let (dns, server) = (yandex_dns(), Directory::default());
    server.serve(503, "", "");
    let entry =
        |name, ranges: &str| format!("{{ user_agent = '{name}', domains = ['yandex.com'], ranges = ['{ranges}'] }}");
    let crawlers = format!("crawler = [{}, {}]", entry("BothBot", OTHER[0]), entry("ListBot", &url(&server)));
    let edge = start(&format!("{FETCHING}{}{crawlers}", dns.settings(dns.authority, "off")));
    let clients = [OWN[0], OTHER[0], OTHER[1]];
    assert_eq!(["BothBot", BOT].map(|bot| statuses(&edge, clients, bot)), [[200, 200, 403], [200, 503, 503]]);
}

#[test]
fn a_file_of_ranges_is_read_again_on_reload_unless_it_has_gone_bad() {
    let settings = "crawler = [{ user_agent = 'ListBot', ranges = ['ranges.txt', '2001:db8::/32'] }]";
    let setup = setup(&origin::echo(), settings);
    let path = setup.path("ranges.txt");
    std::fs::write(&path, "# Ours\n192.0.2.1\n").unwrap();
    let edge = setup.start();
    let clients = [OWN[0], OWN[1], "2001:db8::7"];
    assert_eq!(statuses(&edge, clients, BOT), [200, 403, 200]);
    std::fs::write(&path, listing("192.0.2.2")).unwrap();
    edge.command("reload");
    std::fs::write(&path, "").unwrap();
    assert_holds(&edge.try_command("reload").unwrap_err(), "ranges.txt");
    assert_holds(&edge.command("status"), "FAILED, so the old configuration is in use");
    assert_eq!(statuses(&edge, clients, BOT), [403, 200, 200]);
}
