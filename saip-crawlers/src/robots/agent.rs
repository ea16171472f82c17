//! The crawlers that `User-agent` lines name.

use std::cmp::Ordering;
use std::ops::Range;
use std::time::Duration;

pub(super) const STAR: &[u8] = b"*";

/// One crawler in one group.
#[derive(Debug)]
pub(super) struct Agent {
    /// In lower case.
    pub(super) name: Box<[u8]>,
    /// Where the group's rules are among those of the file.
    pub(super) lines: Range<usize>,
    pub(super) delay: Option<Duration>,
}

impl Agent {
    pub(super) fn new(name: &[u8]) -> Self {
        Self { name: name.to_ascii_lowercase().into(), lines: 0..0, delay: None }
    }

    /// Compares its name with one in any case.
    pub(super) fn compare(&self, name: &[u8]) -> Ordering {
        self.name.iter().copied().cmp(name.iter().map(u8::to_ascii_lowercase))
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.name.len()
    }
}

/// The names that a `User-agent` line stands for.
///
/// Google reads only the first word. Some real tokens have several, such as `Sogou web spider`, so both count.
pub(super) fn names(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let first_word = value.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    let first = if first_word == STAR { STAR } else { full_name(first_word) };
    let full = Some(full_name(value)).filter(|full| full.len() > first.len());
    Some(first).filter(|first| !first.is_empty()).into_iter().chain(full)
}

/// A name without what follows it, such as `/1.2`. The RFC allows no digits or dots, but real tokens have them.
pub(super) fn full_name(value: &[u8]) -> &[u8] {
    let len = value.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"-_. ".contains(byte)).count();
    let mut name = &value[..len];
    while let [start @ .., b'.' | b' '] = name {
        name = start;
    }
    name
}
