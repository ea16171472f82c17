//! The steps that checking a claim takes, whatever its protocol.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use saip_proto::{Outcome, PublicKey, Subject};

use crate::batch::{Batcher, Job, Reputation, Shed, Signed};
use crate::failure::{Failure, Hint};
use crate::keys::{self, DnsError, Found, Search};
use crate::name::Name;
use crate::proof::{Findings, Proof, Signer};
use crate::replay::{Holder, NonceRecorder, ReplayError, SharedNonce, SharedStore, Stamp};
use crate::request::Request;
use crate::resources::Resources;
use crate::settings::Settings;
use crate::steps;

/// One claim being checked.
pub struct Check<'a> {
    pub request: &'a Request<'a>,
    pub name: &'a Name,
    pub subject: Subject<'a>,
    pub settings: &'a Settings,
    pub resources: &'a Resources,
    pub batcher: &'a Batcher,
    pub nonces: &'a NonceRecorder,
    pub store: Option<&'a dyn SharedStore>,
    /// The sender's, which decides who goes first when there is too much to check.
    pub reputation: Reputation,
    pub findings: RefCell<Option<Box<Findings>>>,
    /// The identity's real name, if the check has shown `name` to be only another spelling.
    pub renamed: Cell<Option<Name>>,
    /// Whether it waits only for this server.
    pub is_in_brief_wait: Cell<bool>,
}

