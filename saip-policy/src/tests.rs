use std::net::IpAddr;
use std::sync::Arc;

use proptest::prelude::*;
use saip_limits::clock::{Now, SECOND};
use saip_proto::{AgentId, Class, Outcome, RecordName, Subject};
use saip_verify::internal::{Identity, Name, Proof, Request, Signed, Signer, Source, Vendors};
use saip_verify::{Caller, Failure};

use super::*;

const NOW: Now = Now { unix_ms: 1_000_000, monotonic: SECOND };
const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);
const OPEN: Classes = Classes {
    anonymous: ClassLimit::Unlimited,
    unverified: ClassLimit::Reject,
    partial: ClassLimit::Unlimited,
    verified: ClassLimit::Unlimited,
};

static NO_HEADERS: std::sync::LazyLock<http::HeaderMap> = std::sync::LazyLock::new(Default::default);

fn subject(id: &str) -> Subject<'_> {
    AgentId::parse(id).unwrap().subject()
}

/// `record` is the form under which its key was found at `x._saip`, if it was.
fn signed(id: &str, record: Option<RecordName>) -> Caller {
    let secret = saip_proto::Secret::from_bytes(&[7; 32]).unwrap();
    let signer = Signer::plain(Signed::by_secret(&secret, b"", &secret.tag(b"")).unwrap());
    let source = record.map_or(Source::Nowhere, |form| Source::Record { form, name: "x._saip.a.".into() });
    caller(id, Proof::Signed(Signer { source, ..signer }))
}

fn forged(id: &str) -> Caller {
    caller(id, Proof::Failed(Failure::new(Outcome::SigInvalid, "forged")))
}

fn caller(id: &str, proof: Proof) -> Caller {
    Caller::new(vec![Identity::new(Name::new(id, &Vendors::default()), None, proof)])
}

fn throttle(rate: &str, per: Per) -> Action {
    Action::Throttle(Limit::of(rate.parse().unwrap()), per)
}

struct Fixture {
    settings: Settings,
    policy: Policy,
}

impl Fixture {
    fn new(rules: &[(&str, Action)]) -> Self {
        let settings = Settings {
            mode: Mode::Enforce,
            classes: OPEN,
            rules: RuleSet::default(),
            paths: Vec::new(),
            robots: RobotsSettings::default(),
        };
        for (pattern, action) in rules {
            settings.rules.insert(Arc::new(Rule::new(pattern.parse().unwrap(), *action, Origin::File)));
        }
        Self { settings, policy: Policy::new(false) }
    }

    fn decide(&self, caller: &Caller, client: IpAddr) -> Result<Admission, Refusal> {
        let facts = Facts {
            request: &Request::smtp(&NO_HEADERS, "", client, NOW),
            caller,
            scores: &[],
            settings: &self.settings,
            networks: &NetworkRules::default(),
            selectors: &SelectorRules::default(),
            asns: None,
            robots: None,
            vendors: &Vendors::default(),
            throttled_until: &|_| None,
            now: NOW,
        };
        self.policy.decide(&facts).0.verdict
    }

