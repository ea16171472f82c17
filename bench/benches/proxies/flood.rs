//! What a flood from one address takes of a server's processor, and what honest clients keep of their throughput.

use std::net::IpAddr;
use std::thread::sleep;
use std::time::Duration;

use saip_bench::load::{self, Bursts, Flood, Load};
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use saip_tests::process::wait_until;

use crate::figures::{bars, pin_to, spread, text};
use crate::honest::{self, Regulars, Turn};
use crate::rounds::{is_wanted, rounds};
use crate::servers::{EDGE, EDGE_WITH_XDP, HAPROXY, Hooks, Server};
use crate::stage::{COALESCING_US, KEYS, NOWHERE, SINK, Stage};
use crate::{guarded, interval};

const EDGES: [Server; 3] = [EDGE_WITH_XDP, EDGE, Server::Edge(Hooks::None)];
const KERNEL_OFF: usize = 2;
const COLUMNS: [&str; 8] = [
    "% of the processor",
    "times less than nginx",
    "than with kernel off",
    "the same, less floor",
    "% after the onset",
    "% kept by the honest",
    "% busy with the honest",
    "honest requests lost",
];

/// The flood's first seconds, in which a server is still answering it.
const ONSET: Duration = Duration::from_secs(2);
/// The time after that, which ends before the edge's first ban does.
const STEADY: Duration = Duration::from_secs(8);
/// Smaller shares of the processor are lost in its noise, and count as this.
const RESOLUTION: f64 = 0.001;
/// With the kernel programs, the honest clients take so many turns without the flood, and as many under it.
const HONEST_TURNS: usize = 30;
const SATURATED: f64 = 0.97;

#[derive(Clone, Copy)]
struct Shape {
    name: &'static str,
    kind: Kind,
    flood: Flood,
    is_http2: bool,
    /// Whether the address has one anonymous request served first.
    is_shielded: bool,
    /// The first of the rates that are tried on nginx.
    least_rate: f64,
    coalescing_us: u32,
}

const KEPT: Shape = Shape {
    name: "anonymous, kept",
    kind: Kind::Anonymous,
    flood: Flood::Kept,
    is_http2: false,
    is_shielded: false,
    least_rate: 40_000.0,
    coalescing_us: COALESCING_US,
};
/// Its attempts to connect come too far apart to be collected, and waiting for more would add two timers to each.
const BLOCKED: Shape = Shape {
    name: "blocked id, new",
    kind: Kind::Blocked,
    flood: Flood::New,
    least_rate: 2000.0,
    coalescing_us: 0,
    ..KEPT
};
const SHIELDED: Shape = Shape { name: "blocked id, new, after a served request", is_shielded: true, ..BLOCKED };
const HANDSHAKES: Shape = Shape { name: "bare handshakes", kind: Kind::Anonymous, flood: Flood::Handshakes, ..BLOCKED };
const SHAPES: [Shape; 9] = [
    KEPT,
    Shape { name: "anonymous, kept, HTTP/2", is_http2: true, ..KEPT },
    Shape { name: "forged, kept", kind: Kind::Forged, ..KEPT },
    BLOCKED,
    SHIELDED,
    HANDSHAKES,
    BLOCKED.heavy("heavy: blocked id, new"),
    SHIELDED.heavy("heavy: blocked id, new, after a served request"),
    HANDSHAKES.heavy("heavy: bare handshakes"),
];

/// Of one server under one flood.
struct Toll {
    /// The share of its processor, less what that does when nothing is sent: from the first packet, and after the onset.
    busy: f64,
    steady: f64,
    /// The honest clients' turns, in pairs: one without the flood, and one under it.
    turns: Vec<[Turn; 2]>,
    lost: u64,
}

pub fn run(stage: &Stage) {
    stage.on_client(|| {
        pin_to(1);
        compare(stage);
    });
}

