//! What a flood from one address takes of a server's processor, and what honest clients keep of their throughput.
//!
//! `FLOOD` picks the floods whose names hold that text.

use std::thread::{scope, sleep};
use std::time::Duration;

use saip_bench::load::{self, Flood, Load};
use saip_bench::target::Target;
use saip_bench::traffic::{Kind, Traffic};
use saip_tests::process::wait_until;

use crate::figures::{bars, spread, text};
use crate::guarded;
use crate::rounds::rounds;
use crate::servers::{EDGE, EDGE_WITH_XDP, HAPROXY, Hooks, Server};
use crate::stage::{KEYS, NOWHERE, Stage};

const EDGES: [Server; 3] = [EDGE_WITH_XDP, EDGE, Server::Edge(Hooks::None)];
const KERNEL_OFF: usize = 2;
const COLUMNS: [&str; 7] = [
    "% of the processor",
    "times less than nginx",
    "than with kernel off",
    "% after the onset",
    "than with kernel off",
    "% kept by the honest",
    "honest requests lost",
];

/// The flood's first seconds, in which a server is still answering it.
const ONSET: Duration = Duration::from_secs(2);
/// The time after that, which ends before the edge's first ban does.
const STEADY: Duration = Duration::from_secs(8);
/// Smaller shares of the processor are lost in its noise, and count as this.
const RESOLUTION: f64 = 0.001;
const HONEST_RUN: Duration = Duration::from_secs(2);
const HONEST_NETWORK: &str = "10.0.0.0/21";
/// Each has an address of its own. They are so many that none is over its rate.
const HONEST_CLIENTS: usize = 1024;
const SATURATED: f64 = 0.97;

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
    /// The share of their throughput that honest clients keep, against the runs before and after the flood.
    kept: f64,
    lost: u64,
}

pub fn run(stage: &Stage) {
    let wanted = std::env::var("FLOOD").unwrap_or_default();
    let mut plotted = Vec::new();
    for shape in SHAPES.into_iter().filter(|shape| shape.name.contains(&wanted)) {
        let rate = shape.rate_that_saturates_nginx(stage);
        let [haproxy, nginx] = [HAPROXY, Server::Nginx].map(|peer| shape.toll(stage, peer, rate));
        let edges = Vec::from_iter((0..rounds()).map(|_| EDGES.map(|edge| shape.toll(stage, edge, rate))));
        let rows = (0..EDGES.len()).map(|row| (EDGES[row], Vec::from_iter(edges.iter().map(|round| round[row]))));
        println!("\n{}, {rate:.0} a second\n{:24}{}", shape.name, "", COLUMNS.map(|it| format!("{it:24}")).concat());
        for (server, tolls) in rows.chain([(HAPROXY, vec![haproxy]), (Server::Nginx, vec![nginx])]) {
            let beside_off = || tolls.iter().zip(edges.iter().map(|round| round[KERNEL_OFF]));
            let columns @ [busy, ..] = [
                spread(tolls.iter().map(|toll| 100.0 * toll.busy)),
                spread(tolls.iter().map(|toll| nginx.busy / toll.busy)),
                spread(beside_off().map(|(toll, off)| off.busy / toll.busy)),
                spread(tolls.iter().map(|toll| 100.0 * toll.steady)),
                spread(beside_off().map(|(toll, off)| off.steady / toll.steady)),
                spread(tolls.iter().map(|toll| 100.0 * toll.kept)),
            ];
            let lost: u64 = tolls.iter().map(|toll| toll.lost).sum();
            println!("{:24}{}{lost}", server.name(), columns.map(|it| format!("{:24}", text(it))).concat());
            plotted.push((format!("{}: {}", server.name(), shape.name), busy));
        }
        if shape.flood != Flood::Kept {
            let floors = (0..rounds()).map(|_| 100.0 * shape.floor(stage, rate));
            println!("{:24}{}", "its packets alone", text(spread(floors)));
        }
    }
    bars("flood", "What a flood takes of the processor, in %", plotted);
}

