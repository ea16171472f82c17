//! Lengths of time.

use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DurationError {
    #[error("{0:?} is not a length of time; write one like 500ms, 30s, 10min, 1h or 7d")]
    Form(String),
    #[error("the M in {0:?} can mean minutes or months; write `min` or `months`")]
    MinutesOrMonths(String),
}

/// Units are read in either case. A lone `M` is refused, since programs disagree on what it means.
pub fn duration(text: &str) -> Result<Duration, DurationError> {
    let spelled = text.to_ascii_lowercase().replace(char::is_whitespace, " ");
    let read = humantime::parse_duration(&spelled).map_err(|_| DurationError::Form(text.into()))?;
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(DurationError::MinutesOrMonths(text.into()));
    }
    Ok(read)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_is_read_in_either_case() {
        for text in ["1H", "1 Hour", "60MIN", "60m", "3600S", "3600000MS", "0.5h 30min", "1\u{a0}h"] {
            assert_eq!(duration(text), Ok(Duration::from_hours(1)), "{text}");
        }
    }

    #[test]
    fn a_lone_capital_m_and_a_missing_unit_are_refused() {
        for text in ["1M", "1H30M", "5 M"] {
            assert_eq!(duration(text), Err(DurationError::MinutesOrMonths(text.into())));
        }
        assert_eq!(duration("30"), Err(DurationError::Form("30".into())));
    }
}
