//! Patterns, which name the subjects that a rule or a key is for.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;

use crate::{AgentId, IdError, Subject};

/// Subjects of other protocols can be longer than a SAIP id.
const MAX_LEN: usize = 640;

/// A subject in which `*` may stand for a whole field, an absent one too.
///
/// With three labels or more, the last two are type and instance. `acme.*` is read as `acme.*.*`,
/// and `*` as `*.*.*`. Letters are read in either case.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Pattern {
    vendor: Box<str>,
    kind: Box<str>,
    instance: Box<str>,
}

/// Why a text is not a pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PatternError {
    /// A `*` is only part of a field.
    #[error("`*` stands for a whole vendor, type or instance, as in `acme.example.*.*` or `acme.crawler.*`")]
    PartialWildcard,
    /// The rest is not spelled like an id.
    #[error(transparent)]
    Id(#[from] IdError),
}

impl Pattern {
    /// The text of a field that matches anything.
    pub const ANY: &'static str = "*";

    /// The pattern with these fields, each a name, empty for an absent one, or [`Self::ANY`].
    pub fn from_fields(fields: Subject<'_>) -> Self {
        Self { vendor: fields.vendor.into(), kind: fields.kind.into(), instance: fields.instance.into() }
    }

    /// The fields, each a name, empty for an absent one, or [`Self::ANY`].
    pub fn fields(&self) -> Subject<'_> {
        Subject { vendor: &self.vendor, kind: &self.kind, instance: &self.instance }
    }

    /// Whether each field is `*` or equal to the subject's.
    pub fn matches(&self, subject: Subject<'_>) -> bool {
        let fits = |field: &str, name: &str| field == Self::ANY || field == name;
        fits(&self.vendor, subject.vendor) && fits(&self.kind, subject.kind) && fits(&self.instance, subject.instance)
    }

    /// The fields in words, such as "vendor acme, type crawler, any instance".
    pub fn describe(&self) -> String {
        let words = |noun: &str, field: &str| match field {
            Self::ANY => format!("any {noun}"),
            "" => format!("no {noun}"),
            name => format!("{noun} {name}"),
        };
        [words("vendor", &self.vendor), words("type", &self.kind), words("instance", &self.instance)].join(", ")
    }
}

impl FromStr for Pattern {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let given = text.trim();
        let text = given.to_ascii_lowercase();
        let mut fields = Subject::split(&text);
        // The vendor of a Web Bot Auth agent may have a port, or be an IPv6 address, or a URL, whose case counts.
        let is_url = text.starts_with("https://");
        let has_port = fields.vendor.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let address = fields.vendor.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')?.parse::<Ipv6Addr>().ok());
        let address = address.map(|address| format!("[{address}]"));
        let is_place =
            (is_url || has_port || address.is_some()) && fields.vendor.bytes().all(|byte| byte.is_ascii_graphic());
        let vendor = if is_place { "x" } else { fields.vendor };
        if [vendor, fields.kind, fields.instance].iter().any(|field| field.len() > 1 && field.contains('*')) {
            return Err(PatternError::PartialWildcard);
        }
        if text.len() > MAX_LEN {
            return Err(IdError::Length(text.len()).into());
        }
        let plain = [vendor, &text[fields.vendor.len()..]].concat().replace('*', "x");
        for label in plain.split('.') {
            AgentId::parse(if label.is_empty() && !plain.is_empty() { "." } else { label })?;
        }
        if is_url {
            fields.vendor = &given[..fields.vendor.len()];
        }
        fields.vendor = address.as_deref().unwrap_or(fields.vendor);
        if fields.kind.is_empty() && text.ends_with('*') {
            (fields.kind, fields.instance) = (Self::ANY, Self::ANY);
        }
        Ok(Self::from_fields(fields))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fields().fmt(f)
    }
}
