//! The one answer that the pipeline gives for a request.

use std::borrow::Cow;

use saip_proto::{Class, Outcome};

use crate::claim::Protocol;

#[derive(Debug)]
pub struct Verdict {
    pub protocol: Option<Protocol>,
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
    /// Whether the subject has had its `kernel.answers_per_second`, so that the kernel would have
    /// dropped this request had it been able to read it.
    pub is_past_answering: bool,
}

/// A fact that helps the agent, in a form that a program can read.
#[derive(Debug, PartialEq, Eq)]
pub enum Hint {
    None,
    RetryAfter { seconds: u64 },
    ServerTime(u64),
    SignedString(String),
}

impl Verdict {
    pub fn outcome(&self) -> Outcome {
        self.decision.as_ref().map_or_else(|refusal| refusal.outcome, |admission| admission.outcome)
    }
}

impl Refusal {
    pub fn new(outcome: Outcome, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome, detail: detail.into(), hint: Hint::None, is_past_answering: false }
    }

    pub fn temporary(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Outcome::TempError, detail).with(Hint::RetryAfter { seconds: 1 })
    }

    pub fn with(self, hint: Hint) -> Self {
        Self { hint, ..self }
    }
}
