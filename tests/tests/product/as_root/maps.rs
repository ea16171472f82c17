//! The maps agree with the daemon, and the daemon carries on when they cannot.

use std::fmt::Write;

use saip_tests::agent::{GOOD, ROGUE, signed};
use saip_tests::process::wait_until;
use saip_tests::site::{Site, bpftool};

use super::{NO_ANSWERS, XDP, assert_dropped};
use crate::assert_holds;

/// What becomes of a request from each id: `s`erved, `r`efused by the daemon, or `d`ropped.
fn fates(site: &Site, ids: &[String]) -> String {
    let mut clients: Vec<_> = ids.iter().map(|_| site.edge.client()).collect();
    clients.iter_mut().zip(ids).for_each(|(client, id)| client.write(signed(id)).unwrap());
    clients
        .iter_mut()
        .map(|client| client.reply().map_or('d', |reply| if reply.status == 200 { 's' } else { 'r' }))
        .collect()
}

fn entries(site: &Site, map: &str) -> usize {
    bpftool(&format!("map dump id {}", site.map(map)["id"])).as_array().unwrap().len()
}

fn start(settings: &str) -> Site {
    Site::start(&format!("{XDP}{NO_ANSWERS}kernel.shut_out = false\n{settings}"))
}

#[test]
fn after_any_commands_and_reloads_the_kernel_drops_exactly_what_the_daemon_refuses() {
    let ids = ["a.x", "a.y", "b.x", "b.y"].map(|end| [format!("acme.example.{end}"), format!("acme.{end}")]).concat();
    let vendors = "vendors.acme = 'acme.example'\n";
    let mut random = fastrand::Rng::with_seed(11);
    let plain = Site::start(&format!("{vendors}kernel.mode = 'off'"));
    let site = start(vendors);
    let mut seen = String::new();
    for _ in 0..12 {
        let mut pattern = || {
            ["acme *", "a b *", "x y *"]
                .map(|names| random.choice(names.split(' ').collect::<Vec<_>>()).unwrap())
                .join(".")
        };
        let subjects = [(); 5].map(|()| pattern());
        let mut file = format!("{vendors}rule = [");
        for subject in &subjects[..2] {
            write!(file, "{{ subject = '{subject}', action = '{}' }},", random.choice(["block", "allow"]).unwrap())
                .unwrap();
        }
        let verbs = subjects
            .each_ref()
            .map(|_| random.choice(["block", "allow", "degrade", "clear", "clear", "clear"]).unwrap());
        for each @ Site { edge, .. } in [&plain, &site] {
            each.reload(&format!("{file}]"));
            verbs
                .iter()
                .zip(&subjects)
                .skip(2)
                .for_each(|(verb, subject)| drop(edge.command(&format!("{verb} {subject}"))));
        }
        let expected = plain.wire.client.run(|| fates(&plain, &ids)).replace('r', "d");
        assert_eq!(fates(&site, &ids), expected, "{}", site.edge.command("status"));
        seen += &expected;
    }
    assert!(seen.matches('d').count() > 10 && seen.matches('s').count() > 10, "{seen}");
}

#[test]
fn expired_and_reloaded_rules_leave_the_maps() {
    let site = start(
        "rule = [{ subject = 'acme.example.a.*', action = 'block' }, { subject = '192.0.2.0/24', action = 'block' }]",
    );
    site.edge.command(&format!("block {ROGUE} --for 2s"));
    site.edge.command("block 203.0.113.0/24 --for 2s");
    let held = || ["BLOCK", "BLOCKED_NETS"].map(|map| entries(&site, map));
    wait_until("the timed rules to go", || held() == [1, 1]);
    site.reload("");
    assert_eq!(held(), [0, 0]);
}

#[test]
fn a_full_map_leaves_the_rest_to_the_daemon_and_refills_as_room_comes() {
    let site = start("kernel.max_subjects = 2");
    let ids = ["x", "y", "z"].map(|instance| format!("acme.example.a.{instance}"));
    ids.iter().for_each(|id| drop(site.edge.command(&format!("block {id}"))));
    assert_eq!(fates(&site, &ids), "ddr");
    assert_holds(&site.edge.command("status"), "the BLOCK map is full");
    site.edge.command("clear acme.example.a.x");
    assert_eq!(fates(&site, &ids), "sdd");

    // An exemption takes a block's place, since without it a served agent would be dropped.
    for words in ["clear acme.example.a.y", "block acme.example.*.*", "allow acme.example.a.x"] {
        site.edge.command(words);
    }
    assert_eq!(fates(&site, &ids).replace('r', "d"), "sdd");
}

#[test]
fn the_hash_is_sized_for_the_rules_at_start_up_and_later_ones_go_on_into_a_trie() {
    let id = |number: usize| format!("acme.example.t.n{number}");
    let rules = |count| String::from_iter((0..count).map(|it| format!("{{subject='{}',action='block'}},", id(it))));
    let site = start("");
    site.reload(&format!("rule = [{}]", rules(5000)));
    let held = || ["BLOCK", "MORE_BLOCKS"].map(|map| entries(&site, map));
    assert_eq!(held(), [4096, 904]);
    let sample = Vec::from_iter((0..=5000).step_by(100).map(id));
    assert_eq!(fates(&site, &sample), "d".repeat(50) + "s");

    // An exemption in the trie outranks a block in either map.
    site.edge.command("block other.example.*.*");
    site.edge.command("allow other.example.t.x");
    assert_eq!(fates(&site, &["other.example.t.x".into(), "other.example.t.y".into()]).replace('r', "s"), "sd");
    site.reload("");
    assert_eq!((held(), fates(&site, &sample)), ([0, 2], "s".repeat(51)));

    assert_eq!(start(&format!("rule = [{}]", rules(5000))).map("BLOCK")["max_entries"], 8192);
}

#[test]
fn when_a_map_cannot_be_updated_the_kernel_stands_down_and_the_daemon_says_so() {
    let site = start("");
    site.edge.command(&format!("block {GOOD}"));
    assert_dropped(&mut site.edge.client(), signed(GOOD));
    bpftool(&format!("map freeze id {}", site.map("BLOCK")["id"]));

    site.edge.command(&format!("clear {GOOD}"));
    site.edge.command(&format!("block {ROGUE}"));
    assert_eq!(fates(&site, &[GOOD.into(), ROGUE.into()]), "sr");
    site.edge.process.logged("the daemon enforces every rule itself");
    assert_holds(&site.edge.command("status"), "a map cannot be updated");
}
