//! The nonces that have been used.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use saip_limits::KeyedHash;
use saip_proto::PublicKey;

use super::journal::Journal;
use super::nonce::{Nonce, Owner};
use super::shard::{FINGERPRINT_BITS, Rejection, Shard};
use super::successor::{LateNonce, NonceVerdict, Successor};

/// Fingerprints spread evenly, so each shard is a fair sample of the whole cache, and can decide by
/// itself whose window to narrow. This many nonces make a good sample and a quick rebuild.
const SHARD_CAPACITY: usize = 16_384;
const MAX_SHARDS: usize = 4096;
/// Every shard is swept once in this many calls of [`Nonces::sweep`].
const SWEEP_ROUNDS: u64 = 32;

/// The nonce of one request.
#[derive(Clone, Copy)]
pub struct Stamp<'a> {
    /// The id as sent.
    pub id: &'a str,
    pub nonce: &'a str,
    pub ts: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplayError {
    Reused,
    /// The nonces of this identity up to this timestamp are no longer held.
    Forgotten(u64),
    /// A self-asserted request may not be dated later than this just now.
    TooFarAhead(u64),
    /// The nonce could not be written down.
    Journal(io::ErrorKind),
    /// The process that has taken over has not said whether it is new.
    Unanswered,
}

/// The nonces that all workers share.
pub struct Nonces {
    pub(super) hash: KeyedHash,
    shards: Box<[Mutex<Shard>]>,
    /// For how many seconds after its timestamp a nonce is live.
    pub(super) window: u64,
    /// `None` keeps them only in memory.
    pub(super) journal: Option<Journal>,
    /// Until it is set, a verified request need not look for a self-asserted twin.
    pub(super) has_self_asserted: AtomicBool,
    pub(crate) successor: OnceLock<Arc<dyn Successor>>,
}

impl Nonces {
    /// Holds up to `capacity` nonces, each until `window` seconds after its timestamp. They end with the process.
    pub fn in_memory(capacity: usize, window: u64) -> Self {
        let count = capacity.div_ceil(SHARD_CAPACITY).min(MAX_SHARDS);
        let shards = (0..count).map(|_| Mutex::new(Shard::new(capacity.div_ceil(count)))).collect();
        let (has_self_asserted, successor) = Default::default();
        Self { hash: KeyedHash::random(), shards, window, journal: None, has_self_asserted, successor }
    }

    /// Has an empty cache refill itself from the journal in `folder`, and write to that from then on.
    pub fn with_journal(self, folder: &Path, workers: usize, now: u64) -> anyhow::Result<Self> {
        let nonces = self.following_journal(folder, workers, now)?;
        nonces.journal.iter().try_for_each(Journal::start)?;
        Ok(nonces)
    }

    /// The same for a journal that another process still has. No nonce may be used before [`Self::take_over`].
    pub fn following_journal(self, folder: &Path, workers: usize, now: u64) -> anyhow::Result<Self> {
        let journal = Journal::open(folder, workers, now)?;
        let nonces = Self { hash: KeyedHash::new(&journal.secret()), journal: Some(journal), ..self };
        nonces.catch_up(now).map(|()| nonces)
    }

    /// Reads what the other process has added to the journal.
    pub fn catch_up(&self, now: u64) -> anyhow::Result<()> {
        let Some(journal) = &self.journal else { return Ok(()) };
        let (oldest, mut expired) = (now.saturating_sub(self.window), 0);
        journal.recover(|nonce| {
            self.has_self_asserted.fetch_or(nonce.owner.is_self_asserted(), SeqCst);
            if nonce.ts >= oldest {
                self.shard(nonce.fingerprint).recover(nonce, oldest);
            } else {
                expired = expired.max(nonce.ts);
            }
        })?;
        let forgotten = journal.forgotten_up_to().max(expired);
        self.shards.iter().for_each(|shard| shard.lock().forget_up_to(forgotten));
        Ok(())
    }

    /// For when the other process has called [`Self::hand_over`].
    pub fn take_over(&self, now: u64) -> anyhow::Result<()> {
        self.catch_up(now)?;
        self.journal.iter().for_each(Journal::resume);
        Ok(())
    }

