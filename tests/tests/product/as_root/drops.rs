//! The first two steps of escalation, over a veth: answer, then drop.

use std::time::Duration;

use saip_tests::agent::{GOOD, ROGUE, Signing, anonymous, forged, signed};
use saip_tests::namespace::{CLIENT, CLIENT_V6};
use saip_tests::process::wait_until;
use saip_tests::site::Site;

use super::{HOOKS, NO_ANSWERS, XDP, assert_dropped};

#[test]
fn a_blocked_id_is_dropped_while_its_neighbour_on_the_same_address_is_served() {
    for (hook, name) in HOOKS {
        let site = Site::start(&format!("{hook}{NO_ANSWERS}"));
        let (edge, mut neighbour) = (&site.edge, site.edge.client());
        let mut kept = edge.client();
        assert_eq!(kept.ask(signed(ROGUE)).verdict(), "200 pass");

        edge.command(&format!("block {ROGUE}"));
        for client in [&mut kept, &mut edge.client(), &mut site.client(CLIENT_V6)] {
            assert_dropped(client, signed(ROGUE));
            assert_eq!([signed(GOOD), anonymous()].map(|request| neighbour.ask(request).status), [200; 2]);
        }
        assert_eq!(
            [&format!("/kernel/{name}/dropped_requests"), "/requests/blocked"].map(|counter| edge.count(counter)),
            [3, 0]
        );

        edge.command(&format!("clear {ROGUE}"));
        assert_eq!(edge.verdict(signed(ROGUE)), "200 pass");
    }
}

#[test]
fn a_blocked_agent_gets_its_answers_before_it_is_dropped() {
    let site = Site::start("kernel.answers_per_second = 3");
    site.edge.command("block acme.example.crawler.*");
    let mut client = site.edge.client();
    let answers =
        (0..1000).map_while(|_| client.try_ask(signed(ROGUE)).ok().filter(|reply| reply.status == 403)).count();
    assert!((3..1000).contains(&answers), "{answers}");
    wait_until("another answer", || site.edge.client().try_ask(signed(ROGUE)).is_ok_and(|reply| reply.status == 403));
}

#[test]
fn a_throttled_id_is_dropped_and_a_forger_cannot_bring_that_about() {
    for (hook, name) in HOOKS {
        let site = Site::start(&format!("{hook}{NO_ANSWERS}"));
        let edge = &site.edge;
        edge.command("throttle acme.example.*.* --rate 1/day --per instance");
        assert!((0..20).all(|_| edge.verdict(forged(GOOD)) == "403 sig_invalid"));
        assert_eq!([(); 2].map(|()| edge.ask(signed(ROGUE)).status), [200, 429]);
        assert_dropped(&mut edge.client(), signed(ROGUE));
        assert_eq!((edge.count(&format!("/kernel/{name}/dropped_requests")), edge.ask(signed(GOOD)).status), (1, 200));

        edge.command("clear acme.example.*.*");
        assert_eq!(edge.verdict(signed(ROGUE)), "200 pass");
    }
}

#[test]
fn the_kernel_knows_spellings_exemptions_and_expiry() {
    let site = Site::start(&format!("{XDP}{NO_ANSWERS}vendors.acme = 'acme.example'"));
    let edge = &site.edge;
    edge.command("block acme.*.*");
    edge.command(&format!("allow {GOOD}"));
    assert_dropped(&mut edge.client(), signed("acme.crawler.x"));
    assert_dropped(&mut edge.client(), signed(ROGUE));
    assert_eq!([GOOD, "acme.crawler.nyc-042"].map(|id| edge.ask(signed(id)).status), [200; 2]);

    edge.command("block acme.*.* --for 200ms");
    std::thread::sleep(Duration::from_millis(210));
    assert_eq!(edge.verdict(signed(ROGUE)), "200 pass");
}

#[test]
fn a_trusted_proxy_is_answered_and_never_dropped() {
    let site = Site::start(&format!("{XDP}{NO_ANSWERS}listen.trusted_proxies = ['{CLIENT}']"));
    site.edge.command(&format!("block {ROGUE}"));
    let mut balancer = site.edge.client();
    assert!((0..100).all(|_| balancer.ask(signed(ROGUE)).status == 403 && balancer.ask(signed(GOOD)).status == 200));
    assert_eq!(site.dropped(), [0, 0]);
}

