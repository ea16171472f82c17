//! Writes the rules that are made on this node to the fleet's table.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use futures_util::{StreamExt, TryStreamExt, stream};
use saip_limits::clock::Now;
use saip_policy::{ActionSpec, Mode, Target, Verb};
use saip_proto::{Pattern, Subject};

use super::rule_row::{RuleRow, row_name};
use crate::fleet::{Down, Fields, FleetStore, ROWS_AT_ONCE, Versioned, fields_of};
use crate::snapshot::Snapshot;
use crate::state::Store;

const VERBS: [Verb; 5] = [Verb::Allow, Verb::Degrade, Verb::Block, Verb::Revoke, Verb::Throttle];
/// How often a row may turn out to have been changed by another node.
const MAX_SWAPS: usize = 16;

/// A node that has left its fleet gives its changes versions too, so that they prevail when it returns. On a node that
/// has never been in one, this does nothing.
pub struct FleetRules<'a> {
    pub fleet: Option<&'a FleetStore>,
    pub store: &'a Store,
}

impl FleetRules<'_> {
    /// Stores a rule for the whole fleet, before it is made here.
    pub async fn share(&self, target: &Target, spec: &ActionSpec, expires_ms: Option<u64>) -> Result<()> {
        self.share_all(std::slice::from_ref(target), spec, expires_ms).await
    }

    /// The same rule on many targets.
    pub async fn share_all(&self, targets: &[Target], spec: &ActionSpec, expires_ms: Option<u64>) -> Result<()> {
        if !self.keeps_versions()? {
            return Ok(());
        }
        let in_full = spec.check().map_err(anyhow::Error::msg)?.spec();
        let spec = ActionSpec { mode: spec.mode, unlimited: spec.unlimited, ..in_full };
        let value = serde_json::to_string(&RuleRow { spec: spec.clone(), expires_ms })?;
        let share = async |target: &Target| {
            let mut rows = vec![self.put(row_name(target, spec.action, spec.mode), fields_of(&value)).await?];
            let observed = row_name(target, spec.action, Mode::Observe);
            // An observed rule refuses nothing, so one that nobody has heard of is not worth a tombstone.
            if spec.mode.is_enforced() && self.is_known(&observed).await? {
                rows.push(self.put(observed, Fields::new()).await?);
            }
            anyhow::Ok(rows)
        };
        self.keep(&stream::iter(targets).map(share).buffer_unordered(ROWS_AT_ONCE).try_concat().await?)
    }

    /// Every kind of rule gets a tombstone, since the only copy of one may be on a node that is down.
    pub async fn withdraw(&self, target: &Target, settings: &Snapshot) -> Result<()> {
        if !self.keeps_versions()? {
            return Ok(());
        }
        let spellings = match target {
            Target::Subject(pattern) => {
                let spelled = |vendor| Pattern::from_fields(Subject { vendor, ..pattern.fields() });
                let stored = settings.policy.rules.on(pattern).into_iter().map(|rule| rule.stored_pattern());
                let all = settings.verify.vendors.spellings(pattern.fields().vendor).map(spelled).chain(stored);
                BTreeSet::from_iter(all).into_iter().map(Target::Subject).collect()
            }
            Target::Network(_) | Target::Selector(_) => vec![target.clone()],
        };
        let mut rows = Vec::new();
        for name in spellings
            .iter()
            .flat_map(|target| {
                VERBS.map(|verb| [Mode::Enforce, Mode::Observe].map(|mode| row_name(target, verb, mode)))
            })
            .flatten()
        {
            rows.push(self.put(name, Fields::new()).await?);
        }
        self.keep(&rows)
    }

    fn keeps_versions(&self) -> Result<bool> {
        Ok(self.fleet.is_some() || !self.store.fleet_cursor()?.epoch.is_empty())
    }

    async fn is_known(&self, name: &str) -> Result<bool> {
        Ok(match (self.store.fleet_row(name)?, self.fleet) {
            (None, Some(fleet)) => fleet.table.put_row(name, "", Some("")).await.map_err(not_made)?.is_some(),
            (own, _) => own.is_some(),
        })
    }

    /// Writes a version that prevails over the store's and over this node's.
    async fn put(&self, name: String, fields: Fields) -> Result<(String, Option<Versioned>)> {
        let own = self.store.fleet_row(&name)?;
        let Some(fleet) = self.fleet else {
            return Ok((name, Some(Versioned::after(&own, fields, Now::read().unix_ms))));
        };
        let mut held = own.as_ref().map(Versioned::text).unwrap_or_default();
        for _ in 0..MAX_SWAPS {
            let now_ms = Now::read().unix_ms;
            let stores = Versioned::read(&held).or_else(|| (!held.is_empty()).then(|| Versioned::first(&held, now_ms)));
            let new = Versioned::after(own.iter().chain(&stores), fields.clone(), now_ms);
            match fleet.table.put_row(&name, &new.text(), Some(&held)).await.map_err(not_made)? {
                Some(other) => held = other,
                None => {
                    fleet.table.await_in_log(&name);
                    return Ok((name, Some(new)));
                }
            }
        }
        anyhow::bail!("other nodes keep changing the same rule, so the change is not made; try again")
    }

    /// From here on the change outlives a loss of the store.
    fn keep(&self, rows: &[(String, Option<Versioned>)]) -> Result<()> {
        let kept = self.store.set_fleet_rows(rows, None);
        if self.fleet.is_none() {
            return kept;
        }
        kept.context("the fleet's store has the change, but this node cannot keep it")
    }
}

fn not_made(down: Down) -> anyhow::Error {
    anyhow::anyhow!("{down}, so the change is not made; a [[rule]] in the file and `saip-edge reload` work without it")
}
