//! A fleet whose store loses data: what was acknowledged stays, and what was cleared stays cleared.

use rustix::process::Signal;
use saip_tests::agent::{GOOD, ROGUE};
use saip_tests::edge::{Edge, Setup};
use saip_tests::process::{run, system, wait_until};
use saip_tests::redis::Redis;

/// In the way of the released commit, which writes no version and removes a row to clear its rule.
const PUT_AS_RELEASED: &str = "if ARGV[2] == '' then redis.call('HDEL', KEYS[1], ARGV[1])
    else redis.call('HSET', KEYS[1], ARGV[1], ARGV[2]) end
    redis.call('ZADD', KEYS[2], redis.call('HINCRBY', KEYS[3], 'count', 1), ARGV[1])";

fn nodes<const N: usize>(settings: &str) -> [Edge; N] {
    [(); N].map(|()| Edge::start(settings))
}

/// Its live rules, each as an action and a subject.
fn rules(node: &Edge) -> Vec<String> {
    let status = node.status();
    let line = |rule: &serde_json::Value| {
        format!("{} {}", rule["action"].as_str().unwrap(), rule["subject"].as_str().unwrap())
    };
    let mut lines = Vec::from_iter(status["rules"].as_array().unwrap().iter().map(line));
    lines.sort();
    lines
}

/// Has a rule go round, so that each node has seen all that came before, and then checks their rules.
#[track_caller]
fn assert_all_have(nodes: &[&Edge], expected: &[&str]) {
    let signal = "block signal.example.a.b";
    for from in nodes {
        wait_until("the store", || from.try_command(signal).is_ok());
        wait_until("the signal", || nodes.iter().all(|node| rules(node).iter().any(|rule| rule == signal)));
        from.command("clear signal.example.a.b");
        wait_until("its end", || nodes.iter().all(|node| rules(node).iter().all(|rule| rule != signal)));
    }
    nodes.iter().for_each(|node| assert_eq!(rules(node), expected));
}

fn stop(mut node: Edge) -> Setup {
    node.process.signal(Signal::KILL);
    node.process.wait();
    node.setup
}

fn kill_and_restart(store: &mut Redis) {
    store.kill();
    store.start_again();
}

fn write_as_released(store: &Redis, name: &str, value: &str) {
    let mut client = system("redis-cli", &format!("-p {} EVAL", store.address.port()));
    let keys = ["rows", "log", "head"].map(|key| format!("saip:{{table}}:{key}"));
    assert_eq!(run(client.args([PUT_AS_RELEASED, "3"]).args(keys).args([name, value])).unwrap().trim(), "");
}

#[test]
fn changes_outlive_a_store_that_restarts_from_an_older_snapshot() {
    let mut store = Redis::start("");
    let [first, second] = nodes(&store.setting());
    first.command(&format!("allow {GOOD}"));
    store.ask("save");
    second.command(&format!("clear {GOOD}"));
    first.command(&format!("revoke {ROGUE}"));
    kill_and_restart(&mut store);
    assert_all_have(&[&first, &second, &Edge::start(&store.setting())], &[&format!("revoke {ROGUE}")]);
}

/// As when a cluster's master hands over to a replica that is behind.
#[test]
fn a_change_that_is_lost_before_any_node_has_read_it_comes_back_over_the_same_connection() {
    let store = Redis::start("enable-debug-command yes");
    let [first, second] = nodes(&store.setting());
    let blocked = format!("block {ROGUE}");
    first.command(&blocked);
    assert_all_have(&[&first, &second], &[&blocked]);
    second.process.signal(Signal::STOP);
    store.ask("save");
    first.command(&format!("clear {ROGUE}"));
    first.process.signal(Signal::STOP);
    assert_eq!(store.ask("debug reload nosave").trim(), "OK");
    [&first, &second].iter().for_each(|node| node.process.signal(Signal::CONT));
    assert_all_have(&[&first, &second], &[]);
}

#[test]
fn a_change_that_only_a_stopped_node_has_comes_back_although_the_log_has_grown_past_its_place() {
    let mut store = Redis::start("");
    let [first, gone] = nodes(&store.setting());
    store.ask("save");
    gone.command(&format!("revoke {ROGUE}"));
    assert_all_have(&[&first, &gone], &[&format!("revoke {ROGUE}")]);
    let (first, _) = (stop(first), stop(gone));
    kill_and_restart(&mut store);
    let [second] = nodes(&store.setting());
    (0..5).for_each(|_| assert_all_have(&[&second], &[]));

    let first = first.start();
    first.process.logged("has lost its data");
    assert_all_have(&[&first, &second], &[&format!("revoke {ROGUE}")]);
}

