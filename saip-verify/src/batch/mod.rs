//! Signature checks, gathered from all of a worker's connections into batches.

mod cache;
mod reputation;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, RSA_PSS_2048_8192_SHA512, RsaPublicKeyComponents, UnparsedPublicKey,
};
pub use cache::SignatureCache;
pub use reputation::{ConnectionReputation, Reputation, Suspects};
use saip_ed25519::{Check, Verifier};
use saip_proto::web_bot_auth::WebKey;
use saip_proto::{PublicKey, RollingKey, Secret};
use tokio::sync::{Notify, oneshot};

/// The most signatures in one batch. More would gain little, and delay the first of them.
const BATCH: usize = 64;
/// How many suspects' signatures are checked each time that everyone else has had a turn.
const SUSPECT_BATCH: usize = 4;
/// How many signatures of each suspect reputation may wait on one worker. More are shed.
const SUSPECT_QUEUE: usize = 256;

/// One signature to check.
pub struct Job {
    pub key: PublicKey,
    /// Whether the key is bound to an identity, and so may earn a table.
    pub is_known: bool,
    pub message: Rc<[u8]>,
    pub signature: [u8; 64],
}

/// The proof that a key made a signature. Only a check makes one.
#[derive(Clone, Debug)]
pub struct Signed(PublicKey);

/// The signature was not checked, because too many from suspects are waiting.
pub struct Shed;

/// One worker's queue of signatures. A batch is whatever is waiting when the worker has polled its
/// ready connections, so no request waits on a timer.
pub struct Batcher {
    /// By reputation.
    queues: [RefCell<VecDeque<Waiting>>; 3],
    arrived: Notify,
}

/// One without a job only waits for its turn.
type Waiting = (Option<Job>, oneshot::Sender<bool>);

impl Signed {
    /// What stands for a secret, and for no key at all. No signature verifies under it.
    pub const NO_KEY: PublicKey = PublicKey::from_bytes([0; 32]);

    pub fn by_secret(secret: &Secret, message: &[u8], tag: &[u8; 32]) -> Option<Self> {
        secret.has_tagged(message, tag).then_some(Self(Self::NO_KEY))
    }

    pub fn by_rolling_key(key: &RollingKey, message: &[u8], tag: &[u8; 32]) -> Option<Self> {
        key.has_tagged(message, tag).then_some(Self(Self::NO_KEY))
    }

    /// For the algorithms that are not batched.
    pub fn by_web_key(key: &WebKey, message: &[u8], signature: &[u8]) -> Option<Self> {
        let verified = match key {
            WebKey::Ed25519(_) => return None,
            WebKey::P256([x, y]) => {
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, [&[4], &x[..], y].concat()).verify(message, signature)
            }
            WebKey::Rsa { n, e } => {
                RsaPublicKeyComponents { n, e }.verify(&RSA_PSS_2048_8192_SHA512, message, signature)
            }
        };
        verified.ok().map(|()| Self(Self::NO_KEY))
    }

    pub fn key(&self) -> &PublicKey {
        &self.0
    }

    #[cfg(test)]
    pub fn assumed() -> Self {
        Self(Self::NO_KEY)
    }
}

impl Batcher {
    /// Starts the task that verifies, on this thread.
    pub fn start(verifier: Arc<Verifier>) -> Rc<Self> {
        let batcher = Rc::new(Self { queues: Default::default(), arrived: Notify::new() });
        tokio::task::spawn_local(batcher.clone().run(verifier));
        batcher
    }

    pub async fn verify(&self, job: Job, reputation: Reputation) -> Result<Option<Signed>, Shed> {
        let key = job.key;
        Ok(self.wait(Some(job), reputation).await?.then_some(Signed(key)))
    }

    /// Waits as a signature would, for a check that the caller makes itself.
    pub async fn turn(&self, reputation: Reputation) -> Result<(), Shed> {
        self.wait(None, reputation).await.map(drop)
    }

    async fn wait(&self, job: Option<Job>, reputation: Reputation) -> Result<bool, Shed> {
        let queue = &self.queues[reputation as usize];
        if reputation != Reputation::Good && queue.borrow().len() >= SUSPECT_QUEUE {
            return Err(Shed);
        }
        let (sender, verdict) = oneshot::channel();
        queue.borrow_mut().push_back((job, sender));
        self.arrived.notify_one();
        verdict.await.map_err(|_| Shed)
    }

    async fn run(self: Rc<Self>, verifier: Arc<Verifier>) {
        let [good, suspects @ ..] = &self.queues;
        loop {
            while verify_some(&verifier, good, BATCH) {}
            if suspects.iter().any(|queue| verify_some(&verifier, queue, SUSPECT_BATCH)) {
                tokio::task::yield_now().await;
            } else {
                self.arrived.notified().await;
            }
        }
    }
}

/// Verifies the first jobs of a queue. False if it is empty.
fn verify_some(verifier: &Verifier, queue: &RefCell<VecDeque<Waiting>>, most: usize) -> bool {
    let mut queue = queue.borrow_mut();
    let count = queue.len().min(most);
    if count == 0 {
        return false;
    }
    let checks: Vec<Check> = queue
        .range(..count)
        .filter_map(|(job, _)| job.as_ref())
        .map(|job| {
            let check = if job.is_known { Check::known_key } else { Check::one_time_key };
            check(job.key.as_bytes(), &job.message, &job.signature)
        })
        .collect();
    let mut verdicts = verifier.verify(&checks).into_iter();
    for (job, sender) in queue.drain(..count) {
        // The request is gone if its client is.
        let _ = sender.send(job.and_then(|_| verdicts.next()) == Some(true));
    }
    true
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test(flavor = "local")]
    async fn suspects_are_verified_last_and_shed_first() {
        let batcher = Batcher::start(Arc::new(Verifier::new(0)));
        let finished = Rc::new(RefCell::new(Vec::new()));
        let arrivals = [Reputation::SuspectConnection, Reputation::SuspectAddress, Reputation::Good];
        let submit = |reputation| {
            let (batcher, finished) = (batcher.clone(), finished.clone());
            tokio::task::spawn_local(async move {
                let job = Job {
                    key: PublicKey::from_bytes([0; 32]),
                    is_known: true,
                    message: [].into(),
                    signature: [0xff; 64],
                };
                if batcher.verify(job, reputation).await.is_ok() {
                    finished.borrow_mut().push(reputation);
                }
            })
        };
        join_all((0..900).map(|number| submit(arrivals[number % 3]))).await;

        let finished = finished.take();
        let places =
            |reputation| (0..finished.len()).filter(|place| finished[*place] == reputation).collect::<Vec<_>>();
        let [connection, address, good] = arrivals.map(places);
        assert_eq!(good.len(), 300);
        assert!((SUSPECT_QUEUE..300).contains(&connection.len()), "{}", connection.len());
        assert!(good[299] < address[20] && address[SUSPECT_QUEUE - 1] < connection[0]);
    }
}
