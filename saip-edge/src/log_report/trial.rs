//! Tries a configuration's rules on the lines of a log, by the log's own clock.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, header};
use saip_limits::clock::{Now, SECOND};
use saip_policy::{Policy, Refusal};
use saip_traffic::Visitor;
use saip_verify::Caller;
use saip_verify::internal::{Claims, Head, Request};

use super::batch::Line;
use crate::node::Node;
use crate::snapshot::Snapshot;

/// A line is written when its answer ends, so it may be dated this much before the one above it. A longer step back
/// is the start of another log, as when rotated files come newest first.
const MAX_DISORDER_MS: u64 = 3_600_000;
/// A century, which keeps the clock within its type.
const MAX_SPAN_MS: u64 = 100 * 365 * 86_400_000;

pub struct Trial<'a> {
    node: &'a Node,
    settings: Arc<Snapshot>,
    policy: Policy,
    /// The first and the latest time of the lines that this policy has seen.
    span_ms: Option<(u64, u64)>,
    headers: HeaderMap,
}

impl<'a> Trial<'a> {
    pub fn new(node: &'a Node) -> Self {
        Self {
            node,
            settings: node.settings.load_full(),
            policy: Policy::new(false),
            span_ms: None,
            headers: HeaderMap::new(),
        }
    }

    /// It includes a refusal that would only be observed. A log has no signatures, so signed requests are not tried.
    pub fn refusal(&mut self, line: &Line<'_>) -> Option<Refusal> {
        if line.target.is_empty() || matches!(line.visitor, Visitor::Agent { .. }) {
            return None;
        }
        self.advance(line.entry.unix_ms);
        self.headers.clear();
        for (name, value) in [(header::HOST, line.host), (header::USER_AGENT, line.user_agent)] {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                self.headers.insert(name, value);
            }
        }
        let (method, target, peer, now) = (line.method, line.target, line.entry.client, self.now());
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

    /// Forgets the buckets that have filled up again.
    pub fn sweep(&self) {
        self.policy.sweep(self.now().monotonic);
    }

    fn advance(&mut self, unix_ms: u64) {
        self.span_ms = Some(match self.span_ms {
            Some((first, latest)) if unix_ms + MAX_DISORDER_MS >= latest && unix_ms < first + MAX_SPAN_MS => {
                (first, latest.max(unix_ms))
            }
            _ => {
                self.policy = Policy::new(false);
                (unix_ms, unix_ms)
            }
        });
    }

    fn now(&self) -> Now {
        let (first, latest) = self.span_ms.unwrap_or_default();
        Now { unix_ms: latest, monotonic: SECOND + (latest - first) * 1_000_000 }
    }
}