fn compare(stage: &Stage) {
    let mut plotted = Vec::new();
    for shape in SHAPES.into_iter().filter(|shape| is_wanted(shape.name)) {
        let rate = shape.rate_that_saturates_nginx(stage);
        let [haproxy, nginx] = shape.tolls(stage, [HAPROXY, Server::Nginx], rate);
        let edges = Vec::from_iter((0..rounds()).map(|_| shape.tolls(stage, EDGES, rate)));
        let floors = (0..rounds()).filter(|_| shape.flood != Flood::Kept).map(|_| shape.floor(stage, rate));
        let floors = Vec::from_iter(floors);
        let floor = if floors.is_empty() { 0.0 } else { spread(floors.iter().copied())[0] };
        let beyond_floor = |toll: &Toll| (toll.busy - floor).max(RESOLUTION);
        let rows = (0..EDGES.len()).map(|row| (EDGES[row], Vec::from_iter(edges.iter().map(|round| &round[row]))));
        println!("\n{}, {rate:.0} a second\n{:24}{}", shape.name, "", COLUMNS.map(|it| format!("{it:24}")).concat());
        for (server, tolls) in rows.chain([(HAPROXY, vec![&haproxy]), (Server::Nginx, vec![&nginx])]) {
            let beside_off = || tolls.iter().zip(edges.iter().map(|round| &round[KERNEL_OFF]));
            let turns = || tolls.iter().flat_map(|toll| &toll.turns);
            let columns @ [busy, ..] = [
                spread(tolls.iter().map(|toll| 100.0 * toll.busy)),
                spread(tolls.iter().map(|toll| nginx.busy / toll.busy)),
                spread(beside_off().map(|(toll, off)| off.busy / toll.busy)),
                spread(beside_off().map(|(toll, off)| beyond_floor(off) / beyond_floor(toll))),
                spread(tolls.iter().map(|toll| 100.0 * toll.steady)),
                interval::median(turns().map(|[calm, flooded]| 100.0 * flooded.rate / calm.rate)),
                interval::median(turns().map(|[calm, _]| 100.0 * calm.busy)),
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
    /// So fast that its packets can be collected. Otherwise most of what a dropped one costs is the interrupt between
    /// processors that brings it.
    const fn heavy(self, name: &'static str) -> Self {
        Self { name, least_rate: 8.0 * self.least_rate, coalescing_us: 1000, ..self }
    }

    fn rate_that_saturates_nginx(self, stage: &Stage) -> f64 {
        let (_running, traffic) = (guarded::start(Server::Nginx, stage), stage.sign(self.kind, KEYS, 1024));
        stage.coalesce(self.coalescing_us);
        let saturates = |rate: &f64| {
            let busy = self.bursts(&guarded::target(stage), &traffic, *rate).during(|| {
                sleep(Duration::from_millis(400));
                stage.server_busy_for(Duration::from_millis(600))
            });
            busy.unwrap() >= SATURATED
        };
        (0..20)
            .map(|step| self.least_rate * 1.2_f64.powi(step))
            .find(saturates)
            .expect("one processor cannot saturate nginx")
    }

    fn tolls<const N: usize>(self, stage: &Stage, servers: [Server; N], rate: f64) -> [Toll; N] {
        let signed = Regulars::traffic(stage, 2 * HONEST_TURNS);
        servers.map(|server| self.toll(stage, server, rate, &signed))
    }

    fn toll(self, stage: &Stage, server: Server, rate: f64, signed: &Traffic) -> Toll {
        let turns = if EDGES[..KERNEL_OFF].contains(&server) { HONEST_TURNS } else { 2 };
        let traffic = stage.sign(self.kind, KEYS, 1024);
        let (running, target) = (guarded::start(server, stage), guarded::target(stage));
        stage.settle_receivers();
        stage.coalesce(COALESCING_US);
        let mut regulars = Regulars::connect(stage, (&running, server.is_edge()), &target, signed);

        stage.coalesce(self.coalescing_us);
        sleep(Duration::from_millis(200));
        let idle = stage.server_busy_for(ONSET / 2);
        if self.is_shielded {
            load::probe(&target, &Load::default(), stage.sign(Kind::Anonymous, 1, 1).get(0).unwrap().0).unwrap();
        }
        let rest = if server.is_edge() { STEADY } else { ONSET / 2 };
        let mut flood = self.bursts(&target, &traffic, rate);
        let shares = flood.during(|| [ONSET, rest].map(|time| (stage.server_busy_for(time) - idle).max(RESOLUTION)));
        let [onset, steady] = shares.unwrap();
        let busy = onset + (steady - onset) * rest.div_duration_f64(ONSET + rest);

        stage.coalesce(COALESCING_US);
        let lost_by_newcomers = flood.during(|| honest::lost_by_newcomers(stage, &target)).unwrap();
        // Making connections disturbs the honest clients' processor, so it goes on in the turns without the flood.
        let mut decoy = (self.flood != Flood::Kept).then(|| self.bursts(&moved(&target, SINK), &traffic, rate));
        let pair = |_| {
            // A peer may have a backlog of handshakes to work off.
            if !server.is_edge() {
                wait_until("the server to recover", || stage.server_busy_for(Duration::from_millis(200)) < 0.5);
                // It holds the honest addresses to their rate too, and two pairs of turns in a second are over that.
                sleep(Duration::from_secs(2));
            }
            let calm = match &mut decoy {
                Some(decoy) => decoy.during(|| regulars.turn()).unwrap(),
                None => regulars.turn(),
            };
            assert!(!server.is_edge() || calm.lost == 0, "{} loses requests without a flood", server.name());
            [calm, flood.during(|| regulars.turn()).unwrap()]
        };
        let turns = Vec::from_iter((0..turns).map(pair));
        let lost = lost_by_newcomers + turns.iter().flatten().map(|turn| turn.lost).sum::<u64>();
        Toll { busy, steady, turns, lost }
    }

    /// What it takes just to receive the flood's attempts to connect, which no program can save.
    fn floor(self, stage: &Stage, rate: f64) -> f64 {
        stage.coalesce(self.coalescing_us);
        let (target, idle) = (moved(&guarded::target(stage), NOWHERE), stage.server_busy_for(ONSET));
        let traffic = stage.sign(self.kind, KEYS, 1024);
        self.bursts(&target, &traffic, rate).during(|| stage.server_busy_for(ONSET)).unwrap() - idle
    }

    fn bursts<'a>(self, target: &Target, traffic: &'a Traffic, rate: f64) -> Bursts<'a> {
        let load = Load {
            rate: Some(rate),
            flood: Some(self.flood),
            // Pipelining makes the flood cheaper to send than to refuse, as a flood from many machines is.
            pipeline: if self.flood == Flood::Kept { 8 } else { 1 },
            duration: Duration::from_mins(2),
            // Each attempt that waits takes a file.
            timeout: Duration::from_millis(if self.flood == Flood::Kept { 1000 } else { 250 }),
            ..Load::default()
        };
        Bursts::new(&if self.is_http2 { target.clone().with_http2() } else { target.clone() }, traffic, load).unwrap()
    }
}

fn moved(target: &Target, address: &str) -> Target {
    Target { address: (address.parse::<IpAddr>().unwrap(), target.address.port()).into(), ..target.clone() }
}
