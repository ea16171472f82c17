//! The operator's rules on addresses.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use foldhash::HashMap;
use ipnet::{IpNet, Ipv4Net};
use saip_limits::clock::Now;
use saip_proto::{Outcome, Pattern};
use saip_verify::Failure;

use crate::decision::{DecidingRule, Refusal, Scope};
use crate::rule::{ActionSpec, Mode, Verb};

/// A prefix or one address. An IPv4-mapped one is read as IPv4.
#[derive(Clone, Copy)]
pub struct Network(pub IpNet);

/// What a rule is on.
#[derive(Clone)]
pub enum Target {
    Subject(Pattern),
    Network(IpNet),
}

/// The last outranks the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// A block that is only reported.
    Observe,
    Block,
    /// Never dropped, shut out or blocked as an address. Rules on subjects and classes still apply.
    Allow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetworkRule {
    pub network: IpNet,
    pub access: Access,
    /// From the admin socket, not the file.
    pub is_live: bool,
    pub expires_ms: Option<u64>,
}

/// A lookup costs one probe for each length of prefix that is in use.
#[derive(Default)]
pub struct NetworkRules {
    rules: HashMap<IpNet, Vec<NetworkRule>>,
    /// With whether each is of IPv6.
    lengths: BTreeSet<(bool, u8)>,
}

impl NetworkRules {
    pub fn new(all: impl IntoIterator<Item = NetworkRule>) -> Self {
        let mut rules = Self::default();
        for rule in all {
            rules.lengths.insert((rule.network.addr().is_ipv6(), rule.network.prefix_len()));
            rules.rules.entry(rule.network).or_default().push(rule);
        }
        rules
    }

    pub fn all(&self) -> impl Iterator<Item = NetworkRule> {
        self.rules.values().flatten().copied()
    }

    /// The rule that decides on an address. An allow outranks every block, however narrow.
    pub fn deciding(&self, address: IpAddr, now: Now) -> Option<NetworkRule> {
        let lengths = self.lengths.iter().filter(|(is_v6, _)| *is_v6 == address.is_ipv6());
        let matching =
            lengths.filter_map(|(_, len)| self.rules.get(&IpNet::new_assert(address, *len).trunc())).flatten();
        matching.filter(|rule| rule.is_in_force(now)).max_by_key(|rule| rule.access).copied()
    }

    /// The block on an address, and whether it is enforced when the edge is in `mode`.
    pub fn refusal(&self, address: IpAddr, mode: Mode, now: Now) -> Option<(Refusal, Mode)> {
        let NetworkRule { network, access, .. } =
            self.deciding(address, now).filter(|rule| rule.access != Access::Allow)?;
        let cause = Failure::new(Outcome::Blocked, format!("this site's operator has blocked the network {network}"));
        let refusal = Refusal::by(DecidingRule::Network(network), cause, Scope::Network);
        Some((refusal, if access == Access::Block { mode } else { Mode::Observe }))
    }

    pub fn access(&self, address: IpAddr, now: Now) -> Option<Access> {
        self.deciding(address, now).map(|rule| rule.access).filter(|access| *access != Access::Observe)
    }
}

impl NetworkRule {
    pub fn is_in_force(&self, now: Now) -> bool {
        self.expires_ms.is_none_or(|expires| now.unix_ms < expires)
    }
}

impl Access {
    pub fn of(spec: &ActionSpec) -> Result<Self, String> {
        match spec.action {
            Verb::Block => spec.check().map(|_| if spec.mode.is_enforced() { Self::Block } else { Self::Observe }),
            Verb::Allow => spec.check().map(|_| Self::Allow),
            _ => Err("an address can only be blocked or allowed; `[classes]` sets the rate of each address".into()),
        }
    }

    pub fn spec(self) -> ActionSpec {
        match self {
            Self::Observe => ActionSpec { mode: Mode::Observe, ..ActionSpec::plain(Verb::Block) },
            Self::Block => ActionSpec::plain(Verb::Block),
            Self::Allow => ActionSpec::plain(Verb::Allow),
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["block, only observed", "block", "allow"][*self as usize])
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let network =
            network.map_err(|_| format!("{text:?} is not a network; write one like 10.0.0.0/8 or 192.0.2.7"))?.trunc();
        let unmapped = |address: Ipv4Addr| Ipv4Net::new(address, network.prefix_len().checked_sub(96)?).ok();
        Ok(Self(match network {
            IpNet::V6(v6) => v6.addr().to_ipv4_mapped().and_then(unmapped).map_or(network, IpNet::V4),
            IpNet::V4(_) => network,
        }))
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
        let is_agent = text.ends_with(".*") || text.contains(".web-bot-auth.");
        if is_numeric || (text.contains([':', '/']) && !is_agent) {
            return text.parse().map(|Network(network)| Self::Network(network));
        }
        text.parse().map(Self::Subject).map_err(|error| error.to_string())
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subject(pattern) => pattern.fmt(f),
            Self::Network(network) => network.fmt(f),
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
        for mistyped in ["192.0.2.*", "192.0.2.256", "192.0.2", "192.0.2.0/33", "2001:db8::g"] {
            assert!(read(mistyped).unwrap_err().contains("write one like 10.0.0.0/8"), "{mistyped}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(2000))]

        #[test]
        fn the_index_decides_as_a_scan_does(
            rules in prop::collection::vec((0..16_u8, 28..=32_u8, any::<bool>(), prop::option::of(0..3_u64)), 0..6),
            host in 0..16_u8,
        ) {
            let (now, address) = (Now { unix_ms: 1, monotonic: 0 }, |host| IpAddr::from([192, 0, 2, host]));
            let rules: Vec<_> = rules.into_iter().map(|(host, len, allows, expires_ms)| {
                let access = if allows { Access::Allow } else { Access::Block };
                NetworkRule { network: IpNet::new_assert(address(host), len).trunc(), access, is_live: true, expires_ms }
            }).collect();
            let holds = |access: &Access| {
                rules.iter().any(|rule| rule.access == *access && rule.is_in_force(now) && rule.network.contains(&address(host)))
            };
            let expected = [Access::Allow, Access::Block].into_iter().find(holds);
            prop_assert_eq!(NetworkRules::new(rules.clone()).access(address(host), now), expected);
        }

        #[test]
        fn a_target_that_is_read_prints_as_itself(text in "[0-9a.:/*é]{0,12}|([0-9]{1,3}\\.){3}[0-9](/[0-9]{1,2})?") {
            if let Ok(target) = text.parse::<Target>() {
                prop_assert_eq!(target.to_string().parse::<Target>().map(|again| again.to_string()), Ok(target.to_string()));
            }
        }
    }
}
