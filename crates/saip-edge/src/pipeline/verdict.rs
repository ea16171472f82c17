//! The one answer that the pipeline gives for a request.

use std::borrow::Cow;

use saip_proto::{AgentId, Class, Outcome};

use crate::claim::Protocol;

#[derive(Debug)]
pub struct Verdict<'a> {
    pub protocol: Option<Protocol>,
    /// The id as it was sent.
    pub id: Option<AgentId<'a>>,
    /// The subject that the request names, as it is reported.
    pub name: Option<String>,
    pub decision: Result<Admission, Refusal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    /// [`Outcome::Pass`] if, and only if, the name is proved.
    pub outcome: Outcome,
    pub class: Class,
}

#[derive(Debug)]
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
    /// A block on the client's network.
    Network,
    /// A rule or a rate that refuses every request with this id just now. The subject is past
    /// answering once it has had its `kernel.answers_per_second`.
    Subject { is_past_answering: bool },
}

/// A fact that helps the agent, in a form that a program can read.
#[derive(Debug, PartialEq, Eq)]
pub enum Hint {
    None,
    RetryAfter { seconds: u64 },
    ServerTime(u64),
    SignedString(String),
}

impl Verdict<'_> {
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