    /// When this returns, every nonce that has been accepted is in the journal. Any later one needs the successor's word.
    pub fn hand_over(&self, successor: Arc<dyn Successor>) {
        // The successor may come to hold some.
        self.has_self_asserted.store(true, SeqCst);
        if let Some(journal) = &self.journal {
            journal.release(|| drop(self.successor.set(successor)));
        }
    }

    /// Uses up a nonce for a process that has handed over.
    pub fn use_late(&self, late: LateNonce, now: u64) -> io::Result<NonceVerdict> {
        let [owner, other_owner] = late.owners.map(Owner);
        let nonce = Nonce { fingerprint: late.fingerprint, ts: late.ts, owner };
        self.has_self_asserted.fetch_or(owner.is_self_asserted(), SeqCst);
        Ok(match self.insert(nonce, late.twin, || other_owner, now) {
            Ok(()) => {
                self.journal.iter().try_for_each(|journal| journal.append(0, &[nonce]))?;
                NonceVerdict::Fresh
            }
            Err(Rejection::Reused) => NonceVerdict::Reused,
            Err(Rejection::Forgotten(floor)) => NonceVerdict::Forgotten(floor),
        })
    }

    /// It is the same for as long as the journal lasts, and tells nothing of its secret.
    pub fn journal_id(&self) -> u128 {
        self.hash.of(&[])
    }

    /// A hash for another purpose, which every process that has this journal shares.
    pub fn derive_hash(&self, purpose: &str) -> KeyedHash {
        KeyedHash::new(&self.hash.of(&[purpose.as_bytes()]).to_le_bytes())
    }

    /// Whether a verified request has used this nonce.
    pub fn is_used(&self, stamp: Stamp<'_>, now: u64) -> bool {
        self.contains(self.fingerprint(stamp, None), now)
    }

    /// How many nonces are held, and how often a window has been narrowed to make room.
    pub fn usage(&self) -> (usize, u64) {
        let shards = self.shards.iter().map(Mutex::lock);
        shards.fold((0, 0), |(held, narrowings), shard| (held + shard.len(), narrowings + shard.narrowings))
    }

    /// Frees what has expired in a part of the cache, and now and then on disk. Called each second.
    pub fn sweep(&self, round: u64, now: u64) -> io::Result<()> {
        let (turn, oldest) = (round % SWEEP_ROUNDS, now.saturating_sub(self.window));
        self.shards
            .iter()
            .skip(turn as usize)
            .step_by(SWEEP_ROUNDS as usize)
            .for_each(|shard| shard.lock().sweep(oldest));
        self.journal.iter().filter(|_| turn == 0).try_for_each(|journal| journal.rotate(oldest))
    }

    pub fn close(&self) -> io::Result<()> {
        self.journal.iter().try_for_each(Journal::close)
    }

    /// A self-asserted request's nonce belongs to its key, so it cannot use up the real owner's.
    pub(super) fn fingerprint(&self, stamp: Stamp<'_>, self_asserted: Option<&PublicKey>) -> u64 {
        let key = self_asserted.map_or(&[][..], |key| key.as_bytes());
        self.hash.of(&[stamp.id.as_bytes(), stamp.nonce.as_bytes(), key]) as u64
    }

    /// `twin` is the fingerprint that the same signature had if its key has since been published or withdrawn.
    pub(super) fn insert(
        &self,
        nonce: Nonce,
        twin: Option<u64>,
        other_owner: impl Fn() -> Owner,
        now: u64,
    ) -> Result<(), Rejection> {
        if twin.is_some_and(|twin| self.contains(twin, now)) {
            return Err(Rejection::Reused);
        }
        self.shard(nonce.fingerprint).insert(nonce, other_owner, now.saturating_sub(self.window))
    }

    pub(super) fn contains(&self, fingerprint: u64, now: u64) -> bool {
        self.shard(fingerprint).contains(fingerprint, now.saturating_sub(self.window))
    }

    pub(super) fn shard(&self, fingerprint: u64) -> parking_lot::MutexGuard<'_, Shard> {
        self.shards[(fingerprint >> FINGERPRINT_BITS) as usize * self.shards.len() / MAX_SHARDS].lock()
    }
}
