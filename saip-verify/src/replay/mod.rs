//! Serves each signature at most once: across threads, restarts and `kill -9`.

mod journal;
mod narrowing;
mod nonce;
mod sequence;
mod shard;
mod slots;
#[cfg(test)]
mod tests;

use std::cell::{OnceCell, RefCell};
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use journal::Journal;
use nonce::{Nonce, Owner};
use parking_lot::Mutex;
use saip_limits::{KeyedHash, registered_domain};
use saip_proto::PublicKey;
pub use sequence::{SequenceError, SequenceState};
use shard::{FINGERPRINT_BITS, Rejection, Shard};

use crate::batch::Signed;
use crate::identity::Verified;

/// Fingerprints spread evenly, so each shard is a fair sample of the whole cache, and can decide by
/// itself whose window to narrow. This many nonces make a good sample and a quick rebuild.
const SHARD_CAPACITY: usize = 16_384;
const MAX_SHARDS: usize = 4096;
/// Every shard is swept once in this many calls of [`Nonces::sweep`].
const SWEEP_ROUNDS: u64 = 32;

/// By how many seconds the clock of a self-asserted sender may always be ahead.
const SELF_ASSERTED_LEAD: u64 = 10;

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
}

/// The nonces that all workers share.
pub struct Nonces {
    hash: KeyedHash,
    shards: Box<[Mutex<Shard>]>,
    /// For how many seconds after its timestamp a nonce is live.
    window: u64,
    journal: Journal,
    /// Until it is set, a verified request need not look for a self-asserted twin.
    has_self_asserted: AtomicBool,
}

impl Nonces {
    pub fn open(folder: &Path, (capacity, window): (usize, u64), workers: usize, now: u64) -> anyhow::Result<Self> {
        let journal = Journal::open(folder, workers, now)?;
        let count = capacity.div_ceil(SHARD_CAPACITY).min(MAX_SHARDS);
        let shards = (0..count).map(|_| Mutex::new(Shard::new(capacity.div_ceil(count)))).collect();
        let nonces =
            Self { hash: KeyedHash::new(&journal.secret()), shards, window, journal, has_self_asserted: false.into() };
        let oldest = now.saturating_sub(window);
        let mut forgotten = nonces.journal.forgotten_up_to();
        nonces.journal.recover(|nonce| {
            nonces.has_self_asserted.fetch_or(nonce.owner.is_self_asserted(), SeqCst);
            if nonce.ts >= oldest {
                nonces.shard(nonce.fingerprint).recover(nonce, oldest);
            } else {
                forgotten = forgotten.max(nonce.ts);
            }
        })?;
        nonces.shards.iter().for_each(|shard| shard.lock().forget_up_to(forgotten));
        Ok(nonces)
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
        if turn == 0 { self.journal.rotate(oldest) } else { Ok(()) }
    }

    pub fn close(&self) -> io::Result<()> {
        self.journal.close()
    }

    /// A self-asserted request's nonce belongs to its key, so it cannot use up the real owner's.
    fn fingerprint(&self, stamp: Stamp<'_>, self_asserted: Option<&PublicKey>) -> u64 {
        let key = self_asserted.map_or(&[][..], |key| key.as_bytes());
        self.hash.of(&[stamp.id.as_bytes(), stamp.nonce.as_bytes(), key]) as u64
    }

    fn contains(&self, fingerprint: u64, now: u64) -> bool {
        self.shard(fingerprint).contains(fingerprint, now.saturating_sub(self.window))
    }

    fn shard(&self, fingerprint: u64) -> parking_lot::MutexGuard<'_, Shard> {
        self.shards[(fingerprint >> FINGERPRINT_BITS) as usize * self.shards.len() / MAX_SHARDS].lock()
    }
}

/// One worker's way to use up nonces. Those of one batch are written down together.
pub struct NonceRecorder {
    nonces: Arc<Nonces>,
    worker: usize,
    gathering: RefCell<Rc<Group>>,
    /// The last vendor, and the hash of its registered domain, which takes long to find.
    last_vendor: RefCell<(String, u16)>,
}

