//! Privacy Pass, with tokens from `@cloudflare/privacypass-ts`.

use rustix::process::Signal;
use saip_tests::agent::{GOOD, forged, get, now, signed};
use saip_tests::client::{Client, Reply};
use saip_tests::directory::FETCHING;
use saip_tests::edge::{Edge, Setup, TLS};
use saip_tests::http2::Body;
use saip_tests::issuer::Issuer;
use saip_tests::origin;
use saip_tests::process::wait_until;
use saip_tests::redis::Redis;
use saip_tests::vendor::with_lines;
use serde_json::json;

use crate::assert_holds;
use crate::explain::explain_saved;

const PATHS: &str = "path = [{ path = '/two', class = 2 }, { path = '/three', class = 3 }]\n";

fn start(issuer: &Issuer, settings: &str) -> Edge {
    Edge::start(&format!("{FETCHING}{PATHS}kernel.mode = 'off'\n{settings}\n{}", issuer.setting()))
}

fn challenge(edge: &Edge) -> Reply {
    edge.ask(get("/two", ""))
}

/// With a character of its authenticator changed.
fn damaged(line: &str) -> String {
    let (start, end) = line.split_at(line.len() - 20);
    format!("{start}{}{}", if end.starts_with('A') { 'B' } else { 'A' }, &end[1..])
}

#[test]
fn a_token_is_served_once_as_class_2_under_its_attesters_name() {
    let issuer = Issuer::default();
    let edge = start(&issuer, TLS);
    let refusal = challenge(&edge);
    assert_eq!(refusal.verdict(), "401 anonymous");
    let [token, for_http2, late] = issuer.answer(&refusal);
    assert_eq!(edge.verdict(get("/two", &damaged(&token))), "403 sig_invalid");
    let reply = edge.ask(get("/two", &token));
    assert_eq!(
        ["saip-result", "saip-class", "saip-protocol", "saip-claimed-id", "saip-verified-id"]
            .map(|it| reply.upstream(it)),
        ["partial", "2", "privacy-pass", &format!("{}.privacy-pass.token", issuer.name), ""]
    );
    assert_eq!(*issuer.directory.requests.lock(), ["GET /.well-known/private-token-issuer-directory HTTP/1.1"]);

    let respelled = token.replace("PrivateToken token=", "privatetoken  a=b, TOKEN=");
    let replays = [&token, &respelled].map(|token| edge.ask(get("/two", token)));
    assert_eq!(replays.each_ref().map(Reply::verdict), ["401 nonce_reused"; 2]);
    let [again] = issuer.answer(&replays[0]);
    assert_eq!(edge.verdict(get("/two", &again)), "200 partial");

    let value = for_http2.split_once(": ").unwrap().1.trim_end();
    let request = http::Request::get("https://site.example/two").header("authorization", value);
    assert_eq!(edge.http2().ask(request.body(Body::default()).unwrap()).unwrap().verdict(), "200 partial");

    let edge = edge.restart_after(Signal::KILL);
    assert_eq!([&token, &late].map(|token| edge.verdict(get("/two", token))), ["401 nonce_reused", "200 partial"]);
}

#[test]
fn only_a_request_that_a_token_would_get_served_is_challenged() {
    let issuer = Issuer::default();
    let edge = start(&issuer, "");
    let gptbot = "User-Agent: GPTBot\r\n";
    edge.command("block crawler:GPTBot");
    let requests = [get("/", ""), get("/three", ""), get("/two", gptbot), forged(GOOD), signed(GOOD)];
    let replies = requests.map(|request| edge.ask(request));
    assert_eq!(
        replies.each_ref().map(Reply::verdict),
        ["200 anonymous", "403 anonymous", "403 blocked", "403 sig_invalid", "200 pass"]
    );
    assert!(replies.iter().all(|reply| reply.header("www-authenticate").is_empty()) && issuer.directory.fetches() == 0);
    assert_holds(&explain_saved(&edge, get("/two", "")), "anonymous (401)");

    // A signed request leaves its token unused.
    let [token, other] = issuer.answer(&challenge(&edge));
    assert_eq!(edge.ask(with_lines(&signed(GOOD), &token)).upstream("saip-class"), "3");
    assert_eq!([get("/two", &token), get("/three", &other)].map(|it| edge.verdict(it)), ["200 partial", "403 partial"]);

    let reload = |settings: &str| edge.reload(&format!("{FETCHING}{PATHS}kernel.mode = 'off'\n{settings}"));
    let with_attester = |settings: &str| reload(&format!("{settings}\n{}", issuer.setting()));
    with_attester("classes.anonymous = 'reject'");
    assert_eq!([get("/", ""), get("/three", "")].map(|it| edge.verdict(it)), ["401 anonymous", "403 anonymous"]);
    with_attester("classes.partial = 'reject'");
    assert_eq!(challenge(&edge).verdict(), "403 anonymous");
    assert_holds(&edge.process.log(), "no request is ever challenged");
    with_attester("mode = 'observe'");
    assert_eq!(challenge(&edge).status, 200);
    reload("");
    assert_eq!(challenge(&edge).verdict(), "403 anonymous");
}

