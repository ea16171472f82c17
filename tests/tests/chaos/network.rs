//! A namespace for each host. The test's own namespace routes between them, and can cut them off from each other.

use std::net::{IpAddr, Ipv4Addr};

use saip_tests::namespace::Namespace;
use saip_tests::process::{run, system};

pub struct Host {
    pub namespace: Namespace,
    pub address: IpAddr,
}

/// While it lasts, the packets between two groups of hosts vanish.
pub struct Partition(Vec<(IpAddr, IpAddr)>);

fn ip(arguments: &str) {
    run(&mut system("ip", arguments)).unwrap_or_else(|error| panic!("ip {arguments}: {error}"));
}

impl Host {
    /// The thread must be in a namespace of the test's own.
    pub fn new(number: u8) -> Self {
        let (namespace, [router, own]) = (Namespace::default(), [1, 2].map(|end| Ipv4Addr::new(10, 0, number, end)));
        std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
        ip(&format!("link add host{number} type veth peer name eth0 netns {}", namespace.holder()));
        ip(&format!("address add {router}/24 dev host{number}"));
        ip(&format!("link set host{number} up"));
        for words in [format!("address add {own}/24 dev eth0"), "link set eth0 up".into()] {
            namespace.ip(&words);
        }
        namespace.ip(&format!("route add default via {router}"));
        Self { namespace, address: own.into() }
    }
}

impl Partition {
    pub fn between(some: &[IpAddr], others: &[IpAddr]) -> Self {
        let pairs = some.iter().flat_map(|one| others.iter().flat_map(move |other| [(*one, *other), (*other, *one)]));
        let partition = Self(pairs.collect());
        partition.change_rules("add");
        partition
    }

    fn change_rules(&self, verb: &str) {
        self.0.iter().for_each(|(from, to)| ip(&format!("rule {verb} from {from} to {to} blackhole")));
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        self.change_rules("del");
    }
}
