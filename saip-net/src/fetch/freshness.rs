//! How long a fetched document may be used.

use http::{HeaderMap, header};

/// In seconds: without `max-age`, and at most.
const DEFAULT_LIFETIME: u64 = 300;
const MAX_LIFETIME: u64 = 86_400;

/// In seconds. It is at least a second, which bounds the rate of fetches.
pub fn lifetime(headers: &HeaderMap) -> u64 {
    let lines = headers.get_all(header::CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let directives = lines.flat_map(|line| line.split(',')).map(|directive| directive.trim().to_ascii_lowercase());
    let seconds = directives.filter_map(|directive| match directive.split_once('=') {
        Some(("max-age", seconds)) => seconds.trim_matches('"').parse().ok(),
        _ => ["no-store", "no-cache"].contains(&&*directive).then_some(0),
    });
    let age = headers.get(header::AGE).and_then(|age| age.to_str().ok()?.parse().ok()).unwrap_or(0);
    seconds.min().map_or(DEFAULT_LIFETIME, |seconds: u64| seconds.saturating_sub(age)).clamp(1, MAX_LIFETIME)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_control_is_honoured_within_bounds() {
        let of = |(control, age): (&str, u64)| {
            lifetime(&HeaderMap::from_iter([
                (header::CACHE_CONTROL, control.parse().unwrap()),
                (header::AGE, age.into()),
            ]))
        };
        let cases = [
            ("public", 0),
            ("public, Max-Age=60", 15),
            ("max-age=60, no-store", 0),
            ("max-age=9999999", 0),
            ("max-age=5", 9),
        ];
        assert_eq!(cases.map(of), [300, 45, 1, 86_400, 1]);
    }
}
