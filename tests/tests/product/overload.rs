//! Who waits, and who is refused, when there are more requests than room.

use std::net::TcpStream;
use std::sync::mpsc::{Receiver, channel};

use saip_tests::agent::{GOOD, get, signed};
use saip_tests::client::Client;
use saip_tests::edge::{Edge, TLS};
use saip_tests::origin;
use saip_tests::process::{PATIENCE, wait_until};
use saip_tests::vendor::with_lines;

use crate::assert_holds;

const HEAVY: &str = "127.0.1.1";
const LIGHT: &str = "127.0.2.1";

/// An edge whose site answers a request only when the test does.
struct Stuck {
    edge: Edge,
    arrived: Receiver<(String, TcpStream)>,
}

impl Stuck {
    fn start(settings: &str) -> Self {
        let (arrive, arrived) = channel();
        let upstream = origin::scripted(move |headers, edge| {
            let _ = arrive.send((headers["x-forwarded-for"].to_str().unwrap().into(), edge.socket.try_clone()?));
            edge.line().map(drop)
        });
        Self { edge: Edge::before(&upstream, &format!("workers = 1\nkernel.mode = 'off'\n{settings}")), arrived }
    }

    fn send(&self, source: &str, request: &str) -> Client {
        let mut client = Client::from(source, self.edge.address);
        client.write(request).unwrap();
        client
    }

    /// The client of the next request to reach the site, and what answers it.
    fn next(&self) -> (String, impl FnOnce() + use<>) {
        let (client, mut socket) = self.arrived.recv_timeout(PATIENCE).unwrap();
        let answer = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";
        (client, move || std::io::Write::write_all(&mut socket, answer).unwrap())
    }

    fn await_queued(&self, count: u64) {
        wait_until("requests to queue", || self.edge.count("/queued") >= count);
    }
}

fn statuses(clients: &mut [Client]) -> Vec<u16> {
    clients.iter_mut().map(|client| client.reply().unwrap().status).collect()
}

#[test]
fn one_busy_address_waits_past_the_stated_delay_and_loses_nothing() {
    let site = Stuck::start("limits.requests = 16\ntimeouts.queue = '1h'");
    let mut clients = [(); 60].map(|()| site.send(HEAVY, &get("/", "")));
    site.await_queued(46);
    std::thread::sleep(std::time::Duration::from_millis(1500));
    (0..60).for_each(|_| site.next().1());
    assert_eq!((statuses(&mut clients), site.edge.count("/shed")), (vec![200; 60], 0));
}

#[test]
fn light_visitors_crawlers_and_agents_are_served_while_a_heavy_address_holds_all_it_can() {
    let crawler = "crawler = [{ user_agent = 'Finder', purpose = 'search', ranges = ['127.0.1.9'] }]";
    let site = Stuck::start(&format!("limits.requests = 32\ntimeouts.queue = '1h'\n{crawler}"));
    let _flood = [(); 60].map(|()| site.send(HEAVY, &get("/", "")));
    let _held = [(); 28].map(|()| site.next());
    site.await_queued(32);
    for (source, request) in
        [(LIGHT, get("/", "")), ("127.0.1.9", get("/", "User-Agent: Finder\r\n")), (HEAVY, signed(GOOD))]
    {
        let mut client = site.send(source, &request);
        site.next().1();
        assert_eq!(client.reply().unwrap().status, 200, "{request}");
    }
    assert_eq!(site.edge.count("/shed"), 0);
}

#[test]
fn a_light_caller_that_must_wait_goes_first_and_the_heavy_ones_overdue_requests_are_refused() {
    for is_behind_proxy in [false, true] {
        let site = Stuck::start("limits.requests = 8\ntimeouts.queue = '1h'\nlisten.trusted_proxies = ['127.0.0.2']");
        let send = |client: &str| match is_behind_proxy {
            true => site.send("127.0.0.2", &with_lines(&get("/", ""), &format!("X-Forwarded-For: {client}\r\n"))),
            false => site.send(client, &get("/", "")),
        };
        let mut held = Vec::from_iter((0..7).map(|_| (send(HEAVY), site.next().1)));
        let mut waiting = [(); 20].map(|()| send(HEAVY));
        site.await_queued(20);
        let _in_reserve = (send(LIGHT), site.next());
        let _light = send("127.0.3.1");
        let refusal = waiting[0].reply().unwrap();
        assert_eq!((refusal.verdict(), statuses(&mut waiting[1..])), ("503 temperror".into(), vec![503; 19]));
        assert_holds(&site.edge.command("status"), "and 20 were refused");

        let _heavy = send(HEAVY);
        held.pop().unwrap().1();
        assert!(site.next().0.starts_with("127.0.3.1"));
    }
}

#[test]
fn a_client_that_leaves_gives_up_its_place_and_the_queue_is_bounded() {
    let site = Stuck::start("limits = { requests = 2, connections = 8 }\ntimeouts.queue = '1h'");
    let [(_first, answer), _second] = [(); 2].map(|()| (site.send(HEAVY, &get("/", "")), site.next().1));
    drop([(); 4].map(|()| site.send(HEAVY, &get("/", ""))));
    site.await_queued(4);
    wait_until("them to be closed", || site.edge.count("/connections") == 2);

    let streams = format!("-n 100 -m 100 -T 3 http://{}/", site.edge.address);
    let report = saip_tests::process::run(&mut saip_tests::process::system("h2load", &streams)).unwrap();
    assert_holds(&report, "92 5xx");
    let mut late = site.send(LIGHT, &get("/", ""));
    answer();
    site.next().1();
    assert_eq!(late.reply().unwrap().status, 200);
}

#[test]
fn a_burst_of_handshakes_and_streams_beyond_one_pass_is_served_whole() {
    let edge = Edge::start(&format!("workers = 1\nkernel.mode = 'off'\ntimeouts.queue = '1h'\n{TLS}"));
    let load = format!("-n 6000 -c 60 -m 50 https://{}/", edge.address);
    let report = saip_tests::process::run(&mut saip_tests::process::system("h2load", &load)).unwrap();
    assert_holds(&report, "6000 2xx");
    assert!(edge.count("/queued") > 0);
}
