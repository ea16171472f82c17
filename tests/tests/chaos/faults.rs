//! The faults, and the order in which they come.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;

use crate::history::{Event, History};
use crate::load::Load;
use crate::network::Partition;
use crate::nodes::Node;
use crate::store::{Store, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    /// It comes back from whichever snapshot it has, if any.
    KillStore,
    PauseStore,
    EmptyStore,
    /// It is killed a second after a snapshot, and is back before a replica takes over.
    RollBackStore,
    Failover,
    /// A master and a node are cut off together from all the rest.
    IsolateMaster,
    KillNode,
    PauseNode,
    IsolateNode,
    EmptyNode,
    RollBackNode,
}

const OF_STORE: [Fault; 6] = [
    Fault::KillStore,
    Fault::PauseStore,
    Fault::EmptyStore,
    Fault::RollBackStore,
    Fault::Failover,
    Fault::IsolateMaster,
];
/// After these a node still has its disk, so the store may fail at the same time.
const OF_NODE: [Fault; 3] = [Fault::KillNode, Fault::PauseNode, Fault::IsolateNode];
const OF_DISK: [Fault; 2] = [Fault::EmptyNode, Fault::RollBackNode];

pub struct Fleet {
    pub nodes: Arc<[Node]>,
    store: Store,
    history: Arc<History>,
}

/// What ends a fault.
enum Cure {
    None,
    StartStore(usize),
    ResumeStore(usize),
    Reconnect(Partition),
    StartNode(usize),
    ResumeNode(usize),
}

impl Fleet {
    pub fn start(topology: Topology, program: Option<PathBuf>, history: Arc<History>) -> Self {
        let store = Store::start(topology);
        let setting = store.setting(program.is_none());
        let nodes = (1..=3).map(|number| Node::new(number, &setting, program.as_deref(), history.clone()));
        let nodes: Arc<[Node]> = nodes.collect();
        nodes.iter().for_each(Node::start);
        Self { nodes, store, history }
    }

    /// Injects at least `count` faults, one or two at a time, unless the fleet gets stuck. Gives how many of each kind.
    pub fn suffer(&mut self, count: usize, seed: u64, load: &Load) -> BTreeMap<String, usize> {
        let (mut random, mut injected, mut deck) = (Rng::with_seed(seed), BTreeMap::<_, usize>::new(), Vec::new());
        while load.settle() && injected.values().sum::<usize>() < count {
            if deck.is_empty() {
                deck = self.shuffled_deck(&mut random);
            }
            let faults = deck.pop().unwrap();
            sleep(Duration::from_millis(random.u64(500..1500)));
            self.history.record(Event::Fault(format!("{faults:?}")));
            let mut cures = Vec::from_iter(faults.iter().map(|fault| self.inject(*fault, &mut random)));
            random.shuffle(&mut cures);
            for cure in cures {
                sleep(Duration::from_millis(random.u64(200..5000)));
                self.cure(cure);
            }
            self.store.wait_until_whole();
            faults.iter().for_each(|fault| *injected.entry(format!("{fault:?}")).or_default() += 1);
        }
        injected
    }

    /// Each fault alone, and each of the store's while a node is away.
    fn shuffled_deck(&self, random: &mut Rng) -> Vec<Vec<Fault>> {
        let has_replicas = self.store.topology != Topology::Single;
        let of_store = OF_STORE.into_iter().filter(|fault| has_replicas || *fault != Fault::Failover);
        let mut deck = Vec::from_iter(of_store.clone().chain(OF_NODE).chain(OF_DISK).map(|fault| vec![fault]));
        deck.extend(of_store.map(|fault| vec![OF_NODE[random.usize(..OF_NODE.len())], fault]));
        random.shuffle(&mut deck);
        deck
    }

    fn inject(&mut self, fault: Fault, random: &mut Rng) -> Cure {
        let (master, place) = (self.store.pick(true, random), random.usize(..self.nodes.len()));
        let node = &self.nodes[place];
        match fault {
            Fault::KillStore => {
                self.store.servers[master].redis.kill();
                return Cure::StartStore(master);
            }
            Fault::PauseStore => {
                self.store.servers[master].redis.process.signal(Signal::STOP);
                return Cure::ResumeStore(master);
            }
            Fault::EmptyStore => assert_eq!(self.store.servers[master].redis.ask("flushall").trim(), "OK"),
            Fault::RollBackStore => {
                let server = &mut self.store.servers[master];
                assert_eq!(server.redis.ask("save").trim(), "OK");
                sleep(Duration::from_secs(1));
                server.redis.kill();
                server.start_again();
            }
            Fault::Failover => self.store.force_failover(random),
            Fault::IsolateMaster | Fault::IsolateNode => {
                let master = (fault == Fault::IsolateMaster).then(|| self.store.servers[master].host.address);
                let hosts = self.store.servers.iter().map(|it| &it.host).chain(self.nodes.iter().map(|it| &it.host));
                let (inside, outside): (Vec<_>, Vec<_>) =
                    hosts.map(|host| host.address).partition(|it| *it == node.host.address || Some(*it) == master);
                return Cure::Reconnect(Partition::between(&inside, &outside));
            }
            Fault::PauseNode => {
                node.signal(Signal::STOP);
                return Cure::ResumeNode(place);
            }
            Fault::KillNode | Fault::EmptyNode | Fault::RollBackNode => {
                if fault == Fault::RollBackNode {
                    node.kill();
                    node.copy_folder("state", "earlier");
                    node.start();
                    sleep(Duration::from_secs(2));
                }
                node.kill();
                if fault != Fault::KillNode {
                    node.copy_folder(if fault == Fault::RollBackNode { "earlier" } else { "nothing" }, "state");
                }
                return Cure::StartNode(place);
            }
        }
        Cure::None
    }

    fn cure(&mut self, cure: Cure) {
        match cure {
            Cure::None => {}
            Cure::StartStore(place) => self.store.servers[place].start_again(),
            Cure::ResumeStore(place) => self.store.servers[place].redis.process.signal(Signal::CONT),
            Cure::Reconnect(partition) => drop(partition),
            Cure::StartNode(place) => self.nodes[place].start(),
            Cure::ResumeNode(place) => self.nodes[place].signal(Signal::CONT),
        }
    }
}
