//! Changes the rules on crawlers, purposes, `User-Agent` texts and AS numbers, and the throttles on networks.

use std::sync::Arc;

use anyhow::{Context, Result};
use saip_limits::clock::Now;
use saip_policy::{Action, Origin, Selector, SelectorRule, SelectorRules};

use crate::node::Node;
use crate::state::Store;

pub struct SelectorControl<'a> {
    pub node: &'a Node,
    pub store: &'a Store,
}

impl SelectorControl<'_> {
    pub fn add(&self, added: SelectorRule) -> Result<()> {
        let (selector, spec) = (added.selector.clone(), added.spec());
        self.change(|old| old.selector == selector && spec.replaces(&old.spec()), vec![added]).map(drop)
    }

    /// Gives the actions that it has cleared, in words.
    pub fn clear(&self, selector: &Selector) -> Result<Vec<String>> {
        Ok(self.change(|rule| rule.selector == *selector, Vec::new())?.iter().map(ToString::to_string).collect())
    }

    /// Warnings about the file's rules on a selector, which no command clears.
    pub fn still_in_file(&self, selector: &Selector) -> Vec<String> {
        let rules = self.node.selectors.load();
        let from_file = rules.all().iter().filter(|rule| rule.selector == *selector && rule.origin == Origin::File);
        from_file.map(|rule| format!("the configuration file still says: {rule}")).collect()
    }

    /// Warnings about the rules on the same selector that leave a new one without effect.
    pub fn overruling(&self, new: &SelectorRule) -> Vec<String> {
        let prevails = |old: &SelectorRule| match (old.action, new.action) {
            (_, Action::Block | Action::Revoke) => false,
            (Action::Block | Action::Revoke, _) | (Action::Throttle(..), Action::Allow) => old.mode.is_enforced(),
            _ => false,
        };
        let (rules, selector) = (self.node.selectors.load(), &new.selector);
        let prevailing =
            rules.all().iter().filter(|old| old.selector == *selector && prevails(old) && !new.spec().unlimited);
        let describe = |old: &Arc<SelectorRule>| match old.origin {
            Origin::File => {
                format!("the rule `{} {selector}` still holds; it is in the configuration file", old.action.verb())
            }
            Origin::Live { .. } => {
                format!("the rule `{} {selector}` still holds, until you `clear` the subject", old.action.verb())
            }
        };
        prevailing.map(describe).collect()
    }

    pub fn expire(&self, now: Now) -> Result<()> {
        self.change(|rule| !rule.origin.is_in_force(now), Vec::new()).map(drop)
    }

    /// Removes the live rules that `is_unwanted` picks, adds some, and gives those removed.
    pub fn change(
        &self,
        is_unwanted: impl Fn(&SelectorRule) -> bool,
        added: Vec<SelectorRule>,
    ) -> Result<Vec<Arc<SelectorRule>>> {
        let unwanted_row = |rule: &SelectorRule| match rule.origin {
            Origin::Live { row, .. } if is_unwanted(rule) => Some(row),
            _ => None,
        };
        let before = self.node.selectors.load_full();
        let (rows, removed): (Vec<_>, Vec<_>) =
            before.all().iter().filter_map(|rule| Some((unwanted_row(rule)?, rule.clone()))).unzip();
        if !rows.is_empty() || !added.is_empty() {
            let may_serve_more = !rows.is_empty() || added.iter().any(|rule| rule.action == Action::Allow);
            let stored = self.store.change_selector_rules(&rows, added);
            let added = stored.context("nothing has changed, because it could not be stored")?;
            let kept = before.all().iter().filter(|rule| unwanted_row(rule).is_none()).cloned();
            self.node.selectors.store(SelectorRules::new(kept.chain(added.into_iter().map(Arc::new))).into());
            if may_serve_more {
                self.node.lift_shut_outs_under_rules();
            }
        }
        Ok(removed)
    }
}

/// A live rule that has yet to be given its row.
pub fn unstored(expires_ms: Option<u64>) -> Origin {
    Origin::Live { row: 0, expires_ms }
}
