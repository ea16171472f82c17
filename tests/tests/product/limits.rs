//! Requests that are too large, too slow or nonsense.

use std::time::{Duration, Instant};

use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous, get, signed};
use saip_tests::edge::{Edge, TLS};
use saip_tests::process::wait_until;

#[test]
fn headers_are_limited_in_size_and_number() {
    let edge = Edge::start("");
    let large = |len: usize| get("/", &format!("Cookie: {}\r\n", "x".repeat(len)));
    assert_eq!([60_000, 70_000].map(|len| edge.ask(large(len)).status), [200, 431]);
    let many = |count: usize| get("/", &"X-A: b\r\n".repeat(count - 1));
    assert_eq!([100, 101].map(|count| edge.ask(many(count)).status), [200, 431]);
    let padded = signed(GOOD).replace("SAIP: ", &format!("SAIP: x=\"{}\"; ", "x".repeat(4096)));
    assert_eq!(edge.verdict(padded), "400 malformed");
    assert_eq!(edge.verdict(Signing::by(GOOD).request_with("SAIP: id=\"a\"\r\n")), "400 malformed");
}

#[test]
fn headers_that_trickle_in_are_timed_out() {
    for (settings, is_first_request) in [("", true), ("", false), (TLS, true), (TLS, false)] {
        let edge = Edge::start(&format!("{settings}timeouts.header = '1s'"));
        let mut client = edge.client();
        if !is_first_request {
            client.ask(anonymous());
        }
        client.write("GET / HTTP/1.1\r\nX-Slow: ").unwrap();
        wait_until("the edge to close", || {
            std::thread::sleep(Duration::from_millis(50));
            client.write("x").is_err()
        });
    }
}

#[test]
fn a_silent_or_idle_connection_is_closed_and_a_stalled_body_gets_408() {
    let edge = Edge::start("timeouts = { header = '1s', idle = '500ms', body = '500ms' }");
    let (mut silent, mut idle) = (edge.client(), edge.client());
    idle.ask(anonymous());
    assert_eq!(edge.ask("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf").status, 408);
    assert!(silent.is_closed() && idle.is_closed());
}

#[test]
fn no_damage_to_a_request_brings_the_daemon_down() {
    let edge = Edge::start("timeouts = { header = '100ms', body = '100ms' }");
    let request = Signing::by(GOOD).request_with("Connection: close\r\nContent-Length: 0\r\n").into_bytes();
    for place in 0..request.len() {
        for byte in [0, b'\n', b'"', b' ', 0xff] {
            let (mut damaged, mut client) = (request.clone(), edge.client());
            damaged[place] = byte;
            // Damage can leave a request that is valid, or one that never ends.
            if let Ok(reply) = client.try_ask(damaged) {
                assert!([200, 400, 403].contains(&reply.status), "{place} {byte} {reply:?}");
            }
        }
    }
    assert_eq!(edge.verdict(signed(GOOD)), "200 pass");
    let log = edge.process.log();
    assert!(!log.contains("panicked") && !log.contains(|c: char| c.is_control() && c != '\n'), "{log}");
}

#[test]
fn pings_do_not_keep_an_idle_http2_connection_open() {
    let edge = Edge::start("timeouts = { idle = '500ms', send = '500ms' }");
    let mut client = edge.client();
    // The preface, empty SETTINGS, and HEADERS for `GET http://a/`.
    client
        .write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x01\x01a")
        .unwrap();
    wait_until("the edge to close", || client.write(b"\0\0\x08\x06\0\0\0\0\0pingping".repeat(50)).is_err());
    assert_eq!(edge.count("/requests/anonymous"), 1);
}

#[test]
fn the_last_room_for_requests_is_kept_for_verified_agents_and_a_refusal_spends_no_nonce() {
    let (arrive, arrived) = std::sync::mpsc::channel();
    let upstream = saip_tests::origin::scripted(move |_, edge| {
        arrive.send(edge.socket.try_clone()?).unwrap();
        edge.line().map(drop)
    });
    let edge = Edge::before(&upstream, "workers = 1\nlimits.requests = 8\ntimeouts.queue = '100ms'");
    let hold = |request: String| {
        let mut client = edge.client();
        client.write(request).unwrap();
        (client, arrived.recv().unwrap())
    };
    let mut held: Vec<_> = (0..7).map(|_| hold(anonymous())).collect();
    assert_eq!(edge.verdict(anonymous()), "503 temperror");
    let (_last, late) = (hold(signed(GOOD)), signed(GOOD));
    assert_eq!(edge.verdict(&late), "503 temperror");

    held[0].1.shutdown(std::net::Shutdown::Both).unwrap();
    assert_eq!(held[0].0.reply().unwrap().status, 502);
    hold(late);
    assert_eq!(edge.count("/requests/pass"), 2);
}

#[test]
fn one_address_cannot_hold_every_connection_by_being_verified() {
    let edge = Edge::start("workers = 1\nlimits.connections = 16");
    let held: Vec<_> =
        (0..40).map(|_| edge.client()).map(|mut client| (client.ask(signed(GOOD)).status, client)).collect();
    assert!(held.iter().all(|(status, _)| *status == 200));
    assert_eq!(saip_tests::client::Client::from("127.0.0.7", edge.address).ask(anonymous()).status, 200);
}

#[test]
fn idle_connections_from_many_addresses_make_way_before_a_browsers_new_ones() {
    let edge = Edge::start("workers = 1\nlimits.connections = 64");
    let from = |host: usize| saip_tests::client::Client::from(&format!("127.0.1.{host}"), edge.address);
    let _earlier = Vec::from_iter((1..=64).map(from));
    let mut browser = [(); 6].map(|()| edge.client());
    let mut later = Vec::from_iter((65..=80).map(from));
    assert_eq!(later.last_mut().unwrap().ask(anonymous()).status, 200);
    assert_eq!(browser.each_mut().map(|client| client.ask(anonymous()).status), [200; 6]);
}

#[test]
fn without_the_kernel_a_flood_is_answered_slowly_and_takes_no_room() {
    let edge = Edge::start("workers = 1\nlimits.requests = 2\nkernel = { mode = 'off', answers_per_second = 0 }");
    edge.command(&format!("block {ROGUE}"));
    let (start, mut flooders) = (Instant::now(), [(); 8].map(|()| edge.client()));
    flooders.iter_mut().for_each(|flooder| flooder.write(signed(ROGUE).repeat(5)).unwrap());
    for _ in 0..5 {
        assert_eq!(edge.verdict(anonymous()), "200 anonymous");
        flooders.iter_mut().for_each(|flooder| assert_eq!(flooder.reply().unwrap().verdict(), "403 blocked"));
    }
    assert!(start.elapsed() >= Duration::from_millis(500), "each refusal is held back for 100 ms");
}
