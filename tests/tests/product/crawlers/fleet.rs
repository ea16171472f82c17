//! Rules on crawlers and addresses, over several nodes.

use saip_tests::process::wait_until;
use saip_tests::redis::Redis;

use super::*;

fn rules(edge: &Edge) -> Vec<String> {
    let describe = |rule: &serde_json::Value| format!("{} {} {}", rule["action"], rule["subject"], rule["unlimited"]);
    edge.status()["rules"].as_array().unwrap().iter().map(describe).collect()
}

#[test]
fn each_kind_of_rule_reaches_every_node_comes_back_to_an_emptied_store_and_is_cleared_everywhere() {
    let store = Redis::start("");
    let nodes = [(); 2].map(|()| start(&store.setting()));
    let commands =
        ["block Bytespider", "block purpose:seo", "throttle 10.0.0.0/8 --rate 1/s", "allow 10.0.0.1 --unlimited"];
    commands.iter().for_each(|command| drop(nodes[0].command(command)));
    // With its spaces, an older node would read this row as a rule on a vendor, a type and an instance.
    let mut spaced = std::process::Command::new(saip_tests::process::built("saip-edge"));
    spaced.args(["block", "user-agent:Some Odd Bot", "--config"]).arg(nodes[0].setup.path("edge.toml"));
    saip_tests::process::run(&mut spaced).unwrap();
    let expected = rules(&nodes[0]);
    assert_eq!(expected.len(), 5);
    wait_until("the rules to spread", || rules(&nodes[1]) == expected);
    assert_eq!(
        [BYTESPIDER, "some odd bot/1.0", FIREFOX].map(|bot| visit(&nodes[1], OWN[0], bot, "/").status),
        [403, 403, 200]
    );
    assert!(store.ask("HKEYS saip:{table}:rows").lines().all(|row| row.split(' ').count() == 3));

    store.ask("FLUSHALL");
    // A node that has yet to put its rules back would undo a `clear`. A command waits until it has done so.
    for node in &nodes {
        node.process.logged("has lost its data");
        node.command(commands[0]);
    }
    let late = start(&store.setting());
    wait_until("the rules to come back", || rules(&late) == expected);
    ["Bytespider", "purpose:seo", "10.0.0.0/8", "10.0.0.1"]
        .iter()
        .for_each(|it| drop(late.command(&format!("clear {it}"))));
    wait_until("the rules to go", || nodes.iter().all(|node| rules(node).len() == 1));
}

#[test]
fn the_two_buckets_of_a_crawler_and_that_of_a_network_are_the_whole_fleets() {
    let store = Redis::start("");
    let nodes = [(); 3].map(|()| start(&store.setting()));
    nodes[0].command("throttle GPTBot --rate 2/day");
    nodes[0].command("throttle 10.0.0.0/8 --rate 2/day");
    wait_until("the rules to spread", || nodes.iter().all(|node| rules(node).len() == 2));
    for (clients, user_agent) in [(OTHER, GPTBOT), (OWN, GPTBOT), (["10.0.0.1", "10.0.0.2", "10.0.0.3"], FIREFOX)] {
        assert_eq!([0, 1, 2].map(|node| visit(&nodes[node], clients[node], user_agent, "/").status), [200, 200, 429]);
    }
}
