//! What two workers verify against one, in process, from headers to verdict.
//!
//! Two processors of a virtual machine can be halves of one core. So two daemons that share nothing are measured too,
//! which shows how much the machine allows.

#[expect(dead_code, reason = "it has no plot")]
mod figures;
#[path = "figures/interval.rs"]
mod interval;

use std::rc::Rc;
use std::sync::Barrier;
use std::time::Instant;

use figures::pin_to;
use futures_util::future::try_join_all;
use http::{HeaderMap, HeaderName};
use interval::median;
use saip_bench::traffic::Identity;
use saip_edge::Offline;
use saip_proto::{AgentId, Context, KeyProof, Outcome};
use saip_tests::agent::{key, now, stamp};
use saip_tests::edge::Setup;
use tokio::runtime::LocalRuntime;

const ROUNDS: usize = 41;
/// For each worker, in each turn.
const REQUESTS: usize = 2048;
const AT_ONCE: usize = 64;
const TARGET: &str = "/api/v1/data?page=2";

/// A thread with a worker of the first daemon, and one of a daemon that is the first only for thread 0.
struct Thread<'a> {
    number: usize,
    runtime: LocalRuntime,
    workers: [Rc<Offline>; 2],
    identities: &'a [Identity],
    together: &'a Barrier,
}

fn main() {
    println!("median (95% interval) of {ROUNDS} rounds, against one worker");
    println!("{:12}{:26}{:26}two workers against two daemons", "keys", "two workers", "two daemons");
    for keys in [4, 10_000] {
        let identity = |number| Identity::with_own_key(format!("fleet.example.crawler.n{number}"), &key(1));
        let rounds = seconds(&Vec::from_iter((0..keys).map(identity)));
        let ratios = [(2.0, 0, 1), (2.0, 0, 2), (1.0, 2, 1)].map(|(work, slower, faster)| {
            let [middle, low, high] = median(rounds.iter().map(|round| work * round[slower] / round[faster]));
            format!("{:26}", format!("{middle:.2} ({low:.2} to {high:.2})"))
        });
        println!("{keys:<12}{}", ratios.concat());
    }
}

/// For each round, the time of one worker, of two workers and of two daemons.
fn seconds(identities: &[Identity]) -> Vec<[f64; 3]> {
    let pin = |Identity { id, key }: &Identity| format!("[[key]]\nsubject = '{id}'\npublic = '{}'\n", key.public_key());
    let setup = Setup::new("http://127.0.0.1:1", &String::from_iter(identities.iter().map(pin)));
    let load =
        |runtime: &LocalRuntime| Rc::new(runtime.block_on(async { Offline::load(&setup.path("edge.toml")) }).unwrap());
    let (runtime, together) = (local_runtime(), &Barrier::new(2));
    let first = load(&runtime);
    let second_worker = first.worker(1);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let runtime = local_runtime();
            let workers = [Rc::new(runtime.block_on(async { second_worker() })), load(&runtime)];
            Thread { number: 1, runtime, workers, identities, together }.run()
        });
        Thread { number: 0, runtime, workers: [first.clone(), first], identities, together }.run()
    })
}

fn local_runtime() -> LocalRuntime {
    tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap()
}

impl Thread<'_> {
    fn run(self) -> Vec<[f64; 3]> {
        pin_to(self.number);
        // The keys earn their tables.
        self.judge(&self.workers[1], self.sign((9 * self.identities.len()).max(REQUESTS * 2)));
        let turn = |worker: Option<&Rc<Offline>>| {
            let requests = self.sign(REQUESTS);
            self.together.wait();
            let start = Instant::now();
            worker.into_iter().zip([requests]).for_each(|(worker, requests)| self.judge(worker, requests));
            self.together.wait();
            start.elapsed().as_secs_f64()
        };
        let [shared, apart] = self.workers.each_ref().map(Some);
        (0..ROUNDS).map(|_| [shared.filter(|_| self.number == 0), shared, apart].map(turn)).collect()
    }

    fn sign(&self, count: usize) -> Vec<HeaderMap> {
        let request = |Identity { id, key }: &Identity| {
            let context = Context::Http { method: "GET", target: TARGET };
            let header =
                saip_proto::sign(key, AgentId::parse(id).unwrap(), &stamp(now()), context, KeyProof::Published);
            let lines = [("host", "site.example"), ("saip", &header)];
            HeaderMap::from_iter(lines.map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())))
        };
        self.identities.iter().cycle().skip(fastrand::usize(..self.identities.len())).take(count).map(request).collect()
    }

    fn judge(&self, worker: &Rc<Offline>, requests: Vec<HeaderMap>) {
        let requests = Rc::new(requests);
        let share = |first: usize| {
            let (worker, requests) = (worker.clone(), requests.clone());
            self.runtime.spawn_local(async move {
                for headers in requests.iter().skip(first).step_by(AT_ONCE) {
                    assert_eq!(worker.outcome(TARGET, headers).await, Outcome::Pass);
                }
            })
        };
        self.runtime.block_on(try_join_all((0..AT_ONCE).map(share))).unwrap();
    }
}
