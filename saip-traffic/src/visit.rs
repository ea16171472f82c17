//! One request, as it is counted.

use std::net::IpAddr;

use saip_crawlers::{Confirmation, Purpose};

#[derive(Clone, Copy, Debug)]
pub struct Visit<'a> {
    pub visitor: Visitor<'a>,
    pub client: IpAddr,
    pub user_agent: &'a [u8],
    pub verdict: Verdict,
    pub bytes: u64,
    pub breaks_robots: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visitor<'a> {
    Anonymous,
    /// The name comes from the catalogue or the configuration, so there are only some hundreds.
    Crawler {
        name: &'a str,
        purpose: Purpose,
        confirmation: Confirmation,
    },
    /// The name is a signed id. Anyone can make these up without end.
    Agent {
        name: &'a str,
        is_verified: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    Served,
    /// It was served, since the rule that refuses it is only observed or is being tried on a log.
    WouldRefuse,
    Throttled,
    Blocked,
    /// The claim failed, or the request was bad.
    Failed,
}

impl Verdict {
    /// In the order of declaration.
    pub const ALL: [Self; 5] = [Self::Served, Self::WouldRefuse, Self::Throttled, Self::Blocked, Self::Failed];
}
