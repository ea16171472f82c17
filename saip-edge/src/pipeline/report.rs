//! Counts and logs each verdict, in this one place.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use saip_limits::LogLimiter;
use saip_limits::clock::{Now, monotonic};
use saip_proto::{Class, Context, Outcome};

use super::callers::Callers;
use super::{Audit, Request, Verdict};

const OUTCOMES: usize = Outcome::ALL.len();
const LOGGED_TARGET_LEN: usize = 200;

/// The longest time for a verdict in each bucket, in nanoseconds.
pub const VERDICT_BUCKETS: [u64; 7] =
    [100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000, 5_000_000_000, u64::MAX];

pub struct Report {
    /// By worker.
    counts: Box<[Counts]>,
    /// By outcome, so that a flood of one cannot hide another.
    gates: [LogLimiter; OUTCOMES],
    violations: LogLimiter,
    pub audit: Option<Audit>,
    pub callers: Callers,
}

/// On cache lines of its own, so that workers do not slow each other.
#[derive(Default)]
#[repr(align(128))]
struct Counts {
    requests: [AtomicU64; OUTCOMES],
    /// Those that were served, and would have been refused.
    observed: [AtomicU64; OUTCOMES],
    /// Of requests with a claim: those in each of [`VERDICT_BUCKETS`], and their nanoseconds in all.
    times: [AtomicU64; VERDICT_BUCKETS.len()],
    total_time: AtomicU64,
}

impl Report {
    pub fn new(workers: usize, audit: Option<Audit>) -> Self {
        let (gates, violations) = Default::default();
        Self {
            counts: (0..workers).map(|_| Counts::default()).collect(),
            gates,
            violations,
            audit,
            callers: Callers::new(workers),
        }
    }

    pub fn record(&self, worker: usize, verdict: &Verdict<'_>, request: &Request<'_>, now: Now) {
        let (outcome, Request { client, context, .. }) = (verdict.outcome(), *request);
        let (counts, observed) =
            (&self.counts[worker], verdict.notes.as_ref().and_then(|notes| notes.observed.as_ref()));
        counts.requests[outcome as usize].fetch_add(1, Relaxed);
        if observed.is_some() {
            counts.observed[outcome as usize].fetch_add(1, Relaxed);
        }
        if verdict.protocol.is_some() {
            let time = monotonic().saturating_sub(now.monotonic);
            counts.times[VERDICT_BUCKETS.partition_point(|longest| *longest < time)].fetch_add(1, Relaxed);
            counts.total_time.fetch_add(time, Relaxed);
        }
        self.callers.record(worker, verdict, now.monotonic);
        if let Some(audit) = self.audit.as_ref().filter(|_| verdict.protocol.is_some() || verdict.name.is_some()) {
            audit.record(verdict, request, now);
        }
        for violation in verdict.notes.iter().flat_map(|notes| notes.notices()).filter(|_| self.may_log_violation()) {
            tracing::info!(subject = verdict.name, %client, violation, "a letter of intent is broken");
        }

        let is_notable = observed.is_some()
            || verdict.decision.as_ref().map_or(true, |admission| admission.class == Class::Unverified);
        if !(is_notable || tracing::enabled!(tracing::Level::DEBUG)) || !self.gates[outcome as usize].admits() {
            return;
        }
        let (result, subject) = (outcome.as_str(), verdict.name.as_deref());
        let (method, target) = match context {
            Context::Http { method, target } => (method, target),
            Context::Smtp { helo } => ("EHLO", helo),
            _ => ("", ""),
        };
        // Queries often hold secrets. Strings are logged quoted and escaped.
        let path = target.split('?').next().unwrap_or_default();
        let [method, path] = [method, path].map(|text| &text[..text.floor_char_boundary(LOGGED_TARGET_LEN)]);
        match &verdict.decision {
            Err(refusal) => tracing::info!(result, subject, %client, method, path, cause = &*refusal.detail, "refused"),
            Ok(_) if let Some(refusal) = observed => {
                tracing::info!(result, subject, %client, method, path, cause = &*refusal.detail, "would refuse")
            }
            Ok(_) if is_notable => tracing::info!(result, subject, %client, method, path, "served as class 1"),
            Ok(_) => tracing::debug!(result, subject, %client, method, path, "served"),
        }
    }

    /// Whether a line about requests with this outcome may be logged now.
    pub fn may_log(&self, outcome: Outcome) -> bool {
        self.gates[outcome as usize].admits()
    }

    pub fn may_log_violation(&self) -> bool {
        self.violations.admits()
    }

    /// By result: all requests, and those that were only observed to be refused.
    pub fn totals(&self) -> impl Iterator<Item = (Outcome, u64, u64)> {
        Outcome::ALL.iter().map(|&outcome| {
            (
                outcome,
                self.sum(|counts| &counts.requests[outcome as usize]),
                self.sum(|counts| &counts.observed[outcome as usize]),
            )
        })
    }

    /// The count in each of [`VERDICT_BUCKETS`], and the nanoseconds in all.
    pub fn verdict_times(&self) -> ([u64; VERDICT_BUCKETS.len()], u64) {
        (std::array::from_fn(|bucket| self.sum(|counts| &counts.times[bucket])), self.sum(|counts| &counts.total_time))
    }

    fn sum(&self, counter: impl Fn(&Counts) -> &AtomicU64) -> u64 {
        self.counts.iter().map(|counts| counter(counts).load(Relaxed)).sum()
    }

    pub fn summarize(&self) {
        self.violations.summarize("violations");
        self.gates
            .iter()
            .zip(Outcome::ALL)
            .for_each(|(gate, outcome)| gate.summarize(format_args!("requests with result {outcome}")));
    }
}
