//! What an operator types for a rule: its target and its rate. Each is shown and stored in a form that reads as itself.

use saip_policy::{ClassLimit, Limit, Selector, Target};
use saip_proto::{AgentId, Pattern, Rate};

/// The input is a target or a rate.
pub fn check(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    pattern(text) | target(text) | rate(text)
}

fn pattern(text: &str) -> bool {
    let parsed = text.parse::<Pattern>();
    if let Ok(id) = AgentId::parse(text) {
        assert_eq!(parsed.as_ref().map(Pattern::fields), Ok(id.subject()), "an id is a pattern for itself");
    }
    let Ok(pattern) = parsed else { return false };
    // `acme.*` is written as `acme.*.*`, which can pass the limit on a pattern's length.
    if text.len() <= 600 {
        assert_eq!(pattern.to_string().parse().as_ref(), Ok(&pattern));
    }
    true
}

fn target(text: &str) -> bool {
    let Some(target) = text.parse::<Target>().ok().filter(|_| text.len() <= 600) else { return false };
    let shown = target.to_string();
    assert!(shown.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{shown:?} cannot go into a header");
    match (target, shown.parse::<Target>()) {
        (Target::Subject(pattern), Ok(Target::Subject(again))) => assert_eq!(pattern, again),
        (Target::Network(network), Ok(Target::Network(again))) => assert_eq!(network.trunc(), again),
        (Target::Selector(selector), Ok(Target::Selector(again))) => {
            assert_eq!(selector, again);
            assert!(!selector.stored().contains(' '));
            assert_eq!(Selector::from_stored(&selector.stored()), Some(selector));
        }
        // `crawler: 80.*.*` is shown without its space, and is then the vendor at port 80 of the host `crawler`.
        (Target::Selector(_), Ok(Target::Subject(again))) => {
            assert!(again.fields().vendor.split_once(':').unwrap().1.parse::<u16>().is_ok(), "{again} is no vendor");
        }
        (_, again) => panic!("{shown:?} is not read as the same kind of target: {:?}", again.err()),
    }
    true
}

fn rate(text: &str) -> bool {
    let typed = text.parse::<Limit>();
    if let Ok(stored) = text.parse::<Rate>() {
        assert_eq!(typed, Ok(Limit::of(stored)), "a stored rate can be typed");
    }
    let Ok(limit @ Limit { rate, .. }) = typed else { return false };
    assert_eq!(rate.to_string().parse(), Ok(rate));
    assert_eq!(text.parse(), Ok(ClassLimit::Rate(limit)));
    let quota = limit.quota();
    assert!(quota.interval * u64::from(rate.count().get()) >= rate.seconds() * 1_000_000_000, "{rate} is exceeded");
    true
}

/// Each kind of target, and some rates.
pub fn seeds() -> Vec<&'static str> {
    vec![
        "acme.example.crawler.nyc-042",
        " Acme.* ",
        "*.crawler.*",
        "acme.example:8443.web-bot-auth.*",
        "https://acme.example/Keys.web-bot-auth.key",
        "192.0.2.7/24",
        "::ffff:192.0.2.7/120",
        "2001:db8::1",
        "Crawler: GPTBot",
        "purpose:AI_Training",
        "user_agent:Foo Bar/1.* 100%",
        "asn:AS064496",
        "10/s",
        "1.5k requests per 5min",
        " 4294967295 / Days ",
    ]
}
