//! Changes the rules on addresses, in the order that `live_rules` does those on subjects.

use std::sync::Arc;

use anyhow::{Context, Result};
use ipnet::IpNet;
use saip_limits::clock::Now;
use saip_policy::{Access, ActionSpec, NetworkRule, NetworkRules};

use super::protocol::Done;
use crate::node::Node;
use crate::state::Store;

pub struct NetworkControl<'a> {
    pub node: &'a Node,
    pub store: &'a Store,
}

impl NetworkControl<'_> {
    pub fn add(&self, network: IpNet, spec: &ActionSpec, expires_ms: Option<u64>) -> Result<Done> {
        let access = Access::of(spec).map_err(anyhow::Error::msg)?;
        let added = NetworkRule { network, access, is_live: true, expires_ms };
        self.change(|rule| rule.network == network && spec.replaces(&rule.access.spec()), &[added])?;
        let warnings = if access == Access::Block { self.still(Access::allows, network) } else { Vec::new() };
        Ok(Done { message: format!("{network} (addresses): {access}"), warnings })
    }

    /// `cleared` has the throttles that have been cleared with it.
    pub fn clear(&self, network: IpNet, mut cleared: Vec<String>) -> Result<Done> {
        let removed = self.change(|rule| rule.network == network, &[])?;
        cleared.extend(removed.iter().map(|rule| rule.access.to_string()));
        if self.node.lift_shut_outs(|client, _| overlap(client.network(), network)) > 0 {
            cleared.push("shut-out".into());
        }
        let done = Done::of_clearing(&cleared);
        Ok(Done {
            message: format!("{network} (addresses): {done}"),
            warnings: self.still(|access| access == Access::Block, network),
        })
    }

    pub fn expire(&self, now: Now) -> Result<()> {
        self.change(|rule| !rule.is_in_force(now), &[]).map(drop)
    }

    pub fn publish(&self) {
        if let Some(kernel) = &self.node.kernel {
            let (rules, search_ranges) = (self.node.networks.load(), self.node.search_ranges.load());
            let spare = |&network| NetworkRule { network, access: Access::Allow, is_live: false, expires_ms: None };
            let all = rules.all().chain(search_ranges.networks().iter().map(spare));
            kernel.sync_networks(&all.collect::<Vec<_>>(), Now::read());
        }
    }

    /// Publishes the rules, with search crawlers' ranges as they are now.
    pub fn publish_with_search_ranges(&self) {
        let ranges = self.node.verification.crawlers.lists().of_search(&self.node.settings.load().verify.crawlers);
        self.node.search_ranges.store(ranges.into());
        self.publish();
    }

    /// Removes the live rules that `is_unwanted` picks, adds some, and gives those removed.
    pub fn change(
        &self,
        is_unwanted: impl Fn(&NetworkRule) -> bool,
        added: &[NetworkRule],
    ) -> Result<Vec<NetworkRule>> {
        let (before, goes) = (self.node.networks.load_full(), |rule: &NetworkRule| rule.is_live && is_unwanted(rule));
        let removed: Vec<_> = before.all().filter(goes).collect();
        if !removed.is_empty() || !added.is_empty() {
            self.store
                .change_network_rules(&removed, added)
                .context("nothing has changed, because it could not be stored")?;
            self.node.networks.store(Arc::new(NetworkRules::new(
                before.all().filter(|rule| !goes(rule)).chain(added.iter().copied()),
            )));
            self.publish();
        }
        Ok(removed)
    }

    /// Warnings about the first few rules of one kind that reach into a network.
    fn still(&self, picks: impl Fn(Access) -> bool, network: IpNet) -> Vec<String> {
        let rules = self.node.networks.load();
        let reaching = rules.all().filter(|rule| picks(rule.access) && overlap(rule.network, network));
        reaching.take(5).map(|rule| format!("the rule `{} {}` still holds", rule.access, rule.network)).collect()
    }
}

fn overlap(first: IpNet, second: IpNet) -> bool {
    first.contains(&second) || second.contains(&first)
}
