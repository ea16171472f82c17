//! Tries a configuration's rules on the lines of a log, by the log's own clock.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};
use saip_limits::clock::{Now, SECOND};
use saip_policy::{Policy, Refusal};
use saip_traffic::Visitor;
use saip_verify::Caller;
use saip_verify::internal::{Claims, Head, Request};

use super::batch::{Entry, Line};
use crate::node::Node;
use crate::snapshot::Snapshot;

/// A line is written when its answer ends, so a few may be dated long before their neighbours. This many in a row are
/// the start of another log, as when rotated files are piped in newest first.
const MAX_DISORDER_MS: u64 = 60_000;
const MAX_STRAGGLERS: u8 = 3;
/// A century, which keeps the clock within its type.
const MAX_SPAN_MS: u64 = 100 * 365 * 86_400_000;

/// Buckets that have filled up again are forgotten this often, which keeps their tables small.
const LINES_BETWEEN_SWEEPS: u64 = 1 << 14;

pub struct Trial {
    node: Arc<Node>,
    settings: Arc<Snapshot>,
    policy: Policy,
    /// The first and the latest time of the lines that this policy has seen.
    span_ms: (u64, u64),
    stragglers: u8,
    headers: HeaderMap,
    tried: u64,
}

impl Trial {
    pub fn new(node: Arc<Node>) -> Self {
        Self {
            settings: node.settings.load_full(),
            node,
            policy: Policy::new(false),
            span_ms: (0, 0),
            stragglers: 0,
            headers: HeaderMap::new(),
            tried: 0,
        }
    }

    /// It includes a refusal that would only be observed. A log has no signatures, so signed requests are not tried.
    pub fn refusal(&mut self, line: &Line<'_>) -> Option<Refusal> {
        self.advance(line.entry);
        if line.target.is_empty() || matches!(line.visitor, Visitor::Agent { .. }) {
            return None;
        }
        self.tried += 1;
        if self.tried.is_multiple_of(LINES_BETWEEN_SWEEPS) {
            self.policy.sweep(self.now().monotonic);
        }
        self.headers.clear();
        for (name, value) in [(header::HOST, line.host), (header::USER_AGENT, line.user_agent)] {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                self.headers.insert(name, value);
            }
        }
        let (method, target, peer, now) =
            (str::from_utf8(line.method).ok()?, str::from_utf8(line.target).ok()?, line.entry.client, self.now());
        let request =
            match Request::http(Head { method, target, headers: &self.headers, is_tls: true, peer }, |_| false, now) {
                Ok(request) => request,
                Err(failure) => return Some(failure.into()),
            };
        let caller = match line.visitor {
            Visitor::Crawler { confirmation, .. } => {
                Claims::read(&request, line.crawler, &self.settings.verify).settled(confirmation)
            }
            _ => Caller::default(),
        };
        let (decision, _) = self.node.with_facts(&request, &caller, now, |facts| self.policy.decide(&facts));
        decision.verdict.err().or(decision.observed.map(|refusal| *refusal))
    }

    fn advance(&mut self, Entry { unix_ms, is_first_of_file, .. }: &Entry) {
        let (first, latest) = self.span_ms;
        self.stragglers = if unix_ms + MAX_DISORDER_MS < latest { self.stragglers + 1 } else { 0 };
        let is_another_log = (*is_first_of_file && *unix_ms < latest) || self.stragglers >= MAX_STRAGGLERS;
        self.span_ms = if is_another_log || *unix_ms >= first + MAX_SPAN_MS {
            (self.policy, self.stragglers) = (Policy::new(false), 0);
            (*unix_ms, *unix_ms)
        } else {
            (first, latest.max(*unix_ms))
        };
    }

    fn now(&self) -> Now {
        let (first, latest) = self.span_ms;
        Now { unix_ms: latest, monotonic: SECOND + (latest - first) * 1_000_000 }
    }
}