#[test]
fn a_token_for_another_origin_or_issuer_belongs_to_the_application() {
    let (issuer, stranger) = (Issuer::default(), Issuer::default());
    let (edge, elsewhere) = (start(&issuer, "web_bot_auth.hosts = ['*.example']"), start(&stranger, ""));
    let at = |host, target, lines| get(target, lines).replace("site.example", host);
    let [for_sibling] = issuer.answer(&edge.ask(at("sibling.example", "/two", "")));
    let [of_stranger] = stranger.answer(&challenge(&elsewhere));
    for token in
        [&for_sibling, &of_stranger, "Authorization: PrivateToken token=AAAA\r\n", "Authorization: Bearer x\r\n"]
    {
        let reply = edge.ask(get("/", token));
        assert_eq!([reply.verdict(), reply.upstream("saip-protocol")], ["200 anonymous", ""]);
        assert_holds(token, &format!(": {}\r", reply.upstream("authorization")));
        assert_eq!(edge.verdict(get("/two", token)), "401 anonymous");
    }
    assert_eq!(edge.verdict(at("sibling.example", "/two", &for_sibling)), "200 partial");

    // Another site that trusts the same issuer cannot pass its visitors' tokens on.
    let [for_other_site] = issuer.answer(&start(&issuer, "").ask(at("other.test", "/two", "")));
    assert_eq!(edge.verdict(at("other.test", "/two", &for_other_site)), "403 anonymous");
}

#[test]
fn the_classs_rate_is_the_addresss_and_rules_on_the_attester_bind_all_its_clients() {
    let (issuer, second) = (Issuer::default(), Issuer::default());
    let edge = start(&issuer, &format!("classes.partial = '1/day'\n{}", second.setting()));
    let refusal = challenge(&edge);
    let (tokens, [other]) = (issuer.answer::<6>(&refusal), second.answer(&refusal));
    let redeem = |source, token: &str| Client::from(source, edge.address).ask(get("/two", token)).verdict();
    let verdicts = [("127.0.0.2", 0), ("127.0.0.2", 1), ("127.0.0.3", 2)].map(|(from, at)| redeem(from, &tokens[at]));
    assert_eq!(verdicts, ["200 partial", "429 throttled", "200 partial"]);

    edge.command(&format!("throttle {}.*.* --rate 1/day", issuer.name));
    assert_eq!(redeem("127.0.0.4", &damaged(&tokens[3])), "403 sig_invalid");
    assert_eq!([redeem("127.0.0.4", &tokens[3]), redeem("127.0.0.5", &tokens[4])], ["200 partial", "429 throttled"]);
    edge.command(&format!("block {}.*.*", issuer.name));
    assert_eq!([redeem("127.0.0.6", &tokens[5]), redeem("127.0.0.6", &other)], ["403 blocked", "200 partial"]);
    let offered = |reply: &Reply| reply.header("www-authenticate").matches("PrivateToken").count();
    assert_eq!([offered(&refusal), offered(&challenge(&edge))], [2, 1]);
}

#[test]
fn a_challenge_ends_with_the_replay_window_and_its_token_is_then_forgotten() {
    let issuer = Issuer::default();
    let edge = start(&issuer, "replay = { window = '8s', max_nonces = 64 }");
    let [token, unused] = issuer.answer(&challenge(&edge));
    assert_eq!(edge.verdict(get("/two", &token)), "200 partial");
    wait_until("the challenge to end", || {
        let verdict = edge.verdict(get("/two", &token));
        assert!(verdict.starts_with("401"), "{verdict}");
        verdict == "401 anonymous"
    });
    assert_eq!(edge.verdict(get("/two", &unused)), "401 anonymous");
}

