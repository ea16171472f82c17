//! The promises of `docs/reference/design.md`, by number. Those that need the kernel are also under `as_root`.

use std::sync::Barrier;
use std::thread::scope;

use rustix::process::Signal;
use saip_proto::KeyProof;
use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous, forged, get, key, now, signed, stamp};
use saip_tests::client::Client;
use saip_tests::edge::{ANSWER_ALL, Edge};
use saip_tests::origin;
use saip_tests::process::wait_until;

use crate::assert_holds;

#[test]
fn p1_forgeries_and_replays_spend_nothing_of_the_identity_that_they_name() {
    let edge =
        Edge::start(&format!("{ANSWER_ALL}rule = [{{ subject = '{GOOD}', action = 'throttle', rate = '2/day' }}]"));
    let (first, second, mut client) = (Signing::by(GOOD), Signing::by(GOOD), edge.client());
    assert_eq!(client.ask(first.request()).verdict(), "200 pass");
    let with_its_nonce =
        |proof| Signing { key: key(9), stamp: second.stamp.clone(), proof, ..Signing::by(GOOD) }.request();
    for _ in 0..100 {
        assert_eq!(client.ask(first.request()).verdict(), "403 nonce_reused");
        assert_eq!(client.ask(with_its_nonce(KeyProof::Published)).verdict(), "403 sig_invalid");
        assert_eq!(client.ask(with_its_nonce(KeyProof::InHeader)).verdict(), "403 key_mismatch");
    }
    assert_eq!([second.request(), signed(GOOD)].map(|request| edge.verdict(request)), ["200 pass", "429 throttled"]);
}

#[test]
fn p2_a_signature_that_is_raced_across_workers_is_served_once() {
    let edge = Edge::start(ANSWER_ALL);
    let (requests, start) = ((0..100).map(|_| signed(GOOD)).collect::<Vec<_>>(), Barrier::new(8));
    let race = || {
        let mut client = edge.client();
        // A racer that panicked would leave the others at the barrier for ever.
        requests
            .iter()
            .map(|it| (start.wait(), client.try_ask(it).ok().map(|reply| reply.status)).1)
            .collect::<Vec<_>>()
    };
    let racers = scope(|scope| [(); 8].map(|()| scope.spawn(race)).map(|racer| racer.join().unwrap()));
    for round in 0..requests.len() {
        let count = |status| racers.iter().filter(|statuses| statuses[round] == Some(status)).count();
        assert_eq!([count(200), count(403)], [1, 7]);
    }
}

#[test]
fn p2_nothing_is_served_again_after_a_kill_in_mid_traffic_or_a_restart() {
    let mut edge = Edge::start(ANSWER_ALL);
    for signal in [Signal::KILL, Signal::TERM] {
        let send_until_it_dies = || {
            let mut client = edge.client();
            let requests = std::iter::repeat_with(|| signed(GOOD));
            requests.take_while(|request| client.try_ask(request).is_ok()).collect::<Vec<_>>()
        };
        let served = scope(|scope| {
            let senders = [(); 4].map(|()| scope.spawn(send_until_it_dies));
            wait_until("traffic", || edge.count("/requests/pass") > 200);
            edge.process.signal(signal);
            senders.map(|sender| sender.join().unwrap()).concat()
        });
        edge.process.wait();
        edge = edge.setup.start();
        let mut client = edge.client();
        assert!(served.len() > 100 && served.iter().all(|request| client.ask(request).verdict() == "403 nonce_reused"));
        assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
    }
}

#[test]
fn p2_a_full_cache_narrows_only_the_window_of_the_identity_that_filled_it() {
    let edge = Edge::start(&format!("{ANSWER_ALL}replay.max_nonces = 64"));
    let at = |id, age| Signing { stamp: stamp(now() - age), ..Signing::by(id) }.request();
    let mut client = edge.client();
    let served: Vec<_> =
        (0..250).rev().map(|age| at(ROGUE, age)).filter(|request| client.ask(request).status == 200).collect();
    assert!(served.len() > 128 && edge.count("/nonces") <= 68);
    assert!(served.iter().all(|request| client.ask(request).status == 403));
    assert_eq!([ROGUE, GOOD].map(|id| edge.verdict(at(id, 260))), ["403 timestamp_invalid", "200 pass"]);
    edge.process.logged("the nonce cache is full");
}

#[test]
fn p3_without_the_kernel_the_daemon_refuses_every_request_itself() {
    let edge = Edge::start("kernel = { mode = 'off', answers_per_second = 0 }");
    edge.command(&format!("block {ROGUE}"));
    let mut client = edge.client();
    assert!((0..50).all(|_| client.ask(signed(ROGUE)).verdict() == "403 blocked"));
}

#[test]
fn p4_a_block_leaves_neighbours_on_the_same_address_and_connection_working() {
    let edge = Edge::start("");
    edge.command(&format!("block {ROGUE}"));
    let mut client = edge.client();
    let requests = [signed(ROGUE), signed(GOOD), anonymous(), signed("acme.example.crawler.ams-0070")];
    assert_eq!(requests.map(|request| client.ask(request).status), [403, 200, 200, 200]);
}

