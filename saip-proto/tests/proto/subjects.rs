use proptest::prelude::*;
use saip_proto::{AgentId, Pattern, PatternError, Subject};

use crate::header::ids;
use crate::seeded;

fn subject(id: &str) -> Subject<'_> {
    AgentId::parse(id).unwrap().subject()
}

#[test]
fn ids_split_into_vendor_type_and_instance() {
    for (id, vendor, kind, instance) in [
        ("acme.crawler.nyc-042", "acme", "crawler", "nyc-042"),
        ("acme.example.crawler.nyc-042", "acme.example", "crawler", "nyc-042"),
        ("acme.agent-7", "acme", "", "agent-7"),
        ("backup-001", "backup-001", "", ""),
    ] {
        assert_eq!(subject(id), Subject { vendor, kind, instance });
    }
}

#[test]
fn patterns_match_on_fields_and_never_on_a_prefix() {
    for (pattern, id, matches) in [
        ("acme.*.*", "acme", true),
        ("acme.*.*", "acme.agent-7", true),
        ("acme.*", "acme.crawler.x", true),
        ("acme.*.*", "acme.evil.example.crawler.x", false),
        ("acme.*.*", "acme2.crawler.x", false),
        ("acme.example.*", "acme.example.crawler.x", false),
        ("Acme.Example.*.*", "acme.example.crawler.x", true),
        ("acme.crawler.*", "acme.crawler-v2.x", false),
        ("acme.*.agent-7", "acme.agent-7", true),
        ("acme.agent-7", "acme.crawler.agent-7", false),
        ("acme", "acme.crawler.x", false),
        ("*.crawler.*", "other.example.crawler.x", true),
        ("*", "backup-001", true),
    ] {
        assert_eq!(pattern.parse::<Pattern>().unwrap().matches(subject(id)), matches, "{pattern} {id}");
    }
    for partial in ["acme.crawler.nyc-*", "*.example.*.*", "acme*"] {
        assert_eq!(partial.parse::<Pattern>(), Err(PatternError::PartialWildcard));
    }
}

#[test]
fn a_pattern_can_name_a_directory_at_an_ipv6_address() {
    let agent = Subject { vendor: "[2001:db8::1]", kind: "web-bot-auth", instance: "key" };
    assert!("[2001:DB8:0::1].*.*".parse::<Pattern>().unwrap().matches(agent));
    assert!("[2001:db8::g].*.*".parse::<Pattern>().is_err());
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn an_id_is_its_own_pattern(id in ids(), other in ids()) {
        prop_assert_eq!(subject(&id).to_string(), id.clone());
        let pattern: Pattern = id.parse().unwrap();
        prop_assert!(pattern.matches(subject(&id)));
        prop_assert_eq!(pattern.matches(subject(&other)), id == other);
    }

    #[test]
    fn a_pattern_that_is_read_prints_as_the_same_pattern(text in "[a-bA*. é]{0,10}") {
        if let Ok(pattern) = text.parse::<Pattern>() {
            prop_assert_eq!(pattern.to_string().parse(), Ok(pattern));
        }
    }
}
