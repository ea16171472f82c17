//! All that a decision goes by.

use saip_limits::ClientNetwork;
use saip_limits::clock::Now;
use saip_verify::Caller;
use saip_verify::internal::{Asns, Request, Vendors};

use crate::networks::NetworkRules;
use crate::robots::Directive;
use crate::score::Score;
use crate::selector_rules::SelectorRules;
use crate::settings::Settings;

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub request: &'a Request<'a>,
    pub caller: &'a Caller,
    /// The scores of the caller's identities, in their order. It may be shorter.
    pub scores: &'a [Option<Score>],
    pub settings: &'a Settings,
    pub networks: &'a NetworkRules,
    pub selectors: &'a SelectorRules,
    pub asns: Option<&'a Asns>,
    /// What the host's robots.txt asks of the crawler that the caller claims to be.
    pub robots: Option<&'a Directive>,
    pub vendors: &'a Vendors,
    /// Until when the kernel may drop every request with an id, since that is out of tokens.
    pub throttled_until: &'a dyn Fn(&str) -> Option<u64>,
    pub now: Now,
}

impl Facts<'_> {
    pub(crate) fn client(&self) -> ClientNetwork {
        ClientNetwork::of(self.request.client)
    }
}
