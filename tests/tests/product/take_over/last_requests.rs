//! The requests that reach a daemon after it has handed over.

use rustix::process::Signal;
use saip_proto::KeyProof;
use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous, get, key, signed};
use saip_tests::client::{Client, Reply};
use saip_tests::edge::Edge;
use saip_tests::process::Process;
use saip_tests::vendor::{ID, Vendor, edge_with};

use crate::forward_auth::question;

const PATIENT: &str = "timeouts = { header = '5min', drain = '5min' }\n";

/// A connection on which a GET has begun, so that it stays with its daemon.
struct Begun(Client);

impl Begun {
    fn on(edge: &Edge) -> Self {
        let mut client = edge.client();
        // Any role can answer this.
        assert_eq!(client.ask(question("/", "")).status, 200);
        client.write("G").unwrap();
        Self(client)
    }

    fn finish(mut self, request: impl AsRef<str>) -> Reply {
        let reply = self.0.ask(&request.as_ref()[1..]);
        assert_eq!(reply.header("connection"), "close");
        reply
    }
}

/// Gives the old daemon, and a way to send it this many requests.
fn take_over(edge: &mut Edge, count: usize) -> (Process, impl FnMut(&str) -> Reply + use<>) {
    let mut begun = Vec::from_iter((0..count).map(|_| Begun::on(edge)));
    let old = edge.take_over();
    old.logged("draining");
    (old, move |request| begun.pop().unwrap().finish(request))
}

#[test]
fn a_signature_is_served_once_whichever_daemon_gets_it_first_and_after_a_kill() {
    let (mut edge, [before, at_old, at_new]) = (Edge::start(PATIENT), [GOOD; 3].map(signed));
    assert_eq!(edge.verdict(&before), "200 pass");
    let (mut old, mut late) = take_over(&mut edge, 3);
    assert_eq!([late(&at_old).verdict(), edge.verdict(&at_new)], ["200 pass"; 2]);
    let replays = [late(&before), late(&at_new), edge.ask(&before), edge.ask(&at_old)];
    assert_eq!(replays.map(|reply| reply.verdict()), ["403 nonce_reused"; 4]);
    assert!(old.wait().success());
    let edge = edge.restart_after(Signal::KILL);
    assert_eq!([before, at_old, at_new].map(|request| edge.verdict(request)), ["403 nonce_reused"; 3]);
}

#[test]
fn the_old_daemon_goes_by_the_rules_of_the_latest_even_when_its_own_successor_has_gone() {
    let mut edge = Edge::start(PATIENT);
    let (_first, mut late) = take_over(&mut edge, 7);
    edge.command(&format!("block {ROGUE}"));
    assert_eq!([ROGUE, GOOD].map(|id| late(&signed(id)).verdict()), ["403 blocked", "200 pass"]);

    edge.setup.configure(&format!("{PATIENT}rule = [{{ subject = '{GOOD}', action = 'block' }}]"));
    assert!(edge.take_over().wait().success());
    assert_eq!(late(&signed(GOOD)).verdict(), "403 blocked");
    edge.command(&format!("clear {ROGUE}"));
    assert_eq!([ROGUE, GOOD].map(|id| late(&signed(id)).verdict()), ["200 pass", "403 blocked"]);
    edge.command("block crawler:GPTBot");
    assert_eq!([get("/", "User-Agent: GPTBot\r\n"), anonymous()].map(|request| late(&request).status), [403, 200]);
}

#[test]
fn a_sequence_moves_on_through_both_daemons_and_never_goes_back() {
    let vendor = Vendor::default();
    let mut edge = Edge::start(&format!("{PATIENT}{}", vendor.secret("key", "--rolling")));
    let at = |number: u64| vendor.get("/", &format!("key --seq {number}"));
    assert_eq!(edge.verdict(at(3)), "200 pass");
    let (_old, mut late) = take_over(&mut edge, 2);
    assert_eq!([1, 7, 11].map(|number| edge.ask(at(number)).status), [403, 200, 200]);
    assert_eq!([5, 15].map(|number| late(&at(number)).verdict()), ["403 sequence_invalid", "200 pass"]);
    assert_eq!(edge.restart_after(Signal::KILL).command(&format!("sequence {ID}")), "16\n");
}

