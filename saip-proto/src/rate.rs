//! Rates, as letters of intent and operators write them.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

const UNITS: [(u64, &[&str]); 4] = [
    (1, &["s", "sec", "secs", "second", "seconds"]),
    (60, &["min", "m", "mins", "minute", "minutes"]),
    (3600, &["hour", "h", "hr", "hours"]),
    (86_400, &["day", "d", "days"]),
];

/// So many requests in a second, minute, hour or day.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    count: NonZeroU32,
    seconds: u64,
}

/// Why a text is not a rate.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RateError {
    /// This text is not a count and a unit.
    #[error("{0:?} is not a rate; write one like 10/s, 60/min, 500/hour or 1000/day")]
    Form(String),
    /// The count is zero.
    #[error("a rate of zero allows nothing; use a block, or \"reject\" for a class")]
    Zero,
}

impl Rate {
    /// Panics if `count` is zero.
    pub const fn per_second(count: u32) -> Self {
        Self { count: NonZeroU32::new(count).expect("a rate is not zero"), seconds: 1 }
    }

    /// Panics if `count` is zero.
    pub const fn per_minute(count: u32) -> Self {
        Self { seconds: 60, ..Self::per_second(count) }
    }

    /// The requests in each period.
    pub const fn count(self) -> NonZeroU32 {
        self.count
    }

    /// The length of a period.
    pub const fn seconds(self) -> u64 {
        self.seconds
    }
}

impl FromStr for Rate {
    type Err = RateError;

    fn from_str(text: &str) -> Result<Self, RateError> {
        let form = || RateError::Form(text.into());
        let (count, unit) = text.split_once('/').ok_or_else(form)?;
        let unit = unit.trim().to_ascii_lowercase();
        let (seconds, _) = UNITS.iter().find(|(_, names)| names.contains(&unit.as_str())).ok_or_else(form)?;
        let count = NonZeroU32::new(count.trim().parse().map_err(|_| form())?);
        Ok(Self { count: count.ok_or(RateError::Zero)?, seconds: *seconds })
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = UNITS.iter().find(|(seconds, _)| *seconds == self.seconds).map_or("s", |(_, names)| names[0]);
        write!(f, "{}/{unit}", self.count)
    }
}
