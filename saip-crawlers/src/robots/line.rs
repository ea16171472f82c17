//! One `Allow` or `Disallow` rule.

use std::fmt::{self, Write};

use super::encoding::{self, Target};
use super::records::{Key, Record};
use super::wildcard;

/// About how much of a pattern is displayed.
const MAX_SHOWN: usize = 190;

/// A rule. It displays as `Disallow: /private/`, in printable ASCII and cut to about 200 bytes.
#[derive(Debug, PartialEq, Eq)]
pub struct Line {
    /// Its line in the file, from 1.
    pub number: usize,
    pub allows: bool,
    has_query: bool,
    /// In the spelling in which it is compared.
    pattern: Box<[u8]>,
    /// The start of the pattern as the file has it, if that differs.
    written: Option<Box<[u8]>>,
}

impl Line {
    /// Returns None for a pattern that no path can match, such as an empty one.
    pub(super) fn new(record: &Record<'_>) -> Option<Self> {
        let &Record { number, key, value } = record;
        if !matches!(value, [b'/' | b'*', ..]) {
            return None;
        }
        let pattern = encoding::pattern(value);
        Some(Self {
            number,
            allows: matches!(key, Key::Allow),
            has_query: pattern.contains(&b'?'),
            written: (pattern != value).then(|| value[..value.len().min(MAX_SHOWN + 1)].into()),
            pattern: pattern.into(),
        })
    }

    pub(super) fn outranks(&self, other: &Self) -> bool {
        (self.pattern.len(), self.allows) > (other.pattern.len(), other.allows)
    }

    pub(super) fn matches(&self, target: &Target<'_>) -> bool {
        wildcard::matches(&self.pattern, if self.has_query { target.with_plain_query() } else { target.whole() })
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.pattern.len() + self.written.as_ref().map_or(0, |written| written.len())
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.allows { "Allow: " } else { "Disallow: " })?;
        let mut shown = 0;
        for &byte in self.written.as_ref().unwrap_or(&self.pattern) {
            if shown >= MAX_SHOWN {
                return f.write_str("...");
            }
            if matches!(byte, b' '..=b'~') {
                f.write_char(byte.into())?;
                shown += 1;
            } else {
                write!(f, "%{byte:02X}")?;
                shown += 3;
            }
        }
        Ok(())
    }
}
