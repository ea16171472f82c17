//! Agent ids, and the subjects that they name.

use std::fmt;

const MAX_ID_LEN: usize = 128;

/// A valid SAIP id, spelled as its agent sends it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AgentId<'a>(&'a str);

/// Why a text is not an id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdError {
    /// It is empty or too long.
    #[error("an id has 1 to {MAX_ID_LEN} characters, not {0}")]
    Length(usize),
    /// It holds this character.
    #[error("an id holds only a-z, 0-9, `.`, `_` and `-`, not {0:?}")]
    Character(char),
    /// It starts or ends with a dot, or has two in a row.
    #[error("an id has no empty label between its dots")]
    EmptyLabel,
}

impl<'a> AgentId<'a> {
    /// Checks the syntax of an id.
    pub fn parse(text: &'a str) -> Result<Self, IdError> {
        if !(1..=MAX_ID_LEN).contains(&text.len()) {
            return Err(IdError::Length(text.len()));
        }
        if let Some(bad) = text.chars().find(|c| !matches!(c, 'a'..='z' | '0'..='9' | '.' | '_' | '-')) {
            return Err(IdError::Character(bad));
        }
        if text.starts_with('.') || text.ends_with('.') || text.as_bytes().windows(2).any(|pair| pair == b"..") {
            return Err(IdError::EmptyLabel);
        }
        Ok(Self(text))
    }

    /// For text that [`Self::parse`] has already accepted.
    pub(crate) fn checked(text: &'a str) -> Self {
        Self(text)
    }

    /// The id as sent.
    pub fn as_str(self) -> &'a str {
        self.0
    }

    /// The id's vendor, type and instance.
    pub fn subject(self) -> Subject<'a> {
        Subject::split(self.0)
    }
}

impl fmt::Display for AgentId<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

/// Who rules, counters and logs speak of. An absent field is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Subject<'a> {
    /// A domain, or a short name without a dot.
    pub vendor: &'a str,
    /// The agent's type.
    pub kind: &'a str,
    /// One installation of the agent.
    pub instance: &'a str,
}

impl<'a> Subject<'a> {
    /// The last label is the instance and the one before it the type, as long as a vendor is left.
    pub fn split(text: &'a str) -> Self {
        let Some((rest, instance)) = at_last_dot(text) else {
            return Self { vendor: text, kind: "", instance: "" };
        };
        let (vendor, kind) = at_last_dot(rest).unwrap_or((rest, ""));
        Self { vendor, kind, instance }
    }

    /// The vendor, if it is a domain. A short vendor has none of its own.
    pub fn domain(&self) -> Option<&'a str> {
        self.vendor.bytes().any(|byte| byte == b'.').then_some(self.vendor)
    }
}

impl fmt::Display for Subject<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.vendor)?;
        [self.kind, self.instance].iter().filter(|field| !field.is_empty()).try_for_each(|field| write!(f, ".{field}"))
    }
}

/// Labels are short, and `rsplit_once` takes longer to start than this does to finish.
fn at_last_dot(text: &str) -> Option<(&str, &str)> {
    let dot = text.bytes().rposition(|byte| byte == b'.')?;
    Some((&text[..dot], &text[dot + 1..]))
}
