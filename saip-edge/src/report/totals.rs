//! Counts and logs each decision, in this one place.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::ArcSwap;
use saip_crawlers::{Confirmation, Purpose};
use saip_limits::LogLimiter;
use saip_limits::clock::monotonic;
use saip_policy::Decision;
use saip_proto::{Class, Context, Outcome};
use saip_verify::internal::{Host, Request};
use saip_verify::{Caller, Evidence};

use super::audit;
use super::callers::Callers;
use super::logs::Logs;
use super::traffic::Traffic;

const OUTCOMES: usize = Outcome::ALL.len();
const LOGGED_TARGET_LEN: usize = 200;
const MAX_HOST_LEN: usize = 253;

/// The longest time for a verdict in each bucket, in nanoseconds.
pub const VERDICT_BUCKETS: [u64; 7] =
    [100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000, 5_000_000_000, u64::MAX];

pub struct Report {
    /// By worker.
    counts: Box<[Counts]>,
    /// By outcome, so that a flood of one cannot hide another.
    limiters: [LogLimiter; OUTCOMES],
    violations: LogLimiter,
    pub logs: ArcSwap<Logs>,
    pub callers: Callers,
    /// `None` without a dashboard.
    pub traffic: Option<Traffic>,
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
    crawlers: [[AtomicU64; Confirmation::ALL.len()]; Purpose::ALL.len()],
    robots_violations: AtomicU64,
}

impl Report {
    pub fn new(workers: usize, logs: Logs, has_dashboard: bool) -> Self {
        let (limiters, violations) = Default::default();
        Self {
            counts: (0..workers).map(|_| Counts::default()).collect(),
            limiters,
            violations,
            logs: ArcSwap::from_pointee(logs),
            callers: Callers::new(workers),
            traffic: has_dashboard.then(|| Traffic::new(workers)),
        }
    }

    pub(super) fn record(&self, worker: usize, request: &Request<'_>, caller: &Caller, decision: &Decision) {
        let (counts, outcome) = (&self.counts[worker], decision.outcome());
        counts.requests[outcome as usize].fetch_add(1, Relaxed);
        if decision.observed.is_some() {
            counts.observed[outcome as usize].fetch_add(1, Relaxed);
        }
        if caller.protocol().is_some() {
            let time = monotonic().saturating_sub(request.arrived.monotonic);
            counts.times[VERDICT_BUCKETS.partition_point(|longest| *longest < time)].fetch_add(1, Relaxed);
            counts.total_time.fetch_add(time, Relaxed);
        }
        if decision.breaks_robots {
            counts.robots_violations.fetch_add(1, Relaxed);
        }
        if caller.evidence() != Evidence::None
            && let Some(log) = &self.logs.load().audit
        {
            log.push(audit::line(request, caller, decision).as_bytes(), super::visitor::party(caller, request.client));
        }
        if let Some(notices) = &decision.notices {
            for violation in notices.of_violations().filter(|_| self.violations.admits()) {
                let (subject, client) = (caller.claimed_name(), request.client);
                tracing::info!(subject, %client, violation, "a letter of intent is broken");
            }
        }
        let is_notable =
            decision.refusal().is_some() || decision.verdict.as_ref().is_ok_and(|it| it.class == Class::Unverified);
        if (is_notable || tracing::enabled!(tracing::Level::DEBUG)) && self.may_log(outcome) {
            log(request, caller, decision);
        }
    }

    /// Counts who has called. That depends on the check of a crawler, which may end after its decision.
    pub(super) fn count_caller(&self, worker: usize, caller: &Caller, client: IpAddr, outcome: Outcome, now: u64) {
        if let Some(claim) = caller.crawler() {
            self.counts[worker].crawlers[claim.crawler.purpose as usize][claim.confirmation() as usize]
                .fetch_add(1, Relaxed);
        }
        self.callers.record(worker, caller, client, outcome, now);
    }

    /// The requests that have named a crawler of this purpose.
    pub fn crawler_requests(&self, purpose: Purpose, confirmation: Confirmation) -> u64 {
        self.sum(|counts| &counts.crawlers[purpose as usize][confirmation as usize])
    }

    pub fn robots_violations(&self) -> u64 {
        self.sum(|counts| &counts.robots_violations)
    }

    /// Whether a line about requests with this outcome may be logged now.
    pub fn may_log(&self, outcome: Outcome) -> bool {
        self.limiters[outcome as usize].admits()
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
        self.limiters
            .iter()
            .zip(Outcome::ALL)
            .for_each(|(limiter, outcome)| limiter.summarize(format_args!("requests with result {outcome}")));
    }
}

fn log(request: &Request<'_>, caller: &Caller, decision: &Decision) {
    let (result, subject, client) = (decision.outcome().as_str(), caller.claimed_name(), request.client);
    let (method, target) = match request.context {
        Context::Http { method, target } => (method, target),
        Context::Smtp { helo } => ("EHLO", helo),
        _ => ("", ""),
    };
    // Queries often hold secrets. Strings are logged quoted and escaped.
    let path = target.split('?').next().unwrap_or_default();
    let [method, path] = [method, path].map(|text| &text[..text.floor_char_boundary(LOGGED_TARGET_LEN)]);
    let named = Host::parse(request.authority());
    let host = named.as_ref().map(Host::as_str).map(|host| &host[..host.floor_char_boundary(MAX_HOST_LEN)]);
    let crawler = caller.crawler().map(|claim| claim.crawler.name.as_str());
    match (decision.refusal(), &decision.verdict) {
        (Some(refusal), verdict) => {
            let (cause, rule) = (refusal.cause.detail(), refusal.rule.as_ref().map(ToString::to_string));
            let what = if verdict.is_ok() { "would refuse" } else { "refused" };
            tracing::info!(result, subject, crawler, %client, method, path, cause, rule, host, "{what}");
        }
        (None, Ok(admission)) if admission.class == Class::Unverified => {
            tracing::info!(result, subject, crawler, %client, method, path, host, "served as class 1");
        }
        (None, _) => tracing::debug!(result, subject, crawler, %client, method, path, host, "served"),
    }
}
