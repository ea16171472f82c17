//! Several nodes on one real store.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE, anonymous, signed};
use saip_tests::edge::Edge;
use saip_tests::flood::flood;
use saip_tests::process::wait_until;
use saip_tests::redis::Redis;
use saip_tests::vendor::{ID, Vendor, edge_with};

use crate::assert_holds;

fn nodes<const N: usize>(settings: &str) -> [Edge; N] {
    [(); N].map(|()| Edge::start(settings))
}

#[track_caller]
fn wait_for_verdict(edge: &Edge, id: &str, verdict: &str) {
    wait_until(verdict, || edge.client().try_ask(signed(id)).is_ok_and(|reply| reply.verdict() == verdict));
}

/// Races requests at all the nodes, and has a rule go from the first to the last.
fn assert_is_one_fleet(nodes: &[Edge; 3]) {
    wait_until("the store", || nodes.iter().all(|node| node.status()["fleet"]["store_up"] == true));
    for _ in 0..30 {
        let (request, start) = (signed(GOOD), Barrier::new(3));
        let race = |node: &Edge| {
            let mut client = node.client();
            start.wait();
            client.ask(&request).verdict()
        };
        let mut verdicts = std::thread::scope(|scope| {
            nodes.each_ref().map(|node| scope.spawn(|| race(node))).map(|racer| racer.join().unwrap())
        });
        verdicts.sort();
        assert_eq!(verdicts, ["200 pass", "403 nonce_reused", "403 nonce_reused"]);
    }
    wait_until("the rule to be stored", || nodes[0].try_command(&format!("block {ROGUE}")).is_ok());
    wait_for_verdict(&nodes[2], ROGUE, "403 blocked");
    nodes[2].command(&format!("clear {ROGUE}"));
    wait_for_verdict(&nodes[0], ROGUE, "200 pass");
}

#[test]
fn a_request_raced_at_three_nodes_is_served_once_with_tls_and_a_password() {
    let store = Redis::start(
        "port 0\ntls-port PORT\ntls-cert-file tls.crt\ntls-key-file tls.key\ntls-auth-clients no\nrequirepass sesame",
    );
    let settings = |password| {
        format!("fleet = {{ redis = 'rediss://:{password}@{}', ca_file = 'tls.crt', timeout = '10s' }}", store.address)
    };
    assert_is_one_fleet(&nodes(&settings("sesame")));

    let stranger = Edge::start(&settings("mistaken"));
    assert_holds(&stranger.process.logged("the fleet's store is down").to_lowercase(), "password");
    assert!(!stranger.process.log().contains("mistaken"));
}

#[test]
fn a_cluster_is_one_store() {
    let servers = Redis::cluster();
    assert_is_one_fleet(&nodes(&format!("{}fleet.cluster = true\nclasses.verified = '1000/s'", servers[0].setting())));
    assert!(servers.iter().all(|server| server.ask("dbsize").trim() != "0"));
}

#[test]
fn nonces_and_rules_outlive_a_sentinel_failover() {
    let master = Redis::start("");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.address.port()));
    wait_until("the replica", || replica.ask("info replication").contains("master_link_status:up"));
    let sentinel = Redis::start(&format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 4000",
        master.address.port()
    ));
    sentinel.process.logged("+slave");
    let nodes = nodes(&format!("{}fleet.sentinel_master = 'main'", sentinel.setting()));
    let served = signed(GOOD);
    assert_eq!(nodes[0].verdict(&served), "200 pass");
    nodes[0].command("revoke acme.example.crawler.gone");
    wait_until("the replica to catch up", || replica.ask("hlen saip:{table}:rows").trim() == "1");

    drop(master);
    sentinel.process.logged("+switch-master");
    wait_until("fresh signatures", || {
        nodes.iter().all(|node| (0..20).all(|_| node.verdict(signed(GOOD)) == "200 pass"))
    });
    assert_is_one_fleet(&nodes);
    assert_eq!(
        [served, signed("acme.example.crawler.gone")].map(|request| nodes[1].verdict(request)),
        ["403 nonce_reused", "403 revoked"]
    );
}