#[test]
fn a_score_counts_the_breaches_at_both_daemons() {
    let vendor = Vendor::default();
    let record = vendor.saip(&format!("keygen --id {ID} --out key --aloi crawl --aloi-scope /public/*"));
    let (mut edge, _dns) = edge_with(&record, PATIENT);
    let breach = || vendor.get("/private", "key");
    let points = |edge: &Edge| {
        serde_json::from_str::<serde_json::Value>(&edge.command("score --json")).unwrap()[0]["points"].as_u64().unwrap()
    };
    edge.ask(breach());
    let each = points(&edge);
    let (_old, mut late) = take_over(&mut edge, 1);
    edge.ask(breach());
    late(&breach());
    assert_eq!(points(&edge.restart_after(Signal::KILL)), 3 * each);
}

#[test]
fn only_one_key_is_trusted_on_first_use() {
    let mut edge = Edge::start(&format!("stateless = 'trust_first_use'\n{PATIENT}"));
    let by = |id, seed| Signing { key: key(seed), proof: KeyProof::InHeader, ..Signing::by(id) }.request();
    let (_old, mut late) = take_over(&mut edge, 2);
    assert_eq!([edge.verdict(by("first", 8)), late(&by("second", 8)).verdict()], ["200 pass"; 2]);
    assert_eq!([late(&by("first", 9)).verdict(), edge.verdict(by("second", 9))], ["403 key_mismatch"; 2]);
}

#[test]
fn without_a_successor_it_serves_visitors_and_no_signature_and_follows_one_that_starts_again() {
    let mut edge = Edge::start(PATIENT);
    let (_old, mut late) = take_over(&mut edge, 3);
    edge.process.signal(Signal::KILL);
    edge.process.wait();
    assert_eq!([anonymous(), signed(GOOD)].map(|request| late(&request).status), [200, 503]);
    let (edge, request) = (edge.setup.start(), signed(GOOD));
    assert_eq!([late(&request).verdict(), edge.verdict(&request)], ["200 pass", "403 nonce_reused"]);
}

#[test]
fn a_connection_that_stays_idle_does_not_hold_the_old_daemon() {
    let mut edge = Edge::start("timeouts = { header = '5min', idle = '5min', drain = '5min' }");
    let mut idle = edge.client();
    assert_eq!(idle.ask(anonymous()).status, 200);
    let mut old = edge.take_over();
    assert!(idle.is_closed());
    assert!(old.wait().success());
}

#[test]
fn a_block_on_an_address_ends_its_connections_to_the_old_daemon() {
    let mut edge = Edge::start(PATIENT);
    let (mut old, _open) = take_over(&mut edge, 1);
    edge.command("block 127.0.0.1");
    assert!(old.wait().success());
}

#[test]
fn a_proxy_that_asks_again_about_a_request_gets_the_same_answer_from_any_of_the_daemons() {
    let settings = format!("{PATIENT}listen.role = 'auth'\nlisten.request_id_header = 'X-Request-Id'");
    let mut edge = Edge::before("", &settings);
    let [before, at_old, at_new] =
        [(); 3].map(|()| question("/", &format!("SAIP: {}\r\nX-Request-Id: 1\r\n", Signing::by(GOOD).value())));
    assert_eq!(edge.verdict(&before), "200 pass");
    let (_old, mut late) = take_over(&mut edge, 3);
    assert_eq!([late(&at_old).verdict(), edge.verdict(&at_new)], ["200 pass"; 2]);
    assert!(edge.take_over().wait().success());
    for reply in [edge.ask(&before), edge.ask(&at_old), late(&at_new)] {
        assert_eq!((&*reply.verdict(), reply.header("saip-verified-id")), ("200 pass", GOOD));
    }
    let other_id = at_new.replace("X-Request-Id: 1", "X-Request-Id: 2");
    assert_eq!([late(&other_id).verdict(), edge.verdict(&other_id)], ["403 nonce_reused"; 2]);
}
