//! What a flood from one address takes of a server's processor, and what honest clients keep of their throughput.

use std::net::IpAddr;
use std::thread::sleep;
use std::time::Duration;

use saip_bench::load::{self, Bursts, Flood, Load, Rounds};
use saip_bench::report::Report;
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use saip_tests::process::wait_until;

use crate::figures::{bars, pin_to, spread, text};
use crate::guarded;
use crate::rounds::{is_wanted, rounds};
use crate::servers::{EDGE, EDGE_WITH_XDP, HAPROXY, Hooks, Running, Server};
use crate::stage::{COALESCING_US, KEYS, NOWHERE, SINK, Stage};

const EDGES: [Server; 3] = [EDGE_WITH_XDP, EDGE, Server::Edge(Hooks::None)];
const KERNEL_OFF: usize = 2;
const COLUMNS: [&str; 8] = [
    "% of the processor",
    "times less than nginx",
    "than with kernel off",
    "the same, less floor",
    "% after the onset",
    "% kept by the honest",
    "the same by the clock",
    "honest requests lost",
];

/// The flood's first seconds, in which a server is still answering it.
const ONSET: Duration = Duration::from_secs(2);
/// The time after that, which ends before the edge's first ban does.
const STEADY: Duration = Duration::from_secs(8);
/// Smaller shares of the processor are lost in its noise, and count as this.
const RESOLUTION: f64 = 0.001;
/// With the kernel programs, the honest clients take so many turns without the flood, and as many under it.
const HONEST_TURNS: usize = 20;
const HONEST_TURN: usize = 4 * HONEST_CLIENTS;
const HONEST_NETWORK: &str = "10.0.0.0/21";
/// Those that connect while the flood is on.
const NEWCOMERS_NETWORK: &str = "10.1.0.0/24";
const NEWCOMERS: usize = 128;
/// Each has an address of its own. They are so many that none is over its rate.
const HONEST_CLIENTS: usize = 1024;
const SATURATED: f64 = 0.97;
/// New connections a second, unless `RATE` gives another number.
const ATTEMPTS: f64 = 2000.0;

#[derive(Clone, Copy)]
struct Shape {
    name: &'static str,
    kind: Kind,
    flood: Flood,
    is_http2: bool,
    /// Whether the address has one anonymous request served first.
    is_shielded: bool,
}

const KEPT: Shape =
    Shape { name: "anonymous, kept", kind: Kind::Anonymous, flood: Flood::Kept, is_http2: false, is_shielded: false };
const BLOCKED: Shape = Shape { name: "blocked id, new", kind: Kind::Blocked, flood: Flood::New, ..KEPT };
const SHAPES: [Shape; 6] = [
    KEPT,
    Shape { name: "anonymous, kept, HTTP/2", is_http2: true, ..KEPT },
    Shape { name: "forged, kept", kind: Kind::Forged, ..KEPT },
    BLOCKED,
    Shape { name: "blocked id, new, after a served request", is_shielded: true, ..BLOCKED },
    Shape { name: "bare handshakes", flood: Flood::Handshakes, ..KEPT },
];

/// Of one server under one flood.
#[derive(Clone, Copy)]
struct Toll {
    /// The share of its processor, less what that does when nothing is sent: from the first packet, and after the onset.
    busy: f64,
    steady: f64,
    /// The share of their throughput that honest clients keep: for each second of the server's processor, and of the
    /// clock.
    kept: [f64; 2],
    lost: u64,
}

/// Of honest clients' requests.
#[derive(Default)]
struct Service {
    served: u64,
    lost: u64,
    /// Of the server's processor, and of the clock.
    seconds: [f64; 2],
}

pub fn run(stage: &Stage) {
    stage.on_client(|| {
        pin_to(1);
        compare(stage);
    });
}

