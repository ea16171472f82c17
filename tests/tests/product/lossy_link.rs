//! An agent with rolling keys and the edge, over a link that loses, repeats and reorders, while both crash.

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustix::process::Signal;
use saip_agent::{Algorithm, Context, Header, RollingAgent, SecretAgent};
use saip_tests::agent::get;
use saip_tests::edge::Edge;
use saip_tests::origin;
use saip_tests::vendor::Vendor;

#[derive(Clone, Copy, Debug)]
enum Event {
    Sign,
    /// One of the requests that were ever signed arrives, counted from the newest.
    Deliver(usize),
    /// One of the answers that were ever given arrives.
    Answer(usize),
    CrashAgent,
    /// The edge is killed this many microseconds after the newest request has set out.
    CrashEdge(u64),
}

fn event() -> impl Strategy<Value = Event> {
    let age = || prop_oneof![4 => Just(0), 2 => 1..4_usize, 1 => 4..100_usize];
    prop_oneof![
        12 => Just(Event::Sign),
        20 => age().prop_map(Event::Deliver),
        10 => age().prop_map(Event::Answer),
        2 => Just(Event::CrashAgent),
        1 => (0..6000_u64).prop_map(Event::CrashEdge),
    ]
}

fn sign(agent: &RollingAgent) -> String {
    get("/", &format!("SAIP: {}\r\n", agent.headers(Context::Http { method: "GET", target: "/" }).unwrap()[0].1))
}

fn aged<T>(items: &[T], age: usize) -> Option<&T> {
    items.iter().rev().nth(age % items.len().max(1))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, max_shrink_iters: 0, rng_seed: RngSeed::Fixed(0x5a19), failure_persistence: None, ..Default::default() })]

    #[test]
    fn nothing_is_served_twice_and_the_sequence_never_goes_back(events in prop::collection::vec(event(), 300), is_ed25519: bool) {
        let (vendor, served) = (Vendor::default(), Arc::new(Mutex::new(Vec::new())));
        let seen = served.clone();
        let site = origin::scripted(move |headers, edge| {
            let header = Header::parse(headers["saip"].as_bytes()).unwrap();
            seen.lock().push((header.sequence.unwrap(), header.nonce.to_owned()));
            edge.write("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
        });
        let mut edge = Edge::before(&site, &format!("kernel.mode = 'off'\n{}", vendor.secret("key", "--rolling")));
        let algorithm = if is_ed25519 { Algorithm::Ed25519 } else { Algorithm::HmacSha256 };
        let open = || SecretAgent::open(&vendor.path("key"), None).unwrap().rolling(&vendor.path("seq"), algorithm).unwrap();
        let (mut agent, mut requests, mut answers) = (open(), Vec::new(), Vec::<u64>::new());
        for event in events {
            let before = agent.next();
            match event {
                Event::Sign => requests.push(sign(&agent)),
                Event::Deliver(age) => answers.extend(aged(&requests, age).and_then(|request| edge.ask(request).header("saip-next-seq").parse::<u64>().ok())),
                Event::Answer(age) => aged(&answers, age).into_iter().for_each(|named| agent.acknowledge(*named).unwrap()),
                Event::CrashAgent => {
                    drop(agent);
                    agent = open();
                }
                Event::CrashEdge(delay) => {
                    let mut client = edge.client();
                    requests.push(sign(&agent));
                    client.socket.write_all(requests[requests.len() - 1].as_bytes()).unwrap();
                    std::thread::sleep(std::time::Duration::from_micros(delay));
                    edge = edge.restart_after(Signal::KILL);
                }
            }
            prop_assert!(agent.next() >= before);
        }
        // Once the link works again, the agent needs at most one refusal to be back in step.
        agent.acknowledge(edge.ask(sign(&agent)).header("saip-next-seq").parse().unwrap()).unwrap();
        prop_assert_eq!(edge.ask(sign(&agent)).status, 200);

        let served = served.lock();
        prop_assert!(agent.next() > 10 && answers.is_sorted() && served.is_sorted_by_key(|(number, _)| number));
        prop_assert_eq!(served.iter().collect::<HashSet<_>>().len(), served.len());
        prop_assert!(served.chunk_by(|a, b| a.0 == b.0).all(|uses| uses.len() <= 4));
    }
}
