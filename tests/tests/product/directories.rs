//! Fetching key directories. Every server here is on loopback, and is the test's own.

use saip_tests::directory::{Directory, FETCHING};
use saip_tests::edge::{ANSWER_ALL, Edge, TLS};
use saip_tests::process::wait_until;
use saip_tests::vendor::edge_with;

use crate::assert_holds;
use crate::web_bot_auth::published;

#[test]
fn no_address_that_is_not_allowed_is_connected_to_whatever_dns_says() {
    let (vendor, directory) = published();
    let zone = "four A 127.0.0.1\nsix AAAA ::ffff:127.0.0.1\nalias CNAME four";
    let (edge, _dns) =
        edge_with(zone, &format!("{TLS}directories = {{ ca_file = 'tls.crt', allow_networks = ['127.0.0.2'] }}"));
    for host in [
        "localhost",
        "127.0.0.1",
        "[::ffff:7f00:1]",
        "four.vendor.example",
        "six.vendor.example",
        "alias.vendor.example",
    ] {
        let reply = edge.ask(vendor.post("/", "", &format!("key --directory https://{host}:{}", directory.port)));
        assert_eq!(reply.verdict(), "403 permerror", "{host}");
        assert_holds(&reply.detail(), "its address is not public");
    }
    assert_eq!(directory.fetches(), 0);

    let (edge, _dns) = edge_with(zone, &format!("{TLS}{FETCHING}"));
    let reply =
        edge.ask(vendor.post("/", "", &format!("key --directory https://alias.vendor.example:{}", directory.port)));
    assert_holds(&reply.detail(), "TLS has failed: invalid peer certificate");
}

#[test]
fn a_bad_directory_is_refused_with_its_cause_and_delays_no_other_agent() {
    let (vendor, good) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let keys = good.answer.lock().split_once("\r\n\r\n").unwrap().1.to_owned();
    let through = |directory: &Directory| vendor.post("/", "", &format!("key --directory {}", directory.url));
    let redirect = format!("Location: {}/.well-known/http-message-signatures-directory\r\n", good.url);
    for (status, lines, body, verdict, cause) in [
        (302, &*redirect, &*keys, "403 permerror", "no redirect is followed"),
        (404, "", &keys, "403 key_unknown", "it answered 404"),
        (503, "", &keys, "503 temperror", "it answered 503"),
        (200, "", &" ".repeat(70_000), "403 permerror", "larger than 64 KiB"),
        (200, "", &format!("{{\"keys\": [{}]}}", ["{}"; 1000].join(",")), "403 permerror", "it has 1000 keys"),
        (200, "", "<html>", "403 permerror", "not a JSON object"),
        (200, "", &keys.replace("\"kid\"", "\"exp\": 5, \"kid\""), "403 expired", "expired at 5"),
        (
            200,
            "",
            &keys.replace("\"kid\"", "\"nbf\": 4000000000000, \"kid\""),
            "403 key_unknown",
            "not valid before 4000000000",
        ),
    ] {
        let bad = Directory::default();
        bad.serve(status, lines, body);
        let [reply, again] = [(); 2].map(|()| edge.ask(through(&bad)));
        assert_eq!((reply.verdict(), again.verdict(), good.fetches()), (verdict.into(), verdict.into(), 0));
        assert_holds(&reply.detail(), cause);
    }

    let slow = Directory::default();
    *slow.answer.lock() = "HTTP/1.1 200 OK\r\nContent-Length: 500\r\n\r\n{".into();
    let (request, honest) = (through(&slow), through(&good));
    let mut waiting: Vec<_> = (0..20).map(|_| edge.client()).collect();
    waiting.iter_mut().for_each(|client| client.write(&request).unwrap());
    assert_eq!(edge.verdict(honest), "200 pass");
    waiting.iter_mut().for_each(|client| assert_holds(&client.reply().unwrap().detail(), "did not answer within 3 s"));
    assert_eq!(slow.fetches(), 1);
}

#[test]
fn made_up_directories_are_fetched_at_a_bounded_rate_and_a_known_agent_notices_nothing() {
    let (vendor, directory) = published();
    let edge = Edge::start(&format!("{TLS}{FETCHING}{ANSWER_ALL}kernel.mode = 'off'"));
    let (honest, mut client) = (vendor.post("/", "", "key"), edge.client());
    let made_up = |number| honest.replace(&directory.url, &format!("{}/{number}", directory.url));
    assert!((0..2000).any(|number| client.ask(made_up(number)).detail().contains("too many new directories")));
    assert_eq!(edge.verdict(&honest), "200 pass");
}

#[test]
fn a_directory_is_refreshed_by_its_cache_control_and_a_failure_keeps_its_keys() {
    let (vendor, directory) = published();
    let [old, new] = ["old", "new"]
        .map(|file| vendor.saip(&format!("keygen --protocol web-bot-auth --directory {} --out {file}", directory.url)));
    let edge = Edge::start(&format!("{TLS}{FETCHING}"));
    let [by_old, by_new] = ["old", "new"].map(|file| vendor.post("/", "", file));
    directory.serve(200, "Cache-Control: max-age=1\r\n", &old);
    assert_eq!(edge.verdict(&by_old), "200 pass");
    directory.serve(500, "", "");
    wait_until("a second failed refresh", || {
        assert_eq!(edge.verdict(&by_old), "200 pass");
        directory.fetches() >= 3
    });
    directory.serve(200, "", &new);
    wait_until("the new key", || edge.verdict(&by_new) == "200 pass");
    assert_eq!(edge.verdict(&by_old), "403 key_unknown");
}
