//! A fleet serves each signature once, however its nodes keep their nonces in the store.

use std::sync::Barrier;

use saip_proto::Stamp;
use saip_tests::agent::{GOOD, Signing, now, signed, stamp};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{run, wait_until};
use saip_tests::redis::Redis;

use crate::fleet_replays::served_by;
use crate::{assert_each, assert_holds};

const PASS: &str = "200 pass";
const REUSED: &str = "403 nonce_reused";

fn node(store: &Redis, layout: &str) -> Edge {
    Edge::start(&format!("{}fleet.nonces = '{layout}'", store.setting()))
}

fn count(store: &Redis, pattern: &str) -> u64 {
    store.ask(&format!("eval return#redis.call('keys','{pattern}') 0")).trim().parse().unwrap()
}

/// Sends a batch of the same signatures to both nodes at once.
fn assert_one_wins_each_race(nodes: [&Edge; 2]) {
    let requests = Vec::from_iter((0..32).map(|_| signed(GOOD)));
    let together = Barrier::new(2 * requests.len());
    let send = |node: &Edge, request: &str| {
        together.wait();
        node.verdict(request)
    };
    std::thread::scope(|scope| {
        let race = |request| nodes.map(|node| scope.spawn(move || send(node, request)));
        for threads in Vec::from_iter(requests.iter().map(String::as_str).map(race)) {
            let mut verdicts = threads.map(|thread| thread.join().unwrap());
            verdicts.sort();
            assert_eq!(verdicts, [PASS, REUSED]);
        }
    });
}

#[test]
fn sets_hold_the_nonces_of_each_second_for_as_long_as_its_signatures_are_accepted() {
    let store = Redis::start("");
    let [first, second] = ["sets"; 2].map(|layout| node(&store, layout));
    let date = now();
    let requests = [(); 3].map(|()| Signing { stamp: stamp(date), ..Signing::by(GOOD) }.request());
    assert_each(&requests, &[PASS], |request| first.verdict(request));
    assert_each(&requests, &[REUSED], |replay| second.verdict(replay));
    let [members, lifetime] =
        ["scard", "ttl"].map(|command| store.ask(&format!("{command} saip:s:{date}")).trim().parse::<u64>().unwrap());
    assert_eq!((members, count(&store, "saip:n:*")), (3, 0));
    assert!((date + 359..=date + 400).contains(&(now() + lifetime)), "{lifetime}");
    assert_one_wins_each_race([&first, &second]);
}

#[test]
fn with_sets_a_nonce_that_is_signed_again_with_another_date_is_refused_by_the_node_that_has_seen_it() {
    let store = Redis::start("");
    let [one, other] = ["sets"; 2].map(|layout| node(&store, layout));
    let date = now();
    let [before, after] =
        [date, date + 1].map(|ts| Signing { stamp: Stamp::from_random(ts, &[7; 16]), ..Signing::by(GOOD) }.request());
    assert_eq!([one.verdict(before), one.verdict(&after), other.verdict(&after)], [PASS, REUSED, PASS]);
}

#[test]
fn no_signature_is_served_twice_while_a_fleet_changes_its_layout_either_way() {
    for [old, new] in [["keys", "sets"], ["sets", "keys"]] {
        let store = Redis::start("");
        let first = node(&store, old);
        let (before, second) = (served_by(&first, 5), node(&store, new));
        assert_each(&before, &[REUSED], |replay| second.verdict(replay));
        assert_each(&served_by(&second, 5), &[REUSED], |replay| first.verdict(replay));
        assert_each(&served_by(&first, 5), &[REUSED], |replay| second.verdict(replay));
        assert_one_wins_each_race([&first, &second]);

        // The nonces of the old layout outlive its last node.
        drop([first, second]);
        let later = node(&store, new);
        assert_each(&before, &[REUSED], |replay| later.verdict(replay));
    }
}

#[test]
fn nodes_with_different_layouts_serve_no_signature_twice_after_the_store_is_emptied() {
    let store = Redis::start("");
    let nodes = ["keys", "sets"].map(|layout| node(&store, layout));
    let replays = nodes.each_ref().map(|node| served_by(node, 5));
    store.ask("flushall");
    for (node, replays) in nodes.iter().rev().zip(&replays) {
        assert_each(replays, &["503 temperror", "403 timestamp_invalid"], |replay| node.verdict(replay));
    }
    wait_until("fresh signatures", || nodes.iter().all(|node| node.verdict(signed(GOOD)) == PASS));
    assert_one_wins_each_race(nodes.each_ref());
}

#[test]
fn a_cluster_cannot_have_sets() {
    let setup = Setup::new(&origin::echo(), "fleet = { redis = '127.0.0.1:1', cluster = true, nonces = 'sets' }");
    assert_holds(&run(&mut setup.daemon()).unwrap_err(), "to one server of a cluster");
}
