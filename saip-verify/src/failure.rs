//! Why a request is not accepted, and how that is told to its sender.

use std::borrow::Cow;

use bytes::Bytes;
use http::{Response, StatusCode};
use saip_proto::Outcome;

use crate::keys::NoKey;
use crate::problem::Problem;

/// Why a claim has failed, in words that its sender can act on.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{outcome}: {detail}")]
pub struct Failure {
    #[doc(hidden)]
    pub outcome: Outcome,
    #[doc(hidden)]
    pub detail: Cow<'static, str>,
    #[doc(hidden)]
    pub hint: Hint,
    /// There is no room for the request, or no whole request, so it cannot be served whatever the policy is.
    #[doc(hidden)]
    pub is_unservable: bool,
}

/// A fact that helps the agent, in a form that a program can read.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hint {
    None,
    RetryAfter {
        seconds: u64,
    },
    ServerTime(u64),
    SignedString(String),
    /// One that `Accept-Signature` asks the agent to sign with.
    Nonce(String),
    /// The value of `WWW-Authenticate`, which makes the refusal a 401.
    Challenge(String),
}

impl Failure {
    /// The kind of failure, such as [`Outcome::SigInvalid`].
    pub fn outcome(&self) -> Outcome {
        self.outcome
    }

    /// What the sender has to fix.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// The answer with which saip-edge refuses such a request: a status of 400, 403, 413 or 503, and RFC 9457
    /// problem details.
    pub fn to_response(&self) -> Response<Bytes> {
        self.to_response_by(None)
    }
}

#[doc(hidden)]
impl Failure {
    pub fn new(outcome: Outcome, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome, detail: detail.into(), hint: Hint::None, is_unservable: false }
    }

    /// For a request to a daemon that has handed over, and cannot get what it needs from its successor.
    #[doc(hidden)]
    pub fn unanswered() -> Self {
        Self::temporary("the server is being replaced; try again on a new connection")
    }

    pub fn temporary(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::new(Outcome::TempError, detail).with(Hint::RetryAfter { seconds: 1 })
    }

    pub fn with(self, hint: Hint) -> Self {
        Self { hint, ..self }
    }

    pub fn unservable(self) -> Self {
        Self { is_unservable: true, ..self }
    }

    /// `rule` is the operator's, if one has decided.
    pub fn to_response_by(&self, rule: Option<&str>) -> Response<Bytes> {
        let mut problem =
            Problem { detail: &self.detail, result: Some(self.outcome.as_str()), rule, ..Problem::default() };
        problem.asks_for_signature = self.wants_signature();
        match &self.hint {
            Hint::None => {}
            Hint::RetryAfter { seconds } => problem.retry_after = Some(*seconds),
            Hint::ServerTime(time) => problem.server_time = Some(*time),
            Hint::SignedString(string) => problem.signed_string = Some(string),
            Hint::Nonce(nonce) => problem.wanted_nonce = Some(nonce),
            Hint::Challenge(challenge) => problem.challenge = Some(challenge),
        }
        problem.to_response(self.status())
    }

    pub fn status(&self) -> StatusCode {
        match self.hint {
            Hint::Challenge(_) => StatusCode::UNAUTHORIZED,
            _ => StatusCode::from_u16(self.outcome.refusal_status()).unwrap_or(StatusCode::FORBIDDEN),
        }
    }

    /// Whether the proof could not be checked at all, as opposed to being wrong.
    pub(crate) fn is_inconclusive(&self) -> bool {
        use Outcome::{Expired, InsecureTransport, KeyUnknown, PermError, TempError};
        !self.is_unservable && matches!(self.outcome, KeyUnknown | TempError | PermError | Expired | InsecureTransport)
    }

    /// Whether a valid signature is what the request lacks.
    fn wants_signature(&self) -> bool {
        use Outcome::{Blocked, BodyTooLarge, Revoked, TempError, Throttled};
        !matches!(self.outcome, Blocked | Revoked | Throttled | TempError | BodyTooLarge)
    }
}

impl From<NoKey> for Failure {
    fn from(NoKey { outcome, cause }: NoKey) -> Self {
        if outcome == Outcome::TempError { Self::temporary(cause) } else { Self::new(outcome, cause) }
    }
}
