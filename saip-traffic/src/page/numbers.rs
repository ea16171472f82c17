//! How numbers are written.

/// Such as 1,234,567.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (position, digit) in digits.char_indices() {
        if position > 0 && (digits.len() - position).is_multiple_of(3) {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// Such as "1 line" or "1,234 lines".
pub fn count_of(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Such as 1.2M.
pub fn short_count(number: u64) -> String {
    scaled(number, ["", "k", "M", "G", "T", "P", "E"])
}

/// Such as 1.2 MB, in powers of 1,000.
pub fn bytes(number: u64) -> String {
    scaled(number, [" B", " kB", " MB", " GB", " TB", " PB", " EB"])
}

/// It says 0% and 100% only when they are exact.
pub fn share(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole as f64;
    match percent {
        _ if part == 0 => "0%".into(),
        _ if part >= whole => "100%".into(),
        ..0.1 => "under 0.1%".into(),
        ..9.95 => format!("{percent:.1}%"),
        _ => format!("{:.0}%", percent.min(99.0)),
    }
}

fn scaled(number: u64, units: [&str; 7]) -> String {
    let (mut value, mut unit) = (number as f64, 0);
    while value >= 999.5 {
        value /= 1_000.0;
        unit += 1;
    }
    let digits = if value < 99.95 { format!("{value:.1}") } else { format!("{value:.0}") };
    format!("{}{}", digits.trim_end_matches(".0"), units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_grouped_in_thousands() {
        assert_eq!([0, 999, 1_000, 1_234_567].map(count), ["0", "999", "1,000", "1,234,567"]);
        assert_eq!([0, 1, 1_000].map(|number| count_of(number, "line")), ["0 lines", "1 line", "1,000 lines"]);
    }

    #[test]
    fn rounding_up_moves_to_the_next_unit() {
        assert_eq!([0, 100, 1_500, 999_600, u64::MAX].map(bytes), ["0 B", "100 B", "1.5 kB", "1 MB", "18.4 EB"]);
    }

    #[test]
    fn a_share_is_never_rounded_to_none_or_all() {
        let shares = [0, 1, 250, 9_999, 10_000].map(|part| share(part, 10_000));
        assert_eq!(shares, ["0%", "under 0.1%", "2.5%", "99%", "100%"]);
        assert_eq!(share(0, 0), "0%");
    }
}
