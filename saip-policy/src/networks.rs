//! The operator's rules on addresses.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use saip_limits::clock::Now;
use saip_proto::Outcome;
use saip_verify::Failure;

use crate::decision::{DecidingRule, Refusal, Scope};
use crate::network_advice::advice;
use crate::prefix_map::PrefixMap;
use crate::rule::{ActionSpec, Mode, Verb};

/// A prefix or one address. An IPv4-mapped one is read as IPv4.
#[derive(Clone, Copy)]
pub struct Network(pub IpNet);

/// The last outranks the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// A block that is only reported.
    Observe,
    Block,
    /// Never dropped, shut out or blocked as an address. Rules on subjects and classes still apply.
    Allow,
    /// The same, and exempt from rates.
    Unlimited,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NetworkRule {
    pub network: IpNet,
    pub access: Access,
    /// From the admin socket, not the file.
    pub is_live: bool,
    pub expires_ms: Option<u64>,
}

#[derive(Default)]
pub struct NetworkRules(PrefixMap<NetworkRule>);

impl NetworkRules {
    pub fn new(all: impl IntoIterator<Item = NetworkRule>) -> Self {
        let mut rules = PrefixMap::default();
        all.into_iter().for_each(|rule| rules.insert(rule.network, rule));
        Self(rules)
    }

    pub fn all(&self) -> impl Iterator<Item = NetworkRule> {
        self.0.values().copied()
    }

    /// The rule that decides on an address. An allow outranks every block, however narrow.
    pub fn deciding(&self, address: IpAddr, now: Now) -> Option<NetworkRule> {
        self.0.containing(address).filter(|rule| rule.is_in_force(now)).max_by_key(|rule| rule.access).copied()
    }

    pub fn access(&self, address: IpAddr, now: Now) -> Option<Access> {
        self.deciding(address, now).map(|rule| rule.access).filter(|access| *access != Access::Observe)
    }
}

impl NetworkRule {
    pub fn is_in_force(&self, now: Now) -> bool {
        self.expires_ms.is_none_or(|expires| now.unix_ms < expires)
    }

    /// If it is a block, the refusal and whether that is enforced when the edge is in `mode`.
    pub fn refusal(self, mode: Mode) -> Option<(Refusal, Mode)> {
        let Self { network, access, .. } = Some(self).filter(|rule| !rule.access.allows())?;
        let cause = Failure::new(Outcome::Blocked, format!("this site's operator has blocked the network {network}"));
        let refusal = Refusal::by(DecidingRule::Network(network), cause, Scope::Network);
        Some((refusal, if access == Access::Block { mode } else { Mode::Observe }))
    }
}

impl Access {
    pub const ALL: [Self; 4] = [Self::Observe, Self::Block, Self::Allow, Self::Unlimited];

    pub fn of(spec: &ActionSpec) -> Result<Self, String> {
        match spec.action {
            Verb::Block => spec.check().map(|_| if spec.mode.is_enforced() { Self::Block } else { Self::Observe }),
            Verb::Allow => spec.check().map(|_| if spec.unlimited { Self::Unlimited } else { Self::Allow }),
            _ => Err("an address can only be blocked or allowed, or given a throttle".into()),
        }
    }

    pub fn allows(self) -> bool {
        self >= Self::Allow
    }

    pub fn spec(self) -> ActionSpec {
        match self {
            Self::Observe => ActionSpec { mode: Mode::Observe, ..ActionSpec::plain(Verb::Block) },
            Self::Block => ActionSpec::plain(Verb::Block),
            Self::Allow => ActionSpec::plain(Verb::Allow),
            Self::Unlimited => ActionSpec { unlimited: true, ..ActionSpec::plain(Verb::Allow) },
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["block, only observed", "block", "allow", "allow, unlimited"][*self as usize])
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let advice = || advice(text).unwrap_or("write one like 10.0.0.0/8 or 192.0.2.7".into());
        let network = network.map_err(|_| format!("{text:?} is not a network; {}", advice()))?.trunc();
        let unmapped = |address: Ipv4Addr| Ipv4Net::new(address, network.prefix_len().checked_sub(96)?).ok();
        Ok(Self(match network {
            IpNet::V6(v6) => v6.addr().to_ipv4_mapped().and_then(unmapped).map_or(network, IpNet::V4),
            IpNet::V4(_) => network,
        }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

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
    }
}
