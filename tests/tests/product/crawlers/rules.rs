//! Rules on crawlers, purposes, `User-Agent` texts, AS numbers and networks.

use http::Request;
use rustix::process::Signal;
use saip_tests::agent::{GOOD, Signing, anonymous, forged, get, signed};
use saip_tests::asn::asn_file;
use saip_tests::edge::TLS;
use saip_tests::process::wait_until;

use super::*;
use crate::forward_auth::question;
use crate::{assert_each, assert_holds};

const MODES: [&str; 2] = ["", ENFORCE];

#[test]
fn a_block_binds_anyone_who_claims_the_name_and_leaves_robots_txt_readable() {
    for mode in MODES {
        let edge = start(mode);
        for (typed, rule) in [
            ("GPTBot", "block crawler:GPTBot"),
            ("CRAWLER:gptbot", "block crawler:GPTBot"),
            ("purpose:ai-training", "block purpose:ai-training"),
            ("user-agent:gptBOT/1", "block user-agent:gptbot/1"),
        ] {
            edge.command(&format!("block {typed}"));
            assert_eq!([OWN, OTHER].map(|clients| statuses(&edge, clients, GPTBOT)), [[403; 3]; 2], "{typed}");
            assert_eq!(visit(&edge, OWN[0], GPTBOT, "/").json()["rule"], rule);
            let targets = ["/robots.txt", "/robots.txt/../a", "/robots.txt?p=1"];
            assert_eq!(targets.map(|target| visit(&edge, OWN[0], GPTBOT, target).status), [200, 403, 403]);
            assert_eq!(statuses(&edge, OWN, FIREFOX), [200; 3]);
            assert_holds(&edge.command(&format!("clear {typed}")), "cleared block");
            assert_eq!(statuses(&edge, OWN, GPTBOT), [200; 3]);
        }
    }
}

#[test]
fn a_throttle_gives_the_confirmed_crawler_one_bucket_and_all_who_claim_it_another() {
    let dns = yandex_dns();
    let tolerant = format!("{ENFORCE}classes.unverified = 'unlimited'");
    let cases = [("GPTBot", GPTBOT), ("YandexBot", YANDEX), ("purpose:search", YANDEX), ("user-agent:yandex", YANDEX)];
    for mode in ["", &tolerant] {
        assert_each(cases, &["[200, 200, 429] [200, 200, 429] 200"], |(subject, user_agent)| {
            let edge = start(&(dns.settings(dns.authority, "off") + mode));
            edge.command(&format!("throttle {subject} --rate 2/day"));
            let [impostors, own] = [OTHER, OWN].map(|clients| statuses(&edge, clients, user_agent));
            format!("{impostors:?} {own:?} {}", visit(&edge, OWN[0], user_agent, "/robots.txt").status)
        });
    }
}

#[test]
fn a_purposes_crawlers_share_its_throttle_unless_it_is_per_instance() {
    for (option, expected) in [("", [200, 429, 429]), (" --per instance", [200, 200, 429])] {
        let edge = start("");
        edge.command(&format!("throttle purpose:ai-training --rate 1/day{option}"));
        assert_eq!([GPTBOT, BYTESPIDER, GPTBOT].map(|bot| visit(&edge, OTHER[0], bot, "/").status), expected);
    }
}

#[test]
fn an_allow_holds_only_for_the_confirmed_and_lifts_only_what_is_broader() {
    for mode in MODES {
        for broader in ["block purpose:ai-training", "block user-agent:bot", "throttle 0.0.0.0/0 --rate 1/day"] {
            let edge = start(&format!("{mode}classes = {{ anonymous = '1/day', partial = '1/day' }}"));
            edge.command(broader);
            edge.command("allow GPTBot");
            assert_eq!(statuses(&edge, [OWN[0]; 3], GPTBOT), [200; 3], "{broader}");
            assert_ne!(statuses(&edge, OTHER, GPTBOT)[1], 200, "{broader}");
        }
        let edge = start(mode);
        edge.command("allow purpose:ai-training");
        edge.command("block GPTBot");
        assert_eq!(statuses(&edge, OWN, GPTBOT), [403; 3]);
    }
    let edge = start(&format!("{ENFORCE}rule = [{{ subject = '*', action = 'block' }}]"));
    edge.command("allow GPTBot");
    assert_eq!([GPTBOT, BYTESPIDER].map(|bot| visit(&edge, OWN[0], bot, "/").status), [200, 403]);
}

