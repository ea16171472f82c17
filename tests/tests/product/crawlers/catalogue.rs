//! The built-in catalogue, in each of its modes.

use saip_tests::agent::{GOOD, Signing, key};
use saip_tests::client::Client;
use saip_tests::dns::{Meddling, Relay};
use saip_tests::process::{built, free_address, in_repository, run, wait_until};
use serde_json::Value;

use super::*;
use crate::assert_holds;

const CASES: [(&str, &str); 8] = [
    (OWN[0], GPTBOT),
    (OTHER[0], GPTBOT),
    (OWN[0], YANDEX),
    (OTHER[0], YANDEX),
    (OTHER[0], CLAUDEBOT),
    (OTHER[0], BYTESPIDER),
    (OTHER[0], FIREFOX),
    (OTHER[0], "Reader/1.0 (like GPTBot)"),
];

fn accounts(settings: &str) -> [String; 8] {
    let dns = yandex_dns();
    let edge = start(&(dns.settings(dns.authority, "off") + settings));
    CASES.map(|(client, user_agent)| account(&edge, client, user_agent))
}

#[test]
fn by_default_crawlers_are_named_and_checked_and_served_as_anonymous() {
    let expected = [
        "200 anonymous GPTBot confirmed",
        "200 anonymous GPTBot impostor",
        "200 anonymous YandexBot confirmed",
        "200 anonymous YandexBot impostor",
        "200 anonymous ClaudeBot unconfirmed",
        "200 anonymous Bytespider unconfirmed",
        "200 anonymous",
        "200 anonymous",
    ];
    assert_eq!(accounts(""), expected);
}

#[test]
fn an_enforced_catalogue_refuses_only_those_whom_every_check_denies() {
    let expected = [
        "200 partial GPTBot confirmed",
        "403 unproven_claim GPTBot impostor",
        "200 partial YandexBot confirmed",
        "403 unproven_claim YandexBot impostor",
        "200 anonymous ClaudeBot unconfirmed",
        "200 anonymous Bytespider unconfirmed",
        "200 anonymous",
        "200 anonymous",
    ];
    assert_eq!(accounts(ENFORCE), expected);
}

#[test]
fn with_the_catalogue_off_only_the_files_crawlers_are_known() {
    assert_eq!(accounts("crawlers.catalogue = 'off'"), ["200 anonymous"; 8]);
    let edge = start("crawlers.catalogue = 'off'\ncrawler = [{ user_agent = 'GPTBot', ranges = ['198.51.100.1'] }]");
    assert_eq!(account(&edge, OWN[0], GPTBOT), "403 unproven_claim GPTBot impostor");
    assert_holds(&edge.try_command("block crawler:ClaudeBot").unwrap_err(), "crawlers.catalogue is \"off\"");
}

#[test]
fn an_entry_in_the_file_replaces_the_built_in_one_and_is_enforced() {
    let edge = start("crawler = [{ user_agent = 'gptbot', ranges = ['198.51.100.1'] }]");
    assert_eq!(account(&edge, OWN[0], GPTBOT), "403 unproven_claim GPTBot impostor");
    assert_eq!(account(&edge, OTHER[0], GPTBOT), "200 partial GPTBot confirmed");
    edge.command("block purpose:ai-training");
    assert_eq!(visit(&edge, OTHER[0], GPTBOT, "/").verdict(), "403 blocked");
}

#[test]
fn a_crawler_that_is_only_named_keeps_the_limits_and_headers_of_anonymous_traffic_and_no_pattern_matches_it() {
    let settings = "classes = { anonymous = '2/day', partial = 'reject' }
        rule = [{ subject = '*', action = 'block' }]
        path = [{ path = '/partial', class = 2 }]";
    let edge = start(settings);
    let reply = visit(&edge, OWN[0], GPTBOT, "/");
    assert_eq!([reply.upstream("saip-class"), reply.upstream("saip-claimed-id")], ["0", ""]);
    assert_eq!(visit(&edge, OWN[0], GPTBOT, "/partial").verdict(), "403 anonymous");
    assert_eq!(visit(&edge, OWN[0], FIREFOX, "/").verdict(), "429 throttled");

    edge.reload(&with_defaults(&format!("{ENFORCE}rule = [{{ subject = 'openai.com.*.*', action = 'block' }}]")));
    let verdicts = ["/", "/robots.txt"].map(|target| visit(&edge, OWN[1], GPTBOT, target).verdict());
    assert_eq!(verdicts, ["403 blocked", "200 partial"]);
}