fn compare(stage: &Stage) {
    let (mut plotted, attempts) = (Vec::new(), std::env::var("RATE").map_or(ATTEMPTS, |rate| rate.parse().unwrap()));
    for shape in SHAPES.into_iter().filter(|shape| is_wanted(shape.name)) {
        let rate = shape.rate_that_saturates_nginx(stage, attempts);
        let [haproxy, nginx] = [HAPROXY, Server::Nginx].map(|peer| shape.toll(stage, peer, rate));
        let edges = Vec::from_iter((0..rounds()).map(|_| EDGES.map(|edge| shape.toll(stage, edge, rate))));
        let floors = (0..rounds()).filter(|_| shape.flood != Flood::Kept).map(|_| shape.floor(stage, rate));
        let floors = Vec::from_iter(floors);
        let floor = if floors.is_empty() { 0.0 } else { spread(floors.iter().copied())[0] };
        let beyond_floor = |toll: &Toll| (toll.busy - floor).max(RESOLUTION);
        let rows = (0..EDGES.len()).map(|row| (EDGES[row], Vec::from_iter(edges.iter().map(|round| round[row]))));
        println!("\n{}, {rate:.0} a second\n{:24}{}", shape.name, "", COLUMNS.map(|it| format!("{it:24}")).concat());
        for (server, tolls) in rows.chain([(HAPROXY, vec![haproxy]), (Server::Nginx, vec![nginx])]) {
            let beside_off = || tolls.iter().zip(edges.iter().map(|round| round[KERNEL_OFF]));
            let columns @ [busy, ..] = [
                spread(tolls.iter().map(|toll| 100.0 * toll.busy)),
                spread(tolls.iter().map(|toll| nginx.busy / toll.busy)),
                spread(beside_off().map(|(toll, off)| off.busy / toll.busy)),
                spread(beside_off().map(|(toll, off)| beyond_floor(&off) / beyond_floor(toll))),
                spread(tolls.iter().map(|toll| 100.0 * toll.steady)),
                spread(tolls.iter().map(|toll| 100.0 * toll.kept[0])),
                spread(tolls.iter().map(|toll| 100.0 * toll.kept[1])),
            ];
            let lost: u64 = tolls.iter().map(|toll| toll.lost).sum();
            println!("{:24}{}{lost}", server.name(), columns.map(|it| format!("{:24}", text(it))).concat());
            plotted.push((format!("{}: {}", server.name(), shape.name), busy));
        }
        if !floors.is_empty() {
            println!("{:24}{}", "the floor", text(spread(floors.iter().map(|floor| 100.0 * floor))));
        }
    }
    bars("flood", "What a flood takes of the processor, in %", plotted);
}

impl Shape {
    fn rate_that_saturates_nginx(self, stage: &Stage, attempts: f64) -> f64 {
        let (_running, traffic) = (guarded::start(Server::Nginx, stage), stage.sign(self.kind, KEYS, 1024));
        let least = if self.flood == Flood::Kept { 40_000.0 } else { attempts };
        stage.coalesce(self.coalescing());
        let saturates = |rate: &f64| {
            let busy = self.bursts(&guarded::target(stage), &traffic, *rate).during(|| {
                sleep(Duration::from_millis(400));
                stage.server_busy_for(Duration::from_millis(600))
            });
            busy.unwrap() >= SATURATED
        };
        (0..20).map(|step| least * 1.2_f64.powi(step)).find(saturates).expect("one processor cannot saturate nginx")
    }