#[test]
fn a_rate_holds_over_the_whole_fleet() {
    let store = Redis::start("");
    let nodes: [_; 3] = nodes(&format!(
        "{}kernel.mode = 'off'\nrule = [{{ subject = 'acme.example.*.*', action = 'throttle', rate = '10/s' }}]",
        store.setting()
    ));
    let (mut clients, start, mut served) = (nodes.each_ref().map(Edge::client), Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(5) {
        served +=
            clients.iter_mut().map(|client| client.ask(signed(GOOD)).status).filter(|status| *status == 200).count();
    }
    let share = served as f64 / (10.0 + 10.0 * start.elapsed().as_secs_f64());
    assert!((0.9..=1.0).contains(&share), "{served}");
}

#[test]
fn tokens_that_are_taken_ahead_never_exceed_a_rate_and_cost_little_of_its_burst() {
    let store = Redis::start("");
    let nodes: [_; 2] = nodes(&format!(
        "{}kernel.mode = 'off'\nrule = [{{ subject = '{GOOD}', action = 'throttle', rate = '1/h', burst = 4000 }}]",
        store.setting()
    ));
    let served = |node: &Edge, count| flood(node.address, 4, count, |_| signed(GOOD)).get("200 pass").copied();
    let early = served(&nodes[0], 300).unwrap();
    let stats = store.ask("info commandstats");
    let calls = stats.split_once("cmdstat_set:calls=").unwrap().1.split(',').next().unwrap();
    assert!(calls.parse::<usize>().unwrap() < 2 * early - 50, "a nonce and a token are two writes: {stats}");
    let all = early + served(&nodes[1], 2000).unwrap() + served(&nodes[0], 1800).unwrap();
    assert!((3500..=4000).contains(&all), "{all}");
}

#[test]
fn requests_that_reach_the_store_together_each_get_their_own_answer() {
    let store = Redis::start("");
    let [first, second] = nodes(&format!(
        "{}kernel.mode = 'off'\nrule = [{{ subject = '{ROGUE}', action = 'throttle', rate = '1/h', burst = 100 }}]",
        store.setting()
    ));
    let served = [(); 150].map(|()| signed(GOOD));
    served.iter().for_each(|request| assert_eq!(first.verdict(request), "200 pass"));
    (0..60).for_each(|_| assert_eq!(first.verdict(signed(ROGUE)), "200 pass"));

    // The second node has seen none of that, and wakes to find more requests than fit in a call.
    let requests = served.into_iter().flat_map(|replay| [replay, signed(GOOD)]).chain((0..90).map(|_| signed(ROGUE)));
    let mut clients: Vec<_> = requests.map(|request| (second.client(), request)).collect();
    second.process.signal(Signal::STOP);
    clients.iter_mut().for_each(|(client, request)| client.write(request).unwrap());
    second.process.signal(Signal::CONT);
    let verdicts: Vec<_> = clients.iter_mut().map(|(client, _)| client.reply().unwrap().verdict()).collect();
    assert_eq!(verdicts[..300], ["403 nonce_reused", "200 pass"].repeat(150));
    assert_eq!(
        ["200 pass", "429 throttled"].map(|it| verdicts[300..].iter().filter(|verdict| *verdict == it).count()),
        [40, 50]
    );
}

#[test]
fn sequences_and_scores_are_shared() {
    let (store, vendor) = (Redis::start(""), Vendor::default());
    let [first, second] = nodes(&(store.setting() + &vendor.secret("secret", "--rolling")));
    let early = vendor.get("/", "secret");
    for node in [&first, &second].repeat(7) {
        assert_eq!(node.verdict(vendor.get("/", "secret")), "200 pass");
    }
    assert_eq!(first.verdict(early), "403 sequence_invalid");
    assert_eq!([first, second].map(|node| node.command(&format!("sequence {ID}"))), ["15\n"; 2]);

    let record = vendor.keygen("key", "--aloi crawl --aloi-exclude /private");
    let [(first, _dns), (second, _other_dns)] = [(); 2].map(|()| edge_with(&record, &store.setting()));
    assert_holds(first.ask(vendor.get("/private", "key")).header("saip-violation"), "exclu");
    wait_until("the score to spread", || second.command("score").contains(ID));
    second.command(&format!("score {ID} --reset"));
    wait_until("the reset to spread", || !first.command("score").contains(ID));
}

#[test]
fn a_node_that_was_away_catches_up() {
    let store = Redis::start("");
    let [home, mut away] = nodes(&store.setting());
    away.command(&format!("block {GOOD}"));
    away.process.signal(Signal::KILL);
    away.process.wait();
    for words in [format!("clear {GOOD}"), format!("revoke {ROGUE}"), "block 192.0.2.0/24".into()] {
        home.command(&words);
    }
    let back = away.setup.start();
    assert_eq!([GOOD, ROGUE].map(|id| back.verdict(signed(id))), ["200 pass", "403 revoked"]);
    assert_holds(&back.command("status"), "192.0.2.0/24");
}

#[test]
fn without_the_store_a_node_refuses_or_goes_on_and_an_emptied_store_gets_the_rules_back() {
    let store = Redis::start("");
    let [strict, lenient] = ["", "fleet.when_down = 'local'"]
        .map(|more| Edge::start(&format!("{}classes.anonymous = '1000/s'\n{more}", store.setting())));
    strict.command(&format!("block {ROGUE}"));
    wait_for_verdict(&lenient, ROGUE, "403 blocked");
    let (address, served) = (store.address, signed(GOOD));
    assert_eq!(lenient.verdict(&served), "200 pass");
    drop(store);

    assert_eq!([&strict, &lenient].map(|node| node.verdict(signed(GOOD))), ["503 temperror", "200 pass"]);
    assert_eq!([&strict, &lenient].map(|node| node.ask(anonymous()).status), [200; 2]);
    assert_holds(&strict.process.logged("the fleet's store is down"), "signed requests get 503");
    assert_holds(&strict.try_command(&format!("clear {ROGUE}")).unwrap_err(), "the change is not made");

    let store = Redis::at(address, "");
    strict.process.logged("has lost its data");
    assert_ne!(strict.ask(served).status, 200);
    wait_for_verdict(&strict, GOOD, "200 pass");
    assert_eq!(Edge::start(&store.setting()).verdict(signed(ROGUE)), "403 blocked");
}

#[test]
fn an_outage_of_the_store_is_logged_at_most_once_by_each_thread_and_its_cause_is_not_doubled() {
    let store = Redis::start("");
    let edge = Edge::start(&store.setting().replace("10s", "2s"));
    let before = edge.process.log().len();
    store.ask("CLIENT PAUSE 60000");
    wait_until("the outage", || edge.status()["fleet"]["store_up"] == false);
    (0..5).for_each(|_| assert_eq!(edge.ask(signed(GOOD)).status, 503));
    let log = edge.process.log().split_off(before);
    let warnings = Vec::from_iter(log.lines().filter(|line| line.contains(" WARN ") || line.contains(" ERROR ")));
    // Two workers and the main thread each have a connection.
    assert!((1..=3).contains(&warnings.len()), "{log}");
    assert!(warnings.iter().all(|line| line.ends_with(": it has not answered within fleet.timeout\"")), "{log}");
}
