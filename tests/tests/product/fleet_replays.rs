//! A fleet whose store loses data serves no signature twice, and soon serves fresh ones again.

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, SECRET_FILE, Signing, now, rolling, signed, stamp};
use saip_tests::edge::{Edge, Setup};
use saip_tests::origin;
use saip_tests::process::{wait_for, wait_until};
use saip_tests::redis::Redis;

use crate::{assert_each, assert_holds};

/// While the store is held up, and afterwards.
const REFUSED: [&str; 3] = ["503 temperror", "403 timestamp_invalid", "403 nonce_reused"];

pub fn served_by(node: &Edge, count: usize) -> Vec<String> {
    let requests = Vec::from_iter((0..count).map(|_| signed(GOOD)));
    assert_each(&requests, &["200 pass"], |request| node.verdict(request));
    requests
}

/// At once, and again when fresh signatures are served.
#[track_caller]
fn assert_stay_refused(node: &Edge, replays: &[String]) {
    assert_each(replays, &REFUSED, |replay| node.verdict(replay));
    wait_until("fresh signatures", || (0..20).all(|_| node.verdict(signed(GOOD)) == "200 pass"));
    wait_until("the last slot", || {
        let verdicts = Vec::from_iter(replays.iter().map(|replay| node.verdict(replay)));
        assert_each(&verdicts, &REFUSED, |verdict| verdict.to_string());
        !verdicts.iter().any(|verdict| verdict == REFUSED[0])
    });
}

#[test]
fn after_a_restart_from_an_older_snapshot_with_info_or_without() {
    for (user, login) in [("", ""), ("user edge on >sesame ~saip:* +@all -@dangerous", "edge:sesame@")] {
        let mut store = Redis::start(user);
        let settings = store.setting().replace("//", &format!("//{login}"));
        let first = Edge::start(&settings);
        store.ask("save");
        let replays = served_by(&first, 5);
        // So that only the store can tell of its loss.
        drop(first);
        store.kill();
        store.start_again();
        assert_stay_refused(&Edge::start(&settings), &replays);
    }
}

#[test]
fn after_the_store_is_emptied_at_once_and_at_a_later_node() {
    let store = Redis::start("");
    let [first, second] = [(); 2].map(|()| Edge::start(&store.setting()));
    let (replays, losses) = (served_by(&first, 5), second.count("/fleet/losses"));
    store.ask("flushall");
    assert_stay_refused(&second, &replays);
    assert_eq!(second.count("/fleet/losses"), losses + 1);

    let replays = served_by(&first, 5);
    drop([first, second]);
    store.ask("flushall");
    let later = Edge::start(&store.setting());
    assert_stay_refused(&later, &replays);
    let unseen = Signing { stamp: stamp(now() - 60), ..Signing::by(GOOD) }.request();
    assert_holds(&later.ask(unseen).detail(), "may have lost the nonces");
}

#[test]
fn after_one_shard_of_a_cluster_is_emptied() {
    let servers = Redis::cluster();
    let [first, second] = [(); 2].map(|()| Edge::start(&format!("{}fleet.cluster = true", servers[0].setting())));
    for server in &servers[1..] {
        // The slots recover one after another.
        let mut replays = Vec::new();
        wait_until("fresh signatures", || {
            replays = Vec::from_iter((0..60).map(|_| signed(GOOD)));
            replays.iter().all(|request| first.verdict(request) == "200 pass")
        });
        server.ask("flushall");
        assert_stay_refused(&second, &replays);
    }
}

#[test]
fn a_signature_that_is_dated_ahead_is_not_served_again_and_holds_up_no_correct_one() {
    let store = Redis::start("");
    let [first, second] = [(); 2].map(|()| Edge::start(&store.setting()));
    let date = now() + 200;
    let ahead = [date - 180, date].map(|date| Signing { stamp: stamp(date), ..Signing::by(ROGUE) }.request());
    assert_each(&ahead, &["200 pass"], |request| first.verdict(request));
    store.ask("flushall");
    for node in [&second, &Edge::start(&store.setting())] {
        assert_each(&ahead, &REFUSED, |replay| node.verdict(replay));
        wait_until("correct dates", || [GOOD, ROGUE].iter().all(|id| node.verdict(signed(id)) == "200 pass"));
        assert_each(&ahead, &REFUSED, |replay| node.verdict(replay));
    }
}

#[test]
fn a_sequence_number_that_only_a_paused_node_has_seen_is_not_accepted_again() {
    let (store, id) = (Redis::start(""), "rolling.example.sensor.one");
    let key = "key = [{ subject = 'rolling.example.*.*', secret_file = 'secret', rolling = true }]";
    let [first, second] = [(); 2].map(|()| {
        let setup = Setup::new(&origin::echo(), &(store.setting() + key));
        std::fs::write(setup.path("secret"), SECRET_FILE).unwrap();
        setup.start()
    });
    wait_until("the first number", || second.verdict(rolling(id, 0, "")) == "200 pass");
    assert_each(1..4, &["200 pass"], |number| first.verdict(rolling(id, *number, "")));
    first.process.signal(Signal::STOP);
    store.ask("flushall");
    wait_until("the wait for the node", || {
        let reply = second.ask(rolling(id, 1, ""));
        assert_eq!(reply.status, 503);
        reply.detail().contains("putting them back")
    });
    first.process.signal(Signal::CONT);
    let settled = |number| {
        wait_for("the sequence", || Some(second.verdict(rolling(id, number, ""))).filter(|it| it != REFUSED[0]))
    };
    assert_eq!([2, 4].map(settled), ["403 sequence_invalid", "200 pass"]);
}
