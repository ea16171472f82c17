//! Shows and changes what is remembered of agents: scores, sequences, algorithms and first keys.

use anyhow::{Context, Result, ensure};
use saip_limits::clock::Now;
use saip_policy::Score;
use saip_proto::{AgentId, Pattern, Penalty, Subject};
use saip_verify::internal::SequenceState;
use serde::{Deserialize, Serialize};

use crate::fleet::Timing;
use crate::fleet::{FleetStore, SCORE};
use crate::node::Node;
use crate::snapshot::Snapshot;

pub struct AgentControl<'a> {
    pub node: &'a Node,
    pub settings: &'a Snapshot,
    pub fleet: Option<&'a FleetStore>,
}

/// This is the format of `saip-edge score --json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct ScoreStatus {
    pub subject: String,
    pub points: usize,
    /// Those of the points that the agent has reported itself.
    pub reported: usize,
    pub penalty: String,
    /// When it next loses a point, in Unix seconds. Null for a revocation.
    pub next_decay: Option<u64>,
}

impl AgentControl<'_> {
    /// The highest first.
    pub fn scores(&self, pattern: &Pattern) -> Vec<ScoreStatus> {
        let describe = |(_, score): (_, Score)| ScoreStatus {
            subject: self.settings.verify.vendors.name(subject_of(&score)),
            points: score.points(),
            reported: score.reported_points(),
            penalty: score.penalty().as_str().into(),
            next_decay: score.next_decay(),
        };
        let mut scores: Vec<_> = self.select(pattern).map(describe).collect();
        scores.sort_by(|a, b| (b.points, &a.subject).cmp(&(a.points, &b.subject)));
        scores
    }

    /// Resets the scores that have earned at least `least`, and gives their number.
    pub async fn reset_scores(&self, pattern: &Pattern, least: Penalty) -> Result<usize> {
        let ledgers = &self.node.ledgers;
        let mut count = 0;
        for (name, _) in self.select(pattern).filter(|(_, score)| score.penalty() >= least) {
            if let Some(fleet) = self.fleet {
                fleet.table.put_row(&[SCORE, &name].concat(), "", None).await?;
            }
            ledgers.scores.remove_if(&name, |_| true);
            count += 1;
        }
        ledgers.write().context("the change could not be stored")?;
        Ok(count)
    }

    pub async fn next_sequence(&self, id: AgentId<'_>) -> Result<u64> {
        let mut next = 0;
        for name in self.row_names(id) {
            let shared =
                if let Some(fleet) = self.fleet { fleet.sequences.get(&name, Timing::AtOnce).await? } else { None };
            next = shared
                .into_iter()
                .chain(self.node.ledgers.instances.get(&name))
                .map(|row| row.next)
                .fold(next, u64::max);
        }
        Ok(next)
    }

    /// Gives what was done. The sequence stays.
    pub async fn forget(&self, id: AgentId<'_>) -> Result<String> {
        let (ledgers, vendors) = (&self.node.ledgers, &self.settings.verify.vendors);
        let name = vendors.name(vendors.resolve(id.subject()));
        let (weaken, mut had_algorithm) = (|row: &mut SequenceState| std::mem::take(&mut row.has_used_ed25519), false);
        for row in self.row_names(id) {
            if let Some(fleet) = self.fleet
                && let Some(held) = fleet.sequences.get(&row, Timing::AtOnce).await?
            {
                had_algorithm |= fleet.sequences.change(&row, Some(held), Timing::AtOnce, weaken).await?.0;
            }
            had_algorithm |= ledgers.instances.change(&row, weaken).is_ok_and(|(had, _)| had);
        }
        let had_key =
            self.node.verification.first_use.forget(&name)? | self.node.verification.first_use.forget(id.as_str())?;
        ledgers.write().context("the change could not be stored")?;
        ensure!(had_key || had_algorithm, "no key was trusted on first use for {name}, and no algorithm is remembered");
        let forgotten: Vec<_> =
            had_key.then_some("key").into_iter().chain(had_algorithm.then_some("algorithm")).collect();
        Ok(format!("forgot the {} of {name}", forgotten.join(" and ")))
    }

    fn row_names(&self, id: AgentId<'_>) -> Vec<String> {
        let subject = self.settings.verify.vendors.resolve(id.subject());
        self.settings
            .verify
            .vendors
            .spellings(subject.vendor)
            .map(|vendor| SequenceState::row_name(Subject { vendor, ..subject }))
            .collect()
    }

    fn select(&self, pattern: &Pattern) -> impl Iterator<Item = (Box<str>, Score)> {
        let (pattern, now) = (self.settings.verify.vendors.resolve_pattern(pattern), Now::read().unix());
        let mut scores = self.node.ledgers.scores.select(|_, score| pattern.matches(subject_of(score)));
        scores.iter_mut().for_each(|(_, score)| score.decay(now));
        scores.into_iter().filter(|(_, score)| score.points() > 0)
    }
}

fn subject_of(score: &Score) -> Subject<'_> {
    let [vendor, kind, instance] = &score.subject;
    Subject { vendor, kind, instance }
}