#[test]
fn a_cleared_allow_stays_cleared_whichever_node_finds_the_emptied_store_first() {
    for is_stale_first in [false, true] {
        let store = Redis::start("");
        let [home, away] = nodes(&store.setting());
        for subject in [GOOD, "192.0.2.0/24", "crawler:GPTBot"] {
            away.command(&format!("allow {subject}"));
        }
        let away = stop(away);
        for subject in [GOOD, "192.0.2.0/24", "crawler:GPTBot"] {
            home.command(&format!("clear {subject}"));
        }
        let mut setups = [stop(home), away];
        store.ask("flushall");
        setups.rotate_left(is_stale_first.into());
        assert_all_have(&setups.map(Setup::start).each_ref(), &[]);
    }
}

#[test]
fn a_rule_that_is_cleared_while_its_only_copy_is_away_stays_cleared() {
    let store = Redis::start("");
    let [away] = nodes(&store.setting());
    away.command(&format!("allow {GOOD}"));
    let away = stop(away);
    store.ask("flushall");
    let [home] = nodes(&store.setting());
    home.command(&format!("clear {GOOD}"));
    assert_all_have(&[&home, &away.start()], &[]);
}

#[test]
fn a_change_outlives_a_planned_failover_that_loses_it() {
    let master = Redis::start("");
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.address.port()));
    wait_until("the replica", || replica.ask("info replication").contains("master_link_status:up"));
    let sentinel = Redis::start(&format!("sentinel monitor main 127.0.0.1 {} 1", master.address.port()));
    sentinel.process.logged("+slave");
    let [first, second] = nodes(&format!("{}fleet.sentinel_master = 'main'", sentinel.setting()));
    wait_until("the failover", || sentinel.ask("sentinel failover main").trim() == "OK");
    // The old master goes on taking writes for about a second after the new one has stopped following it.
    let mut acknowledged = Vec::new();
    wait_until("the old master to step down", || {
        let words = format!("block acme.example.crawler.n{:04}", acknowledged.len());
        acknowledged.extend(first.try_command(&words).is_ok().then_some(words));
        sentinel.process.log().contains("+switch-master") && master.ask("role").starts_with("slave")
    });
    acknowledged.push(format!("block acme.example.crawler.n{:04}", acknowledged.len()));
    wait_until("the new master", || first.try_command(acknowledged.last().unwrap()).is_ok());
    assert_all_have(&[&first, &second], &Vec::from_iter(acknowledged.iter().map(String::as_str)));
}

#[test]
fn an_older_nodes_changes_are_followed_even_from_afar_and_then_outlive_a_loss() {
    let store = Redis::start("");
    let [home, away] = nodes(&store.setting());
    home.command(&format!("block {GOOD}"));
    assert_all_have(&[&home, &away], &[&format!("block {GOOD}")]);
    let (home, away) = (stop(home), stop(away));
    write_as_released(&store, &format!("rule block {}", GOOD.replace(".crawler.", " crawler ")), "");
    write_as_released(&store, "rule revoke acme.example crawler old", r#"{"action":"revoke","expires_ms":null}"#);

    let home = home.start();
    assert_eq!(rules(&home), ["revoke acme.example.crawler.old"]);
    store.ask("flushall");
    assert_all_have(&[&home, &away.start()], &["revoke acme.example.crawler.old"]);
}

#[test]
fn a_new_node_takes_thousands_of_rules_of_each_kind_and_gives_them_back_to_an_emptied_store() {
    let store = Redis::start("");
    let fill = r#"for n = 1, 2000 do
        local network = '10.' .. math.floor(n / 256) .. '.' .. n % 256 .. '.0/24'
        for _, subject in ipairs({ 'acme.example crawler n' .. n, network, 'user-agent:bot-' .. n }) do
            redis.call('HSET', 'saip:{table}:rows', 'rule block ' .. subject, '{"action":"block","expires_ms":null}')
        end
    end"#;
    run(system("redis-cli", &format!("-p {} EVAL", store.address.port())).args([fill, "0"])).unwrap();
    let [first] = nodes(&store.setting());
    let taken = rules(&first);
    assert_eq!(taken.len(), 6000);
    let first = stop(first);
    store.ask("flushall");
    let _first = first.start();
    assert_eq!(rules(&Edge::start(&store.setting())), taken);
}

#[test]
fn what_a_node_changes_while_it_has_left_the_fleet_prevails_when_it_returns() {
    let store = Redis::start("");
    let [leaver, other] = nodes(&store.setting());
    leaver.command(&format!("block {GOOD}"));
    let restart = |node, settings: &str| {
        let setup = stop(node);
        setup.configure(settings);
        setup.start()
    };
    let alone = restart(leaver, "");
    for command in [format!("clear {GOOD}"), format!("revoke {ROGUE}"), "block 192.0.2.0/24".into()] {
        alone.command(&command);
    }
    let returned = restart(alone, &store.setting());
    assert_all_have(&[&returned, &other], &["block 192.0.2.0/24", &format!("revoke {ROGUE}")]);
}
