use std::net::IpAddr;

use proptest::prelude::*;
use saip_limits::clock::{Now, SECOND};
use saip_proto::{AgentId, RecordName, Subject};
use saip_verify::internal::{InstanceRecord, Signed};

use super::*;

const NOW: Now = Now { unix_ms: 1_000_000, monotonic: SECOND };
const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);
const OPEN: Classes = Classes {
    anonymous: ClassLimit::Unlimited,
    unverified: ClassLimit::Reject,
    partial: ClassLimit::Unlimited,
    verified: ClassLimit::Unlimited,
};

fn subject(id: &str) -> Subject<'_> {
    AgentId::parse(id).unwrap().subject()
}

fn signed() -> Signed {
    let secret = saip_proto::Secret::from_bytes(&[7; 32]).unwrap();
    Signed::by_secret(&secret, b"", &secret.tag(b"")).unwrap()
}

fn throttle(rate: &str, per: Per) -> Action {
    Action::Throttle(Limit::of(rate.parse().unwrap()), per)
}

struct Fixture {
    rules: RuleSet,
    classes: Classes,
    policy: Policy,
}

impl Fixture {
    fn new(rules: &[(&str, Action)]) -> Self {
        let set = RuleSet::default();
        for (pattern, action) in rules {
            set.insert(Arc::new(Rule::new(pattern.parse().unwrap(), *action, Origin::File)));
        }
        Self { rules: set, classes: OPEN, policy: Policy::default() }
    }

    /// The class in which a request is served.
    fn admit(&self, id: &str, record: Option<InstanceRecord<'_>>) -> Option<u8> {
        let agent = Verified::new(&signed(), subject(id), record);
        let rules = self.rules.matching(subject(id), NOW);
        self.policy.admit_verified(&agent, &rules, &self.classes, (CLIENT, NOW.monotonic)).ok().map(Class::number)
    }

    /// How many of twenty requests are served.
    fn served(&self, id: &str) -> usize {
        (0..20).filter_map(|_| self.admit(id, None)).count()
    }
}

#[test]
fn instance_outranks_type_and_type_outranks_vendor() {
    let fixture = Fixture::new(&[
        ("a.*.*", Action::Block),
        ("a.t.*", Action::Allow),
        ("a.t.bad", Action::Block),
        ("a.t.slow", Action::Degrade(Class::Anonymous)),
    ]);
    let classes = ["a.u.x", "a.t.x", "a.t.bad", "a.t.slow", "b.t.bad"].map(|id| fixture.admit(id, None));
    assert_eq!(classes, [None, Some(3), None, Some(0), Some(3)]);
}

#[test]
fn block_wins_a_tie_and_nothing_overrides_a_revocation() {
    assert_eq!(Fixture::new(&[("a.*.x", Action::Block), ("a.t.x", Action::Allow)]).admit("a.t.x", None), None);
    assert_eq!(Fixture::new(&[("a.*.*", Action::Revoke), ("a.t.x", Action::Allow)]).admit("a.t.x", None), None);
    let degrades = [Action::Degrade(Class::Anonymous), Action::Allow, Action::Degrade(Class::Partial)];
    assert_eq!(Fixture::new(&degrades.map(|action| ("a.t.x", action))).admit("a.t.x", None), Some(0));
}

#[test]
fn an_allow_needs_a_verified_identity() {
    let rules =
        Fixture::new(&[("a.*.*", Action::Block), ("a.t.x", Action::Allow)]).rules.matching(subject("a.t.x"), NOW);
    assert!(refusal_before_proof(&rules).is_none());
    assert!(refusal_without_proof(&rules).is_some());
}

#[test]
fn a_rule_on_a_type_does_not_free_an_agent_that_has_not_proved_its_type() {
    let record = |form| Some(InstanceRecord { label: "x", form });
    for exemption in [Action::Allow, Action::Degrade(Class::Partial)] {
        let fixture = Fixture::new(&[("a.*.*", Action::Block), ("a.t.*", exemption)]);
        assert!(fixture.admit("a.t.x", record(RecordName::TypeAndInstance)).is_some());
        assert_eq!(fixture.admit("a.t.x", record(RecordName::Instance)), None);
    }
}

#[test]
fn every_matching_throttle_applies_and_a_refused_request_spends_none() {
    let fixture =
        Fixture::new(&[("a.*.*", throttle("10/min", Per::Subject)), ("a.t.*", throttle("4/min", Per::Instance))]);
    assert_eq!(["a.t.x", "a.t.y", "a.t.z", "a.u.x"].map(|id| fixture.served(id)), [4, 4, 2, 0]);
}

