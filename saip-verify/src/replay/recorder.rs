//! Uses up nonces, and writes them to the journal a batch at a time.

use std::cell::{OnceCell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use saip_limits::registered_domain;
use saip_proto::{PublicKey, Subject};

use super::cache::{Nonces, ReplayError, Stamp};
use super::nonce::{Nonce, Owner};
use super::shard::Rejection;
use super::successor::{LateNonce, NonceVerdict};
use crate::proof::Signer;

/// By how many seconds the clock of a self-asserted sender may always be ahead.
const SELF_ASSERTED_LEAD: u64 = 10;

/// One worker's way to use up nonces. Those of one batch are written down together.
pub struct NonceRecorder {
    pub(super) nonces: Arc<Nonces>,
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
        subject: Subject<'_>,
        signer: &Signer,
        stamp: Stamp<'_>,
        now: u64,
    ) -> Result<(), ReplayError> {
        let nonces = &self.nonces;
        // An id can reach its key by two records. Which one may change between a request and its replay.
        let typed = [subject.kind, "-", subject.instance].concat();
        let (label, other) =
            if signer.proves_type() { (&*typed, subject.instance) } else { (subject.instance, &*typed) };
        let nonce = Nonce {
            fingerprint: nonces.fingerprint(stamp, None),
            ts: stamp.ts,
            owner: self.owner(subject.vendor, label),
        };
        let twin = nonces.has_self_asserted.load(SeqCst).then(|| nonces.fingerprint(stamp, Some(signer.signed.key())));
        self.commit(nonce, twin, || self.owner(subject.vendor, other), now).await
    }

    /// For a claim that no key of its id has signed. `key` is the one that has, or `Signed::NO_KEY`.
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

    async fn commit(
        &self,
        nonce: Nonce,
        twin: Option<u64>,
        other_owner: impl Fn() -> Owner,
        now: u64,
    ) -> Result<(), ReplayError> {
        self.nonces.insert(nonce, twin, &other_owner, now).map_err(|rejection| match rejection {
            Rejection::Reused => ReplayError::Reused,
            Rejection::Forgotten(floor) => ReplayError::Forgotten(floor),
        })?;

        let Some(journal) = &self.nonces.journal else { return Ok(()) };
        let group = self.gathering.borrow().clone();
        group.nonces.borrow_mut().push(nonce);
        let_others_run().await;
        let written = group.written.get_or_init(|| {
            self.gathering.take();
            journal.append(self.worker, &group.nonces.borrow()).map_err(|error| error.kind())
        });
        let Err(failure) = *written else { return Ok(()) };
        let successor = self.nonces.successor.get().ok_or(ReplayError::Journal(failure))?;
        let owners = [nonce.owner.0, other_owner().0];
        match successor.use_nonce(LateNonce { fingerprint: nonce.fingerprint, ts: nonce.ts, owners, twin }).await {
            Ok(NonceVerdict::Fresh) => Ok(()),
            Ok(NonceVerdict::Reused) => Err(ReplayError::Reused),
            Ok(NonceVerdict::Forgotten(floor)) => Err(ReplayError::Forgotten(floor)),
            Err(_) => Err(ReplayError::Unanswered),
        }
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
