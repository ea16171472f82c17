//! The callers: honest agents, a thief with all their requests and old keys, visitors, and an operator.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use saip_tests::agent::{Signing, anonymous, now, rolling, signed, stamp};
use saip_tests::client::{Client, connect};
use saip_tests::process::PATIENCE;

use crate::history::{Event, History, Request};
use crate::nodes::Node;

/// By how many seconds each agent's clock is ahead.
const LEADS: [i64; 5] = [0, 0, 1, 20, -3];
const ROLLING_AGENTS: usize = 3;
/// How long a signed request is waited for. It is short so that the load goes on while a node is stopped.
const SIGNED_PATIENCE: Duration = Duration::from_millis(700);
/// How long the nodes have to agree on the rules, once all can reach the store.
const AGREEMENT: Duration = Duration::from_secs(10);

pub struct Load {
    nodes: Arc<[Node]>,
    history: Arc<History>,
    is_over: AtomicBool,
    tags: AtomicU64,
    /// All that the agents have sent, served or not.
    sent: Mutex<Vec<(u64, String)>>,
    /// Each rolling agent's next number.
    numbers: [AtomicU64; ROLLING_AGENTS],
    /// It is held for each change, so whoever holds it knows that none is under way.
    rules: Mutex<Rules>,
    /// Blocked subjects that every node has been seen to know of.
    settled: Mutex<Vec<usize>>,
}

/// The milliseconds between its calls, and one call.
type Caller<'a> = (u64, Box<dyn Fn(&mut Rng) + Send + Sync + 'a>);

#[derive(Default)]
struct Rules {
    blocked: BTreeSet<usize>,
    subjects: usize,
}

impl Load {
    pub fn new(nodes: Arc<[Node]>, history: Arc<History>) -> Self {
        let (is_over, tags, sent, numbers, rules, settled) = Default::default();
        Self { nodes, history, is_over, tags, sent, numbers, rules, settled }
    }