#[test]
fn an_issuers_keys_are_followed_and_one_that_cannot_be_used_is_not_offered() {
    let old = Issuer::default();
    let new = Issuer::at(old.directory.clone());
    let mut coming = new.listed.clone();
    coming["not-before"] = json!(now() + 3600);
    old.publish(&[&coming, &old.listed], "Cache-Control: max-age=1\r\n");
    let edge = start(&old, "");
    let refusal = challenge(&edge);
    let ([by_old, late], [by_new]) = (old.answer(&refusal), new.answer_with_own_key(&refusal));
    assert_eq!([&by_old, &by_new].map(|it| edge.verdict(get("/two", it))), ["200 partial", "401 key_unknown"]);
    old.publish(&[&new.listed], "");
    wait_until("the new key", || edge.verdict(get("/two", &by_new)) == "200 partial");
    assert_eq!(edge.verdict(get("/two", &late)), "401 key_unknown");

    let guarded = Edge::start(&format!("directories.ca_file = 'tls.crt'\n{PATHS}{}", old.setting()));
    assert_eq!(challenge(&guarded).verdict(), "403 anonymous");
    assert_holds(&guarded.process.logged("no client is challenged"), "its address is not public");
}

#[test]
fn any_node_of_a_fleet_redeems_a_token_and_only_one_does() {
    let (issuer, store) = (Issuer::default(), Redis::start(""));
    let nodes = [(); 3].map(|()| start(&issuer, &store.setting()));
    // A new store cannot tell what has been used, so the fleet refuses the tokens of the period in which it came.
    let await_service = || {
        wait_until("tokens to be served", || {
            let tokens = issuer.answer::<3>(&challenge(&nodes[0]));
            nodes.iter().zip(tokens).all(|(node, token)| node.verdict(get("/two", &token)) == "200 partial")
        });
    };
    await_service();
    for token in issuer.answer::<3>(&challenge(&nodes[0])) {
        let mut clients = nodes.each_ref().map(Edge::client);
        clients.iter_mut().for_each(|client| client.write(get("/two", &token)).unwrap());
        let mut verdicts = clients.map(|mut client| client.reply().unwrap().verdict());
        verdicts.sort();
        assert_eq!(verdicts, ["200 partial", "401 nonce_reused", "401 nonce_reused"]);
    }

    let [used] = issuer.answer(&challenge(&nodes[0]));
    assert_eq!(nodes[1].verdict(get("/two", &used)), "200 partial");
    store.ask("flushall");
    assert_ne!(nodes[2].ask(get("/two", &used)).status, 200);
    await_service();
    assert_eq!(nodes[0].ask(get("/two", &used)).status, 401);
}

#[test]
fn a_wrong_attester_entry_is_refused_with_its_cause() {
    let entries = |names: &[&str]| String::from_iter(names.iter().map(|it| format!("[[attester]]\nissuer = '{it}'\n")));
    for (names, cause) in [
        (&["https://issuer.example"][..], "write one like issuer.example"),
        (&["a.example", "A.example:443"], "given twice"),
        (&["a.example", "b.example", "c.example", "d.example", "e.example"], "at most 4"),
    ] {
        let output = Setup::new(&origin::echo(), &entries(names)).daemon().output().unwrap();
        assert_holds(&String::from_utf8_lossy(&output.stderr), cause);
    }
}

#[test]
fn an_issuer_with_a_port_is_ruled_by_its_id_and_by_its_host() {
    let issuer = Issuer::default();
    let edge = start(&issuer, "");
    for subject in [&format!("{}.privacy-pass.token", issuer.name), "localhost.*.*"] {
        let [token] = issuer.answer(&challenge(&edge));
        edge.command(&format!("block {subject}"));
        assert_eq!([edge.verdict(get("/two", &token)), challenge(&edge).verdict()], ["403 blocked", "403 anonymous"]);
        edge.command(&format!("clear {subject}"));
    }
}

#[test]
fn explain_blames_no_change_of_host_for_a_forged_token() {
    let issuer = Issuer::default();
    let edge = start(&issuer, "");
    let request = |lines: &str| get("/two", lines).replace("site.example", "site.example:8443");
    let [token] = issuer.answer(&edge.ask(request("")));
    let text = explain_saved(&edge, request(&damaged(&token)));
    assert!(text.contains("sig_invalid") && !text.contains("without its port"), "{text}");
}
