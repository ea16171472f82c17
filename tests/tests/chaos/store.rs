//! The store's servers, each on a host of its own.

use std::net::SocketAddr;

use saip_tests::process::{run, system, wait_for, wait_until};
use saip_tests::redis::Redis;

use crate::network::Host;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topology {
    Single,
    /// A master and two replicas, with a Sentinel beside each.
    Sentinel,
    /// Three masters, each with a replica.
    Cluster,
}

pub struct Store {
    pub topology: Topology,
    pub servers: Vec<Server>,
    sentinels: Vec<Redis>,
}

pub struct Server {
    pub redis: Redis,
    pub host: Host,
}

impl Store {
    pub fn start(topology: Topology) -> Self {
        let (count, config) = match topology {
            Topology::Single => (1, ""),
            Topology::Sentinel => (3, ""),
            Topology::Cluster => {
                (6, "cluster-enabled yes\ncluster-node-timeout 1500\ncluster-replica-validity-factor 0")
            }
        };
        let start = |host: &Host, port, config: &str| {
            host.namespace
                .run(|| Redis::at(SocketAddr::new(host.address, port), &format!("protected-mode no\n{config}")))
        };
        let hosts = (0..count).map(|number| Host::new(10 + number));
        let servers = hosts.map(|host| Server { redis: start(&host, 6379, config), host }).collect();
        let mut store = Self { topology, servers, sentinels: Vec::new() };
        if topology == Topology::Sentinel {
            let master = store.servers[0].host.address;
            store.servers[1..].iter().for_each(|server| _ = server.redis.ask(&format!("replicaof {master} 6379")));
            store.wait_until_whole();
            let config = format!(
                "sentinel monitor main {master} 6379 2\nsentinel down-after-milliseconds main 1000\n\
                 sentinel failover-timeout main 3000"
            );
            store.sentinels = store.servers.iter().map(|server| start(&server.host, 26379, &config)).collect();
            for sentinel in &store.sentinels {
                wait_until("the Sentinels to meet", || sentinel.process.log().matches("+sentinel").count() == 2);
            }
        } else if topology == Topology::Cluster {
            let addresses = store.servers.iter().map(|server| server.redis.address.to_string());
            run(system("redis-cli", "--cluster-yes --cluster-replicas 1 --cluster create").args(addresses)).unwrap();
        }
        store.wait_until_whole();
        store
    }

    /// With Sentinel the nonces are in sets, for a daemon that has those. All else is left at its default.
    pub fn setting(&self, has_sets: bool) -> String {
        let servers = Vec::from_iter(self.servers.iter().map(|server| server.redis.url()));
        match self.topology {
            Topology::Single => format!("fleet.redis = {servers:?}"),
            Topology::Cluster => format!("fleet = {{ redis = {servers:?}, cluster = true }}"),
            Topology::Sentinel => {
                let sentinels = Vec::from_iter(self.sentinels.iter().map(Redis::url));
                let layout = if has_sets { ", nonces = 'sets'" } else { "" };
                format!("fleet = {{ redis = {sentinels:?}, sentinel_master = 'main'{layout} }}")
            }
        }
    }

    /// The place of a server that is a master, or of one that is not.
    pub fn pick(&self, is_master: bool, random: &mut fastrand::Rng) -> usize {
        let turn = random.usize(..6);
        wait_for("a server of that role", || {
            let places =
                Vec::from_iter((0..self.servers.len()).filter(|at| self.servers[*at].is_master() == is_master));
            places.get(turn.checked_rem(places.len())?).copied()
        })
    }

    /// Has a replica take over from a master that is working.
    pub fn force_failover(&self, random: &mut fastrand::Rng) {
        let (redis, words) = match self.topology {
            Topology::Single => unreachable!("it has no replica"),
            Topology::Sentinel => (&self.sentinels[random.usize(..3)], "sentinel failover main"),
            // Without FORCE it would wait for the master's last writes.
            Topology::Cluster => (&self.servers[self.pick(false, random)].redis, "cluster failover force"),
        };
        wait_until("the failover to begin", || redis.ask(words).trim() == "OK");
    }

    /// Until it has the right number of masters, and each replica follows one.
    pub fn wait_until_whole(&self) {
        let masters = if self.topology == Topology::Cluster { 3 } else { 1 };
        let is_well = |server: &Server| {
            let says = |words, text| server.redis.try_ask(words).is_ok_and(|answer| answer.contains(text));
            (server.is_master() || says("info replication", "master_link_status:up"))
                && (self.topology != Topology::Cluster || says("cluster info", "cluster_state:ok"))
        };
        wait_until("the store to be whole", || {
            self.servers.iter().filter(|server| server.is_master()).count() == masters
                && self.servers.iter().all(is_well)
        });
    }
}

impl Server {
    pub fn start_again(&mut self) {
        self.host.namespace.run(|| self.redis.start_again());
    }

    fn is_master(&self) -> bool {
        self.redis.try_ask("role").is_ok_and(|role| role.starts_with("master"))
    }
}
