//! Signature checks, gathered from all of a worker's connections into batches.

mod cache;
mod reputation;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ParsedPublicKey, RSA_PSS_2048_8192_SHA512, RsaPublicKeyComponents, UnparsedPublicKey,
};
pub use cache::SignatureCache;
pub use reputation::{ConnectionReputation, Reputation, Suspects};
use saip_ed25519::{Check, Verifier};
use saip_limits::Lines;
use saip_proto::web_bot_auth::WebKey;
use saip_proto::{PublicKey, RollingKey, Secret};
use tokio::sync::{Notify, oneshot};

/// The most signatures in one batch. More would gain little, and delay the first of them.
const BATCH: usize = 64;
/// How many suspects' signatures are checked each time that everyone else has had a turn.
const SUSPECT_BATCH: usize = 4;
/// How many signatures of each suspect reputation may wait on one worker. Past that, the address with the most
/// has its oldest shed.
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
    good: RefCell<VecDeque<Waiting>>,
    /// By reputation.
    suspects: [RefCell<Lines<Waiting>>; 2],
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

    pub fn by_parsed_key(key: &ParsedPublicKey, message: &[u8], signature: &[u8]) -> Option<Self> {
        key.verify_sig(message, signature).ok().map(|()| Self(Self::NO_KEY))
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
        let suspects = [(); 2].map(|()| Lines::new(SUSPECT_QUEUE).into());
        let batcher = Rc::new(Self { good: RefCell::default(), suspects, arrived: Notify::new() });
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
        let (sender, verdict) = oneshot::channel();
        match reputation.suspect() {
            None => self.good.borrow_mut().push_back((job, sender)),
            Some((kind, owner)) => drop(self.suspects[kind].borrow_mut().push(owner, (job, sender))),
        }
        self.arrived.notify_one();
        verdict.await.map_err(|_| Shed)
    }

    async fn run(self: Rc<Self>, verifier: Arc<Verifier>) {
        let mut batch = Vec::new();
        let mut verify_some = |most, next: &dyn Fn() -> Option<Waiting>| {
            batch.extend(std::iter::from_fn(next).take(most));
            verify_all(&verifier, &mut batch)
        };
        loop {
            while verify_some(BATCH, &|| self.good.borrow_mut().pop_front()) {}
            if self.suspects.iter().any(|queue| verify_some(SUSPECT_BATCH, &|| queue.borrow_mut().pop())) {
                tokio::task::yield_now().await;
            } else {
                self.arrived.notified().await;
            }
        }
    }
}

/// Verifies a batch, and leaves it empty. False if it was so already.
fn verify_all(verifier: &Verifier, batch: &mut Vec<Waiting>) -> bool {
    if batch.is_empty() {
        return false;
    }
    let checks: Vec<Check> = batch
        .iter()
        .filter_map(|(job, _)| job.as_ref())
        .map(|job| {
            let check = if job.is_known { Check::known_key } else { Check::one_time_key };
            check(job.key.as_bytes(), &job.message, &job.signature)
        })
        .collect();
    let mut verdicts = verifier.verify(&checks).into_iter();
    for (job, sender) in batch.drain(..) {
        // The request is gone if its client is.
        let _ = sender.send(job.and_then(|_| verdicts.next()) == Some(true));
    }
    true
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;
    use saip_limits::Owner;

    use super::*;

    #[tokio::test(flavor = "local")]
    async fn suspects_are_verified_last_and_shed_first() {
        let batcher = Batcher::start(Arc::new(Verifier::new(0)));
        let finished = Rc::new(RefCell::new(Vec::new()));
        let [flooder, other] = [1, 2].map(|host| Owner::address([192, 0, 2, host].into()));
        let arrivals = [Reputation::SuspectConnection(flooder), Reputation::SuspectAddress(flooder), Reputation::Good];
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
        let late = Reputation::SuspectConnection(other);
        join_all((0..900).map(|number| arrivals[number % 3]).chain([late]).map(submit)).await;

        let finished = finished.take();
        let places =
            |reputation| (0..finished.len()).filter(|place| finished[*place] == reputation).collect::<Vec<_>>();
        let [connection, address, good] = arrivals.map(places);
        assert_eq!(good.len(), 300);
        assert_eq!(places(late).len(), 1);
        assert!((SUSPECT_QUEUE - 1..300).contains(&connection.len()), "{}", connection.len());
        assert!(good[299] < address[20] && address[SUSPECT_QUEUE - 1] < connection[0]);
    }
}
