//! The membership log: a Merkle tree as in RFC 6962, whose leaves are the entries' JSON.

use ct_merkle::mem_backed_tree::MemoryBackedTree;
use ct_merkle::{ConsistencyProof, InclusionProof, RootHash};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::{Blob, Envelope, Payload};

/// ct-merkle panics on sizes that no tree can have.
const MAX_SIZE: u64 = 1 << 32;

#[derive(Default)]
pub struct Log(MemoryBackedTree<Sha256, String>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub size: u64,
    pub root: Blob,
}

/// The latest checkpoint, and the proof that it only adds to an earlier one.
#[derive(Serialize, Deserialize)]
pub struct Growth {
    pub checkpoint: Envelope,
    pub consistency: Blob,
}

#[derive(Serialize, Deserialize)]
pub struct Inclusion {
    pub entry: String,
    pub proof: Blob,
}

impl Payload for Checkpoint {
    const KIND: &str = "checkpoint";
}

impl FromIterator<String> for Log {
    fn from_iter<T: IntoIterator<Item = String>>(entries: T) -> Self {
        let mut log = Self::default();
        entries.into_iter().for_each(|entry| log.0.push(entry));
        log
    }
}

impl Log {
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint { size: self.0.len(), root: Blob(self.0.root().as_bytes().to_vec()) }
    }

    pub fn inclusion(&self, index: usize) -> Option<Inclusion> {
        Some(Inclusion {
            entry: self.0.get(index)?.clone(),
            proof: Blob(self.0.prove_inclusion(index).as_bytes().into()),
        })
    }

    /// Empty unless the log has grown from that size.
    pub fn consistency(&self, old_size: u64) -> Blob {
        let proof =
            (1..self.0.len()).contains(&old_size).then(|| self.0.prove_consistency((self.0.len() - old_size) as usize));
        Blob(proof.map(|proof| proof.as_bytes().into()).unwrap_or_default())
    }
}

impl Checkpoint {
    pub fn includes(&self, index: u64, Inclusion { entry, proof }: &Inclusion) -> bool {
        let proof = InclusionProof::try_from_bytes(proof.0.clone()).ok();
        self.hash().zip(proof).is_some_and(|(root, proof)| root.verify_inclusion(entry, index, &proof).is_ok())
    }

    pub fn extends(&self, old: &Self, proof: &Blob) -> bool {
        let (Some(root), Some(old_root), Ok(proof)) =
            (self.hash(), old.hash(), ConsistencyProof::try_from_bytes(proof.0.clone()))
        else {
            return self == old && self.hash().is_some();
        };
        self == old || (self.size > old.size && root.verify_consistency(&old_root, &proof).is_ok())
    }

    fn hash(&self) -> Option<RootHash<Sha256>> {
        let root = <[u8; 32]>::try_from(&self.root.0[..]).ok().filter(|_| (1..MAX_SIZE).contains(&self.size))?;
        Some(RootHash::new(root.into(), self.size))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proofs_hold_at_every_size_and_not_for_a_rewritten_log() {
        let log =
            |size: u64, first: u64| [first].into_iter().chain(1..size).map(|entry| entry.to_string()).collect::<Log>();
        for (old, size) in (1..10).flat_map(|size| (1..=size).map(move |old| (old, size))) {
            let (earlier, honest, rewritten) = (log(old, 0).checkpoint(), log(size, 0), log(size, 7));
            assert_eq!(
                [&honest, &rewritten].map(|log| log.checkpoint().extends(&earlier, &log.consistency(old))),
                [true, false]
            );
            assert_eq!(
                [&honest, &rewritten]
                    .map(|log| honest.checkpoint().includes(old - 1, &log.inclusion(old as usize - 1).unwrap())),
                [true, false]
            );
            for proof in [0, 31, 32, 320].map(|len| Blob(vec![0; len])) {
                assert_eq!(honest.checkpoint().extends(&earlier, &proof), old == size);
                assert!(!Checkpoint { size: u64::MAX, ..earlier.clone() }.extends(&earlier, &proof));
            }
        }
    }
}
