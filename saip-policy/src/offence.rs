//! What is held against a connection's address.

use std::fmt;

use saip_proto::Outcome;

use crate::decision::{DecidingRule, Refusal};

/// Whom a request was served to, or whose own doing a refusal was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallerTag {
    /// Anonymous, or not proved to be the subject that it names.
    Anyone,
    /// A keyed hash of the id.
    Subject(u32),
}

/// Why a connection was of no use.
#[derive(Clone, Debug)]
pub struct Offence {
    pub caller: CallerTag,
    /// The result of its refusal. `None` if it has made no request.
    pub outcome: Option<Outcome>,
    pub rule: Option<DecidingRule>,
}

impl CallerTag {
    /// Two unknown callers may well be two.
    pub(crate) fn is_other_than(self, other: Self) -> bool {
        self == Self::Anyone || self != other
    }
}

impl Offence {
    pub const NO_REQUEST: Self = Self { caller: CallerTag::Anyone, outcome: None, rule: None };

    pub fn refused(caller: CallerTag, refusal: &Refusal) -> Self {
        Self { caller, outcome: Some(refusal.cause.outcome), rule: refusal.rule.clone() }
    }

    /// Whether a change to the rules may have made it no offence.
    pub fn rests_on_rules(&self) -> bool {
        self.rule.is_some() || self.caller != CallerTag::Anyone
    }
}

impl fmt::Display for Offence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.outcome, &self.rule) {
            (None, _) => f.write_str("TLS handshakes with no request"),
            (Some(outcome), None) => write!(f, "requests refused as {outcome}"),
            (Some(outcome), Some(rule)) => write!(f, "requests refused as {outcome} by `{rule}`"),
        }
    }
}
