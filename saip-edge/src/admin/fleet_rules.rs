//! Writes the rules that are made on this node to the fleet's table.

use std::collections::BTreeSet;

use anyhow::Result;
use saip_policy::{ActionSpec, Mode, Target, Verb};
use saip_proto::{Pattern, Subject};

use super::rule_row::{RuleRow, row_name};
use crate::fleet::{Down, FleetStore};
use crate::snapshot::Snapshot;

const VERBS: [Verb; 5] = [Verb::Allow, Verb::Degrade, Verb::Block, Verb::Revoke, Verb::Throttle];

/// Outside a fleet it does nothing.
pub struct FleetRules<'a>(pub Option<&'a FleetStore>);

impl FleetRules<'_> {
    /// Stores a rule for the whole fleet, before it is made here.
    pub async fn share(&self, target: &Target, spec: &ActionSpec, expires_ms: Option<u64>) -> Result<()> {
        let Some(fleet) = self.0 else { return Ok(()) };
        let in_full = spec.check().map_err(anyhow::Error::msg)?.spec();
        let spec = ActionSpec { mode: spec.mode, unlimited: spec.unlimited, ..in_full };
        let value = serde_json::to_string(&RuleRow { spec: spec.clone(), expires_ms })?;
        fleet.table.put_row(&row_name(target, spec.action, spec.mode), &value, None).await.map_err(not_made)?;
        if spec.mode.is_enforced() {
            fleet.table.put_row(&row_name(target, spec.action, Mode::Observe), "", None).await?;
        }
        Ok(())
    }

    pub async fn withdraw(&self, target: &Target, settings: &Snapshot) -> Result<()> {
        let Some(fleet) = self.0 else { return Ok(()) };
        let spellings = match target {
            Target::Subject(pattern) => {
                let spelled = |vendor| Pattern::from_fields(Subject { vendor, ..pattern.fields() });
                let stored = settings.policy.rules.on(pattern).into_iter().map(|rule| rule.stored_pattern());
                let all = settings.verify.vendors.spellings(pattern.fields().vendor).map(spelled).chain(stored);
                BTreeSet::from_iter(all).into_iter().map(Target::Subject).collect()
            }
            Target::Network(_) | Target::Selector(_) => vec![target.clone()],
        };
        for name in spellings
            .iter()
            .flat_map(|target| {
                VERBS.map(|verb| [Mode::Enforce, Mode::Observe].map(|mode| row_name(target, verb, mode)))
            })
            .flatten()
        {
            fleet.table.put_row(&name, "", None).await.map_err(not_made)?;
        }
        Ok(())
    }
}

fn not_made(down: Down) -> anyhow::Error {
    anyhow::anyhow!("{down}, so the change is not made; a [[rule]] in the file and `saip-edge reload` work without it")
}
