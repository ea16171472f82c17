//! Points in time, as the command line takes them.

use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

/// In Unix seconds.
#[derive(Clone, Copy)]
pub struct Moment(pub u64);

impl Moment {
    pub fn now() -> Self {
        Self::of(SystemTime::now())
    }

    fn of(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let date =
            || humantime::parse_rfc3339_weak(text).or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")));
        let later = || humantime::parse_duration(text).map(|span| Self(Self::now().0.saturating_add(span.as_secs())));
        let moment = text.parse().map(Self).or_else(|_| date().map(Self::of)).or_else(|_| later());
        moment.map_err(|_| "write a time like 2027-01-31, 2027-01-31T12:00:00Z, Unix seconds, or 30d from now")
    }
}
