//! Who the members of a federation are. The only way to change that is an entry of the log.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Blob, Envelope, Payload};
use crate::PublicKey;

const MAX_MEMBERS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Member {
    pub key: PublicKey,
    pub url: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Join(Member),
    /// The member's own vote for this is its notice, and is enough.
    Remove(PublicKey),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub federation: Blob,
    pub change: Change,
    /// How often that key has joined or left, so that no vote counts for a second decision.
    pub term: u64,
    pub ts: u64,
}

/// This is a stored format.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Entry {
    Founders(Vec<Member>),
    Votes(Vec<Envelope>),
}

#[derive(Clone, Debug, Default)]
pub struct Roster {
    /// The hash of the first entry.
    pub federation: Blob,
    pub members: BTreeMap<PublicKey, String>,
    pub terms: BTreeMap<PublicKey, u64>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RosterError {
    #[error("the entry or the vote cannot be read, or is not signed")]
    Unreadable,
    #[error("it is for another federation")]
    Foreign,
    #[error("it is not signed by a member")]
    Stranger,
    #[error("that change has been made, or cannot be")]
    Moot,
    #[error("it has {0} of the {1} votes that it needs")]
    Minority(usize, usize),
}

impl Payload for Vote {
    const KIND: &str = "vote";
}

impl Vote {
    /// The votes of one decision are at most this many seconds apart.
    pub const LIFETIME: u64 = 30 * 86_400;
}

impl Change {
    pub fn key(&self) -> PublicKey {
        match self {
            Self::Join(Member { key, .. }) | Self::Remove(key) => *key,
        }
    }
}

impl Roster {
    /// Takes the log's next entry, or is left as it was.
    pub fn apply(&mut self, entry: &str) -> Result<(), RosterError> {
        match (serde_json::from_str(entry).map_err(|_| RosterError::Unreadable)?, self.federation.0.is_empty()) {
            (Entry::Founders(founders), true) => {
                self.federation = Blob(Sha256::digest(entry).to_vec());
                self.members = founders.into_iter().map(|Member { key, url }| (key, url)).collect();
            }
            (Entry::Votes(votes), false) => {
                let change = self.decide(&votes)?;
                *self.terms.entry(change.key()).or_default() += 1;
                match change {
                    Change::Join(Member { key, url }) => self.members.insert(key, url),
                    Change::Remove(key) => self.members.remove(&key),
                };
            }
            _ => return Err(RosterError::Moot),
        }
        Ok(())
    }

    /// The vote, if it is a member's on an open question.
    pub fn read(&self, envelope: &Envelope) -> Result<Vote, RosterError> {
        let vote: Vote = envelope.open().map_err(|_| RosterError::Unreadable)?;
        let (key, is_join) = (vote.change.key(), matches!(vote.change, Change::Join(_)));
        let is_open = vote.term == self.terms.get(&key).copied().unwrap_or_default()
            && is_join != self.members.contains_key(&key);
        match () {
            _ if vote.federation != self.federation => Err(RosterError::Foreign),
            _ if !is_open || (is_join && self.members.len() >= MAX_MEMBERS) => Err(RosterError::Moot),
            _ if !self.members.contains_key(&envelope.key) => Err(RosterError::Stranger),
            _ => Ok(vote),
        }
    }

    /// The change that the first valid vote is for, if enough of the others are too.
    pub fn decide(&self, envelopes: &[Envelope]) -> Result<Change, RosterError> {
        let read: Vec<_> =
            envelopes.iter().map(|envelope| self.read(envelope).map(|vote| (envelope.key, vote))).collect();
        let Some((_, first)) = read.iter().flatten().next() else {
            return Err(read.into_iter().find_map(Result::err).unwrap_or(RosterError::Unreadable));
        };
        let ayes: BTreeMap<_, _> = read
            .iter()
            .flatten()
            .filter(|(_, vote)| vote.change == first.change)
            .map(|(key, vote)| (*key, vote.ts))
            .collect();
        let latest = ayes.values().copied().max().unwrap_or_default();
        let count = ayes.values().filter(|ts| latest - **ts <= Vote::LIFETIME).count();
        let needed = match &first.change {
            Change::Remove(key) if ayes.contains_key(key) => 1,
            // Of those who would remain, but never by one alone.
            Change::Remove(_) => ((self.members.len() - 1) / 2 + 1).max(2),
            Change::Join(_) => self.members.len() / 2 + 1,
        };
        if count >= needed { Ok(first.change.clone()) } else { Err(RosterError::Minority(count, needed)) }
    }
}

#[cfg(test)]
mod tests {
    use super::RosterError::{Minority, Moot, Stranger};
    use super::*;
    use crate::PrivateKey;

    #[test]
    fn a_change_needs_a_strict_majority_or_the_members_own_notice_and_counts_once() {
        let key = |seed| PrivateKey::from_seed(&[seed; 32]);
        let member = |seed| Member { key: key(seed).public_key(), url: String::new() };
        let mut roster = Roster::default();
        roster.apply(&serde_json::to_string(&Entry::Founders([1, 2, 3, 4].map(member).into())).unwrap()).unwrap();
        let mut vote = |change: &Change, term, voters: &[u8], apart: u64| {
            let vote = |voter: u8| Vote {
                federation: roster.federation.clone(),
                change: change.clone(),
                term,
                ts: u64::from(voter) * apart,
            };
            let votes = voters.iter().map(|voter| Envelope::sign(&vote(*voter), &key(*voter))).collect();
            roster.apply(&serde_json::to_string(&Entry::Votes(votes)).unwrap())
        };
        let (join, remove) = (Change::Join(member(5)), |seed| Change::Remove(member(seed).key));
        assert_eq!(vote(&join, 0, &[1, 2, 2, 5, 6], 0), Err(Minority(2, 3)));
        assert_eq!(vote(&join, 0, &[1, 2, 3], Vote::LIFETIME), Err(Minority(2, 3)));
        assert_eq!(vote(&join, 0, &[5], 0), Err(Stranger));
        assert_eq!(vote(&join, 0, &[1, 2, 3], 0), Ok(()));
        assert_eq!(vote(&remove(5), 1, &[1, 2], 0), Err(Minority(2, 3)));
        assert_eq!(vote(&remove(5), 1, &[5], 0), Ok(()));
        assert_eq!(vote(&join, 0, &[1, 2, 3], 0), Err(Moot));
        assert_eq!(
            [vote(&remove(4), 0, &[1, 2], 0), vote(&remove(3), 0, &[1, 2], 0), vote(&remove(2), 0, &[1], 0)],
            [Ok(()), Ok(()), Err(Minority(1, 2))]
        );
    }
}
