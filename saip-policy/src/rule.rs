//! One rule: a pattern, and what to do with the subjects that match it.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;

use saip_limits::clock::Now;
use saip_proto::{Class, Pattern, Rate, Subject};
use saip_verify::internal::Vendors;
use serde::{Deserialize, Serialize};

use crate::limit::Limit;

#[derive(Debug)]
pub struct Rule {
    /// With its vendor resolved.
    pub pattern: Pattern,
    /// The vendor as it is stored, if resolving has changed it.
    stored_vendor: Option<Box<str>>,
    pub action: Action,
    pub origin: Origin,
    pub mode: Mode,
    /// How far its refusals have used up `kernel.answers_per_second`.
    pub answers: AtomicU64,
}

/// The most specific field that a pattern names. A later one outranks an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Everyone,
    Vendor,
    Type,
    Instance,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    File,
    /// From the admin socket, and stored in this row.
    Live {
        row: i64,
        expires_ms: Option<u64>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Allow,
    Degrade(Class),
    Block,
    Revoke,
    Throttle(Limit, Per),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Enforce,
    /// Report what would be refused, and refuse nothing.
    Observe,
}

/// Who shares a throttle's bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Per {
    /// One bucket for everything that the subject matches.
    #[default]
    Subject,
    /// A bucket for each instance.
    Instance,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verb {
    Allow,
    Degrade,
    Block,
    Revoke,
    Throttle,
}

/// An action as files, commands and the state database spell it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ActionSpec {
    pub action: Verb,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub burst: Option<NonZeroU32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub per: Option<Per>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<u8>,
    #[serde(default, skip_serializing_if = "Mode::is_enforced")]
    pub mode: Mode,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unlimited: bool,
}

impl Rule {
    pub fn new(pattern: Pattern, action: Action, origin: Origin) -> Self {
        Self { pattern, stored_vendor: None, action, origin, mode: Mode::Enforce, answers: AtomicU64::new(0) }
    }

    pub fn from_spec(pattern: Pattern, spec: &ActionSpec, origin: Origin) -> Result<Self, String> {
        Ok(Self { mode: spec.mode, ..Self::new(pattern, spec.check_for_identity()?, origin) })
    }

    pub fn with_mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// A copy with its vendor spelled as `vendors` has it now.
    pub fn resolved(&self, vendors: &Vendors) -> Self {
        let pattern = vendors.resolve_pattern(&self.pattern);
        let stored_vendor =
            Some(self.stored_vendor()).filter(|stored| *stored != pattern.fields().vendor).map(Box::from);
        Self { stored_vendor, mode: self.mode, ..Self::new(pattern, self.action, self.origin) }
    }

    pub fn stored_vendor(&self) -> &str {
        self.stored_vendor.as_deref().unwrap_or(self.pattern.fields().vendor)
    }

    pub fn stored_pattern(&self) -> Pattern {
        Pattern::from_fields(Subject { vendor: self.stored_vendor(), ..self.pattern.fields() })
    }

    pub fn spec(&self) -> ActionSpec {
        self.action.spec().with_mode(self.mode)
    }

    pub fn expires_ms(&self) -> Option<u64> {
        self.origin.expires_ms()
    }

    pub fn is_in_force(&self, now: Now) -> bool {
        self.origin.is_in_force(now)
    }

    pub fn rank(&self) -> Rank {
        Rank::of(&self.pattern)
    }

    pub fn refuses(&self) -> bool {
        matches!(self.action, Action::Block | Action::Revoke)
    }
}

impl Origin {
    pub fn expires_ms(self) -> Option<u64> {
        match self {
            Self::File => None,
            Self::Live { expires_ms, .. } => expires_ms,
        }
    }

    pub fn is_in_force(self, now: Now) -> bool {
        self.expires_ms().is_none_or(|expires| now.unix_ms < expires)
    }
}

impl Rank {
    pub fn of(pattern: &Pattern) -> Self {
        let Subject { vendor, kind, instance } = pattern.fields();
        let named = [(instance, Self::Instance), (kind, Self::Type), (vendor, Self::Vendor)];
        named.into_iter().find(|(field, _)| *field != Pattern::ANY).map_or(Self::Everyone, |(_, rank)| rank)
    }
}

