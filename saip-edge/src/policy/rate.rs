//! The token bucket that enforces a rate.

use std::num::NonZeroU32;
use std::str::FromStr;

use saip_proto::{Rate, RateError};

use crate::clock::SECOND;

/// A rate, and how many requests may come at once.
///
/// A bucket's whole state is the time until which it has been paid for. Any time in the past is a
/// full bucket, so full buckets need not be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub rate: Rate,
    pub burst: NonZeroU32,
}

impl Limit {
    pub const fn of(rate: Rate) -> Self {
        Self { rate, burst: rate.count() }
    }

    /// The nanoseconds that one token is worth.
    pub fn interval(self) -> u64 {
        (self.rate.seconds() * SECOND).div_ceil(self.rate.count().get().into())
    }

    /// Goes into a bucket's key, since another limit on the same name is another bucket.
    pub(super) fn mark(self) -> u128 {
        u128::from(self.interval()) << 32 | u128::from(self.burst.get())
    }

    /// Takes a token, or gives the time at which there will be one.
    pub fn take(self, paid_until: &mut u64, now: u64) -> Result<(), u64> {
        let after = (*paid_until).max(now).saturating_add(self.interval());
        let earliest = after.saturating_sub(self.interval().saturating_mul(self.burst.get().into()));
        if earliest > now {
            return Err(earliest);
        }
        *paid_until = after;
        Ok(())
    }
}

/// What a class of traffic is allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClassLimit {
    Unlimited,
    Reject,
    Rate(Rate),
}

impl FromStr for ClassLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "unlimited" => Ok(Self::Unlimited),
            "reject" => Ok(Self::Reject),
            _ if text.contains('/') => text.parse().map(Self::Rate).map_err(|error: RateError| error.to_string()),
            _ => Err(format!("{text:?} is not a limit; write \"unlimited\", \"reject\" or a rate such as \"10/s\"")),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn rates_are_read_as_people_write_them() {
        for (text, read) in [("10/s", "10/s"), ("10/sec", "10/s"), (" 60 / Min ", "60/min"), ("1000/day", "1000/day")] {
            assert_eq!(text.parse::<Rate>().unwrap().to_string(), read);
        }
        for text in ["10", "0/s", "-1/s", "1.5/s", "10/fortnight", "99999999999/s"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let (limit, mut bucket) = (Limit::of("2/min".parse().unwrap()), 0);
        assert_eq!([(); 3].map(|()| limit.take(&mut bucket, SECOND)), [Ok(()), Ok(()), Err(31 * SECOND)]);
        assert_eq!(limit.take(&mut bucket, 31 * SECOND - 1), Err(31 * SECOND));
        assert_eq!(limit.take(&mut bucket, 31 * SECOND), Ok(()));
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
                prop_assert_eq!(Limit { rate, burst: burst.try_into().unwrap() }.take(&mut 0, 1), Ok(()));
            }
        }
    }
}