impl Shape {
    fn rate_that_saturates_nginx(self, stage: &Stage) -> f64 {
        let _running = guarded::start(Server::Nginx, stage);
        let least = if self.flood == Flood::Kept { 40_000.0 } else { 500.0 };
        let saturates = |rate: &f64| {
            self.during(stage, *rate, Duration::from_millis(1500), || {
                sleep(Duration::from_millis(400));
                stage.server_busy_for(Duration::from_secs(1)) >= SATURATED
            })
        };
        (0..20).map(|step| least * 1.2_f64.powi(step)).find(saturates).expect("one processor cannot saturate nginx")
    }

    fn toll(self, stage: &Stage, server: Server, rate: f64) -> Toll {
        let _running = guarded::start(server, stage);
        let (target, anonymous) = (guarded::target(stage), stage.sign(Kind::Anonymous, 1, 1));
        let honest = |duration| honest(stage, &target, &anonymous, duration);
        honest(HONEST_RUN / 4);
        let before = honest(HONEST_RUN);
        sleep(Duration::from_millis(200));
        let idle = stage.server_busy_for(ONSET);
        if self.is_shielded {
            load::probe(&target, &Load::default(), anonymous.get(0).unwrap().0).unwrap();
        }
        let rest = if matches!(server, Server::Edge(_)) { STEADY } else { ONSET / 2 };
        // The honest clients' handshakes come first, which are slow on a peer.
        let handshakes = if matches!(server, Server::Edge(_)) { HONEST_RUN } else { 3 * HONEST_RUN };
        let ([onset, steady], during) = self.during(stage, rate, ONSET + rest + handshakes + HONEST_RUN, || {
            ([ONSET, rest].map(|time| (stage.server_busy_for(time) - idle).max(RESOLUTION)), honest(HONEST_RUN))
        });
        let busy = onset + (steady - onset) * rest.div_duration_f64(ONSET + rest);
        // A peer may have a backlog of handshakes to work off.
        wait_until("the server to recover", || stage.server_busy_for(Duration::from_millis(200)) < 0.5);
        let after = honest(HONEST_RUN);
        assert_eq!([before.1, after.1], [0; 2], "{} loses requests without a flood", server.name());
        Toll { busy, steady, kept: during.0 / before.0.midpoint(after.0), lost: during.1 }
    }

    /// What it takes just to receive the flood's attempts to connect, which no program can save.
    fn floor(self, stage: &Stage, rate: f64) -> f64 {
        let (mut target, idle) = (guarded::target(stage), stage.server_busy_for(ONSET));
        target.address.set_ip(NOWHERE.parse().unwrap());
        self.aimed_at(&target, stage, rate, ONSET, || stage.server_busy_for(ONSET)) - idle
    }

    /// Does `work` from the start of the flood.
    fn during<T>(self, stage: &Stage, rate: f64, duration: Duration, work: impl FnOnce() -> T) -> T {
        let target = if self.is_http2 { guarded::target(stage).with_http2() } else { guarded::target(stage) };
        self.aimed_at(&target, stage, rate, duration, work)
    }

    fn aimed_at<T>(self, target: &Target, stage: &Stage, rate: f64, duration: Duration, work: impl FnOnce() -> T) -> T {
        let traffic = stage.sign(self.kind, KEYS, 1024);
        let load = Load {
            rate: Some(rate),
            flood: Some(self.flood),
            // Pipelining makes the flood cheaper to send than to refuse, as a flood from many machines is.
            pipeline: if self.flood == Flood::Kept { 8 } else { 1 },
            duration,
            timeout: Duration::from_secs(1),
            ..Load::default()
        };
        scope(|scope| {
            scope.spawn(|| stage.send(target, &traffic, load));
            work()
        })
    }
}

/// How many requests a second are served, and how many are not served.
fn honest(stage: &Stage, target: &Target, traffic: &Traffic, duration: Duration) -> (f64, u64) {
    let load = Load {
        connections: HONEST_CLIENTS,
        source: HONEST_NETWORK.parse().ok(),
        repeats: true,
        duration,
        timeout: Duration::from_secs(5),
        ..Load::default()
    };
    let measured = stage.measure(target, traffic, load);
    let served = measured.only().outcomes.get("200").copied().unwrap_or(0);
    (served as f64 / measured.report.seconds.max(duration.as_secs_f64()), measured.only().requests - served)
}
