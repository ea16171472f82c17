//! Rates, in the spellings of other servers and of plain English.

use std::num::NonZeroU32;
use std::str::FromStr;

use saip_proto::Rate;

use crate::duration::duration;

/// The periods that a [`Rate`] can have, in seconds.
const UNITS: [(f64, &str); 4] = [(1.0, "s"), (60.0, "min"), (3600.0, "hour"), (86_400.0, "day")];
/// What may stand between the count and the period. Of two that begin alike, the longer comes first.
const NOUNS: [&str; 7] = ["requests", "request", "reqs", "req", "r", "q", ""];
const LINKS: [&str; 7] = ["/", "per ", "every ", "in ", "an ", "a ", "p"];
/// How much may be lost when a rate is rounded down to whole requests a day.
const MAX_LOSS: f64 = 0.01;

/// `100/5min` has the rate `20/min`, which can be sent and stored, and the count 100.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TypedRate {
    pub rate: Rate,
    /// The requests in the period that was typed, and at least one.
    pub count: NonZeroU32,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TypedRateError {
    #[error("{0:?} is not a rate; write one like 10/s, 60/min, 100/5min or 1000/day")]
    Form(String),
    #[error("a rate of zero allows nothing; use a block, or \"reject\" for a class")]
    Zero,
    #[error("{0:?} is too large; a rate's count is at most 4294967295")]
    TooLarge(String),
    #[error("{0:?} is not a whole number of requests a day; round it to one, of at least 1/day")]
    Uneven(String),
}

impl FromStr for TypedRate {
    type Err = TypedRateError;

    fn from_str(text: &str) -> Result<Self, TypedRateError> {
        if let Ok(rate) = text.parse::<Rate>() {
            return Ok(Self { rate, count: rate.count() });
        }
        let form = || TypedRateError::Form(text.into());
        let spelled = text.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
        let (count, rest) = count(&spelled).ok_or_else(form)?;
        let seconds = period(rest).ok_or_else(form)?;
        if count > u32::MAX.into() {
            return Err(TypedRateError::TooLarge(text.into()));
        }
        if count == 0.0 {
            return Err(TypedRateError::Zero);
        }
        let whole = whole_rate(count, seconds).ok_or_else(|| TypedRateError::Uneven(text.into()))?;
        let rate = whole.parse().map_err(|_| form())?;
        Ok(Self { rate, count: NonZeroU32::new(count as u32).unwrap_or(NonZeroU32::MIN) })
    }
}

/// Also gives what follows. `1,000` and `1.000` are refused, since each is one in some countries and a thousand in others.
fn count(text: &str) -> Option<(f64, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && !"._".contains(c))?);
    if number.split_once('.').is_some_and(|(whole, fraction)| whole != "0" && fraction.len() == 3) {
        return None;
    }
    let number: f64 = number.replace('_', "").parse().ok()?;
    Some(rest.strip_prefix('k').map_or((number, rest), |rest| ((number * 1000.0).round(), rest)))
}

/// The seconds in what follows the count, such as `r/s`, ` per minute` or `/5min`.
fn period(text: &str) -> Option<f64> {
    let rest = NOUNS.iter().find_map(|noun| text.trim_start().strip_prefix(noun))?.trim_start();
    let period = LINKS.iter().find_map(|link| rest.strip_prefix(link))?.trim_start();
    let one = if period.starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
    duration(&format!("{one}{period}")).ok().filter(|period| !period.is_zero()).map(|period| period.as_secs_f64())
}

/// The same rate in the first unit, from the period's own upwards, that gives it a whole count.
fn whole_rate(count: f64, seconds: f64) -> Option<String> {
    let own = UNITS.iter().rposition(|(unit, _)| *unit <= seconds).unwrap_or(0);
    let counts = UNITS[own..].iter().map(|(unit, name)| (count * unit / seconds, name));
    if let Some((count, name)) = counts.clone().find(|(count, _)| (count - count.round()).abs() < count * 1e-12) {
        return Some(format!("{}/{name}", count.round()));
    }
    let (daily, name) = counts.clone().next_back()?;
    (daily.fract() <= daily * MAX_LOSS).then(|| format!("{}/{name}", daily.floor()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_read_in_a_unit_that_can_be_stored_and_keeps_its_count() {
        for (text, rate, count) in [
            ("10r/s", "10/s", 10),
            ("30r/m", "30/min", 30),
            ("10 req / sec", "10/s", 10),
            ("10 RPS", "10/s", 10),
            ("600rpm", "600/min", 600),
            ("600 per minute", "600/min", 600),
            ("600\u{a0}requests a Minute", "600/min", 600),
            ("100/5min", "20/min", 100),
            ("100 per 10 seconds", "10/s", 100),
            ("1 every 2s", "30/min", 1),
            ("0.1/s", "6/min", 1),
            ("1/500ms", "2/s", 1),
            ("1.5k/day", "1500/day", 1500),
            ("700/week", "100/day", 700),
            ("100/7min", "20571/day", 100),
        ] {
            assert_eq!(text.parse(), Ok(TypedRate { rate: rate.parse().unwrap(), count: count.try_into().unwrap() }));
            assert!(text.parse::<Rate>().is_err(), "{text} has become a spelling of the wire");
        }
    }

    #[test]
    fn a_rate_that_is_unclear_or_cannot_be_kept_is_refused() {
        for text in ["10", "/s", "-1/s", "1,000/s", "1.000/s", "10/0s", "10/5", "10MB/s", "9999999/1ms"] {
            assert_eq!(text.parse::<TypedRate>(), Err(TypedRateError::Form(text.into())));
        }
        assert_eq!("99999999999/s".parse::<TypedRate>(), Err(TypedRateError::TooLarge("99999999999/s".into())));
        assert_eq!("0r/s".parse::<TypedRate>(), Err(TypedRateError::Zero));
        assert_eq!("10/week".parse::<TypedRate>(), Err(TypedRateError::Uneven("10/week".into())));
    }
}
