//! Two namespaces on a veth, each with a processor of its own.
//!
//! Processor 0 has the server, and all the kernel's work on the packets that it receives, XDP included.
//! Processor 1 has the load, the origin and the DNS server.

use std::fmt::Write;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use saip_bench::load::{self, Load};
use saip_bench::report::{KindReport, Report};
use saip_bench::target::Target;
use saip_bench::traffic::{Identity, Kind, Mix, Recipe, Traffic};
use saip_proto::PrivateKey;
use saip_tests::agent::{ROGUE, record};
use saip_tests::dns::{Dns, Signing};
use saip_tests::namespace::{Namespace, SERVER, Wire};
use saip_tests::process::{run, system};
use saip_tests::site::PORT;

use crate::figures::pin_to;
use crate::origin;

pub const ORIGIN: &str = "198.51.100.2:9000";
/// A second address of the client's.
pub const OTHER_CLIENT: &str = "198.51.100.3";

pub struct Stage {
    wire: Wire,
    pub dns: Dns,
    pub target: Target,
    /// Each has a key of its own, in DNS.
    pub identities: Vec<Identity>,
}

/// A run, and the share of its time for which each processor was busy.
pub struct Measured {
    pub report: Report,
    pub busy: [f64; 2],
}

impl Stage {
    pub fn new(identities: usize) -> Self {
        let wire = Wire::default();
        let tool =
            |side: &Namespace, line: &str| side.run(|| run(system("unshare", "--mount sh -ec").arg(line))).unwrap();
        // A veth does the receiver's work on the sender's processor. With NAPI in a thread, it can be moved.
        let sysfs = "mount -t sysfs sysfs /sys; cd /sys/class/net/eth0";
        tool(&wire.client, &format!("ethtool -K eth0 tso off; {sysfs}; echo 2 > queues/rx-0/rps_cpus"));
        tool(&wire.server, &format!("ethtool -K eth0 gro on; {sysfs}; echo 1 > threaded"));
        wire.client.ip(&format!("address add {OTHER_CLIENT}/24 dev eth0"));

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
        let dns = wire.server.run(|| {
            pin_to(1);
            Dns::start(&[("vendor.example", Signing::Unsigned, &zone)])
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

    pub fn on_server<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.wire.server.run(|| {
            pin_to(0);
            work()
        })
    }

    /// From the first `identities`, in turn.
    pub fn sign(&self, kind: Kind, identities: usize, count: usize) -> Traffic {
        let identities = &self.identities[..identities];
        let recipe =
            Recipe { mix: Mix::only(kind), identities, blocked_id: ROGUE, target: &self.target, count, rate: None };
        Traffic::sign(&recipe, &AtomicU64::new(0))
    }

    pub fn measure(&self, target: &Target, traffic: &Traffic, load: Load) -> Measured {
        pin_receiving_threads();
        self.wire.client.run(|| {
            pin_to(1);
            let (start, before) = (Instant::now(), idle_times());
            let report = load::run(target, traffic, &load, &AtomicU64::new(0)).unwrap();
            let (elapsed, after) = (start.elapsed(), idle_times());
            Measured {
                report,
                busy: [0, 1].map(|place| 1.0 - (after[place] - before[place]).div_duration_f64(elapsed)),
            }
        })
    }
}

impl Measured {
    /// Of a run with one kind of traffic.
    pub fn only(&self) -> &KindReport {
        self.report.kinds.values().next().unwrap()
    }

    /// Fails unless every request was served.
    pub fn served(&self) -> &KindReport {
        assert_eq!(self.only().outcomes.keys().collect::<Vec<_>>(), ["200"], "{}", self.report);
        self.only()
    }

    /// Requests for each second in which the server's processor was busy.
    pub fn per_busy_second(&self) -> f64 {
        self.served().answers_per_second / self.busy[0]
    }
}

/// They come and go with XDP programs.
fn pin_receiving_threads() {
    let mut set = rustix::thread::CpuSet::new();
    set.set(0);
    let is_napi = |entry: &std::fs::DirEntry| {
        std::fs::read_to_string(entry.path().join("comm")).is_ok_and(|name| name.starts_with("napi/eth0-"))
    };
    let threads = std::fs::read_dir("/proc").unwrap().flatten().filter(is_napi);
    let ids = threads.filter_map(|entry| rustix::process::Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    assert_eq!(
        ids.map(|id| rustix::thread::sched_setaffinity(Some(id), &set).unwrap()).count(),
        1,
        "the veth's thread must be the only one of an eth0"
    );
}

/// Idle, waiting for a disk, or taken by the hypervisor. All else is work, interrupts included.
fn idle_times() -> [Duration; 2] {
    let table = std::fs::read_to_string("/proc/stat").unwrap();
    ["cpu0 ", "cpu1 "].map(|name| {
        let fields: Vec<u64> = table
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .split(' ')
            .map(|it| it.parse().unwrap())
            .collect();
        Duration::from_secs(fields[3] + fields[4] + fields[7]) / rustix::param::clock_ticks_per_second() as u32
    })
}
