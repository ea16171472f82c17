//! Reads a history for broken promises.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fmt;

use crate::history::{Event, Request};

const SERVED_TWICE: &str = "a signature is served once";
const NUMBER_TWICE: &str = "a sequence number is not accepted again";
const RULE_LOST: &str = "an acknowledged rule stays";
const RULE_BACK: &str = "a cleared rule stays cleared";
const ANONYMOUS: &str = "anonymous traffic is served";
const RECOVERY: &str = "the fleet recovers";
/// SAIP lets an agent that has had no answer use its last number three more times.
const USES_OF_A_NUMBER: usize = 4;

/// What a history has put to the test.
#[derive(Default)]
pub struct Tally {
    signatures: usize,
    replays: usize,
    numbers: usize,
    passed_numbers: usize,
    changes: usize,
    anonymous: usize,
}

/// The cases in which each promise was broken.
pub fn check(records: &[(f32, Event)]) -> BTreeMap<&'static str, Vec<String>> {
    let (mut violations, mut fault) = (BTreeMap::<_, Vec<_>>::new(), "no fault");
    // For each tag, why it must not be served, if that was known before it was sent.
    let (mut sent, mut served) = (HashMap::new(), HashSet::new());
    let (mut highest, mut uses) = (HashMap::<usize, u64>::new(), HashMap::<_, usize>::new());
    // The subjects that must be blocked, those that may be, and those that a node has been seen to block.
    let (mut must, mut may, mut settled) = (BTreeSet::new(), BTreeSet::new(), HashSet::<usize>::new());
    for (seconds, event) in records {
        let mut violate = |promise, case: String| {
            violations.entry(promise).or_default().push(format!("{case}, at {seconds:.1} s, after {fault}"));
        };
        match *event {
            Event::Sent { tag, request } => {
                let is_barred = match request {
                    Request::Signed => false,
                    Request::Rolling { agent, number } => highest.get(&agent).is_some_and(|highest| number < *highest),
                    Request::Ruled { subject } => settled.contains(&subject),
                };
                sent.entry(tag).or_insert((request, is_barred));
            }
            Event::Served { tag } if !served.insert(tag) => violate(SERVED_TWICE, format!("{:?} {tag}", sent[&tag].0)),
            Event::Served { tag } => match sent[&tag] {
                (Request::Rolling { agent, number }, is_passed) => {
                    let count = uses.entry((agent, number)).and_modify(|count| *count += 1).or_insert(1);
                    if is_passed || *count > USES_OF_A_NUMBER {
                        violate(NUMBER_TWICE, format!("number {number} of agent {agent}"));
                    }
                    highest.entry(agent).and_modify(|highest| *highest = number.max(*highest)).or_insert(number);
                }
                (Request::Ruled { subject }, true) if must.contains(&subject) => {
                    violate(RULE_LOST, format!("subject {subject} is served"));
                }
                _ => {}
            },
            Event::Anonymous { node, ref failure } => {
                failure.iter().for_each(|failure| violate(ANONYMOUS, format!("node {node}: {failure}")));
            }
            Event::Change { subject, blocks, is_acknowledged } => match (blocks, is_acknowledged) {
                (true, false) => _ = may.insert(subject),
                (true, true) => _ = must.insert(subject),
                (false, false) => _ = must.remove(&subject),
                (false, true) => _ = may.remove(&subject),
            },
            Event::Rules { node, ref blocked } => {
                must.difference(blocked).for_each(|it| violate(RULE_LOST, format!("node {node} lacks rule {it}")));
                blocked.difference(&may).for_each(|it| violate(RULE_BACK, format!("node {node} has rule {it}")));
                settled.extend(blocked);
            }
            Event::Fault(ref words) => fault = words,
            Event::Stuck(ref what) => violate(RECOVERY, what.clone()),
        }
    }
    violations
}

impl Tally {
    pub fn of(records: &[(f32, Event)]) -> Self {
        let (mut tally, mut requests, mut served, mut highest) =
            (Self::default(), HashMap::new(), HashSet::new(), HashMap::new());
        for (_, event) in records {
            match *event {
                Event::Sent { tag, .. } if served.contains(&tag) => tally.replays += 1,
                Event::Sent { tag, request } => {
                    if let Request::Rolling { agent, number } = request {
                        tally.passed_numbers += usize::from(Some(&number) < highest.get(&agent));
                    }
                    requests.insert(tag, request);
                }
                Event::Served { tag } => {
                    served.insert(tag);
                    tally.signatures += 1;
                    if let Request::Rolling { agent, number } = requests[&tag] {
                        tally.numbers += usize::from(highest.insert(agent, number) < Some(number));
                    }
                }
                Event::Change { is_acknowledged, .. } => tally.changes += usize::from(is_acknowledged),
                Event::Anonymous { .. } => tally.anonymous += 1,
                _ => {}
            }
        }
        tally
    }

    /// A fleet that refused everything would break no promise.
    pub fn assert_covers_each_promise(&self) {
        let counts = [self.signatures, self.replays, self.numbers, self.passed_numbers, self.changes, self.anonymous];
        assert!(counts.iter().all(|count| *count > 0), "{self}");
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { signatures, replays, numbers, passed_numbers, changes, anonymous } = self;
        write!(
            f,
            "{signatures} signatures served and {replays} replays of them sent, {numbers} sequence numbers accepted and \
             {passed_numbers} passed ones sent, {changes} changes to rules, {anonymous} anonymous requests"
        )
    }
}

#[test]
fn each_kind_of_violation_is_found_and_its_lawful_twin_is_not() {
    let served = |tag, request| [Event::Sent { tag, request }, Event::Served { tag }];
    let numbers = |numbers: &[u64]| {
        Vec::from_iter((0..).zip(numbers).flat_map(|(tag, &number)| served(tag, Request::Rolling { agent: 0, number })))
    };
    let change = |blocks, is_acknowledged| Event::Change { subject: 7, blocks, is_acknowledged };
    let rules = |blocked: &[usize]| Event::Rules { node: 0, blocked: blocked.iter().copied().collect() };
    let after_block = |events: &[Event]| [&[change(true, false), change(true, true)], events].concat();
    let [probe, passes] = served(0, Request::Ruled { subject: 7 });
    let anonymous = |failure| vec![Event::Anonymous { node: 0, failure }];
    for (promise, broken, lawful) in [
        (SERVED_TWICE, [0, 0].map(|tag| served(tag, Request::Signed)).concat(), served(0, Request::Signed).into()),
        (NUMBER_TWICE, numbers(&[1, 2, 1]), numbers(&[1, 2, 2])),
        (NUMBER_TWICE, numbers(&[1; 5]), numbers(&[1; 4])),
        (RULE_LOST, after_block(&[rules(&[])]), after_block(&[change(false, false), rules(&[])])),
        (
            RULE_LOST,
            after_block(&[rules(&[7]), probe.clone(), passes.clone()]),
            after_block(&[rules(&[7]), probe, change(false, false), passes]),
        ),
        (
            RULE_BACK,
            after_block(&[change(false, false), change(false, true), rules(&[7])]),
            after_block(&[change(false, false), rules(&[7])]),
        ),
        (ANONYMOUS, anonymous(Some("503".into())), anonymous(None)),
        (RECOVERY, vec![Event::Stuck("rules".into())], Vec::new()),
    ] {
        let found = |events: Vec<Event>| {
            Vec::from_iter(check(&Vec::from_iter(events.into_iter().map(|it| (0.0, it)))).into_keys())
        };
        assert_eq!([found(broken), found(lawful)], [vec![promise], Vec::new()]);
    }
}
