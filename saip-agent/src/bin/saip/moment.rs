//! Points in time, as the command line takes them.

use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use saip_input::DurationError;

/// In Unix seconds.
#[derive(Clone, Copy)]
pub struct Moment(pub u64);

impl Moment {
    pub fn now() -> Self {
        Self::of(SystemTime::now())
    }

    /// A number such as `365` or `2027` is taken for Unix seconds, and so for a moment in 1970.
    pub fn warn_if_past(self, flag: &str) {
        if self.0 < Self::now().0 {
            let date = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0));
            eprintln!("warning: {flag} is {date}, which has passed; write a date like 2027-01-31, or a time like 30d");
        }
    }

    fn of(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

impl FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let date =
            || humantime::parse_rfc3339_weak(text).or_else(|_| humantime::parse_rfc3339(&format!("{text}T00:00:00Z")));
        let later = || saip_input::duration(text).map(|span| Self(Self::now().0.saturating_add(span.as_secs())));
        let moment = text.parse().map(Self).or_else(|_| date().map(Self::of)).or_else(|_| later());
        moment.map_err(|error| match error {
            DurationError::MinutesOrMonths(_) => error.to_string(),
            DurationError::Form(_) => {
                "write a time like 2027-01-31, 2027-01-31T12:00:00Z, Unix seconds, or 30d from now".into()
            }
        })
    }
}