    fn toll(self, stage: &Stage, server: Server, rate: f64) -> Toll {
        let (running, target) = (guarded::start(server, stage), guarded::target(stage));
        let (anonymous, traffic) = (stage.sign(Kind::Anonymous, 1, HONEST_TURN), stage.sign(self.kind, KEYS, 1024));
        stage.settle_receivers();
        let mut honest = Rounds::open(&target, &anonymous, honest_load(HONEST_NETWORK, HONEST_CLIENTS)).unwrap();
        let mut turn =
            |service: &mut Service| service.add(stage, &running, || honest.send(0..HONEST_TURN, None).unwrap());
        turn(&mut Service::default());

        stage.coalesce(self.coalescing());
        sleep(Duration::from_millis(200));
        let idle = stage.server_busy_for(ONSET);
        if self.is_shielded {
            load::probe(&target, &Load::default(), anonymous.get(0).unwrap().0).unwrap();
        }
        let rest = if server.is_edge() { STEADY } else { ONSET / 2 };
        let turns = if EDGES[..KERNEL_OFF].contains(&server) { HONEST_TURNS } else { 2 };
        let mut flood = self.bursts(&target, &traffic, rate);
        let shares = flood.during(|| [ONSET, rest].map(|time| (stage.server_busy_for(time) - idle).max(RESOLUTION)));
        let [onset, steady] = shares.unwrap();
        let busy = onset + (steady - onset) * rest.div_duration_f64(ONSET + rest);

        stage.coalesce(COALESCING_US);
        let [mut calm, mut flooded, mut newcomers] = <[Service; 3]>::default();
        let arrive = || stage.send(&target, &anonymous, honest_load(NEWCOMERS_NETWORK, NEWCOMERS));
        flood.during(|| newcomers.add(stage, &running, arrive)).unwrap();
        // Making connections disturbs the honest clients' processor, so it goes on in the turns without the flood.
        let mut decoy = (self.flood != Flood::Kept).then(|| self.bursts(&moved(&target, SINK), &traffic, rate));
        for _ in 0..turns {
            // A peer may have a backlog of handshakes to work off.
            if !server.is_edge() {
                wait_until("the server to recover", || stage.server_busy_for(Duration::from_millis(200)) < 0.5);
            }
            match &mut decoy {
                Some(decoy) => decoy.during(|| turn(&mut calm)).unwrap(),
                None => turn(&mut calm),
            }
            flood.during(|| turn(&mut flooded)).unwrap();
        }
        assert!(!server.is_edge() || calm.lost == 0, "{} loses requests without a flood", server.name());
        let kept = [0, 1].map(|kind| flooded.rate(kind) / calm.rate(kind));
        Toll { busy, steady, kept, lost: calm.lost + flooded.lost + newcomers.lost }
    }

    /// What it takes just to receive the flood's attempts to connect, which no program can save.
    fn floor(self, stage: &Stage, rate: f64) -> f64 {
        stage.coalesce(self.coalescing());
        let (target, idle) = (moved(&guarded::target(stage), NOWHERE), stage.server_busy_for(ONSET));
        let traffic = stage.sign(self.kind, KEYS, 1024);
        self.bursts(&target, &traffic, rate).during(|| stage.server_busy_for(ONSET)).unwrap() - idle
    }

    /// Attempts to connect come too far apart to be collected, and waiting for more would add two timers to each.
    fn coalescing(self) -> u32 {
        if self.flood == Flood::Kept { COALESCING_US } else { 0 }
    }

    fn bursts<'a>(self, target: &Target, traffic: &'a Traffic, rate: f64) -> Bursts<'a> {
        let load = Load {
            rate: Some(rate),
            flood: Some(self.flood),
            // Pipelining makes the flood cheaper to send than to refuse, as a flood from many machines is.
            pipeline: if self.flood == Flood::Kept { 8 } else { 1 },
            duration: Duration::from_mins(2),
            timeout: Duration::from_secs(1),
            ..Load::default()
        };
        Bursts::new(&if self.is_http2 { target.clone().with_http2() } else { target.clone() }, traffic, load).unwrap()
    }
}

impl Service {
    fn add(&mut self, stage: &Stage, server: &Running, send: impl FnOnce() -> Report) {
        let receiver = stage.server_receiver();
        let spent = || server.process.exact_processor_time() + receiver.time();
        let (before, report) = (spent(), send());
        let requests = report.kinds.values().next().unwrap();
        let served = requests.outcomes.get("200").copied().unwrap_or(0);
        (self.served, self.lost) = (self.served + served, self.lost + requests.requests - served);
        self.seconds = [self.seconds[0] + (spent() - before).as_secs_f64(), self.seconds[1] + report.seconds];
    }

    fn rate(&self, kind_of_second: usize) -> f64 {
        self.served as f64 / self.seconds[kind_of_second]
    }
}

fn honest_load(network: &str, connections: usize) -> Load {
    let (duration, timeout) = (Duration::from_secs(2), Duration::from_secs(5));
    Load { connections, source: network.parse().ok(), duration, timeout, ..Load::default() }
}

fn moved(target: &Target, address: &str) -> Target {
    Target { address: (address.parse::<IpAddr>().unwrap(), target.address.port()).into(), ..target.clone() }
}