#[test]
fn p5_anonymous_traffic_reaches_the_site_and_comes_back_as_it_was() {
    let edge = Edge::start("");
    let lines = "Cookie: a=1\r\nAuthorization: Bearer t\r\nX-Twice: 1\r\nX-Twice: 2\r\nSignature: app=:AA==:\r\n";
    let mut client = edge.client();
    for _ in 0..500 {
        let reply = client.ask(get("/a?b", lines));
        let names = ["host", "cookie", "authorization", "x-twice", "signature"];
        assert_eq!(names.map(|name| reply.upstream(name)), ["site.example", "a=1", "Bearer t", "1|2", "app=:AA==:"]);
    }
    client.write("OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
    client.socket.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.reply().unwrap().json()["target"], "*");

    let answer =
        "HTTP/1.1 302 Found\r\nLocation: /x\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\nContent-Length: 2\r\n\r\n";
    let edge = Edge::before(&origin::scripted(move |_, edge| edge.write(answer)), "");
    let mut client = edge.client();
    client.write("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
    let reply = client.head().unwrap();
    assert_eq!((reply.status, reply.header("location"), reply.header("content-length")), (302, "/x", "2"));
    assert_eq!(reply.headers.get_all("set-cookie").iter().collect::<Vec<_>>(), ["a=1", "b=2"]);
}

/// `saip-ed25519` compares its verdicts with `verify_strict`. This is about requests that share a batch.
#[test]
fn p6_each_request_in_a_batch_gets_its_own_verdict_on_the_default_and_on_a_forced_back_end() {
    assert_eq!(judge_batches("portable"), "portable");
    assert!(["ifma", "avx2", "portable"].contains(&&*judge_batches("auto")));
}

/// Gives the back end that was used.
fn judge_batches(backend: &str) -> String {
    let edge = Edge::start(&format!("workers = 1\nbackend = '{backend}'"));
    let mut clients: Vec<_> = (1..=64).map(|host| Client::from(&format!("127.0.1.{host}"), edge.address)).collect();
    for round in 0..4 {
        let is_forged = |place: usize| (place * 7 + round).is_multiple_of(3);
        // The requests pile up while the daemon is stopped.
        edge.process.signal(Signal::STOP);
        for (place, client) in clients.iter_mut().enumerate() {
            client.write(if is_forged(place) { forged(GOOD) } else { signed(GOOD) }).unwrap();
        }
        edge.process.signal(Signal::CONT);
        for (place, client) in clients.iter_mut().enumerate() {
            assert_eq!(
                client.reply().unwrap().verdict(),
                if is_forged(place) { "403 sig_invalid" } else { "200 pass" }
            );
        }
    }
    assert_eq!(edge.count("/key_tables"), 1);
    edge.status()["backend"].as_str().unwrap().into()
}

#[test]
fn p7_strangers_cannot_fill_the_connections_or_push_out_a_known_agent() {
    let edge = Edge::start("limits.connections = 64");
    let (mut known, mut visitor) = (edge.client(), Client::from("127.0.0.7", edge.address));
    assert_eq!([known.ask(signed(GOOD)).status, visitor.ask(anonymous()).status], [200; 2]);
    let idlers: Vec<_> = (0..400).map(|_| edge.client()).collect();
    assert_eq!(edge.verdict(signed(ROGUE)), "200 pass");
    assert_eq!([known.ask(signed(GOOD)).status, visitor.ask(anonymous()).status], [200; 2]);
    assert!(edge.process.open_files() < idlers.len() / 2);
}

#[test]
fn p8_every_refusal_names_its_cause_to_the_agent_and_in_the_log() {
    let edge = Edge::start("admin.http = '127.0.0.1:0'");
    edge.command(&format!("block {ROGUE}"));
    edge.command("revoke acme.example.old.*");
    edge.command("throttle acme.example.slow.* --rate 1/day");
    let used = signed("acme.example.slow.x");
    edge.ask(&used);
    for (request, verdict, cause) in [
        (signed(GOOD).replace("nonce=", "once="), "400 malformed", "nonce"),
        (
            Signing { stamp: stamp(5), ..Signing::by(GOOD) }.request(),
            "403 timestamp_invalid",
            "behind the server's time",
        ),
        (used, "403 nonce_reused", "sign each request anew"),
        (forged(GOOD), "403 sig_invalid", "signed_string"),
        (signed("nobody.crawler.x"), "403 key_unknown", "no domain or key for the vendor `nobody`"),
        (
            Signing { key: key(9), proof: KeyProof::InHeader, ..Signing::by(GOOD) }.request(),
            "403 key_mismatch",
            "pk is not",
        ),
        (signed("other.example.crawler.x"), "503 temperror", "crawler-x._saip.other.example"),
        (signed(ROGUE), "403 blocked", ROGUE),
        (signed("acme.example.old.x"), "403 revoked", "acme.example.old.*"),
        (signed("acme.example.slow.x"), "429 throttled", "1/day"),
    ] {
        let (reply, result) = (edge.ask(request), &verdict[4..]);
        assert_eq!([&reply.verdict(), reply.header("content-type")], [verdict, "application/problem+json"]);
        assert_eq!(reply.headers.contains_key("retry-after"), [429, 503].contains(&reply.status));
        assert_holds(&reply.detail(), cause);
        assert_holds(&edge.process.logged(&format!("result=\"{result}\"")), cause);

        let metrics = edge.process.logged("metrics are at http://").replace("/metrics", "").parse().unwrap();
        let text = String::from_utf8(Client::new(metrics).ask(get("/metrics", "")).body).unwrap();
        assert_holds(&text, &format!("saip_requests_total{{result=\"{result}\"}} 1\n"));
    }
}
