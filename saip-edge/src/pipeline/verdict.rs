//! The one answer that the pipeline gives for a request.

use std::borrow::Cow;

use saip_proto::{Breach, Class, Outcome, Penalty};
use saip_verify::internal::NoKey;
use saip_verify::internal::claim::Protocol;

use super::Proof;

#[derive(Debug)]
pub struct Verdict<'a> {
    pub protocol: Option<Protocol>,
    /// The id as it was sent, unless there are several.
    pub id: Option<Cow<'a, str>>,
    /// The subject that the request names, as it is reported.
    pub name: Option<String>,
    pub decision: Result<Admission, Refusal>,
    /// Whether a key that is bound to the name has signed, whatever the decision is.
    pub is_proved: bool,
    pub notes: Option<Box<Notes>>,
}

/// What only some requests bring to light.
#[derive(Debug, Default)]
pub struct Notes {
    /// The number of the rolling key that has signed.
    pub sequence: Option<u64>,
    pub next_sequence: Option<u64>,
    /// How the request breaks its agent's letter.
    pub violations: Vec<Breach>,
    pub self_report: Option<Breach>,
    pub penalty: Penalty,
    /// The refusal that the request would have had, were that not only observed.
    pub observed: Option<Refusal>,
    /// For a claim that holds for a whole session.
    pub kept: Option<Kept>,
}

/// What a claim has proved.
#[derive(Debug)]
pub struct Kept(pub(super) Proof);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub outcome: Outcome,
    pub class: Class,
    /// Whether a key that is bound to the name has signed.
    pub is_verified: bool,
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub outcome: Outcome,
    /// What to fix, for the agent and the log.
    pub detail: Cow<'static, str>,
    pub hint: Hint,
    pub ground: Ground,
}

/// What a refusal rests on, which decides how far the ladder of `docs/kernel.md` may take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ground {
    /// The request itself, or its address's limit.
    Request,
    /// A rule of its path, or a rate that other nodes have used up. This is never held against its connection.
    Path,
    /// The edge has no room or no whole request, which no mode can change.
    Capacity,
    /// A block on the client's network.
    Network,
    /// A rule or a rate that refuses every request with this id just now. The subject is past
    /// answering once it has had its `kernel.answers_per_second`.
    Subject { is_past_answering: bool },
}

/// A fact that helps the agent, in a form that a program can read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hint {
    None,
    RetryAfter {
        seconds: u64,
    },
    ServerTime(u64),
    SignedString(String),
    /// It would be served if it were signed.
    Sign,
}

impl Notes {
    /// The headers that tell the agent of them, in printable ASCII.
    pub fn for_agent(&self) -> impl Iterator<Item = (&'static str, String)> {
        let next = self.next_sequence.map(|next| ("SAIP-Next-Seq", next.to_string()));
        next.into_iter().chain(self.notices().map(|notice| ("SAIP-Violation", notice)))
    }

    /// One for each violation, found or reported.
    pub fn notices(&self) -> impl Iterator<Item = String> {
        let is_news = |report: &&Breach| self.violations.iter().all(|found| found.violation() != report.violation());
        self.violations.iter().chain(self.self_report.iter().filter(is_news)).map(|breach| breach.notice(self.penalty))
    }
}

impl Verdict<'_> {
    pub(super) fn unnamed(decision: Result<Admission, Refusal>) -> Self {
        Self { protocol: None, id: None, name: None, decision, is_proved: false, notes: None }
    }

    pub fn outcome(&self) -> Outcome {
        self.decision.as_ref().map_or_else(|refusal| refusal.outcome, |admission| admission.outcome)
    }
}

impl Refusal {
    pub fn new(outcome: Outcome, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome, detail: detail.into(), hint: Hint::None, ground: Ground::Request }
    }

    pub fn temporary(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Outcome::TempError, detail).with(Hint::RetryAfter { seconds: 1 })
    }

    pub fn with(self, hint: Hint) -> Self {
        Self { hint, ..self }
    }
}

impl From<NoKey> for Refusal {
    fn from(NoKey { outcome, cause }: NoKey) -> Self {
        if outcome == Outcome::TempError { Self::temporary(cause) } else { Self::new(outcome, cause) }
    }
}