#[test]
fn a_signed_agent_is_bound_by_these_rules_until_it_is_allowed_and_by_a_crawlers_name_even_then() {
    let edge = start("rule = [{ subject = 'user-agent:bot', action = 'block' }]");
    let status = |user_agent| edge.ask(Signing::by(GOOD).request_with(&format!("User-Agent: {user_agent}\r\n"))).status;
    edge.command("block Bytespider");
    assert_eq!(["AcmeBot", "Bytespider", "Acme"].map(status), [403, 403, 200]);
    edge.command(&format!("allow {GOOD}"));
    assert_eq!(["AcmeBot", "Bytespider", "Acme"].map(status), [200, 403, 200]);
}

#[test]
fn a_degrade_lowers_a_confirmed_crawlers_class() {
    let edge = start(ENFORCE);
    let class = || visit(&edge, OWN[0], GPTBOT, "/").upstream("saip-class");
    assert_eq!(class(), "2");
    edge.command("degrade GPTBot --class 0");
    assert_eq!(class(), "0");
}

#[test]
fn a_throttle_on_a_network_is_shared_by_its_addresses_unless_it_is_per_instance() {
    let edge = start("");
    edge.command("throttle 192.0.2.0/24 --rate 2/day");
    assert_eq!([OWN, OTHER].map(|clients| statuses(&edge, clients, FIREFOX)), [[200, 200, 429], [200; 3]]);
    assert_eq!(visit(&edge, OWN[0], FIREFOX, "/").json()["rule"], "throttle 192.0.2.0/24");
    edge.command("throttle 192.0.2.0/24 --rate 1/day --per instance");
    assert_eq!(statuses(&edge, [OWN[0], OWN[1], OWN[0]], FIREFOX), [200, 200, 429]);
    assert_holds(&edge.command("clear 192.0.2.0/24"), "cleared throttle each instance");
    assert_eq!(statuses(&edge, OWN, FIREFOX), [200; 3]);
}

#[test]
fn an_as_number_can_be_blocked_throttled_and_exempted() {
    let folder = tempfile::tempdir().unwrap();
    let edge = start(&format!("{}classes.anonymous = '3/day'", asn_file(folder.path())));
    let clients = ["203.0.113.1", "203.0.113.2", OWN[0]];
    edge.command("block asn:AS64496");
    edge.command("allow 203.0.113.2");
    assert_eq!(statuses(&edge, clients, FIREFOX), [403, 200, 200]);
    edge.command("clear asn:64496");
    edge.command("throttle asn:64496 --rate 1/day");
    assert_eq!(statuses(&edge, clients, FIREFOX), [200, 429, 200]);
    edge.command("allow asn:64496 --unlimited");
    assert_eq!(statuses(&edge, [clients[1]; 3], FIREFOX), [200; 3]);
}

#[test]
fn an_unlimited_address_is_exempt_from_every_rate_and_is_never_served_a_failed_claim() {
    let rates = "classes.anonymous = '1/day'
        classes.verified = '1/day'
        path = [{ rate = '1/day' }]
        rule = [{ subject = '127.0.0.0/8', action = 'throttle', rate = '1/day' }, { subject = '*', action = 'throttle', rate = '1/day' }]\n";
    let edge = start(&format!("{ENFORCE}{rates}"));
    edge.command("allow 127.0.0.1");
    assert_eq!([anonymous(), anonymous()].map(|request| edge.ask(request).status), [200, 429]);
    assert_holds(&edge.command("allow 127.0.0.1 --unlimited"), "allow, unlimited");
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!(
        [anonymous(), anonymous(), signed(GOOD), signed(GOOD)].map(|request| edge.ask(request).status),
        [200; 4]
    );
    let failed = [forged(GOOD), get("/", "User-Agent: GPTBot\r\n")];
    assert_eq!(failed.clone().map(|request| edge.verdict(request)), ["403 sig_invalid", "403 unproven_claim"]);

    edge.reload(&with_defaults(&format!("{ENFORCE}classes.unverified = '1/day'")));
    assert_eq!(failed.map(|request| edge.ask(request).status), [200, 429]);
}

