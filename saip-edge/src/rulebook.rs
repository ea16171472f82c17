//! All that a decision goes by: the configuration's settings and rules, with the live rules that are stored.

use std::sync::Arc;

use anyhow::Result;
use saip_policy::{NetworkRule, NetworkRules, Origin, SelectorRule, SelectorRules};

use crate::config::{Config, respelled};
use crate::snapshot::Snapshot;
use crate::state::Store;

pub struct Rulebook {
    pub settings: Snapshot,
    pub networks: NetworkRules,
    pub selectors: SelectorRules,
}

impl Rulebook {
    pub fn read(config: &Config, store: &Store) -> Result<Self> {
        let settings = Snapshot::new(config, store.rules()?, &store.registry_names()?);
        Self::complete(settings, config.rules.networks.iter().copied(), config.rules.selectors.iter(), store)
    }

    /// Keeps what these have from the configuration, and reads the live rules again.
    pub fn renew(
        settings: &Snapshot,
        networks: &NetworkRules,
        selectors: &SelectorRules,
        store: &Store,
    ) -> Result<Self> {
        let settings = settings.with_live_rules(store.rules()?, &store.registry_names()?);
        let selectors = selectors.all().iter().filter(|rule| rule.origin == Origin::File);
        Self::complete(settings, networks.all().filter(|rule| !rule.is_live), selectors, store)
    }

    /// A live rule on a selector stays even if its crawler is no longer known.
    fn complete<'a>(
        settings: Snapshot,
        networks: impl Iterator<Item = NetworkRule>,
        selectors: impl Iterator<Item = &'a Arc<SelectorRule>>,
        store: &Store,
    ) -> Result<Self> {
        let spelled = |rule: SelectorRule| {
            Arc::new(SelectorRule { selector: respelled(rule.selector, &settings.verify.crawlers), ..rule })
        };
        Ok(Self {
            networks: NetworkRules::new(networks.chain(store.network_rules()?)),
            selectors: SelectorRules::new(selectors.cloned().chain(store.selector_rules()?.into_iter().map(spelled))),
            settings,
        })
    }
}
