//! Whether a request is served, and why not.

use std::fmt;
use std::sync::Arc;

use ipnet::IpNet;
use saip_limits::clock::SECOND;
use saip_proto::{Class, Outcome, Penalty, Rate};
use saip_verify::internal::Hint;
use saip_verify::{Caller, Evidence, Failure};

use crate::conduct::Notices;
use crate::rule::{Action, Mode, Rule};
use crate::selector_rules::SelectorRule;

#[derive(Debug)]
pub struct Decision {
    pub verdict: Result<Admission, Refusal>,
    /// The refusal that a served request would have had, were that not only observed.
    pub observed: Option<Box<Refusal>>,
    pub notices: Option<Box<Notices>>,
    /// Whether a refused id has had all the answers that it gets just now, so that its requests may be dropped.
    pub is_past_answering: bool,
    /// Whether a crawler has done what a robots.txt asks it not to, whatever the verdict is.
    pub breaks_robots: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Admission {
    pub outcome: Outcome,
    pub class: Class,
    /// Whether a key that is bound to the caller's name has signed.
    pub is_verified: bool,
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub cause: Failure,
    /// `None` if the request is refused for a fault of its own.
    pub rule: Option<DecidingRule>,
    pub scope: Scope,
}

/// The part of the operator's policy that a refusal rests on.
#[derive(Clone, Debug)]
pub enum DecidingRule {
    Subject(Arc<Rule>),
    Selector(Arc<SelectorRule>),
    Network(IpNet),
    /// By its host and paths.
    Path(Arc<str>),
    Class(Class),
    Sanction(Penalty),
    /// The rate that the agent has declared itself.
    Letter,
    /// A line of the host's robots.txt.
    Robots(Arc<str>),
}

/// What a refusal holds against, which decides how far it may escalate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Only this request. It is never held against its connection or address.
    Request,
    /// Its connection, but only after a long run of refusals, since the client is asked to try again.
    Connection,
    /// Its sender, since the kernel has no id to know the caller by.
    Sender,
    /// Every request from the client's network.
    Network,
    /// Every request with this id, which is blocked.
    BlockedId,
    /// Every request with this id, until this monotonic time.
    ThrottledId { until: u64 },
}

impl Decision {
    pub fn new(verdict: Result<Admission, Refusal>) -> Self {
        Self { verdict, observed: None, notices: None, is_past_answering: false, breaks_robots: false }
    }

    pub fn outcome(&self) -> Outcome {
        self.verdict.as_ref().map_or_else(|refusal| refusal.cause.outcome, |admission| admission.outcome)
    }

    /// The refusal that is made, or the one that is only observed.
    pub fn refusal(&self) -> Option<&Refusal> {
        self.verdict.as_ref().err().or(self.observed.as_deref())
    }

    /// Refuses a request that had been admitted or, if that is only observed, notes that it would.
    pub fn overrule(&mut self, refusal: Refusal, mode: Mode) {
        match mode {
            Mode::Enforce => self.verdict = Err(refusal),
            Mode::Observe => _ = self.observed.get_or_insert(refusal.into()),
        }
    }

    /// The last step. In observe mode, a request that would have been refused is served under that result.
    pub fn apply_mode(&mut self, caller: &Caller, mode: Mode) {
        if let (Err(refusal), Mode::Observe) = (&self.verdict, mode)
            && !refusal.cause.is_unservable
        {
            let class = match caller.evidence() {
                Evidence::Signature => Class::Verified,
                Evidence::None => Class::Anonymous,
                _ => Class::Unverified,
            };
            let admission = Admission { outcome: refusal.cause.outcome, class, is_verified: class == Class::Verified };
            self.observed = std::mem::replace(&mut self.verdict, Ok(admission)).err().map(Box::new);
        }
        match (&mut self.verdict, &self.observed) {
            (Ok(admission), Some(refusal)) => admission.outcome = refusal.cause.outcome,
            _ => self.observed = None,
        }
    }
}

impl Refusal {
    pub fn by(rule: DecidingRule, cause: Failure, scope: Scope) -> Self {
        Self { cause, rule: Some(rule), scope }
    }

    /// For a block or a revocation.
    pub fn blocked(rule: &Arc<Rule>, scope: Scope) -> Self {
        Self::by(DecidingRule::Subject(rule.clone()), operator_has(rule.action, &rule.pattern), scope)
    }

    /// The same for a rule on a selector.
    pub fn selected(rule: &Arc<SelectorRule>) -> Self {
        Self::by(DecidingRule::Selector(rule.clone()), operator_has(rule.action, &rule.selector), Scope::Sender)
    }

    /// `wait` is the nanoseconds until there is a token again.
    pub fn over_rate(rule: DecidingRule, rate: Rate, wait: u64, scope: Scope) -> Self {
        let detail = match &rule {
            DecidingRule::Robots(line) => format!("this comes sooner than this site's robots.txt asks, with `{line}`"),
            _ => format!("the rate of {rate} is used up"),
        };
        Self::by(rule, Failure::new(Outcome::Throttled, detail).with(retry_after(wait)), scope)
    }
}

impl Scope {
    /// A throttle holds until this monotonic time at the latest.
    pub fn ending_by(self, end: u64) -> Self {
        if let Self::ThrottledId { until } = self { Self::ThrottledId { until: until.min(end) } } else { self }
    }
}

impl From<Failure> for Refusal {
    fn from(cause: Failure) -> Self {
        // Those are this side's failures, not the sender's.
        let is_ours = cause.is_unservable || cause.outcome == Outcome::TempError;
        Self { cause, rule: None, scope: if is_ours { Scope::Request } else { Scope::Sender } }
    }
}

/// As the operator would write it in a command or in the configuration.
impl fmt::Display for DecidingRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subject(rule) => write!(f, "{} {}", rule.action.verb(), rule.pattern),
            Self::Selector(rule) => write!(f, "{} {}", rule.action.verb(), rule.selector),
            Self::Network(network) => write!(f, "block {network}"),
            Self::Path(name) => write!(f, "path {name}"),
            Self::Class(class) => {
                write!(f, "classes.{}", ["anonymous", "unverified", "partial", "verified"][usize::from(class.number())])
            }
            Self::Sanction(penalty) => write!(f, "sanction {}", penalty.as_str()),
            Self::Letter => f.write_str("aloi-rate"),
            Self::Robots(line) => write!(f, "robots.txt {line}"),
        }
    }
}

fn operator_has(action: Action, subject: &dyn fmt::Display) -> Failure {
    let outcome = if action == Action::Revoke { Outcome::Revoked } else { Outcome::Blocked };
    Failure::new(outcome, format!("this site's operator has {outcome} {subject}"))
}

pub(crate) fn retry_after(wait: u64) -> Hint {
    Hint::RetryAfter { seconds: wait.div_ceil(SECOND).max(1) }
}
