//! Two namespaces on a veth, each with a processor of its own.
//!
//! Processor 0 has the server, and all the kernel's work on the packets that it receives, XDP included.
//! Processor 1 has the load, the origin and the DNS server.

use std::fmt::Write;
use std::fs::{DirEntry, read_dir, read_to_string};
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use saip_bench::load::{self, Load};
use saip_bench::report::{KindReport, Report};
use saip_bench::target::Target;
use saip_bench::traffic::{Identity, Kind, Mix, Recipe, Traffic};
use saip_proto::PrivateKey;
use saip_tests::agent::{ROGUE, record};
use saip_tests::dns::{Dns, Signing};
use saip_tests::namespace::{CLIENT, Namespace, SERVER, Wire};
use saip_tests::process::{run, system};
use saip_tests::site::PORT;

use crate::figures::pin_to;
use crate::idle::{IdleMeter, keep_awake};
use crate::origin;

pub const KEYS: usize = 64;
pub const COALESCING_US: u32 = 200;
pub const LETTER: &str = "aloi=crawl; aloi-scope=/public/*,/blog/*.html,/api/*; aloi-exclude=/admin,/api/private; aloi-rate=1000000/sec; aloi-ua=saip-bench";
pub const DIRECTORY: &str = "https://agent.example";
pub const ORIGIN: &str = "198.51.100.2:9000";
/// Packets for it reach the server's side, and go no further.
pub const NOWHERE: &str = "203.0.113.1";
/// Packets for it never leave the client's processor.
pub const SINK: &str = "203.0.113.2";
/// The client can send from any address in it.
const CLIENTS: &str = "10.0.0.0/8";

pub struct Stage {
    wire: Wire,
    pub dns: Dns,
    pub target: Target,
    /// Each has a key of its own, in DNS.
    pub identities: Vec<Identity>,
}

/// A run, and the share of its time for which each processor was busy, unless it had a fixed rate.
pub struct Measured {
    pub report: Report,
    pub busy: [f64; 2],
}

/// The kernel's thread that takes packets from a veth.
pub struct Receiver(Pid);

impl Stage {
    pub fn new(identities: usize) -> Self {
        let wire = Wire::default();
        // A veth does the receiver's work on the sender's processor. With NAPI in a thread, it can be moved.
        for (processor, side) in [&wire.server, &wire.client].into_iter().enumerate() {
            configure(side, "ethtool -K eth0 tso off gro on; echo 1 > threaded");
            pin_receiving_threads(processor);
        }
        wire.client.ip(&format!("route add local {CLIENTS} dev lo"));
        wire.server.ip(&format!("route add {CLIENTS} via {CLIENT}"));
        wire.client.ip(&format!("route add {NOWHERE} via {SERVER}"));
        for words in ["add sink type veth peer name drain", "set sink arp off up", "set drain up"] {
            wire.client.ip(&format!("link {words}"));
        }
        wire.client.ip(&format!("route add {SINK} dev sink src {CLIENT}"));
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();

        let identity = |number: usize| {
            let mut seed = [7; 32];
            seed[..8].copy_from_slice(&number.to_le_bytes());
            Identity { id: format!("vendor.example.crawler.n{number}"), key: PrivateKey::from_seed(&seed) }
        };
        let identities: Vec<_> = (0..identities).map(identity).collect();
        let mut zone = String::new();
        for (number, identity) in identities.iter().enumerate() {
            writeln!(zone, "crawler-n{number}._saip 3600 TXT \"{}\"", record(&identity.key)).unwrap();
        }
        let with_letter = |line: &str| format!("{}; {LETTER}\"\n", line.trim_end_matches('"'));
        let letters: String = zone.lines().take(KEYS).map(with_letter).collect();
        let dns = wire.server.run(|| {
            pin_to(1);
            Dns::start(&[("vendor.example", Signing::Unsigned, &zone), ("letter.example", Signing::Unsigned, &letters)])
        });
        wire.client.run(|| {
            pin_to(1);
            origin::start(ORIGIN.parse().unwrap());
        });
        wire.client.enter();
        Self {
            wire,
            dns,
            target: Target::new(&format!("http://{SERVER}:{PORT}/api/v1/data?page=2"), None).unwrap(),
            identities,
        }
    }

    /// Has each end collect packets for this long, as a network card does. Without that, every packet
    /// costs an interrupt between processors, which in a virtual machine outweighs the server's own work.
    pub fn coalesce(&self, microseconds: u32) {
        for side in [&self.wire.server, &self.wire.client] {
            configure(
                side,
                &format!("echo 2 > napi_defer_hard_irqs; echo {} > gro_flush_timeout", microseconds * 1000),
            );
        }
    }