#[test]
fn a_plain_name_is_a_vendor_if_one_is_known_and_clear_reaches_both() {
    let vendor =
        format!("key = [{{ subject = 'gptbot', public = '{}' }}]", saip_tests::agent::vendor_key().public_key());
    let edge = start(&vendor);
    let refused = || {
        [edge.ask(signed("gptbot")), visit(&edge, OWN[0], GPTBOT, "/")].map(|reply| reply.verdict() == "403 blocked")
    };
    assert_holds(&edge.command("block GPTBot"), "vendor gptbot");
    assert_eq!(refused(), [true, false]);

    edge.reload(&with_defaults(""));
    assert_eq!(refused(), [true, false]);
    assert_holds(&edge.command("block GPTBot"), "crawler:GPTBot");
    assert_eq!(refused(), [true, true]);
    edge.command("clear GPTBot");
    assert_eq!((refused(), edge.status()["rules"].take()), ([false, false], json!([])));
}

#[test]
fn live_rules_outlast_a_crash_end_at_their_time_and_can_be_only_observed() {
    let edge = start("");
    edge.command("block Bytespider --observe");
    edge.command("throttle GPTBot --rate 1/day");
    edge.command("block user-agent:firefox --for 1s");
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!(visit(&edge, OTHER[0], BYTESPIDER, "/").verdict(), "200 blocked");
    assert_eq!(statuses(&edge, OWN, GPTBOT), [200, 429, 429]);
    wait_until("the rule to end", || visit(&edge, OWN[0], FIREFOX, "/").status == 200);
    assert_holds(&edge.command("status"), "crawler:GPTBot: throttle to 1/day, burst 1 (live)");
}

#[test]
fn rules_hold_over_tls_and_http2_and_for_another_proxys_requests() {
    let rule = "rule = [{ subject = 'crawler:GPTBot', action = 'block' }]\n";
    let edge = start(&format!("{TLS}{rule}"));
    let mut client = edge.http2();
    let mut status = |user_agent| {
        let request =
            Request::get("https://site.example/").header("user-agent", FIREFOX).header("user-agent", user_agent);
        client.ask(request.body(Default::default()).unwrap()).unwrap().status
    };
    assert_eq!([status(GPTBOT), status(FIREFOX)], [403, 200]);

    let edge = Edge::before("", &format!("{rule}listen.role = 'auth'"));
    assert_eq!(
        ["/", "/robots.txt"].map(|target| edge.ask(question(target, "User-Agent: GPTBot\r\n")).status),
        [403, 200]
    );
}

#[test]
fn no_rule_that_can_never_hold_is_taken_in_silence() {
    let edge = start("");
    for (command, cause) in [
        ("block crawler:GTPBot", "did you mean `GPTBot`?"),
        ("block crawler:Google-Extended", "for robots.txt only"),
        ("block purpose:training", "it can be search, ai-training"),
        ("block asn:64496", "needs `asn_file`"),
        ("block crawlers:GPTBot", "or begin with crawler:"),
        ("block GPTBot/1.2", "or begin with crawler:"),
        ("allow user-agent:monitor", "anyone can send any User-Agent"),
        ("allow GPTBot --unlimited", "`unlimited` belongs to an allow on an address"),
        ("allow acme.example.*.* --unlimited", "`unlimited` belongs to an allow on an address"),
        ("degrade 192.0.2.1", "an address can only be blocked or allowed, or given a throttle"),
    ] {
        assert_holds(&edge.try_command(command).unwrap_err(), cause);
    }
    assert_eq!(edge.status()["rules"], json!([]));

    let rules =
        "rule = [{ subject = 'GPTBot', action = 'block' }, { subject = 'crawler:Bytespider', action = 'allow' }]";
    edge.reload(&with_defaults(rules));
    edge.process.logged("for the crawler, write `crawler:GPTBot`");
    edge.process.logged("Bytespider has no ranges or domains to confirm it by");
}

#[test]
fn a_command_that_will_not_do_what_was_meant_says_what_would() {
    let edge = start("");
    edge.command("block ClaudeBot");
    for (command, advice) in [
        ("block GTPBot", "write `crawler:GPTBot`, or `user-agent:gtpbot`"),
        ("block ai-training", "for the purpose, write `purpose:ai-training`"),
        ("block OpenAI", "`saip-edge crawlers openai` lists"),
        ("block anthropic.com.*.*", "matches only signed agents"),
        ("allow ClaudeBot", "the rule `block crawler:ClaudeBot` still holds"),
    ] {
        let mut edge_command = std::process::Command::new(saip_tests::process::built("saip-edge"));
        let output =
            edge_command.args(command.split(' ')).arg("--config").arg(edge.setup.path("edge.toml")).output().unwrap();
        assert_holds(&String::from_utf8(output.stderr).unwrap(), advice);
    }
}
