//! One vendor or one address takes all that it can of a registry, and the others do not notice.

use saip_tests::agent::{get, key, signed_with};
use saip_tests::client::Client;
use saip_tests::dns::Dns;
use saip_tests::dns::Signing::Unsigned;
use saip_tests::edge::Edge;
use saip_tests::process::wait_until;
use saip_tests::registry::Registry;
use serde_json::{Value, json};

use crate::assert_holds;
use crate::dns::txt;

const VENDORS: [&str; 2] = ["greedy.example", "modest.example"];

/// Both vendors have registered, and the key of seed 2 speaks for them.
fn registry(flags: &str) -> (Registry, Dns) {
    let records = txt("_saip", 2) + &txt("*", 2);
    let dns = Dns::start(&VENDORS.map(|vendor| (vendor, Unsigned, &*records)));
    let mut registry = Registry::new(&dns, flags);
    registry.start();
    VENDORS.iter().for_each(|domain| act(&registry, json!({ "action": "register", "domain": domain })));
    (registry, dns)
}

#[track_caller]
fn act(registry: &Registry, action: Value) {
    let reply = registry.send(&registry.request(action), &key(2));
    assert_eq!(reply.status, 200, "{}", reply.detail());
}

#[test]
fn an_address_has_a_burst_and_what_it_asks_about_one_thing_leaves_it_the_others() {
    let (registry, _dns) = registry("--rate 1 --unlimited 127.0.0.9/32");
    let ids = VENDORS.map(|vendor| format!("{vendor}.t.one"));
    act(
        &registry,
        json!({ "action": "enrol", "instances": ids.each_ref().map(|id| json!({ "id": id, "key": key(3).public_key() })) }),
    );
    let served = |source, path: &str| {
        let mut client = Client::from(source, registry.address);
        (0..700).filter(|_| client.ask(get(path, "")).status == 200).count()
    };
    for path in
        ["/keys/modest.example.t.invented", &format!("/keys/{}", ids[0]), &format!("/keys/{}", ids[1]), "/feed/0"]
    {
        assert!((500..600).contains(&served("127.0.0.7", path)), "{path}");
    }
    let mut client = Client::from("127.0.0.7", registry.address);
    let refusal = (0..100).map(|_| client.ask(get("/info", ""))).find(|reply| reply.status == 429).unwrap();
    assert_eq!(refusal.header("retry-after"), "1");
    assert_holds(&refusal.detail(), "1 requests a second");
    assert!(served("127.0.0.8", "/info") >= 500);
    assert_eq!(served("127.0.0.9", "/info"), 700);
}

#[test]
fn an_address_that_holds_every_connection_loses_its_own() {
    let (registry, _dns) = registry("");
    let mut early = Client::from("127.0.0.8", registry.address);
    let mut held = Vec::from_iter((0..950).map(|_| Client::from("127.0.0.7", registry.address).socket));
    assert_eq!(Client::from("127.0.0.9", registry.address).ask(get("/info", "")).status, 200);
    assert!(Client::over(held.remove(0), false).is_closed());
    assert_eq!(early.ask(get("/info", "")).status, 200);
}

#[test]
fn the_last_places_for_vendors_are_kept_for_new_domains() {
    let (registry, _dns) = registry("--max-vendors 16");
    let register =
        |domain: &str| registry.send(&registry.request(json!({ "action": "register", "domain": domain })), &key(2));
    assert_eq!((0..20).filter(|number| register(&format!("n{number}.greedy.example")).status == 200).count(), 11);
    assert_holds(&register("other.greedy.example").detail(), "greedy.example has had its share");
    assert_eq!(register("sub.modest.example").status, 200);
}

#[test]
fn reports_on_one_vendor_make_room_for_those_on_another() {
    let (mut registry, _dns) = registry("");
    let edge = key(9);
    registry.operate(&format!("enrol-edge {}", edge.public_key())).unwrap();
    let report = |registry: &Registry, id: &str| {
        registry.send(&registry.request(json!({ "action": "anomaly", "id": id, "anomaly": "odd" })), &edge).status
    };
    assert_eq!(["modest.example.t.early", "greedy.example.t.n"].map(|id| report(&registry, id)), [200; 2]);
    registry.process = None;
    let database = rusqlite::Connection::open(registry.path("data/registry.db")).unwrap();
    let copy = "INSERT INTO reports WITH RECURSIVE numbers(n) AS (VALUES (3) UNION ALL SELECT n + 1 FROM numbers WHERE n < 20000)
        SELECT id || n, edge, finding, domain, penalty, count, ts + 1, owner FROM reports, numbers WHERE domain LIKE 'greedy%'";
    assert_eq!(database.execute(copy, []).unwrap(), 19_998);
    registry.start();

    let ids = ["greedy.example.t.more", "modest.example.t.late", "greedy.example.t.most"];
    assert_eq!(ids.map(|id| report(&registry, id)), [200; 3]);
    let count =
        |domain| database.query_row("SELECT count(*) FROM reports WHERE domain = ?", [domain], |row| row.get(0));
    assert_eq!(VENDORS.map(count), [Ok(19_998), Ok(2)]);
}

#[test]
fn a_revocation_does_not_wait_behind_twenty_thousand_of_another_vendor() {
    let (registry, dns) = registry("");
    for batch in 0..20 {
        let ids = Vec::from_iter((0..1000).map(|number| format!("greedy.example.t.n{batch}x{number}")));
        act(&registry, json!({ "action": "revoke", "ids": ids }));
    }
    act(&registry, json!({ "action": "revoke", "ids": ["modest.example.t.stolen"] }));
    let edge = Edge::start(
        &(dns.settings(dns.authority, "off") + &registry.setting("") + "kernel.mode = 'off'\nstate_dir = 'state'"),
    );
    let is_revoked = |id| edge.verdict(signed_with(2, id)) == "403 revoked";
    wait_until("the modest vendor's", || is_revoked("modest.example.t.stolen"));
    wait_until("the greedy vendor's", || is_revoked("greedy.example.t.n19x999"));
    // Each rule has the next row.
    let state = rusqlite::Connection::open(edge.setup.path("state/state.db")).unwrap();
    let rows = "SELECT count(*), sum(id * (vendor = 'modest.example')) FROM rules";
    let (count, row): (u32, u32) = state.query_row(rows, [], |row| row.try_into()).unwrap();
    assert!(count == 20_001 && row <= 501, "{count} {row}");
}
