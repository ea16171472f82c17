//! The rules on selectors that pick one request, and which of them prevail.
//!
//! A restriction binds whoever claims a name. An allow on a crawler or a purpose holds only for a confirmed
//! crawler, and lifts the restrictions that are less specific than itself.

use std::sync::Arc;

use saip_crawlers::Confirmation;
use saip_proto::Class;

use crate::decision::{DecidingRule, Refusal, Scope};
use crate::facts::Facts;
use crate::networks::Access;
use crate::rate_limiter::{Charge, Table, Transaction};
use crate::rule::{Action, Per, Rank};
use crate::selector::{Selector, Specificity};
use crate::selector_rules::SelectorRule;

#[derive(Clone, Default)]
pub(crate) struct Selected<'a> {
    rules: Vec<&'a Arc<SelectorRule>>,
    /// Whether the caller is a confirmed crawler, and has no claim that has failed.
    pub is_confirmed: bool,
    /// Whether an allow holds for the identity that has signed.
    pub is_signer_allowed: bool,
}

impl<'a> Selected<'a> {
    /// `access` is what the rules on networks say of the client. Observed rules are included.
    pub fn of(facts: &Facts<'a>, access: Option<Access>) -> Self {
        if facts.selectors.all().is_empty() {
            return Self::default();
        }
        let (request, claim) = (facts.request, facts.caller.crawler());
        let mut rules = facts.selectors.matching(request, claim.map(|claim| &*claim.crawler), facts.asns, facts.now);
        let (is_address_allowed, is_for_robots_txt) = (access.is_some_and(Access::allows), request.is_for_robots_txt());
        rules.retain(|rule| match (&rule.selector, rule.action) {
            (_, Action::Allow) => true,
            (Selector::Asn(_), Action::Block) if is_address_allowed => false,
            // A crawler that cannot read robots.txt takes everything to be allowed, or gives up on the site.
            (Selector::Asn(_) | Selector::Network(_), _) => !is_for_robots_txt || claim.is_none(),
            _ => !is_for_robots_txt,
        });
        let is_confirmed = claim.is_some_and(|claim| claim.confirmation() == Confirmation::Confirmed);
        Self { rules, is_confirmed: is_confirmed && facts.caller.failure().is_none(), is_signer_allowed: false }
    }

    pub fn rules(&self) -> impl Iterator<Item = &'a Arc<SelectorRule>> + Clone {
        self.rules.iter().copied()
    }

    pub fn has_observed(&self) -> bool {
        self.rules().any(|rule| !rule.mode.is_enforced())
    }

    /// Without the rules that are only observed.
    pub fn enforced(mut self) -> Self {
        self.rules.retain(|rule| rule.mode.is_enforced());
        self
    }

    /// Whether a confirmed crawler would be treated otherwise than one that only claims to be.
    pub fn depends_on_confirmation(&self) -> bool {
        let mut by_name = self.rules().filter(|rule| rule.selector.specificity() > Specificity::Address);
        by_name.any(|rule| matches!(rule.action, Action::Allow | Action::Throttle(..)))
    }

    /// The block or revocation that refuses the request.
    pub fn block(&self) -> Option<&'a Arc<SelectorRule>> {
        let blocks = self.holding().filter(|rule| matches!(rule.action, Action::Block | Action::Revoke));
        blocks.max_by_key(|rule| (rule.action == Action::Revoke, rule.selector.specificity()))
    }

    /// The strictest degrade that holds.
    pub fn degrade(&self) -> Option<(Class, DecidingRule)> {
        let class = |rule: &SelectorRule| if let Action::Degrade(class) = rule.action { Some(class) } else { None };
        let degrades = self.holding().filter_map(|rule| Some((class(rule)?, rule)));
        degrades.min_by_key(|(class, _)| *class).map(|(class, rule)| (class, DecidingRule::Selector(rule.clone())))
    }

    /// The rank that an allow on the crawler has among the rules on its id.
    pub fn allowed_rank(&self) -> Option<Rank> {
        self.highest_allow().map(|allow| if allow == Specificity::Crawler { Rank::Instance } else { Rank::Type })
    }

    /// Whether the client's autonomous system is exempt from rates.
    pub fn is_unlimited(&self) -> bool {
        self.rules().any(|rule| matches!((&rule.selector, rule.action), (Selector::Asn(_), Action::Allow)))
    }

    /// A confirmed crawler has buckets of its own, so that those who only claim its name never use up its rate.
    pub fn take_throttles(&self, facts: &Facts<'_>, tokens: &mut Transaction<'_>) -> Result<(), Refusal> {
        for (place, rule) in self.holding().enumerate() {
            let Action::Throttle(limit, per) = rule.action else { continue };
            let is_same = |other: &Arc<SelectorRule>| (&other.selector, other.action) == (&rule.selector, rule.action);
            if self.holding().take(place).any(is_same) {
                continue;
            }
            let (specificity, client) = (rule.selector.specificity(), facts.client());
            let (table, instance) = match (per, facts.caller.crawler().filter(|_| specificity >= Specificity::Purpose))
            {
                (Per::Subject, _) => (Table::Rules, &[][..]),
                (Per::Instance, Some(claim)) => (Table::Rules, claim.crawler.key.as_bytes()),
                (Per::Instance, None) => (Table::Addresses(client), &client.0[..]),
            };
            let is_apart = self.is_confirmed && specificity > Specificity::Address;
            let key: &[&[u8]] = &[b"selector", rule.stored.as_bytes(), &[is_apart.into()], instance];
            tokens.take(Charge {
                table,
                key,
                limit,
                rule: DecidingRule::Selector(rule.clone()),
                scope: Scope::Sender,
            })?;
        }
        Ok(())
    }

    /// Nothing lifts a revocation, and a restriction wins a tie.
    fn holding(&self) -> impl Iterator<Item = &'a Arc<SelectorRule>> {
        let lifted_below = self.highest_allow().max(self.is_signer_allowed.then_some(Specificity::Purpose));
        self.rules()
            .filter(move |rule| rule.action == Action::Revoke || Some(rule.selector.specificity()) >= lifted_below)
    }

    fn highest_allow(&self) -> Option<Specificity> {
        let allows = self.rules().filter(|rule| self.is_confirmed && rule.action == Action::Allow);
        allows.map(|rule| rule.selector.specificity()).filter(|allow| *allow >= Specificity::Purpose).max()
    }
}