#[test]
fn only_a_more_specific_allow_lifts_a_throttle() {
    let mut fixture = Fixture::new(&[
        ("a.*.*", throttle("1/min", Per::Instance)),
        ("a.t.*", Action::Allow),
        ("a.t.*", throttle("7/min", Per::Instance)),
        ("a.t.*", throttle("7/min", Per::Instance)),
    ]);
    fixture.classes.verified = "3/min".parse().unwrap();
    assert_eq!(["a.t.x", "a.u.x", "b.t.x"].map(|id| fixture.served(id)), [7, 1, 3]);
}

#[test]
fn ids_that_reach_one_record_share_its_bucket() {
    let mut fixture = Fixture::new(&[]);
    fixture.classes.verified = "1/min".parse().unwrap();
    let record = Some(InstanceRecord { label: "x", form: RecordName::Instance });
    assert_eq!(["a.t.x", "a.u.x"].map(|id| fixture.admit(id, record)), [Some(3), None]);
}

#[test]
fn class_1_is_never_treated_better_than_class_0() {
    let served = |anonymous: &str| {
        let classes = Classes { anonymous: anonymous.parse().unwrap(), unverified: ClassLimit::Unlimited, ..OPEN };
        let policy = Policy::default();
        (0..20).filter(|_| policy.admit_address(Class::Unverified, &classes, (CLIENT, SECOND)).is_ok()).count()
    };
    assert_eq!(["unlimited", "2/min", "reject"].map(served), [20, 2, 0]);
}

#[test]
fn an_ipv6_client_is_its_64() {
    let (policy, classes) = (Policy::default(), Classes { anonymous: "1/min".parse().unwrap(), ..OPEN });
    let served = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"]
        .map(|client| policy.admit_address(Class::Anonymous, &classes, (client.parse().unwrap(), SECOND)).is_ok());
    assert_eq!(served, [true, false, true, true, false, true]);
}

#[test]
fn a_rule_ends_at_its_time() {
    let rules = RuleSet::default();
    let origin = Origin::Live { row: 1, expires_ms: Some(NOW.unix_ms + 1) };
    rules.insert(Arc::new(Rule::new("a.t.x".parse().unwrap(), Action::Block, origin)));
    assert_eq!(rules.matching(subject("a.t.x"), NOW).len(), 1);
    assert_eq!(rules.matching(subject("a.t.x"), Now { unix_ms: NOW.unix_ms + 1, ..NOW }).len(), 0);
}

#[test]
fn a_label_leads_to_the_restrictions_on_every_id_that_could_reach_it() {
    let patterns = ["a.t.n-1", "a.t-n.1", "a.any.t-n-1", "a.*.n-1", "a.u.n-1", "a.t.*", "b.t.n-1"];
    let fixture = Fixture::new(&patterns.map(|pattern| (pattern, Action::Block)));
    let near = fixture.rules.restrictions_near_record("a", "t-n-1", NOW);
    let mut found: Vec<_> = near.iter().map(|(rule, by)| format!("{} by {by}", rule.pattern)).collect();
    found.sort();
    assert_eq!(
        found,
        [
            "a.*.n-1 by a.t.n-1",
            "a.any.t-n-1 by a.any.t-n-1",
            "a.t-n.1 by a.t-n.1",
            "a.t.* by a.t.n-1",
            "a.t.n-1 by a.t.n-1"
        ]
    );
}

proptest! {
    #![proptest_config(crate::seeded(500))]

    #[test]
    fn the_index_finds_what_a_scan_finds(patterns in prop::collection::vec("[ab*](\\.[ab*]){0,2}", 0..30), id in "[ab](\\.[ab]){0,3}") {
        let fixture = Fixture::new(&patterns.iter().map(|pattern| (pattern.as_str(), Action::Block)).collect::<Vec<_>>());
        let mut found: Vec<_> = fixture.rules.matching(subject(&id), NOW).iter().map(|rule| rule.pattern.clone()).collect();
        let mut scanned: Vec<saip_proto::Pattern> = patterns.iter().map(|pattern| pattern.parse().unwrap()).collect();
        scanned.retain(|pattern| pattern.matches(subject(&id)));
        found.sort();
        scanned.sort();
        prop_assert_eq!(found, scanned);
    }
}