#[test]
fn no_request_waits_for_a_check_that_cannot_change_its_verdict() {
    let dns = yandex_dns();
    let relay = Relay::start(free_address(), dns.authority, Meddling::Hold);
    let edge = start(&dns.settings(relay.address, "off"));
    assert_eq!(visit(&edge, OWN[0], YANDEX, "/").status, 200);
    edge.command("block YandexBot");
    assert_eq!(visit(&edge, OTHER[0], YANDEX, "/").status, 403);

    // Had either request waited, its check would have run out of time, and its line would say so.
    *relay.meddling.lock() = Meddling::None;
    let mut lines = json_lines(&edge.setup.path("access.log"), 2);
    lines.sort_by_key(|line| line["status"].as_u64());
    assert_eq!(Vec::from_iter(lines.iter().map(|line| &line["confirmation"])), ["confirmed", "impostor"]);
}

#[test]
fn a_failing_resolver_never_gets_a_built_in_crawler_refused() {
    let dns = yandex_dns();
    let relay = Relay::start(free_address(), dns.authority, Meddling::Fail);
    let own = "crawler = [{ user_agent = 'OwnBot', domains = ['own.example'] }]";
    let edge = start(&format!("{ENFORCE}{}{own}", dns.settings(relay.address, "off")));
    assert_eq!(account(&edge, OTHER[0], YANDEX), "200 anonymous YandexBot unconfirmed");
    assert_eq!(account(&edge, OTHER[0], "OwnBot"), "503 temperror OwnBot unconfirmed");
}

#[test]
fn a_signature_excuses_a_built_in_crawlers_name_only_if_it_is_the_operators_own() {
    let pin = |vendor, seed| format!("{{ subject = '{vendor}.*.*', public = '{}' }}", key(seed).public_key());
    let keys = format!("key = [{}, {}]\n", pin("acme.example", 1), pin("openai.com", 2));
    for (mode, stranger) in [("", "200 pass"), (ENFORCE, "403 unproven_claim")] {
        let edge = start(&format!("{keys}{mode}"));
        let verdict = |signing: Signing<'_>| {
            Client::new(edge.address).ask(signing.request_with("User-Agent: GPTBot\r\n")).verdict()
        };
        assert_eq!(verdict(Signing::by(GOOD)), stranger);
        assert_eq!(verdict(Signing { key: key(2), ..Signing::by("openai.com.crawler.one") }), "200 pass");
        edge.command("block GPTBot");
        assert_eq!(verdict(Signing::by(GOOD)), "403 blocked");
    }
}

#[test]
fn the_catalogue_is_listed_with_the_state_of_each_list_with_or_without_a_daemon() {
    let mut edge = start("");
    visit(&edge, OTHER[0], CLAUDEBOT, "/");
    wait_until("the failure", || {
        edge.command("crawlers ClaudeBot").contains("bots.json (FAILED: its host cannot be looked up")
    });
    for _ in 0..2 {
        let listed: Vec<Value> = serde_json::from_str(&edge.command("crawlers --json")).unwrap();
        assert!(listed.len() >= 150);
        let words = edge.command("crawlers openai").split_whitespace().collect::<Vec<_>>().join(" ");
        assert_holds(&words, &format!("GPTBot OpenAI ai-training {GPTBOT_LIST} (1 network, fetched "));
        assert_holds(&words, "searchbot.json (not fetched yet)");
        if edge.process.exit_status().is_none() {
            edge.process.signal(rustix::process::Signal::TERM);
            edge.process.wait();
        }
    }
    let mut alone = std::process::Command::new(built("saip-edge"));
    assert_holds(&run(alone.arg("crawlers").env("XDG_STATE_HOME", edge.setup.path("none"))).unwrap(), "Bytespider");
}

#[test]
fn explain_says_which_crawler_is_named_and_which_rule_picks_it() {
    let edge = start("");
    edge.command("throttle purpose:ai-training --rate 1/s");
    let steps = edge.command(&format!("explain / -H User-Agent:GPTBot --client {}", OWN[0]));
    assert_holds(&steps, "GPTBot (ai-training), confirmed");
    assert_holds(&steps, "purpose:ai-training: throttle to 1/s");
}

#[test]
fn the_packaged_configurations_enforce_the_catalogue() {
    for folder in ["systemd", "kubernetes", "proxies"] {
        let text = std::fs::read_to_string(in_repository(&format!("deploy/{folder}/edge.toml"))).unwrap();
        assert_eq!(text.parse::<toml::Table>().unwrap()["crawlers"]["catalogue"].as_str(), Some("enforce"), "{folder}");
    }
}
