//! What one vendor's agents lose while another vendor fills each table in turn. An argument picks tables by name.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use saip_proto::KeyProof;
use saip_tests::agent::{SECRET_FILE, Signing, key, record, rolling, signed_with, with_letter};
use saip_tests::dns::Dns;
use saip_tests::dns::Signing::Unsigned;
use saip_tests::edge::{Edge, Setup};
use saip_tests::flood::flood;
use saip_tests::origin;
use saip_tests::process::wait_until;
use saip_tests::redis::Redis;
use saip_tests::registry::Registry;
use serde_json::json;

const GREEDY: &str = "greedy.example";
const MODEST: &str = "modest.example";
const CONNECTIONS: usize = 128;
/// Between the modest vendor's requests, each of which is from a new instance.
const PAUSE: Duration = Duration::from_millis(50);
const ONE_A_DAY: &str = "aloi=crawl; aloi-rate=1/day";
const EXCLUSION: &str = "aloi=crawl; aloi-exclude=/private";

struct Table {
    name: &'static str,
    /// More than the greedy vendor's share.
    requests: usize,
    settings: String,
    /// The tags of each instance's record, after its key.
    tags: &'static str,
    request: fn(&str) -> String,
    /// What the greedy vendor sends, if not the same.
    greedy_request: Option<fn(&str) -> String>,
}

fn main() {
    let part = std::env::args().skip(1).find(|argument| !argument.starts_with('-')).unwrap_or_default();
    let stores = [(); 2].map(|()| Redis::start("maxmemory 16mb"));
    let table = |name, requests, settings: &str, tags, request| Table {
        name,
        requests,
        settings: settings.into(),
        tags,
        request,
        greedy_request: None,
    };
    let plain = |id: &str| signed_with(2, id);
    let secrets =
        [GREEDY, MODEST].map(|it| format!("[[key]]\nsubject = '{it}.*.*'\nsecret_file = 'secret'\nrolling = true\n"));
    let tables = [
        table("nonces", 200_000, "replay.max_nonces = 65536", "", plain as fn(&str) -> String),
        table("scores", 20_000, "", EXCLUSION, |id| with_letter(2, id, EXCLUSION, "/private")),
        table("a fleet's store", 200_000, &stores[0].setting(), "", plain),
        Table {
            greedy_request: Some(|_| Signing { proof: KeyProof::InHeader, ..Signing::by("anyone") }.request()),
            ..table("a fleet's store, by self-asserted claims", 200_000, &stores[1].setting(), "", plain)
        },
        table("sequences", 2_200_000, &secrets.concat(), "", |id| rolling(id, 0, "")),
        table("token buckets and the DNS cache", 2_200_000, "", ONE_A_DAY, |id| with_letter(2, id, ONE_A_DAY, "/")),
    ];
    for table in tables.iter().filter(|table| table.name.contains(&part)) {
        let (_dns, edge) = start(table.tags, |_| table.settings.clone());
        let greedy_request = |number| table.greedy_request.unwrap_or(table.request)(&format!("{GREEDY}.t.n{number}"));
        beside_the_modest_vendor(table.name, &edge, table.request, || {
            format!("{:?}", flood(edge.address, CONNECTIONS, table.requests, greedy_request))
        });
    }
    if "revocations".contains(&part) {
        revocations();
    }
}

fn start(tags: &str, settings: impl FnOnce(&Dns) -> String) -> (Dns, Edge) {
    let records = format!("_saip TXT \"{0}\"\n*._saip 3600 TXT \"{0}; {tags}\"", record(&key(2)));
    let dns = Dns::start(&[GREEDY, MODEST].map(|vendor| (vendor, Unsigned, &*records)));
    let settings = format!("{}kernel.mode = 'off'\n{}", dns.settings(dns.authority, "off"), settings(&dns));
    let setup = Setup::new(&origin::echo(), &settings);
    std::fs::write(setup.path("secret"), SECRET_FILE).unwrap();
    (dns, setup.start())
}

/// `fill` gives what the greedy vendor has got.
fn beside_the_modest_vendor(name: &str, edge: &Edge, request: fn(&str) -> String, fill: impl FnOnce() -> String) {
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    let (greedy, modest) = std::thread::scope(|scope| {
        let modest = scope.spawn(|| {
            let (mut verdicts, mut client) = (BTreeMap::<_, usize>::new(), edge.client());
            for number in (0..).take_while(|_| !is_over.load(Relaxed)) {
                *verdicts.entry(client.ask(request(&format!("{MODEST}.t.n{number}"))).verdict()).or_default() += 1;
                std::thread::sleep(PAUSE);
            }
            verdicts
        });
        let greedy = fill();
        is_over.store(true, Relaxed);
        (greedy, modest.join().unwrap())
    });
    let (narrowings, mib) = (edge.count("/window_narrowings"), edge.process.memory("VmHWM") >> 20);
    println!("{name}, in {:.0?} and {mib} MiB, with {narrowings} narrowings", start.elapsed());
    println!("  the greedy vendor: {greedy}\n  the modest vendor: {modest:?}");
}

fn revocations() {
    const BATCHES: usize = 100;
    let mut started = None;
    let (_dns, edge) = start("", |dns| {
        let registry = started.insert(Registry::new(dns, ""));
        registry.start();
        registry.setting("")
    });
    let registry = started.unwrap();
    let act = |action| assert_eq!(registry.send(&registry.request(action), &key(2)).status, 200);
    [GREEDY, MODEST].iter().for_each(|domain| act(json!({ "action": "register", "domain": domain })));
    let delay = |name: &str| {
        let (id, start) = (format!("{MODEST}.t.{name}"), Instant::now());
        act(json!({ "action": "revoke", "ids": [id] }));
        wait_until("the revocation", || edge.verdict(signed_with(2, &id)) == "403 revoked");
        start.elapsed()
    };
    beside_the_modest_vendor(
        "revocations",
        &edge,
        |id| signed_with(2, id),
        || {
            let (alone, mut behind) =
                ((0..10).map(|number| delay(&format!("a{number}"))).max().unwrap(), Duration::ZERO);
            for batch in 1..=BATCHES {
                act(
                    json!({ "action": "revoke", "ids": Vec::from_iter((0..1000).map(|it| format!("{GREEDY}.t.n{batch}x{it}"))) }),
                );
                if batch % 20 == 0 {
                    behind = behind.max(delay(&format!("b{batch}")));
                }
            }
            format!("{BATCHES},000 posted; another's takes at most {behind:.0?} behind 20,000, and {alone:.0?} alone")
        },
    );
}
