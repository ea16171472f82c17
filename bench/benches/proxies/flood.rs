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
use crate::stage::{KEYS, Stage};

const SERVERS: [Server; 5] = [EDGE_WITH_XDP, EDGE, Server::Edge(Hooks::None), HAPROXY, Server::Nginx];
const KERNEL_OFF: usize = 2;
const NGINX: usize = 4;

/// The cost is measured from the flood's first packet, so it includes the time until a server begins to drop.
const WINDOW: Duration = Duration::from_secs(10);
/// For the peers, which are as busy at the start as later.
const SHORT_WINDOW: Duration = Duration::from_secs(2);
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
struct Toll {
    /// The share of its processor, less what that does when nothing is sent.
    busy: f64,
    /// The share of their throughput that honest clients keep, against the runs before and after the flood.
    kept: f64,
    lost: u64,
}

pub fn run(stage: &Stage) {
    let wanted = std::env::var("FLOOD").unwrap_or_default();
    let mut plotted = Vec::new();
    for shape in SHAPES.into_iter().filter(|shape| shape.name.contains(&wanted)) {
        let rate = shape.rate_that_saturates_nginx(stage);
        let rounds = Vec::from_iter((0..rounds()).map(|_| SERVERS.map(|server| shape.toll(stage, server, rate))));
        println!(
            "\n{}, {rate:.0} a second\n{:24}{:24}{:24}{:24}{:24}honest requests lost",
            shape.name,
            "",
            "% of the processor",
            "times less than nginx",
            "than with kernel off",
            "% kept by the honest"
        );
        for (row, server) in SERVERS.iter().enumerate() {
            let [busy, kept] = [|toll: &Toll| toll.busy, |toll: &Toll| toll.kept]
                .map(|share| spread(rounds.iter().map(|round| 100.0 * share(&round[row]))));
            let [nginx, off] = [NGINX, KERNEL_OFF]
                .map(|peer| text(spread(rounds.iter().map(|round| round[peer].busy / round[row].busy))));
            let lost: u64 = rounds.iter().map(|round| round[row].lost).sum();
            println!("{:24}{:24}{nginx:24}{off:24}{:24}{lost}", server.name(), text(busy), text(kept));
            plotted.push((format!("{}: {}", server.name(), shape.name), busy));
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
        let idle = stage.server_busy_for(Duration::from_secs(1));
        if self.is_shielded {
            load::probe(&target, &Load::default(), anonymous.get(0).unwrap().0).unwrap();
        }
        let window = if matches!(server, Server::Edge(_)) { WINDOW } else { SHORT_WINDOW };
        let (busy, during) =
            self.during(stage, rate, window + 2 * HONEST_RUN, || (stage.server_busy_for(window), honest(HONEST_RUN)));
        // A peer may have a backlog of handshakes to work off.
        wait_until("the server to recover", || stage.server_busy_for(Duration::from_millis(200)) < 0.5);
        let after = honest(HONEST_RUN);
        assert_eq!([before.1, after.1], [0; 2], "{} loses requests without a flood", server.name());
        Toll { busy: busy - idle, kept: during.0 / before.0.midpoint(after.0), lost: during.1 }
    }

    /// Does `work` from the start of the flood.
    fn during<T>(self, stage: &Stage, rate: f64, duration: Duration, work: impl FnOnce() -> T) -> T {
        let target = if self.is_http2 { guarded::target(stage).with_http2() } else { guarded::target(stage) };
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
            scope.spawn(|| stage.send(&target, &traffic, load));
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
