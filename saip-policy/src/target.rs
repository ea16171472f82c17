//! What a rule is on, as an operator types it.

use std::fmt;
use std::str::FromStr;

use ipnet::IpNet;
use saip_proto::Pattern;

use crate::networks::Network;
use crate::rule::Verb;
use crate::selector::Selector;
use crate::{network_advice, target_advice};

const SELECTORS: &str = "crawler:, purpose:, user-agent: or asn:";

#[derive(Clone)]
pub enum Target {
    Subject(Pattern),
    Network(IpNet),
    Selector(Selector),
}

impl Target {
    /// As a rule with this verb is kept. A network's throttle is the daemon's alone, like the rules on selectors.
    pub fn under(self, verb: Verb) -> Self {
        match self {
            Self::Network(network) if verb == Verb::Throttle => Self::Selector(Selector::Network(network)),
            target => target,
        }
    }
}

impl FromStr for Target {
    type Err = String;

    /// Whatever looks like an address is read as one, so that a mistyped one is an error and no subject.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let is_numeric = text.split('.').take(2).all(|label| label.parse::<u32>().is_ok())
            && text.matches('.').count() >= 2
            && text.chars().all(|c| c.is_ascii_digit() || ".*".contains(c));
        let is_agent = text.ends_with(".*") || text.contains(".web-bot-auth.") || text.contains(".privacy-pass.");
        // `crawler:8443.*.*` is the vendor at the host `crawler`. No such vendor has a second colon.
        let is_vendor = is_agent && text.matches(':').count() == 1 && text.parse::<Pattern>().is_ok();
        if let Some(selector) = Selector::parse(text).filter(|_| !is_vendor) {
            return selector.map(Self::Selector);
        }
        let explain = |error: String| {
            let advice = network_advice::advice(text).or_else(|| target_advice::advice(text));
            advice.map_or(error, |advice| format!("{text:?} is not a subject; {advice}"))
        };
        if is_numeric || (text.contains([':', '/']) && !is_agent) {
            let first_word = text.split([':', '/', '.']).next().unwrap_or_default();
            let is_name = !first_word.bytes().all(|byte| byte.is_ascii_hexdigit()) && !text.contains("://");
            let hint = if is_name { format!(", or begin with {SELECTORS}") } else { String::new() };
            return text.parse().map(|Network(network)| Self::Network(network)).map_err(|error| explain(error + &hint));
        }
        text.parse()
            .map(Self::Subject)
            .map_err(|error| explain(format!("{error}; other subjects begin with {SELECTORS}")))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subject(pattern) => pattern.fmt(f),
            Self::Network(network) => network.fmt(f),
            Self::Selector(selector) => selector.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_target_is_an_address_if_it_looks_like_one() {
        let read = |text: &str| {
            text.parse::<Target>().map(|target| (matches!(target, Target::Network(_)), target.to_string()))
        };
        assert_eq!(read("192.0.2.7"), Ok((true, "192.0.2.7/32".into())));
        assert_eq!(read("::ffff:192.0.2.7/120"), Ok((true, "192.0.2.0/24".into())));
        assert_eq!(read("163.com.*.*"), Ok((false, "163.com.*.*".into())));
        assert_eq!(read("*.*.7"), Ok((false, "*.*.7".into())));
        for mistyped in ["192.0.*.7", "192.0.2.256", "192.0.2", "192.0.2.0/33", "2001:db8::g"] {
            assert!(read(mistyped).unwrap_err().contains("write one like 10.0.0.0/8"), "{mistyped}");
        }
    }

    #[test]
    fn a_vendor_with_a_port_is_no_selector_whatever_its_host_is_called() {
        let is_selector = |text: &str| matches!(text.parse(), Ok(Target::Selector(_)));
        assert_eq!(["crawler:8443.*.*", "asn:443.web-bot-auth.key"].map(is_selector), [false; 2]);
        assert_eq!(
            ["crawler:GPTBot", "asn:443", "user-agent:a/1.*", "user-agent:rv:60.0.*"].map(is_selector),
            [true; 4]
        );
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn a_target_that_is_read_prints_as_itself(text in "[0-9a.:/*é]{0,12}|([0-9]{1,3}\\.){3}[0-9](/[0-9]{1,2})?") {
            if let Ok(target) = text.parse::<Target>() {
                prop_assert_eq!(target.to_string().parse::<Target>().map(|again| again.to_string()), Ok(target.to_string()));
            }
        }
    }
}
