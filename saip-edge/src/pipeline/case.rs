//! One claim on its way through the pipeline, whatever its protocol.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use saip_limits::clock::{Now, monotonic};
use saip_limits::registered_domain;
use saip_policy::{ClassLimit, Payer, Rule, Till};
use saip_proto::{Class, Outcome, PublicKey, Record, Subject};
use saip_verify::internal::{
    DnsError, Found, Job, ReplayError, Reputation, Search, Shed, Signed, Source, Stamp, Verified, is_within, steps,
};

use super::{Admission, Ground, Hint, Node, Notes, Pipeline, Refusal, Request, Settings, admit};
use crate::kernel::Generation;

/// The settings under which a request is judged.
pub(super) struct Snapshot<'a> {
    pub till: Option<&'a Till>,
    pub generation: Generation,
    pub settings: Arc<Settings>,
}

pub(super) struct Case<'a> {
    pub shared: &'a Node,
    pub pipeline: &'a Pipeline,
    pub settings: &'a Settings,
    pub generation: Generation,
    pub request: Request<'a>,
    /// The name by which the kernel knows the claim, if it can.
    pub id: Option<&'a str>,
    /// With its vendor resolved.
    pub subject: Subject<'a>,
    pub name: String,
    pub rules: Vec<Arc<Rule>>,
    /// Those that are not enforced.
    pub observed: Vec<Arc<Rule>>,
    pub till: Option<&'a Till>,
    pub reputation: Reputation,
    pub now: Now,
    pub notes: RefCell<Option<Box<Notes>>>,
    /// Whether the answer tells of something that has to be on disk first.
    pub needs_commit: Cell<bool>,
    pub is_proved: Cell<bool>,
}

/// How far a claim is borne out.
#[derive(Clone, Debug)]
pub(super) enum Proof {
    Bound(Bound),
    /// No key of its subject has signed. It is `partial` or `self_asserted`.
    Unbound(Outcome),
    /// It is Class 1, which a site may still serve.
    Failed(Refusal),
    /// The same, but its domain has asked that it be served, which it is at a low rate.
    Tolerated(Refusal),
}

/// A key that is bound to the subject has signed the request, or has vouched for the key that did.
#[derive(Clone, Debug)]
pub(super) struct Bound {
    pub signed: Signed,
    pub source: Source,
    /// What else the key's record says.
    pub terms: Option<Arc<Record>>,
    pub ceiling: Class,
}

impl Proof {
    pub fn is_failed(&self) -> bool {
        matches!(self, Self::Failed(_))
    }

    pub fn is_tolerated(&self) -> bool {
        matches!(self, Self::Tolerated(_))
    }
}

impl Bound {
    /// For a key that has no SAIP record.
    pub fn plain(signed: Signed) -> Self {
        Self { signed, source: Source::Nowhere, terms: None, ceiling: Class::Verified }
    }
}

impl Pipeline {
    pub(super) fn snapshot<'a>(&self, till: Option<&'a Till>) -> Snapshot<'a> {
        Snapshot { till, generation: self.generation(), settings: self.shared.settings.load_full() }
    }

    pub(super) fn open_case<'a>(
        &'a self,
        Snapshot { generation, settings, till }: &'a Snapshot<'a>,
        id: &'a str,
        request: Request<'a>,
        now: Now,
    ) -> Case<'a> {
        let subject = settings.vendors.resolve(Subject::split(id));
        let mut rules = settings.rules.with_observed(subject, now);
        let observed = rules.extract_if(.., |rule| !rule.mode.is_enforced()).collect();
        Case {
            shared: &self.shared,
            pipeline: self,
            settings,
            generation: *generation,
            request,
            id: Some(id),
            subject,
            name: settings.vendors.name(subject),
            rules,
            observed,
            till: *till,
            is_proved: Cell::new(false),
            reputation: self.shared.suspects.reputation(request.client, request.connection, now.monotonic),
            now,
            notes: RefCell::default(),
            needs_commit: Cell::new(false),
        }
    }
}

