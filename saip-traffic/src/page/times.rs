//! How times are written. All are in UTC.

pub const DAY: u64 = 86_400;

/// Such as 2026-03-01.
pub fn date(unix: u64) -> String {
    // Years that begin in March have their leap day last, and repeat every 400 years, or 146,097 days.
    let days = unix / DAY + 719_468;
    let (era, day_of_era) = (days / 146_097, days % 146_097);
    let year_of_era = (day_of_era - day_of_era / 1_460 + day_of_era / 36_524 - day_of_era / 146_096) / 365;
    let day_of_year = day_of_era - (365 * year_of_era + year_of_era / 4 - year_of_era / 100);
    let months_since_march = (5 * day_of_year + 2) / 153;
    let day = day_of_year - (153 * months_since_march + 2) / 5 + 1;
    let month = (months_since_march + 2) % 12 + 1;
    format!("{}-{month:02}-{day:02}", era * 400 + year_of_era + u64::from(month <= 2))
}

/// Such as 14:05.
pub fn minute(unix: u64) -> String {
    format!("{:02}:{:02}", unix % DAY / 3_600, unix % 3_600 / 60)
}

/// Such as 14:05:09.
pub fn second(unix: u64) -> String {
    format!("{}:{:02}", minute(unix), unix % 60)
}

/// The date, and as much of the time as tells apart bars of this width.
pub fn moment(unix: u64, bar_seconds: u64) -> String {
    match bar_seconds {
        ..60 => format!("{} {}", date(unix), second(unix)),
        60..DAY => format!("{} {}", date(unix), minute(unix)),
        _ => date(unix),
    }
}

/// What follows "per", such as "minute" or "30 minutes".
pub fn length(seconds: u64) -> String {
    let units = [(DAY, "day"), (3_600, "hour"), (60, "minute")];
    let (size, unit) = units.into_iter().find(|&(size, _)| seconds.is_multiple_of(size)).unwrap_or((1, "second"));
    if seconds == size { unit.into() } else { format!("{} {unit}s", seconds / size) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::period::LATEST_TIME;

    #[test]
    fn dates_follow_the_calendar() {
        assert_eq!(
            [0, 951_782_400, 4_107_542_400, LATEST_TIME].map(|unix| moment(unix, 1)),
            ["1970-01-01 00:00:00", "2000-02-29 00:00:00", "2100-03-01 00:00:00", "9999-12-31 23:59:59"]
        );
    }

    #[test]
    fn a_length_takes_the_largest_unit_that_divides_it() {
        assert_eq!([5, 60, 1_800, 2 * DAY].map(length), ["5 seconds", "minute", "30 minutes", "2 days"]);
    }
}