    pub fn run_beside<T>(&self, seed: u64, work: impl FnOnce() -> T) -> T {
        let mut callers: Vec<Caller<'_>> = vec![
            (10, Box::new(|random| self.sign(random))),
            (10, Box::new(|random| self.sign(random))),
            (5, Box::new(|random| self.replay(random))),
            (5, Box::new(|random| self.replay(random))),
            (20, Box::new(|random| self.use_passed_number(random))),
            (100, Box::new(|random| self.change_a_rule(random))),
            (100, Box::new(|random| self.call_as_blocked(random))),
        ];
        for place in 0..ROLLING_AGENTS {
            callers.push((40, Box::new(move |random| self.roll(place, random))));
        }
        for place in 0..self.nodes.len() {
            callers.push((50, Box::new(move |_| self.visit(place))));
        }
        let mut seeds = Rng::with_seed(seed);
        std::thread::scope(|scope| {
            for ((pause_ms, call), mut random) in callers.iter().map(|caller| (caller, seeds.fork())) {
                scope.spawn(move || {
                    while !self.is_over.load(SeqCst) {
                        call(&mut random);
                        sleep(Duration::from_millis(*pause_ms));
                    }
                });
            }
            let done = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            self.is_over.store(true, SeqCst);
            done.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Waits until all is served again, and notes each node's rules. False if the fleet is stuck.
    pub fn settle(&self) -> bool {
        let is_so = |what: &str, is_so: &dyn Fn() -> bool| {
            let has_come = within(PATIENCE, is_so);
            if !has_come {
                self.history.record(Event::Stuck(what.into()));
            }
            has_come
        };
        let serves = |node| self.ask(node, &signed(&id(0)), SIGNED_PATIENCE).is_ok_and(|status| status == 200);
        if !is_so("fresh signatures", &|| (0..self.nodes.len()).all(serves)) {
            return false;
        }
        let before = self.numbers.each_ref().map(|number| number.load(SeqCst));
        let have_rolled = || self.numbers.iter().zip(before).all(|(number, before)| number.load(SeqCst) > before + 1);
        let (has_recovered, Some(rules)) = (is_so("rolling keys", &have_rolled), self.rules.try_lock_for(PATIENCE))
        else {
            self.history.record(Event::Stuck("changes to rules".into()));
            return false;
        };
        let seen = Mutex::new(Vec::new());
        within(AGREEMENT, &|| {
            *seen.lock() = self.nodes.iter().map(blocked_by).collect();
            seen.lock().iter().all(|blocked| *blocked == rules.blocked)
        });
        for (node, blocked) in seen.into_inner().into_iter().enumerate() {
            self.history.record(Event::Rules { node, blocked });
        }
        *self.settled.lock() = rules.blocked.iter().copied().collect();
        has_recovered
    }

    fn sign(&self, random: &mut Rng) {
        let (agent, tag) = (random.usize(..LEADS.len()), self.tags.fetch_add(1, SeqCst));
        let (id, stamp) = (id(agent), stamp(now().saturating_add_signed(LEADS[agent])));
        let request = Signing { stamp, ..Signing::by(&id) }.request_with(&tag_line(tag));
        self.send(tag, Request::Signed, &request, random);
        self.sent.lock().push((tag, request));
    }

    fn replay(&self, random: &mut Rng) {
        let sent = self.sent.lock();
        let Some((tag, request)) = recent(sent.len() as u64, random).map(|place| sent[place as usize].clone()) else {
            return;
        };
        drop(sent);
        self.send(tag, Request::Signed, &request, random);
    }

    fn roll(&self, agent: usize, random: &mut Rng) {
        let number = self.numbers[agent].load(SeqCst);
        // A 403 is for a number whose answers have all been lost.
        if matches!(self.send_rolling(agent, number, random), Some(200 | 403)) {
            self.numbers[agent].store(number + 1, SeqCst);
        }
    }

    fn use_passed_number(&self, random: &mut Rng) {
        let agent = random.usize(..ROLLING_AGENTS);
        if let Some(number) = recent(self.numbers[agent].load(SeqCst).saturating_sub(1), random) {
            self.send_rolling(agent, number, random);
        }
    }

    /// Each subject is blocked once and cleared once, so no later change hides the loss of an earlier one.
    fn change_a_rule(&self, random: &mut Rng) {
        let rules = &mut *self.rules.lock();
        let old = rules.blocked.iter().nth(random.usize(..40)).copied();
        let (subject, blocks) = (old.unwrap_or(rules.subjects), old.is_none());
        self.history.record(Event::Change { subject, blocks, is_acknowledged: false });
        let words = format!("{} {}", if blocks { "block" } else { "clear" }, ruled_id(subject));
        while self.nodes[random.usize(..self.nodes.len())].command(&words).is_err() {
            if self.is_over.load(SeqCst) {
                return;
            }
            sleep(Duration::from_millis(100));
        }
        self.history.record(Event::Change { subject, blocks, is_acknowledged: true });
        rules.subjects += usize::from(blocks);
        _ = if blocks { rules.blocked.insert(subject) } else { rules.blocked.remove(&subject) };
    }

    fn call_as_blocked(&self, random: &mut Rng) {
        let Some(subject) = random.choice(self.settled.lock().iter().copied()) else { return };
        let tag = self.tags.fetch_add(1, SeqCst);
        self.send(
            tag,
            Request::Ruled { subject },
            &Signing::by(&ruled_id(subject)).request_with(&tag_line(tag)),
            random,
        );
    }

    fn visit(&self, node: usize) {
        let Some(phase) = self.nodes[node].phase() else { return };
        let failure = match self.ask(node, &anonymous(), Duration::from_secs(10)) {
            Ok(status) => (status != 200).then(|| status.to_string()),
            Err(error) => Some(error.to_string()),
        };
        if self.nodes[node].phase() == Some(phase) {
            self.history.record(Event::Anonymous { node, failure });
        }
    }

    fn send_rolling(&self, agent: usize, number: u64, random: &mut Rng) -> Option<u16> {
        let tag = self.tags.fetch_add(1, SeqCst);
        let request = rolling(&format!("rolling.example.sensor.n{agent}"), number, &tag_line(tag));
        self.send(tag, Request::Rolling { agent, number }, &request, random)
    }

    /// A node that is stopped gets few requests, which it takes up when it goes on.
    fn send(&self, tag: u64, request: Request, text: &str, random: &mut Rng) -> Option<u16> {
        let node = random.usize(..self.nodes.len());
        if self.nodes[node].phase().is_none() && random.u8(..30) > 0 {
            return None;
        }
        self.history.record(Event::Sent { tag, request });
        self.ask(node, text, SIGNED_PATIENCE).ok()
    }

    fn ask(&self, node: usize, request: &str, patience: Duration) -> io::Result<u16> {
        Ok(Client::over(connect(None, self.nodes[node].address, patience)?, false).try_ask(request)?.status)
    }
}

fn id(agent: usize) -> String {
    format!("acme.example.crawler.n{agent}")
}

fn ruled_id(subject: usize) -> String {
    format!("acme.example.ruled.n{subject}")
}

fn tag_line(tag: u64) -> String {
    format!("X-Tag: {tag}\r\n")
}

/// One of the numbers below `end`. Each doubling of the distance from there is as likely as the one before.
fn recent(end: u64, random: &mut Rng) -> Option<u64> {
    let reach = 1 << random.u32(..13);
    (end > 0).then(|| end - random.u64(1..=end.min(reach)))
}

fn blocked_by(node: &Node) -> BTreeSet<usize> {
    let status: serde_json::Value = serde_json::from_str(&node.command("status --json").unwrap()).unwrap();
    let subjects = status["rules"].as_array().unwrap().iter().map(|rule| rule["subject"].as_str().unwrap());
    subjects.map(|subject| subject.rsplit_once(".n").unwrap().1.parse().unwrap()).collect()
}

fn within(patience: Duration, is_so: &dyn Fn() -> bool) -> bool {
    let start = Instant::now();
    while !is_so() {
        if start.elapsed() > patience {
            return false;
        }
        sleep(Duration::from_millis(100));
    }
    true
}
