//! A record at `<instance>._saip` is reached under any type, so its key does not prove the type that it signs with.

use std::thread::scope;

use saip_tests::agent::{Signing, key};
use saip_tests::dns::Dns;
use saip_tests::edge::Edge;
use saip_tests::vendor::edge_with;

use crate::assert_each;
use crate::dns::txt;

/// The seeds of the keys at `crawler-7._saip` and `admin-root._saip`.
const CRAWLER: u8 = 2;
const ADMIN: u8 = 3;

fn start(settings: &str) -> (Edge, Dns) {
    let records = txt("crawler-7._saip", CRAWLER) + &txt("admin-root._saip", ADMIN);
    edge_with(&records, &format!("kernel.mode = 'off'\nvendors.acme = 'vendor.example'\n{settings}"))
}

fn signed(seed: u8, id: &str, target: &str) -> String {
    Signing { key: key(seed), target, ..Signing::by(id) }.request()
}

#[test]
fn a_path_that_is_kept_for_a_type_refuses_a_key_that_does_not_prove_the_type() {
    let (edge, _dns) = start(
        "path = [
            { path = '/type', subjects = ['acme.admin.*'] },
            { path = '/type-of-any-vendor', subjects = ['*.admin.*'] },
            { path = '/vendor', subjects = ['acme.*.*'] },
            { path = '/instance', subjects = ['acme.*.crawler-7'] },
            { path = '/id', subjects = ['acme.admin.crawler-7'] },
        ]",
    );
    let for_type = ["/type", "/type-of-any-vendor"];
    assert_each(for_type, &["200 pass"], |target| edge.verdict(signed(ADMIN, "acme.admin.root", target)));
    assert_each(["/", "/vendor", "/instance", "/id"], &["vendor.example.admin.crawler-7"], |target| {
        edge.ask(signed(CRAWLER, "acme.admin.crawler-7", target)).upstream("saip-verified-id")
    });
    for id in ["acme.admin.crawler-7", "vendor.example.admin.crawler-7"] {
        assert_each(for_type, &["403 blocked"], |target| edge.verdict(signed(CRAWLER, id, target)));
    }
}

#[test]
fn the_ids_that_reach_one_record_share_the_rate_of_a_class_and_of_a_path() {
    for settings in ["classes.verified = '1/day'", "path = [{ path = '/search', rate = '1/day' }]"] {
        let (edge, _dns) = start(settings);
        let verdict = |seed, id: &str| edge.verdict(signed(seed, id, "/search"));
        assert_eq!([verdict(CRAWLER, "acme.a.crawler-7"), verdict(ADMIN, "acme.admin.root")], ["200 pass"; 2]);
        let ids =
            ["acme.a.crawler-7", "acme.b.crawler-7", "vendor.example.c.crawler-7", "acme.crawler-7", "acme.crawler.7"];
        assert_each(ids.map(|id| (settings, id)), &["429 throttled"], |(_, id)| verdict(CRAWLER, id));
    }
}

#[test]
fn top_counts_one_agent_whatever_unproved_type_it_signs_with() {
    let (edge, _dns) = start("");
    let table = scope(|scope| {
        let top = scope.spawn(|| edge.command("top --once"));
        while !top.is_finished() {
            for (seed, id) in [(CRAWLER, "acme.a.crawler-7"), (CRAWLER, "acme.b.crawler-7"), (ADMIN, "acme.admin.root")]
            {
                assert_eq!(edge.verdict(signed(seed, id, "/")), "200 pass");
            }
        }
        top.join().unwrap()
    });
    let mut agents: Vec<_> = table.split_whitespace().filter(|word| word.starts_with("vendor.example.")).collect();
    agents.sort_unstable();
    assert_eq!(agents, ["vendor.example.*.crawler-7", "vendor.example.admin.root"]);
}
