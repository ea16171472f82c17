//! Dates in UTC, from 1970 to 9999.
//!
//! The arithmetic counts years from March, which puts the leap day last, where it shifts no other day.

pub const MONTHS: [[u8; 3]; 12] =
    [*b"Jan", *b"Feb", *b"Mar", *b"Apr", *b"May", *b"Jun", *b"Jul", *b"Aug", *b"Sep", *b"Oct", *b"Nov", *b"Dec"];

/// The last moment whose year has four digits.
pub const MAX_UNIX_MS: u64 = 253_402_300_799_999;

const DAY_MS: u64 = 86_400_000;
/// The days from 1 March of the year 0 to 1 January 1970.
const EPOCH_DAYS: u32 = 719_468;

#[derive(Clone, Copy, Debug)]
pub struct DateTime {
    pub year: u32,
    pub month: u32,
    pub day: u32,
    pub hour: u32,
    pub minute: u32,
    pub second: u32,
    pub millisecond: u32,
}

impl DateTime {
    pub fn from_unix_ms(unix_ms: u64) -> Self {
        let unix_ms = unix_ms.min(MAX_UNIX_MS);
        let (days, ms) = ((unix_ms / DAY_MS) as u32 + EPOCH_DAYS, (unix_ms % DAY_MS) as u32);
        // The mean length of a year gives the right year or the one before it.
        let mut year = days * 400 / 146_097;
        year += u32::from(days_before_year(year + 1) <= days);
        let day_of_year = days - days_before_year(year);
        let month = (5 * day_of_year + 2) / 153;
        Self {
            year: year + u32::from(month >= 10),
            month: (month + 2) % 12 + 1,
            day: day_of_year - days_before_month(month) + 1,
            hour: ms / 3_600_000,
            minute: ms / 60_000 % 60,
            second: ms / 1000 % 60,
            millisecond: ms % 1000,
        }
    }

    /// Takes it as a time in a zone so many minutes east of UTC. Returns None if there is no such time.
    pub fn to_unix_ms(self, zone_minutes: i64) -> Option<u64> {
        let Self { year, month, day, hour, minute, second, millisecond } = self;
        let is_date = (1..=9999).contains(&year) && (1..=self.days_in_month()).contains(&day);
        // A second of 60 is a leap second.
        if !is_date || hour > 23 || minute > 59 || second > 60 {
            return None;
        }
        let days = days_before_year(year - u32::from(month < 3)) + days_before_month((month + 9) % 12) + day - 1;
        let minutes = (i64::from(days) - i64::from(EPOCH_DAYS)) * 1440 + i64::from(hour * 60 + minute) - zone_minutes;
        u64::try_from(minutes * 60_000 + i64::from(second * 1000 + millisecond)).ok().filter(|&ms| ms <= MAX_UNIX_MS)
    }

    fn days_in_month(self) -> u32 {
        match self.month {
            1 | 3 | 5 | 7 | 8 | 10 | 12 => 31,
            4 | 6 | 9 | 11 => 30,
            2 if self.year.is_multiple_of(if self.year.is_multiple_of(100) { 400 } else { 4 }) => 29,
            2 => 28,
            _ => 0,
        }
    }
}

fn days_before_year(year: u32) -> u32 {
    year * 365 + year / 4 - year / 100 + year / 400
}

/// From March on, the months' lengths repeat every five months, which have 153 days.
fn days_before_month(months_since_march: u32) -> u32 {
    (153 * months_since_march + 2) / 5
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_directions_agree_with_counting_the_days() {
        let (mut year, mut month, mut day) = (1970, 1, 1);
        for unix_ms in (0..MAX_UNIX_MS).step_by(DAY_MS as usize) {
            let date = DateTime::from_unix_ms(unix_ms);
            assert_eq!((date.year, date.month, date.day), (year, month, day));
            assert_eq!(date.to_unix_ms(0), Some(unix_ms));
            (year, month, day) = match month {
                _ if day < date.days_in_month() => (year, month, day + 1),
                12 => (year + 1, 1, 1),
                _ => (year, month + 1, 1),
            };
        }
        assert_eq!((year, month, day), (10_000, 1, 1));
    }
}
