//! Counts and logs each verdict, in this one place.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use saip_proto::{Class, Context, Outcome};

use super::{Audit, Request, Verdict};
use crate::clock::Now;
use crate::log_gate::LogGate;

const OUTCOMES: usize = Outcome::ALL.len();
const LOGGED_TARGET_LEN: usize = 200;

pub struct Report {
    /// By worker.
    counts: Box<[Counts]>,
    /// By outcome, so that a flood of one cannot hide another.
    gates: [LogGate; OUTCOMES],
    violations: LogGate,
    pub audit: Option<Audit>,
}

/// On cache lines of its own, so that workers do not slow each other.
#[derive(Default)]
#[repr(align(128))]
struct Counts([AtomicU64; OUTCOMES]);

impl Report {
    pub fn new(workers: usize, audit: Option<Audit>) -> Self {
        let (gates, violations) = Default::default();
        Self { counts: (0..workers).map(|_| Counts::default()).collect(), gates, violations, audit }
    }

    pub fn record(&self, worker: usize, verdict: &Verdict<'_>, request: &Request<'_>, now: Now) {
        let (outcome, Request { client, context, .. }) = (verdict.outcome(), *request);
        self.counts[worker].0[outcome as usize].fetch_add(1, Relaxed);
        if let Some(audit) = self.audit.as_ref().filter(|_| verdict.protocol.is_some() || verdict.name.is_some()) {
            audit.record(verdict, request, now);
        }
        for violation in verdict.notes.iter().flat_map(|notes| notes.notices()).filter(|_| self.may_log_violation()) {
            tracing::info!(subject = verdict.name, %client, violation, "a letter of intent is broken");
        }

        let is_notable = verdict.decision.as_ref().map_or(true, |admission| admission.class == Class::Unverified);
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

    pub fn totals(&self) -> impl Iterator<Item = (Outcome, u64)> {
        let total = |outcome: Outcome| self.counts.iter().map(|counts| counts.0[outcome as usize].load(Relaxed)).sum();
        Outcome::ALL.iter().map(move |outcome| (*outcome, total(*outcome)))
    }

    pub fn summarize(&self) {
        self.violations.summarize("violations");
        self.gates
            .iter()
            .zip(Outcome::ALL)
            .for_each(|(gate, outcome)| gate.summarize(format_args!("requests with result {outcome}")));
    }
}
