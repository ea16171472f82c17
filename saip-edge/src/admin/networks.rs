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
        self.change(
            |rule| {
                rule.network == network
                    && (rule.access == access || (rule.access, access) == (Access::Observe, Access::Block))
            },
            Some(added),
        )?;
        let warnings = if access == Access::Block { self.still(Access::Allow, network) } else { Vec::new() };
        Ok(Done { message: format!("{network} (addresses): {access}"), warnings })
    }

    pub fn clear(&self, network: IpNet) -> Result<Done> {
        let removed = self.change(|rule| rule.network == network, None)?;
        let mut cleared: Vec<_> = removed.iter().map(|rule| rule.access.to_string()).collect();
        if self.node.lift_shut_outs(|client, _| overlap(client.network(), network)) > 0 {
            cleared.push("shut-out".into());
        }
        let done =
            if cleared.is_empty() { "no live rule to clear".into() } else { format!("cleared {}", cleared.join("; ")) };
        Ok(Done { message: format!("{network} (addresses): {done}"), warnings: self.still(Access::Block, network) })
    }

    pub fn expire(&self, now: Now) -> Result<()> {
        self.change(|rule| !rule.is_in_force(now), None).map(drop)
    }

    pub fn publish(&self) {
        if let Some(kernel) = &self.node.kernel {
            kernel.sync_networks(&self.node.networks.load().all().collect::<Vec<_>>(), Now::read());
        }
    }

    /// Removes the live rules that `is_unwanted` picks, adds one, and gives those removed.
    pub fn change(
        &self,
        is_unwanted: impl Fn(&NetworkRule) -> bool,
        added: Option<NetworkRule>,
    ) -> Result<Vec<NetworkRule>> {
        let (before, goes) = (self.node.networks.load_full(), |rule: &NetworkRule| rule.is_live && is_unwanted(rule));
        let removed: Vec<_> = before.all().filter(goes).collect();
        if !removed.is_empty() || added.is_some() {
            self.store
                .change_network_rules(&removed, added)
                .context("nothing has changed, because it could not be stored")?;
            self.node.networks.store(Arc::new(NetworkRules::new(before.all().filter(|rule| !goes(rule)).chain(added))));
            self.publish();
        }
        Ok(removed)
    }

    /// Warnings about the first few rules of one kind that reach into a network.
    fn still(&self, access: Access, network: IpNet) -> Vec<String> {
        let rules = self.node.networks.load();
        let reaching = rules.all().filter(|rule| rule.access == access && overlap(rule.network, network));
        reaching.take(5).map(|rule| format!("the rule `{access} {}` still holds", rule.network)).collect()
    }
}

fn overlap(first: IpNet, second: IpNet) -> bool {
    first.contains(&second) || second.contains(&first)
}