    pub fn on_server<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.wire.server.run(|| {
            pin_to(0);
            work()
        })
    }

    pub fn on_client<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.wire.client.run(work)
    }

    /// For after a server has started.
    pub fn settle_receivers(&self) {
        pin_receiving_threads(0);
    }

    pub fn server_receiver(&self) -> Receiver {
        Receiver(receiving_threads().into_iter().find(|id| sched_getaffinity(Some(*id)).unwrap().is_set(0)).unwrap())
    }

    /// From the first `identities`, in turn.
    pub fn sign(&self, kind: Kind, identities: usize, count: usize) -> Traffic {
        self.sign_for(&self.target, kind, identities, count)
    }

    pub fn sign_for(&self, target: &Target, kind: Kind, identities: usize, count: usize) -> Traffic {
        let (mix, identities, signature_agent) = (Mix::only(kind), &self.identities[..identities], Some(DIRECTORY));
        let recipe = Recipe { mix, identities, blocked_id: ROGUE, signature_agent, target, count, rate: None };
        Traffic::sign(&recipe, &AtomicU64::new(0))
    }

    /// Loads two servers at the same time, and gives how many requests each has served. It fails unless all were.
    pub fn measure_together(&self, targets: &[Target; 2], traffic: &Traffic, load: Load) -> [u64; 2] {
        pin_receiving_threads(0);
        let served = |target| {
            pin_to(1);
            let report = load::run(target, traffic, &load, &AtomicU64::new(0)).unwrap();
            Measured { report, busy: [f64::NAN; 2] }.served().requests
        };
        std::thread::scope(|scope| {
            let threads = targets.each_ref().map(|target| scope.spawn(|| self.wire.client.run(|| served(target))));
            threads.map(|thread| thread.join().unwrap())
        })
    }

    /// Sends load, and leaves it to others to measure the processors.
    pub fn send(&self, target: &Target, traffic: &Traffic, load: Load) -> Report {
        pin_receiving_threads(0);
        self.wire.client.run(|| {
            pin_to(1);
            load::run(target, traffic, &load, &AtomicU64::new(0)).unwrap()
        })
    }

    /// The share of the coming time for which the server's processor is busy.
    pub fn server_busy_for(&self, time: Duration) -> f64 {
        let meter = IdleMeter::start(0);
        let before = meter.read();
        std::thread::sleep(time);
        meter.read().busy_since(before)
    }

    pub fn measure(&self, target: &Target, traffic: &Traffic, load: Load) -> Measured {
        pin_receiving_threads(0);
        self.wire.client.run(|| {
            pin_to(1);
            if load.rate.is_some() {
                let _awake = [0, 1].map(keep_awake);
                return Measured {
                    report: load::run(target, traffic, &load, &AtomicU64::new(0)).unwrap(),
                    busy: [f64::NAN; 2],
                };
            }
            let meters = [0, 1].map(IdleMeter::start);
            let before = meters.each_ref().map(IdleMeter::read);
            let report = load::run(target, traffic, &load, &AtomicU64::new(0)).unwrap();
            Measured { report, busy: [0, 1].map(|place| meters[place].read().busy_since(before[place])) }
        })
    }
}

impl Receiver {
    pub fn time(&self) -> Duration {
        let line = read_to_string(format!("/proc/{}/schedstat", self.0.as_raw_nonzero())).unwrap();
        Duration::from_nanos(line.split(' ').next().unwrap().parse().unwrap())
    }
}

impl Measured {
    /// Of a run with one kind of traffic.
    pub fn only(&self) -> &KindReport {
        self.report.kinds.values().next().unwrap()
    }

    /// Fails unless every request was served.
    pub fn served(&self) -> &KindReport {
        assert!(self.only().outcomes.keys().all(|outcome| outcome.starts_with("200")), "{}", self.report);
        self.only()
    }

    /// Requests for each second in which the server's processor was busy.
    pub fn per_busy_second(&self) -> f64 {
        self.served().answers_per_second / self.busy[0]
    }
}

/// Runs a shell line in the sysfs folder of a side's `eth0`.
fn configure(side: &Namespace, line: &str) {
    let script = format!("mount -t sysfs sysfs /sys; cd /sys/class/net/eth0; {line}");
    side.run(|| run(system("unshare", "--mount sh -ec").arg(script))).unwrap();
}

/// Pins the veth's threads that are new. The server's comes and goes with XDP programs.
fn pin_receiving_threads(processor: usize) {
    let mut set = CpuSet::new();
    set.set(processor);
    for id in receiving_threads().into_iter().map(Some).filter(|id| sched_getaffinity(*id).unwrap().count() > 1) {
        sched_setaffinity(id, &set).unwrap();
    }
}

fn receiving_threads() -> Vec<Pid> {
    let is_napi =
        |entry: &DirEntry| read_to_string(entry.path().join("comm")).is_ok_and(|name| name.starts_with("napi/eth0-"));
    let threads = read_dir("/proc").unwrap().flatten().filter(is_napi);
    let ids: Vec<_> = threads.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)).collect();
    assert!((1..=2).contains(&ids.len()), "only the veth's ends may have threads named napi/eth0");
    ids
}
