//! Reads the times that servers log, as milliseconds since 1970.

use crate::calendar::{DateTime, MAX_UNIX_MS, MONTHS};

/// Reads `24/Dec/2026:17:35:15 +0100`, RFC 3339, or Caddy's `2026/12/24 17:35:15`, which is in UTC.
pub fn parse(text: &[u8]) -> Option<u64> {
    let (year, month, day, rest) = match *text {
        [d1, d2, b'/', m1, m2, m3, b'/', y1, y2, y3, y4, b':', ref rest @ ..] => {
            let month = MONTHS.iter().position(|&name| name == [m1, m2, m3])? as u32 + 1;
            (digits([y1, y2, y3, y4])?, month, digits([d1, d2])?, rest)
        }
        [y1, y2, y3, y4, b'-' | b'/', m1, m2, b'-' | b'/', d1, d2, b'T' | b' ', ref rest @ ..] => {
            (digits([y1, y2, y3, y4])?, digits([m1, m2])?, digits([d1, d2])?, rest)
        }
        _ => return None,
    };
    let [h1, h2, b':', m1, m2, b':', s1, s2, ref rest @ ..] = *rest else { return None };
    let (hour, minute, second) = (digits([h1, h2])?, digits([m1, m2])?, digits([s1, s2])?);
    let (millisecond, rest) = fraction(rest)?;
    DateTime { year, month, day, hour, minute, second, millisecond }.to_unix_ms(zone_minutes(rest)?)
}

/// Reads a count since 1970, whose unit is told by its size: a count of seconds stays under 1e11 until the year 5138.
pub fn from_number(count: f64) -> Option<u64> {
    let micros = match count {
        0.0..1e11 => count * 1e6,
        1e11..1e14 => count * 1e3,
        1e14..1e17 => count,
        1e17.. => count / 1e3,
        _ => return None,
    };
    // Rounding first keeps a float that is just under a whole millisecond from losing it.
    Some((micros + 0.5) as u64 / 1000).filter(|&unix_ms| unix_ms <= MAX_UNIX_MS)
}

/// Returns the milliseconds, and what follows them.
fn fraction(text: &[u8]) -> Option<(u32, &[u8])> {
    let [b'.', text @ ..] = text else { return Some((0, text)) };
    let (fraction, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let digit = |index| fraction.get(index).copied().unwrap_or(b'0');
    Some((digits([*fraction.first()?, digit(1), digit(2)])?, rest))
}

fn zone_minutes(text: &[u8]) -> Option<i64> {
    match *text.trim_ascii_start() {
        [] | [b'Z'] => Some(0),
        [sign @ (b'+' | b'-'), h1, h2, m1, m2] | [sign @ (b'+' | b'-'), h1, h2, b':', m1, m2] => {
            let (hours, minutes) = (digits([h1, h2])?, digits([m1, m2])?);
            let east = i64::from(hours * 60 + minutes);
            (hours < 24 && minutes < 60).then_some(if sign == b'-' { -east } else { east })
        }
        _ => None,
    }
}

fn digits<const N: usize>(text: [u8; N]) -> Option<u32> {
    text.iter().try_fold(0, |value, &byte| Some(value * 10 + char::from(byte).to_digit(10)?))
}