impl Mode {
    pub fn is_enforced(&self) -> bool {
        *self == Self::Enforce
    }

    /// What follows the description of a rule.
    pub fn remark(self) -> &'static str {
        if self.is_enforced() { "" } else { ", only observed" }
    }
}

impl ActionSpec {
    pub(crate) const ONLY_ADDRESSES: &str = "`unlimited` belongs to an allow on an address, a network or an AS number";

    pub fn with_mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    pub fn plain(action: Verb) -> Self {
        Self { action, rate: None, burst: None, per: None, class: None, mode: Mode::Enforce, unlimited: false }
    }

    /// What follows the description of its action.
    pub fn remarks(&self) -> &'static str {
        if self.unlimited { ", unlimited" } else { self.mode.remark() }
    }

    /// Whether a live rule of this spec takes the place of one of `old`. Enforcing a rule replaces its observed form,
    /// and observing one leaves the enforced rule alone.
    pub fn replaces(&self, old: &Self) -> bool {
        old.action == self.action && (self.mode.is_enforced() || old.mode == self.mode)
    }

    pub fn check_for_identity(&self) -> Result<Action, String> {
        if self.unlimited { Err(Self::ONLY_ADDRESSES.into()) } else { self.check() }
    }

    pub fn check(&self) -> Result<Action, String> {
        if self.action != Verb::Throttle && (self.rate.is_some() || self.burst.is_some() || self.per.is_some()) {
            return Err("`rate`, `burst` and `per` belong to a throttle; give it a rule of its own".into());
        }
        if self.action != Verb::Degrade && self.class.is_some() {
            return Err("`class` belongs to a degrade; remove it".into());
        }
        if self.action != Verb::Allow && self.unlimited {
            return Err(Self::ONLY_ADDRESSES.into());
        }
        if self.mode == Mode::Observe && matches!(self.action, Verb::Allow | Verb::Revoke) {
            return Err("only a block, a throttle or a degrade can be observed".into());
        }
        Ok(match self.action {
            Verb::Allow => Action::Allow,
            Verb::Block => Action::Block,
            Verb::Revoke => Action::Revoke,
            Verb::Degrade => {
                let class = self.class.and_then(Class::from_number).filter(|class| *class != Class::Verified);
                Action::Degrade(class.ok_or("a degrade needs `class = 0`, 1 or 2")?)
            }
            Verb::Throttle => {
                let rate = self.rate.as_ref().ok_or("a throttle needs a rate, such as `rate = \"10/s\"`")?;
                let rate = rate.parse::<Rate>().map_err(|error| error.to_string())?;
                let limit = self.burst.map_or(Limit::of(rate), |burst| Limit { rate, burst });
                Action::Throttle(limit, self.per.unwrap_or_default())
            }
        })
    }
}

impl Action {
    pub fn verb(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Degrade(_) => "degrade",
            Self::Block => "block",
            Self::Revoke => "revoke",
            Self::Throttle(..) => "throttle",
        }
    }

    pub fn spec(self) -> ActionSpec {
        match self {
            Self::Allow => ActionSpec::plain(Verb::Allow),
            Self::Block => ActionSpec::plain(Verb::Block),
            Self::Revoke => ActionSpec::plain(Verb::Revoke),
            Self::Degrade(class) => ActionSpec { class: Some(class.number()), ..ActionSpec::plain(Verb::Degrade) },
            Self::Throttle(limit, per) => ActionSpec {
                rate: Some(limit.rate.to_string()),
                burst: Some(limit.burst),
                per: Some(per),
                ..ActionSpec::plain(Verb::Throttle)
            },
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Allow | Self::Block | Self::Revoke => f.write_str(self.verb()),
            Self::Degrade(class) => write!(f, "degrade to class {}", class.number()),
            Self::Throttle(limit, Per::Subject) => write!(f, "throttle to {}, burst {}", limit.rate, limit.burst),
            Self::Throttle(limit, Per::Instance) => {
                write!(f, "throttle each instance to {}, burst {}", limit.rate, limit.burst)
            }
        }
    }
}