#[test]
fn an_upload_of_a_blocked_request_in_a_segment_of_its_own_is_delivered() {
    for (hook, _) in HOOKS {
        let site = Site::start(&format!("{hook}{NO_ANSWERS}"));
        site.edge.command(&format!("block {ROGUE}"));
        let saved = signed(ROGUE);
        for (framing, end) in [
            (format!("Content-Length: {}\r\n\r\n", saved.len()), ""),
            (format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", saved.len()), "\r\n0\r\n\r\n"),
        ] {
            let mut client = site.edge.client();
            for segment in [&format!("PUT / HTTP/1.1\r\nHost: a\r\n{framing}"), &saved, end] {
                client.write(segment).unwrap();
                std::thread::sleep(Duration::from_millis(20));
            }
            assert_eq!(client.reply().unwrap().json()["body_start"], *saved);
        }
        assert_eq!(site.dropped(), [0, 0]);
    }
}

#[test]
fn what_the_kernel_cannot_read_for_certain_is_left_to_the_daemon() {
    let site = Site::start(&format!("{XDP}{NO_ANSWERS}"));
    site.edge.command(&format!("block {ROGUE}"));
    let split = |request: String, place: usize| {
        let mut client = site.edge.client();
        client.write(&request[..place]).unwrap();
        std::thread::sleep(Duration::from_millis(20));
        client.ask(&request[place..]).verdict()
    };
    assert_eq!([10, 42, 60].map(|place| split(signed(ROGUE), place)), ["403 blocked"; 3]);
    // The segment ends where the blocked id would.
    let longer = signed(&format!("{ROGUE}1"));
    assert_eq!(split(longer.clone(), longer.find("0071").unwrap() + 3), "200 pass");

    for decoy in [format!("xid=\"{ROGUE}\"; "), format!("note=\"; id=\"; {ROGUE}=\"\"; ").replace('.', "-")] {
        assert_eq!(site.edge.verdict(signed(GOOD).replace("SAIP: ", &format!("SAIP: {decoy}"))), "200 pass", "{decoy}");
    }
    let elsewhere = format!("X-SAIP: id=\"{ROGUE}\"\r\n");
    assert_eq!(site.edge.verdict(Signing::by(GOOD).request_with(&elsewhere)), "200 pass");
    assert_eq!(site.dropped(), [0, 0]);
}

#[test]
fn dropped_connections_are_freed_and_leave_room_for_others() {
    let site = Site::start(&format!("{XDP}{NO_ANSWERS}limits.connections = 128\ntimeouts.header = '1h'"));
    site.edge.command(&format!("block {ROGUE}"));
    let (mut neighbour, request) = (site.edge.client(), signed(ROGUE));
    let mut held = Vec::new();
    for number in 0..400_u32 {
        if number.is_multiple_of(50) {
            assert_eq!([neighbour.ask(signed(GOOD)), site.edge.ask(signed(GOOD))].map(|reply| reply.status), [200; 2]);
        }
        let mut client = site.edge.client();
        let _ = client.write(&request);
        held.push(client);
    }
    assert!(held.iter_mut().all(|client| client.is_closed()));
    let sockets =
        || site.wire.server.run(|| std::fs::read_to_string("/proc/thread-self/net/tcp6").unwrap().lines().count() - 1);
    // Two listeners and the neighbour.
    wait_until("the sockets to go", || sockets() == 3);
}

#[test]
fn a_split_head_spends_one_answer_and_not_one_at_each_hook() {
    let site = Site::start(&format!("{XDP}kernel.answers_per_second = 1"));
    site.edge.command(&format!("block {ROGUE}"));
    let (mut client, request) = (site.edge.client(), signed(ROGUE));
    client.write(&request[..120]).unwrap();
    assert_eq!(client.ask(&request[120..]).verdict(), "403 blocked");
}

#[test]
fn throttle_and_block_sanctions_reach_the_kernel() {
    use saip_tests::vendor::{ID, Vendor, ZONE};
    let (vendor, wire) = (Vendor::default(), saip_tests::namespace::Wire::default());
    let record = vendor.keygen("key", "--aloi crawl --aloi-scope /public/*");
    let dns = wire.server.run(|| saip_tests::dns::Dns::start(&[(ZONE, saip_tests::dns::Signing::Unsigned, &record)]));
    let site = Site::on(wire, &format!("{XDP}{NO_ANSWERS}{}", dns.settings(dns.authority, "off")));
    let (edge, mut neighbour) = (&site.edge, site.edge.client());
    let status = |target| edge.client().try_ask(vendor.get(target, "key")).map(|reply| reply.status).ok();
    assert_eq!([status("/a"), status("/b")], [Some(200); 2]);
    wait_until("a throttled request to be dropped", || status("/public/").is_none());
    wait_until("the block", || status("/c") == Some(403));
    let before = site.dropped()[0];
    assert_dropped(&mut edge.client(), vendor.get("/public/", "key"));
    assert_eq!((site.dropped()[0] - before, neighbour.ask(signed(GOOD)).status), (1, 200));
    edge.command(&format!("clear {ID}"));
    assert_eq!(status("/public/"), Some(200));
}
