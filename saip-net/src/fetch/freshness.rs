//! How long a fetched document may be used.

use std::time::SystemTime;

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// In seconds: for a document that states none, and at most.
const DEFAULT_LIFETIME: u64 = 300;
const MAX_LIFETIME: u64 = 86_400;
/// In seconds.
const MAX_RETRY_AFTER: u64 = 300;
const MAX_VALIDATOR_LEN: usize = 256;

/// The headers that ask whether a document has changed.
pub type Conditions = Vec<(HeaderName, HeaderValue)>;

/// In seconds. It is at least a second, which bounds the rate of fetches.
pub fn lifetime(headers: &HeaderMap) -> u64 {
    stated_lifetime(headers).unwrap_or(DEFAULT_LIFETIME)
}

pub fn stated_lifetime(headers: &HeaderMap) -> Option<u64> {
    let lines = headers.get_all(header::CACHE_CONTROL).iter().filter_map(|line| line.to_str().ok());
    let directives = lines.flat_map(|line| line.split(',')).map(|directive| directive.trim().to_ascii_lowercase());
    let seconds = directives.filter_map(|directive| match directive.split_once('=') {
        Some(("max-age", seconds)) => seconds.trim_matches('"').parse().ok(),
        _ => ["no-store", "no-cache"].contains(&&*directive).then_some(0),
    });
    // By RFC 9111, a date that cannot be read lies in the past.
    let expires = || Some(seconds_until(headers.get(header::EXPIRES)?, headers).unwrap_or(0));
    let age = headers.get(header::AGE).and_then(number).unwrap_or(0);
    Some(seconds.min().or_else(expires)?.saturating_sub(age).clamp(1, MAX_LIFETIME))
}

/// In seconds, and 0 if it is not given.
pub(super) fn retry_after(headers: &HeaderMap) -> u64 {
    let wait = headers.get(header::RETRY_AFTER).and_then(|value| number(value).or(seconds_until(value, headers)));
    wait.unwrap_or(0).min(MAX_RETRY_AFTER)
}

/// They are copies, since a header's value keeps its whole answer's buffer alive.
pub fn conditions(headers: &HeaderMap) -> Conditions {
    let pairs = [(header::ETAG, header::IF_NONE_MATCH), (header::LAST_MODIFIED, header::IF_MODIFIED_SINCE)];
    let condition = |(validator, condition)| {
        let value = headers.get::<HeaderName>(validator).filter(|value| value.len() <= MAX_VALIDATOR_LEN)?;
        Some((condition, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    pairs.into_iter().filter_map(condition).collect()
}

fn number(value: &HeaderValue) -> Option<u64> {
    value.to_str().ok()?.parse().ok()
}

/// By the server's own clock, if it gives that.
fn seconds_until(time: &HeaderValue, headers: &HeaderMap) -> Option<u64> {
    let date = |value: &HeaderValue| httpdate::parse_http_date(value.to_str().ok()?).ok();
    let now = headers.get(header::DATE).and_then(date).unwrap_or_else(SystemTime::now);
    Some(date(time)?.duration_since(now).map_or(0, |left| left.as_secs()))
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

    #[test]
    fn dates_count_from_the_servers_own_and_max_age_comes_first() {
        let dated = |lines: &[(&'static str, &str)]| {
            let lines = lines.iter().chain(&[("date", "Thu, 01 Jan 2015 00:00:00 GMT")]);
            HeaderMap::from_iter(lines.map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())))
        };
        let later = "Thu, 01 Jan 2015 00:01:30 GMT";
        let cases: [&[_]; 3] =
            [&[("expires", later)], &[("expires", "0")], &[("expires", later), ("cache-control", "max-age=7")]];
        assert_eq!(cases.map(|lines| lifetime(&dated(lines))), [90, 1, 7]);
        let waits = [later, "20", "86400", "soon"].map(|value| retry_after(&dated(&[("retry-after", value)])));
        assert_eq!(waits, [90, 20, 300, 0]);
    }
}