#[derive(Default)]
struct Group {
    nonces: RefCell<Vec<Nonce>>,
    written: OnceCell<Result<(), io::ErrorKind>>,
}

impl NonceRecorder {
    pub fn new(nonces: Arc<Nonces>, worker: usize) -> Self {
        Self { nonces, worker, gathering: RefCell::default(), last_vendor: RefCell::default() }
    }

    pub async fn record(
        &self,
        agent: &Verified<'_>,
        signed: &Signed,
        stamp: Stamp<'_>,
        now: u64,
    ) -> Result<(), ReplayError> {
        let (nonces, subject) = (&self.nonces, agent.subject());
        // An id can reach its key by two records. Which one may change between a request and its replay.
        let typed = [subject.kind, "-", subject.instance].concat();
        let (label, other) =
            if agent.proves_type() { (&*typed, subject.instance) } else { (subject.instance, &*typed) };
        let nonce = Nonce {
            fingerprint: nonces.fingerprint(stamp, None),
            ts: stamp.ts,
            owner: self.owner(subject.vendor, label),
        };
        let twin = nonces.has_self_asserted.load(SeqCst).then(|| nonces.fingerprint(stamp, Some(signed.key())));
        self.commit(nonce, twin, || self.owner(subject.vendor, other), now).await
    }

    /// For a claim that no key of its id has signed. `key` is the one that has, or [`Signed::NO_KEY`].
    pub async fn record_self_asserted(&self, key: &PublicKey, stamp: Stamp<'_>, now: u64) -> Result<(), ReplayError> {
        let nonces = &self.nonces;
        let owner = Owner::self_asserted(nonces.hash.of(&[key.as_bytes()]) as u16);
        let nonce = Nonce { fingerprint: nonces.fingerprint(stamp, Some(key)), ts: stamp.ts, owner };
        // Self-asserted keys are narrowed together, so one of them must not be able to put their floor in the future.
        if stamp.ts > now + SELF_ASSERTED_LEAD && !nonces.shard(nonce.fingerprint).is_sparse() {
            return Err(ReplayError::TooFarAhead(now + SELF_ASSERTED_LEAD));
        }
        nonces.has_self_asserted.store(true, SeqCst);
        self.commit(nonce, Some(nonces.fingerprint(stamp, None)), || owner, now).await
    }

    fn owner(&self, vendor: &str, label: &str) -> Owner {
        let (hash, (last, domain)) = (&self.nonces.hash, &mut *self.last_vendor.borrow_mut());
        if last != vendor {
            vendor.clone_into(last);
            *domain = hash.of(&[registered_domain(vendor).as_bytes()]) as u16;
        }
        Owner::new(*domain, hash.of(&[vendor.as_bytes(), label.as_bytes()]) as u16)
    }

    /// `twin` is the fingerprint that the same signature had if its key has since been published or withdrawn.
    async fn commit(
        &self,
        nonce: Nonce,
        twin: Option<u64>,
        other_owner: impl Fn() -> Owner,
        now: u64,
    ) -> Result<(), ReplayError> {
        if twin.is_some_and(|twin| self.nonces.contains(twin, now)) {
            return Err(ReplayError::Reused);
        }
        let inserted =
            self.nonces.shard(nonce.fingerprint).insert(nonce, other_owner, now.saturating_sub(self.nonces.window));
        inserted.map_err(|rejection| match rejection {
            Rejection::Reused => ReplayError::Reused,
            Rejection::Forgotten(floor) => ReplayError::Forgotten(floor),
        })?;

        let group = self.gathering.borrow().clone();
        group.nonces.borrow_mut().push(nonce);
        let_others_run().await;
        let written = group.written.get_or_init(|| {
            self.gathering.take();
            self.nonces.journal.append(self.worker, &group.nonces.borrow()).map_err(|error| error.kind())
        });
        written.map_err(ReplayError::Journal)
    }
}

/// Goes to the back of the run queue. Unlike tokio's `yield_now`, it does not wait for the I/O driver.
async fn let_others_run() {
    let mut has_waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