impl Case<'_> {
    pub fn obey_blocks(&self) -> Result<(), Refusal> {
        for rule in self.rules.iter().chain(&self.observed) {
            steps::note("rule", || format!("{}: {}{}", rule.pattern, rule.action, rule.mode.remark()));
        }

        let Some(rule) = saip_policy::refusal_before_proof(&self.rules) else { return Ok(()) };
        let take = |mut paid_until| self.shared.answers.take(&mut paid_until, self.now.monotonic).then_some(paid_until);
        let ground = match self.id {
            Some(_) => {
                Ground::Subject { is_past_answering: rule.answers.fetch_update(Relaxed, Relaxed, take).is_err() }
            }
            None => Ground::Request,
        };
        Err(Refusal { ground, ..admit::refusal_by(rule) })
    }

    /// An agent's own DNS can keep its request waiting, and a block that was made meanwhile binds it.
    pub fn obey_new_rules(&self) -> Result<(), Refusal> {
        if self.pipeline.generation() == self.generation {
            return Ok(());
        }
        let settings = self.shared.settings.load();
        let rules = settings.rules.matching(settings.vendors.resolve(self.subject), Now::read());
        saip_policy::refusal_before_proof(&rules).map_or(Ok(()), |rule| Err(admit::refusal_by(rule)))
    }

    pub fn check_time(&self, name: &str, ts: u64, window: u64) -> Result<(), Refusal> {
        let now = self.now.unix();
        steps::note(steps::SIGNED_AT, || ts.to_string());
        if ts.abs_diff(now) <= window {
            return Ok(());
        }
        let (offset, side) = (ts.abs_diff(now), if ts > now { "ahead of" } else { "behind" });
        let detail =
            format!("{name} is {offset} s {side} the server's time, which is {now}; at most {window} s is allowed");
        Err(Refusal::new(Outcome::TimestampInvalid, detail).with(Hint::ServerTime(now)))
    }

    pub async fn find_keys(&self, search: Search<'_>) -> Result<Found, Refusal> {
        saip_verify::internal::find(&self.settings.pinned, &self.shared.dns, search).await.map_err(lookup_failure)
    }

    /// `is_known` says whether the key is bound to an identity.
    pub async fn check(
        &self,
        key: PublicKey,
        is_known: bool,
        message: &Rc<[u8]>,
        signature: [u8; 64],
    ) -> Result<Option<Signed>, Refusal> {
        let job = Job { key, is_known, message: message.clone(), signature };
        let verdict = self.pipeline.batcher.verify(job, self.reputation).await;
        steps::note("signature", || {
            format!("{} under {key}", if matches!(verdict, Ok(Some(_))) { "valid" } else { "NOT valid" })
        });
        verdict.map_err(shed)
    }

    /// Spends the nonce of a request that has waited for its key or its body. Were it let in after its window,
    /// the nonce's first use might have been forgotten.
    pub async fn use_nonce(&self, bound: &Bound, stamp: Stamp<'_>, window: u64) -> Result<(), Refusal> {
        let now = (self.now.unix_ms + (monotonic() - self.now.monotonic) / 1_000_000) / 1000;
        if stamp.ts + window < now {
            return Err(Refusal::new(
                Outcome::TimestampInvalid,
                "the signature grew too old while the request was arriving",
            )
            .with(Hint::ServerTime(now)));
        }
        let spent = self.pipeline.recorder.record(&self.agent(bound), &bound.signed, stamp, now).await;
        spent.map_err(|error| self.replay_refusal(error))?;
        self.use_nonce_in_fleet(stamp, &[]).await
    }

    pub fn payer(&self) -> Payer<'_> {
        Payer { client: self.request.client, now: monotonic(), till: self.till }
    }

    /// Charges a failure to its sender. A request that was served must not come round again as Class 1.
    pub fn fail(&self, failure: Proof, stamp: Option<Stamp<'_>>) -> Result<Proof, Refusal> {
        self.charge_sender();
        let could_be_replay = match &failure {
            Proof::Failed(refusal) => {
                self.settings.classes.unverified != ClassLimit::Reject && refusal.outcome != Outcome::SigInvalid
            }
            _ => true,
        };
        if could_be_replay && stamp.is_some_and(|stamp| self.shared.nonces.is_used(stamp, self.now.unix())) {
            return Err(self.replay_refusal(ReplayError::Reused));
        }
        Ok(failure)
    }

    pub fn require_https(&self, protocol: &str) -> Result<(), Refusal> {
        let detail =
            || format!("{protocol} needs HTTPS, at the edge or at a trusted proxy that sets X-Forwarded-Proto");
        if self.request.message().is_https { Ok(()) } else { Err(Refusal::new(Outcome::InsecureTransport, detail())) }
    }

    /// Whether the client has a trusted certificate for a name that the owner of `domain` holds.
    pub fn is_certified_for(&self, domain: &str) -> bool {
        let is_theirs = |name: &String| is_within(name, domain) && registered_domain(name) == registered_domain(domain);
        self.request.certified.iter().any(is_theirs)
    }

    /// Work that was wasted is charged to whoever sent the request, never to the identity that it names.
    pub fn charge_sender(&self) {
        self.shared.suspects.charge(self.request.client, self.request.connection, self.now.monotonic);
    }

    pub fn agent<'b>(&'b self, bound: &'b Bound) -> Verified<'b> {
        let mut agent = Verified::new(&bound.signed, self.subject, bound.source.instance_record());
        agent.ceiling = bound.ceiling;
        agent
    }

    pub fn note(&self, write: impl FnOnce(&mut Notes)) {
        write(self.notes.borrow_mut().get_or_insert_default());
    }

    /// Gives the decision once all that its answer tells of is on disk.
    pub async fn settle(&self, decision: Result<Admission, Refusal>) -> Result<Admission, Refusal> {
        if self.needs_commit.get() && !self.pipeline.committer.commit().await {
            self.notes.take();
            return Err(Refusal::temporary("the agent's sequence or score could not be written to disk"));
        }
        decision
    }
}

pub(super) fn lookup_failure((name, error): (String, DnsError)) -> Refusal {
    Refusal::temporary(format!("cannot look up {name} just now: {error}"))
}

pub(super) fn shed(_: Shed) -> Refusal {
    Refusal::temporary("the server is busy, and many signatures from this address have failed")
}