impl Check<'_> {
    /// When the request arrived, in Unix seconds.
    pub fn now(&self) -> u64 {
        self.request.arrived.unix()
    }

    /// `field` is what the protocol calls the timestamp.
    pub fn require_time(&self, field: &str, ts: u64, window: u64) -> Result<(), Failure> {
        let now = self.now();
        steps::note(steps::SIGNED_AT, || ts.to_string());
        if ts.abs_diff(now) <= window {
            return Ok(());
        }
        let (offset, side) = (ts.abs_diff(now), if ts > now { "ahead of" } else { "behind" });
        let detail =
            format!("{field} is {offset} s {side} the server's time, which is {now}; at most {window} s is allowed");
        Err(Failure::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)))
    }

    pub fn require_https(&self, protocol: &str) -> Result<(), Failure> {
        let detail =
            || format!("{protocol} needs HTTPS, at the edge or at a trusted proxy that sets X-Forwarded-Proto");
        if self.request.is_https { Ok(()) } else { Err(Failure::new(Outcome::InsecureTransport, detail())) }
    }

    pub async fn find_keys(&self, search: Search<'_>) -> Result<Found, Failure> {
        let found = keys::find(&self.settings.pinned, &self.resources.dns, search).await;
        found.map_err(|(name, error)| lookup_failure(&name, &error))
    }

    /// Checks an Ed25519 signature in the next batch. `is_known` says whether the key is bound to an identity.
    pub async fn verify(
        &self,
        key: PublicKey,
        is_known: bool,
        message: &Rc<[u8]>,
        signature: [u8; 64],
    ) -> Result<Option<Signed>, Failure> {
        let job = Job { key, is_known, message: message.clone(), signature };
        let verdict = self.briefly(self.batcher.verify(job, self.reputation)).await;
        steps::note("signature", || {
            format!("{} under {key}", if matches!(verdict, Ok(Some(_))) { "valid" } else { "NOT valid" })
        });
        verdict.map_err(shed)
    }

    /// Waits as a batched signature would, before a check that the protocol makes itself.
    pub async fn wait_turn(&self) -> Result<(), Failure> {
        self.briefly(self.batcher.turn(self.reputation)).await.map_err(shed)
    }

    /// Uses up a nonce of the identity, here and in the shared store. `now` is in Unix seconds.
    pub async fn use_nonce(&self, signer: &Signer, stamp: Stamp<'_>, now: u64) -> Result<(), Failure> {
        let recorded = self.briefly(self.nonces.record(self.subject, signer, stamp, now)).await;
        recorded.map_err(|error| self.replay_failure(error))?;
        self.use_shared_nonce(stamp, &[], Holder::Vendor(self.subject.vendor)).await
    }

    /// The same for a request that has waited for its key or its body. Were it let in after its window, the
    /// nonce's first use might have been forgotten.
    pub async fn use_nonce_after_wait(&self, signer: &Signer, stamp: Stamp<'_>, window: u64) -> Result<(), Failure> {
        let now = self.request.arrived.advanced().unix();
        if stamp.ts + window < now {
            let detail = "the signature grew too old while the request was arriving";
            return Err(Failure::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)));
        }
        self.use_nonce(signer, stamp, now).await
    }

    /// For a claim that no key of its id has signed. The nonce belongs to `key`, so it costs the id nothing.
    pub async fn use_own_nonce(&self, key: &PublicKey, stamp: Stamp<'_>) -> Result<(), Failure> {
        let recorded = self.briefly(self.nonces.record_self_asserted(key, stamp, self.now())).await;
        recorded.map_err(|error| self.replay_failure(error))?;
        self.use_shared_nonce(stamp, key.as_bytes(), Holder::Sender(self.request.client)).await
    }

    /// Charges a failed claim to its sender. A request that was served must not come round again as Class 1.
    pub fn fail(&self, proof: Proof, stamp: Option<Stamp<'_>>) -> Result<Proof, Failure> {
        self.charge_sender();
        let could_be_served_again = match &proof {
            Proof::Failed(failure) => self.settings.serves_unverified && failure.outcome != Outcome::SigInvalid,
            _ => true,
        };
        if could_be_served_again && stamp.is_some_and(|stamp| self.resources.nonces.is_used(stamp, self.now())) {
            return Err(self.replay_failure(ReplayError::Reused));
        }
        Ok(proof)
    }

    /// Work that was wasted is charged to whoever sent the request, never to the identity that it names.
    pub fn charge_sender(&self) {
        let Request { client, connection, arrived, .. } = *self.request;
        self.resources.recent.suspects.charge(client, connection, arrived.monotonic);
    }

    pub fn note(&self, write: impl FnOnce(&mut Findings)) {
        write(self.findings.borrow_mut().get_or_insert_default());
    }

    /// Waits for something that no sender can hold up.
    pub async fn briefly<T>(&self, wait: impl Future<Output = T>) -> T {
        self.is_in_brief_wait.set(true);
        let result = wait.await;
        self.is_in_brief_wait.set(false);
        result
    }

    async fn use_shared_nonce(&self, stamp: Stamp<'_>, key: &[u8], holder: Holder<'_>) -> Result<(), Failure> {
        let Some(store) = self.store else { return Ok(()) };
        let nonce = SharedNonce::new(stamp, key, holder, self.settings.windows.longest(), self.now());
        match self.briefly(store.use_nonce(nonce)).await? {
            Some(false) => Err(self.replay_failure(ReplayError::Reused)),
            Some(true) | None => Ok(()),
        }
    }

    fn replay_failure(&self, error: ReplayError) -> Failure {
        let narrowed = |detail| Failure::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(self.now()));
        match error {
            ReplayError::Reused => {
                self.charge_sender();
                Failure::new(Outcome::NonceReused, "this id has used this nonce before; sign each request anew")
            }
            ReplayError::Forgotten(floor) => {
                narrowed(format!("the time window is narrowed for this id, so ts must be later than {floor}"))
            }
            ReplayError::TooFarAhead(latest) => {
                narrowed(format!("the time window is narrowed for self-asserted keys, so ts must be at most {latest}"))
            }
            ReplayError::Journal(kind) => Failure::temporary(format!("the nonce could not be written to disk: {kind}")),
            ReplayError::Unanswered => Failure::unanswered(),
        }
    }
}

pub fn lookup_failure(name: &str, error: &DnsError) -> Failure {
    Failure::temporary(format!("cannot look up {name} just now: {error}"))
}

fn shed(_: Shed) -> Failure {
    Failure::temporary("the server is busy, and many signatures from this address have failed")
}
