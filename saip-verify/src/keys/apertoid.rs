//! Finds an ApertoID agent's records.

use saip_limits::{Cache, KeyedHash, Owner};
use saip_proto::apertoid::{Declaration, Policy, Record};
use saip_proto::{Outcome, PublicKey};

use super::dns::{Answer, Unproven};
use super::{Dns, FlawedRecord, MAX_KEYS, NoKey};
use crate::batch::{Reputation, Signed};

const MAX_INCLUDES: usize = 2;
const MAX_LAST_KEYS: usize = 1 << 15;
/// For how many seconds after its last use a key is held against `prev`. An edge that has missed a whole
/// rotation refuses the agent for no longer than this.
const LAST_KEY_LIFETIME: u64 = 3600;

pub struct ApertoSearch<'a> {
    dns: &'a Dns,
    domain: &'a str,
    reputation: Reputation,
    pub unproven: Vec<Unproven>,
}

/// The key that each agent has last signed with, and when.
pub struct LastKeys {
    hash: KeyedHash,
    keys: Cache<(PublicKey, u64)>,
}

impl<'a> ApertoSearch<'a> {
    pub fn new(dns: &'a Dns, domain: &'a str, reputation: Reputation) -> Self {
        Self { dns, domain, reputation, unproven: Vec::new() }
    }

    /// Of several, the strictest.
    pub async fn policy(&mut self) -> Result<Policy, NoKey> {
        let name = format!("_apertoid.{}", self.domain);
        let answer = self.lookup(&name).await?;
        let policies = answer
            .apertoid()
            .iter()
            .filter_map(|record| if let Record::Policy(policy) = record { Some(*policy) } else { None });
        policies.max().ok_or_else(|| match answer.apertoid() {
            [] => NoKey {
                outcome: Outcome::KeyUnknown,
                cause: flaw(&name, &answer).unwrap_or_else(|| format!("no ApertoID policy is published at {name}")),
            },
            _ => unusable(&name, &answer),
        })
    }

    /// A revocation at any hop comes before all else there.
    pub async fn declarations(&mut self, selector: &str) -> Result<Vec<Declaration>, NoKey> {
        let mut chain = vec![format!("{selector}._apertoid.{}", self.domain)];
        loop {
            let name = &chain[chain.len() - 1];
            let answer = self.lookup(name).await?;
            let records = answer.apertoid();
            let declared = records
                .iter()
                .filter_map(|record| if let Record::Declaration(own) = record { Some(own.clone()) } else { None });
            let declared: Vec<_> = declared.take(MAX_KEYS).collect();
            let (outcome, cause) = match records.iter().find(|record| matches!(record, Record::Include(_))) {
                _ if records.contains(&Record::Revoked) => {
                    (Outcome::Revoked, format!("the record at {name} revokes the agent"))
                }
                _ if !declared.is_empty()
                    && declared.iter().all(|declaration| declaration.key.is_none())
                    && let Some(flaw) = flaw(name, &answer) =>
                {
                    (Outcome::KeyUnknown, flaw)
                }
                _ if !declared.is_empty() => return Ok(declared),
                Some(Record::Include(next)) if chain.contains(next) => {
                    (Outcome::TempError, format!("the includes loop back to {next}"))
                }
                Some(Record::Include(next)) if chain.len() <= MAX_INCLUDES => {
                    chain.push(next.clone());
                    continue;
                }
                Some(_) => (Outcome::TempError, format!("{name} is a third include, and at most two are followed")),
                None if !records.is_empty() => return Err(unusable(name, &answer)),
                None if chain.len() > 1 => {
                    let absent = || format!("the included name {name} has no ApertoID record");
                    (Outcome::TempError, flaw(name, &answer).unwrap_or_else(absent))
                }
                None => (
                    Outcome::PermError,
                    flaw(name, &answer).unwrap_or_else(|| format!("no agent is declared at {name}")),
                ),
            };
            return Err(NoKey { outcome, cause });
        }
    }

    async fn lookup(&mut self, name: &str) -> Result<Answer, NoKey> {
        let found = self.dns.lookup(&format!("{name}."), self.domain, self.reputation).await;
        let (answer, unproven) = found.map_err(|error| NoKey {
            outcome: Outcome::TempError,
            cause: format!("cannot look up {name} just now: {error}"),
        })?;
        self.unproven.extend(unproven);
        if let Some(flaw) = flaw(name, &answer) {
            crate::steps::note("warning", || flaw);
        }
        Ok(answer)
    }
}

impl Default for LastKeys {
    fn default() -> Self {
        Self { hash: KeyedHash::random(), keys: Cache::new(MAX_LAST_KEYS) }
    }
}

impl LastKeys {
    pub fn of(&self, agent: &str, now: u64) -> Option<PublicKey> {
        self.keys
            .get(self.hash.of(&[agent.as_bytes()]))
            .filter(|(_, used)| now <= used + LAST_KEY_LIFETIME)
            .map(|(key, _)| key)
    }

    pub fn note(&self, agent: &str, domain: &str, signed: &Signed, now: u64) {
        let (name, used) = (self.hash.of(&[agent.as_bytes()]), (*signed.key(), now));
        if self.keys.get(name) != Some(used) {
            self.keys.insert(name, used, || Owner::domain(domain));
        }
    }
}

fn flaw(name: &str, answer: &Answer) -> Option<String> {
    answer.flaw().map(|flaw| FlawedRecord { name: name.into(), flaw: flaw.clone() }.to_string())
}

fn unusable(name: &str, answer: &Answer) -> NoKey {
    let misplaced = || format!("the record at {name} cannot be used: it is of the wrong kind for that name");
    NoKey { outcome: Outcome::PermError, cause: flaw(name, answer).unwrap_or_else(misplaced) }
}