    /// The class in which a signed request is served.
    fn admit(&self, id: &str, record: Option<RecordName>) -> Option<u8> {
        self.decide(&signed(id, record), CLIENT).ok().map(|admission| admission.class.number())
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
    let fixture = Fixture::new(&[("a.*.*", Action::Block), ("a.t.x", Action::Allow)]);
    let matches = Matches::of_subject(subject("a.t.x"), &fixture.settings.rules, NOW);
    assert!(matches.block_before_proof().is_none());
    assert!(matches.block().is_some());
    assert!(fixture.decide(&caller("a.t.x", Proof::Confirmed), CLIENT).is_err());
}

#[test]
fn naming_a_type_that_is_not_proved_does_not_soften_a_degrade() {
    let fixture =
        Fixture::new(&[("a.*.*", Action::Degrade(Class::Anonymous)), ("a.t.*", Action::Degrade(Class::Partial))]);
    let classes = [RecordName::TypeAndInstance, RecordName::Instance].map(|form| fixture.admit("a.t.x", Some(form)));
    assert_eq!(classes, [Some(2), Some(0)]);
}

#[test]
fn a_throttle_is_charged_to_a_confirmed_identity_and_to_the_sender_of_a_mere_claim() {
    let mut fixture = Fixture::new(&[("a.t.x", throttle("2/min", Per::Subject))]);
    fixture.settings.classes.unverified = ClassLimit::Unlimited;
    let served = |caller: Caller| [1, 1, 1, 2].map(|host| fixture.decide(&caller, [192, 0, 2, host].into()).is_ok());
    assert_eq!(served(forged("a.t.x")), [true, true, false, true]);
    assert_eq!(served(caller("a.t.x", Proof::Confirmed)), [true, true, false, false]);
}

#[test]
fn made_up_instances_get_a_bounded_number_of_buckets() {
    let fixture = Fixture::new(&[("a.*.*", throttle("1/min", Per::Instance))]);
    let is_served =
        |number: &u32| fixture.decide(&caller(&format!("a.t.{number}"), Proof::SelfAsserted), CLIENT).is_ok();
    assert_eq!((0..10_000).filter(is_served).count(), 256);
}

#[test]
fn a_degrade_lowers_any_callers_class_and_raises_none() {
    let class = |to, proof| {
        let decided = Fixture::new(&[("a.t.x", Action::Degrade(to))]).decide(&caller("a.t.x", proof), CLIENT);
        decided.map(|admission| admission.class.number()).map_err(|refusal| refusal.rule.unwrap().to_string())
    };
    assert_eq!(class(Class::Anonymous, Proof::Confirmed), Ok(0));
    assert_eq!(class(Class::Partial, Proof::SelfAsserted), Ok(0));
    assert_eq!(class(Class::Unverified, Proof::SelfAsserted), Err("degrade a.t.x".into()));
}

#[test]
fn a_caller_claims_to_be_its_name_and_its_aliases_whatever_it_proves() {
    let mut forger = forged("b.t.x");
    forger.identities_mut()[0].aliases.push("a.t.x".parse().unwrap());
    let patterns = ["b.*.*", "a.t.*", "c.*.*"].map(|pattern| pattern.parse().unwrap());
    assert_eq!(patterns.each_ref().map(|pattern| forger.claims_to_be(pattern)), [true, true, false]);
    assert!(patterns.iter().all(|pattern| !forger.is_verified_as(pattern)));
}

#[test]
fn an_alias_brings_its_restrictions_and_none_of_its_permissions() {
    let mut agent = signed("b.t.x", None);
    agent.identities_mut()[0].aliases.push("a.t.x".parse().unwrap());
    let is_served = |rules: &[_]| Fixture::new(rules).decide(&agent, CLIENT).is_ok();
    assert!(!is_served(&[("a.*.*", Action::Block)]));
    assert!(!is_served(&[("b.*.*", Action::Block), ("a.t.x", Action::Allow)]));
    assert!(is_served(&[("a.*.*", Action::Block), ("b.t.x", Action::Allow)]));
}

#[test]
fn a_rule_on_a_type_does_not_free_an_agent_that_has_not_proved_its_type() {
    for exemption in [Action::Allow, Action::Degrade(Class::Partial)] {
        let fixture = Fixture::new(&[("a.*.*", Action::Block), ("a.t.*", exemption)]);
        assert!(fixture.admit("a.t.x", Some(RecordName::TypeAndInstance)).is_some());
        assert_eq!(fixture.admit("a.t.x", Some(RecordName::Instance)), None);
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
    fixture.settings.classes.verified = "3/min".parse().unwrap();
    assert_eq!(["a.t.x", "a.u.x", "b.t.x"].map(|id| fixture.served(id)), [7, 1, 3]);
}

#[test]
fn ids_that_reach_one_record_share_its_bucket() {
    let mut fixture = Fixture::new(&[]);
    fixture.settings.classes.verified = "1/min".parse().unwrap();
    let record = Some(RecordName::Instance);
    assert_eq!(["a.t.x", "a.u.x"].map(|id| fixture.admit(id, record)), [Some(3), None]);
}

#[test]
fn class_1_is_never_treated_better_than_class_0() {
    let served = |anonymous: &str| {
        let mut fixture = Fixture::new(&[]);
        fixture.settings.classes =
            Classes { anonymous: anonymous.parse().unwrap(), unverified: ClassLimit::Unlimited, ..OPEN };
        (0..20).filter(|_| fixture.decide(&forged("a.t.x"), CLIENT).is_ok()).count()
    };
    assert_eq!(["unlimited", "2/min", "reject"].map(served), [20, 2, 0]);
}

#[test]
fn an_ipv6_client_is_its_64() {
    let mut fixture = Fixture::new(&[]);
    fixture.settings.classes.anonymous = "1/min".parse().unwrap();
    let served = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "192.0.2.1", "::ffff:192.0.2.1", "192.0.2.2"]
        .map(|client| fixture.decide(&Caller::default(), client.parse().unwrap()).is_ok());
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
fn of_many_restrictions_on_one_instance_name_a_label_leads_to_the_strictest_few() {
    let names = Vec::from_iter((0..1000).map(|number| format!("a.t{number}.x")));
    let action = |number| if number == 500 { Action::Revoke } else { Action::Degrade(Class::Anonymous) };
    let fixture =
        Fixture::new(&Vec::from_iter(names.iter().enumerate().map(|(number, name)| (&**name, action(number)))));
    let rules = &fixture.settings.rules;
    let near = rules.restrictions_near_record("a", "x", NOW);
    assert_eq!((near.len(), near[0].subject.to_string(), near[0].is_presumed), (9, "a.t500.x".into(), true));

    names[8..].iter().for_each(|name| rules.edit(&name.parse().unwrap(), Vec::clear));
    let near = rules.restrictions_near_record("a", "x", NOW);
    assert_eq!(Vec::from_iter(near.iter().map(|near| near.is_presumed)), [false; 8]);
}

#[test]
fn a_label_leads_to_the_restrictions_on_every_id_that_could_reach_it() {
    let patterns = ["a.t.n-1", "a.t-n.1", "a.any.t-n-1", "a.*.n-1", "a.u.n-1", "a.t.*", "b.t.n-1"];
    let fixture = Fixture::new(&patterns.map(|pattern| (pattern, Action::Block)));
    let near = fixture.settings.rules.restrictions_near_record("a", "t-n-1", NOW);
    let mut found: Vec<_> = near.iter().map(|near| format!("{} by {}", near.rule.pattern, near.subject)).collect();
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
        let mut found: Vec<_> = fixture.settings.rules.matching(subject(&id), NOW).iter().map(|rule| rule.pattern.clone()).collect();
        let mut scanned: Vec<saip_proto::Pattern> = patterns.iter().map(|pattern| pattern.parse().unwrap()).collect();
        scanned.retain(|pattern| pattern.matches(subject(&id)));
        found.sort();
        scanned.sort();
        prop_assert_eq!(found, scanned);
    }
}
