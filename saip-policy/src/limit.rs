//! The limits that an operator sets: a rate with its burst, and what a class is allowed.

use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use saip_input::{TypedRate, TypedRateError};
use saip_limits::Quota;
use saip_limits::clock::SECOND;
use saip_proto::Rate;

/// A rate, and how many requests may come at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub rate: Rate,
    pub burst: NonZeroU32,
}

impl Limit {
    pub const fn of(rate: Rate) -> Self {
        Self { rate, burst: rate.count() }
    }

    /// No burst, and at least one request a day.
    pub(crate) fn one_every(period: Duration) -> Self {
        let count = ((86_400.0 / period.as_secs_f64()).ceil() as u32).max(1);
        Self { rate: format!("{count}/day").parse().expect("the count is not zero"), burst: NonZeroU32::MIN }
    }

    pub fn quota(self) -> Quota {
        let interval = (self.rate.seconds() * SECOND).div_ceil(self.rate.count().get().into());
        Quota { interval, burst: self.burst.get() }
    }
}

impl FromStr for Limit {
    type Err = TypedRateError;

    /// The burst is the count as it was typed, so `100/5min` lets 100 requests come at once.
    fn from_str(text: &str) -> Result<Self, TypedRateError> {
        text.parse().map(|TypedRate { rate, count }| Self { rate, burst: count })
    }
}

/// What a class of traffic is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClassLimit {
    Unlimited,
    Reject,
    Rate(Limit),
}

/// The limit of each class. `verified` counts by instance, and the others by address.
#[derive(Clone, Copy, Debug)]
pub struct Classes {
    pub anonymous: ClassLimit,
    pub unverified: ClassLimit,
    pub partial: ClassLimit,
    pub verified: ClassLimit,
}

impl Classes {
    /// For the requests that are served as Class 1 even where that class is rejected.
    pub(crate) fn tolerant(self) -> Self {
        let unverified = if self.unverified == ClassLimit::Reject { ClassLimit::Unlimited } else { self.unverified };
        Self { unverified, ..self }
    }
}

impl FromStr for ClassLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "unlimited" => Ok(Self::Unlimited),
            "reject" => Ok(Self::Reject),
            _ => text.parse().map(Self::Rate).map_err(|error| match error {
                TypedRateError::Form(_) => {
                    format!("{text:?} is not a limit; write \"unlimited\", \"reject\" or a rate such as \"10/s\"")
                }
                other => other.to_string(),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_stored_rate_is_a_whole_count_and_a_unit() {
        for (text, read) in [("10/s", "10/s"), ("10/sec", "10/s"), (" 60 / Min ", "60/min"), ("1000/day", "1000/day")] {
            assert_eq!(text.parse::<Rate>().unwrap().to_string(), read);
        }
        for text in ["10", "0/s", "-1/s", "1.5/s", "10/fortnight", "99999999999/s"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_rate_has_its_own_count_as_its_burst() {
        assert_eq!(Limit::of("2/min".parse().unwrap()).quota(), Quota { interval: 30 * SECOND, burst: 2 });
    }

    proptest! {
        #![proptest_config(crate::seeded(1000))]

        #[test]
        fn a_class_limit_that_is_no_keyword_is_read_as_a_rate(text in "[0-9 ]{0,10}/?(s|sec|M|hr|day|é)?") {
            prop_assert_eq!(text.parse().ok(), text.parse().map(ClassLimit::Rate).ok());
        }

        #[test]
        fn any_rate_that_is_read_prints_as_itself_and_gives_a_token(text in "[0-9 ]{0,10}/?(s|sec|M|hr|day|é)?", burst in 1..=u32::MAX) {
            if let Ok(rate) = text.parse::<Rate>() {
                prop_assert_eq!(rate.to_string().parse(), Ok(rate));
                prop_assert_eq!(Limit { rate, burst: burst.try_into().unwrap() }.quota().take(&mut 0, 1), Ok(()));
            }
        }
    }
}
