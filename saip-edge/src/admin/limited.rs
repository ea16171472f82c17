//! Who is being limited just now, and why.

use std::fmt;

use ipnet::IpNet;
use saip_limits::ClientNetwork;
use saip_limits::clock::SECOND;
use saip_policy::{NewConnections, Offence};
use saip_proto::Outcome;
use serde::{Deserialize, Serialize};

use crate::node::Node;

/// An entry of `limited` in `saip-edge status --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Limited {
    pub network: String,
    pub measure: Measure,
    pub cause: Cause,
    /// The cause in words, with the rule behind it.
    pub detail: String,
    /// Of a ban or a slowdown.
    pub seconds_left: Option<u64>,
}

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    Banned,
    Slowed,
    Paced,
    Dropped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Blocked,
    Throttled,
    /// A claim that has failed, or a class that is too low.
    Unproved,
    NoRequest,
    NewConnections,
}

impl Limited {
    pub fn all(node: &Node, now: u64) -> Vec<Self> {
        let orders = node.shut_outs.iter().flat_map(|shut_outs| shut_outs.current(now));
        let orders = orders.map(|(client, order, offence)| {
            let measure = if order.quota.is_some() { Measure::Slowed } else { Measure::Banned };
            (measure, client.network(), Some(offence), Some((order.until - now).div_ceil(SECOND)))
        });
        let recent = node.recent_limits.current(now).into_iter().map(|(network, offence)| {
            (if offence.is_some() { Measure::Dropped } else { Measure::Paced }, network, offence, None)
        });
        let mut all = Vec::from_iter(orders.chain(recent));
        all.sort_by_key(|(measure, network, ..)| (*measure, *network));
        let rate = node.new_connections.as_ref().map(|it| it.limit.rate.to_string()).unwrap_or_default();
        let over_rate = |network: IpNet| {
            let is_one_client = ClientNetwork::of(network.addr()).network() == network;
            let allowed = if is_one_client {
                format!("{rate} for each address")
            } else {
                format!("{} times {rate} for a network", NewConnections::CLIENTS_IN_A_NETWORK)
            };
            format!("more connections than `kernel.new_connections` allows ({allowed})")
        };
        Vec::from_iter(all.into_iter().map(|(measure, network, offence, seconds_left)| Self {
            network: network.to_string(),
            measure,
            cause: offence.as_ref().map_or(Cause::NewConnections, Cause::of),
            detail: offence.as_ref().map_or_else(|| over_rate(network), Offence::to_string),
            seconds_left,
        }))
    }

    /// What is done to it.
    pub fn action(&self) -> String {
        let left = self.seconds_left.map(|left| format!(", {left} s left"));
        format!("{}{}", self.measure.as_str(), left.unwrap_or_default())
    }
}

impl fmt::Display for Limited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {}: {}", self.network, self.action(), self.detail)
    }
}

impl Measure {
    pub const ALL: [Self; 4] = [Self::Banned, Self::Slowed, Self::Paced, Self::Dropped];

    pub fn as_str(self) -> &'static str {
        ["banned", "slowed", "paced", "dropped"][self as usize]
    }

    /// Those that can bring it about.
    pub fn causes(self) -> &'static [Cause] {
        match self {
            Self::Banned | Self::Slowed => &[Cause::Blocked, Cause::Throttled, Cause::Unproved, Cause::NoRequest],
            Self::Paced => &[Cause::NewConnections],
            Self::Dropped => &[Cause::Blocked, Cause::Throttled, Cause::Unproved],
        }
    }
}

impl Cause {
    fn of(offence: &Offence) -> Self {
        match offence.outcome {
            None => Self::NoRequest,
            Some(Outcome::Blocked | Outcome::Revoked) => Self::Blocked,
            Some(Outcome::Throttled) => Self::Throttled,
            Some(_) => Self::Unproved,
        }
    }

    pub fn as_str(self) -> &'static str {
        ["blocked", "throttled", "unproved", "no_request", "new_connections"][self as usize]
    }
}
